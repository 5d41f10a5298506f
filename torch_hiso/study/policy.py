"""A site's own rules for what may leave it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torch_hiso.base.remarks import Remarks, counted, listed, quoted
from torch_hiso.base.settings.data import Dialect, Edits, Site
from torch_hiso.base.settings.site import Policy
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
from torch_hiso.study.disclosure import RowSet
from torch_hiso.study.exchange import Guard
from torch_hiso.study.ledger import Ledger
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
    "total, and is left with the other's. The default policy refuses such a study."
)


class Refusal(InputError):
    """The reason may itself be about one person, so the other sites never learn it."""

    def __init__(self, key: str, cause: str, remedy: str) -> None:
        super().__init__(f"This site refuses to take part: {cause} ({key}). {remedy}")


def told_of_refusal(site: str) -> str:
    return f"{site} refuses to take part. Its operator can say why."


class SiteGuard(Guard):
    """Applies a site's `policy` to each message, and decides on what its screening has counted."""

    # Whether the study's sets of rows are written to the ledger, and not only checked against it.
    records = True

    def __init__(self, member: Membership) -> None:
        self._member, self.policy = member, member.site.policy
        super().__init__(self.policy.min_count, self.policy.min_cell)
        job, path = member.settings.job, member.ledger
        self.ledger = Ledger(path, member.fingerprint, list(member.study.sites)) if path else None
        # The study's settings for single sites, and those that this site's own operator gave.
        self.by_site = member.by_site
        written, entry = member.site.data.written, job.data.by_site.get(member.site.name, Site())
        self.own_edits = Edits(**{k: v for k, v in vars(entry.edits).items() if k in written})
        self.own_marks = entry.dialect.missing if "missing" in written else None
        self.has_own_settings = member.site.name in member.by_site
        solver = make_solver(job.solver.name, **job.solver.arguments)
        self.plan = Plan(job, member.disclose, solver.exchanges)
        if solver.exchanges and not member.disclose:
            raise InputError(
                f"The study has disclose=[], but solver={job.solver.name} gives each site's own "
                "points to its neighbours. Choose a solver that only sums, such as dhiso_qn."
            )

    def refuse(self, refusal: Refusal) -> None:
        raise refusal

    def screen_study(self) -> None:
        if extra := sorted(self.plan.disclose - self.policy.disclose):
            allowed = ",".join(sorted(self.policy.disclose & self.plan.disclose))
            cause = f"the study asks each site to disclose its own {' and '.join(extra)}"
            raise Refusal("policy.disclose", cause, f"Ask for a study with disclose=[{allowed}].")
        if self.plan.exchanges and "points" not in self.policy.disclose:
            raise Refusal(
                "policy.disclose",
                f"solver={self.plan.job.solver.name} shows this site's own points to its "
                "neighbours, who can work out its gradients from them",
                "Ask for a solver that only sums, such as lazy_newton, or add points to that key.",
            )
        self._require_sites(len(self._member.study.sites))

    def screen(self, message: Message) -> Message | None:
        if not message.declared.applies(self.plan):
            if not message.declared.width:
                return None
            raise TypeError(f"{message.declared.name} is not declared for this study")
        header = message.terms[0] if message.declared is COLUMN_NAMES else {}
        if header.get("named") and (doubt := header_doubt(self._member, header["names"])):
            raise Refusal(*doubt)
        self.check_rows(message.rows)
        # A site can't tell a measurement from classes as well as the pooled counts could.
        labels = message.terms[0] if message.declared is LABELS else []
        advice = f" {OTHER_FAMILIES}" if len(labels) > 2 and all(map(is_number, labels)) else ""
        for what, rows in message.supports:
            _require_count(self.policy, what, rows, advice=advice)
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

    def check_rows(self, rows: int) -> None:
        if 0 < rows < (needed := self.policy.min_rows):
            cause = f"it has {counted(rows, 'row')} to train on, and needs {needed}"
            remedy = "Add rows, ask for a study that leaves it more, or lower that key."
            self.refuse(Refusal("policy.min_rows", cause, remedy))

    def check_holders(self, sites: int, remarks: Remarks) -> None:
        self._require_sites(sites)
        if sites == 2:
            remarks.warning("two sites", "", TWO_SITES)

    def _require_sites(self, sites: int) -> None:
        if sites < self.policy.min_sites:
            needed = self.policy.min_sites
            cause = f"the study has {counted(sites, 'site')} with rows, and needs {needed}"
            raise Refusal("policy.min_sites", cause, "Ask for more sites, or lower that key.")

    def check_company(self, what: str, sites: int) -> None:
        """So many sites add to the total of `what`, in like measure."""
        if sites < self.policy.min_sites:
            raise Refusal(
                "policy.min_sites",
                f"the sums of {what} would be nearly all those of {counted(sites, 'site')}, and "
                f"they need {self.policy.min_sites}",
                "Ask for a study without it. A site can also give its own data.scale or "
                "data.recode on its command line.",
            )

    def check_count(self, what: str) -> None:
        """Too few people of all sites together stand behind `what`."""
        cause = f"{what} would rest on fewer than {self.min_count} people of all sites"
        raise Refusal("policy.min_count", cause, "Ask for a study without that term.")

    def check_overlap(self, what: str) -> None:
        """Too few of this site's people meet two conditions, and too few of the others'."""
        cause = f"{what} could pick out fewer than {self.min_count} people"
        raise Refusal("policy.min_count", cause, "Ask for a study without one of the two.")

    def check_unnamed(self, what: str, rows: int, sites: int) -> None:
        """This site has too few `rows` in a category, which so many other `sites` have named.

        Whichever of two takes its own away, these rows are hidden among those of the other.
        """
        if sites < 2 or rows + self.laxest_count < self.min_count:
            _require_count(self.policy, what, rows)

    def check_cell(self, what: str, people: int) -> None:
        """Too few people would be left in `what`, under the strictest site's rule."""
        needed, site = self.strictest_cell
        if self.min_cell < needed:
            raise StudyError(told_of_refusal(site))
        raise Refusal(
            "policy.min_cell",
            f"{what} could have fewer than {people} people once a site takes its own away",
            "Ask for a study that merges rare categories, or that has no such term or fewer folds.",
        )

    def check_ledger(self, train: np.ndarray, sets: Sequence[RowSet]) -> None:
        assert self.ledger is not None
        policy = self.policy
        conflict = self.ledger.admit(
            train, sets, policy.min_count, policy.other_members, self.records
        )
        if conflict and conflict.name:
            cause = (
                f"{conflict.name} would differ by fewer than {policy.min_count} people from rows "
                f"that the study of {conflict.day} summed, so subtracting would give them away"
            )
            remedy = "Ask for a study of just the same rows, or of rows that differ by more."
            self.refuse(Refusal("policy.ledger and policy.min_count", cause, remedy))
        elif conflict:
            other = "other sites, or none of this site's rows"
            if conflict.column:
                other = f"another data.by_site for the column {quoted(conflict.column)}"
            cause = (
                f"the study of {conflict.day} had {other}, so subtracting would give the sums of "
                "a site that is absent, new, left empty or changed"
            )
            remedy = "If that site agrees, set policy.other_members=true."
            self.refuse(Refusal("policy.other_members", cause, remedy))

    def screen_model(self, job: Job) -> None:
        """Before any gradient or score leaves."""
        _screen_model(self.policy, job, self.plan)
        if job.dataset.encoding.scaling is None:
            _require_maskable(job)


def _screen_model(policy: Policy, job: Job, plan: Plan) -> None:
    design, model = job.design, plan.job.model
    rows = len(design.labels)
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


def _require_count(
    policy: Policy, what: str, rows: int, unit: str = "row", advice: str = ""
) -> None:
    if 0 < rows < policy.min_count:
        raise Refusal(
            "policy.min_count",
            f"{what} would rest on {counted(rows, unit)}, and needs {policy.min_count}",
            "Merge or blank any rare values with data.recode, ask for a study in which it rests on "
            f"more or is left out, or lower that key.{advice}",
        )
