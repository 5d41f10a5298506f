"""Tuning a solver's main setting, on a grid that grows until the best value is inside it.

A trial is cut off once it has taken as many rounds as the best so far. After a time of grace, it is
also cut off if it would still lose at twice its recent pace.
"""

import math
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

from comparing.curves import Course, Curve
from torch_hiso.errors import InputError

# Grid point k is the default value times 2^(k/2). The search walks the even ones first.
_PER_DOUBLING = 2
_FARTHEST = 20 * _PER_DOUBLING
_WORSE_IN_A_ROW = 2
# Among runs that do not arrive, a smaller gain than this is a tie.
_CLEARLY_LOWER = 0.99
# No run is judged by its pace until it has had this many steps, and this share of its allowance.
_GRACE_STEPS = 200
_GRACE_SHARE = 0.25


@dataclass(frozen=True)
class Tuning:
    """`trials` are in order of the setting's value, and `best` is one of them."""

    best: Curve
    trials: list[Curve]

    @property
    def at_edge(self) -> bool:
        return self.best is self.trials[0] or self.best is self.trials[-1]


def has_main_setting(solver: Any) -> bool:
    """A user's class inherits `main_setting`, but need not have a field of that name."""
    return solver.main_setting in _types(solver)


def _types(solver: Any) -> dict[str, Any]:
    return {field.name: field.type for field in fields(solver)} if is_dataclass(solver) else {}


def tune(course: Course, solver: Any, cut_off: bool = True) -> Tuning:
    """The main setting that arrives in the fewest rounds or, if none arrives, ends nearest.

    With `cut_off`, a run stops once it can no longer beat the best so far.
    """
    key, default = solver.main_setting, course.run(solver, lambda _: True).step_size
    is_whole = _types(solver)[key] in (int, int | None, "int", "int | None")
    trials: dict[int, Curve] = {}
    best = 0

    def attempt(k: int) -> bool:
        nonlocal best
        leader = trials.get(best)
        value = default * 2 ** (k / _PER_DOUBLING)
        try:
            trials[k] = course.run(
                replace(solver, **{key: max(1, round(value)) if is_whole else value}),
                lambda curve: cut_off and leader is not None and _hopeless(curve, leader, course),
            )
        except (InputError, ValueError):
            # The grid has left the range that the solver allows, or that fits in memory.
            if leader is None:
                raise
            return False
        won = leader is None or _beats(trials[k], leader)
        best = k if won else best
        return won

    attempt(0)
    for stride in (_PER_DOUBLING, -_PER_DOUBLING):
        # On the way down, the steps from 0 up to the best have lost already.
        k, worse = 0, best // _PER_DOUBLING
        while worse < _WORSE_IN_A_ROW and abs(k) < _FARTHEST:
            k += stride
            worse = 0 if attempt(k) else worse + 1
            # A step that drives the agents away says nothing of the shorter ones.
            if stride < 0 and k in trials and not trials[k].error <= trials[k].errors[0]:
                worse = 0
    for k in (best + 1, best - 1):
        attempt(k)
    return Tuning(trials[best], [trials[k] for k in sorted(trials)])


def _beats(curve: Curve, leader: Curve) -> bool:
    if curve.outcome == "arrived":
        return leader.outcome != "arrived" or curve.cost < leader.cost
    if curve.outcome != "not arrived" or leader.outcome == "arrived":
        return False
    return leader.outcome == "diverged" or curve.error < _CLEARLY_LOWER * leader.error


def _hopeless(curve: Curve, leader: Curve, course: Course) -> bool:
    """True once `curve` is past the leader's arrival, or would lose at twice its recent pace."""
    arrived = leader.outcome == "arrived"
    if arrived and curve.cost >= leader.cost:
        return True
    allowance: float = leader.steps if arrived else course.max_steps
    if arrived and curve.steps and curve.rounds[-1]:
        # A line search makes some steps take more rounds than others.
        allowance = curve.steps * leader.rounds[-1] / curve.rounds[-1]
    early = curve.steps < max(_GRACE_STEPS, _GRACE_SHARE * allowance)
    if early or curve.steps % 50 or leader.outcome == "diverged":
        return False
    half = curve.steps // 2
    before, lately = min(curve.errors[half // 2 : half]), min(curve.errors[-(half // 2) :])
    pace = max(0.0, math.log(before / lately)) / half
    hoped = lately * math.exp(-2 * pace * (allowance - curve.steps))
    return hoped > (course.target if arrived else _CLEARLY_LOWER * leader.error)
