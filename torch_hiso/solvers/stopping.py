"""What watches a run from outside the solver, and the rule that decides when it has ended.

None of this is counted as traffic. docs/method.md gives the reasoning.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hiso.base.checks import number
from torch_hiso.base.hardware import fits
from torch_hiso.exchange.group import Group
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.solver import LOG, State

DEFAULT_TOL = {torch.float64: 1e-6, torch.float32: 1e-4}
# From this `tol` on, a fit is only a sketch, and the Newton step is taken at its word.
ROUGH_TOL = 0.05
# A bound on the error may be this many times `tol`, since the error itself is smaller.
_BOUND_SLACK = 5
# Measurements with no better bound before the gradient is taken to be at its rounding.
_PATIENCE = 5
LARGEST_POOLED_HESSIAN = 4096
_BLOW_UP = 1e12
# How far above an untrained model a run may end. Where that model is the best, every run does.
_NO_WORSE = 1e-3
_ULPS_OF_ZERO = 16
# A cost that is not convex has converged once so many steps have lowered it by under `tol` each.
_LEVEL_STEPS, _LEVEL_TOL = 20, 1e-4


@dataclass(frozen=True)
class Measurement:
    """At the agents' mean x̄ [d]: Σfᵢ(x̄), ‖Σgᵢ(x̄)‖, and the largest ‖xᵢ − x̄‖.

    `logged` has the agents' mean of each key "log/NAME" of the solver's state, under NAME.
    """

    mean: Tensor
    objective: float
    grad_norm: float
    consensus_error: float
    logged: dict[str, float] = field(default_factory=dict)


# A measurement, the gradient Σgᵢ if it is asked for, ‖x̄‖, and the solver's own idea of its error.
_Sighting = tuple[Measurement, Callable[[], Tensor], float, float]


class StoppingRule:
    """Measures states and says whether to stop. `notes` is all that it remembers."""

    def __init__(
        self, problem: Problem, network: Network, tol: float | None, alone: bool = False
    ) -> None:
        """A rule that is `alone` asks no other process."""
        self._problem = problem
        self._agents = network.graph.agents
        self._group = Group() if alone else network.group
        default = DEFAULT_TOL[problem.x0.dtype] if problem.is_convex else _LEVEL_TOL
        self.tol = default if tol is None else number("tol", tol, zero=True)
        self.notes: dict[str, float] = {}

    @cached_property
    def row_sums(self) -> Tensor | None:
        own = self._problem.row_sums()
        return None if own is None else self._group.sum(own)

    @cached_property
    def untrained_cost(self) -> float:
        return self._group.sum(self._problem.evaluate(self._problem.untrained)[0].total()).item()

    def ending(self, seen: Measurement) -> str:
        """The status of a run that has to stop before it has converged."""
        worst = self.untrained_cost + _NO_WORSE * (1 + abs(self.untrained_cost))
        return "diverged" if seen.objective > worst else "max_steps"

    def check(self, state: State) -> tuple[Measurement, str | None]:
        """Return the measurement, with "converged", "diverged" or None."""
        sighting = self._as_told(state) or self._measure(state)
        flags = "distance" in state, state.get("stalled", False), state.get("has_hessian", False)
        status = self.status_of(sighting, *flags)
        if status == "converged" and "anchor_x" in state:
            # The solver's gradient has float32's rounding, and the verdict may not rest on it.
            terms = self._problem.evaluate(state["x"])
            value, gradient = (self._group.sum(part.total()) / self._agents for part in terms)
            sighting = self._measure(state | {"value": value, "gradient": gradient})
            status = self.status_of(sighting, *flags)
        return replace(sighting[0], logged=self._logged(state)), status

    def are_apart(self, x: Tensor) -> bool:
        """Whether the agents' points [n, d] differ too much to have converged."""
        mean = self._group.sum(x.sum(0)) / self._agents
        return bool(self._group.max((x - mean).norm(dim=1).max() - self.tol * mean.norm()) > 0)

    def _logged(self, state: State) -> dict[str, float]:
        keys = sorted(key for key in state if key.startswith(LOG))
        if not keys:
            return {}
        means = [torch.as_tensor(state[key], dtype=torch.float64).mean() for key in keys]
        own = torch.stack([mean.to(state["x"].device) for mean in means]) * self._problem.agents
        values = (self._group.sum(own) / self._agents).tolist()
        return {key.removeprefix(LOG): value for key, value in zip(keys, values, strict=True)}

    def status_of(
        self, sighting: _Sighting, guided: bool, stalled: bool, has_hessian: bool = False
    ) -> str | None:
        """With `has_hessian`, the Newton step is tried as soon as the bound falls short."""
        measurement, gradient, size, distance = sighting
        objective, consensus_error = measurement.objective, measurement.consensus_error
        first = self.notes.setdefault("first_objective", objective)
        finite = math.isfinite(objective + measurement.grad_norm + consensus_error + size)
        if not finite or objective - first > _BLOW_UP * (1 + abs(first)):
            return "diverged"
        if not self._problem.is_convex:
            # Only a solver that never goes uphill can tell a level cost from a noisy one.
            is_level = guided and self.tol and (stalled or self._has_levelled(objective))
            return "converged" if is_level else None
        # An optimum at 0 has no relative error, so there the way travelled sets the scale.
        farthest = self.notes["farthest"] = max(size, self.notes.get("farthest", 0.0))
        rounding = _ULPS_OF_ZERO * torch.finfo(measurement.mean.dtype).eps * farthest
        allowed = self.tol * size if size > rounding else rounding
        if self.tol and (stalled or max(distance, consensus_error) <= allowed):
            error = self._error(measurement, gradient(), guided, stalled or has_hessian, allowed)
            if error + consensus_error <= _BOUND_SLACK * allowed:
                return "converged"
        return None

    def _has_levelled(self, objective: float) -> bool:
        scale = abs(objective) + self.tol * abs(self.notes["first_objective"])
        if self.notes.get("level", math.inf) - objective > _LEVEL_STEPS * self.tol * scale:
            self.notes |= {"level": objective, "level_steps": 0}
        self.notes["level_steps"] += 1
        return self.notes["level_steps"] > _LEVEL_STEPS

    def _as_told(self, state: State) -> _Sighting | None:
        """From numbers that a solver with one x has already read, at no cost in transfers."""
        if state["x"].ndim > 1 or "measured" not in state or self._problem.l1_term:
            return None
        value, grad_norm, size = state["measured"]
        may_end = state["stalled"] or state["distance"] <= self.tol * size
        # Before a verdict, check whether the processes truly hold the same x.
        if self._group.size > 1 and may_end:
            return None
        seen = Measurement(state["x"], value * self._agents, grad_norm * self._agents, 0.0)
        return seen, lambda: state["gradient"] * self._agents, size, state["distance"]

    def _measure(self, state: State) -> _Sighting:
        x, pool = state["x"], self._group.sum
        if x.ndim == 1:
            mean, apart = x, x.new_zeros(())
            value, gradient = state["value"] * self._agents, state["gradient"] * self._agents
            if self._group.size > 1:
                apart = (self._group.max(x) - x).norm()
        else:
            mean = pool(x.sum(0)) / self._agents
            value, gradient = (pool(part.total()) for part in self._problem.evaluate(mean))
            apart = (x - mean).norm(dim=1).max()
        if l1_term := self._problem.l1_term:
            value, gradient = value + l1_term.value(mean), l1_term.least_slope(mean, gradient)
        step = x.new_full((), state.get("distance", 0.0))
        # The largest over processes, so that all of them reach the same verdict.
        numbers = self._group.max(torch.stack([value, gradient.norm(), apart, mean.norm(), step]))
        objective, grad_norm, consensus_error, size, distance = numbers.tolist()
        if l1_term and l1_term.holds_all(mean, gradient):
            size = max(size, 1.0)  # only intercepts are left, and they may be 0 too
        seen = Measurement(mean, objective, grad_norm, consensus_error)
        return seen, lambda: gradient, size, distance

    def _error(
        self, seen: Measurement, gradient: Tensor, guided: bool, last_chance: bool, allowed: float
    ) -> float:
        """How far the mean can be from the optimum. A `guided` solver's own estimate agrees."""
        mean = seen.mean
        if self.row_sums is not None:
            bounds = self._problem.error_bounds(mean, seen.objective, gradient, self.row_sums)
            bound = self._group.max(bounds)[0 if guided else 1].item()
        elif (bound := self._problem.distance(mean, gradient, self._group.sum)) == math.inf:
            return self._newton_distance(mean, gradient, allowed)
        if bound < self.notes.get("best_bound", math.inf):
            self.notes |= {"best_bound": bound, "waited": 0}
        self.notes["waited"] = waited = self.notes.get("waited", 0) + 1
        if bound <= _BOUND_SLACK * allowed or not (last_chance or waited % _PATIENCE == 0):
            return bound
        return self._newton_distance(mean, gradient, allowed)

    def _newton_distance(self, mean: Tensor, gradient: Tensor, allowed: float) -> float:
        """Twice the pooled Newton step's length, or infinity where that is no bound."""
        hessian = self._pooled_hessian(mean)
        if hessian is None:
            return math.inf
        if self._problem.l1_term:
            hessian = self._problem.l1_term.restricted(mean, gradient, hessian)
        step = self._problem.newton_step(gradient, hessian)
        if self.tol >= ROUGH_TOL:
            return self._group.max(2 * step.norm().nan_to_num(math.inf)).item()
        # One huge weight can hide the error of all others, but not in the norm of the Hessian.
        share = (step.dot(hessian @ step) / mean.dot(hessian @ mean)).sqrt().nan_to_num(0)
        length = torch.maximum(2 * step.norm(), share * mean.norm() / 2).nan_to_num(math.inf)
        distance = self._group.max(length).item()
        if distance > _BOUND_SLACK * allowed or self._curvature_holds(mean, 2 * step):
            return distance
        return math.inf

    def _curvature_holds(self, mean: Tensor, step: Tensor) -> bool:
        return all(self._group.gather(self._problem.curvature_holds(mean, mean - step)))

    def _pooled_hessian(self, mean: Tensor) -> Tensor | None:
        dim = self._problem.dim
        room = dim <= LARGEST_POOLED_HESSIAN and fits(24 * dim**2, mean.device)
        if not all(self._group.gather(room)):
            return None
        return self._group.sum(self._problem.hessians(mean).total())


@dataclass(frozen=True)
class Snapshot:
    """All that a run needs to go on, as it was before the observer looked at this step."""

    state: State
    steps: int = 0
    rounds: int = 0
    bytes_sent: int = 0
    seconds: float = 0.0
    notes: dict[str, float] = field(default_factory=dict)


def is_mark(step: int, per_doubling: int) -> bool:
    """True for `per_doubling` evenly spaced steps between each power of two and the next."""
    return step % max(1, (1 << step.bit_length()) // (2 * per_doubling)) == 0


class Verdict(NamedTuple):
    """On one step. Not every step is measured, and only the run's last has a `status`."""

    snapshot: Snapshot
    measurement: Measurement | None = None
    status: str | None = None


class Observer(ABC):
    @abstractmethod
    def after_step(self, snapshot: Snapshot, is_last: bool) -> list[Verdict]:
        """The verdicts that are now known, in order. After the last step, one has a status."""


class DirectObserver(Observer):
    """Measures all agents at once, through the processes' own collectives.

    Unless someone watches the curves, it spares most measurements while the agents disagree.
    """

    def __init__(self, rule: StoppingRule, is_watched: bool) -> None:
        self._rule, self._is_watched = rule, is_watched

    def _is_due(self, step: int, x: Tensor) -> bool:
        # A state with one x comes with f and g. Measuring any other costs as much as a step.
        if x.ndim == 1 or is_mark(step, 4):
            return True
        return is_mark(step, 32) and (self._is_watched or not self._rule.are_apart(x))

    def after_step(self, snapshot: Snapshot, is_last: bool) -> list[Verdict]:
        snapshot = replace(snapshot, notes=dict(self._rule.notes))
        if not (is_last or self._is_due(snapshot.steps, snapshot.state["x"])):
            return [Verdict(snapshot)]
        measurement, status = self._rule.check(snapshot.state)
        if is_last and not status and "_tried_x" in snapshot.state:
            # A point that the solver has not tried is the answer only if it is the optimum.
            snapshot = replace(snapshot, state=snapshot.state | {"x": snapshot.state["_tried_x"]})
            measurement, status = self._rule.check(snapshot.state)
        if is_last and not status:
            status = self._rule.ending(measurement)
        return [Verdict(snapshot, measurement, status)]
