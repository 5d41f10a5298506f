"""Terms with no unpenalised estimate: redundant columns, and those that separate the rows."""

from dataclasses import replace

import numpy as np
from scipy import linalg
from torch import Tensor

from torch_hiso.base.blocks import Features
from torch_hiso.base.remarks import listed, quoted
from torch_hiso.base.tensors import Summands
from torch_hiso.exchange.catalogue import DERIVATIVES, GRAM
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.steps import Steps, total
from torch_hiso.models.design import Design, less_centre
from torch_hiso.models.families.logistic import LOGISTIC
from torch_hiso.models.problem import Problem
from torch_hiso.statistics.inference import pooled_derivatives, tensor_totals
from torch_hiso.statistics.terms import Terms

# The share of a column's sum of squares that is left by the others, below which it is rounding.
_NOTHING_LEFT = 1e-10
# Where large shares of the others cancel, rounding leaves this share of their sums of squares.
_ROUNDING = 1e-14
_MOST_NAMED = 8


def redundant_columns(
    design: Design, terms: Terms
) -> Steps[tuple[tuple[int, ...], np.ndarray | None, list[str]]]:
    """Their indices, the features' centre, and notices.

    As in R, the later of two collinear columns is the one to go.
    """
    centre = (yield from _centre(design.features)) if design.family.has_intercept else None
    gram = yield from _gram(design, centre)
    order, references = list(range(design.width)), {column.reference for column in terms.text}
    for column in terms.text:
        others = [index for index in column.features if index != column.reference]
        order[column.features.start : column.features.stop] = [*others, column.reference]
    intercepts = list(range(design.width, design.width + max(1, design.sites)))

    kept: list[int] = []
    upper, inverse, squares = np.zeros_like(gram), np.zeros_like(gram), gram.diagonal()
    causes: dict[int, list[int]] = {}
    for index in intercepts + order:
        rank = len(kept)
        rest = gram[index] - upper[:rank, index] @ upper[:rank]
        shares = inverse[:rank, :rank] @ upper[:rank, index]
        parts = shares**2 * squares[kept]
        if rest[index] > _NOTHING_LEFT * squares[index] + _ROUNDING * parts.sum():
            upper[rank] = rest / np.sqrt(rest[index])
            inverse[: rank + 1, rank] = np.r_[-shares, 1] / np.sqrt(rest[index])
            kept.append(index)
        elif index in references or len(causes) > len(references) + 100:
            causes[index] = [index]
        elif index < design.width:
            matters = parts > _NOTHING_LEFT * max(squares[index], parts.sum())
            causes[index] = [k for k in np.array(kept, int)[matters] if k < design.width]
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
    return tuple(sorted(i for i in causes if i < design.width)), centre, notices


def _gram(design: Design, centre: np.ndarray | None) -> Steps[np.ndarray]:
    """[w, w]: a multiple of AᵀA. Centring keeps the digits of a column that is far from 0."""
    features, response = design.features, replace(design.response, offset=None)
    if centre is None:
        # Only differences within a stratum count, and a column without any becomes exactly 0.
        _, firsts, strata = np.unique(design.owners, return_index=True, return_inverse=True)
        within = replace(design, features=features - features[firsts[strata]], response=response)
        problem = within.likelihood()
        return (yield from tensor_totals(GRAM, matrices=problem.hessians(problem.x0)))[0]
    features = less_centre(features, centre)
    response = replace(response, values=np.zeros_like(design.owners))
    if design.profiled_site in design.idle_sites:
        # Its squares would show if they were missing from a total that the set-up has had.
        response = replace(response, weights=np.ones(len(design.owners)))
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
    within = own[:-1, :-1] - (own[:-1, -1].outer(own[:-1, -1]) / own[-1, -1]).nan_to_num(0)
    within *= design.profiled_site not in design.idle_sites
    squares, pooled = yield from tensor_totals(
        GRAM, Summands.of(own.diagonal()[None, :-1]), matrices=Summands.of(within[None])
    )
    # Through the first intercept, each column gets back the size that tells rounding from a rest.
    loads = np.zeros(design.shape[0])
    loads[:width], loads[width] = np.sqrt(squares), 1
    gram = np.outer(loads, loads) + np.diag(np.arange(len(loads)) > width)
    gram[:width, :width] += pooled
    return gram


def _centre(features: Features) -> Steps[np.ndarray]:
    """[p]: the means. Of sparse columns, only one that every row stores can be far from 0."""
    rows, width = features.shape
    if isinstance(features, np.ndarray):
        sums = (yield from total(GRAM, [np.r_[features.sum(0, float), rows]])).sum
        return sums[:-1] / sums[-1]
    stored = (np.bincount(features.indices, values, width) for values in (None, features.data))
    sums = (yield from total(GRAM, [np.r_[*stored, rows].astype(float)])).sum
    return np.where(sums[:width] > sums[-1] - 0.5, sums[width:-1] / sums[-1], 0)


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
    value, gradient, now = network.pooling.run(pooled_derivatives(problem, x, DERIVATIVES))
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
    # Rows that are surely wrong have no curvature either, but they do have a gradient.
    gains = (gradient @ directions) ** 2 / ratios.clip(1 / _INFLATION**2)
    if gains[ratios < 1 / _INFLATION].sum() > 10 * first_value:
        return None
    names, rows = terms.shown(design)
    loads = np.square(terms.values(design, design.coefficients(x.new_tensor(directions)))[rows])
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
        "end, so there is no model. Set l2 above 0, merge rare categories with data.recode, or "
        f"drop a column with data.drop.{gaps}"
    )
