"""Why a job is refused or a run ended, and what to change, for this solver on this network."""

import math
from copy import copy
from itertools import product

import torch

from torch_hiso.base.hardware import fits, require_memory
from torch_hiso.errors import InputError
from torch_hiso.exchange.network import Network
from torch_hiso.models.linear_model import LinearModel
from torch_hiso.models.problem import Problem
from torch_hiso.solvers import SOLVERS
from torch_hiso.solvers.solver import Solver, State
from torch_hiso.solvers.stopping import Measurement

# Exact solvers with nothing to tune, which bear any network. The most dependable is first.
_FALLBACKS = ("dhiso_qn", "dhiso_adaptive", "tree_lbfgs")


def _bears(solver: Solver | type[Solver], network: Network) -> bool:
    traffic = network.traffic
    return (solver.survives_link_loss or not traffic.link_loss) and (
        solver.survives_sleep or not traffic.agent_sleep
    )


def require_runnable(problem: Problem, network: Network, solver: Solver) -> None:
    if not _bears(solver, network):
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
    solver.check_job(problem, network)
    needed, device = _bytes(solver, problem, network), problem.x0.device
    if not fits(needed, device):
        what = f"Solving for {problem.dim:,} unknowns on {problem.agents:,} agents"
        require_memory(needed, device, what, _what_fits(problem, network))


def _bytes(solver: Solver, problem: Problem, network: Network) -> float:
    return solver.numbers(problem, network) * problem.x0.element_size()


def _what_fits(problem: Problem, network: Network) -> str:
    """Name a solver whose own estimate fits."""
    variants = [problem]
    if isinstance(problem, LinearModel):
        variants.append(lean := copy(problem))
        lean.form = "diagonal"
    for name, variant in product(_FALLBACKS, variants):
        solver = SOLVERS[name]()
        if not fits(_bytes(solver, variant, network), problem.x0.device):
            continue
        changes, hint = [f"solver={name}"], ""
        if variant is not problem:
            changes.append("curvature=diagonal")
            hint = " If you chose the form yourself, try curvature=auto first."
        return f"The job fits with {' '.join(changes)}, at that solver's defaults.{hint}"
    halved = " dtype=float32," if problem.x0.dtype == torch.float64 else ""
    return f"Use fewer features or agents,{halved} or more machines under torchrun."


def remedies(problem: Problem) -> list[str]:
    """The changes that make a problem easier, but for those that are already made."""
    found = []
    if not isinstance(problem, LinearModel):
        found.append("rescale the unknowns")
    else:
        if problem.standardised is None:
            found.append("standardise the features if they are not")
        elif not problem.standardised:
            found.append("set data.standardize=true")
        found.append(f"raise l2 from {problem.l2:g}")
    if problem.x0.dtype != torch.float64:
        found.append("use float64")
    return found


def explain(
    problem: Problem,
    network: Network,
    solver: Solver,
    tol: float | None,
    status: str,
    steps: int,
    state: State,
    seen: Measurement,
) -> str:
    if status == "converged":
        return f"Converged in {steps} steps."
    if status == "diverged" and not steps and not math.isfinite(seen.objective + seen.grad_norm):
        return "The cost or its gradient is not finite at the start. Rescale the data, or move x0."
    if status != "diverged" and tol == 0:
        return f"Not converged after {steps} steps, because tol=0 never converges."
    changes = ", or ".join(remedies(problem))
    if status != "diverged" and state.get("stalled"):
        cause = "Rounding may hide the optimum"
        if not isinstance(problem, LinearModel):
            cause = "It may have no single optimum, or rounding may hide it"
        elif not problem.l2:
            cause = "With l2=0 it may have no single optimum"
        return (
            f"Not converged: after {steps} steps, no step lowers the cost. {cause}. Raise tol, or "
            f"{changes}."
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
    if not diverged and isinstance(problem, LinearModel) and not problem.l2:
        sentences.append("With l2=0 there may be no optimum to reach.")
    sentences += [solver.advice(status), f"It may help to {changes}."]
    if type(solver) is not SOLVERS["dhiso_qn"]:
        sentences.append("Or use dhiso_qn at its defaults.")
    return " ".join(filter(None, sentences))
