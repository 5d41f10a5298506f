"""Wald's test that all the estimates of a term are 0, as of a text column or a spline."""

from typing import Any

import numpy as np
from scipy import linalg, special

from torch_hiso.problems.design import Design
from torch_hiso.statistics.coefficients import Likelihood
from torch_hiso.statistics.terms import Group, Terms

# With no more clusters than estimates, their correlations are singular but for rounding.
_SINGULAR = 1e-12


def joint_tests(design: Design, terms: Terms, likelihood: Likelihood) -> list[dict[str, Any]]:
    """One for each term that has several estimates, counting those of all classes."""
    estimates = terms.values(design, likelihood.grid[..., None], True)
    root, tests = terms.values(design, likelihood.covariance_root, True), []
    first = max(1, design.sites)
    estimated = set((terms.shown(design)[1] - first).tolist())
    single = (Group(name, range(i, i + 1)) for i, name in enumerate(terms.features))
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
