"""Cox's partial likelihood with strata, delayed entry and Efron's (1977) ties."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from torch import Tensor
from torch.nn.functional import pad

from torch_hiso.base.tensors import csr
from torch_hiso.models.families.family import Response
from torch_hiso.models.families.losses import Loss, RowCurvature, tensor_like

# The peak where no row is at risk. It is finite, so that two of them can be subtracted.
_NEVER = -1e300
# Logits within this range of each other can share one peak: each risk's square is still a number.
_NARROW = 200
# Of Efron's terms at one time, so many are taken one by one. Then each doubling takes `_NODES`.
_SINGLE_TERMS, _NODES = 16, 12


def _efron_terms(ties: int) -> np.ndarray:
    """[M, 2]: points r and weights, whose sum of f(r) is the mean of f(l/m) over l = 1 … m.

    Efron's f, such as ln(O + rE), has its pole at or below 0. So on each block from l to 2l,
    Gauss's rule for evenly spaced points (Gram's polynomials) is exact to rounding. The closed form
    in gamma functions would cancel where O is much larger than E.
    """
    done = min(ties, _SINGLE_TERMS)
    blocks = [np.c_[1 : done + 1, np.ones(done)]]
    while size := min(done, ties - done):
        k = np.arange(1.0, min(size, _NODES))
        couplings = k / 2 * np.sqrt((float(size) ** 2 - k**2) / (4 * k**2 - 1))
        nodes, vectors = eigh_tridiagonal(np.zeros(len(k) + 1), couplings)
        blocks.append(np.c_[nodes + done + (size + 1) / 2, size * vectors[0] ** 2])
        done += size
    return np.concatenate(blocks) / max(ties, 1)


class _Spans:
    """Which of the T event times each of R rows spans: row r has those in [firstᵣ, endᵣ).

    Running totals would subtract, and lose small risks beside large ones. So the times are the
    leaves of a binary tree, and each span is a few whole branches. Its nodes count from 1.
    """

    def __init__(self, first: np.ndarray, end: np.ndarray, times: int, like: Tensor) -> None:
        self.times, self.depth = times, (times - 1).bit_length()
        self.leaves = leaves = 2**self.depth
        row, low, high, entries = np.arange(len(first)), first + leaves, end + leaves, []
        for _ in range(self.depth + 1):
            row, low, high = (each[low < high] for each in (row, low, high))
            entries += [(row[low % 2 == 1], low[low % 2 == 1])]
            entries += [(row[high % 2 == 1], high[high % 2 == 1] - 1)]
            low, high = (low + 1) // 2, high // 2
        rows, nodes = map(np.concatenate, zip(*entries, strict=True))
        cover = sparse.csr_array((np.ones(len(rows)), (rows, nodes)), (len(first), 2 * leaves))
        rows, nodes = cover.nonzero()
        by_node = np.argsort(nodes, kind="stable")
        send = partial(tensor_like, like=like)
        self.rows, self.nodes = send(rows).long(), send(nodes).long()
        self._by_node, self._shape = send(by_node), cover.shape
        self._row_starts = send(cover.indptr).long()
        self._node_starts = send(np.searchsorted(nodes[by_node], np.arange(2 * leaves + 1)))
        self._rows_by_node = self.rows[self._by_node]
        self.unweighted = self.matrices(like.new_ones(len(rows)))

    def matrices(self, entries: Tensor) -> tuple[Tensor, Tensor]:
        """[R, nodes] and its transpose, with `entries` for each pair of `rows` and `nodes`."""
        by_row = csr(self._row_starts, self.nodes, entries, self._shape)
        flipped = self._node_starts, self._rows_by_node, entries[self._by_node]
        return by_row, csr(*flipped, self._shape[::-1])


class _RiskSums:
    """Sums between rows and times, in which row r counts at time t by exp(logitᵣ − peakₜ).

    A time's peak is the largest logit at risk then, so nothing overflows, and a row far out costs
    the times that it does not span no digit. A node's peak is the largest of it and its ancestors.
    Without `least_peaks`, a row counts by 1.
    """

    def __init__(self, spans: _Spans, logits: Tensor, least_peaks: Tensor | None) -> None:
        self._spans, (self._by_row, self._by_node) = spans, spans.unweighted
        # For each level below the root, the factors from the parents' peaks to its own.
        self._factors: list[Tensor] = []
        if least_peaks is None:
            return
        covering = logits[spans.rows]
        peaks = pad(least_peaks, (spans.leaves, spans.leaves - spans.times), value=_NEVER)
        peaks.scatter_reduce_(0, spans.nodes, covering, "amax")
        for level in range(1, spans.depth + 1):
            above = peaks[2 ** (level - 1) : 2**level].repeat_interleave(2)
            own = peaks[2**level : 2 ** (level + 1)].clamp_(min=above)
            self._factors.append((above - own).exp()[:, None])
        self.peaks = peaks[spans.leaves : spans.leaves + spans.times, None]
        self._by_row, self._by_node = spans.matrices((covering - peaks[spans.nodes]).exp())

    def over_rows(self, values: Tensor) -> Tensor:
        """[T, k]: at each time, the sum of `values` [R, k] over the rows that span it."""
        nodes = self._by_node @ values.contiguous()
        sums = nodes[1:2]
        for level in range(1, self._spans.depth + 1):
            above = self._rescaled(sums.repeat_interleave(2, 0), level)
            sums = above + nodes[2**level : 2 ** (level + 1)]
        return sums[: self._spans.times]

    def over_times(self, values: Tensor) -> Tensor:
        """[R, k]: for each row, the sum of `values` [T, k] over the times that it spans."""
        levels = [pad(values, (0, 0, 0, self._spans.leaves - self._spans.times))]
        for level in range(self._spans.depth, 0, -1):
            scaled = self._rescaled(levels[-1], level)
            levels.append(scaled[::2] + scaled[1::2])
        # Nodes count from 1, so the root is repeated to fill the place before it.
        return self._by_row @ torch.cat([levels[-1], *reversed(levels)])

    def _rescaled(self, values: Tensor, level: int) -> Tensor:
        return self._factors[level - 1] * values if self._factors else values


class _Risks(NamedTuple):
    others: _RiskSums
    weights: Tensor  # [R, 1]: what a row counts by, beside its factor in `others`
    logits: Tensor  # [R, 1]: an event's logit less the peak of its time; finite for other rows
    events: Tensor  # [R, 1]: an event's weight × exp of that


class PartialLikelihood(Loss):
    """The loss at a time with m tied events of weight W is (W/m) Σₗ ln(O + (1 − l/m) E) − Σ wη.

    E is the risk of those events, O that of the other rows at risk, and l runs from 0 to m − 1. An
    event whose weight is a whole number counts as so many in m, as repeated rows would. Any other
    counts as one, as in R. All of it is in float64, since risks span many orders of magnitude.
    """

    def __init__(self, response: Response, device: torch.device) -> None:
        assert response.time is not None
        like = torch.empty(0, dtype=torch.float64, device=device)
        weights, strata = response.weights, response.owners
        is_event = (response.values > 0) & (weights > 0)
        # Number the event times, one stratum after another.
        clock = np.unique(response.time[is_event])
        start = strata * (len(clock) + 1)
        exits = start + np.searchsorted(clock, response.time, "right")
        entries = start + (0 if response.entry is None else np.searchsorted(clock, response.entry))
        times = np.unique(exits[is_event])
        first, end = (np.searchsorted(times, each, "right") for each in (entries, exits))
        self._times = max(1, len(times))
        self._others = _Spans(first, (end - is_event) * (weights > 0), self._times, like)

        own_time, event_weights = (end - 1) * is_event, weights * is_event
        repeats = np.where(weights % 1 == 0, weights, 1)
        repeats = (repeats if response.repeats is None else response.repeats) * is_event
        tied_weights = np.bincount(own_time, event_weights, self._times)
        ties, rule_of = np.unique(np.bincount(own_time, repeats, self._times), return_inverse=True)
        rules = [_efron_terms(int(count)) for count in ties]
        sizes = np.array(list(map(len, rules)))
        time_of = np.repeat(np.arange(self._times), sizes[rule_of])
        shifts = sizes.cumsum()[rule_of] - sizes[rule_of].cumsum()
        remaining, shares = np.concatenate(rules)[np.arange(len(time_of)) + shifts[time_of]].T

        send = partial(tensor_like, like=like)
        self._own_time, self._time_of = send(own_time), send(time_of)
        self._weights, self._is_event = send(weights)[:, None], send(is_event)[:, None]
        self._observed = send(event_weights)[:, None]
        self._shares = send(event_weights / np.where(is_event, tied_weights[own_time], 1))[:, None]
        self._term_weights = send(tied_weights[time_of] * shares)[:, None]
        self._remaining = send(remaining.copy())[:, None]

    def _at_times(self, risks: _Risks, values: Tensor) -> tuple[Tensor, Tensor]:
        """[T, k] twice: the sums of risk × `values` [R, k] over a time's other rows, and events."""
        events = values.new_zeros(self._times, values.shape[1], dtype=torch.float64)
        events.index_add_(0, self._own_time, risks.events * values)
        return risks.others.over_rows(risks.weights * values), events

    def _to_rows(self, risks: _Risks, for_others: Tensor, for_events: Tensor) -> Tensor:
        """[R, k]: the transpose of `_at_times`."""
        spanned = risks.weights * risks.others.over_times(for_others)
        return spanned + risks.events * for_events[self._own_time]

    def _over_terms(self, values: Tensor, power: int = 0) -> Tensor:
        """[T, 1]: each time's sum of (W/m) (1 − l/m)^power × `values` [M, 1]."""
        terms = self._term_weights * self._remaining**power * values
        return values.new_zeros(self._times, 1).index_add_(0, self._time_of, terms)

    def _risks(self, logits: Tensor) -> tuple[_Risks, Tensor]:
        """The rows' risks, and [M, 1] what remains at risk for each of Efron's terms."""
        logits = logits.double()
        # Asking costs a GPU more than the general way does.
        if logits.is_cpu and len(logits) and (below := logits - logits.max()).min() > -_NARROW:
            sums, weights = _RiskSums(self._others, logits, None), self._weights * below.exp()
            risks = _Risks(sums, weights, below, weights * self._is_event)
        else:
            event_peaks = logits.new_full((self._times,), _NEVER)
            event_logits = logits.where(self._is_event, _NEVER)[:, 0]
            event_peaks.scatter_reduce_(0, self._own_time, event_logits, "amax")
            sums = _RiskSums(self._others, logits[:, 0], event_peaks)
            below = (logits - sums.peaks[self._own_time]).where(self._is_event, 0)
            risks = _Risks(sums, self._weights, below, self._observed * below.exp())
        others, events = self._at_times(risks, torch.ones_like(logits))
        return risks, others[self._time_of] + self._remaining * events[self._time_of]

    def _expected(self, risks: _Risks, sets: Tensor) -> Tensor:
        return self._to_rows(risks, *(self._over_terms(1 / sets, power) for power in (0, 1)))

    def value_and_slope(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        (risks, sets), observed = self._risks(logits), self._observed
        log_risks = self._over_terms(sets.log())[self._own_time]
        losses = self._shares * log_risks - observed * risks.logits
        return losses[:, 0].to(logits), (self._expected(risks, sets) - observed).to(logits)

    def curvature(self, logits: Tensor) -> RowCurvature:
        risks, sets = self._risks(logits)
        expected = self._expected(risks, sets)
        a, b, c = (self._over_terms(sets**-2, power) for power in (0, 1, 2))
        # Toward an infinite estimate only rounding is left of the difference below, and of the
        # gradient. If that rounding were positive, the point could pass for an optimum.
        lowered = expected * (1 - 32 * torch.finfo(logits.dtype).eps)

        def times(columns: Tensor) -> Tensor:
            others, events = self._at_times(risks, columns)
            means = self._to_rows(risks, a * others + b * events, b * others + c * events)
            return (lowered * columns - means).to(columns)

        return RowCurvature(expected.to(logits), None, self._weights.to(logits), times)

    def row_gradients(self, logits: Tensor, columns: Tensor) -> Tensor:
        """The score residuals (Therneau and Grambsch 2000), with the sign of the loss."""
        risks, sets = self._risks(logits)
        others, events = self._at_times(risks, columns)
        a, b = (self._over_terms(1 / sets, power) for power in (0, 1))
        means = self._shares * (a * others + b * events)[self._own_time]
        return self.curvature(logits).times(columns) + means - self._observed * columns
