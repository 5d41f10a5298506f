"""What the baselines derive their default settings from, and the symbols that they share.

W is the mixing matrix of Metropolis weights, and L the graph's Laplacian. S and G are the largest
and the typical curvature of the agents' costs at the start.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_hiso.network.graph import Graph
from torch_hiso.network.network import Network
from torch_hiso.problems.curvature.base import positive
from torch_hiso.problems.problem import Problem

_POWER_STEPS = 30


def given_or(value: float | None, derive: Callable[[], Tensor | float], problem: Problem) -> Tensor:
    """The user's `value`, or else what `derive` returns, as a 0-d tensor."""
    chosen = derive() if value is None else value
    return chosen if isinstance(chosen, Tensor) else problem.x0.new_full((), chosen)


def smoothness(problem: Problem, network: Network) -> Tensor:
    """S, the largest eigenvalue of any agent's Hessian at the start, by power iteration."""
    curvature = problem.curvature(problem.x0)
    # A constant vector would not do: softmax is flat along it.
    places = torch.arange(problem.dim, device=problem.x0.device, dtype=problem.x0.dtype)
    v = (places.square().cos() + 0.5).repeat(problem.agents, 1)
    for _ in range(_POWER_STEPS):
        v = curvature.times(v / positive(v.norm(dim=1, keepdim=True)))
    return positive(network.maximum(v.norm(dim=1)))


def typical_curvature(problem: Problem, network: Network) -> Tensor:
    """G, the agents' mean of the geometric mean of their Hessian's eigenvalues at the start."""
    factor = problem.curvature(problem.x0).factor(torch.zeros_like(network.degrees))
    return network.average((factor.log_det() / problem.dim).exp())[0]


def mixing_gap(graph: Graph) -> float:
    """A lower bound on 1 − |λ| over W's eigenvalues but the first: how fast mixing agrees."""
    if graph.agents == 1:
        return 1.0
    return min(graph.spectrum[0] / (1 + graph.max_degree), 1 + lowest_mixing_eigenvalue(graph))


def lowest_mixing_eigenvalue(graph: Graph) -> float:
    """A lower bound on W's lowest eigenvalue. Near −1, mixing makes neighbours swap values."""
    if graph.agents == 1:
        return 0.0
    heaviest_weight = graph.metropolis_weights().max()
    by_discs = 2 / (1 + graph.max_degree) - 1
    return float(max(1 - heaviest_weight * graph.spectrum[1], by_discs))


def tracking_limit(graph: Graph) -> float:
    """The step × curvature, at most 1, up to which tracking is stable on like quadratics.

    An eigenvalue λ of W gives the recurrence (z − λ)² + step·curvature·λ²(z − 1) = 0, which has a
    root at −1 when step·curvature is (1 + λ)² / 2λ².
    """
    lowest = lowest_mixing_eigenvalue(graph)
    return min(1.0, (1 + lowest) ** 2 / (2 * lowest**2)) if lowest < 0 else 1.0
