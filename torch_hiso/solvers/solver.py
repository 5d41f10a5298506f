"""What every method provides: `init` and `step` over a state of plain tensors."""

import json
from abc import ABC, abstractmethod
from numbers import Real
from typing import Any, ClassVar

from torch import Tensor

from torch_hiso.errors import InputError
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem

# Tensors and Python numbers by name. "x" is the agents' points: [n, d], or [d] if they are one.
# A name that starts with "_" holds something that `restore` can rebuild, and is never saved.
State = dict[str, Any]
# A name that starts so holds a number, or one for each agent, and becomes a curve.
LOG = "log/"


class Solver(ABC):
    """A decentralized method. Subclass it, and write `init` and `step`.

    The instance holds the settings, as a dataclass's fields or as the arguments of `__init__`. All
    that changes during a run is in the state, a dict of tensors and Python numbers. Its "x" [n, d]
    holds the weights: a row for each of the n agents in this process, and a column for each of the
    d unknowns. A key that starts with "_" is left out of checkpoints, and one that starts with
    "log/" becomes a curve.

    docs/python.md has an example, and lists what `problem` and `network` offer.

    Attributes:
        max_steps: the steps allowed when the user sets no limit.
        survives_link_loss, survives_sleep: whether it may run where links fail, or agents sleep.
        needs_convex, needs_smooth: whether it refuses a problem that is not convex, or not smooth.
        main_setting: the setting that a comparison tunes, or None. Where its default is None,
            `init` must put the value that it chose into the state, under the same name.
        exchanges: False for a method that only averages over the tree.
        matrices_kept: for a method that wants the curvature as matrices where they fit, how many
            more of that size it keeps for each agent and for each arc.
        common_fields: the keys of tensors that all agents hold alike, as they do numbers.
        arc_fields: the keys of tensors with a row for each arc into an agent of this process.
            Any other tensor's first axis is the agent.
    """

    max_steps: ClassVar[int] = 20_000
    survives_link_loss: ClassVar[bool] = False
    survives_sleep: ClassVar[bool] = False
    needs_convex: ClassVar[bool] = True
    needs_smooth: ClassVar[bool] = True
    main_setting: ClassVar[str | None] = "step_size"
    exchanges: ClassVar[bool] = True
    matrices_kept: ClassVar[tuple[int, int]] = (0, 0)
    common_fields: ClassVar[tuple[str, ...]] = ()
    arc_fields: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def init(self, problem: Problem, network: Network) -> State:
        """Make the state from which the first step starts.

        Args:
            problem: the costs of this process's n agents. `problem.start()` is [n, d].
            network: the only way to other agents. What is sent here is counted too.

        Returns:
            A state whose "x" is [n, d], with the dtype and the device of `problem.x0`.
        """

    @abstractmethod
    def step(self, problem: Problem, network: Network, state: State) -> State:
        """Take one step for all n agents at once.

        Args:
            problem: the agents' costs, with their gradients [n, d] and their curvature.
            network: the only way to other agents. All processes must make the same calls.
            state: what `init` or the last step returned. Its tensors may be changed in place.

        Returns:
            The next state, whose "x" is [n, d].
        """

    def restore(self, problem: Problem, state: State) -> State:
        """Rebuild what a checkpoint leaves out, such as a factorisation. Nothing may be sent.

        Args:
            problem: the agents' costs.
            state: the saved state, without its keys that start with "_".

        Returns:
            A state that `step` can take.
        """
        return state

    def check_job(self, problem: Problem, network: Network) -> None:
        """Refuse, before the first step, a job that these settings can't run.

        Args:
            problem: the agents' costs.
            network: the graph and its simulated faults. Nothing may be sent.

        Raises:
            InputError: with the cause and the remedy.
        """
        return

    def caveat(self, network: Network) -> str:
        """Warn of faults under which the solver has no guarantee, and so let it run all the same.

        Args:
            network: the graph and its simulated faults. Nothing may be sent.

        Returns:
            Whole sentences for the user, or "" to be refused where the solver does not survive.
        """
        return ""

    def advice(self, status: str) -> str:
        """Say what to change in the solver after a run that did not converge.

        Args:
            status: how the run ended, "diverged" or "max_steps".

        Returns:
            Whole sentences for the user, or "" if there is nothing to say.
        """
        if status != "diverged":
            return "Raise max_steps."
        if hasattr(self, "step_size"):
            return "Lower the solver's step_size."
        if self.main_setting and hasattr(self, self.main_setting):
            return f"Change the solver's {self.main_setting}."
        return ""

    def root_evidence(self, network: Network, state: State) -> State:
        """Offer what the tree's root has learnt, to an observer that would have to sum it again.

        Args:
            network: tells whether this process has the root. Nothing may be sent.
            state: what `init` or the last step returned.

        Returns:
            A state to judge. If its "x" is [d], the root's has the mean "value" and "gradient".
        """
        return state

    def matrices(self, network: Network) -> int:
        """Count the Hessian-sized matrices that `matrices_kept` asks for in this process.

        Args:
            network: gives the numbers of this process's agents and arcs.

        Returns:
            The count, which decides whether curvature fits in memory as matrices.
        """
        by_agent, by_arc = self.matrices_kept
        return by_agent * len(network.own) + by_arc * len(network.own_arcs)

    def numbers(self, problem: Problem, network: Network) -> float:
        """Estimate the memory of a step, so that a job that is too large is refused early.

        Args:
            problem: gives n, d and the size of the curvature.
            network: gives the number of arcs into this process's agents.

        Returns:
            About how many floating-point numbers a step holds at its peak, beside the data.
        """
        return (12 * problem.agents + 4 * len(network.own_arcs)) * problem.dim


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
        for key, value in state.items():
            is_few = isinstance(value, Tensor) and value.numel() in (1, problem.agents)
            if key.startswith(LOG) and not (is_few or isinstance(value, Real)):
                raise InputError(
                    f'{source} returned a "{key}" that can\'t be a curve. Give it one number, or '
                    "a tensor with one for each agent."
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
