"""Any cost written in PyTorch, differentiated by `torch.func`."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.func import grad_and_value, hessian, vmap

from torch_hiso.base.tensors import Summands
from torch_hiso.errors import InputError
from torch_hiso.models.curvature.base import Curvature, DenseCurvature
from torch_hiso.models.problem import Problem


class CustomProblem(Problem):
    """Minimise Σᵢ cost(x, data[0][i], data[1][i], …), starting at `x0`.

    Args:
        cost: one agent's cost, smooth and strongly convex. It takes x [d] and that agent's slice of
            each data tensor, returns a scalar, and must work under `torch.func.vmap`.
        data: a tensor or array, or a tuple of them, whose first axis is the agent.
        x0: [d], float64 or float32. Its device and dtype are the job's.

    Attributes:
        agents, dim: the length of the data's first axis, and d.
    """

    # A guess. Where it is right it can save many rounds, and where it is wrong it costs a vector.
    ends_with_intercept = True

    def __init__(
        self, cost: Callable[..., Tensor], data: Tensor | Sequence[Tensor], x0: Tensor
    ) -> None:
        tensors = [torch.as_tensor(t) for t in (data if isinstance(data, tuple | list) else [data])]
        _check_inputs(tensors, x0)
        self.agents = len(tensors[0])
        self.x0 = x0.detach()
        self._cost = cost
        self._data = [
            t.detach().to(x0) if t.is_floating_point() else t.to(x0.device) for t in tensors
        ]
        value = cost(self.x0, *(tensor[0] for tensor in self._data))
        if not isinstance(value, Tensor) or value.ndim:
            found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else "no tensor"
            raise InputError(f"The cost returns {found}. Return one scalar tensor, with .sum().")

    def _for_each_agent(self, function: Callable, x: Tensor) -> Tensor:
        # The cost may close over parameters that require a gradient; don't build their graph.
        with torch.no_grad():
            return vmap(function)(x.expand(self.agents, -1), *self._data)

    def evaluate(self, x: Tensor) -> tuple[Summands, Summands]:
        gradients, values = self._for_each_agent(grad_and_value(self._cost), x)
        return Summands.of(values.to(x.dtype)), Summands.of(gradients)

    def hessians(self, x: Tensor) -> Summands:
        return Summands.of(self._for_each_agent(hessian(self._cost), x).to(x.dtype))

    def curvature(self, x: Tensor, rough: bool = False) -> Curvature:
        # `vmap` may return one matrix expanded over the agents, which can't be written to.
        return DenseCurvature(
            lambda: self.hessians(x).each().clone(memory_format=torch.contiguous_format)
        )

    def curvature_numbers(self) -> float:
        return 4 * self.agents * self.dim**2


def _check_inputs(data: list[Tensor], x0: Tensor) -> None:
    usable = isinstance(x0, Tensor) and x0.dtype in (torch.float32, torch.float64)
    if not usable or x0.ndim != 1 or not len(x0):
        raise InputError("x0 must be a float64 or float32 vector, such as torch.zeros(d).double().")
    sizes = [len(t) if t.ndim else 0 for t in data]
    if len(set(sizes)) != 1 or not sizes[0]:
        raise InputError(
            f"The data's first axes have sizes {sizes}. Give tensors with one entry an agent."
        )
    if not x0.isfinite().all() or not all(tensor.isfinite().all() for tensor in data):
        raise InputError("The data or x0 hold NaN or infinity. Fill or remove those values.")
