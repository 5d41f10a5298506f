"""Derivatives from `torch.func`, recorded once as the plain tensor calls that they come to.

A transform costs about half a millisecond each time it runs, which is most of a small job's step.
"""

from collections.abc import Callable
from functools import wraps
from threading import Lock
from typing import Any

import torch
from torch import Tensor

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
