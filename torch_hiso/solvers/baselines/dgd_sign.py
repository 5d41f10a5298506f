"""The paper's DGD2: DHISO with a multiple of the identity in place of every Hessian."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torch_hiso.base.checks import number
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import Rival, given_or, smoothness
from torch_hiso.solvers.dhiso import Dhiso
from torch_hiso.solvers.local_search import evaluated
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class DgdSign(Rival, Dhiso):
    """H = `scale`·I. None is S for the semi-implicit form, and the paper's 1 for the others."""

    # No setting here, since there are no Hessians to take a metric from.
    metric: ClassVar[str] = "scalar"  # type: ignore[misc]
    scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale is not None:
            number("solver.scale", self.scale)

    def init(self, problem: Problem, network: Network) -> State:
        def derive() -> Tensor | float:
            return smoothness(problem, network) if self.form == "semi_implicit" else 1.0

        return super().init(problem, network) | {"scale": given_or(self.scale, derive, problem)}

    def _move(self, problem: Problem, state: State, pull: Tensor, shift: Tensor) -> State:
        """With no search, as in the paper."""
        p = self._solve(problem, state, state["_gradient"] + pull, shift)
        return evaluated(problem, state["x"] - self._h * p)

    def _solve(self, problem: Problem, state: State, z: Tensor, shift: Tensor) -> Tensor:
        return z / (state["scale"] + shift)
