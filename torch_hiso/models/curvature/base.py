"""Curvature as an object that solves, and its dense form."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torch_hiso.base.tensors import Summands

Operator = Callable[[Tensor], Tensor]

# On a CPU, batched `linalg.solve` gives garbage from d = 151 in a program that has called
# `torch.set_num_threads`. Cholesky is right at any size.
_LARGEST_LU = 128


class Factorisation(ABC):
    """Positive definite matrices Bᵢ ≈ Hᵢ, ready to solve. Vectors are [n, d], or [d] if common."""

    @abstractmethod
    def solve(self, q: Tensor) -> Summands:
        """Bᵢ⁻¹q, [n, d]."""

    @abstractmethod
    def solve_and_measure(self, q: Tensor, y: Tensor) -> tuple[Summands, Summands]:
        """Bᵢ⁻¹q [n, d] and yᵀBᵢ⁻¹y [n], for common q and y, in one pass over the factors."""

    def log_det(self) -> Tensor:
        """[n]: the logarithm of each Bᵢ's determinant."""
        raise NotImplementedError


class Curvature(ABC):
    """The Hessians Hᵢ of n agents at one point each.

    A form that serves only `dhiso_qn` needs no more than `diagonal`, `filled` and `pivots`.
    """

    @abstractmethod
    def diagonal(self) -> Summands:
        """[n, c]: the diagonals, or one class's share of them where the classes are merged."""

    def factor(self, extra: Tensor) -> Factorisation:
        """Factor Hᵢ + diag(extraᵢ), or this form's likeness of it. `extra` is [n, c] or [n, 1]."""
        raise NotImplementedError

    def times(self, v: Tensor) -> Tensor:
        """Hᵢvᵢ, [n, d]."""
        raise NotImplementedError

    def times_columns(self, columns: Tensor) -> Tensor:
        """Hᵢ times `columns` [n, c, k], with the classes merged as in the diagonal."""
        return self.matrices() @ columns

    def matrices(self) -> Tensor:
        """The same as matrices [n, c, c], not to be written to. Only some forms hold them."""
        raise NotImplementedError

    def class_sums(self) -> Tensor | None:
        """[n, c, K]: each class's column of Hᵢ for its intercept, if K > 1 classes are merged."""
        return None

    def sums_to_pool(self) -> Tensor | None:
        """[n, c, K]: the class sums, if this form steers better `about` the agents' mean ones."""
        return None

    def about(self, mean_sums: Tensor) -> "Curvature":
        """The same Hessians, which `filled` then factors about the pooled class centres."""
        raise NotImplementedError

    def solve(self, z: Tensor, shift: Tensor) -> Tensor:
        """(Hᵢ + shiftᵢ·I)⁻¹zᵢ for z [n, d] and shift [n, 1]."""
        raise NotImplementedError

    @cached_property
    def _own_diagonal(self) -> Tensor:
        return self.diagonal().each()

    def filled(
        self, mean_diagonal: Tensor, fill: float, lift: Tensor | None = None
    ) -> Factorisation:
        """Factor after raising each diagonal to at least `fill` times the agents' mean [c].

        `lift` [n, c] times that mean is then added on top.
        """
        extra = self._filling(mean_diagonal, fill)
        return self.factor(extra if lift is None else extra.addcmul_(lift, mean_diagonal))

    def _filling(self, mean_diagonal: Tensor, fill: float) -> Tensor:
        return (fill * mean_diagonal - self._own_diagonal).clamp(min=0)

    def pivots(self, mean_diagonal: Tensor, fill: float, agents: int) -> Tensor | None:
        """[n, 3, c]: the filled matrices' squared Cholesky pivots, diagonals and last columns.

        A column's pivot is tiny if it is collinear with later ones. They are taken from the last
        to the first, so that a constant column is blamed and not an intercept that comes last.

        None if this form has none, or can't afford them for so many `agents` in all.
        """
        # A singular matrix must have a factor too.
        least = torch.finfo(mean_diagonal.dtype).eps ** 0.5 * self._own_diagonal
        matrices = self._shifted(self._filling(mean_diagonal, fill) + least)
        pivots = Cholesky(matrices.flip(1, 2)).squared_pivots().flip(1)
        return torch.stack([pivots, matrices.diagonal(dim1=1, dim2=2), matrices[:, -1]], 1)

    def centred(self, diagonal: Tensor, last_column: Tensor) -> Tensor:
        """What the last unknown leaves of a matrix's `diagonal` [..., c]."""
        return diagonal - last_column.square() / last_column[..., -1:]

    def _shifted(self, extra: Tensor) -> Tensor:
        """New matrices [n, c, c]: Hᵢ + diag(extraᵢ), with the classes merged as in the diagonal."""
        raise NotImplementedError


def positive(diagonal: Tensor) -> Tensor:
    """Put 1 where there is no curvature at all, as for the intercept of an agent with no rows."""
    return diagonal.where(diagonal > torch.finfo(diagonal.dtype).tiny ** 0.5, 1)


class Cholesky(Factorisation):
    """The factors of `matrices` [n, k, k]. One that rounding left indefinite keeps its diagonal."""

    def __init__(self, matrices: Tensor) -> None:
        # LAPACK works by columns, and a symmetric matrix is its own transpose.
        lower, info = torch.linalg.cholesky_ex(matrices.mT)
        roots = matrices.diagonal(dim1=1, dim2=2).sqrt()
        failed = (info != 0)[:, None]
        lower.masked_fill_(failed[:, :, None], 0)
        pivots = lower.diagonal(dim1=1, dim2=2)
        pivots.copy_(roots.where(failed, pivots))
        self._lower = lower

    def whiten(self, columns: Tensor) -> Tensor:
        """L⁻¹ times `columns`, where B = LLᵀ."""
        return torch.linalg.solve_triangular(self._lower, columns, upper=False)

    def inverse_roots(self) -> Tensor:
        """[n, k, k]: L⁻¹."""
        return self.whiten(self._lower.new_ones(self._lower.shape[1]).diag())

    def colour(self, columns: Tensor) -> Tensor:
        """L times `columns`."""
        return self._lower @ columns

    def solve_each(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower.mT, self.whiten(columns), upper=True)

    def solve_columns(self, columns: Tensor, solved: int) -> tuple[Tensor, Tensor]:
        """Of `columns` [..., k, m]: B⁻¹ times the first `solved`, and ΣyᵀB⁻¹y of the rest."""
        half = self.whiten(columns)
        whole = torch.linalg.solve_triangular(self._lower.mT, half[..., :solved], upper=True)
        return whole, half[..., solved:].square().sum((1, 2))

    def solve(self, q: Tensor) -> Summands:
        return Summands.of(self.solve_columns(q[..., None], 1)[0][..., 0])

    def solve_and_measure(self, q: Tensor, y: Tensor) -> tuple[Summands, Summands]:
        solved, measured = self.solve_columns(torch.stack([q, y], 1), 1)
        return Summands.of(solved[..., 0]), Summands.of(measured)

    def squared_pivots(self) -> Tensor:
        """[n, k]: the curvature of each unknown that those before it leave unexplained."""
        return self._lower.diagonal(dim1=1, dim2=2).square()

    def log_det(self) -> Tensor:
        return 2 * self._lower.diagonal(dim1=1, dim2=2).log().sum(1)


def shifted(matrices: Tensor, extra: Tensor) -> Tensor:
    """Add `extra` to the diagonals in place, and a few ulps so that no pivot is rounding alone."""
    diagonals = matrices.diagonal(dim1=1, dim2=2)
    diagonals.copy_(positive(diagonals + extra) * (1 + 8 * torch.finfo(matrices.dtype).eps))
    return matrices


class DenseCurvature(Curvature):
    """Whole matrices. `build` returns a new [n, d, d] at each call, which may be overwritten."""

    def __init__(self, build: Callable[[], Tensor], diagonal: Summands | None = None) -> None:
        self._build = build
        self._diagonal = diagonal

    @cached_property
    def _matrices(self) -> Tensor:
        return self._build()

    def diagonal(self) -> Summands:
        return self._diagonal or Summands.of(self._matrices.diagonal(dim1=1, dim2=2))

    def _shifted(self, extra: Tensor) -> Tensor:
        own = self._own_diagonal
        kept = self.__dict__.get("_matrices")
        return shifted(self._build() if kept is None else kept.clone(), positive(own + extra) - own)

    def factor(self, extra: Tensor) -> Factorisation:
        return Cholesky(self._shifted(extra))

    def pivots(self, mean_diagonal: Tensor, fill: float, agents: int) -> Tensor | None:
        self.matrices()  # they are kept for the factorisation that follows
        return super().pivots(mean_diagonal, fill, agents)

    def times(self, v: Tensor) -> Tensor:
        return (self._matrices @ v[..., None])[..., 0]

    def matrices(self) -> Tensor:
        return self._matrices

    def solve(self, z: Tensor, shift: Tensor) -> Tensor:
        return solve_matrices(self._shifted(shift), z)


def conjugate_gradients(
    times: Operator, helper: Operator, z: Tensor, steps: int, enough: float = 0
) -> Tensor:
    """So many steps toward each agent's own solution of times(p) = z [n, d], preconditioned.

    An agent stops sooner once its residual is the share `enough` of z. That waits for the device.
    """
    tiny = torch.finfo(z.dtype).tiny
    solved, residual = torch.zeros_like(z), z
    direction, previous = torch.zeros_like(z), z.new_ones(len(z), 1)
    for step in range(steps):
        helped = helper(residual)
        size = (residual * helped).sum(1, keepdim=True)
        if not step:
            least = enough**2 * size
        elif enough:
            size = size.where(size > least, 0)
            if not size.any().item():
                break
        direction = helped + size / previous * direction
        image = times(direction)
        curvature = (direction * image).sum(1, keepdim=True)
        length = (size / curvature).where(curvature > tiny, 0)
        solved, residual = solved + length * direction, residual - length * image
        previous = size.clamp(min=tiny)
    return solved


def solve_matrices(matrices: Tensor, z: Tensor) -> Tensor:
    """Solve positive definite systems [n, d, d] for z [n, d]. A singular one gives NaN."""
    if z.shape[1] > _LARGEST_LU and z.device.type == "cpu":
        lower, info = torch.linalg.cholesky_ex(matrices)
        solved = torch.cholesky_solve(z[..., None], lower)
    else:
        solved, info = torch.linalg.solve_ex(matrices, z[..., None])
    return solved[..., 0].where(info[:, None] == 0, torch.nan)


def solve_in_blocks(matrices: Tensor, columns: Tensor) -> Tensor:
    """Batched `linalg.solve` of positive definite [n, d, d] for `columns` [n, d, k], at any size.

    On a CPU, a matrix that is too large for that call is eliminated one half after the other.
    """
    if matrices.shape[1] <= _LARGEST_LU or matrices.device.type != "cpu":
        return torch.linalg.solve_ex(matrices, columns)[0]
    half = matrices.shape[1] // 2
    upper, lower = matrices[:, :half], matrices[:, half:]
    known = torch.cat([upper[..., half:], columns[:, :half]], 2)
    solved = solve_in_blocks(upper[..., :half], known)
    coupling, first = solved.tensor_split([lower.shape[1]], 2)
    complement = lower[..., half:].baddbmm(lower[..., :half], coupling, alpha=-1)
    rest = columns[:, half:].baddbmm(lower[..., :half], first, alpha=-1)
    second = solve_in_blocks(complement, rest)
    return torch.cat([first.baddbmm(coupling, second, alpha=-1), second], 1)
