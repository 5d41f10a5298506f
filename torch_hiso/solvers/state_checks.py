"""What a state must look like, so that a slip in a user's solver gets a message."""

import json
from numbers import Real
from typing import Any

from torch import Tensor

from torch_hiso.network.network import Network
from torch_hiso.problems.problem import Problem
from torch_hiso.solvers.solver import Solver, State
from torch_hiso.support.errors import InputError


def checked(state: Any, problem: Problem, solver: Solver, method: str) -> State:
    """Return the `state` that the solver's `method` made, or refuse its keys, types or shapes."""
    source, x0 = f"{type(solver).__name__}.{method}", problem.x0
    x = state.get("x") if isinstance(state, dict) else None
    if not isinstance(state, dict):
        found = f"{type(state).__name__}, not a dict"
    elif not isinstance(x, Tensor):
        found = 'a state with no tensor "x"'
    elif (x.dtype, x.device) != (x0.dtype, x0.device):
        found = f'an "x" of {x.dtype} on {x.device}'
    elif x.shape != (problem.agents, problem.dim) and not (
        x.shape == x0.shape and {"value", "gradient"} <= state.keys()
    ):
        found = f'an "x" of shape {list(x.shape)}'
    else:
        for key in ("distance", "stalled"):
            if not isinstance(state.get(key, 0), Real):
                raise InputError(
                    f'{source} returned a "{key}" that is no Python number. The stopping rule '
                    "reads that key, so give yours another name."
                )
        return state
    raise InputError(
        f'{source} returned {found}. Return a dict whose "x" has a row for each agent, as '
        f"problem.start() does: [{problem.agents}, {problem.dim}], {x0.dtype} on {x0.device}."
    )


def require_savable(state: State, network: Network, solver: Solver) -> None:
    """Refuse a state that a checkpoint could not hold, or could not deal out to processes."""
    for key, value in state.items():
        if key.startswith("_"):
            continue
        what = f'Can\'t save "{key}" in the state of {type(solver).__name__}'
        if not isinstance(value, Tensor):
            try:
                json.dumps(value)
            except TypeError:
                raise InputError(
                    f"{what}: its type is {type(value).__name__}. Keep each tensor or Python "
                    "number under a key of its own."
                ) from None
        elif value.ndim and key not in solver.common_fields:
            rows = len(network.own_arcs if key in solver.arc_fields else network.own)
            if len(value) != rows:
                raise InputError(
                    f"{what}: it has {len(value)} rows, not {rows}. Give it a row for each agent, "
                    "or name it in common_fields if all agents hold it alike, or in arc_fields if "
                    "it has a row for each arc."
                )
