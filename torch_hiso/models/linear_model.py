"""The cost of a linear model of any family, with the rows shared out among agents."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_hiso.base.checks import number, one_of, switch
from torch_hiso.base.hardware import CPU, fits, require_memory
from torch_hiso.base.tensors import Summands
from torch_hiso.models.curvature.base import Curvature
from torch_hiso.models.curvature.forms import FORMS, Shapes
from torch_hiso.models.curvature.linear import LinearHessians, Penalty
from torch_hiso.models.families.family import Family, Response
from torch_hiso.models.families.logistic import LOGISTIC
from torch_hiso.models.families.losses import Loss, WithOffset, tensor_like
from torch_hiso.models.mixed_precision import Anchor, SingleCurvature
from torch_hiso.models.problem import Problem
from torch_hiso.models.rows.parts import Part, Terms, blocks_of, can_share, loss_terms
from torch_hiso.models.rows.shards import DenseShards, Shards, every
from torch_hiso.models.rows.sparse import BLOCK, SparseShards

# Room to leave beside the curvature for a solver's vectors, in multiples of d.
_SOLVER_VECTORS = 80
# About how many entries are read to tell the features' scale.
_SCALE_SAMPLE = 20_000
# Mixed precision pays from so many multiplications in a product of the rows with a softmax's
# weights, or in a factorisation of the agents' Hessians.
_PRODUCT_WORK, _FACTOR_WORK = 1e7, 1e8
# A row keeps half of its curvature while its linear predictor moves by less than this.
_SHORT_MOVE = 0.5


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
        mixed_precision: bool | str = "auto",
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
        self._wanted = one_of("curvature", curvature, ("auto", *FORMS))
        self._form_suits: int | None = None
        self._choose_precision(
            switch("mixed_precision", mixed_precision), agents, total_weight or weights.sum()
        )
        # Where Hessians come from other rows, sums need none that are arranged by agent.
        in_place = (
            (self._mixes or self._shapes.strides("dense").max() > 1)
            and len(own) in (1, agents)
            and family.has_independent_rows
            and can_share(features)
        )
        self._require_room(sparse.issparse(features), in_place)
        self._blocks: list[Part] = []
        if in_place:
            for places, block in blocks_of(features, self._like):
                self._blocks.append((block, self._loss(self._response[places])))
        else:
            self._rows = self._arrange(self._features, self._response, self._like)
        self._samples: dict[torch.dtype, _Rows] = {}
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
        self.outputs, self.starts_locally = self._shape[1], agents > 1

    def _choose_precision(self, wanted: bool | str, agents: int, rows: float) -> None:
        """Decide from figures that all processes share, since a solver's decisions hang on it."""
        width, outputs = self._shape
        is_able = self._like.dtype == torch.float64 and self.family.has_independent_rows
        # With one output, a product waits for memory and not for arithmetic.
        products_pay = outputs > 1 and rows * width * outputs >= _PRODUCT_WORK
        # Sparse rows have a quicker way to their Gram matrices in float32.
        gram_work = rows * width**2 * sparse.issparse(self._features)
        factors_pay = agents * width**3 + gram_work >= _FACTOR_WORK
        self._mixes = is_able and (
            products_pay or factors_pay if wanted == "auto" else bool(wanted)
        )
        self._anchors = self._mixes and (products_pay or wanted != "auto")

    def _require_room(self, is_sparse: bool, in_place: bool) -> None:
        logits = (2 if in_place else 6) * self._shapes.sizes.sum() * self._shape[1]
        copies = 6 if is_sparse else 1.25
        if in_place and self._like.device.type == "cpu":
            copies = 0
        if self._anchors and not (in_place and self._features.dtype == np.float32):
            copies += 0.5
        numbers = self._shapes.entries * copies + logits + np.prod(self._shape)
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
        others = _SOLVER_VECTORS * np.prod(self._shape) + 2 * self._shapes.entries * (
            not self._blocks
        )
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
        return self._arrange(self._features, self._response, self._like)

    def _arrange(
        self, features: np.ndarray | sparse.csr_array, response: Response, like: Tensor
    ) -> _Rows:
        layout = SparseShards if sparse.issparse(features) else DenseShards
        shards = layout(features, response.owners, self.agents, like)
        return self._with_loss(shards, response, like)

    def _with_loss(self, shards: Shards, response: Response, like: Tensor) -> _Rows:
        return _Rows(shards, self._loss(response.map(shards.in_slots), like))

    def _loss(self, response: Response, like: Tensor | None = None) -> Loss:
        like = self._like if like is None else like
        loss = self.family.loss(response, self._shape[1], like)
        if response.offset is None:
            return loss
        return WithOffset(loss, tensor_like(response.offset, like))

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
        other._rows = self._with_loss(self._rows.shards, other._response, self._like)
        other._blocks, other._samples = [], {}
        return other

    def penalised(self, l2: float, x0: Tensor) -> Self:
        """The same rows with another penalty, to be solved from `x0`."""
        other = copy.copy(self)
        other.l2, other.x0, other.starts_locally = l2, x0, False
        other._penalty = other._make_penalty()
        return other

    @property
    def untrained(self) -> Tensor:
        return torch.zeros_like(self.x0)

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

    def _sample(self, dtype: torch.dtype) -> _Rows:
        """Every k-th row of each long shard, weighted to stand for the rest."""
        if dtype not in self._samples:
            strides, like = self._shapes.strides(self.form), self._like.to(dtype)
            if strides.max() > 1:
                kept = every(self._response.owners, self._shapes.sizes, strides)
                sample = self._response[kept]
                scaled = replace(sample, weights=sample.weights * strides[sample.owners])
                rows = self._arrange(self._features[kept], scaled, like)
            elif dtype == self._like.dtype:
                rows = self._rows
            elif self._blocks:
                rows = self._arrange(self._features, self._response, like)
            else:
                rows = self._with_loss(self._rows.shards.single, self._response, like)
            self._samples[dtype] = rows
        return self._samples[dtype]

    def evaluate(self, x: Tensor) -> tuple[Summands, Summands]:
        if x.ndim == 1:
            return self._at_common(partial(loss_terms, self._blocks or [self._rows]), x)
        grid = x.unflatten(-1, self._shape)
        pull = self._penalty.times(grid)
        values, gradients = loss_terms([self._rows], grid)
        penalty = torch.linalg.vecdot(pull.flatten(-2), x) / 2
        return Summands.of(values.each() + penalty), Summands.of(gradients.each() + pull).flat()

    def anchored(self, anchor: Tensor) -> Callable[[Tensor], Terms] | None:
        if not self._anchors:
            return None
        near = Anchor(self._blocks or [self._rows], anchor.unflatten(-1, self._shape))
        return lambda x: self._at_common((lambda _: near.exact) if x is anchor else near.terms, x)

    def _at_common(self, terms_at: Callable[[Tensor], Terms], x: Tensor) -> Terms:
        """The costs at x [d], from a function that gives the rows' share of them."""
        grid = x.unflatten(-1, self._shape)
        values, gradients = terms_at(grid)
        if self._blocks and self.agents > 1:
            by_agent = cache(lambda: loss_terms([self._rows], grid))
            values = Summands(lambda: by_agent()[0].each(), values.total)
            gradients = Summands(lambda: by_agent()[1].each(), gradients.total)
        pull = self._penalty.times(grid)
        penalty = pull.flatten().dot(x) / 2
        return values.plus(penalty, self.agents), gradients.plus(pull, self.agents).flat()

    def _hessians(self, x: Tensor, rows: _Rows) -> LinearHessians:
        logits = rows.shards.times(x.unflatten(-1, self._shape))
        return LinearHessians(rows.shards, rows.loss.curvature(logits), self._penalty.like(x))

    def hessians(self, x: Tensor) -> Summands:
        return self._hessians(x, self._rows).dense()

    def hessian_blocks(self, x: Tensor) -> Summands:
        return self._hessians(x, self._rows).blocks()

    def local_ridge(self, diagonal: Tensor) -> Tensor:
        """The rest of the pooled ridge, or a prior that is worth 1 + d²/m of the agent's m rows."""
        rows = torch.from_numpy(self._shapes.sizes.clip(1)[:, None]).to(self._like)
        rest = (self._all_agents - 1) * self._penalty.ridge[:, 0]
        rest = rest.repeat_interleave(diagonal.shape[1] // len(rest))
        return rest.maximum(diagonal * (1 + self.dim**2 / rows) / rows)

    def curvature(self, x: Tensor, rough: bool = False) -> Curvature:
        form = FORMS[self.form]
        if rough and self._mixes and self.l2:
            with np.errstate(over="ignore"):  # what overflows fails the test below
                rows = self._sample(torch.float32)
            single = SingleCurvature(form(self._hessians(x.float(), rows)))
            if single.is_well_conditioned(self.l2 / self._all_agents):
                return single
        return form(self._hessians(x, self._sample(self._like.dtype) if rough else self._rows))

    @property
    def curvature_width(self) -> int:
        return self.dim if self.form == "dense" else self._shape[0]

    def curvature_numbers(self) -> float:
        return self._shapes.numbers(self.form)

    def normalised(self, x: Tensor) -> Tensor:
        """A softmax ignores the mean over classes, and the penalty is least where that is 0."""
        if self.outputs == 1:
            return x
        grid = x.unflatten(-1, (-1, self.outputs))
        # A sum in a fixed order gives every site the same bits.
        return (grid - sum(grid.split(1, -1)) * (1 / self.outputs)).flatten(-2)

    def newton_step(self, gradient: Tensor, hessian: Tensor) -> Tensor:
        """The rows' rounding can hide the penalty on the classes' mean, so that is made stiff."""
        if (classes := self.outputs) > 1:
            stiffness = hessian.diagonal().view(-1, classes).mean(1) / classes
            hessian = hessian + torch.kron(stiffness.diag(), hessian.new_ones(classes, classes))
        return self.normalised(super().newton_step(self.normalised(gradient), hessian))

    def curvature_holds(self, x: Tensor, end: Tensor) -> bool:
        """One far-out row can make nearly all of a column's curvature, and lose it a hair away."""
        for shards, loss in self._blocks or [self._rows]:
            logits, moves = (shards.times(v.unflatten(-1, self._shape)) for v in (x, end - x))
            if self.outputs > 1:
                moves = moves - moves.gather(1, logits.argmax(1, keepdim=True))
            if ((moves.abs() > _SHORT_MOVE) & (loss.curvature(logits).diagonal > 0)).any():
                return False
        return True

    def column_squares(self) -> Tensor:
        """No cell exceeds the root of its column's sum of squares."""
        rows = self._features
        if isinstance(rows, np.ndarray):
            squares = np.einsum("rj,rj->j", rows, rows, dtype=float)
        else:
            squares = rows.astype(float).power(2).sum(0)
        # The intercept moves all rows alike, so their number does not enter.
        return tensor_like(np.append(squares, 1.0), self._like).repeat_interleave(self.outputs)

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
        if self._blocks and self._intercepts.stop is None:
            blocks = [block for block, _ in self._blocks]
            columns = tensor_like(weights, self._like)[:, None].split([b.slots for b in blocks])
            parts = [b.transposed_times(c).total() for b, c in zip(blocks, columns, strict=True)]
            return torch.stack(parts).sum(0)
        shards = self._rows.shards
        terms = shards.transposed_times(shards.arrange(weights)[:, None])
        if self._intercepts.stop is None:
            return terms.total()
        sums = self._like.new_zeros(self._shape[0], self._all_agents)
        sums[:, self._own.start : self._own.stop] = terms.each()[..., 0].T
        return sums
