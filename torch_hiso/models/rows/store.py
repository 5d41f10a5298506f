"""How a linear model's rows are held: on which device, in which layout and at what precision."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_hiso.base.blocks import Features
from torch_hiso.base.checks import one_of, switch
from torch_hiso.base.hardware import CPU, fits, require_memory
from torch_hiso.models.curvature.forms import FORMS, Shapes
from torch_hiso.models.families.family import Family, Response
from torch_hiso.models.families.losses import Loss, WithOffset, tensor_like
from torch_hiso.models.rows.parts import Part, block_bytes, blocks_of, can_share
from torch_hiso.models.rows.shards import DenseShards, Shards, every
from torch_hiso.models.rows.sparse import BLOCK, SparseShards

# Room to leave beside the curvature for a solver's vectors, in multiples of d.
_SOLVER_VECTORS = 80
# About how many entries are read to tell the features' scale.
_SCALE_SAMPLE = 20_000
# Mixed precision pays from so many multiplications in a product of the rows with a softmax's
# weights, or in a factorisation of the agents' Hessians.
_PRODUCT_WORK, _FACTOR_WORK = 1e7, 1e8


@dataclass(frozen=True)
class Resources:
    """Choices that change a fit's time and memory, but not its optimum.

    With `exact_gradients`, mixed precision serves the curvature alone.
    """

    device: torch.device = CPU
    dtype: torch.dtype = torch.float64
    curvature: str = "auto"
    mixed_precision: bool | str = "auto"
    exact_gradients: bool = False

    def __post_init__(self) -> None:
        one_of("curvature", self.curvature, ("auto", *FORMS))


class Arranged(NamedTuple):
    shards: Shards
    loss: Loss


class RowStore:
    """The rows of one process, with `response.owners` counted from its first agent.

    `by_agent` has them arranged for sums by agent. Where totals will mostly do, `blocks` has them
    as they lie, with no copy. If it `mixes`, curvature may be float32, and if it `anchors`, so may
    the products behind a gradient.
    """

    def __init__(
        self,
        features: Features,
        response: Response,
        family: Family,
        shapes: Shapes,
        resources: Resources,
        all_agents: int,
        all_weight: float,
    ) -> None:
        self.features, self.response, self.shapes, self._family = features, response, shapes, family
        self.like = torch.empty(0, device=resources.device, dtype=resources.dtype)
        self._choose_precision(resources, all_agents, all_weight)
        # Where Hessians come from other rows, sums need none that are arranged by agent.
        in_place = (
            (self.mixes or shapes.strides("dense").max() > 1)
            and len(shapes.sizes) in (1, all_agents)
            and family.has_independent_rows
            and can_share(features)
        )
        self._require_room(in_place)
        self.blocks: list[Part] = []
        if in_place:
            for places, block in blocks_of(features, self.like):
                self.blocks.append((block, self._loss(response[places], self.like)))
        else:
            self.by_agent = self._arrange(features, response, self.like)
        self._samples: dict[torch.dtype, Arranged] = {}

    def _choose_precision(self, resources: Resources, agents: int, rows: float) -> None:
        """Decide from figures that all processes share, since a solver's decisions hang on it."""
        width, outputs = self.shapes.width, self.shapes.outputs
        wanted = switch("mixed_precision", resources.mixed_precision)
        is_able = self.like.dtype == torch.float64 and self._family.has_independent_rows
        # With one output, a product waits for memory and not for arithmetic.
        products_pay = outputs > 1 and rows * width * outputs >= _PRODUCT_WORK
        # Sparse rows have a quicker way to their Gram matrices in float32.
        gram_work = rows * width**2 * sparse.issparse(self.features)
        factors_pay = agents * width**3 + gram_work >= _FACTOR_WORK
        self.mixes = is_able and (products_pay or factors_pay if wanted == "auto" else bool(wanted))
        may_anchor = self.mixes and not resources.exact_gradients
        self.anchors = may_anchor and (products_pay or wanted != "auto")

    def _require_room(self, in_place: bool) -> None:
        shapes, like, is_sparse = self.shapes, self.like, sparse.issparse(self.features)
        # The scores hold two arrays of all rows' logits, and the curvature five more of its rows'.
        curved = shapes.sizes / (shapes.strides("shared") if in_place else 1)
        logits = (2 * shapes.sizes.sum() + 5 * curved.sum()) * shapes.outputs
        copies = 6 if is_sparse else 1.25
        if in_place:
            copies = block_bytes(self.features, like) / like.element_size() / shapes.entries
        if self.anchors and not (in_place and self.features.dtype == np.float32):
            copies += 0.5
        numbers = shapes.entries * copies + logits + shapes.width * shapes.outputs
        if is_sparse and like.device.type != "cpu":
            numbers += 2 * BLOCK
        halved = "dtype=float32, " if like.dtype == torch.float64 else ""
        remedy = f"Use {halved}fewer rows or classes, or more machines under torchrun."
        require_memory(numbers * like.element_size(), like.device, "The data", remedy)

    def form_summary(self, solver_matrices: int) -> list[float]:
        """This process's term for choosing the form of curvature."""
        shapes, size = self.shapes, self.like.element_size()
        others = _SOLVER_VECTORS * shapes.width * shapes.outputs
        if not self.blocks:
            others += 2 * shapes.entries
        needs = {form: shapes.numbers(form, solver_matrices) + others for form in FORMS}
        fitting = [form for form in FORMS if fits(needs[form] * size, self.like.device)]
        return shapes.summary(fitting, self.features[:: 1 + shapes.entries // _SCALE_SAMPLE])

    @cached_property
    def by_agent(self) -> Arranged:
        return self._arrange(self.features, self.response, self.like)

    @property
    def parts(self) -> list[Part]:
        """All the rows, in the layout that is cheapest for totals."""
        return self.blocks or [self.by_agent]

    def _arrange(self, features: Features, response: Response, like: Tensor) -> Arranged:
        layout: Callable[..., Shards] = SparseShards if sparse.issparse(features) else DenseShards
        shards = layout(features, response.owners, len(self.shapes.sizes), like)
        return self._with_loss(shards, response, like)

    def _with_loss(self, shards: Shards, response: Response, like: Tensor) -> Arranged:
        return Arranged(shards, self._loss(response.map(shards.in_slots), like))

    def _loss(self, response: Response, like: Tensor) -> Loss:
        loss = self._family.loss(response, self.shapes.outputs, like)
        if response.offset is None:
            return loss
        return WithOffset(loss, tensor_like(response.offset, like))

    def reweighted(self, weights: np.ndarray) -> Self:
        """The same rows, which are not copied, with other `weights` [R]."""
        other = copy.copy(self)
        other.response = replace(self.response, weights=weights)
        other.by_agent = self._with_loss(self.by_agent.shards, other.response, self.like)
        other.blocks, other._samples = [], {}
        return other

    def sample(self, form: str, dtype: torch.dtype) -> Arranged:
        """Every k-th row of each long shard, weighted to stand for the rest."""
        if dtype not in self._samples:
            strides, like = self.shapes.strides(form), self.like.to(dtype)
            if strides.max() > 1:
                kept = every(self.response.owners, self.shapes.sizes, strides)
                sample = self.response[kept]
                scaled = replace(sample, weights=sample.weights * strides[sample.owners])
                rows = self._arrange(self.features[kept], scaled, like)
            elif dtype == self.like.dtype:
                rows = self.by_agent
            elif self.blocks:
                rows = self._arrange(self.features, self.response, like)
            else:
                rows = self._with_loss(self.by_agent.shards.single, self.response, like)
            self._samples[dtype] = rows
        return self._samples[dtype]
