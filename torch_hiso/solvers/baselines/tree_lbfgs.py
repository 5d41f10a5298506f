"""The usual distributed L-BFGS: `dhiso_qn` with the identity in place of the local solves.

That needs no Hessian, and saves one of the two averages in each step.
"""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torch_hiso.base.checks import whole_number
from torch_hiso.exchange.network import Network
from torch_hiso.models.curvature.base import positive
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.dhiso_qn import DhisoQn
from torch_hiso.solvers.solver import Solver, State


@dataclass(frozen=True)
class TreeLbfgs(Solver):
    """`memory` is the number of secant pairs to keep; None is as many as `dhiso_qn` keeps."""

    memory: int | None = None

    max_steps = 10_000
    survives_link_loss = True
    survives_sleep = True
    needs_convex = False
    exchanges = False
    main_setting = "memory"
    common_fields = DhisoQn.common_fields

    def __post_init__(self) -> None:
        if self.memory is not None:
            whole_number("solver.memory", self.memory, 1)

    @cached_property
    def _method(self) -> "_WithoutHessians":
        return _WithoutHessians(self.memory)

    def numbers(self, problem: Problem, network: Network) -> float:
        return self._method.numbers(problem, network) - problem.curvature_numbers()

    def init(self, problem: Problem, network: Network) -> State:
        state = self._method.init(problem, network)
        return state | {"memory": len(state["sy"])}

    def step(self, problem: Problem, network: Network, state: State) -> State:
        return self._method.step(problem, network, state)


class _WithoutHessians(DhisoQn):
    def _apply_M(self, network: Network, state: State, q: Tensor, y: Tensor) -> list[Tensor]:
        """M = I/‖y‖. Only the first move, which so has length 1, depends on M's scale."""
        length = positive(network.arithmetic.dot(y, y).sqrt())
        return [q / length, length]

    def _wants_refresh(self, problem: Problem, network: Network, state: State) -> bool:
        return False

    def _visit(
        self, problem: Problem, network: Network, state: State, x: Tensor, refresh: bool
    ) -> State:
        return super()._visit(problem, network, state, x, refresh=False)
