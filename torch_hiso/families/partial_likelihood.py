"""Cox's partial likelihood with strata, delayed entry and Efron's (1977) ties."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_hiso.families.losses import Loss, RowCurvature, tensor_like
from torch_hiso.families.response import Response
from torch_hiso.support.hardware import require_memory
from torch_hiso.support.sparse import csr

_LEAST_RISK = 1e-150  # its square is still a number


def _on_device(matrix: sparse.csr_array, like: Tensor) -> Tensor:
    send = partial(tensor_like, like=like)
    return csr(send(matrix.indptr), send(matrix.indices), send(matrix.data), matrix.shape)


class _Spans:
    """Sums between R rows and the T event times, where row r spans those in [firstᵣ, endᵣ).

    Running totals would subtract, and lose small risks beside large ones. So the times are the
    leaves of a binary tree, and each span is a few whole branches.
    """

    def __init__(self, first: np.ndarray, end: np.ndarray, times: int, like: Tensor) -> None:
        self._times, self._depth = times, (times - 1).bit_length()
        leaves = 2**self._depth
        row, low, high, entries = np.arange(len(first)), first + leaves, end + leaves, []
        for _ in range(self._depth + 1):
            row, low, high = (each[low < high] for each in (row, low, high))
            entries += [(row[low % 2 == 1], low[low % 2 == 1])]
            entries += [(row[high % 2 == 1], high[high % 2 == 1] - 1)]
            low, high = (low + 1) // 2, high // 2
        rows, nodes = map(np.concatenate, zip(*entries, strict=True))
        cover = sparse.csr_array((np.ones(len(rows)), (rows, nodes)), (len(first), 2 * leaves))
        self._by_row, self._by_node = _on_device(cover, like), _on_device(cover.T.tocsr(), like)

    def over_rows(self, values: Tensor) -> Tensor:
        """[T, k]: at each time, the sum of `values` [R, k] over the rows that span it."""
        nodes = self._by_node @ values.contiguous()
        sums = nodes[1:2]
        for level in range(1, self._depth + 1):
            sums = sums.repeat_interleave(2, 0) + nodes[2**level : 2 ** (level + 1)]
        return sums[: self._times]

    def over_times(self, values: Tensor) -> Tensor:
        """[R, k]: for each row, the sum of `values` [T, k] over the times that it spans."""
        levels = [torch.nn.functional.pad(values, (0, 0, 0, 2**self._depth - self._times))]
        for _ in range(self._depth):
            levels.append(levels[-1][::2] + levels[-1][1::2])
        # Nodes count from 1, so the root is repeated to fill the place before it.
        return self._by_row @ torch.cat([levels[-1], *reversed(levels)])


class _Risks(NamedTuple):
    logits: Tensor  # [R, 1], less the largest of the stratum
    rows: Tensor  # [R, 1]: weight × exp(logit)
    sets: Tensor  # [M, 1]: the risk that remains for each of Efron's terms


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
        repeats = np.where(weights % 1 == 0, weights, 1) * is_event
        remedy = "Whole weights count as repeated rows, so scale them down."
        require_memory(80 * repeats.sum(), device, "Efron's rule for tied events", remedy)
        ties = np.bincount(own_time, repeats, self._times).astype(np.int64)
        tied_weights = np.bincount(own_time, event_weights, self._times)
        time_of = np.repeat(np.arange(self._times), ties)

        send = partial(tensor_like, like=like)
        self._strata, self._own_time, self._time_of = map(send, (strata, own_time, time_of))
        self._stratum_count = int(strata.max(initial=0)) + 1
        self._weights, self._is_event = send(weights)[:, None], send(is_event)[:, None]
        self._observed = send(event_weights)[:, None]
        self._shares = send(event_weights / np.where(is_event, tied_weights[own_time], 1))[:, None]
        self._term_weights = send(tied_weights[time_of] / ties[time_of])[:, None]
        left = ties.cumsum()[time_of] - np.arange(len(time_of))
        self._remaining = send(left / ties[time_of])[:, None]

    def _at_times(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """[T, k] twice: the sums of `values` [R, k] over each time's other rows, and its events."""
        events = values.new_zeros(self._times, values.shape[1])
        events.index_add_(0, self._own_time, values * self._is_event)
        return self._others.over_rows(values), events

    def _to_rows(self, for_others: Tensor, for_events: Tensor) -> Tensor:
        """[R, k]: the transpose of `_at_times`."""
        return self._others.over_times(for_others) + for_events[self._own_time] * self._is_event

    def _over_terms(self, values: Tensor, power: int = 0) -> Tensor:
        """[T, 1]: each time's sum of (W/m) (1 − l/m)^power × `values` [M, 1]."""
        terms = self._term_weights * self._remaining**power * values
        return values.new_zeros(self._times, 1).index_add_(0, self._time_of, terms)

    def _risks(self, logits: Tensor) -> _Risks:
        logits = logits.double()
        counted = logits.where(self._weights > 0, -torch.inf)[:, 0]
        largest = counted.new_full((self._stratum_count,), -torch.inf)
        largest.scatter_reduce_(0, self._strata, counted, "amax")
        logits = (logits - largest[self._strata, None]).where(self._weights > 0, 0)
        rows = self._weights * logits.exp()
        others, events = (each[self._time_of] for each in self._at_times(rows))
        return _Risks(logits, rows, (others + self._remaining * events).clamp(min=_LEAST_RISK))

    def _expected(self, risks: _Risks) -> Tensor:
        hazards = (self._over_terms(1 / risks.sets, power) for power in (0, 1))
        return risks.rows * self._to_rows(*hazards)

    def value_and_slope(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        risks, observed = self._risks(logits), self._observed
        log_risks = self._over_terms(risks.sets.log())[self._own_time]
        losses = self._shares * log_risks - observed * risks.logits
        return losses[:, 0].to(logits), (self._expected(risks) - observed).to(logits)

    def curvature(self, logits: Tensor) -> RowCurvature:
        risks = self._risks(logits)
        expected = self._expected(risks)
        a, b, c = (self._over_terms(risks.sets**-2, power) for power in (0, 1, 2))
        # Toward an infinite estimate only rounding is left of the difference below, and of the
        # gradient. If that rounding were positive, the point could pass for an optimum.
        lowered = expected * (1 - 32 * torch.finfo(logits.dtype).eps)

        def times(columns: Tensor) -> Tensor:
            others, events = self._at_times(risks.rows * columns)
            means = self._to_rows(a * others + b * events, b * others + c * events)
            return (lowered * columns - risks.rows * means).to(columns)

        return RowCurvature(expected.to(logits), None, self._weights.to(logits), times)

    def row_gradients(self, logits: Tensor, columns: Tensor) -> Tensor:
        """The score residuals (Therneau and Grambsch 2000), with the sign of the loss."""
        risks = self._risks(logits)
        others, events = self._at_times(risks.rows * columns)
        a, b = (self._over_terms(1 / risks.sets, power) for power in (0, 1))
        means = self._shares * (a * others + b * events)[self._own_time]
        return self.curvature(logits).times(columns) + means - self._observed * columns
