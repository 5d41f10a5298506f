"""The rows of a job, from which problems with any penalty are made."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_hiso.base.blocks import Features
from torch_hiso.models.families.family import Family, NullModel, Response
from torch_hiso.models.families.logistic import LOGISTIC
from torch_hiso.models.linear_model import LinearModel
from torch_hiso.models.penalties.penalty import Penalty
from torch_hiso.models.profiled import Profiled
from torch_hiso.models.rows.store import Resources

# Columns have one scale if no cell exceeds the median column's range by more than this factor.
_ONE_SCALE = 4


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


def less_centre(features: Features, centre: np.ndarray) -> Features:
    """Sparse rows must all store each column whose `centre` is not 0."""
    if isinstance(features, np.ndarray):
        return features - centre
    data = features.data - centre[features.indices]
    return sparse.csr_array((data, features.indices, features.indptr), features.shape)


class Weighting(NamedTuple):
    """What all agents' weights amount to: so many `observations`, each of the weight `unit`.

    A row that `is_sampled` is one observation, and not as many as its weight.
    """

    is_sampled: bool = False
    observations: float | None = None
    unit: float = 1.0


@dataclass(frozen=True, eq=False)
class Design:
    """This process's rows, and all of a linear model but its penalty.

    The unknowns have a row for each feature, then one for each site if sites have their own
    intercepts, and last the common intercept. They are relative to the `null_model`, and
    `coefficients` turns them into the model.

    Attributes:
        agents, own: the number of all agents, and those of this process if it has not all.
        classes: 0 for a `family` that has none.
        profiled_site: a site that keeps its intercept to itself. Its problems have weights alone.
        left_out: the features that get no weight.
        idle_sites, idle_count: the sites that get no intercept, as far as this process knows
            them, and their number. Their rows have no weight.
        centre: [p], from which the features are measured, where that saves digits.
        clusters: [R]. Rows of one agent that have the same number are one cluster.
        total_weight: that of all agents' rows, if this process has not all.
        standardised: whether the features were, or None if they came from a caller.
    """

    features: Features
    response: Response
    agents: int
    classes: int = 0
    family: Family = LOGISTIC
    site_intercepts: bool = False
    profiled_site: int | None = None
    left_out: tuple[int, ...] = ()
    idle_sites: tuple[int, ...] = ()
    idle_count: int = 0
    centre: np.ndarray | None = None
    clusters: np.ndarray | None = None
    weighting: Weighting = field(default_factory=Weighting)
    null_model: NullModel = field(default_factory=NullModel)
    own: range | None = None
    total_weight: float | None = None
    standardised: bool | None = None
    resources: Resources = field(default_factory=Resources)

    @property
    def labels(self) -> np.ndarray:
        return self.response.values

    @property
    def owners(self) -> np.ndarray:
        return self.response.owners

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
        intercepts = max(1, self.sites - self.idle_count) * self.family.has_intercept
        return (self.width - len(self.left_out) + intercepts) * max(1, self.classes - 1)

    @property
    def freedom(self) -> float:
        """The residual degrees of freedom of such a fit, in a family without classes."""
        return (self.weighting.observations or self.null_model.weight) - self.parameters

    @cached_property
    def columns(self) -> Features:
        """[R, w − 1]: what the unknowns multiply, but for the last intercept."""
        columns, rows = self.features, np.arange(len(self.labels))
        if self.centre is not None:
            columns = less_centre(columns, self.centre)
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

    def problem(self, penalty: Penalty) -> LinearModel | Profiled:
        whole = LinearModel(self, penalty)
        return whole if self.profiled_site is None else Profiled(whole)

    def likelihood(self) -> LinearModel | Profiled:
        """The problem with no penalty, in float64, for its derivatives alone."""
        exact = replace(self.resources, dtype=torch.float64, curvature="diagonal")
        return replace(self, resources=exact).problem(Penalty(0))

    def scaling_remedies(self) -> list[str]:
        """Advice to standardise, unless the features have one scale already, as pixels do."""
        if self.standardised or not self.features.size:
            return []
        ends = self.features.min(0), self.features.max(0)
        low, high = (end.toarray() if sparse.issparse(end) else end for end in ends)
        ranges = (high - low)[high > low]
        if ranges.size and max(high.max(), -low.min()) <= _ONE_SCALE * np.median(ranges):
            return []
        if self.standardised is None:
            return ["standardise the features if they are not"]
        return ["set data.standardize=true"]

    def coefficients(self, x: Tensor) -> np.ndarray:
        """[w, K, ...] from a problem's completed unknowns [d, ...]. What is not among them is 0."""
        given = x.cpu().numpy().astype(np.float64).reshape(-1, self.shape[1], *x.shape[1:])
        coefficients = given * self.null_model.unit
        if self.profiled_site is not None:
            places = [*range(self.width), self.width + self.profiled_site][: len(given)]
            coefficients, scaled = np.zeros((self.shape[0], *given.shape[1:])), coefficients
            coefficients[places] = scaled
        intercepts = coefficients[self.width : self.width + max(1, self.sites)]
        if self.centre is not None:
            intercepts -= np.tensordot(self.centre, coefficients[: self.width], 1)
        # Further axes hold directions, which have no origin.
        if x.ndim == 1:
            intercepts += self.null_model.origin
        return coefficients

    def started(
        self, problem: LinearModel | Profiled, weights: np.ndarray, intercepts: np.ndarray
    ) -> LinearModel | Profiled:
        """This design's `problem`, to be solved from a model such as `split` returns.

        One intercept serves all sites, and a model without sites takes the mean of theirs.
        """
        grid, count = np.zeros(self.shape), max(1, self.sites)
        grid[: self.width] = weights
        grid[list(self.left_out)] = 0
        if self.family.has_intercept:
            intercepts = intercepts if len(intercepts) == count else intercepts.mean(0)
            grid[self.width : self.width + count] = intercepts - self.null_model.origin
            grid[[self.width + site for site in self.idle_sites]] = 0
        x0 = problem.x0.new_tensor(grid / self.null_model.unit).flatten()[: problem.dim]
        warm = problem.penalised(problem.penalty, problem.normalised(x0))
        warm.starts_warm = True
        return warm

    def centred(self, centre: np.ndarray, x: Tensor) -> tuple["Design", Tensor]:
        """The design about a `centre` [p], and in it the unknowns of the same model as x [d]."""
        centre, grid = centre.copy(), x.double().reshape(-1, self.shape[1]).clone()
        centre[list(self.left_out)] = 0
        shift = grid.new_tensor(centre) @ grid[: self.width]
        grid[self.width : self.width + max(1, self.sites)] += shift
        return replace(self, centre=centre), grid.flatten()

    def split(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features' weights [p, K, ...], and the intercepts [sites or 1, K, ...]."""
        weights = coefficients[: self.width].copy()
        weights[list(self.left_out)] = 0
        if self.sites:
            return weights, coefficients[self.width : -1] + coefficients[-1]
        return weights, coefficients[-1:].copy()
