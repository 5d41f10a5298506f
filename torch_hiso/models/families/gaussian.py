"""Linear regression by least squares."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torch_hiso.models.families.family import Family, NullModel, Response, Scores

if TYPE_CHECKING:
    from torch import Tensor

    from torch_hiso.models.families.losses import Loss

# A variance below this share of the mean square is rounding.
_NO_VARIANCE = 1e-14


def _half_square(predictors: "Tensor", outcomes: "Tensor") -> tuple["Tensor", "Tensor", float]:
    errors = predictors - outcomes
    return errors.square() / 2, errors, 1.0


def _less_offset(response: Response) -> np.ndarray:
    return response.values if response.offset is None else response.values - response.offset


class Gaussian(Family):
    name = "gaussian"
    title = "Linear regression"
    headlines = (("r2", "R²"), ("rmse", "RMSE"), ("mae", "MAE"))
    remedy = "Correct it, list it in data.missing or, for classes, set family=logistic"
    has_dispersion = True
    _origin = 0.0  # scores take squares about it, since those about 0 may cancel

    def for_job(self, null_model: NullModel, entry_rule: str) -> Family:
        family = Gaussian()
        family._origin = null_model.origin
        return family

    def loss(self, response: Response, outputs: int, like: "Tensor") -> "Loss":
        from torch_hiso.models.families.losses import RowLoss

        return RowLoss(_half_square, like, response.weights, response.values)

    def null_sums(self, response: Response) -> np.ndarray:
        return response.sums(1, _less_offset(response), _less_offset(response) ** 2)

    def null_model(self, totals: np.ndarray, outcome: str) -> NullModel:
        mean, square = totals[1:] / totals[0]
        variance = max(square - mean**2, _NO_VARIANCE * square) or 1
        # The penalised optimum scales with the outcome, and a power of two loses no digit.
        return NullModel(mean, 2.0 ** round(math.log2(variance) / 2), totals[0])

    def standardised(self, response: Response, null_model: NullModel) -> Response:
        values = (_less_offset(response) - null_model.origin) / null_model.unit
        return replace(response, values=values, offset=None)

    def log_likelihood(self, cost: float, null_model: NullModel) -> float:
        variance = max(2 * cost / null_model.weight, np.finfo(float).eps ** 2) * null_model.unit**2
        return -null_model.weight / 2 * (math.log(2 * math.pi * variance) + 1)

    def predict(self, predictors: np.ndarray) -> np.ndarray:
        return predictors

    def score_sums(self, predictors: np.ndarray, response: Response) -> np.ndarray:
        errors, values = response.values - predictors, response.values - self._origin
        return response.sums(1, errors**2, abs(errors), values, values**2)

    def scores(self, totals: np.ndarray) -> Scores:
        squared_error, absolute_error, mean, square = (totals[1:] / totals[0]).tolist()
        variance = square - mean**2
        r2 = 1 - squared_error / variance if variance > 100 * _NO_VARIANCE * square else None
        return {"r2": r2, "rmse": math.sqrt(max(squared_error, 0)), "mae": absolute_error}


FAMILY = Gaussian()
