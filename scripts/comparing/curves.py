"""One run of one solver, as its true error at every step."""

import gc
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from torch import Tensor

from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.run.curves import relative_distance
from torch_hiso.solvers.dhiso import FORM_DEFAULTS, Dhiso
from torch_hiso.solvers.fit import iterate
from torch_hiso.solvers.solver import Solver, State

# A run that is this many times ‖x*‖ away has diverged, though its cost may still be finite.
_LOST = 1e8


@dataclass
class Curve:
    """The lists have an entry for each step from 0.

    `outcome` is "arrived", "not arrived", "diverged", or "cut off" if the caller gave up on it.
    `step_size` is the value of the solver's main setting, whatever its name, or NaN.
    """

    step_size: float
    outcome: str = "not arrived"
    errors: list[float] = field(default_factory=list)
    rounds: list[int] = field(default_factory=list)
    bytes_sent: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    @property
    def steps(self) -> int:
        return len(self.errors) - 1

    @property
    def error(self) -> float:
        return self.errors[-1]

    @property
    def cost(self) -> tuple[int, int]:
        """What tuning lowers: the rounds, and then the steps, as a lone agent takes no rounds."""
        return self.rounds[-1], self.steps


@contextmanager
def _old_objects_frozen() -> Iterator[None]:
    """A full garbage collection takes half a second, which would count against one solver."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@dataclass(frozen=True)
class Course:
    """What all runs of a comparison share. `make_network` gives one whose counts are at 0."""

    problem: Problem
    make_network: Callable[[], Network]
    optimum: Tensor
    target: float
    max_steps: int

    @_old_objects_frozen()
    def run(self, solver: Solver, give_up: Callable[[Curve], bool] | None = None) -> Curve:
        """Step until every agent is within `target` of the optimum, relatively."""
        curve = Curve(math.nan)
        for progress in iterate(self.problem, self.make_network(), solver, 0, self.max_steps):
            now, end = progress.snapshot, progress.solution
            if not now.steps:
                curve.step_size = _main_value(solver, now.state)
            curve.errors.append(relative_distance(now.state["x"], self.optimum).item())
            curve.rounds.append(now.rounds)
            curve.bytes_sent.append(now.bytes_sent)
            curve.seconds.append(now.seconds)
            if curve.error <= self.target:
                curve.outcome = "arrived"
            elif not curve.error < _LOST or (end and end.status == "diverged"):
                curve.outcome = "diverged"
            elif not end and give_up and give_up(curve):
                curve.outcome = "cut off"
            else:
                continue
            break
        return curve


def _main_value(solver: Any, state: State) -> float:
    """The main setting as it was given or as the solver chose it; else `step_size`, or NaN."""
    key = solver.main_setting or "step_size"
    value = getattr(solver, key, None)
    if value is None and isinstance(solver, Dhiso):
        value = FORM_DEFAULTS[solver.form][0]
    value = state.get(key) if value is None else value
    if isinstance(value, Real) or (isinstance(value, Tensor) and value.numel() == 1):
        return float(value)
    return math.nan
