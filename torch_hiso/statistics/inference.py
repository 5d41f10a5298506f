"""A model's estimates and ratios, their usual and robust standard errors, and Wald's tests."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import linalg, sparse, special
from torch import Tensor

from torch_hiso.base.blocks import Features
from torch_hiso.base.tensors import Summands
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import (
    DERIVATIVES,
    OUTCOME_SCORES,
    SANDWICH,
    WEIGHTS,
    Declaration,
    Message,
)
from torch_hiso.exchange.matrices import from_triangle
from torch_hiso.exchange.network import Network, triangles
from torch_hiso.exchange.steps import Steps, total
from torch_hiso.models.design import Design, Weighting
from torch_hiso.models.families.family import Response
from torch_hiso.models.linear_model import LinearModel
from torch_hiso.models.problem import Problem
from torch_hiso.models.profiled import Profiled
from torch_hiso.statistics.terms import TermColumns, Terms


def tensor_totals(
    declared: Declaration, *parts: Summands, matrices: Summands | None = None
) -> Steps[list[np.ndarray]]:
    """The total of each part, and then that of symmetric `matrices`, which travel as triangles."""
    terms = parts if matrices is None else (*parts, triangles(matrices))
    sums = [answer.sum for answer in (yield [Message(declared, term) for term in terms])]
    if matrices is not None:
        sums[-1] = from_triangle(torch.from_numpy(sums[-1])).numpy()
    return sums


def pooled_derivatives(
    problem: Problem, x: Tensor, declared: Declaration
) -> Steps[list[np.ndarray]]:
    """Σfᵢ, Σgᵢ and ΣHᵢ at x [d]."""
    return tensor_totals(declared, *problem.evaluate(x), matrices=problem.hessians(x))


def weighted_design(
    design: Design, network: Network, weights: np.ndarray, kind: str | None
) -> Design:
    """Settle what the users' `weights` [R] mean. With no `kind`, whole ones are frequencies."""
    rows = int(np.count_nonzero(weights))
    own = np.array([(weights % 1).any(), rows, weights.sum()], float)
    with network.traffic.apart("checks"):
        sums = network.pooling.run(total(WEIGHTS, [own], supports=[("the weights' sum", rows)]))
    fractional, rows, weight = sums.sum.tolist()
    if kind == "frequency" or (kind is None and fractional < 0.5):
        observations = round(rows) if design.family.has_trials else weight
        return replace(design, weighting=Weighting(False, observations))
    response = replace(design.response, repeats=np.ones(len(weights)))
    return replace(
        design, response=response, weighting=Weighting(True, rows, weight / max(1, rows))
    )


# Counts are overdispersed if their variance is this many times the model's, and chance is ruled
# out by so many standard errors.
_OVERDISPERSED, _BEYOND_CHANCE = 1.2, 3


def _overdispersion(design: Design, x: Tensor) -> Steps[float | None]:
    """How many times the model's variance the counts have at x, if that is too much."""
    _, predictors, response = _predictors(design, x)
    own = design.family.score_sums(predictors[:, 0], response)
    sums = yield from total(OUTCOME_SCORES, [own], supports=[("a score", len(predictors))])
    scores, freedom = design.family.scores(sums.sum / design.weighting.unit), design.freedom
    pearson, chance = scores["pearson_chi2"] or 0, _BEYOND_CHANCE * (scores["pearson_sd"] or 0)
    is_usual = freedom < 1 or pearson < max(_OVERDISPERSED * freedom, freedom + chance)
    return None if is_usual else pearson / freedom


_BLOCK_CELLS = 2**22


def robust_root(design: Design, network: Network, x: Tensor, root: Tensor) -> tuple[Tensor, int]:
    """A root of the covariance H⁻¹ (Σ ggᵀ) H⁻¹, and the number of clusters, if there are any.

    g is the gradient of a row or a cluster at the completed unknowns x [d], and `root` [d, d]
    is that of H⁻¹. A site that profiles out its intercepts has their columns last. Only its own
    rows bear on those, so they stay at home.
    """
    columns, slopes = _row_gradients(design, x)
    members, owners = _clusters(design)
    whitening = root.numpy(force=True)
    shared = len(x) - design.shape[1] * (design.profiled_site is not None)

    def squares(chosen: np.ndarray) -> Tensor:
        products = np.zeros_like(whitening)
        for block in np.array_split(chosen, 1 + len(chosen) * len(x) // _BLOCK_CELLS):
            rows = members[block]
            sums = [_dense(rows.multiply(slope) @ columns) for slope in slopes.T]
            whitened = np.stack(sums, 2).reshape(len(block), len(x)) @ whitening
            products += whitened.T @ whitened
        return x.new_tensor(products)

    def by_agent() -> Tensor:
        if len(network.own) == 1:
            return own[None, :shared, :shared]
        return torch.stack([squares(np.flatnonzero(owners == agent)) for agent in network.own])

    own = squares(np.arange(len(owners)))
    counts = np.bincount(owners - network.own.start, minlength=len(network.own))
    own_clusters = x.new_tensor(counts * (design.clusters is not None))[:, None]
    matrices = Summands(by_agent, lambda: own[:shared, :shared])
    clusters, pooled = network.pooling.run(
        tensor_totals(SANDWICH, Summands.of(own_clusters), matrices=matrices)
    )
    own[:shared, :shared] = x.new_tensor(pooled)
    variances, directions = torch.linalg.eigh(own)
    return root @ directions * variances.clamp(min=0).sqrt(), round(clusters.item())


def _dense(matrix: Features) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _predictors(design: Design, x: Tensor) -> tuple[Features, np.ndarray, Response]:
    """The columns [R, w], the predictors [R, K] and the rows, all as a solver sees them."""
    ones = np.ones((len(design.labels), 1))
    response = design.family.standardised(design.response, design.null_model)
    if isinstance(design.columns, np.ndarray):
        columns = np.hstack([design.columns, ones])
    else:
        columns = sparse.hstack([design.columns, ones], format="csr")
    predictors = columns @ x.numpy(force=True).reshape(-1, design.shape[1])
    if response.offset is not None:
        predictors += response.offset[:, None]
    return columns, predictors, response


def _row_gradients(design: Design, x: Tensor) -> tuple[Features, np.ndarray]:
    """[R, w] and [R, K], whose outer product in each row is that row's gradient."""
    columns, predictors, response = _predictors(design, x)
    family, ones = design.family, np.ones((len(predictors), 1))
    if family.has_independent_rows:
        return columns, family.row_gradients(predictors, response, ones)
    return family.row_gradients(predictors, response, _dense(columns)), ones


def _clusters(design: Design) -> tuple[sparse.csr_array, np.ndarray]:
    """[C, R], which adds up each cluster's weighted gradients, and each cluster's agent [C]."""
    rows = np.flatnonzero(design.response.weights)
    if design.clusters is None:
        # A row of frequency w stands for w independent ones, each with 1/w of its gradient.
        is_one = design.weighting.is_sampled or design.family.has_trials
        shares = np.ones(len(rows)) if is_one else design.response.weights[rows] ** -0.5
        cluster, owners = np.arange(len(rows)), design.owners[rows]
    else:
        keys = design.clusters[rows].astype(np.int64) * design.agents + design.owners[rows]
        keys, cluster = np.unique(keys, return_inverse=True)
        shares, owners = np.ones(len(rows)), keys % design.agents
    return sparse.csr_array((shares, (cluster, rows)), (len(owners), len(design.labels))), owners


# Columns by name, each with an entry for each term of each class.
CoefficientTable = dict[str, np.ndarray]

# A step that gains less than this share of the cost leaves five digits of the Hessian as they are.
# After a longer one, as from float32 or a loose `tol`, the Hessian is taken again.
# Toward an infinite estimate, each step gains only a fixed share of what is left.
_SHORT_STEP, _MOST_HESSIANS = 2e-11, 30
_DRIFT = 1e-3


@dataclass(frozen=True)
class Likelihood:
    """The best `coefficients` [w, K], and a `covariance_root` [w, K, d] of their covariance.

    It `is_drifting` if the last step was long, though it gained nothing. Tests have so many degrees
    of `freedom`. The `errors` are "model" or "robust", and may rest on `clusters`. `overdispersion`
    is the counts' variance over the model's, if that was measured and is too much.
    """

    coefficients: np.ndarray
    covariance_root: np.ndarray
    log_likelihood: float
    aic: float
    is_drifting: bool
    freedom: float
    errors: str
    clusters: int
    overdispersion: float | None


def likelihood_at(
    design: Design, problem: LinearModel | Profiled, network: Network, x: Tensor, errors: str | None
) -> tuple[Likelihood | None, Tensor]:
    """From one Hessian, for an unpenalised `problem` that has converged at x.

    It is None if no maximum is near. The point of the last Hessian comes with it. If no `errors`
    are chosen, they are robust wherever the model's would be wrong.

    That Hessian also holds the terms that pin down what the rows leave free, such as the classes'
    mean. They act on no direction that is reported, and so change no standard error.
    """
    for _ in range(_MOST_HESSIANS):
        value, gradient, hessian = network.pooling.run(pooled_derivatives(problem, x, DERIVATIVES))
        try:
            root = linalg.solve_triangular(linalg.cholesky(hessian), np.eye(len(hessian)))
        except (linalg.LinAlgError, ValueError):
            return None, x
        # A Newton step comes free, and gives small estimates as many digits as large ones.
        whitened = root.T @ gradient
        step = x.new_tensor(root @ whitened)
        # Rows without classes can be fitted exactly, at a cost of 0.
        if whitened @ whitened <= _SHORT_STEP * (abs(value) + (not design.classes)):
            break
        x = x - step
    else:
        return None, x
    best = problem.completed(x - step)
    is_drifting, whole_root = bool(step.norm() > _DRIFT * x.norm()), x.new_tensor(root)
    if isinstance(problem, Profiled):
        whole_root = problem.covariance_root(x, whole_root)
    cost = float(value - whitened @ whitened / 2)
    overdispersion = None
    if errors is None and (design.clusters is not None or design.weighting.is_sampled):
        errors = "robust"
    if errors != "robust" and design.family.may_be_overdispersed:
        overdispersion = network.pooling.run(_overdispersion(design, best))
    errors = errors or ("robust" if overdispersion else "model")
    # With endless degrees of freedom, Student's distribution is the normal one.
    freedom, clusters, factor = np.inf, 0, design.weighting.unit
    if errors == "robust":
        whole_root, clusters = robust_root(design, network, best, whole_root)
        freedom, factor = _cluster_correction(design, clusters) if clusters else (np.inf, 1)
    elif design.family.has_dispersion:
        freedom, factor = design.freedom, 2 * max(cost, 0) / design.freedom
    log_likelihood = float(design.family.log_likelihood(cost, design.null_model))
    aic = 2 * design.parameters - 2 * log_likelihood
    estimates, root = design.coefficients(best), design.coefficients(whole_root * factor**0.5)
    found = Likelihood(
        estimates, root, log_likelihood, aic, is_drifting, freedom, errors, clusters, overdispersion
    )
    return found, x


def _cluster_correction(design: Design, clusters: int) -> tuple[float, float]:
    """The degrees of freedom, and Stata's factor for the covariance."""
    if clusters < 2:
        raise InputError(
            "All rows are in one cluster, so nothing is left to estimate the errors from. Take "
            "the clusters from a finer column, or leave them out."
        )
    factor = clusters / (clusters - 1)
    if design.family.has_dispersion:
        factor *= (design.freedom + design.parameters - 1) / design.freedom
    return clusters - 1, factor


def coefficient_table(
    design: Design,
    terms: Terms,
    coefficients: np.ndarray,
    errors: np.ndarray | None,
    freedom: float,
) -> CoefficientTable:
    """`errors` are laid out as the `values` of `terms`."""
    names, rows = terms.shown(design)
    estimates = terms.values(design, coefficients[..., None])[rows, :, 0].T
    classes = np.array(terms.classes[-len(estimates) :] or [""], dtype=object)
    estimate = estimates.ravel()
    table = {
        "term": np.tile(np.array(names, dtype=object), len(classes)),
        "class": classes.repeat(len(names)),
        "estimate": estimate,
    }
    if design.family.ratio:
        with np.errstate(over="ignore"):
            table[design.family.ratio] = np.exp(estimate)
    if errors is None:
        return table
    error = errors[rows].T.ravel()
    with np.errstate(divide="ignore", invalid="ignore"):
        z, reach = estimate / error, special.stdtrit(freedom, 0.975) * error
    return table | {
        "std_error": error,
        "z": z,
        "p_value": 2 * special.stdtr(freedom, -np.abs(z)),
        "ci_low": estimate - reach,
        "ci_high": estimate + reach,
    }


# With no more clusters than estimates, their correlations are singular but for rounding.
_SINGULAR = 1e-12


def joint_tests(design: Design, terms: Terms, likelihood: Likelihood) -> list[dict[str, Any]]:
    """One for each term that has several estimates, counting those of all classes."""
    estimates = terms.values(design, likelihood.coefficients[..., None])
    root, tests = terms.values(design, likelihood.covariance_root), []
    first = max(1, design.sites)
    estimated = set((terms.shown(design)[1] - first).tolist())
    single = (TermColumns(name, range(i, i + 1)) for i, name in enumerate(terms.features))
    for group in terms.groups or single:
        rows = [first + feature for feature in group.features if feature in estimated]
        if (count := len(rows) * root.shape[1]) < 2:
            continue
        chi2 = _chi2(estimates[rows].ravel(), root[rows].reshape(count, -1))
        if chi2 is None:
            p_value = None
        elif np.isfinite(likelihood.freedom):
            p_value = float(special.fdtrc(count, likelihood.freedom, chi2 / count))
        else:
            p_value = float(special.chdtrc(count, chi2))
        tests.append({"term": group.name, "df": count, "chi2": chi2, "p_value": p_value})
    return tests


def _chi2(estimates: np.ndarray, root: np.ndarray) -> float | None:
    errors = np.linalg.norm(root, axis=1)
    if not errors.all():
        return None
    variances, directions = linalg.eigh(root @ root.T / np.outer(errors, errors))
    if variances[0] < _SINGULAR:
        return None
    return float(((estimates / errors) @ directions) ** 2 @ (1 / variances))
