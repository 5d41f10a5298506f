"""What a solver may ask of the costs of the agents in its process."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from torch_hiso.problems.curvature.base import Curvature
from torch_hiso.support.summands import Summands


class Problem(ABC):
    """The costs fᵢ of n agents, over d unknowns.

    Every `x` is [n, d], a point for each agent, or [d] when all stand at the same one.
    """

    agents: int
    # [d]: where every agent starts. It also sets the device and the dtype.
    x0: Tensor
    # Which of the forms in `forms.py` the curvature takes.
    form: str = "dense"

    @property
    def dim(self) -> int:
        return len(self.x0)

    @property
    def curvature_width(self) -> int:
        """The length c of a curvature's diagonal: d, or d / K where it merges K classes."""
        return self.dim

    def choose_form(self, solver_matrices: int) -> None:
        """Suit `form` to a solver that would keep so many more matrices, if there is a choice."""
        return

    def start(self) -> Tensor:
        """[n, d]: a copy of x0 for each agent."""
        return self.x0.repeat(self.agents, 1)

    @abstractmethod
    def evaluate(self, x: Tensor) -> tuple[Summands, Summands]:
        """The values fᵢ [n] and the gradients gᵢ [n, d]."""

    def gradients(self, x: Tensor) -> Tensor:
        """[n, d]"""
        return self.evaluate(x)[1].each()

    @abstractmethod
    def hessians(self, x: Tensor) -> Summands:
        """The exact Hᵢ, [n, d, d]."""

    @abstractmethod
    def curvature(self, x: Tensor, rough: bool = False) -> Curvature:
        """The Hᵢ in a form that solves. `rough` lets them come from a sample of the rows."""

    @abstractmethod
    def curvature_numbers(self) -> float:
        """How many numbers the curvature holds at its peak."""

    def error_bounds(
        self, x: Tensor, value: float, gradient: Tensor, pool: Callable[[Tensor], Tensor]
    ) -> Tensor | None:
        """[2]: bounds on ‖x − x*‖ given Σfᵢ(x) and Σgᵢ(x), or None if the costs offer none.

        The first is for a solver whose own estimate of that distance is small too; the second for
        any. This is the observer's, whose `pool` sums over processes.
        """
        return None
