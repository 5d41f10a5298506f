"""A module as a function of one flat vector of its trainable parameters."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd
from torch.nn.parallel import DistributedDataParallel

from torch_hiso.errors import InputError

Parameters = dict[str, Tensor]
_TABLES = nn.Embedding, nn.EmbeddingBag


@contextmanager
def hooked(layers: Mapping[str, nn.Module], hook: Callable[..., Any]) -> Iterator[None]:
    """Call `hook(name, layer, inputs, output)` after each of the `layers`, before its own hooks."""
    with ExitStack() as stack:
        for name, layer in layers.items():
            stack.enter_context(layer.register_forward_hook(partial(hook, name), prepend=True))
        yield


def linear_layers(module: nn.Module) -> dict[str, nn.Linear]:
    """By name. A subclass with a `forward` of its own may do anything, so it does not count."""
    return {
        name: layer
        for name, layer in module.named_modules()
        if isinstance(layer, nn.Linear) and type(layer).forward is nn.Linear.forward
    }


class FlatModule:
    """Runs `module` in `dtype` at any point x [d], and leaves the module as it is.

    Attributes:
        x0: [d], the module's trainable parameters, in the order of `named_parameters`.
        slices: where each of them is in x.
    """

    def __init__(self, module: nn.Module, dtype: torch.dtype | None = None) -> None:
        self.module = module
        self._trained = {n: p for n, p in module.named_parameters() if p.requires_grad}
        _require_trainable(module, self._trained)
        self.x0 = torch.cat([p.detach().flatten() for p in self._trained.values()]).to(dtype=dtype)
        own = dict(module.named_parameters()) | dict(module.named_buffers())
        buffers = {name: buffer.clone() for name, buffer in module.named_buffers()}
        self._fixed = {
            name: tensor.detach().to(self.x0) if tensor.is_floating_point() else tensor
            for name, tensor in (own | buffers).items()
            if name not in self._trained
        }
        # PyTorch's own tying does not put back the weights of a layer that has two names.
        names = {id(tensor): name for name, tensor in own.items()}
        self._ties = {
            place: names[id(tensor)]
            for prefix, layer in module.named_modules()
            for members in (layer.named_parameters, layer.named_buffers)
            for place, tensor in members(prefix, recurse=False, remove_duplicate=False)
        }
        self.slices, start = {}, 0
        for name, parameter in self._trained.items():
            self.slices[name] = slice(start, start := start + parameter.numel())
        self._is_batchable = True
        self._row_shape: torch.Size | None = None

        tables = [layer for layer in module.modules() if isinstance(layer, _TABLES)]
        self._sparse = [table for table in tables if table.sparse]
        # A padding row has no gradient, so it is a constant, and x holds 0 in its place.
        self._paddings: dict[str, tuple[Tensor, Tensor]] = {}
        for table in tables:
            if table.padding_idx is not None and (key := self.name_of(table.weight)):
                row = self.parameters(self.x0)[key][table.padding_idx]
                rows = torch.arange(len(table.weight), device=row.device)[:, None]
                self._paddings.setdefault(key, (rows == table.padding_idx, row.clone()))
                row.zero_()

    def parameters(self, x: Tensor) -> Parameters:
        """Views of x [..., d], each in its parameter's shape."""
        return {
            name: x[..., self.slices[name]].reshape((*x.shape[:-1], *parameter.shape))
            for name, parameter in self._trained.items()
        }

    def name_of(self, parameter: Tensor | None) -> str | None:
        """The name of a trainable parameter, or None for anything else."""
        return next((name for name, p in self._trained.items() if p is parameter), None)

    def write(self, x: Tensor) -> None:
        """Copy x [d] into the module."""
        with torch.no_grad():
            for name, values in self._padded(self.parameters(x)).items():
                self._trained[name].copy_(values)

    def _padded(self, parameters: Parameters) -> Parameters:
        return parameters | {
            name: row.where(is_padding, parameters[name])
            for name, (is_padding, row) in self._paddings.items()
        }

    def __call__(self, parameters: Parameters, inputs: Tensor) -> Tensor:
        values = self._padded(parameters) | self._fixed
        tied = {place: values[name] for place, name in self._ties.items()}
        with ExitStack() as stack:
            for table in self._sparse:  # few operations take a sparse gradient
                stack.callback(setattr, table, "sparse", True)
                table.sparse = False
            # A module may change its input in place, and the rows are used again.
            outputs = functional_call(self.module, tied, (inputs.clone(),), tie_weights=False)
        if self._row_shape is None:
            return outputs
        return outputs.reshape((len(inputs), *self._row_shape))  # `squeeze` drops a lone row's axis

    def over_tiles(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Map a `function` of one tile over the first axis of all tensors in the `arguments`."""
        if self._is_batchable:
            with sdpa_kernel(SDPBackend.MATH):  # fused attention has no batching rule
                return vmap(function)(*arguments)
        tree_map = torch.utils._pytree.tree_map
        tiles = range(len(arguments[-1]))
        results = [function(*tree_map(lambda t, i=i: t[i], arguments)) for i in tiles]
        return tree_map(lambda *parts: torch.stack(parts), *results)

    def try_on(self, inputs: Tensor) -> tuple[Tensor, int]:
        """Refuse a module whose cost is no sum over rows, such as the few `inputs`.

        Returns their outputs, and about how many numbers a row takes on its way through.
        """
        parameters, sizes = self.parameters(self.x0), [inputs.numel()]

        def count(_name: str, _layer: nn.Module, _inputs: Any, output: Any) -> None:
            parts = output if isinstance(output, tuple) else (output,)
            sizes.extend(part.numel() for part in parts if isinstance(part, Tensor))

        with hooked(dict(self.module.named_modules()), count):
            outputs = self(parameters, inputs)
        if not isinstance(outputs, Tensor) or outputs.shape[:1] != inputs.shape[:1]:
            raise InputError(
                "The module must return one tensor, whose first axis is the row. Wrap it in one "
                "that returns only that."
            )
        self._row_shape = outputs.shape[1:]
        if not _agree(outputs, self(parameters, inputs)):
            raise InputError(
                "The module gives other outputs each time, as with dropout, so the cost would "
                "change from step to step. Call module.eval() first, and raise l2 instead."
            )
        half = len(inputs) // 2
        if not _agree(outputs[:half], self(parameters, inputs[:half])):
            raise InputError(
                "The module's output for a row depends on the other rows of its batch, so agents "
                "could not reach the pooled model. Normalise with LayerNorm or GroupNorm, and "
                "give sequence layers batch_first=True."
            )
        try:
            tiled = self.parameters(self.x0.expand(2, -1).clone().requires_grad_())
            self.over_tiles(self, tiled, torch.stack([inputs[:2]] * 2)).sum().backward()
        except RuntimeError:
            # Recurrent layers, and Python's `if` on a tensor, have no batching rule.
            self._is_batchable = False
        return outputs, sum(sizes) // len(inputs)

    def require_steady_buffers(self) -> None:
        """Refuse a module whose calls so far have changed a buffer."""
        for name, before in self.module.named_buffers():
            after = self._fixed[name].to_dense()
            if not after.allclose(before.to(after).to_dense(), equal_nan=True):
                raise InputError(
                    f"The module changes its buffer {name!r} as it runs, so the cost would change "
                    "from step to step. Call module.eval() first, which keeps it as it is."
                )


def _agree(first: Tensor, second: Tensor) -> bool:
    slack = torch.finfo(first.dtype).eps ** 0.4 * first.nan_to_num().abs().max().item()
    return first.shape == second.shape and first.allclose(second, 0, slack, equal_nan=True)


def _require_trainable(module: nn.Module, trained: Mapping[str, Tensor]) -> None:
    if not trained:
        raise InputError("The module has nothing to train. Set requires_grad on some parameters.")
    if any(map(nn.parameter.is_lazy, module.parameters())):
        raise InputError("The module has lazy layers. Call it once on a batch, to give them sizes.")
    if len({p.device for p in module.parameters()}) > 1 or any(
        p.is_complex() for p in trained.values()
    ):
        raise InputError("The module's parameters must be real, and on one device. Use module.to.")
    for name, layer in module.named_modules():
        what = f"The module's {type(layer).__name__} layer {name!r}"
        if isinstance(layer, torch.jit.ScriptModule | nn.DataParallel | DistributedDataParallel):
            raise InputError(
                f"torch.func can't run a {type(layer).__name__}. Give the plain module, as it was "
                "before it was scripted or wrapped."
            )
        if isinstance(layer, _TABLES) and layer.max_norm is not None:
            raise InputError(
                f"{what} rescales its weights as it runs, so the cost would change from step to "
                "step. Leave out max_norm, and raise l2 instead."
            )
        if isinstance(layer, _BatchNorm) and (layer.training or layer.running_mean is None):
            raise InputError(
                f"{what} makes a row's output depend on its batch, so agents could not reach the "
                "pooled model. Use LayerNorm or GroupNorm instead, or call module.eval() to keep "
                "the running statistics that batch norm has."
            )
        if isinstance(layer, _DropoutNd) and layer.training and layer.p:
            raise InputError(
                f"{what} makes the cost random, and a line search needs the same cost twice. Call "
                "module.eval() to train without dropout, and raise l2 instead."
            )
