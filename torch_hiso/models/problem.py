"""What a solver may ask of the costs of the agents in its process."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.checks import whole_number
from torch_hiso.base.tensors import Summands
from torch_hiso.models.curvature.base import Curvature
from torch_hiso.models.penalties.l1_term import L1Term


class Advice(NamedTuple):
    """For a run that has not converged. `remedies` are the changes that would make it easier.

    `if_stalled` says why no step may lower the cost, and `if_unfinished` why steps may not end.
    """

    remedies: list[str]
    if_stalled: str
    if_unfinished: str = ""


class Problem(ABC):
    """The costs fᵢ of the n agents in one process, over d unknowns.

    A problem knows nothing of other processes. Where it needs a figure of all agents, it offers its
    own term, and `fit` hands back the total. Every `x` below is [n, d], a point for each
    agent, or [d] when all stand at the same one.

    Attributes:
        agents: n.
        x0: [d], where every agent starts. It also sets the device and the dtype.
        form: the form of the curvature: "dense", "low_rank", "shared" or "diagonal".
        outputs: K, if the unknowns are [d / K, K] with a column for each class of a softmax.
        starts_locally: whether there is a `local_ridge`, and x0 is no guess at the answer.
        starts_warm: whether x0 is a model that the user has trained before.
        is_convex, is_smooth: whether the costs are. A solver says which of the two it needs.
        may_be_singular: whether even the sum of all Hessians may be.
        ends_with_intercept: whether a solver may steer as if the last K unknowns were intercepts.
        row_counts: [n], each agent's number of rows, if the costs are sums over rows.
        l1_term: what a lasso adds to the sum of all agents' costs. Every method leaves it out.
        random: the network's draws, which `fit` lends for mini-batches.
    """

    agents: int
    x0: Tensor
    form: str = "dense"
    outputs: int = 1
    starts_locally: bool = False
    starts_warm: bool = False
    is_convex: bool = True
    is_smooth: bool = True
    may_be_singular: bool = False
    ends_with_intercept: bool = False
    row_counts: np.ndarray | None = None
    l1_term: L1Term | None = None
    random: Callable[[tuple[int, ...]], Tensor]

    @property
    def dim(self) -> int:
        """d, the number of unknowns."""
        return len(self.x0)

    @property
    def curvature_width(self) -> int:
        """The length c of a curvature's diagonal: d, or d / K where it merges K classes."""
        return self.dim

    @property
    def untrained(self) -> Tensor:
        """[d]: a point that owes nothing to the data. A run that ends above it has diverged."""
        return self.x0

    def start(self) -> Tensor:
        """Return a copy of x0 for each agent, as [n, d]."""
        return self.x0.repeat(self.agents, 1)

    @abstractmethod
    def evaluate(self, x: Tensor) -> tuple[Summands, Summands]:
        """Return the costs fᵢ [n] and the gradients gᵢ [n, d] at x."""

    def anchored(self, anchor: Tensor) -> Callable[[Tensor], tuple[Summands, Summands]] | None:
        """Return a quicker `evaluate` for common points, or None if there is none.

        It has float32's rounding, relative to the distance from the `anchor` [d]. All processes
        give the same kind of answer.
        """
        return None

    def gradients(self, x: Tensor, batch_size: int | None = None) -> Tensor:
        """Return each agent's gradient at x, as [n, d], or its estimate from `batch_size` rows."""
        if batch_size is None:
            return self.evaluate(x)[1].each()
        return self.batch_gradients(x, self.random((whole_number("batch_size", batch_size, 1),)))

    def batch_gradients(self, x: Tensor, draws: Tensor) -> Tensor:
        """Return unbiased estimates [n, d] from the rows that `draws` [n, b] in [0, 1) pick.

        A cost that is no sum over rows gives its whole gradient.
        """
        return self.gradients(x)

    @abstractmethod
    def hessians(self, x: Tensor) -> Summands:
        """Return the exact Hessians Hᵢ at x, as [n, d, d]."""

    def hessian_blocks(self, x: Tensor) -> Summands:
        """Return each class's own block of the Hᵢ at x, as [n, K, d / K, d / K], if K > 1."""
        raise NotImplementedError

    def local_ridge(self, diagonal: Tensor) -> Tensor:
        """Return the ridge [n, c] that keeps an agent which fits alone from overfitting its rows.

        Args:
            diagonal: [n, c], that of the curvature at x0.
        """
        raise NotImplementedError

    @abstractmethod
    def curvature(self, x: Tensor, rough: bool = False) -> Curvature:
        """Return the Hᵢ at x in a form that solves. If `rough`, a sample of the rows will do."""

    @abstractmethod
    def curvature_numbers(self) -> float:
        """Return how many numbers the curvature holds at its peak."""

    def form_summary(self, solver_matrices: int) -> list[float] | None:
        """Return this process's term for `choose_form`, or None if there is nothing to choose.

        Args:
            solver_matrices: how many more matrices of the curvature's size the solver keeps.
        """
        return None

    def choose_form(self, solver_matrices: int, totals: Sequence[float]) -> None:
        """Set `form` from the `totals` of all processes' `form_summary`."""
        raise NotImplementedError

    def keep_form(self, form: str) -> None:
        """Take the `form` that a checkpoint was made with, if there is a choice."""
        return

    def suit(self, needs_hessians: bool) -> None:
        """Hear whether the solver's steps rest on the Hessians, or are only steered by them."""
        return

    def leanest(self) -> "Problem":
        """Return the same costs with the form of curvature that takes the least memory."""
        return self

    def identity(self) -> dict[str, Any]:
        """Return what a checkpoint saves of the costs, so that it resumes with no others."""
        return {"curvature": self.form}

    def advice(self) -> Advice:
        """Return what a user could change in the costs. `fit` adds what concerns the solver."""
        cause = "It may have no single optimum, or rounding may hide it."
        return Advice(["rescale the unknowns"], cause)

    def distance(self, x: Tensor, gradient: Tensor, total: Callable[[Tensor], Tensor]) -> float:
        """Bound the distance from x [d] to the optimum, for costs that have no `row_sums`.

        Args:
            gradient: Σgᵢ(x) [d], over all agents.
            total: adds up a tensor over the processes.
        """
        return math.inf

    def row_sums(self) -> Tensor | None:
        """Return this process's term for `error_bounds`, or None if the costs offer no bound."""
        return None

    def error_bounds(self, x: Tensor, value: float, gradient: Tensor, row_sums: Tensor) -> Tensor:
        """Bound the distance from x [d] to the optimum.

        Args:
            value, gradient: Σfᵢ(x) and Σgᵢ(x) [d], over all agents.
            row_sums: the total of all processes' `row_sums`.

        Returns:
            [2]: a bound for a solver whose own estimate of that distance is small too, and a bound
            for any solver.
        """
        raise NotImplementedError

    def normalised(self, x: Tensor) -> Tensor:
        """Return the best of the points that are the same model as x [..., d]."""
        return x

    def newton_step(self, gradient: Tensor, hessian: Tensor) -> Tensor:
        """Return H⁻¹g [d] from all agents' sums, or NaN if H is singular up to rounding.

        It leaves out the directions that `normalised` settles.
        """
        lower, info = torch.linalg.cholesky_ex(hessian)
        rounding = 32 * torch.finfo(hessian.dtype).eps * hessian.diagonal()
        is_regular = (info == 0) & (lower.diagonal().square() > rounding).all()
        return torch.cholesky_solve(gradient[:, None], lower)[:, 0].where(is_regular, torch.nan)

    def curvature_holds(self, x: Tensor, end: Tensor) -> bool:
        """Return whether this process's costs keep half of their curvature from x [d] to `end`.

        Only then does a Newton step tell the distance to the optimum.
        """
        before, after = (self.hessians(point).total() for point in (x, end))
        # A process's own Hessian may be singular.
        rounding = torch.finfo(x.dtype).eps ** 0.5 * before.diagonal().where(before.any(1), 1)
        return not torch.linalg.cholesky_ex(after - before / 2 + rounding.diag()).info

    def column_squares(self) -> Tensor | None:
        """Return this process's term [d] for a total c, or None if the costs offer none.

        The curvature holds over any move p for which Σⱼ |pⱼ| √cⱼ is far below 1.
        """
        return None
