"""The modules that the key `model` chooses, and a trained model as a module."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_hiso.base.blocks import Features, row_blocks
from torch_hiso.base.own_code import find_named
from torch_hiso.base.settings.job import Architecture
from torch_hiso.errors import InputError
from torch_hiso.models.modules.calls import hooked, linear_layers

# Rows go through a module in blocks, as if its widest layer had at least so many units.
HIDDEN_WIDTH = 512


def mlp(features: int, outputs: int, hidden: list[int], activation: str) -> nn.Sequential:
    layers: list[nn.Module] = []
    for before, after in pairwise([features, *hidden, outputs]):
        layers += [nn.Linear(before, after), nn.ReLU() if activation == "relu" else nn.Tanh()]
    return nn.Sequential(*layers[:-1])


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """On the CPU, so that the draws are the same for every device. The caller's stream is kept."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed % 2**64)
        yield


def build_module(
    architecture: Architecture,
    features: int,
    outputs: int,
    seed: int = 0,
    builder: Callable[..., Any] | None = None,
) -> nn.Module:
    """A new module on the CPU. A `builder` takes the place of the architecture's target."""
    target, label = architecture.target, architecture.target or architecture.name
    builder = builder or (find_named(target, "module", "MyNet") if target else mlp)
    arguments = {"features": features, "outputs": outputs, **architecture.arguments}
    try:
        inspect.signature(builder).bind(**arguments)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{label} can't be called with {', '.join(arguments)}: {error}. It must take features "
            "and outputs, and any further argument is set as +model.KEY=VALUE."
        ) from None
    with _seeded(seed):
        module = builder(**arguments)
        if not isinstance(module, nn.Module):
            raise InputError(f"{label} returned {type(module).__name__}. Return an nn.Module.")
        # This also gives lazy layers their weights.
        shape = getattr(trial_outputs(module, features, label), "shape", None)
    if shape != (2, outputs):
        found = "no tensor" if shape is None else f"the shape {list(shape)}"
        raise InputError(
            f"For rows [2, {features}], {label} returns {found}. It must return logits "
            f"[2, {outputs}], with as many columns as its argument outputs says."
        )
    if not all(isinstance(value, Tensor) for value in module.state_dict().values()):
        raise InputError(f"{label} has state that is no tensor, which can't be saved. Remove it.")
    return module


def restored(
    architecture: Architecture,
    features: int,
    outputs: int,
    state: Mapping[str, np.ndarray],
    target: str | Callable[..., Any] | None,
) -> nn.Module:
    """The module with a saved `state`, in the dtype of its training, and ready to predict."""
    builder = find_named(target, "module", "MyNet") if isinstance(target, str) else target
    module = build_module(architecture, features, outputs, builder=builder)
    if found := misfit(module, state):
        raise InputError(
            f"The saved weights don't fit the module: {found}. Use the code that it was trained "
            "with, or train again."
        )
    is_double = any(value.dtype == np.float64 for value in state.values())
    take_arrays(module.to(torch.float64 if is_double else torch.float32), state)
    return module.eval()


def linear(weight: np.ndarray, bias: np.ndarray) -> nn.Linear:
    """The layer with these weights [K, p] and [K], in float64."""
    with _seeded(0):
        layer = nn.Linear(weight.shape[1], len(weight), dtype=torch.float64)
    take_arrays(layer, {"weight": weight, "bias": bias})
    return layer


def trial_outputs(module: nn.Module, features: int, label: str = "The module") -> Any:
    """What it returns for two rows of zeros. Its statistics and its mode stay as they are."""
    like = next(module.parameters(), None)
    if like is None:
        raise InputError(f"{label} has no parameters to train. Give it a layer, such as nn.Linear.")
    modes = {part: part.training for part in module.modules()}
    try:
        with torch.no_grad():
            return module.eval()(torch.zeros(2, features, dtype=like.dtype, device=like.device))
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(
            f"{label} fails on rows [2, {features}]: {error}. Its forward must take a table with "
            "a column for each feature, and may reshape that itself."
        ) from error
    finally:
        for part, mode in modes.items():
            part.training = mode


def outer_layers(module: nn.Module, features: int) -> tuple[set[str], set[str]]:
    """The `nn.Linear` layers that take the module's input, and those that give its output.

    Each comes as the prefix of its keys in the `state_dict`.
    """
    calls: dict[str, tuple[Any, Any]] = {}

    def note(name: str, _layer: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        calls[name] = inputs[0] if inputs else None, output

    layers = linear_layers(module)
    with hooked(layers | {"": module}, note):
        trial_outputs(module, features)
    called = [name for name in layers if name in calls]
    first, last = (
        {name and f"{name}." for name in called if calls[name][end] is calls[""][end]}
        for end in (0, 1)
    )
    return first, last


def take_arrays(module: nn.Module, state: Mapping[str, np.ndarray]) -> None:
    module.load_state_dict({key: torch.tensor(value, device="cpu") for key, value in state.items()})


def misfit(module: nn.Module, state: Mapping[str, np.ndarray]) -> str | None:
    """The first way in which saved weights don't suit the module, if there is one."""
    ours = {key: list(value.shape) for key, value in module.state_dict().items()}
    theirs = {key: list(value.shape) for key, value in state.items()}
    for key in ours | theirs:
        if ours.get(key) != theirs.get(key):
            shapes = (side.get(key, "absent") for side in (theirs, ours))
            return "{} is {} in the file, but {} in the module".format(key, *shapes)
    return None


def in_blocks(forward: Callable[[Tensor], Tensor], features: Features, outputs: int) -> np.ndarray:
    """[R, K] in float64: `forward` of rows [R, p], which it gets as dense tensors on the CPU."""
    rows, width = features.shape
    result = np.empty((rows, outputs))
    for block in row_blocks(rows, max(width, HIDDEN_WIDTH)) if rows else ():
        table = features[block] if isinstance(features, np.ndarray) else features[block].toarray()
        with torch.no_grad():
            result[block] = forward(torch.tensor(table, device="cpu")).numpy(force=True)
    return result


class Predictor(nn.Module):
    """A trained model, from features [..., p] in their file's own units to logits [..., K].

    K is 1 for two classes, where the logit is that of `classes[1]`, and in a family without
    classes, where it is the linear predictor without any offset.

    Attributes:
        network: the trained layers. They see (features − shift) / scale.
        classes: the classes, in the order of the logits.
        feature_names: the features, in the order of the columns.
    """

    shift: Tensor | None
    scale: Tensor
    origin: Tensor
    unit: Tensor
    classes: np.ndarray
    feature_names: list[str]

    def __init__(
        self,
        network: nn.Module,
        scaling: tuple[np.ndarray, np.ndarray] | None = None,
        origin: float = 0.0,
        unit: float = 1.0,
    ) -> None:
        super().__init__()
        self.network = network
        shift, scale = scaling or (None, None)
        arrays = {"shift": shift, "scale": scale, "origin": np.r_[origin], "unit": np.r_[unit]}
        for name, values in arrays.items():
            self.register_buffer(name, None if values is None else torch.from_numpy(values))
        self.eval()

    def forward(self, features: Tensor) -> Tensor:
        # Only a linear model's own layer is sure to take sparse rows.
        if self.shift is not None or not isinstance(self.network, nn.Linear):
            features = features.to_dense()
        if self.shift is not None:
            features = (features - self.shift) / self.scale
        logits = self.network(features.to(next(self.network.parameters()).dtype))
        return logits * self.unit + self.origin
