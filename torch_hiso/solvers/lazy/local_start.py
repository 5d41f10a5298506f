"""Where each agent would go by itself, which tells the root where to begin. Nothing is sent."""

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_hiso.problems.problem import Problem

_STEPS = 4


def local_fits(problem: Problem) -> Tensor:
    """[n, d]: a few damped Newton steps from x0, on each agent's own cost with more ridge."""
    curvature = problem.curvature(problem.x0, rough=True)
    extra = problem.local_ridge(curvature.diagonal().each())
    ridge = extra.repeat_interleave(problem.dim // extra.shape[1], 1)

    def cost(x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = (part.each() for part in problem.evaluate(x))
        pull = ridge * (x - problem.x0)
        return (value + vecdot(pull, x - problem.x0) / 2)[:, None], gradient + pull

    x = problem.start()
    value, gradient = cost(x)
    length = torch.ones_like(value)
    for step in range(_STEPS):
        if step:
            curvature = problem.curvature(x, rough=True)
        trial = x - length * curvature.factor(extra).solve(gradient).each()
        new_value, new_gradient = cost(trial)
        fell = new_value <= value
        x, value = trial.where(fell, x), new_value.where(fell, value)
        gradient, length = new_gradient.where(fell, gradient), (length / 4).where(~fell, 1)
    return x
