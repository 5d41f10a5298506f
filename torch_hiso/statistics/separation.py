"""Naming the terms whose estimates are infinite, because they tell some outcomes without error."""

import numpy as np
from scipy import linalg
from torch import Tensor

from torch_hiso.messages.catalogue import DERIVATIVES
from torch_hiso.network.network import Network
from torch_hiso.problems.design import Design
from torch_hiso.problems.problem import Problem
from torch_hiso.statistics.sums import pooled_derivatives
from torch_hiso.statistics.terms import Terms
from torch_hiso.support.remarks import listed

# A term is flagged when its variance has grown this many times since x = 0. With a finite estimate
# that would take a million rows of one class for each row of another.
_INFLATION = 1e6
_SINGULAR = 1e-13  # the least eigenvalue of a Hessian that is scaled to a diagonal of ones


def describe_separation(
    design: Design, problem: Problem, network: Network, terms: Terms, x: Tensor
) -> str | None:
    """For an unpenalised run that has not converged by x.

    Along a separating direction every row is ever more surely right, so the curvature vanishes.
    """
    value, _, now = network.pooling.run(pooled_derivatives(problem, x, DERIVATIVES))
    first_value, _, first = network.pooling.run(pooled_derivatives(problem, x * 0, DERIVATIVES))
    # Curvature also vanishes where a solver has gone astray.
    if not value < first_value:
        return None
    try:
        # Where terms are collinear, rounding alone may let `first` factor, and the ratio is noise.
        unit = np.diag(first.diagonal())
        if linalg.eigvalsh(first, unit)[0] < _SINGULAR:
            return None
        ratios, directions = linalg.eigh(now, first)
    except linalg.LinAlgError:
        return None
    names, rows = terms.shown(design)
    loads = np.square(terms.values(design, design.grid(x.new_tensor(directions)), True)[rows])
    inflated = loads @ (1 / ratios.clip(1e-3 / _INFLATION)) > _INFLATION * loads.sum(2)
    if not inflated.any():
        return None
    culprits = [name for name, flags in zip(names, inflated, strict=True) if flags.any()]
    if design.classes and value < 1e-6 * first_value:
        cause = "the terms together tell every row's class without error (complete separation)"
    else:
        cause = design.family.separation.format(listed(culprits))
    gaps = ""
    if any(name.endswith("=(missing)") for name in culprits):
        gaps = " data.complete_rows=true leaves out the rows with a missing cell."
    return (
        f"With l2=0 these rows have no best model, because {cause}. Such estimates grow without "
        "end, so don't read them. Set l2 above 0, merge rare categories with data.recode, or "
        f"drop a column with data.drop.{gaps}"
    )
