"""A site's own rules for what may leave it."""

from dataclasses import replace
from typing import Any

import numpy as np

from torch_hiso.base.remarks import Remarks, counted, listed
from torch_hiso.base.settings.data import Dialect, Site
from torch_hiso.base.settings.site import Policy
from torch_hiso.base.small_counts import DEFAULT_MIN_COUNT
from torch_hiso.encoding.agreement.outcomes import OTHER_FAMILIES
from torch_hiso.errors import InputError, StudyError
from torch_hiso.exchange.catalogue import COLUMN_NAMES, LABELS, OWN_SCORES, Message, Plan
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.raw_table import RawTable
from torch_hiso.files.formats import read_file
from torch_hiso.files.source import Hint, Source
from torch_hiso.solvers import make_solver
from torch_hiso.statistics.cross_validation import assign_folds
from torch_hiso.statistics.job import Job
from torch_hiso.study.exchange import Guard
from torch_hiso.study.membership import Membership

# The keys that can change which bytes of a file are taken for its header.
_KEYS = ("skip_lines", "header", "unit_rows", "format", "encoding", "separator")


def header_doubt(member: Membership, names: list[str]) -> tuple[str, str, str] | None:
    """The key, cause and remedy of a refusal, if the `names` that the study reads may be a row."""
    data, own = member.settings.job.data, member.site.data
    dialect = data.by_site.get(member.site.name, Site()).over(data.dialect)
    keys = [key for key in _KEYS if getattr(dialect, key) is not None and key not in own.written]
    if not keys:
        return None
    told = _table(own.path, dialect)
    alone = _table(own.path, replace(dialect, **dict.fromkeys(keys)))
    if told and alone and (told.names == alone.names or len(told.lines) >= len(alone.lines)):
        return None
    given = " and ".join(f"data.{key}" for key in keys)
    return (
        f"data.{keys[0]}",
        f"with the study's {given}, it would send {listed(names)} as the names of its columns, "
        "and they may be a row of its file",
        f"If they are names, repeat the study's {given} on this site's command line.",
    )


def _table(path: str, dialect: Dialect) -> RawTable | None:
    try:
        file = read_file(Source(path, dialect, Hint(), Remarks()))[0]
    except InputError:
        return None
    return file if isinstance(file, RawTable) else None


_LEAST_SQUARES, _MOST_SQUARES = 1e-16, 1e26
TWO_SITES = (
    "Only two sites hold rows, so masks hide nothing from them: each can take its own term from a "
    "total, and is left with the other's. policy.min_sites=3 refuses such a study."
)


class Refusal(InputError):
    """The message may quote cells, so the other sites learn only the `key`."""

    def __init__(self, key: str, cause: str, remedy: str) -> None:
        super().__init__(f"This site refuses to take part: {cause} ({key}). {remedy}")
        self.key = key


def told_of_refusal(site: str, key: str) -> str:
    return f"{site} refuses to take part, under its {key}. Its operator can say why."


class SiteGuard(Guard):
    def __init__(self, member: Membership) -> None:
        self._member, self._policy = member, member.site.policy
        super().__init__(self._policy.min_count, self._policy.min_cell)
        job = member.settings.job
        solver = make_solver(job.solver.name, **job.solver.arguments)
        self.plan = Plan(job, member.disclose, solver.exchanges)
        if solver.exchanges and not member.disclose:
            raise InputError(
                f"The study has disclose=[], but solver={job.solver.name} gives each site's own "
                "points to its neighbours. Choose a solver that only sums, such as dhiso_qn."
            )

    def screen_study(self) -> None:
        if extra := sorted(self.plan.disclose - self._policy.disclose):
            allowed = ",".join(sorted(self._policy.disclose & self.plan.disclose))
            cause = f"the study asks each site to disclose its own {' and '.join(extra)}"
            raise Refusal("policy.disclose", cause, f"Ask for a study with disclose=[{allowed}].")
        self._require_sites(len(self._member.study.sites))

    def screen(self, message: Message) -> Message | None:
        if not message.declared.applies(self.plan):
            if not message.declared.width:
                return None
            raise TypeError(f"{message.declared.name} is not declared for this study")
        header = message.terms[0] if message.declared is COLUMN_NAMES else {}
        if header.get("named") and (doubt := header_doubt(self._member, header["names"])):
            raise Refusal(*doubt)
        _require_rows(self._policy, message.rows)
        # A site can't tell a measurement from classes as well as the pooled counts could.
        labels = message.terms[0] if message.declared is LABELS else []
        advice = f" {OTHER_FAMILIES}" if len(labels) > 2 and all(map(is_number, labels)) else ""
        for what, rows in message.supports:
            _require_count(self._policy, what, rows, advice=advice)
        if message.declared is OWN_SCORES:
            (cards,) = message.terms
            told = {part: card and self._without_detail(card) for part, card in cards.items()}
            return replace(message, terms=[told])
        return message

    def _without_detail(self, card: dict[str, Any]) -> dict[str, Any]:
        """A site's bins and cells stay in its own folder."""
        card = card | {"confusion": None, "calibration": []}
        if "rows" in self.plan.disclose:
            return card
        # With all its digits, a share such as the accuracy would tell its denominator.
        rounded = {key: float(f"{v:.2g}") for key, v in card.items() if isinstance(v, float)}
        return card | rounded | {key: None for key, v in card.items() if isinstance(v, int)}

    def check_count(self, what: str, rows: int) -> None:
        _require_count(self._policy, what, rows)

    def check_holders(self, sites: int, remarks: Remarks) -> None:
        self._require_sites(sites)
        if sites == 2:
            remarks.warning("two sites", "", TWO_SITES)

    def _require_sites(self, sites: int) -> None:
        if sites < self._policy.min_sites:
            needed = self._policy.min_sites
            cause = f"the study has {counted(sites, 'site')} with rows, and needs {needed}"
            raise Refusal("policy.min_sites", cause, "Ask for more sites, or lower that key.")

    def check_cell(self, rows: int, columns: str, remarks: Remarks) -> None:
        remedy = "Merge rare categories with data.recode, or drop one of the columns"
        if rows < self.min_cell:
            cause = f"the pooled cross-table of {columns} has a cell of under {self.min_cell} rows"
            raise Refusal("policy.min_cell", cause, f"{remedy}, or lower that key.")
        # All sites know of the refusal now, so none goes on to send a Hessian.
        if rows < self.strictest_cell[0]:
            raise StudyError(told_of_refusal(self.strictest_cell[1], "policy.min_cell"))
        if rows < (min_count := self.min_count or DEFAULT_MIN_COUNT):
            text = (
                f"The pooled cross-table of {columns} has a cell of fewer than {min_count} rows, "
                f"which the Hessian gives away. {remedy}. policy.min_cell={min_count} refuses this."
            )
            remarks.warning("small cell", "", text)

    def screen_model(self, job: Job) -> None:
        """Before any gradient or score leaves."""
        _screen_model(self._policy, job, self.plan)
        if job.dataset.encoding.scaling is None:
            _require_maskable(job)


def _screen_model(policy: Policy, job: Job, plan: Plan) -> None:
    design, model = job.design, plan.job.model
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
    if design.clusters is not None:
        # The rows of a cluster may all be one person's.
        _require_count(policy, "errors=robust", len(np.unique(design.clusters)), "cluster")
    if model.l2 == "cv":
        for size in np.bincount(assign_folds(design.labels, design.owners, model.cv_folds)):
            _require_count(policy, "the loss of a fold of l2=cv", int(size))


def _require_maskable(job: Job) -> None:
    """A Hessian has the columns' squares, which must keep their digits in fixed point."""
    features = job.design.features
    squares = np.asarray((features * features.astype(float)).sum(0)).ravel()
    # Beside a penalty, a tiny column's squares are as good as 0.
    is_tiny = (squares > 0) & (squares < _LEAST_SQUARES) & (job.l2 == 0)
    if (is_tiny | (squares > _MOST_SQUARES)).any():
        raise Refusal(
            "data.standardize",
            f"a column's values are too {'small' if is_tiny.any() else 'large'} for masked sums",
            "Ask for a study with data.standardize=true.",
        )


def _require_rows(policy: Policy, rows: int) -> None:
    if 0 < rows < policy.min_rows:
        cause = f"it has {counted(rows, 'row')} to train on, and needs {policy.min_rows}"
        raise Refusal("policy.min_rows", cause, "Add rows, or lower that key.")


def _require_count(
    policy: Policy, what: str, rows: int, unit: str = "row", advice: str = ""
) -> None:
    if 0 < rows < policy.min_count:
        raise Refusal(
            "policy.min_count",
            f"{what} would rest on {counted(rows, unit)}, and needs {policy.min_count}",
            "Merge or blank rare values with data.recode, ask for the column to be dropped from "
            f"the study, or lower that key.{advice}",
        )
