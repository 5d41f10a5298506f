"""Choosing the form of curvature from a job's shapes and the free memory."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torch_hiso.problems.curvature.base import Curvature, DenseCurvature
from torch_hiso.problems.curvature.compact import DiagonalCurvature, SharedCurvature
from torch_hiso.problems.curvature.linear_hessians import LinearHessians
from torch_hiso.problems.curvature.low_rank import LowRankCurvature


def _dense(hessians: LinearHessians) -> Curvature:
    return DenseCurvature(hessians.dense().each, hessians.diagonal())


FORMS: dict[str, Callable[[LinearHessians], Curvature]] = {
    "dense": _dense,
    "low_rank": LowRankCurvature,
    "shared": SharedCurvature,
    "diagonal": DiagonalCurvature,
}

# Multiplications in one factoring. Below the first, exact matrices cost next to nothing. Above
# the second, a form takes longer than the steps that it saves.
_TRIVIAL_WORK = 3e7
_MOST_WORK = 3e11
_LARGEST_SOFTMAX = 400
_WIDEST_MATRIX = 1500
# On features far from unit scale, the inexact forms take several times the steps of the dense one.
_UNSCALED, _WORK_IF_UNSCALED = 10, 1e10


@dataclass(frozen=True)
class Shapes:
    """`sizes` [n] are the agents' row counts; the unknowns are [width, outputs]."""

    sizes: np.ndarray
    width: int
    outputs: int
    # Stored values in all the rows.
    entries: int

    def numbers(self, form: str, more_matrices: int = 0) -> float:
        """How many numbers `form` holds while it factors, with so many more of its matrices."""
        agents, rows, longest = len(self.sizes), float(self.sizes.sum()), float(self.sizes.max())
        matrices = {
            "dense": agents * (self.width * self.outputs) ** 2,
            "low_rank": rows * longest,
            "shared": agents * self.width**2,
        }
        if form == "diagonal":
            return 2.0 * self.entries
        more = 0 if form == "low_rank" else more_matrices * matrices[form] / agents
        return 3.0 * (matrices[form] + self.entries) + 5 * agents * self.width + more

    def matrix_forms(self) -> list[str]:
        """Those worth their time to a solver that passes over several matrices at every step."""
        widths = {"dense": self.width * self.outputs, "shared": self.width}
        return [form for form, width in widths.items() if width <= _WIDEST_MATRIX]

    def preferences(self, mean_square: float = 1.0, matrices: bool = True) -> list[str]:
        """The forms worth their time, best first, for features of that mean square."""
        agents, unknowns = len(self.sizes), self.width * self.outputs
        work = {
            "dense": agents * float(unknowns) ** 3,
            "low_rank": float((self.sizes.astype(float) ** 3).sum()),
            "shared": agents * float(self.width) ** 3,
            "diagonal": 0.0,
        }
        # For softmax the low-rank form is approximate, so it has to save more to be worth it.
        margin = 1 if self.outputs == 1 else 3**3
        is_unscaled = self.outputs > 1 and mean_square > _UNSCALED
        if work["dense"] <= (_WORK_IF_UNSCALED if is_unscaled else _TRIVIAL_WORK):
            order = ["dense", "low_rank"]
        elif margin * work["low_rank"] < work["dense"] and self.sizes.mean() < 4 * self.width:
            order = ["low_rank", "shared"]
        elif self.outputs == 1 or unknowns <= _LARGEST_SOFTMAX:
            order = ["dense", "shared", "low_rank"]
        else:
            order = ["shared", "low_rank"]
        if not matrices:
            order = ["low_rank"] if self.sizes.mean() < 4 * self.width else []
        return [form for form in [*order, "diagonal"] if work[form] <= _MOST_WORK]
