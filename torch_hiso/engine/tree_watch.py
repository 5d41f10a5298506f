"""The observer between sites, which may use only the links. docs/method.md gives the reasoning.

The tree's root judges alone, by the usual rule. What it needs and what it decides travel beside the
solver's own messages, so that a look costs no round unless it is the last.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_hiso.engine.observer import Observer, Snapshot, Verdict, is_mark
from torch_hiso.engine.stopping import LARGEST_POOLED_HESSIAN, Judge, Measurement
from torch_hiso.messages.catalogue import STOPPING_SUMS, VERDICT
from torch_hiso.messages.declaration import Message
from torch_hiso.network.network import Network
from torch_hiso.network.remote.group import SiteGroup
from torch_hiso.network.remote.masks import Lane
from torch_hiso.problems.problem import Problem
from torch_hiso.solvers.solver import State

_ENDINGS = (None, "converged", "diverged", "max_steps")
_STATUSES = (*_ENDINGS, "send_hessians", "check_curvature")
# A step that can move no row's predictor by more than this needs no check. It is far below what a
# row can bear, since the root's Hessian may be a few steps old, and the step so much too short.
_SURELY_SHORT = 0.02


@dataclass
class Look:
    """At the state of `step`, which took the rounds and bytes in `counts`."""

    step: int
    counts: tuple[int, int]
    is_last: bool
    own: Tensor
    point: Tensor
    lane: Lane
    with_hessian: bool = False
    # [2, d]: the ends of a step along which the curvature is to be checked.
    span: Tensor | None = None
    seen: Measurement | None = None
    status: str | None = None


class _RootJudge(Judge):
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


class TreeWatch(Observer):
    """Every site calls `after_step` for each step, until a look comes back that ends the run."""

    def __init__(
        self, problem: Problem, network: Network, exchanges: bool, tol: float | None
    ) -> None:
        assert isinstance(network.group, SiteGroup)
        self._problem, self._group, self._exchange = problem, network.group, network.group.masked
        self._judge = _RootJudge(problem, network, tol, alone=True)
        self._traffic, tree = network.traffic, network.graph.tree
        self._depth, self._level = tree.depth, int(tree.level[self._group.rank])
        # A solver that exchanges carries a message one link in a step. Any other crosses the tree.
        self._exchanges = exchanges
        # Looks that are under way when a fit ends must not be taken for those of the next.
        self._group.fits += 1
        self._lane = self._exchange.main.fork(f"fit {self._group.fits}")
        self._began = time.perf_counter()
        self._open: list[Look] = []
        self._has_means = self._needs_hessian = False
        self._hessians_asked, self._hessian_due = 0, 0
        self._earlier: tuple[int, Tensor] | None = None
        self._span_due: Tensor | None = None
        if not exchanges:
            self._pool_means()

    def after_step(self, snapshot: Snapshot, is_last: bool) -> list[Verdict]:
        verdicts = []
        for look in self._ended_looks(snapshot, is_last):
            assert look.seen is not None
            seconds = time.perf_counter() - self._began
            judged = Snapshot({"x": look.seen.mean}, look.step, *look.counts, seconds)
            verdicts.append(Verdict(judged, look.seen, look.status))
            if look.status:
                self._charge_steps_since(look)
                # What is summed from here on is a question about this model.
                self._exchange.main.absorb(look.lane.digest)
        return verdicts

    def _ended_looks(self, snapshot: Snapshot, last: bool) -> list[Look]:
        step, state, counts = snapshot.steps, snapshot.state, (snapshot.rounds, snapshot.bytes_sent)
        # A solver whose root has the sums at one of its points offers that point to be judged.
        state = state.get("_at_root", state)
        if state["x"].ndim == 1:
            look = Look(step, counts, last, state["x"], state["x"], self._exchange.main)
            return [self._at_once(look, state)]
        if last or (is_mark(step, 16) and (step or self._exchanges)):
            own = state["x"][0].clone()
            lane = self._lane.fork(f"{self._lane.name}, step {step}")
            self._open.append(Look(step, counts, last, own, own, lane))
        ended = self._advance(step)
        while last and not (ended and ended[-1].status):
            step += 1
            self._traffic.add("stopping", 1 if self._exchanges else 2 * self._depth, 0)
            ended += self._advance(step)
        return ended

    def _charge_steps_since(self, look: Look) -> None:
        """The steps that were taken while its verdict was on the way count as stopping."""
        traffic, (rounds, bytes_sent) = self._traffic, look.counts
        self._traffic.add("stopping", traffic.rounds - rounds, traffic.bytes_sent - bytes_sent)
        traffic.rounds, traffic.bytes_sent = look.counts

    def _advance(self, step: int) -> list[Look]:
        """The root's point goes down, the sums at it come up, and the verdict goes down."""
        depth, level = self._depth, self._level
        ages = (level, 2 * depth - level, 2 * depth + level, 3 * depth)
        down, up, verdict, end = ages if self._exchanges else (0, 0, min(level, 1), 1)
        ended = []
        for look in list(self._open):
            age = step - look.step
            if age == down:
                self._share_point(look)
            if age == up:
                self._sum_up(look)
            if age == verdict:
                self._share_verdict(look)
            if age == end:
                ended.append(self._open.pop(0))
                if look.status:
                    break
        return ended

    def _down(self, tensor: Tensor, lane: Lane) -> Tensor:
        message = Message(VERDICT, [tensor.numpy(force=True)])
        return tensor.new_tensor(self._exchange.from_root(message, lane, "stopping"))

    def _up(self, own: Tensor, lane: Lane) -> Tensor:
        """At the root, the total. Any other site gets its own term back."""
        message = Message(STOPPING_SUMS, [own.numpy(force=True)])
        total = self._exchange.sum_over_tree(message, lane, "stopping")
        return own if total is None else own.new_tensor(total)

    def _hessian_up(self, look: Look) -> Tensor:
        hessian = self._problem.hessians(look.point).total()
        rows, columns = torch.tril_indices(*hessian.shape, device=hessian.device)
        hessian[rows, columns] = hessian[columns, rows] = self._up(
            hessian[rows, columns], look.lane
        )
        return hessian

    def _pool_means(self) -> None:
        """The totals that the rule needs once, in one message. Only the root's are whole."""
        problem, judge = self._problem, self._judge
        rows, squares = problem.row_sums(), problem.column_squares()
        cost = problem.evaluate(problem.untrained)[0].total()
        own = [cost.new_zeros(0) if part is None else part.flatten() for part in (rows, squares)]
        totals = self._up(torch.cat([cost[None], *own]), self._lane.fork(self._lane.name))
        cost, row_totals, square_totals = totals.split([1, *map(len, own)])
        judge.untrained_cost = judge.notes["first_objective"] = cost.item()
        judge.row_sums = None if rows is None else row_totals.view(rows.shape)
        judge.column_norms = None if squares is None else square_totals.sqrt()
        self._needs_hessian = rows is None
        self._has_means = True

    def _holds_up(self, span: Tensor, lane: Lane) -> bool:
        """The root learns how many sites lose their curvature over `span`, and no row's move."""
        fails = not self._problem.curvature_holds(*span)
        return self._up(span.new_full((1,), fails), lane).item() == 0

    def _share_point(self, look: Look) -> None:
        """A step that the root could not vouch for in an earlier look is checked in this one."""
        span, self._span_due = self._span_due, None
        wanted = not self._level and (self._wants_hessian(look) or span is not None)
        flag = look.own.new_full((1,), wanted + (span is not None))
        message = self._down(torch.cat([look.own, flag]), look.lane)
        look.point, look.with_hessian = message[:-1], bool(message[-1])
        if message[-1] > 1:
            look.span = self._down(look.own.expand(2, -1) if span is None else span, look.lane)

    def _wants_hessian(self, look: Look) -> bool:
        """Once the root's own point has all but stopped moving, and then now and again."""
        earlier, self._earlier = self._earlier, (look.step, look.own)
        if not self._needs_hessian or len(look.own) > LARGEST_POOLED_HESSIAN:
            return False
        if look.is_last or earlier is None:
            return look.is_last
        pace = (look.own - earlier[1]).norm().item() / (look.step - earlier[0])
        # Newton's method squares its error in a step.
        slow = self._judge.tol if self._exchanges else 10 * math.sqrt(self._judge.tol)
        if look.step < self._hessian_due or not pace <= slow * look.own.norm().item():
            return False
        self._hessians_asked += 1
        self._hessian_due = look.step + 1 + self._hessians_asked // 4
        return True

    def _sum_up(self, look: Look) -> None:
        if not self._has_means:
            self._pool_means()
        point = look.point
        value, gradient = (part.total() for part in self._problem.evaluate(point))
        # A maximum can't be masked. The root of the summed squares is at least as large.
        own = torch.cat([(look.own - point).square().sum()[None], value[None], gradient])
        sums = self._up(own, look.lane)
        hessian = self._hessian_up(look) if look.with_hessian else None
        has_held = look.span is not None and self._holds_up(look.span, look.lane)
        if self._level:
            return

        def pooled() -> Tensor | None:
            self._needs_hessian = True
            return hessian

        def holds(end: Tensor) -> bool:
            self._span_due = torch.stack([point, end])
            return has_held

        self._judge.hessian, self._judge.holds = pooled, holds
        apart, objective, grad_norm = torch.stack(
            [sums[0].sqrt(), sums[1], sums[2:].norm()]
        ).tolist()
        look.seen = Measurement(point, objective, grad_norm, apart)
        sighting = look.seen, lambda: sums[2:], point.norm().item(), 0.0
        look.status = self._judge.rule(sighting, False, False, hessian is not None)

    def _share_verdict(self, look: Look) -> None:
        if look.seen and look.is_last and not look.status:
            look.status = self._judge.ending(look.seen)
        seen = look.seen or Measurement(look.point, 0, 0, 0)
        numbers = [
            _STATUSES.index(look.status),
            seen.objective,
            seen.grad_norm,
            seen.consensus_error,
        ]
        sent = self._down(torch.tensor(numbers, dtype=torch.float64, device="cpu"), look.lane)
        code, *measured = sent.tolist()
        look.seen = Measurement(look.point, *measured)
        look.status = dict(enumerate(_STATUSES)).get(code, "diverged")

    def _at_once(self, look: Look, state: State) -> Look:
        """All hold one x, and the root its f and g, so the verdict follows the last message."""
        if self._level:
            self._share_verdict(look)
            while look.status not in _ENDINGS:
                if look.status == "send_hessians":
                    self._sum_hessians(look)
                else:
                    self._check_curvature(look, look.point.expand(2, -1))
                self._share_verdict(look)
        else:
            held, taken_at = state.get("hessian"), state.get("hessian_x", look.point)
            self._judge.holds = lambda end: self._ask_about_curvature(look, taken_at, end)
            self._judge.hessian = lambda: self._ask_for_hessians(look) if held is None else held
            look.seen, look.status = self._judge.look(state)
            self._share_verdict(look)
        if look.status:
            # The model that was judged is the one that all keep.
            assert look.seen is not None
            look.seen = replace(look.seen, mean=self._down(look.point, look.lane))
        return look

    def _ask_for_hessians(self, look: Look) -> Tensor | None:
        # This costs the rounds of one average, and a step has at least two.
        if 2 * (self._hessians_asked + 1) > look.step and not look.is_last:
            return None
        self._hessians_asked += 1
        look.status = "send_hessians"
        self._share_verdict(look)
        return self._sum_hessians(look)

    def _ask_about_curvature(self, look: Look, start: Tensor, end: Tensor) -> bool:
        look.status = "check_curvature"
        self._share_verdict(look)
        return self._check_curvature(look, torch.stack([start, end]))

    def _check_curvature(self, look: Look, span: Tensor) -> bool:
        self._traffic.add("stopping", 2 * self._depth, 0)
        return self._holds_up(self._down(span, look.lane), look.lane)

    def _sum_hessians(self, look: Look) -> Tensor:
        self._traffic.add("stopping", 2 * self._depth, 0)
        return self._hessian_up(look)
