"""The paper's three central flows, dx/dt = −gain·u(x), and the best step for Euler's method.

GD:    u = Σgᵢ
NR:    u = (ΣHᵢ)⁻¹ Σgᵢ
HISO:  u = (1/N) ΣHᵢ⁻¹ Σgᵢ
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torch_hiso.models.curvature.base import solve_matrices


class Costs(Protocol):
    """N costs, taken at each of B points x [B, d]."""

    def gradient(self, x: Tensor) -> Tensor:
        """Σgᵢ, [B, d]."""

    def hessians(self, x: Tensor) -> Tensor:
        """[B, N, d, d]"""


Flow = Callable[[Costs, Tensor], Tensor]


def gradient_descent(costs: Costs, x: Tensor) -> Tensor:
    return costs.gradient(x)


def newton_raphson(costs: Costs, x: Tensor) -> Tensor:
    return solve_matrices(costs.hessians(x).sum(1), costs.gradient(x))


def hiso(costs: Costs, x: Tensor) -> Tensor:
    hessians = costs.hessians(x)
    copies = costs.gradient(x).repeat_interleave(hessians.shape[1], 0)
    return solve_matrices(hessians.flatten(0, 1), copies).unflatten(0, hessians.shape[:2]).mean(1)


def effort_gains(costs: Costs, x0: Tensor) -> tuple[float, float]:
    """The gains for GD and for NR that match HISO's effort ‖u‖ at x0 [d]: ‖M‖ and ‖ΣHᵢ‖‖M‖."""
    hessians = costs.hessians(x0[None])[0]
    M = torch.cholesky_inverse(torch.linalg.cholesky(hessians)).mean(0)
    M_norm, H_norm = (torch.linalg.matrix_norm(m, 2).item() for m in (M, hessians.sum(0)))
    return M_norm, H_norm * M_norm


@dataclass(frozen=True)
class Descent:
    """`errors` has ‖x − x*‖ / ‖x₀ − x*‖ for each step from 0, from the worst of the starts."""

    step_size: float
    errors: list[float]

    @property
    def steps(self) -> int:
        return len(self.errors) - 1


def fastest_descent(
    costs: Costs,
    flow: Flow,
    gain: float,
    *,
    starts: Tensor,
    optimum: Tensor,
    step_sizes: Tensor,
    target: float,
    max_steps: int,
) -> Descent | None:
    """Race `step_sizes` [G] to `target` from all `starts` [S, d]. None if no step arrives."""
    x = starts.expand(len(step_sizes), -1, -1)
    first = (starts - optimum).norm(dim=1)
    history = [step_sizes.new_ones(len(step_sizes))]
    for _ in range(max_steps):
        x = x - gain * step_sizes[:, None, None] * flow(costs, x.flatten(0, 1)).view(x.shape)
        errors = ((x - optimum).norm(dim=2) / first).amax(1).nan_to_num(torch.inf)
        history.append(errors)
        if errors.min() <= target:
            winner = errors.argmin()
            return Descent(step_sizes[winner].item(), torch.stack(history)[:, winner].tolist())
    return None
