"""The agents' rows for a module, from tensors or data sets, handed out a few at a time."""

from collections.abc import Callable, Iterator, Sequence, Sized
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, default_collate

from torch_hiso.base.hardware import free_memory
from torch_hiso.errors import InputError

# Rows that take no more are copied once, to where the work is. Others are read again in each pass.
_KEPT_BYTES, _KEPT_SHARE_OF_GPU = 2**26, 0.25
_ROWS_READ_TWICE = 16
_FORMS = "Give a Dataset, a DataLoader or a pair of tensors (inputs, targets) for each agent."


class Batch(NamedTuple):
    """Rows, along the same first axes of all three."""

    inputs: Tensor
    targets: Tensor
    weights: Tensor


class Tiles(NamedTuple):
    """T tiles of h rows, each of one agent. `places` [T, h] are the rows' numbers at that agent."""

    batch: Batch
    owners: Tensor
    places: Tensor


@dataclass(frozen=True)
class _Source:
    """`size` rows, of which `read` returns the inputs and the targets at an array of places."""

    size: int
    read: Callable[[np.ndarray], Sequence[Any]]


def _pair(batch: Any) -> Sequence[Any]:
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise InputError(f"A row must be a pair (input, target), with no more parts. {_FORMS}")
    if not all(hasattr(part, "shape") and len(part.shape) for part in batch):
        raise InputError(f"A row's input and its target must each be one tensor. {_FORMS}")
    return batch


def _of_arrays(arrays: Any, chosen: np.ndarray | None = None) -> _Source:
    inputs, targets = _pair(arrays)
    if inputs.shape[0] != len(targets):
        raise InputError(
            f"An agent has {inputs.shape[0]} inputs and {len(targets)} targets. Give one of each "
            "for a row, along the first axis."
        )
    arrays = [a.tocsr() if sparse.issparse(a) else a for a in arrays]
    arrays = [a if sparse.issparse(a) or isinstance(a, Tensor) else np.asarray(a) for a in arrays]

    def read(places: np.ndarray) -> list[Any]:
        return [_dense_rows(a, places if chosen is None else chosen[places]) for a in arrays]

    return _Source(len(targets if chosen is None else chosen), read)


def _dense_rows(array: Any, places: np.ndarray) -> Any:
    if isinstance(array, Tensor) and array.layout != torch.strided:
        index = torch.from_numpy(places).to(array.device)
        return array.to_sparse_coo().index_select(0, index).to_dense()
    return array[places].toarray() if sparse.issparse(array) else array[places]


def _of_dataset(dataset: Any, chosen: np.ndarray, collate: Callable[..., Any]) -> _Source:
    if type(dataset) is TensorDataset and collate is default_collate:
        return _of_arrays(dataset.tensors, chosen)
    source = _Source(
        len(chosen), lambda at: _pair(collate([dataset[i] for i in chosen[at].tolist()]))
    )
    places = np.arange(min(source.size, _ROWS_READ_TWICE))
    if source.size and not all(map(_are_alike, source.read(places), source.read(places))):
        raise InputError(
            "A data set gives other values each time it is read, as with random augmentation, so "
            "the cost would change from step to step. Augment the rows beforehand, or leave it out."
        )
    return source


def _are_alike(first: Any, second: Any) -> bool:
    return torch.equal(*(torch.as_tensor(part).nan_to_num() for part in (first, second)))


def _source(data: Any) -> _Source:
    if isinstance(data, tuple | list) and len(data) == 2 and hasattr(data[0], "shape"):
        return _of_arrays(data)
    if isinstance(data, IterableDataset):
        data = DataLoader(data, batch_size=256)
    if not isinstance(data, DataLoader):
        if not isinstance(data, Sized) or hasattr(data, "shape") or isinstance(data, dict | str):
            raise InputError(f"An agent's rows are a {type(data).__name__}. {_FORMS}")
        return _of_dataset(data, np.arange(len(data)), default_collate)
    if isinstance(data.dataset, IterableDataset) or data.batch_sampler is None:
        # These can only be read from end to end.
        batches = [_pair(batch) for batch in data]
        if not batches:
            return _of_arrays((np.empty(0), np.empty(0)))
        return _of_arrays([_joined(parts) for parts in zip(*batches, strict=True)])
    # The sampler says which rows are the agent's. Their order and `drop_last` say nothing.
    chosen = data.sampler if data.batch_size else chain.from_iterable(data.batch_sampler)
    return _of_dataset(data.dataset, np.sort(np.fromiter(chosen, int)), data.collate_fn)


def _joined(parts: Sequence[Any]) -> Tensor:
    tensors = [torch.as_tensor(part).detach() for part in parts]
    if len(shapes := {tuple(tensor.shape[1:]) for tensor in tensors}) > 1:
        raise InputError(
            f"Rows have different shapes: {' and '.join(str(list(s)) for s in sorted(shapes))}. "
            "Pad or resize them to one."
        )
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors)


class AgentRows:
    """The rows of the n agents in one process, numbered one agent after the other.

    Attributes:
        sizes: [n], each agent's number of rows.
    """

    def __init__(
        self, sources: list[_Source], sizes: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        self.sizes, self._sources, self._weights = sizes, sources, weights
        self._source_starts = np.cumsum([0, *(source.size for source in sources)])
        self._like = torch.empty(0, device="cpu")
        self._kept: Batch | None = None

    @classmethod
    def of_agents(cls, datasets: Any) -> Self:
        """From a `Dataset`, a `DataLoader` or a pair of tensors for each agent."""
        if isinstance(datasets, Dataset | DataLoader | Tensor | dict):
            raise InputError(f"`datasets` is a {type(datasets).__name__}, and not a list. {_FORMS}")
        sources = [_source(data) for data in datasets]
        if not any(source.size for source in sources):
            raise InputError(f"There are no rows. {_FORMS}")
        return cls(sources, np.array([source.size for source in sources]))

    @classmethod
    def dealt(
        cls,
        inputs: Any,
        targets: Any,
        owners: np.ndarray,
        agents: int,
        weights: np.ndarray | None = None,
    ) -> Self:
        """From R rows, of which row r belongs to agent `owners[r]`, between 0 and n − 1."""
        order = np.argsort(owners, kind="stable")
        sources, sizes = [_of_arrays((inputs, targets), order)], np.bincount(owners, None, agents)
        return cls(sources, sizes, None if weights is None else np.asarray(weights)[order])

    def place(self, like: Tensor) -> None:
        """Hand out rows on the device of `like`, with their real numbers in its dtype."""
        self._like, self._kept, total = like, None, int(self.sizes.sum())
        self._sizes = torch.from_numpy(self.sizes).to(like.device)
        self._starts = self._sizes.cumsum(0) - self._sizes
        room = _KEPT_SHARE_OF_GPU * free_memory(like.device) if like.is_cuda else _KEPT_BYTES
        if total * sum(part.nbytes for part in self.sample(1)) <= room:
            self._kept = self._read(np.arange(total))

    def sample(self, rows: int) -> Batch:
        """So many rows, evenly spaced. They repeat if there are fewer, and are 0 if none."""
        total = int(self.sizes.sum())
        return self._read(np.arange(rows) * total // rows)

    def _read(self, numbers: np.ndarray) -> Batch:
        """The rows of these `numbers`, which must go from one source to the next."""
        which = np.searchsorted(self._source_starts, numbers, "right") - 1
        touched, firsts = np.unique(which, return_index=True)
        if not self.sizes.any():
            empty = [_joined([part]) for part in self._sources[0].read(numbers[:0])]
            pairs = [[part.new_zeros(len(numbers), *part.shape[1:]) for part in empty]]
            weights = np.zeros(len(numbers))
        else:
            pairs = [
                list(self._sources[source].read(part - self._source_starts[source]))
                for source, part in zip(touched, np.split(numbers, firsts[1:]), strict=True)
            ]
            weights = np.ones(len(numbers)) if self._weights is None else self._weights[numbers]
        inputs, targets = (_joined(parts) for parts in zip(*pairs, strict=True))
        for part in (inputs, targets):
            if (bad := ~part.isfinite().reshape(len(part), -1).all(1)).any():
                agent = np.searchsorted(
                    self.sizes.cumsum(), numbers[int(bad.int().argmax())], "right"
                )
                raise InputError(
                    f"The rows of agent {agent} hold NaN or infinity. Fill or remove those values."
                )
        # PyTorch's losses take classes in 64 bits only.
        targets = targets if targets.is_floating_point() else targets.long()
        parts = inputs, targets, torch.from_numpy(weights).double()
        return Batch(
            *(p.to(self._like if p.is_floating_point() else self._like.device) for p in parts)
        )

    def chunks(self, rows: int) -> Iterator[Batch]:
        """All rows, so many at a time, whoever owns them."""
        total = int(self.sizes.sum())
        for start in range(0, total, rows):
            if self._kept:
                yield Batch(*(part[start : start + rows] for part in self._kept))
            else:
                yield self._read(np.arange(start, min(total, start + rows)))

    def tiles(self, height: int, count: int) -> Iterator[Tiles]:
        """All rows, in `count` tiles at a time. An agent's last is padded with rows of weight 0."""
        tiles = -(-self.sizes // height)
        owners = np.repeat(np.arange(len(tiles)), tiles)
        firsts = (np.arange(len(owners)) - (tiles.cumsum() - tiles)[owners]) * height
        table = torch.from_numpy(np.stack([owners, firsts])).to(self._like.device)
        for start in range(0, len(owners), count):
            agents, first = table[:, start : start + count]
            places = first[:, None] + torch.arange(height, device=first.device)
            sizes = self._sizes[agents, None]
            yield self._tiles(agents, places.minimum(sizes - 1), places < sizes)

    def drawn(self, draws: Tensor, height: int, count: int) -> Iterator[Tiles]:
        """The rows that `draws` [n, b] in [0, 1) pick, weighted to stand for all rows."""
        holders = torch.from_numpy(np.flatnonzero(self.sizes)).to(self._like.device)
        for start in range(0, len(holders), count):
            agents = holders[start : start + count]
            sizes = self._sizes[agents, None]
            places = (draws[agents].double() * sizes).long().minimum(sizes - 1)
            for part in places.split(height, 1):
                yield self._tiles(agents, part, sizes.to(self._like) / draws.shape[1])

    def _tiles(self, owners: Tensor, places: Tensor, shares: Tensor) -> Tiles:
        numbers = (self._starts[owners, None] + places).flatten()
        if self._kept:
            rows = Batch(*(part.index_select(0, numbers) for part in self._kept))
        else:
            rows = self._read(numbers.numpy(force=True))
        inputs, targets, weights = (part.unflatten(0, places.shape) for part in rows)
        return Tiles(Batch(inputs, targets, weights * shares), owners, places)
