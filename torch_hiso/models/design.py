"""The rows of a job, from which problems with any penalty are made."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from torch_hiso.base.blocks import Features
from torch_hiso.models.families.family import Family, NullModel, Response
from torch_hiso.models.families.logistic import LOGISTIC
from torch_hiso.models.linear_model import LinearModel
from torch_hiso.models.profiled import Profiled


def _centred_by_agent(features: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Strata ignore their own means, which would only cost the curvature its digits."""
    _, firsts, strata, sizes = np.unique(
        owners, return_index=True, return_inverse=True, return_counts=True
    )
    # A column that is constant in a stratum becomes exactly 0 there.
    centred = features - features[firsts[strata]]
    shares = sparse.csr_array(
        (1 / sizes[strata], (strata, np.arange(len(owners)))), (len(sizes), len(owners))
    )
    centred -= (shares @ centred)[strata]
    return centred


@dataclass(frozen=True, eq=False)
class Design:
    """This process's rows, with `owners` their agents. `options` are `LinearModel`'s.

    The unknowns have a row for each feature, then one for each site if sites have their own
    intercepts, and last the common intercept. Features that are `left_out` get no weight.
    `classes` is 0 for a `family` that has none, and the arrays are as in `Response`. The
    unknowns are relative to the `null_model`, and `coefficients` turns them into the model.
    Rows of one agent that have the same number in `clusters` [R] are one cluster.

    A `profiled_site` keeps its intercept to itself, and its problems have the weights alone.
    """

    features: Features
    labels: np.ndarray
    owners: np.ndarray
    weights: np.ndarray
    agents: int
    classes: int
    site_intercepts: bool = False
    left_out: tuple[int, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    family: Family = LOGISTIC
    offset: np.ndarray | None = None
    time: np.ndarray | None = None
    entry: np.ndarray | None = None
    clusters: np.ndarray | None = None
    null_model: NullModel = field(default_factory=NullModel)
    profiled_site: int | None = None

    @property
    def response(self) -> Response:
        return Response(self.labels, self.weights, self.owners, self.offset, self.time, self.entry)

    @property
    def width(self) -> int:
        return self.features.shape[1]

    @property
    def sites(self) -> int:
        """How many intercepts of their own the sites have."""
        return self.agents if self.site_intercepts else 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.width + self.sites + 1, self.classes if self.classes > 2 else 1

    @property
    def parameters(self) -> int:
        """How many numbers an unpenalised fit estimates."""
        intercepts = max(1, self.sites) * self.family.has_intercept
        return (self.width - len(self.left_out) + intercepts) * max(1, self.classes - 1)

    @property
    def freedom(self) -> float:
        """The residual degrees of freedom of such a fit, in a family without classes."""
        return self.null_model.weight - self.parameters

    @cached_property
    def columns(self) -> Features:
        """[R, w − 1]: what the unknowns multiply, but for the last intercept."""
        columns, rows = self.features, np.arange(len(self.labels))
        if self.left_out:
            kept = np.ones(self.width)
            kept[list(self.left_out)] = 0
            columns = columns @ sparse.diags_array(kept)
        if not self.family.has_intercept and isinstance(columns, np.ndarray):
            columns = _centred_by_agent(columns, self.owners)
        if not self.sites or self.profiled_site is not None:
            return columns
        marks = sparse.csr_array((np.ones(len(rows)), (rows, self.owners)), (len(rows), self.sites))
        if isinstance(columns, np.ndarray):
            return np.hstack([columns, marks.toarray()])
        return sparse.hstack([columns, marks], format="csr")

    def problem(self, l2: float, **options: Any) -> LinearModel | Profiled:
        response = self.family.standardised(self.response, self.null_model)
        whole = LinearModel(
            self.columns,
            response.values,
            self.owners,
            agents=self.agents,
            classes=self.classes,
            family=self.family,
            l2=l2,
            weights=self.weights,
            offset=response.offset,
            time=self.time,
            entry=self.entry,
            site_columns=self.site_intercepts and self.profiled_site is None,
            empty_columns=self.left_out,
            **{**self.options, **options},
        )
        return whole if self.profiled_site is None else Profiled(whole, self.shape[1])

    def coefficients(self, x: Tensor) -> np.ndarray:
        """[w, K, ...] from a problem's completed unknowns [d, ...]. What is not among them is 0."""
        given = x.cpu().numpy().astype(np.float64).reshape(-1, self.shape[1], *x.shape[1:])
        coefficients = given * self.null_model.unit
        if self.profiled_site is not None:
            places = [*range(self.width), self.width + self.profiled_site][: len(given)]
            coefficients, scaled = np.zeros((self.shape[0], *given.shape[1:])), coefficients
            coefficients[places] = scaled
        # Further axes hold directions, which have no origin.
        if x.ndim == 1:
            coefficients[self.width : self.width + max(1, self.sites)] += self.null_model.origin
        return coefficients

    def split(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features' weights [p, K, ...], and the intercepts [sites or 1, K, ...]."""
        weights = coefficients[: self.width].copy()
        weights[list(self.left_out)] = 0
        return weights, coefficients[self.width : -1] + coefficients[
            -1
        ] if self.sites else coefficients[-1:].copy()
