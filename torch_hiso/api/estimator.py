"""`HISOClassifier`: decentralized logistic regression behind scikit-learn's interface."""

import math
import warnings
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse, special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from torch_hiso.data.splits import deal
from torch_hiso.engine.loop import run
from torch_hiso.network.graph import Graph
from torch_hiso.network.network import Network
from torch_hiso.network.topologies import make_graph
from torch_hiso.problems.design import Design
from torch_hiso.settings.commands import Stopping
from torch_hiso.settings.job import ModelSettings
from torch_hiso.solvers import SOLVERS, make_solver
from torch_hiso.solvers.solver import Solver
from torch_hiso.statistics.analysis import conclude, prepare
from torch_hiso.statistics.cross_validation import assign_folds
from torch_hiso.statistics.scores import class_logits, likeliest
from torch_hiso.statistics.terms import Terms
from torch_hiso.support.checks import flag, number, whole_number
from torch_hiso.support.errors import HisoError, InputError
from torch_hiso.support.hardware import choose_device, choose_dtype
from torch_hiso.support.remarks import listed

# scikit-learn's contract has weighted and repeated rows agree to seven digits in every
# probability, which the trainer's own default does not reach.
_FLOAT64_TOL = 1e-9
_OPTIONAL_ATTRIBUTES = (
    *("Cs_", "scores_", "folds_", "sites_", "site_intercepts_"),
    *("coefficients_", "log_likelihood_", "aic_"),
)


class HISOClassifier(ClassifierMixin, BaseEstimator):
    """Logistic or softmax regression, fitted by agents that talk only to their neighbours.

    It reaches the model of `LogisticRegression(C=C)`, takes dense or sparse input, and does not
    standardise.

    Args:
        C: the inverse of the L2 penalty, `np.inf` for none, or "cv" to choose it.
        agents: how many agents share the rows, unless `graph` or `sites` fixes their number.
        graph: the name of a built-in graph, or an `edge_index` [2, edges].
        solver: a solver's name, or a `Solver` of your own as an instance or a class.
        tol: the relative accuracy. If None, 1e-9 for `dhiso_qn` in float64, else `train`'s default.
        max_steps: the most steps to take; the solver's own limit if None.
        class_weight: None, "balanced", or a dict from class to weight.
        split: "iid", "sorted" or "dirichlet": how rows are dealt when `fit` gets no `sites`.
        curvature: "auto", "dense", "low_rank", "shared" or "diagonal".
        solver_settings: a dict of the keys in `conf/solver/NAME.yaml`, or of your class's settings.
        device: "auto", "cpu" or "cuda".
        dtype: "float64" or "float32".
        random_state: seeds the split and a random graph.
        Cs: for C="cv", the values to try, or how many to take from 1e-4 to 1e4.
        cv: for C="cv", the folds into which each agent splits its rows.
        site_intercepts: whether each of the `sites` given to `fit` has an intercept of its own.
        inference: whether to work out standard errors. It needs C=np.inf, and rows of equal weight.

    Attributes:
        coef_, intercept_, classes_: as in `LogisticRegression`.
        n_iter_: the steps taken.
        rounds_, bytes_sent_: the traffic between agents.
        curvature_: the form of curvature that was used.
        C_: the value that was used. With C="cv", `Cs_` were tried, `folds_` has each row's fold,
            and `scores_` [folds, values] are the negated log losses.
        sites_, site_intercepts_: the sites' names and their intercepts, if they have their own.
            `intercept_` is then their mean over the training rows.
        coefficients_, log_likelihood_, aic_: with `inference`. The first is a dict of columns, as
            in coefficients.csv, for `pandas.DataFrame`.
    """

    def __init__(
        self,
        C: float | str = 1.0,
        agents: int = 10,
        graph: Any = "ring",
        solver: str | Solver | type[Solver] = "dhiso_qn",
        tol: float | None = None,
        *,
        max_steps: int | None = None,
        class_weight: Any = None,
        split: str = "iid",
        curvature: str = "auto",
        solver_settings: dict[str, Any] | None = None,
        device: str = "auto",
        dtype: str = "float64",
        random_state: Any = 0,
        Cs: Any = 10,
        cv: int = 5,
        site_intercepts: bool = False,
        inference: bool = False,
    ) -> None:
        self.C = C
        self.agents = agents
        self.graph = graph
        self.solver = solver
        self.tol = tol
        self.max_steps = max_steps
        self.class_weight = class_weight
        self.split = split
        self.curvature = curvature
        self.solver_settings = solver_settings
        self.device = device
        self.dtype = dtype
        self.random_state = random_state
        self.Cs = Cs
        self.cv = cv
        self.site_intercepts = site_intercepts
        self.inference = inference

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may be older than some of the arguments."""
        super().__setstate__(HISOClassifier().get_params() | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, sites: Any = None) -> Self:
        """Deal the rows to the agents, and let them fit the model.

        Args:
            X: [rows, features], dense or sparse.
            y: [rows], the labels.
            sample_weight: [rows], how many rows each stands for.
            sites: [rows], the name of each row's agent. In sorted order they are agents 0, 1, …

        Returns:
            The classifier itself.
        """
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=[np.float64, np.float32])
        check_classification_targets(y)
        X = sparse.csr_array(X) if sparse.issparse(X) else X
        solver = make_solver(self.solver, **(self.solver_settings or {}))
        place: dict[str, Any] = {
            "device": choose_device(self.device),
            "dtype": choose_dtype(self.dtype),
        }
        seed = self.random_state
        if not isinstance(seed, int) or seed < 0:
            seed = int(check_random_state(seed).randint(2**31))

        weights = self._row_weights(y, sample_weight)
        # A class with no weight has no finite intercept, so it is no class at all.
        counted = weights > 0
        classes = np.unique(y[counted])
        if len(classes) < 2:
            raise InputError("The rows with a weight above zero hold one class. Give two or more.")
        labels = np.where(counted, np.searchsorted(classes, y), 0)
        model = self._model_settings(weights, sites)
        graph, owners = self._place_rows(labels, sites, seed)
        names = np.unique(sites) if model.site_intercepts else np.array([])
        if model.site_intercepts and len(names) != graph.agents:
            raise InputError("site_intercepts=True needs rows at every node of the graph.")

        options = {"curvature": self.curvature, **place}
        design = Design(
            X,
            labels,
            owners,
            weights,
            graph.agents,
            len(classes),
            model.site_intercepts,
            (),
            options,
        )
        features = getattr(self, "feature_names_in_", [f"x{i}" for i in range(X.shape[1])])
        terms = Terms(features, list(map(str, classes)), list(map(str, names)))
        # Autograd's records are a tenth of a small fit. Only a user's own solver could want them.
        with torch.inference_mode() if type(solver) in SOLVERS.values() else nullcontext():
            self._solve(design, Network(graph, **place), solver, terms, model)
        self.classes_ = classes
        if model.site_intercepts:
            self.sites_ = names
        return self

    def _model_settings(self, weights: np.ndarray, sites: Any) -> ModelSettings:
        settings: dict[str, Any] = {
            key: flag(key, getattr(self, key)) for key in ("site_intercepts", "inference")
        }
        if isinstance(self.C, str) and self.C == "cv":
            values = self.Cs
            if np.ndim(values) == 0:
                values = np.logspace(-4, 4, whole_number("Cs", values, 1))
            grid = tuple(1 / number("each of Cs", C) for C in values)
            settings |= {"l2": "cv", "cv_grid": grid, "cv_folds": whole_number("cv", self.cv, 2)}
        else:
            settings["l2"] = 1 / number("C", self.C, infinite=True)
        if self.inference and (settings["l2"] != 0 or (weights != 1).any()):
            raise InputError(
                "The usual standard errors are wrong for a penalised or weighted fit. Set C=np.inf "
                "and give no weights, or set inference=False."
            )
        if self.site_intercepts and sites is None:
            raise InputError(
                "site_intercepts=True needs each row's site. Call fit(X, y, sites=...)."
            )
        return ModelSettings(**settings)

    def _solve(
        self, design: Design, network: Network, solver: Solver, terms: Terms, model: ModelSettings
    ) -> None:
        ready = prepare(design, network, solver, terms, model, Stopping(self.tol, self.max_steps))
        design, terms, problem = ready.design, ready.terms, ready.design.problem(ready.l2)
        if ready.path:
            problem = problem.penalised(ready.l2, ready.path.start)
        is_default = self.tol is None and (self.dtype, self.solver) == ("float64", "dhiso_qn")
        tol = _FLOAT64_TOL if is_default else self.tol
        solution = run(problem, network, solver, tol, self.max_steps)
        if solution.status == "diverged":
            raise HisoError(solution.message)
        converged, x = solution.status == "converged", solution.x.mean(0)
        found = conclude(design, problem, network, terms, x, converged, model.inference)
        for notice in ready.notices:
            warnings.warn(notice, UserWarning, stacklevel=3)
        if warning := found.warning(solution, model.inference):
            warnings.warn(warning, ConvergenceWarning, stacklevel=3)

        for name in _OPTIONAL_ATTRIBUTES:
            self.__dict__.pop(name, None)
        weights, intercepts = design.split(found.grid)
        self.coef_, self.intercept_ = np.ascontiguousarray(weights.T), intercepts[0]
        if design.sites:
            self.site_intercepts_ = intercepts
            self.intercept_ = np.average(intercepts, 0, np.bincount(design.owners))
        self.C_ = 1 / ready.l2 if ready.l2 else math.inf
        if ready.path:
            self.Cs_ = 1 / np.array(ready.path.grid[: len(ready.path.losses)])
            self.scores_ = -ready.path.losses.T
            self.folds_ = assign_folds(design.labels, design.owners, model.cv_folds)
        if found.likelihood:
            self.coefficients_ = found.table
            self.log_likelihood_, self.aic_ = found.likelihood.log_likelihood, found.likelihood.aic
        self.n_iter_, self.curvature_ = solution.steps, problem.form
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
        if self.class_weight is None:
            return weights
        counted = weights > 0
        classes, labels = np.unique(y[counted], return_inverse=True)
        by_class = compute_class_weight(
            self.class_weight, classes=classes, y=y[counted], sample_weight=weights[counted]
        )
        if not 0 <= by_class.min() <= by_class.max() < math.inf:
            raise InputError("class_weight must be finite and not negative.")
        weights = weights.copy()
        weights[counted] *= by_class[labels]
        return weights

    def _place_rows(self, labels: np.ndarray, sites: Any, seed: int) -> tuple[Graph, np.ndarray]:
        """The graph, and the agent that holds each row."""
        is_fixed = not isinstance(self.graph, str) or self.graph == "paper"
        if sites is None:
            graph = make_graph(self.graph, None if is_fixed else self.agents, seed)
            return graph, deal(labels, graph.agents, self.split, seed)
        sites = check_array(sites, ensure_2d=False, dtype=None, input_name="sites")
        if sites.shape != labels.shape:
            raise InputError(f"sites has shape {sites.shape}. Give {len(labels)} names, one a row.")
        try:
            names, owners = np.unique(sites, return_inverse=True)
        except TypeError:
            raise InputError("sites must be all text or all numbers, with none missing.") from None
        graph = make_graph(self.graph, None if is_fixed else len(names), seed)
        if graph.agents == len(names):
            return graph, owners
        if names.dtype.kind in "iu" and 0 <= names[0] <= names[-1] < graph.agents:
            return graph, sites.astype(np.int64)
        raise InputError(
            f"sites has {len(names)} names, and the graph {graph.agents} nodes. Give one name for "
            "each node, or the nodes' numbers from 0."
        )

    def decision_function(self, X: Any, sites: Any = None) -> np.ndarray:
        """Compute the logits of new rows.

        Args:
            X: [rows, features], dense or sparse.
            sites: one name, or one for each row, to choose among site intercepts. Without it,
                every row gets their mean.

        Returns:
            [rows] for two classes, and else [rows, classes].
        """
        logits = self._logits(X, sites)
        return logits[:, 0] if len(self.classes_) == 2 else logits

    def _logits(self, X: Any, sites: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return X @ self.coef_.T + self._intercepts(sites, X.shape[0])

    def _intercepts(self, sites: Any, rows: int) -> np.ndarray:
        if sites is None:
            return self.intercept_
        if not hasattr(self, "sites_"):
            raise InputError("This model has one intercept for all sites. Leave sites out.")
        places = {name: place for place, name in enumerate(self.sites_.tolist())}
        given = np.atleast_1d(sites).tolist()
        if len(given) not in (1, rows) or not places.keys() >= set(given):
            raise InputError(f"Give sites one name, or one for each row, out of {listed(places)}.")
        return self.site_intercepts_[[places[name] for name in given]]

    def predict(self, X: Any, sites: Any = None) -> np.ndarray:
        """Return the likeliest class [rows]. The arguments are those of `decision_function`."""
        best = likeliest(self._logits(X, sites))
        return self.classes_[best]

    def predict_log_proba(self, X: Any, sites: Any = None) -> np.ndarray:
        """Return the logarithms of `predict_proba`, as [rows, classes]."""
        return special.log_softmax(class_logits(self._logits(X, sites)), axis=1)

    def predict_proba(self, X: Any, sites: Any = None) -> np.ndarray:
        """Return each row's probabilities [rows, classes], in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X, sites))
