"""`torch_hiso.fit_module`: train any PyTorch module over a graph."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from torch_hiso.api.solving import solve
from torch_hiso.base.hardware import full_precision
from torch_hiso.errors import InputError
from torch_hiso.models.modules.losses import Loss
from torch_hiso.models.modules.problem import ModuleProblem
from torch_hiso.models.modules.rows import AgentRows
from torch_hiso.solvers.fit import Callback, Solution
from torch_hiso.solvers.solver import Solver

# As many digits as a float32 parameter holds.
_CONVEX_TOL = 1e-7


def fit_module(
    module: nn.Module,
    loss: Loss,
    datasets: Iterable[Any],
    graph: Any = "ring",
    solver: str | Solver | type[Solver] = "dhiso_qn",
    l2: float = 1.0,
    max_steps: int | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Solution:
    """Train `module` in place, on rows that stay with their agents.

    The cost is the sum of all rows' losses, plus l2/2 times the squares of all trainable
    parameters but the biases. If it is convex, "converged" means that the module is at the pooled
    optimum. If not, it means that the cost has levelled off.

    Args:
        module: takes a batch of inputs, and returns one tensor. The work is done on its device.
            Parameters with `requires_grad=False` stay as they are.
        loss: `loss(outputs, targets)`, such as `nn.CrossEntropyLoss()`, with any reduction.
        datasets: for each agent, a `Dataset`, a `DataLoader` or a pair (inputs, targets).
        graph, solver, max_steps: as for `solve`.
        l2: the ridge, on the scale of the summed loss, as scikit-learn's 1 / C is.
        callback: as for `solve`. While it runs, the module holds the agents' mean.
        options: `tol`, `seed`, `link_loss`, `agent_sleep` and a solver's settings, as in `solve`.

    Returns:
        A `Solution`, whose `x` [agents, d] has the trainable parameters end to end. The module
        gets the agents' mean, or keeps what it had if the run diverged.
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"`module` is a {type(module).__name__}. Give an instance of nn.Module.")
    problem = _problem(module, loss, AgentRows.of_agents(datasets), l2)
    modes = [(layer, layer.training) for layer in module.modules()]

    def watch(record: dict[str, Any]) -> bool | None:
        problem.write(record["x"])
        answer = callback(record) if callback else None
        # A callback that scores the module often ends with module.train().
        for layer, is_training in modes:
            layer.training = is_training
        return answer

    if problem.is_convex and problem.x0.dtype == torch.float64:
        options.setdefault("tol", _CONVEX_TOL)
    solution = solve(problem, graph, solver, max_steps=max_steps, callback=watch, **options)
    if solution.status == "diverged":
        problem.write(problem.x0)
    return solution


def _problem(module: nn.Module, loss: Loss, rows: AgentRows, l2: float) -> ModuleProblem:
    """A convex cost gets float64, which the optimum's digits need. Any other gets the module's."""
    like = next(module.parameters(), torch.empty(0))
    dtype = torch.promote_types(like.dtype, torch.float32)
    with full_precision(like.device):
        problem = ModuleProblem(module, loss, rows, l2, dtype=dtype)
        if problem.is_convex and dtype != torch.float64:
            with suppress(RuntimeError, TypeError):  # the module, loss or device insists on float32
                return ModuleProblem(module, loss, rows, l2, dtype=torch.float64)
            rows.place(problem.x0)
    return problem
