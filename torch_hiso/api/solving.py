"""`torch_hiso.solve`: minimise a cost of your own over a graph."""

import warnings
from dataclasses import replace
from typing import Any

from torch_hiso.base.checks import whole_number
from torch_hiso.errors import InputError
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.models.problem import Problem
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import Callback, Solution, fit
from torch_hiso.solvers.solver import Solver


def _watch(record: dict[str, Any]) -> None:
    """With any callback, `fit` measures often enough for a history to be drawn."""


def solve(
    problem: Problem,
    graph: Any = "ring",
    solver: str | Solver | type[Solver] = "dhiso_qn",
    *,
    tol: float | None = None,
    max_steps: int | None = None,
    link_loss: float = 0.0,
    agent_sleep: float = 0.0,
    seed: int = 0,
    callback: Callback | None = None,
    **settings: Any,
) -> Solution:
    """Minimise the sum of the agents' costs, each agent talking to its neighbours alone.

    Args:
        problem: a `CustomProblem`.
        graph: a connected `edge_index` [2, edges] over agents 0 to N − 1, in which each edge
            holds both ways; a PyG `Data`; a NetworkX graph; or the name of a built-in graph.
        solver: a solver's name, whose `settings` are the keys of `conf/solver/NAME.yaml`; or a
            `Solver` of your own, as an instance, a class or "my_file.MySolver".
        tol: the relative accuracy; 1e-6 in float64 and 1e-4 in float32 if None.
        max_steps: the most steps to take; the solver's own limit if None.
        link_loss: the probability that a link is down in a round.
        agent_sleep: the probability that an agent sits out a round.
        seed: draws a random graph, the link failures, who sleeps, and the solver's own draws.
        callback: is called with each record of the solution's `history` as it is made, and with
            the agents' mean [d] under "x". If it returns True, the run ends as "stopped".

    Returns:
        A `Solution`, whose `x` [agents, d] has each agent's answer.
    """
    if not isinstance(problem, Problem):
        raise InputError("Wrap the cost first: solve(CustomProblem(cost, data, x0), graph).")
    network = Network(
        make_graph(graph, problem.agents, whole_number("seed", seed, 0)),
        link_loss=link_loss,
        agent_sleep=agent_sleep,
        seed=seed,
        device=problem.x0.device,
        dtype=problem.x0.dtype,
    )
    method = make_solver(solver, **settings)
    if caveat := method.caveat(network):
        warnings.warn(caveat, stacklevel=2)
    solution = fit(problem, network, method, tol, max_steps, callback or _watch)
    # Agents that agree share one row of memory, which a caller must be free to write to.
    return replace(solution, x=solution.x.clone())
