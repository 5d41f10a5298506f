"""The settings of a job, and of the commands `train` and `predict`. A new key is one line here."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from types import MappingProxyType
from typing import Annotated, Any, Literal

from torch_hiso.base.checks import number, one_of, switch, whole_number
from torch_hiso.base.settings.data import ColumnKey, Options, columns, parse_options
from torch_hiso.base.settings.keys import (
    OptionalText,
    Positive,
    Probability,
    group_of,
    read_group,
    real,
    text,
)
from torch_hiso.errors import InputError

# A label, and the weight of each of its rows.
LabelWeights = tuple[tuple[Any, float], ...]


def _class_weight(key: str, value: Any) -> Literal["balanced"] | LabelWeights:
    if value == "balanced":
        return "balanced"
    if not isinstance(value, Mapping):
        raise InputError(
            f"{key} is {value!r}. Set it to balanced, or to weights by label, as in "
            "'class_weight={spam:3,ham:1}'."
        )
    return tuple((label, number(f"{key} of {label}", weight)) for label, weight in value.items())


@dataclass(frozen=True)
class GraphSettings:
    # `make_graph` knows the names, and also takes the edges themselves.
    name: Annotated[str | list[list[int]], lambda key, value: value]
    probability: Annotated[float | None, real] = None
    radius: Annotated[float | None, real] = None
    path: OptionalText = None

    def options(self) -> dict[str, float | str | None]:
        """Those that are set, as `make_graph` takes them."""
        given = {k: v for k, v in asdict(self).items() if k != "name" and v is not None}
        return {"path": None} | given if self.name == "file" else given


@dataclass(frozen=True)
class SolverSettings:
    """The chosen solver. `target` names a user's class; the class checks its `arguments`.

    A study that chose none has a `fallback`, for a model whose Hessian is too large to send.
    """

    name: str
    target: str | None
    arguments: Mapping[str, Any]
    fallback: str | None = None


def _solver(key: str, value: Any) -> SolverSettings:
    arguments = group_of(key, value)
    name, target = arguments.pop("name", None), arguments.pop("_target_", None)
    if not (target or name):
        raise InputError(
            "The solver names no class. Write solver=custom solver._target_=my_file.MySolver, or "
            "put _target_ in the solver's YAML file."
        )
    own_class = str(target) if target else None
    return SolverSettings(str(name or target), own_class, MappingProxyType(arguments))


@dataclass(frozen=True)
class Architecture:
    """A module that is not the linear model. `target` names a user's class or function."""

    name: str
    target: str | None
    arguments: Mapping[str, Any]

    def written(self) -> dict[str, Any]:
        """As the group `model` has it."""
        own = {"_target_": self.target} if self.target else {}
        return {"name": self.name, **own, **self.arguments}


def _widths(key: str, value: Any) -> list[int]:
    widths = value if isinstance(value, list) else [value]
    return [whole_number(f"each width in {key}", width, 1) for width in widths]


@dataclass(frozen=True)
class _Mlp:
    hidden: Annotated[list[int], _widths]
    activation: Literal["relu", "tanh"]


def architecture(key: str, value: Any) -> Architecture | None:
    """The group `model`, which is None if it is linear."""
    arguments = group_of(key, value)
    name, target = str(arguments.pop("name", "custom")), arguments.pop("_target_", None)
    if target and name in ("linear", "mlp"):
        raise InputError(f"model={name} has no model._target_. Set model=custom, or remove it.")
    if name == "linear":
        if arguments:
            raise InputError(
                f"model=linear has no key model.{next(iter(arguments))}. Choose model=mlp or "
                "model=custom, or remove it."
            )
        return None
    if name == "mlp":
        return Architecture(name, None, asdict(read_group(_Mlp, key, arguments)))
    if not target:
        raise InputError(
            "The model names no module. Write model=custom model._target_=my_file.MyNet, or put "
            "_target_ in the model's YAML file."
        )
    for argument, each in arguments.items():
        if argument in ("features", "outputs"):
            raise InputError(f"The rows decide model.{argument}, so remove it.")
        if '"_target_":' in json.dumps(each, default=repr):
            raise InputError(
                f"model.{argument} has a _target_, but a model file holds only plain values. "
                f"Give it a word or a number, and build that part in {target}."
            )
    return Architecture(name, text(f"{key}._target_", target), arguments)


@dataclass(frozen=True)
class Starting:
    """What is trained, and from where. A study has neither key."""

    model: Annotated[Architecture | None, architecture] = None
    init: OptionalText = None


@dataclass(frozen=True)
class Dealing:
    agents: Annotated[int | None, partial(whole_number, least=1)] = None
    split: Literal["iid", "sorted", "dirichlet"] = "iid"
    split_alpha: Positive = 0.5


def _penalty(key: str, value: Any) -> float | Literal["cv"]:
    if isinstance(value, str) and value != "cv":
        raise InputError(f"{key} is {value!r}. Set it to a number that is at least 0, or to cv.")
    return "cv" if value == "cv" else real(key, value, zero=True)


def _penalties(key: str, value: Any) -> tuple[float, ...]:
    if not isinstance(value, list) or not value:
        raise InputError(f"{key} is {value!r}. Set it to a list, as in '{key}=[0.1,1,10]'.")
    return tuple(number(f"each value of {key}", each) for each in value)


@dataclass(frozen=True)
class ModelSettings:
    family: Literal["logistic", "gaussian", "poisson", "cox", "binomial"] = "logistic"
    l2: Annotated[float | Literal["cv"], _penalty] = 1.0
    l1: Annotated[float, partial(real, zero=True)] = 0
    cv_folds: Annotated[int, partial(whole_number, least=2)] = 5
    cv_grid: Annotated[tuple[float, ...] | None, _penalties] = None
    class_weight: Annotated[Literal["balanced"] | LabelWeights | None, _class_weight] = None
    site_intercepts: bool = False
    inference: bool = False
    # None is model, but robust for overdispersed counts, clusters or sampling weights.
    errors: Annotated[str | None, partial(one_of, choices=("model", "robust"))] = None
    formula: OptionalText = None

    def __post_init__(self) -> None:
        if self.inference and self.l2 != 0:
            raise InputError(
                "inference=true needs l2=0. A penalty pulls estimates toward 0, so the usual "
                "intervals and p-values would be wrong. Add l2=0, or set inference=false."
            )
        if self.inference and self.l1:
            raise InputError(
                "inference=true needs l1=0. A lasso picks its columns from the rows, so the usual "
                "intervals and p-values would be wrong. Remove l1, or set inference=false."
            )
        if self.errors == "robust" and not self.inference:
            raise InputError(
                "errors=robust chooses the kind of standard errors, but none are asked for. Add "
                "l2=0 inference=true, or remove it."
            )
        if self.inference and self.class_weight:
            raise InputError(
                "inference=true can't be used with class_weight, because weighted classes are no "
                "sample that the usual standard errors describe. Remove one of the two."
            )
        if self.class_weight and self.family != "logistic":
            raise InputError(f"family={self.family} has no classes. Remove class_weight.")
        if self.site_intercepts and self.family == "cox":
            raise InputError(
                "A Cox model has no intercept, and each site has its own baseline hazard already. "
                "Leave site intercepts off."
            )
        if self.cv_grid and self.l2 != "cv":
            raise InputError("cv_grid is set, but only l2=cv uses it. Add l2=cv, or remove it.")


@dataclass(frozen=True)
class Computing:
    device: Literal["auto", "cpu", "cuda"] = "auto"
    dtype: Literal["float64", "float32"] = "float64"
    mixed_precision: Annotated[bool | str, switch] = "auto"
    curvature: Literal["auto", "dense", "low_rank", "shared", "diagonal"] = "auto"


@dataclass(frozen=True)
class Faults:
    link_loss: Probability = 0
    agent_sleep: Probability = 0


@dataclass(frozen=True)
class JobSettings:
    data: Annotated[Options, lambda key, value: parse_options(value)]
    graph: Annotated[GraphSettings, partial(read_group, GraphSettings)]
    solver: Annotated[SolverSettings, _solver]
    dealing: Dealing
    model: ModelSettings
    computing: Computing
    faults: Faults
    seed: Annotated[int, partial(whole_number, least=0)] = 0
    starting: Starting = Starting()

    def __post_init__(self) -> None:
        self._check_module()
        self._check_family()
        if self.model.errors == "model" or not self.model.inference:
            reason = "only inference=true with errors=robust uses it. Add that, or remove it"
            self.data.refuse(["cluster"], reason)
        if self.data.columns.entry is None:
            self.data.refuse(["entry_rule"], "data.entry is not. Add it")
        if self.model.site_intercepts and not self.data.paths and self.data.site is None:
            raise InputError(
                "site_intercepts=true needs data=sites, with a file for each site. In one file, "
                "name the sites' column in data.site."
            )

    def _check_module(self) -> None:
        model, computing = self.model, self.computing
        needs_linear = {
            "inference=true": model.inference,
            "l2=cv": model.l2 == "cv",
            f"l1={model.l1}": model.l1,
            "site_intercepts=true": model.site_intercepts,
            "family=cox": model.family == "cox",
            "data.reference": self.data.columns.reference and not model.formula,
            f"curvature={computing.curvature}": computing.curvature != "auto",
            "mixed_precision=true": computing.mixed_precision is True,
        }
        for setting, is_set in needs_linear.items():
            self.require_linear(setting, is_set)

    def require_linear(self, setting: str, is_set: object) -> None:
        if is_set and (module := self.starting.model):
            raise InputError(
                f"{setting} is for linear models, and not for model={module.name}. Remove it, or "
                "set model=linear."
            )

    def _check_family(self) -> None:
        data, family = self.data, self.model.family
        if family != "logistic":
            data.refuse(["many_classes"], f"family={family} has no classes. Remove it")
            if data.name not in ("file", "sites"):
                raise InputError(
                    f"data={data.name} has classes, so family={family} does not suit it. Give "
                    "your own rows with data=file data.path=FILE."
                )
        if family != "cox":
            data.refuse(["time", "entry"], "only family=cox uses it. Set that, or remove it")
        elif data.columns.time is None:
            raise InputError(
                "family=cox needs the column in which each row's time at risk ends. Name it in "
                "data.time, and the column of events in data.target."
            )
        if self.model.class_weight == "balanced":
            data.refuse(["weights"], "class_weight=balanced counts rows. Give it as numbers")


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
        self.job.require_linear("log_distance=true", self.reporting.log_distance)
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
    data: Annotated[Options, lambda key, value: parse_options(value)]
    site: OptionalText = None
    target: OptionalText = None
    keep: Annotated[tuple[ColumnKey, ...] | None, columns] = None
