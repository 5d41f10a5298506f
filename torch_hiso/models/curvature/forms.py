"""Choosing the form of curvature from a job's shapes and the free memory."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from torch_hiso.base.blocks import Features
from torch_hiso.models.curvature.base import Curvature, DenseCurvature
from torch_hiso.models.curvature.centres import CentredCurvature
from torch_hiso.models.curvature.linear import DiagonalCurvature, LinearHessians, LowRankCurvature


def _dense(hessians: LinearHessians) -> Curvature:
    return DenseCurvature(hessians.dense().each, hessians.diagonal())


FORMS: dict[str, Callable[[LinearHessians], Curvature]] = {
    "dense": _dense,
    "low_rank": LowRankCurvature,
    "shared": CentredCurvature,
    "diagonal": DiagonalCurvature,
}

# Multiplications in one factorisation. Below the first, exact matrices cost next to nothing. Above
# the second, a form takes longer than the steps that it saves.
_TRIVIAL_WORK = 3e7
_MOST_WORK = 3e11
# Nor does a costly form pay if it takes as long as so many products with very sparse rows.
_COSTLY_WORK, _MOST_PRODUCTS = 1e10, 3e5
_LARGEST_SOFTMAX = 400
_WIDEST_MATRIX = 1500
# From so many multiplications in a product with the rows, those products are most of a step. The
# low-rank form needs five of them, and the shared form two.
_COSTLY_PRODUCT = 5e7
# Unless a job is small, the shared form also wins where it factors in the time of so many products.
_SMALL_PRODUCT, _FEW_PRODUCTS = 3e6, 100
# On features far from unit scale, the inexact forms take several times the steps of the dense one.
_UNSCALED, _WORK_IF_UNSCALED = 10, 1e10
# A rough Hessian keeps this many rows for each unknown, and at least the last number. A form that
# merges the classes is rough anyway, and keeps fewer for each of its columns.
_SAMPLE_PER_UNKNOWN, _SAMPLE_PER_MERGED_COLUMN, _SMALLEST_SAMPLE = 40, 10, 4000


@dataclass(frozen=True)
class Shapes:
    """`sizes` [n] are the agents' row counts; the unknowns are [width, outputs]."""

    sizes: np.ndarray
    width: int
    outputs: int
    # Stored values in all the rows, or 0 if that is not known.
    entries: int

    def strides(self, form: str) -> np.ndarray:
        """[n]: a rough Hessian of this form takes every k-th row of each agent."""
        enough = _SAMPLE_PER_UNKNOWN * self.width * self.outputs
        if self.outputs > 1 and form == "shared":
            enough = _SAMPLE_PER_MERGED_COLUMN * self.width
        return np.maximum(1, self.sizes // max(_SMALLEST_SAMPLE, enough))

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
        used = self.entries / (1 if more_matrices else self.strides(form).min())
        vectors = 5 + 3 * self.outputs * (form == "shared" and self.outputs > 1)
        return 3.0 * (matrices[form] + used) + vectors * agents * self.width + more

    def summary(self, fitting: Collection[str], sample: Features) -> list[float]:
        """What `best_form` needs, as numbers to add up over processes.

        `fitting` are the forms that this process has room for, and `sample` some of its rows.
        """
        sizes = self.sizes.astype(float)
        squares = [float((sample * sample).sum()), float(np.prod(sample.shape))]
        misfits = [float(form not in fitting) for form in FORMS]
        return [len(sizes), sizes.sum(), (sizes**3).sum(), self.entries, *squares, *misfits]

    def best_form(self, totals: Sequence[float], keeps_matrices: bool) -> str:
        """The first form that is worth its time and fits everywhere, from the summed summaries."""
        agents, rows, cubes, stored, squares, entries, *misfits = totals
        unknowns, is_short = self.width * self.outputs, rows / agents < 4 * self.width
        work = {
            "dense": agents * float(unknowns) ** 3,
            "low_rank": cubes,
            "shared": agents * float(self.width) ** 3,
            "diagonal": 0.0,
        }
        # For softmax the low-rank form is approximate, so it has to save more to be worth it.
        margin = 1 if self.outputs == 1 else 3**3
        is_unscaled = self.outputs > 1 and squares > _UNSCALED * entries
        is_costly = self.outputs > 1 and rows * unknowns >= _COSTLY_PRODUCT
        known = stored * self.outputs * (self.outputs > 1)
        is_cheap = known >= _SMALL_PRODUCT and work["shared"] <= _FEW_PRODUCTS * known
        prefers_shared = is_costly and rows / agents > self.width
        if keeps_matrices:
            # Such a solver passes over several matrices at every step.
            widths = {"dense": unknowns, "shared": self.width}
            order = [form for form, width in widths.items() if width <= _WIDEST_MATRIX]
            order += ["low_rank"] * bool(is_short and cubes <= _MOST_WORK)
        elif work["dense"] <= (_WORK_IF_UNSCALED if is_unscaled else _TRIVIAL_WORK):
            order = ["dense", "low_rank"]
        elif margin * work["low_rank"] < work["dense"] and is_short and not prefers_shared:
            order = ["shared", "low_rank"] if is_cheap else ["low_rank", "shared"]
        elif self.outputs == 1 or unknowns <= _LARGEST_SOFTMAX:
            order = ["dense", "shared", "low_rank"]
        else:
            order = ["shared", "low_rank"]
        fitting = [form for form, count in zip(FORMS, misfits, strict=True) if not count]
        product = (stored or rows * self.width) * self.outputs
        most = min(_MOST_WORK, max(_COSTLY_WORK, _MOST_PRODUCTS * product))
        worthwhile = (form for form in order if keeps_matrices or work[form] <= most)
        return next((form for form in worthwhile if form in fitting), "diagonal")
