"""The cost of a linear model of any family, with the rows shared out among agents."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.tensors import Summands
from torch_hiso.models.curvature.base import Curvature
from torch_hiso.models.curvature.forms import FORMS, Shapes
from torch_hiso.models.curvature.linear import LinearHessians, Quadratic
from torch_hiso.models.families.losses import Loss, tensor_like
from torch_hiso.models.mixed_precision import Anchor, SingleCurvature
from torch_hiso.models.penalties.l1_term import L1Term
from torch_hiso.models.penalties.penalty import Penalty
from torch_hiso.models.problem import Advice, Problem
from torch_hiso.models.rows.batches import Batches
from torch_hiso.models.rows.parts import Terms, loss_terms
from torch_hiso.models.rows.store import Arranged, RowStore

if TYPE_CHECKING:
    from torch_hiso.models.design import Design

# A row keeps half of its curvature while its linear predictor moves by less than this.
_SHORT_MOVE = 0.5


class LinearModel(Problem):
    """fᵢ = Σ weightᵣ lossᵣ + penalty(w) / N over agent i's rows of the `design`.

    The unknowns are [w, K] flattened, the intercepts last, with K = 1 unless there are more than
    two classes. Where the design has a column for each site, the common intercept says nothing
    more. A quadratic term then holds it at 0, as it does in a family without intercepts, and as it
    does the weights of the columns that are left out, and the intercepts of idle sites.
    """

    ends_with_intercept = True

    def __init__(self, design: "Design", penalty: Penalty) -> None:
        self._design, self.family, columns = design, design.family, design.columns
        self._own = own = design.own or range(design.agents)
        self.agents, self.outputs = len(own), design.shape[1]
        self._shape = (columns.shape[1] + 1, self.outputs)
        self._wanted = design.resources.curvature
        self._form_suits: int | None = None

        rows = self.family.standardised(design.response, design.null_model)
        rows = replace(rows, weights=rows.weights.astype(float), owners=rows.owners - own.start)
        self.row_counts = sizes = np.bincount(rows.owners, minlength=self.agents)
        self._shapes = Shapes(sizes, *self._shape, entries=columns.size + len(rows.values))
        weight = design.total_weight or rows.weights.sum()
        self._rows = RowStore(
            columns, rows, self.family, self._shapes, design.resources, design.agents, weight
        )
        self.x0 = self._rows.like.new_zeros(self._shape).flatten()
        self.starts_locally = design.agents > 1

        has_site_columns = columns.shape[1] > design.width
        self._intercepts = slice(design.width, -1 if has_site_columns else None)
        if not self.family.has_intercept:
            self._intercepts = slice(0, 0)
        self._pins = np.zeros((self._shape[0], 1))
        self._pins[list(design.left_out)] = 1
        if has_site_columns:
            self._pins[[design.width + site for site in design.idle_sites]] = weight / 4
        if has_site_columns or not self.family.has_intercept:
            # About as stiff as the rows, or it would leave a flat direction.
            self._pins[-1] = weight / 4
        self._take(penalty)

    def _take(self, penalty: Penalty) -> None:
        self.penalty, width = penalty, self._design.width
        self.is_smooth, self.may_be_singular = penalty.is_smooth, not penalty.l2
        ridge = np.full_like(self._pins, penalty.l2)
        ridge[:width, 0] = penalty.curvature(width)
        ridge[self._intercepts] = 0
        ridge += self._pins
        thresholds = np.zeros_like(ridge)
        # The loss is over the square of the outcome's unit, and the weights over that unit.
        thresholds[:width, 0] = penalty.thresholds(width) / self._design.null_model.unit
        self.l1_term = None
        if thresholds.any():
            self.l1_term = L1Term(tensor_like(thresholds.repeat(self.outputs), self.x0))
        self._is_penalised = torch.from_numpy(ridge + thresholds > 0).to(self.x0.device)
        gauges = (ridge + thresholds == 0) * (penalty.l2 or 1)
        shares = np.array([ridge, gauges]) / self._design.agents
        own_ridge, gauge = torch.from_numpy(shares).to(self.x0)
        self._quadratic = Quadratic(own_ridge, None if self.outputs == 1 else gauge)

    def reweighted(self, weights: np.ndarray) -> Self:
        """The same rows, which are not copied, with other `weights` [R]."""
        other = copy.copy(self)
        other._rows = self._rows.reweighted(weights)
        return other

    def penalised(self, penalty: Penalty, x0: Tensor) -> Self:
        """The same rows with another penalty, to be solved from `x0`."""
        other = copy.copy(self)
        other.x0, other.starts_locally = x0, False
        other._take(penalty)
        return other

    @cached_property
    def form(self) -> str:  # type: ignore[override]
        """Until `fit` has settled it, the form that suits this process's rows alone."""
        summary = self.form_summary(0)
        return self._wanted if summary is None else self._shapes.best_form(summary, False)

    def form_summary(self, solver_matrices: int) -> list[float] | None:
        if self._wanted != "auto" or self._form_suits == solver_matrices:
            return None
        return self._rows.form_summary(solver_matrices)

    def choose_form(self, solver_matrices: int, totals: Sequence[float]) -> None:
        self.form = self._shapes.best_form(totals, solver_matrices > 0)
        self._form_suits = solver_matrices

    def keep_form(self, form: str) -> None:
        self.form = self._wanted = form

    def leanest(self) -> Self:
        other = copy.copy(self)
        other.keep_form("diagonal")
        return other

    def identity(self) -> dict[str, Any]:
        return asdict(self.penalty) | {"left_out": list(self._design.left_out)} | super().identity()

    def advice(self) -> Advice:
        remedies = [*self._design.scaling_remedies(), f"raise l2 from {self.penalty.l2:g}"]
        if self.penalty.identifies:
            return Advice(remedies, "Rounding may hide the optimum.")
        return Advice(
            remedies,
            "With l2=0 it may have no single optimum.",
            "With l2=0 there may be no optimum to reach.",
        )

    @property
    def untrained(self) -> Tensor:
        return torch.zeros_like(self.x0)

    def completed(self, x: Tensor) -> Tensor:
        """All the unknowns, from those that a solver moves."""
        return x

    def logits_and_loss(self, x: Tensor) -> tuple[Tensor, Loss]:
        """The rows' logits [R, K] at x, and their loss as a function of logits."""
        shards, loss = self._rows.by_agent
        return shards.times(x.unflatten(-1, self._shape)), loss

    def loss_and_weight(self, x: Tensor) -> tuple[Summands, Summands]:
        """[n] twice: the rows' weighted loss at x, with no penalty, and their weight."""
        shards, loss = self._rows.by_agent
        losses, _ = loss.value_and_slope(shards.times(x.unflatten(-1, self._shape)))
        return shards.sums(losses), shards.sums(shards.arrange(self._rows.response.weights))

    def evaluate(self, x: Tensor) -> tuple[Summands, Summands]:
        if x.ndim == 1:
            return self._at_common(partial(loss_terms, self._rows.parts), x)
        grid = x.unflatten(-1, self._shape)
        pull = self._quadratic.times(grid)
        values, gradients = loss_terms([self._rows.by_agent], grid)
        penalty = torch.linalg.vecdot(pull.flatten(-2), x) / 2
        return Summands.of(values.each() + penalty), Summands.of(gradients.each() + pull).flat()

    @cached_property
    def _batches(self) -> Batches:
        return Batches(self._rows.features, self._rows.by_agent.shards, self.x0)

    def batch_gradients(self, x: Tensor, draws: Tensor) -> Tensor:
        grid = x.expand(self.agents, -1).unflatten(-1, self._shape)
        gradients = self._batches.gradients(self._rows.by_agent.loss, grid, draws)
        return (gradients + self._quadratic.times(grid)).flatten(1)

    def anchored(self, anchor: Tensor) -> Callable[[Tensor], Terms] | None:
        if not self._rows.anchors:
            return None
        near = Anchor(self._rows.parts, anchor.unflatten(-1, self._shape))
        return lambda x: self._at_common((lambda _: near.exact) if x is anchor else near.terms, x)

    def _at_common(self, terms_at: Callable[[Tensor], Terms], x: Tensor) -> Terms:
        """The costs at x [d], from a function that gives the rows' share of them."""
        grid = x.unflatten(-1, self._shape)
        values, gradients = terms_at(grid)
        if self._rows.blocks and self.agents > 1:
            by_agent = cache(lambda: loss_terms([self._rows.by_agent], grid))
            values = Summands(lambda: by_agent()[0].each(), values.total)
            gradients = Summands(lambda: by_agent()[1].each(), gradients.total)
        pull = self._quadratic.times(grid)
        penalty = pull.flatten().dot(x) / 2
        return values.plus(penalty, self.agents), gradients.plus(pull, self.agents).flat()

    def _hessians(self, x: Tensor, rows: Arranged) -> LinearHessians:
        logits = rows.shards.times(x.unflatten(-1, self._shape))
        return LinearHessians(rows.shards, rows.loss.curvature(logits), self._quadratic.like(x))

    def hessians(self, x: Tensor) -> Summands:
        return self._hessians(x, self._rows.by_agent).dense()

    def hessian_blocks(self, x: Tensor) -> Summands:
        return self._hessians(x, self._rows.by_agent).blocks()

    def local_ridge(self, diagonal: Tensor) -> Tensor:
        """The rest of the pooled ridge, or a prior that is worth 1 + d²/m of the agent's m rows."""
        rows = torch.from_numpy(self._shapes.sizes.clip(1)[:, None]).to(self.x0)
        rest = (self._design.agents - 1) * self._quadratic.ridge[:, 0]
        rest = rest.repeat_interleave(diagonal.shape[1] // len(rest))
        return rest.maximum(diagonal * (1 + self.dim**2 / rows) / rows)

    def curvature(self, x: Tensor, rough: bool = False) -> Curvature:
        form = FORMS[self.form]
        if rough and self._rows.mixes and self.penalty.l2:
            with np.errstate(over="ignore"):  # what overflows fails the test below
                rows = self._rows.sample(self.form, torch.float32)
            single = SingleCurvature(form(self._hessians(x.float(), rows)))
            if single.is_well_conditioned(self.penalty.l2 / self._design.agents):
                return single
        rows = self._rows.sample(self.form, self.x0.dtype) if rough else self._rows.by_agent
        return form(self._hessians(x, rows))

    @property
    def curvature_width(self) -> int:
        return self.dim if self.form == "dense" else self._shape[0]

    def curvature_numbers(self) -> float:
        return self._shapes.numbers(self.form)

    def normalised(self, x: Tensor) -> Tensor:
        """A softmax ignores a number that is added for all classes, and the penalty does not."""
        if self.outputs == 1:
            return x
        grid = x.unflatten(-1, (-1, self.outputs))
        weights, rest = grid.tensor_split([self._design.width], -2)
        levels = torch.cat([self.penalty.level(weights), Penalty().level(rest)], -2)
        return (grid - levels).flatten(-2)

    def newton_step(self, gradient: Tensor, hessian: Tensor) -> Tensor:
        """The rows' rounding can hide the penalty on the classes' mean, so that is made stiff."""
        if self.l1_term:
            return super().newton_step(gradient, hessian)
        if (classes := self.outputs) > 1:
            stiffness = hessian.diagonal().view(-1, classes).mean(1) / classes
            hessian = hessian + torch.kron(stiffness.diag(), hessian.new_ones(classes, classes))
        return self.normalised(super().newton_step(self.normalised(gradient), hessian))

    def curvature_holds(self, x: Tensor, end: Tensor) -> bool:
        """One far-out row can make nearly all of a column's curvature, and lose it a hair away."""
        for shards, loss in self._rows.parts:
            logits, moves = (shards.times(v.unflatten(-1, self._shape)) for v in (x, end - x))
            if self.outputs > 1:
                moves = moves - moves.gather(1, logits.argmax(1, keepdim=True))
            if ((moves.abs() > _SHORT_MOVE) & (loss.curvature(logits).diagonal > 0)).any():
                return False
        return True

    def column_squares(self) -> Tensor:
        """No cell exceeds the root of its column's sum of squares."""
        rows = self._rows.features
        if isinstance(rows, np.ndarray):
            squares = np.einsum("rj,rj->j", rows, rows, dtype=float)
        else:
            squares = rows.astype(float).power(2).sum(0)
        # The intercept moves all rows alike, so their number does not enter.
        return tensor_like(np.append(squares, 1.0), self.x0).repeat_interleave(self.outputs)

    def error_bounds(self, x: Tensor, value: float, gradient: Tensor, row_sums: Tensor) -> Tensor:
        """The ridge makes the weights λ-strongly convex once the intercepts are minimised out.

        That centres the rows on their mean μ. The weights must be accurate beside themselves, as
        large intercepts could hide any error in them. The intercepts can still be off by ‖μ‖ times
        that error, which a solver's own estimate only sees through exact Hessians.
        """
        if not self.family.has_intercept:
            return self.weights_error(x, gradient).expand(2)
        means = (row_sums / row_sums[-1]).nan_to_num(0)  # an idle site has no mean
        grid, slopes = x.unflatten(-1, self._shape), gradient.unflatten(-1, self._shape)
        is_weight, level = self._is_penalised, slopes[self._intercepts]
        centred = slopes - means @ level
        if self.l1_term:
            centred *= self.l1_term.is_free(x, gradient).view_as(grid)
        weights_error = self.weights_error(grid * is_weight, centred)
        own_scale = (x.norm() / (grid * is_weight).norm()).nan_to_num(1).clamp(max=1e30)
        cautious = own_scale.maximum(1 + (means * is_weight).norm())
        scales = torch.stack([own_scale if self.form == "dense" else cautious, cautious])
        curvature = self.family.intercept_curvature(value, row_sums[-1].sum())
        return scales * weights_error + level.norm() * len(level) / curvature

    def weights_error(self, weights: Tensor, gradient: Tensor) -> Tensor:
        """The penalty's `distance`, for which the weights must be in the outcome's own unit."""
        unit = self._design.null_model.unit
        return self.penalty.distance(unit * weights, unit * gradient) / unit

    def row_sums(self) -> Tensor | None:
        """[w, intercepts]: the sum of the rows that each intercept serves."""
        if not self.penalty.identifies:
            return None
        if not self.family.has_intercept:
            return self.x0.new_zeros(1)
        weights = self.family.centring_weights(self._rows.response)
        if self._rows.blocks and self._intercepts.stop is None:
            blocks = [block for block, _ in self._rows.blocks]
            columns = tensor_like(weights, self.x0)[:, None].split([b.slots for b in blocks])
            parts = [b.transposed_times(c).total() for b, c in zip(blocks, columns, strict=True)]
            return torch.stack(parts).sum(0)
        shards = self._rows.by_agent.shards
        terms = shards.transposed_times(shards.arrange(weights)[:, None])
        if self._intercepts.stop is None:
            return terms.total()
        sums = self.x0.new_zeros(self._shape[0], self._design.agents)
        sums[:, self._own.start : self._own.stop] = terms.each()[..., 0].T
        return sums
