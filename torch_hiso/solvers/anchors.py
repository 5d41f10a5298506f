"""When a solver with one common point takes a new anchor for mixed precision.

While a state has "anchor_x", its cost and gradient may have float32's rounding. The observer then
computes them again in float64 before it calls the run converged.
"""

import math

from torch import Tensor

from torch_hiso.base.tensors import Summands
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.solver import State

FIELDS = ("anchor_x",)
# The anchor is renewed once the gradient has fallen to this share, or has long ceased to fall.
_FALL, _MOST_IDLE_STEPS = 1e-3, 20
# Above this condition number, float32's rounding in a gradient can mislead a step.
_MOST_CONDITION = 1e7


def evaluate(problem: Problem, state: State, x: Tensor) -> tuple[Summands, Summands]:
    """`problem.evaluate` at x [d], from the state's anchor. If it has none, x becomes one."""
    if "_anchored" not in state:
        state.pop("anchor_x", None)
        state["_anchored"] = None if state.get("unanchored") else problem.anchored(x)
        if state["_anchored"]:
            state |= {"anchor_x": x, "anchor_g": 0.0, "anchor_least_g": math.inf, "anchor_idle": 0}
    return (state["_anchored"] or problem.evaluate)(x)


def review(state: State, grad_norm: float, condition: float) -> None:
    """After a step, let the anchor go if it has served its time.

    `grad_norm` is that at the step's end, and `condition` the step's estimate of the Hessian's.
    """
    if "anchor_x" not in state:
        return
    state["anchor_g"] = state["anchor_g"] or grad_norm
    state["anchor_idle"] = 0 if grad_norm < state["anchor_least_g"] else state["anchor_idle"] + 1
    state["anchor_least_g"] = min(grad_norm, state["anchor_least_g"])
    if not condition < _MOST_CONDITION:
        abandon(state)
    elif _has_served(state):
        del state["_anchored"]


def _has_served(state: State) -> bool:
    has_fallen = state["anchor_least_g"] < _FALL * state["anchor_g"]
    return has_fallen or state["anchor_idle"] >= _MOST_IDLE_STEPS or "unanchored" in state


def abandon(state: State) -> None:
    """Evaluate in float64 alone from now on."""
    state["unanchored"] = True
    state.pop("_anchored", None)


def restore(problem: Problem, state: State) -> None:
    """Compute the anchor again, which a checkpoint holds only as a point."""
    if "anchor_x" in state and not _has_served(state):
        state["_anchored"] = problem.anchored(state["anchor_x"])
        if not state["_anchored"]:  # mixed precision has been turned off since
            del state["_anchored"]
