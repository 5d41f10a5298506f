"""Our extension of HISO: its matrix M = (1/N) ΣHᵢ⁻¹ starts L-BFGS, over exact tree averages.

Every average gives all agents the same numbers, so they hold one x and take the same decisions.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_hiso.base.checks import flag, number, one_of, whole_number
from torch_hiso.base.tensors import Summands
from torch_hiso.exchange.arithmetic import Arithmetic, PortableArithmetic
from torch_hiso.exchange.network import Network
from torch_hiso.models.curvature.base import Curvature, positive
from torch_hiso.models.penalties.l1_term import L1Term
from torch_hiso.models.problem import Problem
from torch_hiso.solvers import anchors, orthants, secants
from torch_hiso.solvers.line_search import (
    MOST_IDLE_STEPS,
    MOST_TRIALS,
    Trial,
    needs_plain_direction,
)
from torch_hiso.solvers.solver import Solver, State

_FIRST_REFRESH = 5
# The most steps between refreshes on a cost that is not convex, whose curvature never settles.
_NONCONVEX_REFRESH = 10
# Shares of ‖x‖, and of the gradient left after a step.
_STILL_NEAR, _ARRIVED, _FAST = 0.05, 3e-4, 0.6
# The floor of the pivots, as a multiple of `fill`.
_PIVOT_FILL = 2.5
# Under a lasso: the multiple of the mean diagonal that takes a column out of the Hessians, and the
# factor by which the damping may change before they are factorised again.
_HELD, _DAMPING_SLACK = 1e10, 4


def _may_refresh(step: int) -> bool:
    """Whether `step` is one of 5, 10, 20, 40 and so on."""
    multiple, rest = divmod(step, _FIRST_REFRESH)
    return not (rest or multiple & (multiple - 1))


def _needs_refresh(problem: Problem, state: State, arithmetic: Arithmetic) -> bool:
    """Whether to factorise the Hessians again: at steps 5, 10, 20 and so on, unless it is needless.

    It is needless if x is near where they were taken, or is near the optimum and converging fast.
    """
    if not problem.is_convex:
        return _may_refresh(state["steps"]) or state["steps"] % _NONCONVEX_REFRESH == 0
    if not _may_refresh(state["steps"]):
        return False
    if state.get("moved") is None:
        vectors = state["x"], state["x"] - state["factored_x"]
        size, moved = map(math.sqrt, arithmetic.dots([(v, v) for v in vectors]).tolist())
    else:
        size, moved = state["measured"][2], state["moved"]
    has_arrived = state["distance"] < _ARRIVED * size
    is_fast = state["least_g"] < state["factored_g"] * _FAST ** (state["steps"] / 2)
    return moved > _STILL_NEAR * size and not (has_arrived and is_fast)


def _measure(
    state: State, trial: State, p: Tensor, move: orthants.Move, arithmetic: Arithmetic
) -> list[float]:
    """Compute a trial point's scalars, and fetch them from the device in a single transfer.

    Returns f at the current point, the slopes along p there and at the trial point, ‖g‖², and the
    mean Hessian's trace. Stores ‖p‖ in `state` as "distance". Stores in `trial` its f, gradient
    norm and ‖x‖ as "measured", its distance from the last factorisation as "moved", and the secant
    pair as "_secant".
    """
    x, (g, new_g) = trial["x"], move.gradients
    s, y = x - state["x"], trial["gradient"] - state["gradient"]
    lengths = [new_g, x, p]
    if "factored_x" in state and _may_refresh(state["steps"] + 1):
        lengths.append(x - trial.get("factored_x", state["factored_x"]))
    pairs = [*move.slopes, *((v, v) for v in lengths), *secants.needed_products(state, s, y)]
    values = torch.stack(move.values[::-1])
    # With no Hessians, as in `tree_lbfgs`, no move counts as poor.
    trace = state["_trace"] if "_trace" in state else g.new_full((), math.inf)
    read = torch.cat([values, arithmetic.dots([*pairs, (g, g)]), trace[None]]).tolist()
    new_f, *numbers = read[:-2]
    grad_norm, size, state["distance"], *moved = map(math.sqrt, numbers[3 : 3 + len(lengths)])
    trial["measured"], trial["moved"] = [new_f, grad_norm, size], moved[0] if moved else None
    trial["_secant"] = s, y, numbers[3 + len(lengths) :]
    return numbers[:3] + read[-2:]


@dataclass(frozen=True)
class DhisoQn(Solver):
    """L-BFGS whose initial inverse Hessian is the mean of the agents' own inverse Hessians.

    `memory` is the number of secant pairs. Each Hessian's diagonal is raised to at least `fill`
    times the agents' mean, and its Cholesky pivots likewise. `refresh` says when the Hessians are
    factorised. With no memory, line search or fill, and `refresh="always"`, this is Euler's method
    on HISO.
    """

    memory: int | None = None
    fill: float = 0.1
    refresh: str = "doubling"
    line_search: bool = True
    step_size: float = 1.0

    max_steps = 3000
    survives_link_loss = True
    survives_sleep = True
    needs_convex = False
    needs_smooth = False
    exchanges = False
    main_setting = None
    common_fields = (
        "x",
        "gradient",
        "factored_x",
        "mean_diagonal",
        "class_sums",
        "restraint",
        *secants.FIELDS,
        *anchors.FIELDS,
    )

    def __post_init__(self) -> None:
        if self.memory is not None:
            whole_number("solver.memory", self.memory, 0)
        number("solver.fill", self.fill, zero=True)
        one_of("solver.refresh", self.refresh, ("doubling", "always"))
        flag("solver.line_search", self.line_search)
        number("solver.step_size", self.step_size)

    def _pairs(self, dim: int) -> int:
        return secants.capacity(dim) if self.memory is None else self.memory

    def numbers(self, problem: Problem, network: Network) -> float:
        # Only messages between processes need a vector for each agent.
        copies = 3 * problem.agents if network.group.size > 1 else 0
        pairs = self._pairs(problem.dim)
        return (2 * pairs + 12 + copies) * problem.dim + pairs**2 + problem.curvature_numbers()

    def check_job(self, problem: Problem, network: Network) -> None:
        orthants.require_known_penalty(problem)

    def init(self, problem: Problem, network: Network) -> State:
        state = secants.empty(problem.x0, self._pairs(problem.dim))
        state |= {"steps": 0, "distance": math.inf, "stalled": False}
        state |= {"least_f": math.inf, "least_g": math.inf, "improved_at": 0}
        point = self._visit(problem, network, state, problem.x0, refresh=True)
        if self.fill and "_curvature" in point:
            state |= self._lift(problem, network, point["_curvature"], point["mean_diagonal"])
        if problem.l1_term:
            state["damping"] = orthants.FIRST_DAMPING
        return self._move(state, point)

    def _lift(
        self, problem: Problem, network: Network, curvature: Curvature, mean_diagonal: Tensor
    ) -> State:
        """What each agent must add to its diagonal for its pivots to reach their floor.

        Which columns are collinear does not depend on x, so this is found once, as a share of the
        mean diagonal.
        """
        found = curvature.pivots(mean_diagonal, self.fill, network.graph.agents)
        if found is None:
            return {}
        pivots, diagonals, columns = found.unbind(1)
        share = min(1, _PIVOT_FILL * self.fill)
        # A pivot is not linear in an agent's sums. With all its digits, the total of three sites
        # would let one solve for the others' means.
        rounded = pivots.log2().round().exp2()
        if problem.ends_with_intercept:
            mean_pivots, mean_column = network.average(rounded, columns)
            # A column that is constant at every site, with values that differ, has no large pivot.
            pooled = curvature.centred(mean_diagonal, mean_column)
            constant = share * pooled - curvature.centred(diagonals, columns)
            lift = torch.maximum(share * mean_pivots - pivots, constant)
        else:
            lift = share * network.average(rounded)[0] - pivots
        return {"lift": (lift / positive(mean_diagonal)).clamp(0, 1)}

    def restore(self, problem: Problem, state: State) -> State:
        anchors.restore(problem, state)
        curvature = problem.curvature(state["factored_x"], rough=True)
        return state | self._factored(curvature, state)

    def _factored(self, curvature: Curvature, state: State) -> State:
        diagonal = state["mean_diagonal"]
        trace = PortableArithmetic().dot(diagonal, torch.ones_like(diagonal))
        lift = state.get("lift")
        if "restraint" in state:
            lift = state["restraint"] + (0 if lift is None else lift)
        kept = {"_kept": curvature} if "damping" in state else {}
        if "class_sums" in state:
            curvature = curvature.about(state["class_sums"])
        return {"_factor": curvature.filled(diagonal, self.fill, lift), "_trace": trace} | kept

    def step(self, problem: Problem, network: Network, state: State) -> State:
        apply_M = partial(self._apply_M, network, state)
        poor_moves = state.get("poor_moves", 0)
        memory = {"pairs": 0} if needs_plain_direction(poor_moves) else state
        if l1_term := orthants.mean_term(problem, network.graph.agents):
            slope = l1_term.least_slope(state["x"], state["gradient"])
            moves = self._restrict(state, l1_term, slope, network.arithmetic)
            p = orthants.inverse_times(memory, slope, moves, apply_M, network.arithmetic).neg_()
        else:
            p = secants.inverse_times(memory, state["gradient"], apply_M, network.arithmetic).neg_()
        state["steps"] += 1
        reached = self._search(problem, network, state, p)
        state["stalled"] = state["steps"] - state["improved_at"] >= MOST_IDLE_STEPS
        if reached is None:
            return self._start_over(problem, network, state)
        s, y, numbers = reached.pop("_secant")
        secants.remember(state, s, y, numbers, network.arithmetic)
        state["poor_moves"] = poor_moves + 1 if reached.pop("_is_poor") else 0
        return self._move(state, reached)

    def _restrict(
        self, state: State, l1_term: L1Term, slope: Tensor, arithmetic: Arithmetic
    ) -> Tensor:
        """Choose the unknowns [d] that may move, and have each agent factor their Hessian alone.

        A part of the whole inverse would count on the others' help, which collinear columns need.
        """
        diagonal = state["mean_diagonal"]
        by_unknown = diagonal.repeat_interleave(len(slope) // len(diagonal))
        moves = orthants.moving(l1_term, state["x"], slope, by_unknown, arithmetic)
        is_used = moves.view(len(diagonal), -1).any(1)
        wanted = torch.full_like(diagonal, state["damping"]).where(is_used, _HELD)
        had = state.get("restraint")
        if had is None or (wanted.maximum(had) >= _DAMPING_SLACK * wanted.minimum(had)).any():
            state |= {"restraint": wanted, "_factor": None}
            state |= self._factored(state["_kept"], state)
        return moves

    def _apply_M(self, network: Network, state: State, q: Tensor, y: Tensor) -> list[Tensor]:
        """Mq and yᵀMy."""
        return network.average(*state["_factor"].solve_and_measure(q, y))

    def _wants_refresh(self, problem: Problem, network: Network, state: State) -> bool:
        return self.refresh == "always" or _needs_refresh(problem, state, network.arithmetic)

    def _visit(
        self, problem: Problem, network: Network, state: State, x: Tensor, refresh: bool
    ) -> State:
        """Average f and g at x. For a `refresh`, also average the diagonals and class sums."""
        terms = anchors.evaluate(problem, state, x)
        if not refresh:
            value, gradient = network.average(*terms)
            return {"x": x, "value": value, "gradient": gradient}
        curvature = problem.curvature(x, rough=True)
        parts: dict[str, Tensor | Summands] = {"mean_diagonal": curvature.diagonal()}
        # The centre of a rare class could be one person's row.
        if not network.is_study and (sums := curvature.sums_to_pool()) is not None:
            parts["class_sums"] = sums
        value, gradient, *means = network.average(*terms, *parts.values())
        refreshed = dict(zip(parts, means, strict=True), factored_x=x, _curvature=curvature)
        return {"x": x, "value": value, "gradient": gradient} | refreshed

    def _move(self, state: State, point: State) -> State:
        """The state at `point`, with a new factorisation if `point` brings its curvature."""
        curvature = point.pop("_curvature", None)
        if curvature is not None:
            # Free the old factors before making the new.
            state |= {"_factor": None, "factored_g": state["least_g"]}
            state |= self._factored(curvature, state | point)
        return state | point

    def _search(self, problem: Problem, network: Network, state: State, p: Tensor) -> State | None:
        """Backtrack along p to a point that is lower, or return None if there is none."""
        steps, arithmetic = state["steps"], network.arithmetic
        refresh = self._wants_refresh(problem, network, state)
        eps = torch.finfo(torch.float32 if "anchor_x" in state else p.dtype).eps
        t, l1_term = self.step_size, orthants.mean_term(problem, network.graph.agents)
        for attempt in range(MOST_TRIALS):
            x, t = orthants.trial_point(l1_term, state["x"], state["gradient"], p, t, arithmetic)
            trial = self._visit(problem, network, state, x, refresh)
            ends = [orthants.Point(at["x"], at["value"], at["gradient"]) for at in (state, trial)]
            seen = orthants.move_between(l1_term, ends, p, t, arithmetic)
            f, slope, new_slope, square, trace = _measure(state, trial, p, seen, arithmetic)
            new_f, grad_norm, _ = trial["measured"]
            move = Trial(t, f, new_f, slope, new_slope, eps)
            if not self.line_search or (move.is_lower and grad_norm < math.inf):
                if new_f < state["least_f"] or grad_norm < state["least_g"]:
                    state["improved_at"] = steps
                state["least_f"] = min(new_f, state["least_f"])
                state["least_g"] = min(grad_norm, state["least_g"])
                condition = trace * state["distance"] / (math.sqrt(square) or math.inf)
                anchors.review(state, grad_norm, condition)
                orthants.adapt_damping(state, t == self.step_size, p.dtype)
                return trial | {"_is_poor": move.is_poor(math.sqrt(square), trace)}
            if not slope < 0:
                break
            t = move.next_length(attempt)
        return None

    def _start_over(self, problem: Problem, network: Network, state: State) -> State:
        """Drop the pairs and refresh the factors. If the last step did that too, give up."""
        state["stalled"] |= state.get("restarted_at") == state["steps"] - 1
        anchors.abandon(state)
        state |= {"restarted_at": state["steps"], "moved": None}
        secants.forget(state)
        return self._move(state, self._visit(problem, network, state, state["x"], refresh=True))
