"""The observer between sites, which may use only the links. docs/method.md gives the reasoning.

The tree's root judges alone, by the usual rule. What it needs and what it decides travel beside the
solver's own messages, so that a check costs no round unless it is the last.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_hiso.exchange.catalogue import STOPPING_SUMS, VERDICT, Message
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.solver import Solver, State
from torch_hiso.solvers.stopping import (
    LARGEST_POOLED_HESSIAN,
    Measurement,
    Observer,
    Snapshot,
    StoppingRule,
    Verdict,
    is_mark,
)
from torch_hiso.study.masks import Channel

if TYPE_CHECKING:
    from torch_hiso.study.network import SiteNetwork

_ENDINGS = (None, "converged", "diverged", "max_steps")
_STATUSES = (*_ENDINGS, "send_hessians", "check_curvature")
# A step that can move no row's predictor by more than this needs no check. It is far below what a
# row can bear, since the root's Hessian may be a few steps old, and the step so much too short.
_SURELY_SHORT = 0.02


@dataclass
class Check:
    """At the state of `step`, which took the rounds and bytes in `counts`."""

    step: int
    counts: tuple[int, int]
    is_last: bool
    own: Tensor
    point: Tensor
    channel: Channel
    with_hessian: bool = False
    # [2, d]: the ends of a step along which the curvature is to be checked.
    span: Tensor | None = None
    seen: Measurement | None = None
    status: str | None = None


class _RootRule(StoppingRule):
    """Uses what has come up the tree. `hessian` gives None if none has come.

    `holds` asks the sites whether their curvature holds as far as a point.
    """

    hessian: Callable[[], Tensor | None]
    holds: Callable[[Tensor], bool]
    column_norms: Tensor | None = None

    def _curvature_holds(self, mean: Tensor, step: Tensor) -> bool:
        if self.column_norms is not None and step.abs().dot(self.column_norms) <= _SURELY_SHORT:
            return True
        return self.holds(mean - step)

    def _pooled_hessian(self, mean: Tensor) -> Tensor | None:
        return self.hessian() if len(mean) <= LARGEST_POOLED_HESSIAN else None


class TreeObserver(Observer):
    """Every site calls `after_step` for each step, until a check comes back that ends the run."""

    def __init__(
        self, problem: Problem, network: "SiteNetwork", solver: Solver, tol: float | None
    ) -> None:
        self._problem, self._group, self._exchange = problem, network.group, network.group.masked
        self._rule = _RootRule(problem, network, tol, alone=True)
        self._traffic, tree = network.traffic, network.graph.tree
        self._depth, self._level = tree.depth, int(tree.level[self._group.rank])
        # A solver that exchanges carries a message one link in a step. Any other crosses the tree.
        self._exchanges = solver.exchanges
        self._evidence = partial(solver.root_evidence, network)
        # Checks that are under way when a fit ends must not be taken for those of the next.
        self._group.fits += 1
        self._channel = self._exchange.main.fork(f"fit {self._group.fits}")
        self._began = time.perf_counter()
        self._open: list[Check] = []
        self._has_means = self._needs_hessian = False
        self._hessians_asked, self._hessian_due = 0, 0
        self._earlier: tuple[int, Tensor] | None = None
        self._span_due: Tensor | None = None
        if not solver.exchanges:
            self._pool_means()

    def after_step(self, snapshot: Snapshot, is_last: bool) -> list[Verdict]:
        verdicts = []
        for check in self._ended_checks(snapshot, is_last):
            assert check.seen is not None
            seconds = time.perf_counter() - self._began
            judged = Snapshot({"x": check.seen.mean}, check.step, *check.counts, seconds)
            verdicts.append(Verdict(judged, check.seen, check.status))
            if check.status:
                self._charge_steps_since(check)
                # What is summed from here on is a question about this model.
                self._exchange.main.absorb(check.channel.digest)
        return verdicts

    def _ended_checks(self, snapshot: Snapshot, last: bool) -> list[Check]:
        step, counts = snapshot.steps, (snapshot.rounds, snapshot.bytes_sent)
        state = self._evidence(snapshot.state)
        if state["x"].ndim == 1:
            check = Check(step, counts, last, state["x"], state["x"], self._exchange.main)
            return [self._at_once(check, state)]
        if last or (is_mark(step, 16) and (step or self._exchanges)):
            own = state["x"][0].clone()
            channel = self._channel.fork(f"{self._channel.name}, step {step}")
            self._open.append(Check(step, counts, last, own, own, channel))
        ended = self._advance(step)
        while last and not (ended and ended[-1].status):
            step += 1
            self._traffic.add("stopping", 1 if self._exchanges else 2 * self._depth, 0)
            ended += self._advance(step)
        return ended

    def _charge_steps_since(self, check: Check) -> None:
        """The steps that were taken while its verdict was on the way count as stopping."""
        traffic, (rounds, bytes_sent) = self._traffic, check.counts
        self._traffic.add("stopping", traffic.rounds - rounds, traffic.bytes_sent - bytes_sent)
        traffic.rounds, traffic.bytes_sent = check.counts

    def _advance(self, step: int) -> list[Check]:
        """The root's point goes down, the sums at it come up, and the verdict goes down."""
        depth, level = self._depth, self._level
        ages = (level, 2 * depth - level, 2 * depth + level, 3 * depth)
        down, up, verdict, end = ages if self._exchanges else (0, 0, min(level, 1), 1)
        ended = []
        for check in list(self._open):
            age = step - check.step
            if age == down:
                self._share_point(check)
            if age == up:
                self._sum_up(check)
            if age == verdict:
                self._share_verdict(check)
            if age == end:
                ended.append(self._open.pop(0))
                if check.status:
                    break
        return ended

    def _down(self, tensor: Tensor, channel: Channel) -> Tensor:
        message = Message(VERDICT, [tensor.numpy(force=True)])
        return tensor.new_tensor(self._exchange.from_root(message, channel, "stopping"))

    def _up(self, own: Tensor, channel: Channel) -> Tensor:
        """At the root, the total. Any other site gets its own term back."""
        message = Message(STOPPING_SUMS, [own.numpy(force=True)])
        total = self._exchange.sum_over_tree(message, channel, "stopping")
        return own if total is None else own.new_tensor(total)

    def _hessian_up(self, check: Check) -> Tensor:
        hessian = self._exchange.blurred(self._problem.hessians(check.point).total(), check.channel)
        rows, columns = torch.tril_indices(*hessian.shape, device=hessian.device)
        hessian[rows, columns] = hessian[columns, rows] = self._up(
            hessian[rows, columns], check.channel
        )
        return hessian

    def _pool_means(self) -> None:
        """The totals that the rule needs once, in one message. Only the root's are whole."""
        problem, rule = self._problem, self._rule
        rows, squares = problem.row_sums(), problem.column_squares()
        cost = problem.evaluate(problem.untrained)[0].total()
        own = [cost.new_zeros(0) if part is None else part.flatten() for part in (rows, squares)]
        totals = self._up(torch.cat([cost[None], *own]), self._channel.fork(self._channel.name))
        cost, row_totals, square_totals = totals.split([1, *map(len, own)])
        rule.untrained_cost = rule.notes["first_objective"] = cost.item()
        rule.row_sums = None if rows is None else row_totals.view(rows.shape)
        rule.column_norms = None if squares is None else square_totals.sqrt()
        self._needs_hessian = rows is None
        self._has_means = True

    def _holds_up(self, span: Tensor, channel: Channel) -> bool:
        """The root learns how many sites lose their curvature over `span`, and no row's move."""
        fails = not self._problem.curvature_holds(*span)
        return self._up(span.new_full((1,), fails), channel).item() == 0

    def _share_point(self, check: Check) -> None:
        """A step that the root could not vouch for in an earlier check is checked in this one."""
        span, self._span_due = self._span_due, None
        wanted = not self._level and (self._wants_hessian(check) or span is not None)
        flag = check.own.new_full((1,), wanted + (span is not None))
        message = self._down(torch.cat([check.own, flag]), check.channel)
        check.point, check.with_hessian = message[:-1], bool(message[-1])
        if message[-1] > 1:
            check.span = self._down(
                check.own.expand(2, -1) if span is None else span, check.channel
            )

    def _wants_hessian(self, check: Check) -> bool:
        """Once the root's own point has all but stopped moving, and then now and again."""
        earlier, self._earlier = self._earlier, (check.step, check.own)
        if not self._needs_hessian or len(check.own) > LARGEST_POOLED_HESSIAN:
            return False
        if check.is_last or earlier is None:
            return check.is_last
        pace = (check.own - earlier[1]).norm().item() / (check.step - earlier[0])
        # Newton's method squares its error in a step.
        slow = self._rule.tol if self._exchanges else 10 * math.sqrt(self._rule.tol)
        if check.step < self._hessian_due or not pace <= slow * check.own.norm().item():
            return False
        self._hessians_asked += 1
        self._hessian_due = check.step + 1 + self._hessians_asked // 4
        return True

    def _sum_up(self, check: Check) -> None:
        if not self._has_means:
            self._pool_means()
        point = check.point
        value, gradient = (part.total() for part in self._problem.evaluate(point))
        # A maximum can't be masked. The root of the summed squares is at least as large.
        own = torch.cat([(check.own - point).square().sum()[None], value[None], gradient])
        sums = self._up(own, check.channel)
        hessian = self._hessian_up(check) if check.with_hessian else None
        has_held = check.span is not None and self._holds_up(check.span, check.channel)
        if self._level:
            return

        def pooled() -> Tensor | None:
            self._needs_hessian = True
            return hessian

        def holds(end: Tensor) -> bool:
            self._span_due = torch.stack([point, end])
            return has_held

        self._rule.hessian, self._rule.holds = pooled, holds
        apart, objective, grad_norm = torch.stack(
            [sums[0].sqrt(), sums[1], sums[2:].norm()]
        ).tolist()
        check.seen = Measurement(point, objective, grad_norm, apart)
        sighting = check.seen, lambda: sums[2:], point.norm().item(), 0.0
        check.status = self._rule.status_of(sighting, False, False, hessian is not None)

    def _share_verdict(self, check: Check) -> None:
        if check.seen and check.is_last and not check.status:
            check.status = self._rule.ending(check.seen)
        seen = check.seen or Measurement(check.point, 0, 0, 0)
        numbers = [
            _STATUSES.index(check.status),
            seen.objective,
            seen.grad_norm,
            seen.consensus_error,
        ]
        sent = self._down(torch.tensor(numbers, dtype=torch.float64, device="cpu"), check.channel)
        code, *measured = sent.tolist()
        check.seen = Measurement(check.point, *measured)
        check.status = dict(enumerate(_STATUSES)).get(code, "diverged")

    def _at_once(self, check: Check, state: State) -> Check:
        """All hold one x, and the root its f and g, so the verdict follows the last message."""
        if self._level:
            self._share_verdict(check)
            while check.status not in _ENDINGS:
                if check.status == "send_hessians":
                    self._sum_hessians(check)
                else:
                    self._check_curvature(check, check.point.expand(2, -1))
                self._share_verdict(check)
        else:
            held, taken_at = state.get("hessian"), state.get("hessian_x", check.point)
            self._rule.holds = lambda end: self._ask_about_curvature(check, taken_at, end)
            self._rule.hessian = lambda: self._ask_for_hessians(check) if held is None else held
            check.seen, check.status = self._rule.check(state)
            self._share_verdict(check)
        if check.status:
            # The model that was judged is the one that all keep.
            assert check.seen is not None
            check.seen = replace(check.seen, mean=self._down(check.point, check.channel))
        return check

    def _ask_for_hessians(self, check: Check) -> Tensor | None:
        # This costs the rounds of one average, and a step has at least two.
        if 2 * (self._hessians_asked + 1) > check.step and not check.is_last:
            return None
        self._hessians_asked += 1
        check.status = "send_hessians"
        self._share_verdict(check)
        return self._sum_hessians(check)

    def _ask_about_curvature(self, check: Check, start: Tensor, end: Tensor) -> bool:
        check.status = "check_curvature"
        self._share_verdict(check)
        return self._check_curvature(check, torch.stack([start, end]))

    def _check_curvature(self, check: Check, span: Tensor) -> bool:
        self._traffic.add("stopping", 2 * self._depth, 0)
        return self._holds_up(self._down(span, check.channel), check.channel)

    def _sum_hessians(self, check: Check) -> Tensor:
        self._traffic.add("stopping", 2 * self._depth, 0)
        return self._hessian_up(check)
