"""The cost of any PyTorch module, with the rows shared out among agents."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_hiso.base.checks import number
from torch_hiso.base.tensors import Summands
from torch_hiso.exchange.group import Group
from torch_hiso.models.curvature.base import Curvature, DenseCurvature, positive
from torch_hiso.models.modules import convexity
from torch_hiso.models.modules.calls import FlatModule, Parameters
from torch_hiso.models.modules.kronecker import Blocks, KroneckerCurvature
from torch_hiso.models.modules.losses import Loss, by_row, curvature_roots
from torch_hiso.models.modules.rows import AgentRows, Batch, Tiles
from torch_hiso.models.problem import Advice, Problem

# The numbers that the rows of one chunk may take on their way through, on a CPU and on a GPU.
_CHUNK, _GPU_CHUNK = 2**22, 2**26
_TALLEST_TILE, _FIRST_ROWS, _TRIAL_ROWS = 128, 8, 128
_NOISE_NUMBERS = 2**16
_NEAR = 1e-3


@contextmanager
def _differentiating() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield


class ModuleProblem(Problem):
    """fᵢ = Σ weightᵣ loss(module(inputᵣ), targetᵣ) + l2/2 ‖w‖² / N over agent i's `rows`.

    x is the module's trainable parameters, and w all of them but the biases. Where a convex cost
    ignores the biases' mean, as a softmax does, a quadratic term holds that at 0.

    Args:
        all_agents: N, if other processes of the `group` hold some.
        dtype: that of the work. None is the module's own.
        scaling_remedies: what to advise a user whose inputs may be badly scaled.
    """

    form = "kronecker"

    @_differentiating()
    def __init__(
        self,
        module: nn.Module,
        loss: Loss,
        rows: AgentRows,
        l2: float,
        *,
        all_agents: int | None = None,
        group: Group | None = None,
        dtype: torch.dtype | None = None,
        scaling_remedies: Sequence[str] = ("standardise the inputs",),
    ) -> None:
        self.agents, self._rows, self.l2 = len(rows.sizes), rows, number("l2", l2, zero=True)
        self._all_agents, self.may_be_singular = all_agents or self.agents, not l2
        self.row_counts, self._scaling_remedies = rows.sizes, scaling_remedies
        self._flat = flat = FlatModule(module, dtype)
        self.x0, self.write = flat.x0, flat.write
        rows.place(self.x0)
        first = rows.sample(_FIRST_ROWS)
        outputs, row_numbers = flat.try_on(first.inputs)
        self._numbers = _GPU_CHUNK if self.x0.is_cuda else _CHUNK
        self._chunk = max(1, self._numbers // row_numbers)
        # A rare class's weight, or a rare ignored row, shows in only some of the batches.
        batches = (
            (self.outputs_at(self.x0, batch.inputs), batch.targets)
            for batch in rows.chunks(self._chunk)
        )
        self._row_losses = by_row(loss, outputs.detach(), first.targets, batches)

        self._biases = [name for name in flat.slices if "bias" in name.rpartition(".")[2]]
        self._is_bias = torch.zeros_like(self.x0, dtype=torch.bool)
        for name in self._biases:
            self._is_bias[flat.slices[name]] = True
        level = self._is_bias.to(self.x0)
        trial = rows.sample(min(self._chunk, _TRIAL_ROWS))

        def losses(x: Tensor, rows: Batch = trial) -> Tensor:
            return self._losses(flat.parameters(x), rows)

        is_convex = convexity.is_convex(losses, flat, self._is_bias)
        flat.require_steady_buffers()
        is_curved = is_convex and convexity.is_curved(losses, self.x0)
        if is_convex and not is_curved and trial.targets.is_floating_point():
            # Huber's loss is curved only near its targets.
            near = trial._replace(targets=self.outputs_at(self.x0, trial.inputs) + _NEAR)
            is_alike = near.targets.numel() == trial.targets.numel()
            is_curved = is_alike and convexity.is_curved(partial(losses, rows=near), self.x0)
        is_level = is_convex and convexity.ignores(losses, self.x0, level)
        found = [is_convex, not is_curved, is_level, int(rows.sizes.max())]
        convex, straight, levels, sizes = zip(*(group or Group()).gather(found), strict=True)
        self.is_convex = all(convex) and not all(straight)
        self._height = min(_TALLEST_TILE, self._chunk, max(sizes))
        self._ridge = (1 - level) * (l2 / self._all_agents)
        self._level = nn.functional.normalize(level, dim=0) * (self.is_convex and all(levels))
        self._level_ridge = (l2 or 1) / self._all_agents
        self.x0 = self.normalised(self.x0)

    def outputs_at(self, x: Tensor, inputs: Tensor) -> Tensor:
        """The module's outputs at x [d] for `inputs`, which are on its device, in its dtype."""
        with torch.no_grad():
            parameters = self._flat.parameters(x)
            return torch.cat([self._flat(parameters, part) for part in inputs.split(self._chunk)])

    def _losses(self, parameters: Parameters, rows: Batch) -> Tensor:
        """The weighted losses of `rows` [R], or of tiles [T, h] with their own `parameters`."""
        if rows.weights.ndim == 1:
            return (
                self._row_losses(self._flat(parameters, rows.inputs), rows.targets) * rows.weights
            )
        outputs = self._flat.over_tiles(self._flat, parameters, rows.inputs)
        losses = self._row_losses(outputs.flatten(0, 1), rows.targets.flatten(0, 1))
        return losses.view_as(rows.weights) * rows.weights

    @_differentiating()
    def _terms(self, x: Tensor, rows: Batch) -> tuple[Tensor, Tensor]:
        """The loss and its gradient, at x [d] for rows, or at x [T, d] for each tile."""
        leaves = {n: p.detach().requires_grad_() for n, p in self._flat.parameters(x).items()}
        values = self._losses(leaves, rows).sum(-1)
        parts = torch.autograd.grad(values.sum(), [*leaves.values()], materialize_grads=True)
        return values.detach(), torch.cat(
            [p.to_dense().reshape(*x.shape[:-1], -1) for p in parts], -1
        )

    def _tile_count(self, height: int, numbers_a_tile: int) -> int:
        return max(1, min(self._chunk // height, self._numbers // numbers_a_tile))

    def _all_tiles(self, numbers_a_tile: int) -> Iterable[Tiles]:
        return self._rows.tiles(self._height, self._tile_count(self._height, numbers_a_tile))

    def _pull(self, x: Tensor) -> Tensor:
        """The gradient of one agent's share of the penalty, which is linear in x [..., d]."""
        return x * self._ridge + (x @ self._level)[..., None] * (self._level_ridge * self._level)

    def _by_agent(self, x: Tensor, chunks: Iterable[Tiles]) -> tuple[Tensor, Tensor]:
        x = x.expand(self.agents, -1)
        gradients = self._pull(x)
        values = torch.linalg.vecdot(gradients, x) / 2
        for tiles in chunks:
            value, gradient = self._terms(x[tiles.owners], tiles.batch)
            values.index_add_(0, tiles.owners, value)
            gradients.index_add_(0, tiles.owners, gradient)
        return values, gradients

    def _in_all(self, x: Tensor) -> tuple[Tensor, Tensor]:
        gradient = self._pull(x) * self.agents
        value = gradient.dot(x) / 2
        for rows in self._rows.chunks(self._chunk):
            terms = self._terms(x, rows)
            value, gradient = value + terms[0], gradient.add_(terms[1])
        return value, gradient

    def evaluate(self, x: Tensor) -> tuple[Summands, Summands]:
        each = cache(lambda: self._by_agent(x, self._all_tiles(self.dim)))
        if x.ndim == 2:
            return Summands.of(each()[0]), Summands.of(each()[1])
        total = cache(partial(self._in_all, x))
        return (
            Summands(lambda: each()[0], lambda: total()[0]),
            Summands(lambda: each()[1], lambda: total()[1]),
        )

    def batch_gradients(self, x: Tensor, draws: Tensor) -> Tensor:
        height = min(draws.shape[1], self._chunk)
        return self._by_agent(
            x, self._rows.drawn(draws, height, self._tile_count(height, self.dim))
        )[1]

    @_differentiating()
    def _hessian(self, x: Tensor, rows: Batch, names: Sequence[str]) -> Tensor:
        """As `_terms`, the loss's Hessian [..., m, m] by the parameters of these `names`."""
        parameters = self._flat.parameters(x)
        parts = [x[..., self._flat.slices[name]] for name in names]
        moved = torch.cat(parts, -1).requires_grad_()
        for name, part in zip(names, moved.split([p.shape[-1] for p in parts], -1), strict=True):
            parameters[name] = part.reshape(parameters[name].shape)
        (slope,) = torch.autograd.grad(
            self._losses(parameters, rows).sum(), moved, create_graph=True
        )

        def column(unit: Tensor) -> Tensor:
            return torch.autograd.grad(slope, moved, unit.expand_as(slope), retain_graph=True)[0]

        units = torch.eye(moved.shape[-1], device=x.device, dtype=x.dtype)
        at_once = max(1, 4 * self._chunk // rows.weights.numel())
        return torch.func.vmap(column, out_dims=-1, chunk_size=at_once)(units)

    def _penalty_hessian(self, kept: Tensor | slice = slice(None)) -> Tensor:
        level = self._level[kept]
        return self._ridge[kept].diag().addr_(level, level, alpha=self._level_ridge)

    def _total_hessian(self, x: Tensor, names: Sequence[str], kept: Tensor | slice) -> Tensor:
        parts = (self._hessian(x, rows, names) for rows in self._rows.chunks(self._chunk))
        return sum(parts, self._penalty_hessian(kept) * self.agents)

    def hessians(self, x: Tensor) -> Summands:
        names = list(self._flat.slices)

        def each() -> Tensor:
            matrices = self._penalty_hessian().repeat(self.agents, 1, 1)
            for tiles in self._all_tiles(self.dim**2):
                points = x.expand(self.agents, -1)[tiles.owners]
                matrices.index_add_(0, tiles.owners, self._hessian(points, tiles.batch, names))
            return matrices

        if x.ndim == 2:
            return Summands(each, lambda: each().sum(0))
        return Summands(each, partial(self._total_hessian, x, names, slice(None)))

    def suit(self, needs_hessians: bool) -> None:
        self.form = "dense" if needs_hessians else "kronecker"

    @cached_property
    @_differentiating()
    def _blocks(self) -> Blocks:
        return Blocks(self._flat, self._rows.sample(self._height).inputs, self._all_agents)

    @_differentiating()
    def curvature(self, x: Tensor, rough: bool = False) -> Curvature:
        if self.form == "dense":
            return DenseCurvature(self.hessians(x).each)
        chunks = self._all_tiles(self._blocks.numbers)
        sums = self._blocks.sums(x, self.agents, chunks, self._roots)
        return KroneckerCurvature(self._blocks, sums, self.l2)

    def _roots(self, outputs: Tensor, tiles: Tiles) -> Tensor:
        """A row's noise depends only on its place at its agent, and not on the process."""
        width, generator = outputs.shape[2:].numel(), torch.Generator().manual_seed(0)
        table = torch.randn(
            max(8, _NOISE_NUMBERS // width), width, generator=generator, device="cpu"
        )
        noise = table.to(outputs)[tiles.places.flatten() % len(table)]
        _, targets, weights = (part.flatten(0, 1) for part in tiles.batch)
        roots = curvature_roots(self._row_losses, outputs.flatten(0, 1), targets, noise)
        return (roots.view(len(weights), -1) * weights.sqrt()[:, None]).view_as(outputs)

    def curvature_numbers(self) -> float:
        if self.form == "dense":
            return 4 * self.agents * self.dim**2
        return self.agents * (5 * self._blocks.numbers + 4 * self.dim) + 4 * self._numbers

    def identity(self) -> dict[str, Any]:
        shapes = {name: list(p.shape) for name, p in self._flat.parameters(self.x0).items()}
        return {"l2": self.l2, "parameters": shapes} | super().identity()

    def advice(self) -> Advice:
        remedies = [*self._scaling_remedies, f"raise l2 from {self.l2:g}"]
        if not self.is_convex:
            return Advice(remedies, "", "A cost that is not convex may go on falling for long.")
        cause = "With l2=0, classes that can be separated have no optimum."
        return (
            Advice(remedies, "Rounding may hide the optimum.")
            if self.l2
            else Advice(remedies, cause, cause)
        )

    def normalised(self, x: Tensor) -> Tensor:
        return x - (x @ self._level)[..., None] * self._level

    def distance(self, x: Tensor, gradient: Tensor, total: Callable[[Tensor], Tensor]) -> float:
        """The ridge makes the weights λ-strongly convex once the biases are minimised out.

        The biases are then off by their own Newton step, and by the weights' error times the
        `lever` with which the two trade off.
        """
        if not (self.l2 and self._biases):
            return gradient.norm().item() / self.l2 if self.l2 else math.inf
        hessian = total(self._total_hessian(x, self._biases, self._is_bias))
        slope = gradient[self._is_bias]
        step = self.newton_step(slope, hessian)
        moved = total(self._in_all(x - torch.zeros_like(x).masked_scatter(self._is_bias, step))[1])
        lever = ((moved - gradient).norm() / slope.norm()).nan_to_num(0, 0)
        return (moved.norm() / self.l2 * (1 + lever) + 2 * step.norm()).nan_to_num(math.inf).item()

    def newton_step(self, gradient: Tensor, hessian: Tensor) -> Tensor:
        """A module may have parameters that change nothing, and the step leaves those out.

        It is NaN if the cost slopes where it has no curvature, as Huber's does far out.
        """
        scale = positive(hessian.diagonal()).rsqrt()
        inverse = torch.linalg.pinv((hessian * scale * scale[:, None]).nan_to_num(), hermitian=True)
        step = scale * (inverse @ (scale * gradient))
        rounding = torch.finfo(step.dtype).eps ** 0.5 * (hessian.diagonal() + gradient.abs())
        is_solved = ((hessian @ step - gradient).abs() <= rounding).all()
        return step.where(is_solved & hessian.any(), torch.nan)
