"""The table of a model's terms: estimates and their ratios, and Wald's tests and intervals."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from torch import Tensor

from torch_hiso.messages.catalogue import DERIVATIVES
from torch_hiso.network.network import Network
from torch_hiso.problems.design import Design
from torch_hiso.problems.linear_model import LinearModel
from torch_hiso.problems.profiled import Profiled
from torch_hiso.statistics.sandwich import robust_root
from torch_hiso.statistics.sums import pooled_derivatives
from torch_hiso.statistics.terms import Terms

# Columns by name, each with an entry for each term of each class.
CoefficientTable = dict[str, np.ndarray]

# A step that gains less than this share of the cost leaves five digits of the Hessian as they are.
# After a longer one, as from float32 or a loose `tol`, the Hessian is taken again.
# Toward an infinite estimate, each step gains only a fixed share of what is left.
_SHORT_STEP, _MOST_HESSIANS = 2e-11, 30
_DRIFT = 1e-3


@dataclass(frozen=True)
class Likelihood:
    """The maximum `grid` [w, K], and `covariance_root` [w, K, d], whose square is its covariance.

    It `is_drifting` if the last step was long, though it gained nothing. Tests have so many degrees
    of `freedom`, and robust errors may rest on `clusters`.
    """

    grid: np.ndarray
    covariance_root: np.ndarray
    log_likelihood: float
    aic: float
    is_drifting: bool
    freedom: float
    clusters: int


def likelihood_at(
    design: Design, problem: LinearModel | Profiled, network: Network, x: Tensor, robust: bool
) -> tuple[Likelihood | None, Tensor]:
    """From one Hessian, for an unpenalised `problem` that has converged at x.

    It is None if no maximum is near. The point of the last Hessian comes with it.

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
    grid = design.grid(problem.completed(x - step))
    is_drifting, whole_root = bool(step.norm() > _DRIFT * x.norm()), x.new_tensor(root)
    if isinstance(problem, Profiled):
        whole_root = problem.covariance_root(x, whole_root)
    cost = float(value - whitened @ whitened / 2)
    # With endless degrees of freedom, Student's distribution is the normal one.
    freedom, clusters = np.inf, 0
    if robust:
        whole_root, clusters = robust_root(design, network, problem.completed(x - step), whole_root)
    elif design.family.has_dispersion:
        freedom = design.freedom
        whole_root *= (2 * max(cost, 0) / freedom) ** 0.5
    log_likelihood = float(design.family.log_likelihood(cost, design.baseline))
    aic = 2 * design.parameters - 2 * log_likelihood
    covariance_root = design.grid(whole_root)
    return Likelihood(grid, covariance_root, log_likelihood, aic, is_drifting, freedom, clusters), x


def coefficient_table(
    design: Design,
    terms: Terms,
    grid: np.ndarray,
    contrasts: bool,
    errors: np.ndarray | None,
    freedom: float,
) -> CoefficientTable:
    """`errors` are laid out as the `values` of `terms`."""
    names, rows = terms.shown(design)
    estimates = terms.values(design, grid[..., None], contrasts)[rows, :, 0].T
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
