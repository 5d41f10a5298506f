"""Poisson regression of counts, with a logarithmic link."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from torch_hiso.errors import InputError
from torch_hiso.models.families.family import Family, NullModel, Response, Scores

if TYPE_CHECKING:
    from torch import Tensor

    from torch_hiso.models.families.losses import Loss

# Where the mean is e⁵⁰ units the loss goes on as a line, so that no step can overflow. A row's unit
# is its count, or this in place of 0.
_HIGHEST_LOG_RATIO, _UNIT_OF_ZERO = 50, 1e-10


def _half_deviance(
    predictors: "Tensor", counts: "Tensor", units: "Tensor", log_units: "Tensor"
) -> tuple["Tensor", "Tensor", "Tensor"]:
    """μ − y − y ln(μ/y) and its derivatives. Through μ = unit × eʳ, large counts keep their digits.

    They are written out, since those of `torch.func` took as long as the products with the rows.
    """
    log_ratios = predictors - log_units
    capped = log_ratios.clamp(max=_HIGHEST_LOG_RATIO)
    excess = units * capped.expm1()
    means, errors = excess + units, excess + (units - counts)
    return errors.addcmul(means, log_ratios - capped) - counts * log_ratios, errors, means


def _offset(response: Response) -> np.ndarray:
    return np.zeros(len(response.values)) if response.offset is None else response.offset


class Poisson(Family):
    name = "poisson"
    title = "Poisson regression"
    ratio = "rate_ratio"
    headlines = (("deviance", "deviance"), ("mae", "MAE"))
    groups = ("{}=0", "{}>0")
    demand = "a count must be a number that is not negative"
    separation = "some rows with a count of 0 are told apart by {}, as when a category has no other"
    informative_rows = " with a count above 0"
    tweedie_power = 1
    may_be_overdispersed = True

    def loss(self, response: Response, outputs: int, like: "Tensor") -> "Loss":
        from torch_hiso.models.families.losses import RowLoss

        units = response.values.clip(_UNIT_OF_ZERO)
        return RowLoss(
            _half_deviance, like, response.weights, response.values, units, np.log(units)
        )

    def is_invalid(self, values: np.ndarray) -> np.ndarray:
        return values < 0

    def has_finite_intercept(self, values: np.ndarray) -> bool:
        return bool(values.any())

    def null_sums(self, response: Response) -> np.ndarray:
        counts = response.values
        saturated = special.xlogy(counts, counts) - counts - special.gammaln(counts + 1)
        return response.sums(1, counts, self.predict(_offset(response)), saturated)

    def null_model(self, totals: np.ndarray, outcome: str) -> NullModel:
        weight, count, exposure, saturated = totals
        if count <= 0:
            raise InputError(
                f"Every training row has a count of 0 ({outcome}), so there is no rate to model. "
                "Add rows with events, or choose the counts with data.target."
            )
        if not 0 < exposure < math.inf:
            raise InputError(
                "The offsets are too far from 0 to be logarithms. If the column holds times or "
                "populations, give it as data.exposure instead of data.offset."
            )
        return NullModel(math.log(count / exposure), 1.0, weight, saturated)

    def standardised(self, response: Response, null_model: NullModel) -> Response:
        return replace(response, offset=_offset(response) + null_model.origin)

    def centring_weights(self, response: Response) -> np.ndarray:
        return response.weights * response.values

    def score_sums(self, predictors: np.ndarray, response: Response) -> np.ndarray:
        counts, means = response.values, np.exp(predictors.clip(-40, 60))
        errors, deviances = counts - means, 2 * special.kl_div(counts, means)
        # The last is the variance of the one before it, if the counts are Poisson's.
        return response.sums(1, deviances, abs(errors), errors**2 / means, 2 + 1 / means)

    def scores(self, totals: np.ndarray) -> Scores:
        weight, deviance, absolute_error, pearson, variance = totals.tolist()
        return {
            "deviance": deviance / weight,
            "mae": absolute_error / weight,
            "pearson_chi2": pearson,
            "pearson_sd": math.sqrt(variance),
        }


FAMILY = Poisson()
