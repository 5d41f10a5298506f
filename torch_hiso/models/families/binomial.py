"""Logistic regression of shares, each of which has its number of trials as its weight."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from torch_hiso.errors import InputError
from torch_hiso.models.families.family import Family, NullModel, Response, Scores
from torch_hiso.models.families.logistic import origin_for

if TYPE_CHECKING:
    from torch import Tensor

    from torch_hiso.models.families.losses import Loss

# A share may have been rounded to two decimals.
_ROUNDING = 0.00501
_FEW_CLASSES = 4


def _log_loss(predictors: "Tensor", shares: "Tensor") -> tuple["Tensor", "Tensor", "Tensor"]:
    from torch.nn.functional import logsigmoid

    log_yes, log_no = logsigmoid(predictors), logsigmoid(-predictors)
    yes, no, rest = log_yes.exp(), log_no.exp(), 1 - shares
    return -shares * log_yes - rest * log_no, rest * yes - shares * no, yes * no


def share_flags(values: np.ndarray, trials: np.ndarray) -> list[int]:
    """Whether some outcome lies between 0 and 1, and whether some is no share of its `trials`."""
    known = ~np.isnan(values)
    values, trials = values[known], trials[known]
    events = values * trials
    is_whole = (trials % 1 == 0) & (abs(events - events.round()) <= _ROUNDING * trials)
    is_share = is_whole & (values >= 0) & (values <= 1)
    return [int(((values > 0) & (values < 1)).any()), int(not is_share.all())]


def may_be_grouped(values: np.ndarray, trials: np.ndarray) -> bool:
    """Whether outcomes that are no exact shares look like rough ones, or like counts of events."""
    known = ~np.isnan(values)
    values, trials = values[known], trials[known]
    distinct, rows = np.unique(values, return_counts=True)
    if len(distinct) <= _FEW_CLASSES or distinct[0] < 0:
        return False
    # A survey's weights dwarf its labels, and a table of counts has each class in several rows.
    are_events = (values <= trials).all() and (values > trials / 10).any() and rows.min() == 1
    return bool(distinct[-1] <= 1 or are_events)


class Binomial(Family):
    name = "binomial"
    title = "Logistic regression of shares"
    ratio = "odds_ratio"
    headlines = (("accuracy", "accuracy"), ("log_loss", "log loss"))
    groups = ("{}=0", "{}>0")
    demand = "a share must be a number from 0 to 1"
    remedy = "Divide the events by their trials, and name the trials in data.weights"
    separation = "some shares of 0 or 1 are told apart by {}, as when a category has no other"
    has_trials = True
    may_be_overdispersed = True

    def loss(self, response: Response, outputs: int, like: "Tensor") -> "Loss":
        from torch_hiso.models.families.losses import RowLoss

        return RowLoss(_log_loss, like, response.weights, response.values)

    def is_invalid(self, values: np.ndarray) -> np.ndarray:
        return (values < 0) | (values > 1)

    def has_finite_intercept(self, values: np.ndarray) -> bool:
        return bool((values > 0).any() and (values < 1).any())

    def null_sums(self, response: Response) -> np.ndarray:
        trials, events = response.weights, response.weights * response.values
        orders = -np.log1p(trials) - special.betaln(events + 1, trials - events + 1)
        offset = 0 if response.offset is None else response.offset
        return np.r_[response.sums(1, response.values, offset), orders.sum()]

    def null_model(self, totals: np.ndarray, outcome: str) -> NullModel:
        trials, events, offset, orders = totals
        if not 0 < events < trials:
            raise InputError(
                f"Every training row has a share of {int(events > 0)} ({outcome}), so there are "
                "no odds to model. Add other rows, or choose the shares with data.target."
            )
        return NullModel(origin_for(offset / trials), 1.0, trials, orders)

    def intercept_curvature(self, cost: float, centring_weight: "Tensor") -> float:
        return cost / 100

    def predict(self, predictors: np.ndarray) -> np.ndarray:
        return special.expit(predictors)

    def score_sums(self, predictors: np.ndarray, response: Response) -> np.ndarray:
        shares, logits, trials = response.values, predictors.clip(-30, 30), response.weights
        means = special.expit(logits)
        right, variances = np.where(logits > 0, shares, 1 - shares), means * (1 - means)
        losses = np.logaddexp(0, predictors) - shares * predictors
        # Each row is one observation of the dispersion. The last is the variance of Pearson's χ².
        chance = 2 + (1 / variances[trials > 0] - 6) / trials[trials > 0]
        sums = response.sums(1, right, losses, (shares - means) ** 2 / variances)
        return np.r_[sums, chance.clip(0).sum()]

    def scores(self, totals: np.ndarray) -> Scores:
        trials, right, loss, pearson, variance = totals.tolist()
        return {
            "accuracy": right / trials,
            "log_loss": loss / trials,
            "pearson_chi2": pearson,
            "pearson_sd": variance**0.5,
        }


FAMILY = BINOMIAL = Binomial()
