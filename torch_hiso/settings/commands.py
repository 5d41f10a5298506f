"""The settings of each command. A new key is one line here or in job.py, and one in conf/."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

from torch_hiso.settings.data import Options
from torch_hiso.settings.data_keys import ColumnKey, columns
from torch_hiso.settings.job import JobSettings, data_options
from torch_hiso.settings.keys import OptionalText, Positive
from torch_hiso.support.checks import number, whole_number
from torch_hiso.support.errors import InputError

_FAMILY_OF = {"test_r2": "gaussian", "test_deviance": "poisson", "test_concordance": "cox"}


@dataclass(frozen=True)
class Stopping:
    tol: Annotated[float | None, partial(number, zero=True)] = None
    max_steps: Annotated[int | None, partial(whole_number, least=0)] = None


@dataclass(frozen=True)
class Saving:
    checkpoint_every: Annotated[int, lambda key, value: whole_number(key, value or 0, 0)] = 100
    resume: OptionalText = None


@dataclass(frozen=True)
class Reporting:
    log_distance: bool = False
    report: bool = True
    metric: Literal[
        "rounds",
        "bytes_sent",
        "steps",
        "seconds",
        "objective",
        "grad_norm",
        "consensus_error",
        "train_accuracy",
        "test_accuracy",
        "test_auc",
        "test_log_loss",
        "test_r2",
        "test_deviance",
        "test_concordance",
    ] = "rounds"

    @property
    def _direction(self) -> str:
        return (
            "maximize"
            if self.metric.endswith(("accuracy", "auc", "r2", "concordance"))
            else "minimize"
        )

    def check_direction(self, direction: object) -> None:
        """Refuse a sweeper that would look for the worst job."""
        if direction is not None and self._direction not in str(direction):
            raise InputError(
                f"metric={self.metric} needs hydra.sweeper.direction={self._direction}. Set that, "
                "or choose another metric."
            )

    def score(self, result: Mapping[str, Any] | None) -> float:
        """A run's metric for a sweeper.

        It is the worst value if there is no result, or if a cost is asked of an unconverged run.
        """
        is_cost = self.metric in ("rounds", "bytes_sent", "steps", "seconds")
        if (
            not result
            or result[self.metric] is None
            or (is_cost and result["status"] != "converged")
        ):
            return math.inf if self._direction == "minimize" else 0.0
        return float(result[self.metric])


@dataclass(frozen=True)
class Waiting:
    timeout: Positive = 90


@dataclass(frozen=True)
class TrainSettings:
    job: JobSettings
    stopping: Stopping
    saving: Saving
    reporting: Reporting
    waiting: Waiting

    def __post_init__(self) -> None:
        metric, family = self.reporting.metric, self.job.model.family
        if metric.startswith(("train", "test")) and _FAMILY_OF.get(metric, "logistic") != family:
            raise InputError(f"family={family} has no metric={metric}. Choose another metric.")


@dataclass(frozen=True)
class PredictFiles:
    model: OptionalText = None
    output: OptionalText = None

    def __post_init__(self) -> None:
        for key, example in (("model", "RUN/model.npz"), ("output", "OUT.csv")):
            if not getattr(self, key):
                raise InputError(f"No {key} was given. Add {key}={example}.")


@dataclass(frozen=True)
class PredictSettings:
    files: PredictFiles
    data: Annotated[Options, data_options]
    site: OptionalText = None
    keep: Annotated[tuple[ColumnKey, ...] | None, columns] = None
