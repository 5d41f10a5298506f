"""Cox's proportional hazards, with a stratum for each agent."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torch_hiso.errors import InputError
from torch_hiso.models.families.family import Family, NullModel, Response, Scores

if TYPE_CHECKING:
    from torch import Tensor

    from torch_hiso.models.families.losses import Loss

# Beyond this linear predictor, a hazard relative to that of a row of zeros may overflow.
_FAR = 100


def reference_intercept(mean_predictor: float) -> float:
    """What makes hazards relative to a row of zeros or, if that is far out, to the mean row."""
    return -mean_predictor if abs(mean_predictor) > _FAR else 0.0


def _lower_less_higher(ranks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each item, the weight of earlier items of lower rank, less that of higher rank.

    Two ranks are compared at the highest bit in which they differ, so this takes n log n.
    """
    balance, order = np.zeros(len(ranks)), np.arange(len(ranks))
    for bit in reversed(range(int(ranks.max(initial=0)).bit_length())):
        # In `order`, items whose higher bits are equal stand together, earliest first.
        higher_bits, is_set = np.divmod(ranks[order] >> bit, 2)
        starts = np.flatnonzero(np.diff(higher_bits, prepend=-1))
        for side, sign in ((1, 1), (0, -1)):
            others = np.append(0, (weights[order] * (is_set != side)).cumsum())
            earlier = others[:-1] - others[starts].repeat(np.diff(starts, append=len(order)))
            balance[order] += sign * earlier * (is_set == side)
        order = np.concatenate([order[is_set == 0], order[is_set == 1]])
    return balance


class Cox(Family):
    name = "cox"
    title = "Cox regression"
    ratio = "hazard_ratio"
    prediction = "relative_hazard"
    headlines = (("concordance", "C-index"),)
    groups = ("censored", "event")
    demand = "an event must be 1, and censoring 0"
    remedy = (
        "If the column has other codes, list those of censoring in data.negative. If it is the "
        "time, name it in data.time, and the event in data.target"
    )
    separation = (
        "the order of some events is told without error by {}, as when a category has no event "
        "(monotone likelihood)"
    )
    has_intercept = False
    has_independent_rows = False
    entry_rule = "after"

    def for_job(self, null_model: NullModel, entry_rule: str) -> Family:
        family = Cox()
        family.entry_rule = entry_rule
        return family

    def _at_risk(self, response: Response) -> Response:
        """The rows, each with the first moment at which it is at risk as its `entry`."""
        if response.entry is None or self.entry_rule == "from":
            return response
        entry = np.nextafter(response.entry, np.inf, dtype=float)
        return replace(response, entry=entry, weights=response.weights * (entry <= response.time))

    def loss(self, response: Response, outputs: int, like: "Tensor") -> "Loss":
        from torch_hiso.models.families.partial_likelihood import PartialLikelihood

        return PartialLikelihood(self._at_risk(response), like.device)

    def is_invalid(self, values: np.ndarray) -> np.ndarray:
        return (abs(values) > 0) & (values != 1)

    def null_sums(self, response: Response) -> np.ndarray:
        return response.sums(1, response.values)

    def null_model(self, totals: np.ndarray, outcome: str) -> NullModel:
        if totals[1] <= 0:
            raise InputError(
                f"No training row has an event ({outcome}), so there is no hazard to model. "
                "data.target must be the column with 1 for an event and 0 for censoring."
            )
        return NullModel(weight=totals[0])

    def expected(self, predictors: np.ndarray, response: Response) -> tuple[np.ndarray, np.ndarray]:
        """The events that a row's time at risk brings at its own hazard, and at the baseline's."""
        import torch

        logits = torch.from_numpy(predictors)[:, None]
        slopes = self.loss(response, 1, logits).value_and_slope(logits)[1]
        events = response.values + slopes[:, 0].numpy() / response.weights
        return events, events * np.exp(-predictors.clip(-30, 30))

    def score_sums(self, predictors: np.ndarray, response: Response) -> np.ndarray:
        """Harrell's pairs: an event, and a row that was at risk then and outlasted it."""
        response = self._at_risk(response)
        assert response.time is not None
        weights, events = response.weights, np.flatnonzero(response.values)
        # Going back in time, a row joins those at risk at its exit, and leaves at its entry. At
        # one time the censored join, then events are compared, then they join, and then rows leave.
        rows = np.arange(len(weights))
        steps = [(rows, response.time, 2 * response.values, weights)]
        steps.append((events, response.time[events], np.ones(len(events)), np.zeros(len(events))))
        if response.entry is not None:
            steps.append((rows, response.entry, np.full(len(rows), 3), -weights))
        row, time, turn, change = map(np.concatenate, zip(*steps, strict=True))
        order = np.lexsort((turn, -time))
        row, change, is_compared = row[order], change[order], turn[order] == 1
        balance = _lower_less_higher(np.unique(predictors, return_inverse=True)[1][row], change)
        compared = weights[row] * is_compared
        return np.array([compared.sum(), compared @ change.cumsum(), compared @ balance])

    def scores(self, totals: np.ndarray) -> Scores:
        events, pairs, balance = totals.tolist()
        concordance = (1 + balance / pairs) / 2 if pairs > 1e-9 * events**2 else None
        return {"concordance": concordance, "events": round(events, 6)}


FAMILY = Cox()
