"""The middle of the Hessians' spectra, from which some rivals derive their defaults."""

import torch
from torch import Tensor

from torch_hiso.network.network import Network
from torch_hiso.problems.problem import Problem


def typical_curvature(problem: Problem, network: Network) -> Tensor:
    """G, the agents' mean of the geometric mean of their Hessian's eigenvalues at the start."""
    factor = problem.curvature(problem.x0).factor(torch.zeros_like(network.degrees))
    return network.average((factor.log_det() / problem.dim).exp())[0]
