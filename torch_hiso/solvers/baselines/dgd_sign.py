"""The paper's DGD2: DHISO with a multiple of the identity in place of every Hessian."""

from dataclasses import dataclass, fields

from torch import Tensor

from torch_hiso.network.network import Network
from torch_hiso.problems.problem import Problem
from torch_hiso.solvers.baselines.parts.default_steps import check_settings, given_or, smoothness
from torch_hiso.solvers.dhiso import Dhiso
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class DgdSign(Dhiso):
    """H = `scale`·I. None is S for the semi-implicit form, and the paper's 1 for the others."""

    scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_settings(scale=self.scale)

    def init(self, problem: Problem, network: Network) -> State:
        def derive() -> Tensor | float:
            return smoothness(problem, network) if self.form == "semi_implicit" else 1.0

        return super().init(problem, network) | {"scale": given_or(self.scale, derive, problem)}

    def step(self, problem: Problem, network: Network, state: State) -> State:
        settings = {field.name: getattr(self, field.name) for field in fields(Dhiso)}
        scaled = _Scaled(**settings, scale=state["scale"])
        return state | scaled.step(problem, network, state)


@dataclass(frozen=True, kw_only=True)
class _Scaled(Dhiso):
    """Carries the scale, which lives in the state, to the hook that solves."""

    scale: Tensor

    def _solve(self, problem: Problem, x: Tensor, z: Tensor, shift: Tensor) -> Tensor:
        return z / (self.scale + shift)
