"""The cost of a linear model of any family, with the rows shared out among agents."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_hiso.families.family import Family
from torch_hiso.families.logistic import LOGISTIC
from torch_hiso.families.losses import Loss, WithOffset, tensor_like
from torch_hiso.families.response import Response
from torch_hiso.problems.curvature.base import Curvature
from torch_hiso.problems.curvature.forms import FORMS, Shapes
from torch_hiso.problems.curvature.linear_hessians import LinearHessians, Penalty
from torch_hiso.problems.problem import Problem
from torch_hiso.problems.rows.dense_shards import DenseShards
from torch_hiso.problems.rows.shards import Shards, every
from torch_hiso.problems.rows.sparse_product import BLOCK
from torch_hiso.problems.rows.sparse_shards import SparseShards
from torch_hiso.problems.rows.unarranged import Unarranged
from torch_hiso.support.checks import number, one_of
from torch_hiso.support.hardware import CPU, fits, require_memory
from torch_hiso.support.summands import Summands

# A rough Hessian keeps this many rows for each unknown, and at least the second number.
_SAMPLE_PER_UNKNOWN = 40
_SMALLEST_SAMPLE = 4000
# Room to leave beside the curvature for a solver's vectors, in multiples of d.
_SOLVER_VECTORS = 80
# About how many entries are read to tell the features' scale.
_SCALE_SAMPLE = 20_000


class _Rows(NamedTuple):
    shards: Shards
    loss: Loss


class LinearModel(Problem):
    """fᵢ = Σ weightᵣ lossᵣ + λ/(2N) ‖w‖² over agent i's rows. The intercept is not penalised.

    The unknowns are [p + 1, K] flattened, the intercepts last, with K = 1 unless there are more
    than two `classes`. `features` [R, p] are the rows of this process alone, `labels` their
    outcomes, and `owners` their agents, which are the `own` among all N `agents`. `offset`, `time`
    and `entry` are as in `Response`. `total_weight` is that of all agents' rows.

    With `site_columns`, the last N features mark each row's agent. Their weights are the agents'
    intercepts, and are not penalised. The common intercept then says nothing more, so a penalty
    holds it at 0, as it does the weights of `empty_columns`, and in a family without intercepts.
    """

    def __init__(
        self,
        features: np.ndarray | sparse.csr_array,
        labels: np.ndarray,
        owners: np.ndarray,
        *,
        agents: int,
        classes: int = 0,
        family: Family = LOGISTIC,
        l2: float = 1.0,
        weights: np.ndarray | None = None,
        offset: np.ndarray | None = None,
        time: np.ndarray | None = None,
        entry: np.ndarray | None = None,
        site_columns: bool = False,
        empty_columns: Sequence[int] = (),
        curvature: str = "auto",
        standardised: bool | None = None,
        device: torch.device = CPU,
        dtype: torch.dtype = torch.float64,
        own: range | None = None,
        total_weight: float | None = None,
    ) -> None:
        self._own = own = own or range(agents)
        self.family = family
        self.l2 = number("l2", l2, zero=True)
        self.standardised = standardised  # for advice alone; None if that is not known
        self.agents = len(own)
        self._like = torch.empty(0, device=device, dtype=dtype)
        self._shape = (features.shape[1] + 1, classes if classes > 2 else 1)
        weights = np.ones(len(labels)) if weights is None else weights.astype(float)
        self._features = features
        self._response = Response(labels, weights, owners - own.start, offset, time, entry)

        sizes = np.bincount(owners - own.start, minlength=self.agents)
        self._shapes = Shapes(sizes, *self._shape, entries=features.size + len(labels))
        self._require_room(sparse.issparse(features))
        self._wanted = one_of("curvature", curvature, ("auto", *FORMS))
        self._form_suits: int | None = None
        longest = max(_SMALLEST_SAMPLE, _SAMPLE_PER_UNKNOWN * int(np.prod(self._shape)))
        self._strides = np.maximum(1, sizes // longest)
        self._unarranged = None
        # Where Hessians come from a sample, one process may never need all rows by agent.
        if (
            self._strides.max() > 1
            and len(own) == agents
            and family.has_independent_rows
            and Unarranged.can_hold(features, self._like)
        ):
            assert isinstance(features, np.ndarray)
            self._unarranged = Unarranged(features, self._response, self._loss)
        else:
            self._rows = self._arrange(self._features, self._response)
        self._all_agents = agents
        self._intercepts = slice(-1 - agents, -1) if site_columns else slice(-1, None)
        if not family.has_intercept:
            self._intercepts = slice(0, 0)
        self._pins = np.zeros((self._shape[0], 1))
        self._pins[list(empty_columns)] = 1
        if site_columns or not family.has_intercept:
            # About as stiff as the rows, or it would leave a flat direction.
            self._pins[-1] = (total_weight or weights.sum()) / 4
        self._penalty = self._make_penalty()
        self.x0 = self._like.new_zeros(self._shape).flatten()

    def _require_room(self, is_sparse: bool) -> None:
        logits = 6 * self._shapes.sizes.sum() * self._shape[1]
        numbers = self._shapes.entries * (6 if is_sparse else 1.25) + logits + np.prod(self._shape)
        if is_sparse and self._like.device.type != "cpu":
            numbers += 2 * BLOCK
        halved = "dtype=float32, " if self._like.dtype == torch.float64 else ""
        remedy = f"Use {halved}fewer rows or classes, or more machines under torchrun."
        require_memory(numbers * self._like.element_size(), self._like.device, "The data", remedy)

    @cached_property
    def form(self) -> str:  # type: ignore[override]
        """Until the engine has settled it, the form that suits this process's rows alone."""
        summary = self.form_summary(0)
        return self._wanted if summary is None else self._shapes.best_form(summary, False)

    def form_summary(self, solver_matrices: int) -> list[float] | None:
        if self._wanted != "auto" or self._form_suits == solver_matrices:
            return None
        others = _SOLVER_VECTORS * np.prod(self._shape) + 2 * self._shapes.entries
        needs = {form: self._shapes.numbers(form, solver_matrices) + others for form in FORMS}
        size, device = self._like.element_size(), self._like.device
        fitting = [form for form in FORMS if fits(needs[form] * size, device)]
        sample = self._features[:: 1 + self._shapes.entries // _SCALE_SAMPLE]
        return self._shapes.summary(fitting, sample)

    def choose_form(self, solver_matrices: int, totals: Sequence[float]) -> None:
        self.form = self._shapes.best_form(totals, solver_matrices > 0)
        self._form_suits = solver_matrices

    def keep_form(self, form: str) -> None:
        self.form = self._wanted = form

    @cached_property
    def _rows(self) -> _Rows:
        return self._arrange(self._features, self._response)

    def _arrange(self, features: np.ndarray | sparse.csr_array, response: Response) -> _Rows:
        layout = SparseShards if sparse.issparse(features) else DenseShards
        return self._with_loss(layout(features, response.owners, self.agents, self._like), response)

    def _with_loss(self, shards: Shards, response: Response) -> _Rows:
        return _Rows(shards, self._loss(response.map(shards.in_slots)))

    def _loss(self, response: Response) -> Loss:
        loss = self.family.loss(response, self._shape[1], self._like)
        if response.offset is None:
            return loss
        return WithOffset(loss, tensor_like(response.offset, self._like))

    def _make_penalty(self) -> Penalty:
        ridge = self._pins + self.l2
        ridge[self._intercepts] = 0
        shares = np.array([ridge, (ridge == 0) * (self.l2 or 1)]) / self._all_agents
        own_ridge, gauge = torch.from_numpy(shares).to(self._like)
        return Penalty(own_ridge, None if self._shape[1] == 1 else gauge)

    def reweighted(self, weights: np.ndarray) -> Self:
        """The same rows, which are not copied, with other `weights` [R]."""
        other = copy.copy(self)
        other._response = replace(self._response, weights=weights)
        other._rows = self._with_loss(self._rows.shards, other._response)
        other._unarranged = None
        other.__dict__.pop("_sample", None)
        return other

    def penalised(self, l2: float, x0: Tensor) -> Self:
        """The same rows with another penalty, to be solved from `x0`."""
        other = copy.copy(self)
        other.l2, other.x0 = l2, x0
        other._penalty = other._make_penalty()
        return other

    def completed(self, x: Tensor) -> Tensor:
        """All the unknowns, from those that a solver moves."""
        return x

    def logits_and_loss(self, x: Tensor) -> tuple[Tensor, Loss]:
        """The rows' logits [R, K] at x, and their loss as a function of logits."""
        shards, loss = self._rows
        return shards.times(x.unflatten(-1, self._shape)), loss

    def loss_and_weight(self, x: Tensor) -> tuple[Summands, Summands]:
        """[n] twice: the rows' weighted loss at x, with no penalty, and their weight."""
        shards, loss = self._rows
        losses, _ = loss.value_and_slope(shards.times(x.unflatten(-1, self._shape)))
        return shards.sums(losses), shards.sums(shards.arrange(self._response.weights))

    @cached_property
    def _sample(self) -> _Rows:
        """Every k-th row of each long shard, weighted to stand for the rest."""
        strides = self._strides
        if strides.max() == 1:
            return self._rows
        kept = every(self._response.owners, self._shapes.sizes, strides)
        sample = self._response[kept]
        scaled = replace(sample, weights=sample.weights * strides[sample.owners])
        return self._arrange(self._features[kept], scaled)

    def evaluate(self, x: Tensor) -> tuple[Summands, Summands]:
        grid = x.unflatten(-1, self._shape)
        pull = self._penalty.times(grid)
        if x.ndim == 1:
            values, gradients = self._common_terms(grid)
            penalty = pull.flatten().dot(x) / 2
            return values.plus(penalty, self.agents), gradients.plus(pull, self.agents).flat()
        values, gradients = self._terms(grid)
        penalty = torch.linalg.vecdot(pull.flatten(-2), x) / 2
        return Summands.of(values.each() + penalty), Summands.of(gradients.each() + pull).flat()

    def _terms(self, grid: Tensor) -> tuple[Summands, Summands]:
        shards, loss = self._rows
        losses, slopes = loss.value_and_slope(shards.times(grid))
        return shards.sums(losses), shards.transposed_times(slopes)

    def _common_terms(self, grid: Tensor) -> tuple[Summands, Summands]:
        if self._unarranged is None:
            return self._terms(grid)
        value, gradient = self._unarranged.loss_and_gradient(grid)
        by_agent = cache(lambda: self._terms(grid))
        return (
            Summands(lambda: by_agent()[0].each(), lambda: value),
            Summands(lambda: by_agent()[1].each(), lambda: gradient),
        )

    def _hessians(self, x: Tensor, rows: _Rows) -> LinearHessians:
        logits = rows.shards.times(x.unflatten(-1, self._shape))
        return LinearHessians(rows.shards, rows.loss.curvature(logits), self._penalty)

    def hessians(self, x: Tensor) -> Summands:
        return self._hessians(x, self._rows).dense()

    def curvature(self, x: Tensor, rough: bool = False) -> Curvature:
        return FORMS[self.form](self._hessians(x, self._sample if rough else self._rows))

    @property
    def curvature_width(self) -> int:
        return self.dim if self.form == "dense" else self._shape[0]

    def curvature_numbers(self) -> float:
        return self._shapes.numbers(self.form)

    def error_bounds(self, x: Tensor, value: float, gradient: Tensor, row_sums: Tensor) -> Tensor:
        """The ridge makes the weights λ-strongly convex once the intercepts are minimised out.

        That centres the rows on their mean μ. The weights must be accurate beside themselves, as
        large intercepts could hide any error in them. The intercepts can still be off by ‖μ‖ times
        that error, which a solver's own estimate only sees through exact Hessians.
        """
        if not self.family.has_intercept:
            return (gradient.norm() / self.l2).expand(2)
        means = row_sums / row_sums[-1]
        grid, slopes = x.unflatten(-1, self._shape), gradient.unflatten(-1, self._shape)
        is_weight, level = self._penalty.ridge > 0, slopes[self._intercepts]
        weights_error = (slopes - means @ level).norm() / self.l2
        own_scale = (x.norm() / (grid * is_weight).norm()).nan_to_num(1).clamp(max=1e30)
        cautious = own_scale.maximum(1 + (means * is_weight).norm())
        scales = torch.stack([own_scale if self.form == "dense" else cautious, cautious])
        curvature = self.family.intercept_curvature(value, row_sums[-1].sum())
        return scales * weights_error + level.norm() * len(level) / curvature

    def row_sums(self) -> Tensor | None:
        """[w, intercepts]: the sum of the rows that each intercept serves."""
        if not self.l2:
            return None
        if not self.family.has_intercept:
            return self._like.new_zeros(1)
        weights = self.family.centring_weights(self._response)
        if self._unarranged and self._intercepts.stop is None:
            return self._unarranged.weighted_sum(tensor_like(weights, self._like))
        shards = self._rows.shards
        terms = shards.transposed_times(shards.arrange(weights)[:, None])
        if self._intercepts.stop is None:
            return terms.total()
        sums = self._like.new_zeros(self._shape[0], self._all_agents)
        sums[:, self._own.start : self._own.stop] = terms.each()[..., 0].T
        return sums
