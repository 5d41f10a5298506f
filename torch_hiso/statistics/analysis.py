"""The steps before and after the fit of a linear model, for `train`, sites and estimators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.remarks import counted, listed, quoted
from torch_hiso.base.settings.job import ModelSettings, Stopping
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import FOLD_CLASSES, IDLE_SITES
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.steps import Steps, total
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

_FEW_CLUSTERS, _MOST_FOLDS = 30, 10_000
_TOO_WIDE_TO_CHECK = (
    f"With l2=0 and over {LARGEST_POOLED_HESSIAN:,} weights, collinear columns and separation go "
    "unnoticed, and convergence can't be confirmed. The estimates may not be unique. Set l2 above "
    "0, or use fewer columns."
)


@dataclass(frozen=True)
class Findings:
    """`coefficients` [w, K] are the model, and `errors` the standard errors of its estimates."""

    design: Design
    terms: Terms
    coefficients: np.ndarray
    errors: np.ndarray | None
    likelihood: Likelihood | None

    @cached_property
    def table(self) -> CoefficientTable:
        freedom = self.likelihood.freedom if self.likelihood else np.inf
        return coefficient_table(self.design, self.terms, self.coefficients, self.errors, freedom)

    @cached_property
    def joint_tests(self) -> list[dict[str, Any]]:
        return joint_tests(self.design, self.terms, self.likelihood) if self.likelihood else []

    def covariance(self) -> np.ndarray:
        """Of the estimates in `table`. A site of a study has NaN for other sites' intercepts."""
        assert self.likelihood is not None
        design, rows = self.design, self.terms.shown(self.design)[1]
        root = self.terms.values(design, self.likelihood.covariance_root)[rows]
        if design.profiled_site is not None:
            root[(rows < design.sites) & (rows != design.profiled_site)] = np.nan
        root = root.swapaxes(0, 1).reshape(-1, root.shape[2])
        covariance = root @ root.T
        np.fill_diagonal(covariance, self.table["std_error"] ** 2)
        return covariance

    def warning(self, solution: Solution, inference: bool) -> str | None:
        cause = solution.message if solution.status != "converged" else None
        if not (likelihood := self.likelihood):
            if not inference:
                return cause
            cause = cause or "The run stopped far from the best model. Lower tol."
            return f"{cause} There are no standard errors, since they need the best model."
        if likelihood.errors == "model" and likelihood.overdispersion:
            return (
                f"The counts are overdispersed: their variance is {likelihood.overdispersion:.3g} "
                "times the model's. The ratios still hold, but the model's errors are too small. "
                "Leave errors unset, or set errors=robust."
            )
        if 0 < likelihood.clusters < _FEW_CLUSTERS:
            return (
                f"Robust errors from {counted(likelihood.clusters, 'cluster')} are corrected for "
                "being few, but can still be too small if the clusters differ much in size."
            )
        return None


class NoBestModel(InputError):
    """The likelihood grows without end."""


def _holds_hessian(design: Design) -> bool:
    return int(np.prod(design.shape)) <= LARGEST_POOLED_HESSIAN


@dataclass(frozen=True)
class Analysis:
    """A linear model with the means to fit it. Every process takes the same steps: `prepared`,
    then a `fit` of its `problem`, and then `conclude`.

    `path` is there once cross-validation has chosen the penalty, and the features' `centre` once
    they have been checked. A study's `check_holders` is told how many sites still add to a total.
    A fit begins at any `start`: weights and intercepts, as `Design.split` returns them.
    """

    design: Design
    model: ModelSettings
    network: Network
    solver: Solver
    path: PenaltyPath | None = field(default=None, kw_only=True)
    centre: np.ndarray | None = field(default=None, kw_only=True)
    check_holders: Callable[[int], None] | None = field(default=None, kw_only=True)
    start: tuple[np.ndarray, np.ndarray] | None = field(default=None, kw_only=True)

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
    def is_unpenalised(self) -> bool:
        """Whether the rows alone must settle the model, so that there may be none, or many."""
        return self.l2 is not None and not self.penalty.identifies

    @cached_property
    def problem(self) -> LinearModel | Profiled:
        """The costs to minimise. Every process must ask for them at the same point."""
        problem = self.design.problem(self.penalty)
        agree_form(problem, self.network, self.solver)
        if self.path:
            return problem.penalised(self.penalty, self.path.start)
        return self.design.started(problem, *self.start) if self.start else problem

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
            notices: list[str] = []
            if design.sites:
                design, notices = network.pooling.run(_without_idle_sites(design, network, terms))
                terms = replace(terms, withheld=design.idle_sites)
                if design.idle_count and self.check_holders:
                    self.check_holders(design.sites - design.idle_count)
            folds = model.cv_folds if self.l2 is None else 1
            fold_of = _checked_folds(design, network, terms, folds)
            if self.is_unpenalised and _holds_hessian(design):
                left_out, centre, more = network.pooling.run(redundant_columns(design, terms))
                design = replace(design, left_out=left_out)
                if model.inference:
                    _require_freedom(design)
                return replace(self, design=design, centre=centre), terms, notices + more
        if self.l2 is not None:
            more = [_TOO_WIDE_TO_CHECK] if self.is_unpenalised else []
            return replace(self, design=design), terms, notices + more
        with network.traffic.apart("cross_validation"):
            path = penalty_path(design, network, self.solver, stopping, fold_of, model)
        return replace(self, design=design, path=path), terms, notices + path.notices()

    def conclude(self, terms: Terms, x: Tensor, converged: bool) -> Findings:
        """The coefficients of the model x [d], with their errors.

        Raises:
            NoBestModel: in every process, if the rows are separated.
        """
        design, model, network, problem = self.design, self.model, self.network, self.problem
        coefficients, likelihood = design.coefficients(problem.completed(x)), None
        if self.is_unpenalised and _holds_hessian(design) and (model.inference or not converged):
            exact = design
            # A column far from 0 would cost the Hessian its digits.
            if self.centre is not None and not design.standardised:
                exact, x = design.centred(self.centre, x)
            if exact is not design or x.dtype != torch.float64:
                problem, x = exact.likelihood(), x.double()
            if converged:
                with network.traffic.apart("inference"):
                    likelihood, x = likelihood_at(exact, problem, network, x, model.errors)
            # With a loose `tol`, a run on separated rows passes for converged.
            if likelihood is None or likelihood.is_drifting:
                with network.traffic.apart("checks"):
                    if trouble := describe_separation(exact, problem, network, terms, x):
                        raise NoBestModel(trouble)
        if not likelihood:
            return Findings(design, terms, coefficients, None, None)
        errors = np.linalg.norm(terms.values(design, likelihood.covariance_root), axis=2)
        return Findings(design, terms, likelihood.coefficients, errors, likelihood)


def _require_freedom(design: Design) -> None:
    if design.family.has_dispersion and design.freedom <= 0:
        raise InputError(
            f"The rows stand for {design.freedom + design.parameters:g}, and the model has "
            f"{design.parameters:,} terms, so nothing is left to estimate the errors from. "
            "Use fewer columns or, if the weights are no counts, set data.weight_kind=sampling."
        )


def _without_idle_sites(
    design: Design, network: Network, terms: Terms
) -> Steps[tuple[Design, list[str]]]:
    """An infinite intercept fits a site with one class exactly, so it says nothing of the slopes.

    The sites of a study learn only how many of them are like that.
    """
    is_idle, weights = np.zeros(design.sites, int), design.response.weights
    for site in network.own:
        values = design.labels[(design.owners == site) & (weights > 0)]
        is_idle[site] = not design.family.has_finite_intercept(values)
    if design.profiled_site is None:
        is_idle = (yield from total(IDLE_SITES, [is_idle])).sum
        count = round(is_idle.sum())
    else:
        count = round((yield from total(IDLE_SITES, [[is_idle.sum()]])).sum[0])
    if not count:
        return design, []
    if count == design.sites:
        raise NoBestModel(
            "At each site all rows have the same outcome, so the sites' intercepts leave nothing "
            "to learn from. Set site_intercepts=false."
        )
    idle = tuple(np.flatnonzero(is_idle).tolist())
    names = f" ({listed(terms.sites[site] for site in idle)})" if idle else ""
    notice = (
        f"Left out, with no intercept: {counted(count, 'site')} with no training rows, or with "
        f"the same outcome in all{names}. Such rows say nothing of the slopes."
    )
    response = replace(design.response, weights=weights * (is_idle == 0)[design.owners])
    return replace(design, response=response, idle_sites=idle, idle_count=count), [notice]


def _checked_folds(design: Design, network: Network, terms: Terms, folds: int) -> np.ndarray:
    """[R]: each row's fold, once it is clear that every intercept has rows to be fitted to."""
    if folds > _MOST_FOLDS:
        raise InputError(
            f"{folds:,} folds are more than the limit of {_MOST_FOLDS:,}. Lower cv_folds."
        )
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
    """A site's intercept is infinite if its rows lack a class. With only one, it is left out."""
    present = _classes_in_folds(design, fold_of, folds, design.owners - own.start, len(own))
    present[present.any(2).sum(1) < (2 if design.classes else 1)] = True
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
