"""The one loop that fits every problem with every solver, and what it says when that fails."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import import_module
from itertools import count, product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.checks import whole_number
from torch_hiso.base.hardware import fits, full_precision, naming_full_gpu, require_memory
from torch_hiso.errors import InputError
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers import SOLVERS
from torch_hiso.solvers.solver import LOG, Solver, State, checked
from torch_hiso.solvers.stopping import (
    DirectObserver,
    Measurement,
    Observer,
    Snapshot,
    StoppingRule,
    is_mark,
)

# Exact solvers with nothing to tune, which bear any network. The most dependable is first.
_FALLBACKS = ("dhiso_qn", "dhiso_adaptive", "tree_lbfgs")

# Takes a record of `Solution.history`, with the agents' mean as "x". True ends the run.
Callback = Callable[[dict[str, Any]], bool | None]


@dataclass(frozen=True)
class Solution:
    """Where a run ended.

    Attributes:
        x: [agents, d], each agent's answer.
        status: "converged", "max_steps" or "diverged"; or "stopped", by a callback.
        message: why it stopped, and what to change if it did not converge.
        steps, rounds, bytes_sent: the solver's steps, and its traffic over the whole graph.
        objective, grad_norm: Σfᵢ and ‖Σgᵢ‖ at the agents' mean.
        consensus_error: the largest distance of an agent from that mean.
        seconds: time in the solver, without the measurements.
        history: a dict for each step that was measured, with its "step", "rounds", "bytes",
            "seconds", "objective", "grad_norm", "consensus_error" and the solver's "log/" keys.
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
    history: list[dict[str, float]] = field(default_factory=list, repr=False)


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
    is_watched: bool = True,
) -> Iterator[Progress]:
    """Check the job, then yield step 0 (or `start`) and each one after it. `tol=0` never converges.

    A step may overwrite the tensors of the one before, so copy what you keep.
    """
    limit = solver.max_steps if max_steps is None else whole_number("max_steps", max_steps, 0)
    rule = StoppingRule(problem, network, tol)
    rule.notes = dict(start.notes) if start else {}
    agree_form(problem, network, solver)
    _require_runnable(problem, network, solver)
    observer: Observer = DirectObserver(rule, is_watched)
    if network.observer:
        observer = network.observer(problem, network, solver, tol)
    return _steps(problem, network, solver, observer, limit, start, tol)


def agree_form(problem: Problem, network: Network, solver: Solver) -> None:
    """Give all processes one form of curvature, which suits the solver and fits in each."""
    problem.suit(needs_hessians=solver.needs_convex)
    matrices = solver.matrices(network)
    if (summary := problem.form_summary(matrices)) is not None:
        problem.choose_form(matrices, np.sum(network.group.gather(summary), 0).tolist())


def fit(
    problem: Problem,
    network: Network,
    solver: Solver,
    tol: float | None = None,
    max_steps: int | None = None,
    callback: Callback | None = None,
) -> Solution:
    """Minimise the sum of the agents' costs. `iterate` is the same fit, a step at a time."""
    history = []
    with full_precision(problem.x0.device), naming_full_gpu():
        for progress in iterate(problem, network, solver, tol, max_steps, None, bool(callback)):
            now, seen, solution = progress.snapshot, progress.measurement, progress.solution
            if seen is None:
                continue
            history.append(_record(now, seen))
            answer = callback(history[-1] | {"x": seen.mean.clone()}) if callback else None
            if _is_true(answer) and not solution:
                message = f"Stopped by the callback after {now.steps} steps."
                solution = _solution(problem, now, seen, "stopped", message)
            if solution:
                break
    assert solution
    return replace(solution, history=history)


def _is_true(answer: Any) -> bool:
    """A lambda may return what it has just computed, and that is no request to stop."""
    return answer is True or (getattr(answer, "dtype", None) in (np.bool_, torch.bool) and answer)


def _record(now: Snapshot, seen: Measurement) -> dict[str, float]:
    return {
        "step": now.steps,
        "rounds": now.rounds,
        "bytes": now.bytes_sent,
        "seconds": now.seconds,
        "objective": seen.objective,
        "grad_norm": seen.grad_norm,
        "consensus_error": seen.consensus_error,
    } | {LOG + name: value for name, value in seen.logged.items()}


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
        with _drawing(0, problem, network, solver):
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
                message = _explain(problem, network, solver, tol, status, steps, state, seen)
                message = f"{message} {solver.caveat(network)}".strip()
                state.pop("_anchored", None)  # scoring needs its memory
                if status == "converged":
                    seen = replace(seen, mean=problem.normalised(seen.mean))
                yield Progress(snapshot, seen, _solution(problem, snapshot, seen, status, message))
                return
            yield Progress(snapshot, seen, None)
        began = time.perf_counter()
        with _drawing(step + 1, problem, network, solver):
            state = checked(solver.step(problem, network, state), problem, solver, "step")


@contextmanager
def _drawing(step: int, problem: Problem, network: Network, solver: Solver) -> Iterator[None]:
    """Make the draws inside depend on the seed and the step alone."""
    network.begin_step(step)
    problem.random, device = network.random, problem.x0.device
    if type(solver) in SOLVERS.values():
        yield
        return
    # A user's solver may draw from PyTorch's generator, whose state is the caller's to keep.
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        seed = int(np.random.SeedSequence([network.seed, step]).generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield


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


def _bears(solver: Solver | type[Solver], network: Network) -> bool:
    traffic = network.traffic
    return (solver.survives_link_loss or not traffic.link_loss) and (
        solver.survives_sleep or not traffic.agent_sleep
    )


def _require_runnable(problem: Problem, network: Network, solver: Solver) -> None:
    if not _bears(solver, network) and not solver.caveat(network):
        able = ", ".join(name for name, kind in SOLVERS.items() if _bears(kind, network))
        if network.traffic.link_loss and not solver.survives_link_loss:
            trouble, key, flag = "links fail", "link_loss", "survives_link_loss"
        else:
            trouble, key, flag = "agents sleep", "agent_sleep", "survives_sleep"
        remedy = f"Set {key}=0, or use one of: {able}."
        if type(solver) in SOLVERS.values():
            raise InputError(f"This solver is not made for a network where {trouble}. {remedy}")
        raise InputError(
            f"{type(solver).__name__} does not say that it works when {trouble}. {remedy} If it "
            f"does work, give its class {flag} = True."
        )
    for need in ("convex", "smooth"):
        if getattr(solver, f"needs_{need}") and not getattr(problem, f"is_{need}"):
            names = {kind: name for name, kind in SOLVERS.items()}
            able = ", ".join(n for kind, n in names.items() if not getattr(kind, f"needs_{need}"))
            raise InputError(
                f"{names.get(type(solver), type(solver).__name__)} needs a {need} cost, and this "
                f"one is not. Use {able}."
                + f" If it does without, give its class needs_{need} = False."
                * (type(solver) not in names)
            )
    solver.check_job(problem, network)
    needed, device = _bytes(solver, problem, network), problem.x0.device
    if not fits(needed, device):
        what = f"Solving for {problem.dim:,} unknowns on {problem.agents:,} agents"
        require_memory(needed, device, what, _what_fits(problem, network))


def _bytes(solver: Solver, problem: Problem, network: Network) -> float:
    return solver.numbers(problem, network) * problem.x0.element_size()


def _what_fits(problem: Problem, network: Network) -> str:
    """Name a solver whose own estimate fits."""
    for name, variant in product(_FALLBACKS, (problem, problem.leanest())):
        solver = SOLVERS[name]()
        if not fits(_bytes(solver, variant, network), problem.x0.device):
            continue
        changes, hint = [f"solver={name}"], ""
        if variant is not problem:
            changes.append(f"curvature={variant.form}")
            hint = " If you chose the form yourself, try curvature=auto first."
        return f"The job fits with {' '.join(changes)}, at that solver's defaults.{hint}"
    halved = " dtype=float32," if problem.x0.dtype == torch.float64 else ""
    return f"Use fewer features or agents,{halved} or more machines under torchrun."


def _explain(
    problem: Problem,
    network: Network,
    solver: Solver,
    tol: float | None,
    status: str,
    steps: int,
    state: State,
    seen: Measurement,
) -> str:
    if status == "converged" and not problem.is_convex:
        return f"Converged in {steps} steps: the cost has levelled off, though it is not convex."
    if status == "converged":
        return f"Converged in {steps} steps."
    if status == "diverged" and not steps and not math.isfinite(seen.objective + seen.grad_norm):
        return "The cost or its gradient is not finite at the start. Rescale the data, or move x0."
    if status != "diverged" and tol == 0:
        return f"Not converged after {steps} steps, because tol=0 never converges."
    advice = problem.advice()
    changes = ", or ".join(advice.remedies)
    if problem.x0.dtype != torch.float64:
        changes += ", or use float64"
    if status != "diverged" and state.get("stalled"):
        return (
            f"Not converged: after {steps} steps, no step lowers the cost. {advice.if_stalled} "
            f"Raise tol, or {changes}."
        )
    diverged = status == "diverged"
    sentences = [
        f"Diverged by step {steps}." if diverged else f"Not converged after {steps} steps."
    ]
    if diverged and math.isfinite(seen.objective + seen.grad_norm):
        sentences.append(f"The cost is {seen.objective:.4g}, which is worse than no training.")
    if not diverged and network.traffic.delivery < 1:
        sentences.append(
            f"Only {100 * network.traffic.delivery:.3g}% of links are up in a round, which slows "
            "every solver."
        )
    if not diverged:
        sentences.append(advice.if_unfinished)
    sentences += [solver.advice(status), f"It may help to {changes}."]
    if type(solver) is not SOLVERS["dhiso_qn"]:
        sentences.append("Or use dhiso_qn at its defaults.")
    return " ".join(filter(None, sentences))
