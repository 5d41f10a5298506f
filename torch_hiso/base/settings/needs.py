"""The keys of `train` that do nothing unless another key has a certain value."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch_hiso.base.settings.data import ColumnRoles, Dialect
from torch_hiso.base.settings.keys import keys_of


class _Need(NamedTuple):
    key: str
    holds: Callable[[Any], bool]
    words: str


def _is(key: str, *values: str) -> _Need:
    words = " or ".join(f"{key}={value}" for value in values)
    return _Need(key, lambda value: str(value).lower() in values, words)


def _is_set(key: str) -> _Need:
    return _Need(key, lambda value: value is not None, key)


def _data_keys(*names: str) -> tuple[str, ...]:
    return tuple(f"data.{name}" for name in names)


_DEALT = "rows that are dealt to the agents, and no sites"
_NO_HESSIANS = ("dsgd", "fedavg", "choco")
_OF_FILES = _data_keys(
    *keys_of(ColumnRoles),
    *keys_of(Dialect),
    *("test_path", "labels", "where", "spellings", "many_classes", "recode", "by_site", "accept"),
)
_NEEDS = {
    _Need("data.name", lambda name: name != "sites", _DEALT): ("split", "split_alpha"),
    _Need("data.site", lambda column: column is None, _DEALT): ("split", "split_alpha"),
    _Need("agents", lambda count: count != 1, "several agents"): (
        *("split", "split_alpha", "link_loss", "agent_sleep"),
        *("graph", "graph.probability", "graph.radius", "graph.path"),
    ),
    _is("split", "dirichlet"): ("split_alpha",),
    _is("l2", "cv"): ("cv_folds", "cv_grid"),
    _is("inference", "true"): ("errors", "data.cluster"),
    _Need("errors", lambda kind: kind != "model", "robust errors"): ("data.cluster",),
    _is("dtype", "float64"): ("mixed_precision",),
    _Need("family", lambda name: name != "cox", "another family than cox"): ("mixed_precision",),
    _is("family", "logistic"): ("class_weight", "data.many_classes", "log_distance"),
    _Need("l1", lambda strength: strength == 0, "l1=0"): ("log_distance",),
    _Need("model.name", lambda name: name == "linear", "model=linear"): (
        "log_distance",
        "curvature",
        "mixed_precision",
    ),
    _is("family", "cox"): _data_keys("time", "entry", "entry_rule"),
    _is_set("data.entry"): ("data.entry_rule",),
    _is_set("data.test_path"): ("data.test_labels",),
    _Need("data.name", lambda name: name == "file", "data=file"): _data_keys("path", "site"),
    _Need("data.name", lambda name: name == "sites", "data=sites"): ("data.paths",),
    _Need(
        "data.name", lambda name: name in ("file", "sites"), "data=file or data=sites"
    ): _OF_FILES,
    _Need("solver.name", lambda name: name not in _NO_HESSIANS, "a solver that uses Hessians"): (
        "curvature",
    ),
    _is("solver.form", "semi_implicit"): ("solver.metric",),
    _is("solver.compress", "top_k"): ("solver.fraction",),
    _is("solver.compress", "bits"): ("solver.bits",),
    _Need("processes", lambda count: count > 1, "several processes"): ("timeout",),
}


def unmet_need(key: str, values: Mapping[str, Any]) -> str | None:
    """What a job with these `values`, by key, lacks for `key` to do anything."""
    for need, keys in _NEEDS.items():
        if key in keys and need.key in values:
            value = values[need.key]
            # An interpolation has no value until its job runs.
            if "${" not in str(value) and not need.holds(value):
                return need.words
    return None
