"""Three small things that PyTorch lacks: lazy sums, plain CSR matrices, and recorded derivatives.

A transform costs about half a millisecond each time it runs, which is most of a small job's step.
"""

import warnings
from collections.abc import Callable
from functools import wraps
from threading import Lock
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Summands(NamedTuple):
    """Two lazy views of the same terms, so that a sum need not store them all.

    `each()` is [n, ...], a term for each agent of this process. `total()` is their sum, and is for
    the network and the observer alone: a solver that called it would learn without paying.
    """

    each: Callable[[], Tensor]
    total: Callable[[], Tensor]

    @classmethod
    def of(cls, terms: Tensor) -> "Summands":
        return cls(lambda: terms, lambda: terms.sum(0))

    def plus(self, common: Tensor, agents: int) -> "Summands":
        """Add the same tensor to the term of each of the `agents` agents."""
        return Summands(
            lambda: self.each() + common, lambda: self.total().add(common, alpha=agents)
        )

    def flat(self) -> "Summands":
        return Summands(lambda: self.each().flatten(1), lambda: self.total().flatten())


def csr(row_starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A CSR matrix from arrays that are known to be valid."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            row_starts, columns, values, shape, device=values.device, check_invariants=False
        )


_recording = Lock()


def recorded(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of floating tensors that makes the same calls whatever their sizes."""
    replays: dict[torch.dtype, Callable[..., Any]] = {}

    @wraps(function)
    def replay(*tensors: Tensor) -> Any:
        dtype = tensors[0].dtype
        if dtype not in replays:
            replays[dtype] = _record(function, tensors)
        return replays[dtype](*tensors)

    return replay


def _record(function: Callable[..., Any], like: tuple[Tensor, ...]) -> Callable[..., Any]:
    from torch.fx.experimental.proxy_tensor import make_fx

    # The record outlives the caller's modes, so none of them may shape it.
    with (
        _recording,
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
    ):
        examples = [torch.ones([2] * t.ndim, dtype=t.dtype, device="cpu") for t in like]
        module = make_fx(function)(*examples)
    for node in list(module.graph.nodes):
        if node.target is torch.ops.aten.detach.default:
            node.replace_all_uses_with(node.args[0])
    module.graph.eliminate_dead_code()
    module.recompile()
    return module.forward
