"""The statistics' sums of tensors over all agents, each under its declaration."""

import numpy as np
import torch
from torch import Tensor

from torch_hiso.messages.declaration import Declaration, Message
from torch_hiso.messages.exchange import Steps
from torch_hiso.network.network import triangles
from torch_hiso.network.squeezing import from_triangle
from torch_hiso.problems.problem import Problem
from torch_hiso.support.summands import Summands


def tensor_totals(
    declared: Declaration, *parts: Summands, matrices: Summands | None = None
) -> Steps[list[np.ndarray]]:
    """The total of each part, and then that of symmetric `matrices`, which travel as triangles."""
    terms = parts if matrices is None else (*parts, triangles(matrices))
    sums = [answer.sum for answer in (yield [Message(declared, term) for term in terms])]
    if matrices is not None:
        sums[-1] = from_triangle(torch.from_numpy(sums[-1])).numpy()
    return sums


def pooled_derivatives(
    problem: Problem, x: Tensor, declared: Declaration
) -> Steps[list[np.ndarray]]:
    """Σfᵢ, Σgᵢ and ΣHᵢ at x [d]."""
    return tensor_totals(declared, *problem.evaluate(x), matrices=problem.hessians(x))
