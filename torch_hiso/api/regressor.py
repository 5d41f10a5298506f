"""`HISORegressor`: linear, Poisson and Cox regression behind scikit-learn's interface."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, validate_data

from torch_hiso.api.linear_estimator import LinearEstimator, takes_tensors
from torch_hiso.base.checks import one_of
from torch_hiso.encoding.features.row_roles import offset_of, response_of, with_ties
from torch_hiso.errors import InputError
from torch_hiso.models.families import FAMILIES
from torch_hiso.models.families.cox import reference_intercept
from torch_hiso.models.families.family import Family, NullModel, Response
from torch_hiso.solvers.solver import Solver


class HISORegressor(RegressorMixin, LinearEstimator):
    """Linear, Poisson or Cox regression, fitted by agents that talk only to their neighbours.

    It reaches the model of `Ridge(alpha=1/C)`, or of `PoissonRegressor(alpha=1/(C·rows))`, and
    with an `l1_ratio` that of `ElasticNet(alpha=1/(C·rows), l1_ratio=l1_ratio)`. Cox's model has a
    stratum for each of the `sites` given to `fit`, and without them one agent holds all rows.
    The other arguments and the attributes are those of `HISOClassifier`.

    Args:
        family: "gaussian", "poisson", "cox", or "binomial" for shares weighted by their trials.
        entry_rule: a row is at risk "after" its entry, as in R, or "from" it, as in statsmodels.

    Attributes:
        coef_, intercept_: [features], and a number. For Cox that is 0, unless a row of zeros is
            far from the data.
        offsets_: which of "offset" and "exposure" `fit` was given. Predictions need the same.
    """

    def __init__(
        self,
        family: str = "gaussian",
        C: float | str = 1.0,
        agents: int = 10,
        graph: Any = "ring",
        solver: str | Solver | type[Solver] = "dhiso_qn",
        tol: float | None = None,
        *,
        max_steps: int | None = None,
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
        entry_rule: str = "after",
        l1_ratio: float = 0.0,
        warm_start: bool = False,
    ) -> None:
        self.family = family
        self.C = C
        self.agents = agents
        self.graph = graph
        self.solver = solver
        self.tol = tol
        self.max_steps = max_steps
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
        self.entry_rule = entry_rule
        self.l1_ratio = l1_ratio
        self.warm_start = warm_start

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle that is older than `entry_rule` was fitted by statsmodels' rule."""
        super().__setstate__({"entry_rule": "from"} | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        positive = [name for name, each in FAMILIES.items() if each.is_invalid(-np.ones(1)).any()]
        tags.target_tags.positive_only = self.family in positive
        return tags

    def _family(self) -> Family:
        names = [name for name, family in FAMILIES.items() if not family.has_classes]
        rule = one_of("entry_rule", self.entry_rule, ("after", "from"))
        return FAMILIES[one_of("family", self.family, names)].for_job(NullModel(), rule)

    @takes_tensors
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        sites: Any = None,
        offset: Any = None,
        exposure: Any = None,
        clusters: Any = None,
    ) -> Self:
        """Deal the rows to the agents, and let them fit the model.

        Args:
            X, sample_weight, sites, clusters: as in `HISOClassifier.fit`.
            y: [rows]. For Cox it has the columns (time, event) or (entry, time, event).
            offset: [rows], which is added to the linear predictor.
            exposure: [rows], whose logarithm is added to it.

        Returns:
            The regressor itself.
        """
        start = self._forget()
        family, floats = self._family(), [np.float64, np.float32]
        wide = not family.has_independent_rows
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=floats, y_numeric=True, multi_output=wide
        )
        rows = self._response(y, sample_weight, offset, exposure)
        if wide and sites is None:
            sites = rows.owners
        self._fit(X, family, rows, sites, clusters, rows.weights, start)
        self.offsets_ = tuple(_offsets(len(y), offset, exposure))
        self.coef_, self.intercept_ = self.coef_[0], float(self.intercept_[0])
        if not family.has_intercept:
            self.intercept_ = reference_intercept(float(np.mean(X @ self.coef_)))
        if hasattr(self, "sites_"):
            self.site_intercepts_ = self.site_intercepts_[:, 0]
        return self

    def _response(self, y: Any, sample_weight: Any, offset: Any, exposure: Any) -> Response:
        family, y = self._family(), np.asarray(y, dtype=np.float64)
        roles = _offsets(len(y), offset, exposure)
        if not family.has_independent_rows:
            if y.shape[1:] not in ((2,), (3,)):
                raise InputError("Give y the columns (time, event), or (entry, time, event).")
            roles |= with_ties(dict(zip(("time", "entry"), y.T[-2::-1], strict=False)))
            if (y[:, :-1] < 0).any() or (roles["time"] < roles.get("entry", 0)).any():
                raise InputError("y has a negative time, or an entry after its exit. Correct it.")
            y = y[:, -1]
        if len(invalid := y[family.is_invalid(y)]):
            raise InputError(f"y holds {invalid[0]:g}, but {family.demand}. Correct it.")
        return response_of(
            y.ravel(), roles | {"weights": self._row_weights(y.ravel(), sample_weight)}
        )

    def _predictors(self, X: Any, sites: Any, offset: Any, exposure: Any) -> np.ndarray:
        predictors = self._logits(X, sites if self._family().has_intercept else None)
        roles = _offsets(len(predictors), offset, exposure)
        # A pickle may be older than this attribute.
        for name in set(getattr(self, "offsets_", ())) - roles.keys():
            raise InputError(
                f"This model was fitted with an {name}, so it needs one to predict and to score. "
                f"Give {name} one number, or one for each row."
            )
        shift = offset_of(roles)
        return predictors if shift is None else predictors + shift

    @takes_tensors
    def predict(
        self, X: Any, sites: Any = None, offset: Any = None, exposure: Any = None
    ) -> np.ndarray:
        """Return each row's mean or, for Cox, its relative hazard. Arguments are as in `fit`."""
        return self._family().predict(self._predictors(X, sites, offset, exposure))

    @takes_tensors
    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        sites: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> float:
        """Return R², the share of Poisson's deviance that is explained, or Cox's concordance."""
        family, rows = self._family(), self._response(y, sample_weight, offset, exposure)
        predictors = self._predictors(X, sites, offset, exposure)
        if family.has_independent_rows:
            means, power = family.predict(predictors), family.tweedie_power
            return d2_tweedie_score(rows.values, means, sample_weight=rows.weights, power=power)
        strata = rows.owners if sites is None else np.broadcast_to(sites, len(predictors))
        members = (strata == name for name in np.unique(strata))
        sums = np.sum([family.score_sums(predictors[own], rows[own]) for own in members], 0)
        concordance = family.scores(sums)["concordance"]
        return np.nan if concordance is None else concordance


def _offsets(rows: int, offset: Any, exposure: Any) -> dict[str, np.ndarray]:
    roles = {}
    for name, given in (("offset", offset), ("exposure", exposure)):
        if given is not None:
            given = np.full(rows, given) if np.ndim(given) == 0 else given
            roles[name] = values = check_array(given, ensure_2d=False, dtype=float, input_name=name)
            if values.shape != (rows,) or (name == "exposure" and values.min() <= 0):
                raise InputError(f"{name} must be {rows} numbers, and an exposure above 0.")
    return roles
