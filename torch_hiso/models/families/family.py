"""The seam between the kinds of outcome and all the rest."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

    from torch_hiso.models.families.losses import Loss


@dataclass(frozen=True, eq=False)
class Response:
    """Arrays [R], with an entry for each row. One that does not apply is None.

    Attributes:
        values: the outcome: a class's index, a number, a count, or 1 for an event and 0 for none.
        weights: how many rows each row stands for. Padding has 0.
        owners: the row's agent, which is its stratum in a Cox model.
        offset: what is added to the row's linear predictor.
        time: when the row's time at risk ends.
        entry: when it starts.
        repeats: how many tied events the row's event counts as, if not its whole weight.
    """

    values: np.ndarray
    weights: np.ndarray
    owners: np.ndarray
    offset: np.ndarray | None = None
    time: np.ndarray | None = None
    entry: np.ndarray | None = None
    repeats: np.ndarray | None = None

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> "Response":
        """Apply `change` to each array."""
        arrays = {name: array for name, array in vars(self).items() if array is not None}
        return Response(**{name: change(array) for name, array in arrays.items()})

    def __getitem__(self, rows: np.ndarray | slice) -> "Response":
        return self.map(lambda array: array[rows])

    def sums(self, *terms: np.ndarray | float) -> np.ndarray:
        """The weighted sum over the rows of each of `terms`."""
        return np.array([(self.weights * term).sum() for term in terms], dtype=float)


Scores = dict[str, float | None]


class NullModel(NamedTuple):
    """The model without features, from which a fit starts.

    Solvers see the linear predictor as (predictor − `origin`) / `unit`. `weight` is that of all
    training rows, and `constant` is the part of their log-likelihood that no model changes.
    """

    origin: float = 0.0
    unit: float = 1.0
    weight: float = 0.0
    constant: float = 0.0


class Family(ABC):
    """A kind of outcome, and how a linear predictor explains it.

    Arrays have an entry for each of R rows, and `predictors` include the rows' offsets. Whatever
    needs the rows of all agents comes in two steps: sums over some rows, and what their total says.

    Attributes:
        name: its value of the key `family`.
        title: what a report calls the model.
        ratio: the name of an estimate's exponential, if that means anything.
        prediction: the name of what `predict` returns.
        headlines: the names of the main `scores`, each with its title.
        groups: what Table 1 calls the `kinds` of row, with {} for the outcome's name.
        demand, remedy: what an outcome must be, and what to do about a file where one is not.
        separation: what terms with infinite estimates do, with {} for their names.
        informative_rows: ends the words "a row", for those with `centring_weights` above 0.
        tweedie_power: that of the deviance by which `HISORegressor.score` judges predictions.
        has_classes: whether outcomes are classes, which have the scores of statistics/scores.py.
        has_trials: whether a row's weight is its number of trials, and the row one observation.
        may_be_overdispersed: whether `scores` has "pearson_chi2", and its "pearson_sd" by chance.
        has_dispersion: whether the outcome's variance is estimated, so that tests are Student's.
        has_intercept: whether the intercept says anything. If not, a penalty holds it at 0.
        has_independent_rows: whether a row's loss depends on that row's predictor alone.
    """

    name: str
    title: str
    ratio: str | None = None
    prediction = "mean"
    headlines: tuple[tuple[str, str], ...]
    groups: tuple[str, ...] = ()
    demand = "an outcome must be a number"
    remedy = "Correct it, or list it in data.missing"
    separation = ""
    informative_rows = ""
    tweedie_power = 0
    has_classes = False
    has_trials = False
    may_be_overdispersed = False
    has_dispersion = False
    has_intercept = True
    has_independent_rows = True

    def for_job(self, null_model: NullModel, entry_rule: str) -> "Family":
        """Return the family as it fits and scores one job's rows, under `data.entry_rule`."""
        return self

    @abstractmethod
    def loss(self, response: Response, outputs: int, like: "Tensor") -> "Loss":
        """Return the rows' loss as a function of their predictors [R, K].

        Args:
            response: the rows. The caller adds their offsets.
            outputs: K, which is 1 unless there are more than two classes.
            like: a tensor with the device and the dtype to work in.
        """

    def row_gradients(
        self, predictors: np.ndarray, response: Response, columns: np.ndarray
    ) -> np.ndarray:
        """Return each row's weighted share of the loss's gradient, which a sandwich needs.

        Args:
            predictors: [R, K], in the outcome's own units.
            response: the rows, with whole strata.
            columns: [R, k], whose weights are the gradient's variables.

        Returns:
            [R, k·K]. For independent rows, one column of ones gives the slopes in the predictors.
        """
        import torch

        logits, table = (torch.tensor(each, dtype=torch.float64) for each in (predictors, columns))
        return self.loss(response, logits.shape[1], logits).row_gradients(logits, table).numpy()

    def is_invalid(self, values: np.ndarray) -> np.ndarray:
        """Mark the outcomes that fail the `demand`. NaN is a missing outcome, and does not."""
        return np.zeros(len(values), dtype=bool)

    def has_finite_intercept(self, values: np.ndarray) -> bool:
        """Say whether rows with these outcomes have a best intercept of their own."""
        return len(values) > 0

    def kinds(self, values: np.ndarray) -> np.ndarray:
        """Number the kinds of row that held-out rows and folds should have in equal shares."""
        if not self.groups:
            return np.zeros(len(values), dtype=np.int64)
        return (values > 0).astype(np.int64)

    def null_sums(self, response: Response) -> np.ndarray:
        """Return the sums over these rows that `null_model` needs, their weight first."""
        return response.sums(1)

    def null_model(self, totals: np.ndarray, outcome: str) -> NullModel:
        """Fit the model without features to the `totals` of `null_sums`.

        Raises:
            InputError: if no model fits these rows. Its message names the `outcome`.
        """
        return NullModel(weight=totals[0])

    def standardised(self, response: Response, null_model: NullModel) -> Response:
        """Return the rows as solvers see them, so that predictors of 0 are the `null_model`."""
        if response.offset is None:
            return response
        return replace(response, offset=response.offset + null_model.origin)

    def centring_weights(self, response: Response) -> np.ndarray:
        """Return weights whose mean of the rows is near the one that the curvature gives."""
        return response.weights

    def intercept_curvature(self, cost: float, centring_weight: "Tensor") -> "Tensor | float":
        """Return a cautious figure for the cost's curvature in the intercept, near the optimum.

        Args:
            cost: the total cost there.
            centring_weight: the total of the rows' `centring_weights`.
        """
        return centring_weight

    def log_likelihood(self, cost: float, null_model: NullModel) -> float:
        """Return the log-likelihood, as statsmodels defines it, from the total of the losses."""
        return null_model.constant - cost

    def predict(self, predictors: np.ndarray) -> np.ndarray:
        """Return each row's `prediction`."""
        with np.errstate(over="ignore"):
            return np.exp(predictors)

    def expected(self, predictors: np.ndarray, response: Response) -> tuple[np.ndarray, np.ndarray]:
        """Return the outcome that the model expects of each row, and the row's size.

        The calibration divides a bin's expected and true outcomes by the size of its rows.
        """
        return self.predict(predictors), np.ones(len(predictors))

    def score_sums(self, predictors: np.ndarray, response: Response) -> np.ndarray:
        """Return the sums that `scores` needs, over the rows of one agent."""
        raise NotImplementedError

    def scores(self, totals: np.ndarray) -> Scores:
        """Say how well the model predicts, from the `totals` of `score_sums`."""
        raise NotImplementedError
