"""The steps before and after the fit of a linear model, for `train`, sites and estimators."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.remarks import counted, quoted
from torch_hiso.base.settings.job import ModelSettings, Stopping
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import FOLD_CLASSES
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.steps import total
from torch_hiso.models.design import Design
from torch_hiso.models.linear_model import LinearModel
from torch_hiso.models.penalties import penalty_of
from torch_hiso.models.penalties.penalty import Penalty
from torch_hiso.models.profiled import Profiled
from torch_hiso.solvers.fit import Solution, agree_form
from torch_hiso.solvers.solver import Solver
from torch_hiso.solvers.stopping import LARGEST_POOLED_HESSIAN
from torch_hiso.statistics.cross_validation import (
    PenaltyPath,
    assign_folds,
    penalty_path,
)
from torch_hiso.statistics.identifiability import describe_separation, redundant_columns
from torch_hiso.statistics.inference import (
    CoefficientTable,
    Likelihood,
    coefficient_table,
    joint_tests,
    likelihood_at,
)
from torch_hiso.statistics.terms import Terms

_FEW_CLUSTERS = 30
_TOO_WIDE_TO_CHECK = (
    f"With l2=0 and over {LARGEST_POOLED_HESSIAN:,} weights, collinear columns and separation go "
    "unnoticed, text columns get no reference level, and convergence can't be confirmed. The "
    "estimates may not be unique. Set l2 above 0, or use fewer columns."
)


@dataclass(frozen=True)
class Findings:
    """`coefficients` [w, K] are the model. `trouble` is any known reason why it can't converge.

    With `contrasts`, estimates are against the first class. `errors` are their standard errors.
    """

    design: Design
    terms: Terms
    coefficients: np.ndarray
    contrasts: bool
    errors: np.ndarray | None
    likelihood: Likelihood | None
    trouble: str | None

    @cached_property
    def table(self) -> CoefficientTable:
        freedom = self.likelihood.freedom if self.likelihood else np.inf
        return coefficient_table(
            self.design, self.terms, self.coefficients, self.contrasts, self.errors, freedom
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


@dataclass(frozen=True)
class Analysis:
    """A linear model with the means to fit it. Every process takes the same steps: `prepared`,
    then a `fit` of its `problem`, and then `conclude`.

    `path` is there once cross-validation has chosen the penalty.
    """

    design: Design
    model: ModelSettings
    network: Network
    solver: Solver
    path: PenaltyPath | None = field(default=None, kw_only=True)

    @property
    def l2(self) -> float | None:
        """None until it has been chosen."""
        if self.model.l2 == "cv":
            return self.path.best if self.path else None
        return self.model.l2

    @property
    def penalty(self) -> Penalty:
        assert self.l2 is not None
        return penalty_of(self.model, self.l2)

    @property
    def needs_references(self) -> bool:
        """Whether estimates must be taken against a reference level, and a reference class."""
        return self.l2 is not None and not self.penalty.identifies

    @cached_property
    def problem(self) -> LinearModel | Profiled:
        """The costs to minimise. Every process must ask for them at the same point."""
        problem = self.design.problem(self.penalty)
        agree_form(problem, self.network, self.solver)
        return problem.penalised(self.penalty, self.path.start) if self.path else problem

    def prepared(self, terms: Terms, stopping: Stopping) -> tuple[Self, Terms, list[str]]:
        """Check the classes, drop redundant columns and choose the penalty, with notices."""
        design, model, network = self.design, self.model, self.network
        if model.inference and not _holds_hessian(design):
            raise InputError(
                f"inference=true needs the Hessian of all {np.prod(design.shape):,} weights, and "
                f"the limit is {LARGEST_POOLED_HESSIAN:,}. Use fewer columns, or set "
                "inference=false."
            )
        with network.traffic.apart("checks"):
            folds = model.cv_folds if self.l2 is None else 1
            fold_of = _checked_folds(design, network, terms, folds)
            if self.needs_references and _holds_hessian(design):
                left_out, notices = network.pooling.run(redundant_columns(design, terms))
                design = replace(design, left_out=left_out)
                if model.inference:
                    _require_freedom(design)
                return replace(self, design=design), terms, notices
        if self.needs_references:
            return self, replace(terms, text=()), [_TOO_WIDE_TO_CHECK]
        if self.l2 is not None:
            return self, terms, []
        with network.traffic.apart("cross_validation"):
            path = penalty_path(design, network, self.solver, stopping, fold_of, model)
        return replace(self, path=path), terms, path.notices()

    def conclude(self, terms: Terms, x: Tensor, converged: bool) -> Findings:
        """The coefficients of the model x [d], with their errors."""
        design, model, network, problem = self.design, self.model, self.network, self.problem
        coefficients, likelihood, trouble = design.coefficients(problem.completed(x)), None, None
        if self.needs_references and _holds_hessian(design) and (model.inference or not converged):
            if x.dtype != torch.float64:
                problem, x = design.likelihood(), x.double()
            if converged:
                robust = model.errors == "robust"
                with network.traffic.apart("inference"):
                    likelihood, x = likelihood_at(design, problem, network, x, robust)
            # With a loose `tol`, a run on separated rows passes for converged.
            if likelihood is None or likelihood.is_drifting:
                with network.traffic.apart("checks"):
                    trouble = describe_separation(design, problem, network, terms, x)
            likelihood = None if trouble else likelihood
            coefficients = likelihood.coefficients if likelihood else coefficients
        errors = None
        if likelihood:
            errors = np.linalg.norm(terms.values(design, likelihood.covariance_root, True), axis=2)
        contrasts = self.needs_references
        return Findings(design, terms, coefficients, contrasts, errors, likelihood, trouble)


def _require_freedom(design: Design) -> None:
    if design.family.has_dispersion and design.freedom <= 0:
        raise InputError(
            f"The rows stand for {design.null_model.weight:g}, and the model has "
            f"{design.parameters:,} terms, so nothing is left to estimate the errors from. "
            "Use fewer columns or, if the rows have weights, make those counts of rows."
        )


def _checked_folds(design: Design, network: Network, terms: Terms, folds: int) -> np.ndarray:
    """[R]: each row's fold, once it is clear that every intercept has rows to be fitted to."""
    fold_of = assign_folds(design.labels, design.owners, folds) if folds > 1 else 0 * design.owners
    if design.sites:
        with network.group.together():
            require_own_classes(design, network.own, terms.sites, terms.classes, fold_of, folds)
    if folds > 1:
        own = _classes_in_folds(design, fold_of, folds, np.zeros_like(fold_of), 1).astype(int)
        present = network.pooling.run(total(FOLD_CLASSES, own)).sum > 0
        _require_two_folds(present, design, terms.classes)
        if not present.any(0).all():
            raise InputError(f"There are too few rows for {folds} folds. Lower cv_folds.")
    return fold_of


def require_own_classes(
    design: Design,
    own: range,
    sites: Sequence[str],
    classes: Sequence[str],
    fold_of: np.ndarray | int = 0,
    folds: int = 1,
) -> None:
    """A site's intercept is infinite if its rows lack a class, or lack any count."""
    present = _classes_in_folds(design, fold_of, folds, design.owners - own.start, len(own))
    if len(lacking := np.argwhere(~present.any(2))):
        site, label = lacking[0]
        kind, merging = _kind_of_rows(design, classes, label)
        raise InputError(
            f"The site {quoted(sites[own[site]])} has no training row{kind}, so an intercept of "
            f"its own would be infinite. Leave that site out{merging}, or set "
            "site_intercepts=false."
        )
    if folds > 1:
        worst = int(present.sum(2).min(1).argmin())
        _require_two_folds(present[worst], design, classes, sites[own[worst]])


def _classes_in_folds(
    design: Design, fold_of: np.ndarray | int, folds: int, site_of: np.ndarray, sites: int
) -> np.ndarray:
    """[sites, classes, folds]: True where there is a row that an intercept can be fitted to."""
    present = np.zeros((sites, max(1, design.classes), folds), bool)
    labels = design.labels if design.classes else np.zeros_like(site_of)
    counts = design.family.centring_weights(design.response) > 0
    present[site_of[counts], labels[counts], np.broadcast_to(fold_of, counts.shape)[counts]] = True
    return present


def _require_two_folds(
    present: np.ndarray, design: Design, classes: Sequence[str], site: str | None = None
) -> None:
    if (present.sum(1) < 2).any():
        kind, merging = _kind_of_rows(design, classes, int(present.sum(1).argmin()))
        where = "" if site is None else f" at the site {quoted(site)}"
        raise InputError(
            f"l2=cv would hold out all the rows{kind}{where} at once, as there are so few. "
            f"Add rows{merging}, or set l2 to a number."
        )


def _kind_of_rows(design: Design, classes: Sequence[str], label: int) -> tuple[str, str]:
    """The words for the rows that are lacking, and for the remedy that only classes have."""
    if design.classes:
        return f" of the class {quoted(classes[label])}", ", merge classes"
    return design.family.informative_rows, ""
