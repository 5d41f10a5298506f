"""Base classes for the baselines that derive a setting from the job unless it is given."""

from dataclasses import dataclass, fields

from torch_hiso.network.network import Network
from torch_hiso.problems.problem import Problem
from torch_hiso.solvers.solver import Solver
from torch_hiso.support.checks import number


@dataclass(frozen=True)
class Baseline(Solver):
    """Each setting whose default is None is either above 0, or left for `init` to derive."""

    def __post_init__(self) -> None:
        for key, value in self._derivable().items():
            if value is not None:
                number(f"solver.{key}", value)

    def _derivable(self) -> dict[str, float | None]:
        return {key.name: getattr(self, key.name) for key in fields(self) if key.default is None}


class FirstOrderBaseline(Baseline):
    """A method that needs the Hessians only to derive its settings."""

    def numbers(self, problem: Problem, network: Network) -> float:
        deriving = None in self._derivable().values()
        return super().numbers(problem, network) + deriving * problem.curvature_numbers()
