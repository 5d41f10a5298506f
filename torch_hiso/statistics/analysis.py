"""The steps before and after the fit, as `train` and the estimators both take them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hiso.engine.loop import Solution
from torch_hiso.engine.stopping import LARGEST_POOLED_HESSIAN
from torch_hiso.messages.catalogue import DERIVATIVES, FOLD_CLASSES, GRAM
from torch_hiso.messages.declaration import Message
from torch_hiso.network.network import Network
from torch_hiso.problems.design import Design
from torch_hiso.problems.linear_model import LinearModel
from torch_hiso.problems.profiled import Profiled
from torch_hiso.settings.commands import Stopping
from torch_hiso.settings.job import ModelSettings
from torch_hiso.solvers.solver import Solver
from torch_hiso.statistics.coefficients import (
    CoefficientTable,
    Likelihood,
    coefficient_table,
    likelihood_at,
)
from torch_hiso.statistics.cross_validation import (
    DEFAULT_GRID,
    PenaltyPath,
    assign_folds,
    penalty_path,
)
from torch_hiso.statistics.joint_tests import joint_tests
from torch_hiso.statistics.redundancy import redundant_columns
from torch_hiso.statistics.separation import describe_separation
from torch_hiso.statistics.sums import pooled_counts
from torch_hiso.statistics.terms import Terms
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import counted, quoted

_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Prepared:
    """What is to be fitted. `path` is there if the penalty was chosen."""

    design: Design
    terms: Terms
    l2: float
    path: PenaltyPath | None
    notices: list[str]


@dataclass(frozen=True)
class Findings:
    """`grid` [w, K] is the model. `trouble` says why a run could not converge, if that is known.

    With `contrasts`, estimates are against the first class. `errors` are their standard errors.
    """

    design: Design
    terms: Terms
    grid: np.ndarray
    contrasts: bool
    errors: np.ndarray | None
    likelihood: Likelihood | None
    trouble: str | None

    @cached_property
    def table(self) -> CoefficientTable:
        freedom = self.likelihood.freedom if self.likelihood else np.inf
        return coefficient_table(
            self.design, self.terms, self.grid, self.contrasts, self.errors, freedom
        )

    @cached_property
    def joint_tests(self) -> list[dict[str, Any]]:
        return joint_tests(self.design, self.terms, self.likelihood) if self.likelihood else []

    def covariance(self) -> np.ndarray:
        """Of the estimates in `table`. A site of a study has NaN for other sites' intercepts."""
        assert self.likelihood is not None
        design, rows = self.design, self.terms.shown(self.design)[1]
        root = self.terms.values(design, self.likelihood.covariance_root, True)[rows]
        if design.profiled_site is not None:
            root[(rows < design.sites) & (rows != design.profiled_site)] = np.nan
        root = root.swapaxes(0, 1).reshape(-1, root.shape[2])
        covariance = root @ root.T
        np.fill_diagonal(covariance, self.table["std_error"] ** 2)
        return covariance

    def warning(self, solution: Solution, inference: bool) -> str | None:
        cause = self.trouble or (solution.message if solution.status != "converged" else None)
        if self.likelihood and 0 < (clusters := self.likelihood.clusters) < _FEW_CLUSTERS:
            cause = (
                f"Robust errors from {counted(clusters, 'cluster')} are too small, since they need "
                f"about {_FEW_CLUSTERS} or more. Cluster by a finer column or, if the clusters are "
                "sites, use site intercepts instead."
            )
        if not inference or self.likelihood:
            return cause
        cause = cause or "The run stopped far from the best model. Lower tol."
        return f"{cause} There are no standard errors, since they need the best model."


def _holds_hessian(design: Design) -> bool:
    return int(np.prod(design.shape)) <= LARGEST_POOLED_HESSIAN


def prepare(
    design: Design,
    network: Network,
    solver: Solver,
    terms: Terms,
    model: ModelSettings,
    stopping: Stopping,
) -> Prepared:
    """Check the classes, drop redundant columns and choose the penalty, alike in every process."""
    if model.inference and not _holds_hessian(design):
        raise InputError(
            f"inference=true needs the Hessian of all {np.prod(design.shape):,} weights, and the "
            f"limit is {LARGEST_POOLED_HESSIAN:,}. Use fewer columns, or set inference=false."
        )
    folds = model.cv_folds if model.l2 == "cv" else 1
    fold_of = assign_folds(design.labels, design.owners, folds) if folds > 1 else 0 * design.owners
    with network.traffic.apart("checks"):
        if design.sites or folds > 1:
            require_every_class(design, network, terms, fold_of, folds)
        if model.l2 == 0 and _holds_hessian(design):
            with network.group.declaring(GRAM):
                left_out, notices = redundant_columns(design, network, terms)
            design = replace(design, left_out=left_out)
            if model.inference and design.family.has_dispersion and design.freedom <= 0:
                raise InputError(
                    f"The rows stand for {design.baseline.weight:g}, and the model has "
                    f"{design.parameters:,} terms, so nothing is left to estimate the errors from. "
                    "Use fewer columns or, if the rows have weights, make those counts of rows."
                )
            return Prepared(design, terms, 0, None, notices)
    if model.l2 == 0:
        notice = (
            f"With l2=0 and over {LARGEST_POOLED_HESSIAN:,} weights, collinear columns and "
            "separation go unnoticed, text columns get no reference level, and convergence can't "
            "be confirmed. The estimates may not be unique. Set l2 above 0, or use fewer columns."
        )
        return Prepared(design, replace(terms, text=()), 0, None, [notice])
    if model.l2 != "cv":
        return Prepared(design, terms, model.l2, None, [])
    with network.traffic.apart("cross_validation"):
        grid = model.cv_grid or DEFAULT_GRID
        path = penalty_path(design, network, solver, stopping, fold_of, folds, grid)
    return Prepared(design, terms, path.best, path, path.notices())


def require_every_class(
    design: Design, network: Network, terms: Terms, fold_of: np.ndarray, folds: int
) -> None:
    """An intercept is infinite if the rows that it is fitted to lack a class, or lack any count."""
    own = design.profiled_site
    sites = terms.sites if own is None else terms.sites[own : own + 1]
    shape = (len(sites) if design.sites else 1, max(1, design.classes), folds)
    site_of = design.owners if shape[0] > 1 else 0 * design.owners
    counted = design.family.centring_weights(design.response) > 0
    labels = design.labels if design.classes else 0 * design.owners
    kinds = [f" of the class {quoted(name)}" for name in terms.classes]
    kinds = kinds or [" with a count above 0" * (design.family.ratio == "rate_ratio")]
    places = np.ravel_multi_index((site_of, labels, fold_of), shape)[counted, None]
    if not network.group.outbox:
        counts = pooled_counts(network, design.owners[counted], places, int(np.prod(shape)))
    else:
        # A site checks its own intercept alone, and tells only which classes each fold has.
        counts = np.isin(np.arange(np.prod(shape)), places).astype(int)
        if own is None:
            counts = network.group.outbox.total(Message(FOLD_CLASSES, [counts]))().sum
    counts, merging = counts.reshape(shape), ", merge classes" * bool(design.classes)
    for site, label in np.argwhere(counts.sum(2) == 0)[:1]:
        raise InputError(
            f"The site {quoted(sites[site])} has no training row{kinds[label]}, so an intercept of "
            f"its own would be infinite. Leave that site out{merging}, or set "
            "site_intercepts=false."
        )
    for site, label in np.argwhere((counts > 0).sum(2) < min(2, folds))[:1]:
        where = f" at the site {quoted(sites[site])}" if design.sites else ""
        raise InputError(
            f"l2=cv would hold out all the rows{kinds[label]}{where} at once, as there are so few. "
            f"Add rows{merging}, or set l2 to a number."
        )
    if not counts.sum((0, 1)).all():
        raise InputError(f"There are too few rows for {folds} folds. Lower cv_folds.")


def conclude(
    design: Design,
    problem: LinearModel | Profiled,
    network: Network,
    terms: Terms,
    x: Tensor,
    converged: bool,
    model: ModelSettings,
) -> Findings:
    """The coefficients of the model x [d], with their errors. Every process must call this."""
    grid, likelihood, trouble = design.grid(problem.completed(x)), None, None
    if not problem.l2 and _holds_hessian(design) and (model.inference or not converged):
        if x.dtype != torch.float64:
            problem, x = design.problem(0, dtype=torch.float64, curvature="diagonal"), x.double()
        if converged:
            with network.traffic.apart("inference"), network.group.declaring(DERIVATIVES):
                likelihood, x = likelihood_at(design, problem, network, x, model.errors == "robust")
        # With a loose `tol`, a run on separated rows passes for converged.
        if likelihood is None or likelihood.is_drifting:
            with network.traffic.apart("checks"), network.group.declaring(DERIVATIVES):
                trouble = describe_separation(design, problem, network, terms, x)
        likelihood = None if trouble else likelihood
        grid = likelihood.grid if likelihood else grid
    errors = None
    if likelihood:
        errors = np.linalg.norm(terms.values(design, likelihood.covariance_root, True), axis=2)
    return Findings(design, terms, grid, not problem.l2, errors, likelihood, trouble)
