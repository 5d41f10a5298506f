"""Terms with no unpenalised estimate: redundant columns, and those that separate the rows."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from torch import Tensor

from torch_hiso.base.remarks import listed, quoted
from torch_hiso.base.tensors import Summands
from torch_hiso.exchange.catalogue import DERIVATIVES, GRAM
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.steps import Steps, total
from torch_hiso.models.design import Design
from torch_hiso.models.families.logistic import LOGISTIC
from torch_hiso.models.problem import Problem
from torch_hiso.statistics.inference import pooled_derivatives, tensor_totals
from torch_hiso.statistics.terms import Terms

# The share of a column's sum of squares that is left by the others, below which it is rounding.
_NOTHING_LEFT = 1e-10
_MOST_NAMED = 8


def redundant_columns(design: Design, terms: Terms) -> Steps[tuple[tuple[int, ...], list[str]]]:
    """Their indices, and notices. As in R, the later of two collinear columns is the one to go."""
    gram = yield from _gram(design)
    order, references = list(range(design.width)), {column.reference for column in terms.text}
    for column in terms.text:
        others = [index for index in column.features if index != column.reference]
        order[column.features.start : column.features.stop] = [*others, column.reference]
    intercepts = list(range(design.width, design.width + max(1, design.sites)))

    kept: list[int] = []
    upper = np.zeros_like(gram)
    causes: dict[int, list[int]] = {}
    for index in intercepts + order:
        rank = len(kept)
        rest = gram[index] - upper[:rank, index] @ upper[:rank]
        if rest[index] > _NOTHING_LEFT * gram[index, index]:
            upper[rank] = rest / np.sqrt(rest[index])
            kept.append(index)
        elif index in references or len(causes) > len(references) + 100:
            causes[index] = [index]
        else:
            shares = linalg.solve_triangular(upper[:rank, kept], upper[:rank, index])
            matters = shares**2 * gram[kept, kept] > _NOTHING_LEFT * gram[index, index]
            causes[index] = [k for k in np.array(kept)[matters] if k < design.width]
    # A reference goes without saying, unless its column has no other category.
    silent = {column.reference for column in terms.text if len(column.features) > 1}
    named = {
        index: [] if index in references else cause
        for index, cause in causes.items()
        if index not in silent
    }
    notices = _notices(named, design, terms) + [
        f"In {quoted(column.name)}, a category that is left out counts as missing, so it has the "
        "estimate of the rows with no category. data.complete_rows=true avoids that."
        for column in terms.text
        if column.reference not in causes and causes.keys() & set(column.features)
    ]
    return tuple(sorted(i for i in causes if i < design.width)), notices


def _gram(design: Design) -> Steps[np.ndarray]:
    """[w, w]: a multiple of AᵀA. Centring keeps the digits of a column that is far from 0."""
    features, response = design.features, replace(design.response, offset=None)
    if not design.family.has_intercept:
        # Only differences within a stratum count, and a column without any becomes exactly 0.
        _, firsts, strata = np.unique(design.owners, return_index=True, return_inverse=True)
        within = replace(design, features=features - features[firsts[strata]], response=response)
        problem = within.likelihood()
        return (yield from tensor_totals(GRAM, matrices=problem.hessians(problem.x0)))[0]
    if isinstance(features, np.ndarray):
        sums = (yield from total(GRAM, [np.r_[features.sum(0, float), len(features)]])).sum
        features = features - sums[:-1] / sums[-1]
    else:
        features = yield from _centred_where_full(features)
    response = replace(response, values=np.zeros_like(design.owners))
    plain = replace(design, features=features, response=response, classes=2, family=LOGISTIC)
    if design.profiled_site is not None:
        plain = replace(plain, site_intercepts=False, profiled_site=None)
    problem = plain.likelihood()
    if design.profiled_site is None:
        return (yield from tensor_totals(GRAM, matrices=problem.hessians(problem.x0)))[0]
    return (yield from _within_sites(problem.hessians(problem.x0).total(), design))


def _within_sites(own: Tensor, design: Design) -> Steps[np.ndarray]:
    """A matrix that leaves of each column what the sites' intercepts would, without their sums."""
    width = design.width
    within = own[:-1, :-1] - own[:-1, -1].outer(own[:-1, -1]) / own[-1, -1]
    squares, pooled = yield from tensor_totals(
        GRAM, Summands.of(own.diagonal()[None, :-1]), matrices=Summands.of(within[None])
    )
    # Through the first intercept, each column gets back the size that tells rounding from a rest.
    loads = np.zeros(design.shape[0])
    loads[:width], loads[width] = np.sqrt(squares), 1
    gram = np.outer(loads, loads) + np.diag(np.arange(len(loads)) > width)
    gram[:width, :width] += pooled
    return gram


def _centred_where_full(features: sparse.csr_array) -> Steps[sparse.csr_array]:
    """Only a column that every row stores can be far from 0 beside its standard deviation."""
    rows, width = features.shape
    stored = (np.bincount(features.indices, values, width) for values in (None, features.data))
    sums = (yield from total(GRAM, [np.r_[*stored, rows].astype(float)])).sum
    means = np.where(sums[:width] > sums[-1] - 0.5, sums[width:-1] / sums[-1], 0)
    data = features.data - means[features.indices]
    return sparse.csr_array((data, features.indices, features.indptr), features.shape)


def _notices(causes: dict[int, list[int]], design: Design, terms: Terms) -> list[str]:
    constant = [terms.features[index] for index, cause in causes.items() if not cause]
    collinear = [
        quoted(terms.features[index])
        + (f" (from {listed((terms.features[k] for k in cause), 4)})" if index not in cause else "")
        for index, cause in causes.items()
        if cause
    ]
    notices = []
    if constant:
        where = " within each site" if design.sites or not design.family.has_intercept else ""
        notices.append(f"Left out for being constant{where}: {listed(constant)}.")
    if collinear:
        more = f" and {len(collinear) - _MOST_NAMED:,} more" if len(collinear) > _MOST_NAMED else ""
        notices.append(
            "Left out for being collinear with earlier columns: "
            f"{', '.join(collinear[:_MOST_NAMED])}{more}."
        )
    return notices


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
    loads = np.square(
        terms.values(design, design.coefficients(x.new_tensor(directions)), True)[rows]
    )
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
