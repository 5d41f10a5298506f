"""A module's Gauss-Newton matrix, as two Kronecker factors for each linear layer (K-FAC).

A layer's block is A ⊗ S: the second moments of its inputs, and of the gradients at its outputs.
Every other parameter has a diagonal. docs/method.md has the damping.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_hiso.base.tensors import Summands
from torch_hiso.models.curvature.base import Cholesky, Curvature, Factorisation, positive, shifted
from torch_hiso.models.modules.calls import FlatModule, Parameters, hooked, linear_layers
from torch_hiso.models.modules.rows import Tiles

# A factor keeps only its diagonal if it is wider, or if all agents' together would hold more.
_WIDEST, _MOST_NUMBERS = 2100, 2**27
# The damping, as a multiple of the ridge, and at least as a share of a block's mean diagonal.
_DAMPING, _LEAST_DAMPING = 10.0, 1e-4


@dataclass(frozen=True)
class Layer:
    """A linear layer. `calls` has the shape of its output at each call, for a tile of rows."""

    module: nn.Linear
    weight: str
    bias: str | None
    calls: list[torch.Size]

    @property
    def widths(self) -> tuple[int, int]:
        return self.module.in_features + bool(self.bias), self.module.out_features


class Blocks:
    """Which parameters of the `flat` module have factors, as it runs on one tile's `inputs`."""

    def __init__(self, flat: FlatModule, inputs: Tensor, all_agents: int) -> None:
        self.flat, self.all_agents = flat, all_agents
        linear = linear_layers(flat.module)
        calls: dict[str, list[torch.Size]] = {name: [] for name in linear}

        def note(name: str, _layer: nn.Module, given: tuple[Tensor, ...], output: Tensor) -> None:
            if given:
                calls[name].append(output.shape)

        with hooked(linear, note):
            flat(flat.parameters(flat.x0), inputs)
        self.layers: dict[str, Layer] = {}
        self.others = list(flat.slices)
        for name, module in linear.items():
            weight, bias = flat.name_of(module.weight), flat.name_of(module.bias)
            if calls[name] and weight in self.others and bias in (None, *self.others):
                self.layers[name] = Layer(module, weight, bias, calls[name])
                self.others = [other for other in self.others if other not in (weight, bias)]

    @property
    def numbers(self) -> int:
        """How many numbers one agent's sums hold."""
        return sum(map(math.prod, self.shapes()))

    def shapes(self) -> list[tuple[int, ...]]:
        """Of one agent's sums: A and S for each layer, and then each other parameter's diagonal."""
        widths = [width for layer in self.layers.values() for width in layer.widths]
        is_whole = [w <= _WIDEST and self.all_agents * w * w <= _MOST_NUMBERS for w in widths]
        factors = [(w, w) if whole else (w,) for w, whole in zip(widths, is_whole, strict=True)]
        slices = (self.flat.slices[name] for name in self.others)
        return [*factors, *((place.stop - place.start,) for place in slices)]

    def sums(
        self,
        x: Tensor,
        agents: int,
        chunks: Iterable[Tiles],
        roots: Callable[[Tensor, Tiles], Tensor],
    ) -> list[Tensor]:
        """Each agent's sums at x [d], as in `shapes`, and last its rows' weight [n, 1].

        `roots(outputs, tiles)` are the roots of the rows' curvature by their outputs.
        """
        sums = [x.new_zeros(agents, *shape) for shape in (*self.shapes(), (1,))]
        for tiles in chunks:
            for total, term in zip(sums, self._terms(x, tiles, roots), strict=True):
                squares = term.mT @ term if total.ndim == 3 else term.square().sum(1)
                total.index_add_(0, tiles.owners, squares)
        return sums

    def _terms(
        self, x: Tensor, tiles: Tiles, roots: Callable[[Tensor, Tiles], Tensor]
    ) -> list[Tensor]:
        """For each sum, the vectors [T, m, w] whose outer products it adds up."""
        count, weights = len(tiles.owners), tiles.batch.weights
        common = self.flat.parameters(x)
        own = {name: common[name].expand(count, *common[name].shape) for name in self.others}
        # The gradient at a layer's output is that of a zero which is added there.
        zeros = {
            name: [x.new_zeros(count, *shape) for shape in layer.calls]
            for name, layer in self.layers.items()
        }
        leaves = [z for each in zeros.values() for z in each] + [own[n] for n in self.others]
        for leaf in leaves:
            leaf.requires_grad_()

        def run(own: Parameters, zeros: dict[str, list[Tensor]], inputs: Tensor) -> Any:
            seen: dict[str, list[Tensor]] = {name: [] for name in zeros}

            def add(name: str, _layer: nn.Module, given: tuple[Tensor, ...], out: Tensor) -> Tensor:
                if (
                    not given
                    or tuple(out.shape) not in self.layers[name].calls[len(seen[name]) :][:1]
                ):
                    return out  # a call that depends on the data
                seen[name].append(given[0].detach().reshape(-1, given[0].shape[-1]))
                return out + zeros[name][len(seen[name]) - 1]

            with hooked({name: layer.module for name, layer in self.layers.items()}, add):
                outputs = self.flat(common | own, inputs)
            for name, layer in self.layers.items():
                for shape in layer.calls[len(seen[name]) :]:
                    seen[name].append(x.new_zeros(shape[:-1].numel(), layer.module.in_features))
            return outputs, {name: torch.cat(parts) for name, parts in seen.items()}

        outputs, inputs = self.flat.over_tiles(run, own, zeros, tiles.batch.inputs)
        found = iter(
            torch.autograd.grad(outputs, leaves, roots(outputs, tiles), materialize_grads=True)
        )
        terms, scale = [], weights.sqrt()[..., None]
        for name, layer in self.layers.items():
            given = pad(inputs[name], (0, 1), value=1.0) if layer.bias else inputs[name]
            is_by_row = given.shape[1] == weights.shape[1]
            # A layer that runs on each token of a row has the mean over them as its A.
            share = scale if is_by_row else (weights.sum(1) / given.shape[1]).sqrt()[:, None, None]
            at_outputs = [next(found).reshape(count, -1, shape[-1]) for shape in layer.calls]
            terms += [given * share, torch.cat(at_outputs, 1)]
        # The rows' roots have random signs, so the square of their sum stands for their squares.
        return [*terms, *(rest.to_dense().reshape(count, 1, -1) for rest in found), scale]


def _diagonal(sums: Tensor) -> Tensor:
    return sums.diagonal(dim1=1, dim2=2) if sums.ndim == 3 else sums


class KroneckerCurvature(Curvature):
    """From the `sums` of `blocks`. Its diagonal is theirs, end to end. `l2` is the pooled ridge."""

    def __init__(self, blocks: Blocks, sums: list[Tensor], l2: float) -> None:
        self._blocks, self._sums, self._l2 = blocks, sums, l2

    def diagonal(self) -> Summands:
        return Summands.of(torch.cat([_diagonal(sums) for sums in self._sums], 1))

    def filled(
        self, mean_diagonal: Tensor, fill: float, lift: Tensor | None = None
    ) -> Factorisation:
        """An agent's moments stand for those of all rows, and its say is its share of them."""
        *sums, weight = self._sums
        *means, mean_weight = mean_diagonal.split([part.shape[1] for part in self._sums])
        share = weight / positive(mean_weight)
        agents, layers = self._blocks.all_agents, self._blocks.layers
        ridge = _DAMPING * self._l2 / agents
        scaled = []
        for own, mean in zip(sums, means, strict=True):
            moments = own / positive(share).view(-1, *[1] * (own.ndim - 1))
            scaled.append((moments, (fill * mean - _diagonal(moments)).clamp(min=0), mean))
        inverses = []
        for index, layer in enumerate(layers.values()):
            (A, A_fill, A_mean), (S, S_fill, S_mean) = scaled[2 * index : 2 * index + 2]
            a = positive(A_mean[: layer.module.in_features].mean())
            s = positive(S_mean.mean())
            # The block is A ⊗ S over the rows' weight, and each factor gets this share of its size.
            damping = (ridge * mean_weight / (a * s) + _LEAST_DAMPING).sqrt()
            A_fill[:, : layer.module.in_features] += damping * a
            inverses += [_inverse(A, A_fill), _inverse(S, S_fill + damping * s)]
            inverses[-1] *= (share * mean_weight).view(-1, *[1] * (S.ndim - 1))
        for _, _, mean in scaled[2 * len(layers) :]:
            # So few draws say little at one agent, and all know the mean.
            inverses.append(share / positive(mean + fill * mean.mean() + ridge))
        return _Inverses(self._blocks, inverses)

    def pivots(self, mean_diagonal: Tensor, fill: float, agents: int) -> None:
        return None


def _inverse(moments: Tensor, extra: Tensor) -> Tensor:
    if moments.ndim == 2:
        return 1 / positive(moments + extra)
    roots = Cholesky(shifted(moments, extra)).inverse_roots()
    return roots.mT @ roots


class _Inverses(Factorisation):
    def __init__(self, blocks: Blocks, inverses: list[Tensor]) -> None:
        self._blocks, self._inverses = blocks, inverses

    def _times(self, q: Tensor) -> Tensor:
        flat, inverses = self._blocks.flat, iter(self._inverses)
        parts, solved = flat.parameters(q), {}
        for layer in self._blocks.layers.values():
            A, S, grid = next(inverses), next(inverses), parts[layer.weight]
            if layer.bias:
                grid = torch.cat([grid, parts[layer.bias][..., None]], -1)
            grid = grid @ A if A.ndim == 3 else grid * A[:, None]
            grid = S @ grid if S.ndim == 3 else grid * S[..., None]
            solved[layer.weight] = grid[..., : layer.module.in_features].flatten(1)
            if layer.bias:
                solved[layer.bias] = grid[..., -1]
        for name in self._blocks.others:
            solved[name] = q[..., flat.slices[name]] * next(inverses)
        return torch.cat([solved[name] for name in flat.slices], 1)

    def solve(self, q: Tensor) -> Summands:
        return Summands.of(self._times(q))

    def solve_and_measure(self, q: Tensor, y: Tensor) -> tuple[Summands, Summands]:
        return self.solve(q), Summands.of(self._times(y) @ y)
