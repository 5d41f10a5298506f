"""Our Newton's method over the tree, which saves rounds and bytes. It is not HISO.

    first step:   each agent fits its own rows, to xᵢ;  the root solves (ΣHᵢ)x = Σ(Hᵢxᵢ − gᵢ)
    later steps:  f and g at x go up the tree, with the Hessians if the root asked for them;
                  the root accepts x or backtracks, and sends down the next x

Gradients are exact, so the optimum is too. The Hessians only steer, so they may be rough and old.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_hiso.base.checks import one_of
from torch_hiso.base.tensors import Summands
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers import orthants, secants
from torch_hiso.solvers.lazy import root
from torch_hiso.solvers.solver import Solver, State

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


# The most unknowns whose whole Hessian is sent where blocks could be. It then takes 1 MB.
_LARGEST_WHOLE = 1024
# What the root tells all agents beside the next point.
_FLAGS = ("accepted", "send_hessians", "is_short", "stalled", "unsqueezed")


@dataclass(frozen=True)
class LazyNewton(Solver):
    """`hessian` is "whole", "blocks" for one block a class, or "auto" to choose by size."""

    hessian: str = "auto"

    max_steps = 1000
    survives_link_loss = True
    survives_sleep = True
    needs_smooth = False
    exchanges = False
    main_setting = None
    common_fields = ("best", "trial", *root.FIELDS)

    def __post_init__(self) -> None:
        one_of("solver.hessian", self.hessian, ("auto", "whole", "blocks"))

    def _is_whole(self, dim: int, outputs: int) -> bool:
        is_small = self.hessian == "auto" and dim <= _LARGEST_WHOLE
        return outputs == 1 or self.hessian == "whole" or is_small

    def hessian_entries(self, dim: int, outputs: int) -> int:
        """How many entries of the Hessian a message has, for `dim` unknowns of so many classes."""
        width = dim if self._is_whole(dim, outputs) else dim // outputs
        return dim * (width + 1) // 2

    def numbers(self, problem: Problem, network: Network) -> float:
        vectors = (2 * secants.capacity(problem.dim) + 12 + 6 * problem.agents) * problem.dim
        if self._is_whole(problem.dim, problem.outputs):
            return (8 * problem.agents + 4) * float(problem.dim) ** 2 + vectors
        # Only messages between processes need blocks for each agent.
        copies = 3 * problem.agents if network.group.size > 1 else 0
        return (copies + 7) * float(problem.dim) ** 2 / problem.outputs + vectors

    def check_job(self, problem: Problem, network: Network) -> None:
        orthants.require_known_penalty(problem)

    def init(self, problem: Problem, network: Network) -> State:
        state = root.start(problem.x0) if network.has_root else {}
        state |= {"x": problem.start(), "best": problem.x0, "trial": problem.x0, "steps": 0}
        return state | dict.fromkeys(_FLAGS, False)

    def restore(self, problem: Problem, state: State) -> State:
        state = {"unsqueezed": False, "_tried_x": state["best"].repeat(problem.agents, 1)} | state
        return state | ({"_factor": root.factor(state["blocks"])} if "blocks" in state else {})

    def step(self, problem: Problem, network: Network, state: State) -> State:
        tried, is_whole = state["trial"], self._is_whole(problem.dim, problem.outputs)
        parts = list(problem.evaluate(tried))
        hessians = None
        if not state["steps"] and is_whole and problem.starts_locally:
            pull, hessians = _local_models(problem)
            parts.append(pull)
        elif not state["steps"] or state["send_hessians"]:
            hessians = problem.hessians(tried) if is_whole else problem.hessian_blocks(tried)

        squeeze = is_whole and not state["unsqueezed"]
        means = network.collect(*parts, matrices=hessians, quantise=squeeze)
        state["_l1_term"] = orthants.mean_term(problem, network.graph.agents)
        if means is not None:
            _decide(state, means, has_blocks=hessians is not None)
        trial, flags = network.announce(state["trial"], [state[flag] for flag in _FLAGS])
        state |= dict(zip(_FLAGS, flags, strict=True))
        state |= {"trial": trial, "best": tried if state["accepted"] else state["best"]}
        # A long step may end far uphill, so until it has been tried the best point is the answer.
        answer = trial if state["is_short"] and not state["stalled"] else state["best"]
        state["_tried_x"] = state["best"].repeat(problem.agents, 1)
        # Near the end, the observer may judge by the Newton step, as the root could.
        state["has_hessian"] = is_whole and state["is_short"]
        return state | {"x": answer.repeat(problem.agents, 1), "steps": state["steps"] + 1}

    def root_evidence(self, network: Network, state: State) -> State:
        if not state["steps"]:
            return state
        known = {"x": state["best"]}
        if not network.has_root:
            return known
        known |= {key: state[key] for key in ("value", "gradient", "stalled")}
        distance = state["direction"].norm().item()
        if len(state["blocks"]) > 1:
            return known | {"distance": distance}
        # As for any Newton step, twice its length may be five times `tol`.
        hessian = network.graph.agents * state["blocks"][0]
        known |= {"hessian": hessian, "hessian_x": state["anchor"], "has_hessian": True}
        return known | {"distance": 0.4 * distance}


def _local_models(problem: Problem) -> tuple[Summands, Summands]:
    """Each agent's quadratic model at its own fit: its slope at x0, negated, and its Hessian."""
    fits = local_fits(problem)
    hessians = problem.hessians(fits).each()
    pull = (hessians @ (fits - problem.x0)[..., None])[..., 0] - problem.gradients(fits)
    return Summands.of(pull), Summands.of(hessians)


def _decide(state: State, means: list[Tensor], has_blocks: bool) -> None:
    blocks = means.pop() if has_blocks else None
    if blocks is not None and blocks.ndim == 2:
        blocks = blocks[None]
    value, gradient, *pull = means
    if state["steps"]:
        root.advance(state, value, gradient, blocks)
    else:
        assert blocks is not None
        root.begin(state, value, gradient, pull[0] if pull else -gradient, blocks)
