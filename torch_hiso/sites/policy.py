"""A site's own rules for what may leave it."""

from typing import Any

import numpy as np

from torch_hiso.agreement.sharing import Summaries
from torch_hiso.engine.job import Job
from torch_hiso.settings.job import ModelSettings
from torch_hiso.settings.site import Policy
from torch_hiso.statistics.cross_validation import assign_folds
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import counted


class Refusal(InputError):
    """The message may quote cells, so the other sites learn only the `key`."""

    def __init__(self, key: str, cause: str, remedy: str) -> None:
        super().__init__(f"This site refuses to take part: {cause} ({key}). {remedy}")
        self.key = key


def screen_summary(policy: Policy, payload: Any) -> None:
    if not isinstance(payload, Summaries):
        return
    (own,) = payload
    if payload.rows:
        _require_rows(policy, payload.rows(own))
    for what, rows in payload.supports(own):
        _require_count(policy, what, rows)


def screen_model(policy: Policy, job: Job, model: ModelSettings) -> None:
    """Before any gradient or score leaves."""
    design = job.design
    rows = len(design.labels)
    _require_rows(policy, rows)
    # Of the sites' own intercepts, only this site's rests on its rows.
    weights = (design.width + 1) * design.shape[1]
    if rows and 0 < policy.max_weights_per_row < weights / rows:
        raise Refusal(
            "policy.max_weights_per_row",
            f"the model has {weights:,} weights for its {counted(rows, 'training row')}, which is "
            f"more than {policy.max_weights_per_row:g} a row",
            "Ask for a study with fewer columns, or raise that key.",
        )
    if model.l2 == "cv":
        for size in np.bincount(assign_folds(design.labels, design.owners, model.cv_folds)):
            _require_count(policy, "the loss of a fold of l2=cv", int(size))


def _require_rows(policy: Policy, rows: int) -> None:
    if 0 < rows < policy.min_rows:
        cause = f"it has {counted(rows, 'row')} to train on, and needs {policy.min_rows}"
        raise Refusal("policy.min_rows", cause, "Add rows, or lower that key.")


def _require_count(policy: Policy, what: str, rows: int) -> None:
    if 0 < rows < policy.min_count:
        raise Refusal(
            "policy.min_count",
            f"{what} would rest on {counted(rows, 'row')}, and needs {policy.min_count}",
            "Merge or blank rare values with data.recode, ask for the column to be dropped from "
            "the study, or lower that key.",
        )
