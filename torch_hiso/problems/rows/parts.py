"""Sums over a process's rows, which are either its `Shards` or a list of blocks."""

from collections.abc import Iterable, Sequence

from torch import Tensor

from torch_hiso.families.losses import Loss
from torch_hiso.problems.rows.shards import Shards
from torch_hiso.problems.rows.unarranged import Block
from torch_hiso.support.summands import Summands

Part = tuple[Shards | Block, Loss]
# The agents' losses [n] and gradients [n, w, K].
Terms = tuple[Summands, Summands]


def summed(parts: Iterable[tuple[Summands, ...]]) -> tuple[Summands, ...]:
    """The terms of one part, or those of many blocks, which are added as they come."""
    later = iter(parts)
    terms = next(later)
    for more in later:
        pairs = zip(terms, more, strict=True)
        terms = tuple(Summands.of((a.total() + b.total())[None]) for a, b in pairs)
    return terms


def loss_terms(parts: Sequence[Part], x: Tensor) -> Terms:
    """The terms at x, which is [w, K], or [n, w, K] for `Shards`."""

    def of_part(rows: Shards | Block, loss: Loss) -> Terms:
        losses, slopes = loss.value_and_slope(rows.times(x))
        return rows.sums(losses), rows.transposed_times(slopes)

    values, gradients = summed(of_part(*part) for part in parts)
    return values, gradients
