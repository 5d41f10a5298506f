"""The one loop that runs every solver."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from itertools import count

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.checks import whole_number
from torch_hiso.base.hardware import full_precision
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.advice import explain, require_runnable
from torch_hiso.solvers.solver import Solver, checked
from torch_hiso.solvers.stopping import (
    DirectObserver,
    Measurement,
    Observer,
    Snapshot,
    StoppingRule,
    is_mark,
)


@dataclass(frozen=True)
class Solution:
    """Where a run ended.

    Attributes:
        x: [agents, d], each agent's answer.
        status: "converged", "max_steps" or "diverged".
        message: why it stopped, and what to change if it did not converge.
        steps, rounds, bytes_sent: the solver's steps, and its traffic over the whole graph.
        objective, grad_norm: Σfᵢ and ‖Σgᵢ‖ at the agents' mean.
        consensus_error: the largest distance of an agent from that mean.
        seconds: time in the solver, without the measurements.
    """

    x: Tensor
    status: str
    message: str
    steps: int
    rounds: int
    bytes_sent: int
    objective: float
    grad_norm: float
    consensus_error: float
    seconds: float


@dataclass(frozen=True)
class Progress:
    """One step. Not every step has a measurement; the last has one, and a solution."""

    snapshot: Snapshot
    measurement: Measurement | None
    solution: Solution | None


def iterate(
    problem: Problem,
    network: Network,
    solver: Solver,
    tol: float | None = None,
    max_steps: int | None = None,
    start: Snapshot | None = None,
) -> Iterator[Progress]:
    """Check the job, then yield step 0 (or `start`) and each one after it. `tol=0` never converges.

    A step may overwrite the tensors of the one before, so copy what you keep.
    """
    limit = solver.max_steps if max_steps is None else whole_number("max_steps", max_steps, 0)
    rule = StoppingRule(problem, network, tol)
    rule.notes = dict(start.notes) if start else {}
    agree_form(problem, network, solver)
    require_runnable(problem, network, solver)
    observer: Observer = DirectObserver(rule)
    if network.observer:
        observer = network.observer(problem, network, solver.exchanges, tol)
    return _steps(problem, network, solver, observer, limit, start, tol)


def agree_form(problem: Problem, network: Network, solver: Solver) -> None:
    """Give all processes one form of curvature, which suits the solver and fits in each."""
    matrices = solver.matrices(network)
    if (summary := problem.form_summary(matrices)) is not None:
        problem.choose_form(matrices, np.sum(network.group.gather(summary), 0).tolist())


def run(
    problem: Problem,
    network: Network,
    solver: Solver,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    with full_precision(problem.x0.device):
        steps = iterate(problem, network, solver, tol, max_steps)
        return next(progress.solution for progress in steps if progress.solution)


@cache
def load_libraries(message_passing: bool) -> None:
    """`torch.func` and PyG take seconds to load on first use, which is not the solver's time."""
    with torch.inference_mode(False):
        torch.func.grad(torch.sum)(torch.zeros(1, device="cpu"))
    if message_passing:
        import_module("torch_hiso.exchange.neighbours")


def _steps(
    problem: Problem,
    network: Network,
    solver: Solver,
    observer: Observer,
    limit: int,
    start: Snapshot | None,
    tol: float | None,
) -> Iterator[Progress]:
    traffic = network.traffic
    load_libraries(solver.exchanges)
    began = time.perf_counter()
    if start is None:
        state = checked(solver.init(problem, network), problem, solver, "init")
        first, seconds = 0, 0.0
    else:
        state, first, seconds = solver.restore(problem, start.state), start.steps, start.seconds
        traffic.rounds, traffic.bytes_sent = start.rounds, start.bytes_sent

    for step in count(first):
        is_last = step >= limit or state.get("stalled", False)
        if state["x"].is_cuda and (is_last or state["x"].ndim == 1 or is_mark(step, 32)):
            # The observer is about to wait for the device, and that time is the solver's.
            torch.cuda.synchronize(state["x"].device)
        seconds += time.perf_counter() - began
        now = Snapshot(state, step, traffic.rounds, traffic.bytes_sent, seconds)
        for snapshot, seen, status in observer.after_step(now, is_last):
            if seen and status:
                steps = snapshot.steps
                message = explain(problem, network, solver, tol, status, steps, state, seen)
                state.pop("_anchored", None)  # scoring needs its memory
                if status == "converged":
                    seen = replace(seen, mean=problem.normalised(seen.mean))
                yield Progress(snapshot, seen, _solution(problem, snapshot, seen, status, message))
                return
            yield Progress(snapshot, seen, None)
        began = time.perf_counter()
        state = checked(solver.step(problem, network, state), problem, solver, "step")


def _solution(
    problem: Problem, end: Snapshot, seen: Measurement, status: str, message: str
) -> Solution:
    x = problem.normalised(end.state["x"]) if status == "converged" else end.state["x"]
    return Solution(
        x=x.expand(problem.agents, -1),
        status=status,
        message=message,
        steps=end.steps,
        rounds=end.rounds,
        bytes_sent=end.bytes_sent,
        objective=seen.objective,
        grad_norm=seen.grad_norm,
        consensus_error=seen.consensus_error,
        seconds=end.seconds,
    )
