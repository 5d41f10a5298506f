"""What watches a run from outside the solver, and says when it ends."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch_hiso.engine.stopping import Judge, Measurement
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class Snapshot:
    """All that a run needs to go on, as it was before the observer looked at this step."""

    state: State
    steps: int = 0
    rounds: int = 0
    bytes_sent: int = 0
    seconds: float = 0.0
    notes: dict[str, float] = field(default_factory=dict)


def is_mark(step: int, per_doubling: int) -> bool:
    """True for `per_doubling` evenly spaced steps between each power of two and the next."""
    return step % max(1, (1 << step.bit_length()) // (2 * per_doubling)) == 0


class Verdict(NamedTuple):
    """On one step. Not every step is measured, and only the run's last has a `status`."""

    snapshot: Snapshot
    measurement: Measurement | None = None
    status: str | None = None


class Observer(ABC):
    @abstractmethod
    def after_step(self, snapshot: Snapshot, is_last: bool) -> list[Verdict]:
        """The verdicts that are now known, in order. After the last step, one has a status."""


class DirectObserver(Observer):
    """Measures all agents at once, through the processes' own collectives."""

    def __init__(self, judge: Judge) -> None:
        self._judge = judge

    def after_step(self, snapshot: Snapshot, is_last: bool) -> list[Verdict]:
        snapshot = replace(snapshot, notes=dict(self._judge.notes))
        # A state with one x comes with f and g. Measuring any other costs as much as a step.
        if not (is_last or snapshot.state["x"].ndim == 1 or is_mark(snapshot.steps, 32)):
            return [Verdict(snapshot)]
        measurement, status = self._judge.look(snapshot.state)
        if is_last and not status and "_tried_x" in snapshot.state:
            # A point that the solver has not tried is the answer only if it is the optimum.
            snapshot = replace(snapshot, state=snapshot.state | {"x": snapshot.state["_tried_x"]})
            measurement, status = self._judge.look(snapshot.state)
        if is_last and not status:
            status = self._judge.ending(measurement)
        return [Verdict(snapshot, measurement, status)]
