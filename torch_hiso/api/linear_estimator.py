"""What our scikit-learn estimators share: dealing rows to agents, and fitting a linear model."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import torch
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from torch_hiso.base.checks import flag, number, one_of, whole_number
from torch_hiso.base.hardware import choose_device, choose_dtype, naming_full_gpu
from torch_hiso.base.remarks import listed
from torch_hiso.base.settings.job import ModelSettings, Stopping
from torch_hiso.encoding.splits import deal
from torch_hiso.errors import HisoError, InputError
from torch_hiso.exchange.graph import Graph
from torch_hiso.exchange.group import Group
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph, seated
from torch_hiso.models.design import Design
from torch_hiso.models.families.family import Family, Response
from torch_hiso.models.linear_model import LinearModel
from torch_hiso.models.penalties import MixedSettings
from torch_hiso.models.profiled import Profiled
from torch_hiso.models.rows.store import Resources
from torch_hiso.solvers import SOLVERS, make_solver
from torch_hiso.solvers.fit import fit
from torch_hiso.statistics.analysis import Analysis
from torch_hiso.statistics.cross_validation import assign_folds
from torch_hiso.statistics.inference import weighted_design
from torch_hiso.statistics.placement import placed
from torch_hiso.statistics.terms import Terms

# scikit-learn's contract has weighted and repeated rows agree to seven digits in every
# probability, which the trainer's own default does not reach.
_FLOAT64_TOL = 1e-9

P = ParamSpec("P")
T = TypeVar("T")


def _as_array(value: Any) -> Any:
    if not isinstance(value, torch.Tensor):
        return value
    if value.is_floating_point() and value.element_size() < 4:
        value = value.float()  # NumPy has no bfloat16
    if value.layout == torch.strided:
        return value.numpy(force=True)
    cells = value.detach().cpu().to_sparse_coo().coalesce()
    return sparse.coo_array((cells.values().numpy(), tuple(cells.indices().numpy())), cells.shape)


def takes_tensors(method: Callable[P, T]) -> Callable[P, T]:
    """Hand the method an array for each tensor, whatever its device, dtype and history."""

    @wraps(method)
    def with_arrays(*args: Any, **kwargs: Any) -> T:
        return method(*map(_as_array, args), **{k: _as_array(v) for k, v in kwargs.items()})

    return with_arrays


class Earlier(NamedTuple):
    """An earlier fit's `weights` [p, K], its `intercept` [K], and those of its `sites` by name."""

    classes: list[str]
    weights: np.ndarray
    intercept: np.ndarray
    sites: dict[str, np.ndarray]

    def better_start(
        self, design: Design, terms: Terms, problem: LinearModel | Profiled
    ) -> LinearModel | Profiled:
        """The `problem` from this model, if that suits it and costs less than its own start."""
        if (len(self.weights), self.classes) != (design.width, list(terms.classes)):
            return problem
        intercepts = [self.sites.get(name, self.intercept) for name in terms.sites]
        warm = design.started(problem, self.weights, np.array(intercepts or [self.intercept]))
        return warm if _first_cost(warm) < _first_cost(problem) else problem


def _first_cost(problem: LinearModel | Profiled) -> torch.Tensor:
    smooth = problem.evaluate(problem.x0)[0].total()
    return smooth + problem.l1_term.value(problem.x0) if problem.l1_term else smooth


class LinearEstimator(BaseEstimator):
    """A subclass has the arguments of `HISOClassifier`, and turns its y into a `Response`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may be older than some of the arguments."""
        super().__setstate__(type(self)().get_params() | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _forget(self) -> Earlier | None:
        """A fit that is refused must not leave an earlier one's model beside its own features.

        Returns that model, if the fit is to start from it.
        """
        is_warm = flag("warm_start", self._setting("warm_start")) and hasattr(self, "coef_")
        earlier = self._earlier() if is_warm else None
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        return earlier

    def _earlier(self) -> Earlier:
        sites = {}
        if hasattr(self, "sites_"):
            pairs = zip(self.sites_, self.site_intercepts_, strict=True)
            sites = {str(name): np.atleast_1d(b) for name, b in pairs if not np.isnan(b).any()}
        classes = list(map(str, getattr(self, "classes_", ())))
        return Earlier(classes, np.atleast_2d(self.coef_).T, np.atleast_1d(self.intercept_), sites)

    def _setting(self, key: str) -> Any:
        """A grid of NumPy's hands out its own kinds of True and False."""
        value = getattr(self, key)
        return value.item() if isinstance(value, np.generic) else value

    def _fit(
        self,
        X: Any,
        family: Family,
        rows: Response,
        sites: Any,
        clusters: Any,
        sample_weight: np.ndarray,
        earlier: Earlier | None,
        classes: Sequence[str] = (),
    ) -> None:
        """Deal the rows to the agents, whatever their `owners` were, and fit."""
        X = sparse.csr_array(X) if sparse.issparse(X) else X
        solver = make_solver(self.solver, **(self.solver_settings or {}))
        device, dtype = choose_device(self.device), choose_dtype(self.dtype)
        seed = self.random_state
        if not isinstance(seed, int) or seed < 0:
            seed = int(check_random_state(seed).randint(2**31))
        model = self._model_settings(family, sites)
        if clusters is not None:
            clusters = self._numbered(clusters, len(rows.values))
        graph, owners = self._place_rows(rows.values, sites, clusters, seed)
        names = np.unique(sites) if model.site_intercepts else np.array([])
        if model.site_intercepts and len(names) != graph.agents:
            raise InputError("site_intercepts=True needs rows at every node of the graph.")

        design = Design(
            X,
            replace(rows, owners=owners),
            graph.agents,
            len(classes),
            family,
            model.site_intercepts,
            clusters=clusters,
            null_model=family.null_model(family.null_sums(rows), "y"),
            resources=Resources(device, dtype, self.curvature, self._setting("mixed_precision")),
        )
        design = placed(design, self.device, model, solver, graph, Group())
        features = getattr(self, "feature_names_in_", [f"x{i}" for i in range(X.shape[1])])
        terms = Terms(features, classes, list(map(str, names)))
        # Autograd's records are a tenth of a small fit. Only a user's own solver could want them.
        mode = torch.inference_mode() if type(solver) in SOLVERS.values() else nullcontext()
        with mode, naming_full_gpu():
            network = Network(graph, seed=seed, device=design.resources.device, dtype=dtype)
            kind = one_of("weight_kind", self.weight_kind, ("auto", "frequency", "sampling"))
            if (sample_weight != 1).any():
                design = weighted_design(
                    design, network, sample_weight, None if kind == "auto" else kind
                )
            self._solve(Analysis(design, model, network, solver), terms, earlier)
        if model.site_intercepts:
            self.sites_ = names

    def _model_settings(self, family: Family, sites: Any) -> ModelSettings:
        settings: dict[str, Any] = {
            key: flag(key, self._setting(key)) for key in ("site_intercepts", "inference")
        }
        settings["family"] = family.name
        if isinstance(self.C, str) and self.C == "cv":
            values = self.Cs
            if np.ndim(values) == 0:
                values = np.logspace(-4, 4, whole_number("Cs", values, 1))
            penalties = tuple(1 / number("each of Cs", C) for C in values)
            settings |= {
                "l2": "cv",
                "cv_grid": penalties,
                "cv_folds": whole_number("cv", self.cv, 2),
            }
        else:
            settings["l2"] = 1 / number("C", self.C, infinite=True)
        if self.inference and settings["l2"] != 0:
            raise InputError(
                "The usual standard errors are wrong for a penalised fit. Set C=np.inf, or "
                "set inference=False."
            )
        if self.site_intercepts and sites is None:
            raise InputError(
                "site_intercepts=True needs each row's site. Call fit(X, y, sites=...)."
            )
        if self.errors is not None:
            one_of("errors", self.errors, ("model", "robust"))
        if self.errors == "robust" and not self.inference:
            raise InputError('errors="robust" needs C=np.inf and inference=True. Set those too.')
        if (l1_ratio := number("l1_ratio", self.l1_ratio, zero=True)) > 1:
            raise InputError(f"l1_ratio is {l1_ratio:g}. Set it to a share, from 0 to 1.")
        return MixedSettings(**settings, errors=self.errors, l1_ratio=l1_ratio)

    def _numbered(self, clusters: Any, rows: int) -> np.ndarray:
        if self.errors == "model" or not self.inference:
            raise InputError(
                'Only inference=True with errors="robust" or None uses clusters. Set that, or '
                "leave them out."
            )
        names = check_array(clusters, ensure_2d=False, dtype=None, input_name="clusters")
        if names.shape == (rows,):
            with suppress(TypeError):
                return np.unique(names, return_inverse=True)[1]
        raise InputError(f"clusters must be {rows} texts or {rows} numbers, with none missing.")

    def _solve(self, analysis: Analysis, terms: Terms, earlier: Earlier | None) -> None:
        ready, terms, notices = analysis.prepared(terms, Stopping(self.tol, self.max_steps))
        design, model, network = ready.design, ready.model, ready.network
        is_default = self.tol is None and (self.dtype, self.solver) == ("float64", "dhiso_qn")
        tol = _FLOAT64_TOL if is_default else self.tol
        problem = earlier.better_start(design, terms, ready.problem) if earlier else ready.problem
        solution = fit(problem, network, ready.solver, tol, self.max_steps)
        if solution.status == "diverged":
            raise HisoError(solution.message)
        found = ready.conclude(terms, solution.x.mean(0), solution.status == "converged")
        for notice in notices:
            warnings.warn(notice, UserWarning, stacklevel=5)
        if warning := found.warning(solution, model.inference):
            warnings.warn(warning, ConvergenceWarning, stacklevel=5)

        weights, intercepts = design.split(found.coefficients)
        self.coef_, self.intercept_ = np.ascontiguousarray(weights.T), intercepts[0]
        if design.sites:
            rows, idle = np.bincount(design.owners), list(design.idle_sites)
            rows[idle] = 0
            self.intercept_ = np.average(intercepts, 0, rows)
            self.site_intercepts_ = intercepts
            self.site_intercepts_[idle] = np.nan
        self.C_ = 1 / ready.l2 if ready.l2 else math.inf
        if ready.path:
            self.Cs_ = 1 / np.array(ready.path.penalties[: len(ready.path.losses)])
            self.scores_ = -ready.path.losses.T
            self.folds_ = assign_folds(design.labels, design.owners, model.cv_folds)
        if found.likelihood:
            self.coefficients_, self.covariance_ = found.table, found.covariance()
            self.log_likelihood_, self.aic_ = found.likelihood.log_likelihood, found.likelihood.aic
            self.errors_ = found.likelihood.errors
        self.n_iter_, self.curvature_ = solution.steps, ready.problem.form
        self.rounds_, self.bytes_sent_ = network.traffic.total()

    def _row_weights(self, y: np.ndarray, sample_weight: Any) -> np.ndarray:
        weights = np.ones(len(y))
        if sample_weight is not None:
            given = np.full(len(y), sample_weight) if np.isscalar(sample_weight) else sample_weight
            weights = check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
            if weights.shape != y.shape or weights.min() < 0 or not weights.any():
                raise InputError(
                    f"sample_weight must be {len(y)} numbers, one a row: none negative, and not "
                    "all zero."
                )
        return weights

    def _place_rows(
        self, labels: np.ndarray, sites: Any, clusters: np.ndarray | None, seed: int
    ) -> tuple[Graph, np.ndarray]:
        """The graph, and the agent that holds each row."""
        is_fixed = not isinstance(self.graph, str) or self.graph == "paper"
        if sites is None:
            graph = make_graph(self.graph, None if is_fixed else self.agents, seed)
            return graph, deal(labels, graph.agents, self.split, seed, clusters=clusters)
        sites = check_array(sites, ensure_2d=False, dtype=None, input_name="sites")
        if sites.shape != labels.shape:
            raise InputError(f"sites has shape {sites.shape}. Give {len(labels)} names, one a row.")
        try:
            names, owners = np.unique(sites, return_inverse=True)
        except TypeError:
            raise InputError("sites must be all text or all numbers, with none missing.") from None
        graph = make_graph(self.graph, None if is_fixed else len(names), seed)
        if by_name := seated(graph, names):
            return by_name, owners
        if graph.agents == len(names):
            return graph, owners
        if names.dtype.kind in "iu" and 0 <= names[0] <= names[-1] < graph.agents:
            return graph, sites.astype(np.int64)
        raise InputError(
            f"sites has {len(names)} names, and the graph {graph.agents} nodes. Give one name for "
            "each node, or the nodes' numbers from 0."
        )

    def _logits(self, X: Any, sites: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return X @ self.coef_.T + self._intercepts(sites, X.shape[0])

    def _intercepts(self, sites: Any, rows: int) -> np.ndarray:
        if not hasattr(self, "sites_"):
            if sites is None or (isinstance(sites, str) and sites == "average"):
                return self.intercept_
            raise InputError("This model has one intercept for all sites. Leave sites out.")
        pairs = zip(self.sites_.tolist(), self.site_intercepts_, strict=True)
        known = {name: own for name, own in pairs if not np.isnan(own).any()}
        choices, given = {"average": self.intercept_} | known, np.atleast_1d(sites).tolist()
        if len(given) not in (1, rows) or not choices.keys() >= set(given):
            raise InputError(
                "This model has an intercept for each site. Give sites one name, or one for each "
                f'row, out of {listed(known)}, or "average" for rows from somewhere else.'
            )
        return np.array([choices[name] for name in given])
