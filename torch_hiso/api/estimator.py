"""`HISOClassifier`: decentralized logistic regression behind scikit-learn's interface."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from torch_hiso.api.linear_estimator import LinearEstimator, takes_tensors
from torch_hiso.encoding.features.row_roles import response_of
from torch_hiso.errors import InputError
from torch_hiso.files.cells.spelling import find_value
from torch_hiso.models.families.logistic import LOGISTIC
from torch_hiso.solvers.solver import Solver
from torch_hiso.statistics.scores import class_logits, likeliest


class HISOClassifier(ClassifierMixin, LinearEstimator):
    """Logistic or softmax regression, fitted by agents that talk only to their neighbours.

    It reaches the model of `LogisticRegression(C=C, l1_ratio=l1_ratio)`, takes dense or sparse
    input, and does not standardise.

    Args:
        C: the inverse of the penalty, `np.inf` for none, or "cv" to choose it.
        agents: how many agents share the rows, unless `graph` or `sites` fixes their number.
        graph: the name of a built-in graph, an `edge_index` [2, edges], a PyG `Data` or a
            NetworkX graph.
        solver: a solver's name, or a `Solver` of your own as an instance or a class.
        tol: the relative accuracy. If None, 1e-9 for `dhiso_qn` in float64, else `train`'s default.
        max_steps: the most steps to take; the solver's own limit if None.
        class_weight: None, "balanced", or a dict from class to weight.
        split: "iid", "sorted" or "dirichlet": how rows are dealt when `fit` gets no `sites`.
        curvature: "auto", "dense", "low_rank", "shared" or "diagonal".
        solver_settings: a dict of the keys in `conf/solver/NAME.yaml`, or of your class's settings.
        device: "auto", "cpu" or "cuda".
        dtype: "float64" or "float32".
        mixed_precision: "auto", True or False: whether a float64 fit does most work in float32.
        random_state: seeds the split and a random graph.
        Cs: for C="cv", the values to try, or how many to take from 1e-4 to 1e4.
        cv: for C="cv", the folds into which each agent splits its rows.
        site_intercepts: whether each of the `sites` given to `fit` has an intercept of its own.
        inference: whether to work out standard errors. It needs C=np.inf, and no `class_weight`.
        errors: "model", or "robust" for the sandwich. None is "model", but "robust" for
            overdispersed counts, clusters or sampling weights.
        weight_kind: whether `sample_weight` holds a "frequency" or a "sampling" weight. "auto" is
            "sampling" if any weight is not whole.
        l1_ratio: the lasso's share of the penalty: 0 is a ridge, and 1 a pure lasso. Above 0 it
            needs the solver "dhiso_qn" or "lazy_newton".
        warm_start: whether `fit` starts from the last fit's model. It starts from nothing if the
            number of features or the classes have changed, or if that model is no better.

    Attributes:
        coef_, intercept_, classes_: as in `LogisticRegression`.
        n_iter_: the steps taken.
        rounds_, bytes_sent_: the traffic between agents.
        curvature_: the form of curvature that was used.
        C_: the value that was used. With C="cv", `Cs_` were tried, `folds_` has each row's fold,
            and `scores_` [folds, values] are the negated log losses.
        sites_, site_intercepts_: the sites' names and their intercepts, if they have their own.
            `intercept_` is then their mean over the training rows. A site of one class has NaN.
        coefficients_, log_likelihood_, aic_: with `inference`. The first is a dict of columns, as
            in coefficients.csv, for `pandas.DataFrame`.
        covariance_, errors_: with `inference`, that of the estimates in `coefficients_`, and
            whether it is "model" or "robust".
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
        mixed_precision: bool | str = "auto",
        random_state: Any = 0,
        Cs: Any = 10,
        cv: int = 5,
        site_intercepts: bool = False,
        inference: bool = False,
        errors: str | None = None,
        weight_kind: str = "auto",
        l1_ratio: float = 0.0,
        warm_start: bool = False,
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
        self.mixed_precision = mixed_precision
        self.random_state = random_state
        self.Cs = Cs
        self.cv = cv
        self.site_intercepts = site_intercepts
        self.inference = inference
        self.errors = errors
        self.weight_kind = weight_kind
        self.l1_ratio = l1_ratio
        self.warm_start = warm_start

    @takes_tensors
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, sites: Any = None, clusters: Any = None
    ) -> Self:
        """Deal the rows to the agents, and let them fit the model.

        Args:
            X: [rows, features], dense or sparse.
            y: [rows], the labels.
            sample_weight: [rows], how many rows each stands for.
            sites: [rows], the name of each row's agent. In sorted order they are agents 0, 1, …
            clusters: [rows], for robust errors. Rows of one site with one value are a cluster.

        Returns:
            The classifier itself.
        """
        start = self._forget()
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=[np.float64, np.float32])
        check_classification_targets(y)
        sample_weight = self._row_weights(y, sample_weight)
        weights = self._with_class_weights(y, sample_weight)
        # A class with no weight has no finite intercept, so it is no class at all.
        counted = weights > 0
        classes = np.unique(y[counted])
        if len(classes) < 2:
            raise InputError("The rows with a weight above zero hold one class. Give two or more.")
        labels = np.where(counted, np.searchsorted(classes, y), 0)
        if self.inference and self.class_weight is not None:
            raise InputError(
                "The usual standard errors are wrong for a fit with weighted classes. Set "
                "class_weight=None, or inference=False."
            )
        self._fit(
            X,
            LOGISTIC,
            response_of(labels, {"weights": weights}),
            sites,
            clusters,
            sample_weight,
            start,
            list(map(str, classes)),
        )
        self.classes_ = classes
        return self

    def _with_class_weights(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self.class_weight is None:
            return weights
        counted = weights > 0
        classes, labels = np.unique(y[counted], return_inverse=True)
        chosen = self.class_weight
        if isinstance(chosen, Mapping):
            # JSON and YAML turn the labels that are keys into text.
            known, names = classes.tolist(), list(map(str, classes))
            places = {key: find_value(names, key) for key in chosen if key not in known}
            own = {key: known[place] for key, place in places.items() if place >= 0}
            chosen = {own.get(key, key): weight for key, weight in chosen.items()}
        by_class = compute_class_weight(
            chosen, classes=classes, y=y[counted], sample_weight=weights[counted]
        )
        if not 0 <= by_class.min() <= by_class.max() < math.inf:
            raise InputError("class_weight must be finite and not negative.")
        weights = weights.copy()
        weights[counted] *= by_class[labels]
        return weights

    @takes_tensors
    def decision_function(self, X: Any, sites: Any = None) -> np.ndarray:
        """Compute the logits of new rows.

        Args:
            X: [rows, features], dense or sparse.
            sites: one name, or one for each row, which a model with site intercepts needs.
                "average" takes their mean.

        Returns:
            [rows] for two classes, and else [rows, classes].
        """
        logits = self._logits(X, sites)
        return logits[:, 0] if len(self.classes_) == 2 else logits

    @takes_tensors
    def predict(self, X: Any, sites: Any = None) -> np.ndarray:
        """Return the likeliest class [rows]. The arguments are those of `decision_function`."""
        best = likeliest(self._logits(X, sites))
        return self.classes_[best]

    @takes_tensors
    def predict_log_proba(self, X: Any, sites: Any = None) -> np.ndarray:
        """Return the logarithms of `predict_proba`, as [rows, classes]."""
        return special.log_softmax(class_logits(self._logits(X, sites)), axis=1)

    def predict_proba(self, X: Any, sites: Any = None) -> np.ndarray:
        """Return each row's probabilities [rows, classes], in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X, sites))

    @takes_tensors
    def score(self, X: Any, y: Any, sample_weight: Any = None, sites: Any = None) -> float:
        """Return the accuracy. The arguments are as in `fit`, and `sites` as in `predict`."""
        return float(accuracy_score(y, self.predict(X, sites), sample_weight=sample_weight))
