"""The central optimum, by scikit-learn on the pooled rows, for measuring true errors."""

import warnings

import numpy as np
import torch
from torch import Tensor

from torch_hiso.engine.job import Job
from torch_hiso.engine.stopping import Judge
from torch_hiso.network.network import Network
from torch_hiso.network.topologies import make_graph
from torch_hiso.problems.linear_model import LinearModel
from torch_hiso.support.errors import InputError

_LARGEST_CHOLESKY = 2000
_REFERENCE_TOL = 2e-8


def central_optimum(job: Job) -> Tensor:
    """[d], laid out as the agents' x, in float64 on their device."""
    from sklearn.linear_model import LogisticRegression

    if job.network.group.size > 1 and job.dataset.train.sites is not None:
        raise InputError(
            "The central optimum needs all the rows in one process. Run without torchrun, or set "
            "log_distance=false."
        )
    problem, rows = job.problem, job.dataset.train
    if job.design.sites:
        raise InputError(
            "scikit-learn has no site intercepts, so there is no optimum to measure against. Set "
            "site_intercepts=false, or log_distance=false."
        )
    if not job.design.classes or job.design.offset is not None:
        raise InputError("log_distance needs family=logistic, and no offset. Set it to false.")
    if not problem.l2:
        raise InputError("With l2=0 there may be no optimum to measure against. Set l2 above 0.")
    model = LogisticRegression(
        C=1 / problem.l2,
        solver="newton-cholesky" if problem.dim <= _LARGEST_CHOLESKY else "newton-cg",
        tol=1e-13,
        max_iter=1000,
    )
    weights = job.class_weights[rows.labels] * rows.response.weights
    # Centring leaves the weights as they are, and spares scikit-learn a near-singular Hessian.
    is_dense = isinstance(rows.features, np.ndarray)
    centre = rows.features.mean(0, dtype=float) * is_dense
    with warnings.catch_warnings():
        # It also warns when it has arrived and meets rounding, so its answer is checked instead.
        warnings.simplefilter("ignore")
        model.fit(rows.features - centre if is_dense else rows.features, rows.labels, weights)
    intercept = model.intercept_ - model.coef_ @ centre
    intercept -= intercept.mean() if len(intercept) > 1 else 0
    optimum = torch.from_numpy(np.vstack([model.coef_.T, intercept]).ravel())

    pooled = LinearModel(
        rows.features,
        rows.labels,
        np.zeros_like(rows.labels),
        agents=1,
        classes=len(job.class_weights),
        l2=problem.l2,
        weights=weights,
        curvature="diagonal",
    )
    judge = Judge(pooled, Network(make_graph("ring", 1)), _REFERENCE_TOL)
    if judge.look({"x": optimum[None], "stalled": True})[1] != "converged":
        raise InputError(
            "scikit-learn can't fit the pooled rows accurately enough to measure against. "
            f"{'Raise' if problem.standardised else 'Set data.standardize=true, or raise'} l2."
        )
    return optimum.to(problem.x0.device)


def relative_distance(x: Tensor, optimum: Tensor) -> Tensor:
    """The farthest agent's ‖xᵢ − x*‖ / ‖x*‖, for x [n, d] or [d]."""
    return (x - optimum).norm(dim=-1).max() / optimum.norm()
