"""How sites with tables agree on which columns hold numbers, which hold text, and which nothing.

Every decision rests on sums over the sites, so that they decide just as one pooled file would.
"""

import math
from dataclasses import dataclass
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from torch_hiso.base.remarks import Remarks, listed, quoted
from torch_hiso.base.small_counts import shown_parts
from torch_hiso.encoding.agreement.columns import Columns
from torch_hiso.encoding.agreement.setup import Setup
from torch_hiso.encoding.features.layout import Field, Role
from torch_hiso.encoding.features.review import review_training
from torch_hiso.encoding.features.table_features import missing_cells, without_rows
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import CELL_KINDS, COMPLETE_ROWS, SKETCHES
from torch_hiso.exchange.steps import Steps, together, total
from torch_hiso.files.cells.column import Column, selector
from torch_hiso.files.cells.table import Table
from torch_hiso.files.source import MAX_CATEGORIES

FEW_VALUES, _FEW_WORDS = 10, 3
_TIMES, _DATE_ORDERS = (None, "date", "time", "duration"), ("dmy", "mdy", "ymd")
_STRAY_SHARE = 0.02
_UNLABELLED_SHARE = 0.1
# The shape of a HyperLogLog sketch, whose count has a standard error of 7%.
_REGISTERS, _RANKS = 256, 32
# Values of which this share have one row each are taken to differ from site to site.
_SINGLE_SHARE = 0.8


@dataclass(frozen=True)
class SiteTable:
    table: Table
    positions: list[int]  # where the table keeps each of the job's columns
    train: np.ndarray

    @property
    def rows(self) -> np.ndarray | slice:
        """The training rows, as an index."""
        return selector(self.train, len(self.table.lines))

    def column(self, index: int) -> Column:
        return self.table.columns[self.positions[index]]

    def numbers(self, index: int) -> np.ndarray:
        """A numeric column's training cells, with NaN where one is missing."""
        return self.table.numbers(self.positions[index])[self.rows]

    def census(self, index: int) -> "Census":
        column = self.column(index)
        kinds = [~np.isnan(column.numbers)]
        if column.texts:
            kinds = [
                kinds[0] & ~column.words,
                column.words,
                *map(column.among, (column.bounds, column.flags)),
            ]
        counts = [int(np.count_nonzero(kind[self.rows])) for kind in kinds] + [0] * (4 - len(kinds))
        strays = (
            self.train[column.unlabelled[self.rows]] if column.labelled is False else self.train[:0]
        )
        # A measurement may have labels too, for a few values such as 0 and 99.
        is_measured = len(strays) > 0 and len(column.as_names(strays)[0]) >= len(column.order)
        flags = [column.labelled is not None, is_measured]
        flags += [column.time == time and counts[0] > 0 for time in _TIMES]
        flags += [column.date_order == order for order in _DATE_ORDERS]
        words = len(column.as_names(self.train[column.words[self.rows]])[0]) if counts[1] else 0
        return Census._make([*counts, len(strays), words, *map(int, flags)])

    def values(self, index: int) -> list[tuple[list[str], np.ndarray]]:
        """The training cells' different numbers, and their different words, with the counts."""
        column = self.column(index)
        kinds = (~np.isnan(column.numbers) & ~column.words, column.words)
        found = (column.as_names(self.train[kind[self.rows]]) for kind in kinds)
        return [(names, np.bincount(codes)) for names, codes in found]


class Census(NamedTuple):
    """A column's training cells of each kind, the sum of the sites' counts of different words, and
    then how many sites say yes to each question.
    """

    numbers: int
    words: int
    bounds: int
    flags: int
    unlabelled: int
    distinct_words: int
    labelled: int
    measured: int
    plain: int
    date: int
    time: int
    duration: int
    dmy: int
    mdy: int
    ymd: int


def agree_roles(
    sites: list[SiteTable], columns: Columns, has_classes: bool, setup: Setup
) -> Steps[list[Field]]:
    """A field for each column, as yet without its mean or its categories."""
    fields = [Field(name, "ignored") for name in columns.names]
    fields[columns.target] = Field(columns.names[columns.target], "label")
    used = columns.used
    terms = ([site.census(index) for index in used] for site in sites)
    census = yield from total(CELL_KINDS, terms, detail=listed(columns.names[i] for i in used))
    pooled = dict(zip(used, map(Census._make, census.sum.tolist()), strict=True))
    unsettled = [i for i, whole in pooled.items() if _needs_sketch(whole, columns.chosen.get(i))]
    counted = yield from together(*(_count_distinct(sites, index, setup) for index in unsettled))
    distinct = dict(zip(unsettled, counted, strict=True))
    is_plain = sites[0].table.source.hint.plain_types
    for slot, (index, whole) in enumerate(pooled.items()):
        name, chosen = columns.names[index], columns.chosen.get(index)
        by_site = {site: Census(*term[slot]) for site, term in census.by_site.items()}
        time, order = _agree_time(name, whole, by_site)
        is_coded = whole.unlabelled <= _UNLABELLED_SHARE * (whole.numbers + whole.words)
        if not chosen and whole.labelled and is_coded and not whole.measured:
            chosen = "text"
        profile = _profile(whole, *distinct.get(index, [0, whole.distinct_words]))
        if not (chosen or is_plain) and _has_bands(whole, profile.distinct_numbers):
            chosen = "text"
            text = (
                "has limits among few numbers, so each is a category. data.numeric reads <1 as 1."
            )
            setup.remarks.notice("bands", quoted(name), f"The column {quoted(name)} {text}")
        role = _choose_role(name, profile, "numeric" if time and profile.numbers else chosen, setup)
        if role != "number":
            fields[index] = Field(name, role)
        else:
            fields[index] = Field(name, role, time=time, date_order=order)
            if profile.words:
                _compare_kinds(name, by_site, setup.remarks)
    for site in sites:
        review_training(
            site.table, site.positions, fields, columns.chosen, has_classes, setup.options
        )
    if not any(field.role in ("number", "text") for field in fields):
        raise InputError(
            "No column is left to learn from: each is the label, dropped, empty, or like an id or "
            "free text. Shorten data.drop, or name a column in data.text or data.numeric."
        )
    return fields


def _needs_sketch(whole: Census, chosen: str | None) -> bool:
    """Whether a column's role hangs on how many different values it has at all sites together."""
    if not whole.words or (chosen and whole.distinct_words <= MAX_CATEGORIES):
        return False
    # The sum of the sites' counts is a bound. It must clear the limit by more than a sketch errs.
    limit = max(FEW_VALUES, 0.75 * min(whole.words / 2, MAX_CATEGORIES))
    return bool(whole.numbers or whole.bounds or whole.flags) or whole.distinct_words > limit


def _count_distinct(sites: list[SiteTable], index: int, setup: Setup) -> Steps[list[int]]:
    """About how many different numbers, and how many different words, a column has.

    The sites add up HyperLogLog sketches, which gives the sketch of the pooled values. A site whose
    values may not leave, even as hashes, only counts them.
    """
    sketches, withheld = np.zeros((2, _REGISTERS, _RANKS), int), np.zeros((2, 3), int)
    for site in sites:
        for kind, (names, counts) in enumerate(site.values(index)):
            if not setup.screening.may_sketch(counts):
                withheld[kind] += len(names), np.count_nonzero(counts == 1), 1
                continue
            digests = b"".join(blake2b(name.encode(), digest_size=8).digest() for name in names)
            rest, register = np.divmod(np.frombuffer(digests, ">u8"), _REGISTERS)
            rank = 57 - np.frexp(rest.astype(float))[1]
            sketches[kind, register, rank.clip(1, _RANKS - 1)] = 1
    name = quoted(sites[0].table.names[sites[0].positions[index]])
    merged, others = yield from together(
        total(SKETCHES, [sketches], detail=name), total(CELL_KINDS, [withheld], detail=name)
    )
    distinct = []
    for sketch, (values, singles, holders) in zip(merged.sum, others.sum.tolist(), strict=True):
        count = _sketched_count(((sketch > 0) * np.arange(_RANKS)).max(1))
        # Values that repeat within a site are taken to be the same ones at every site.
        are_own = singles >= _SINGLE_SHARE * values
        distinct.append(count + values if are_own else max(count, values // holders))
    return distinct


def _sketched_count(ranks: np.ndarray) -> int:
    """From the highest rank in each register (Flajolet et al., 2007)."""
    estimate, empty = 0.7183 * _REGISTERS**2 / (2.0**-ranks).sum(), np.count_nonzero(ranks == 0)
    if estimate <= 2.5 * _REGISTERS and empty:
        estimate = _REGISTERS * math.log(_REGISTERS / empty)
    return round(estimate)


def _agree_time(
    name: str, whole: Census, by_site: dict[str, Census]
) -> tuple[str | None, str | None]:
    """Whether a column has dates or times, and the order of day and month if all have one."""
    kinds = {
        time: site
        for site, own in by_site.items()
        for time, has in zip(_TIMES, (own.plain, own.date, own.time, own.duration), strict=True)
        if has
    }
    if "duration" in kinds and "date" not in kinds:  # all are hours
        return "duration", None
    if len(kinds) > 1:
        has = " but ".join(f"{kind or 'number'}s at {site}" for kind, site in kinds.items())
        raise InputError(
            f"The column {quoted(name)} has {has}. Write it in one way at all sites, or list it in "
            "data.drop."
        )
    orders = [order for order in _DATE_ORDERS if getattr(whole, order)]
    return next(iter(kinds), None), orders.pop() if len(orders) == 1 else None


def _compare_kinds(name: str, by_site: dict[str, Census], remarks: Remarks) -> None:
    """Doubt a site where a numeric column has nothing but words."""
    wordy = [site for site, c in by_site.items() if c.words and not c.numbers + c.bounds + c.flags]
    if wordy:
        text = (
            f"The column {quoted(name)} is numeric, but has only words at {listed(wordy, 3, str)}, "
            "which are read as missing. If they stand for numbers, give those in data.recode."
        )
        remarks.doubt(name, text)


@dataclass(frozen=True)
class _Profile:
    numbers: int
    words: int
    distinct_numbers: int
    distinct_words: int

    def is_numeric(self) -> bool:
        """Whether any words are strays among measurements, not codes such as 0, 1, 2, 3+."""
        if self.words <= _STRAY_SHARE * (self.numbers + self.words):
            return True
        many = self.distinct_numbers > FEW_VALUES
        varied = many or 2 * self.distinct_numbers > self.numbers
        return (varied and self.words < self.numbers) or (
            many and self.distinct_words <= _FEW_WORDS
        )


def _profile(whole: Census, distinct_numbers: int, distinct_words: int) -> _Profile:
    numbers, words, bounds, flags = whole[:4]
    # <0.1 is a number among numbers, and True is one unless all around it are other words.
    valued = bounds + flags if numbers or flags == words else 0
    return _Profile(numbers + valued, words - valued, distinct_numbers, distinct_words)


def _has_bands(whole: Census, distinct_numbers: int) -> bool:
    """Whether limits such as <1 are groups beside a few repeated numbers, and no measurements."""
    is_common = whole.bounds > _STRAY_SHARE * whole.numbers
    most = min(FEW_VALUES if is_common else 2, whole.numbers / 2)
    return whole.bounds > 0 and 0 < distinct_numbers <= most


def _choose_role(name: str, profile: _Profile, chosen: str | None, setup: Setup) -> Role:
    def notice(kind: str, text: str) -> None:
        setup.remarks.notice(kind, quoted(name), f"The column {quoted(name)} {text}")

    cells = profile.numbers + profile.words
    distinct = min(cells, profile.distinct_numbers + profile.distinct_words)
    kinds = {"number": profile.numbers, "word": profile.words}
    parts = [(setup.shown(count), kind) for kind, count in kinds.items()]
    mixture = "has " + " and ".join(
        f"{count} {kind}{'s' * (count != '1')}" for count, kind in parts
    )
    if chosen == "numeric" and not profile.numbers:
        raise InputError(
            f"The column {quoted(name)} is in data.numeric, but no training row has a number in "
            "it. Remove units from its cells, check data.decimal, or take it off the list."
        )
    if not cells:
        notice("empty", "is empty in the training rows, and is left out.")
        return "ignored"
    # The model would hold their mean, which may be one person's value.
    if cells < setup.exchange.min_count and not setup.options.plain_rules:
        notice("nearly empty", f"has {setup.shown(cells)} values, and is left out.")
        return "ignored"
    if chosen == "numeric" or (chosen is None and profile.is_numeric()):
        if profile.words and not chosen:
            notice(
                "mostly numbers",
                f"{mixture}. It is read as numeric, and the words as missing; data.text would make "
                "categories of them all.",
            )
        return "number"
    if chosen is None and distinct > max(FEW_VALUES, cells / 2):
        notice(
            "free text",
            f"looks like an id or free text, with about {distinct:,} different values in {cells:,} "
            "cells, and is left out. data.text or data.numeric would keep it.",
        )
        return "ignored"
    # The count is an estimate, until the names are shared.
    check_categories(distinct / 1.3, name)
    if chosen is None and profile.numbers:
        notice(
            "mostly words",
            f"{mixture}. It is read as categories, in which 042 is 42; data.text would keep them "
            "as written, and data.numeric would read the words as missing.",
        )
    return "text"


def check_categories(count: float, name: str) -> None:
    if count > MAX_CATEGORIES:
        raise InputError(
            f"The column {quoted(name)} has more than the limit of {MAX_CATEGORIES:,} categories. "
            "Group its rare values, or list it in data.drop."
        )


def keep_complete_rows(
    tables: list[Table], columns: Columns, has_classes: bool, setup: Setup
) -> Steps[tuple[list[Table], list[Field], Steps[None]]]:
    """Keep only the rows that have a value in every column that is used.

    Returns the shorter tables, the columns' roles, which decide what counts as missing, and the
    steps that tell what was left out.
    """
    sites = [
        SiteTable(table, at, np.flatnonzero(table.labels(at[columns.target]).codes >= 0))
        for table, at in zip(tables, columns.positions, strict=True)
    ]
    fields = yield from agree_roles(sites, columns, has_classes, setup)
    shorter, terms = [], []
    for site in sites:
        gaps = missing_cells(site.table, site.positions, fields)[:, site.train]
        dropped, rows = site.train[gaps.any(0)], len(site.train)
        shorter.append(without_rows(site.table, dropped))
        terms.append([rows, rows - len(dropped), *(rows - gaps.sum(1))])
    return shorter, fields, _tell_incomplete(terms, fields, setup)


def _tell_incomplete(terms: list[list[int]], fields: list[Field], setup: Setup) -> Steps[None]:
    """`terms` have each site's labelled rows, its complete ones, and each column's filled cells."""
    rows, kept, *_ = terms[0]
    counts = yield from total(COMPLETE_ROWS, terms, detail=f"{kept:,} of {rows:,} rows", rows=kept)
    rows, kept, gaps = counts.sum[0], counts.sum[1], counts.sum[0] - counts.sum[2:]
    worst = [at for at in np.argsort(-gaps, kind="stable") if gaps[at]]
    causes = listed(worst, 6, lambda at: f"{quoted(fields[at].name)} ({setup.shown(gaps[at])})")
    if worst and not kept:
        raise InputError(
            f"No row is complete, as cells are missing in {causes}. List the "
            "emptiest columns in data.drop, or set data.complete_rows=false."
        )
    lost = [own[0] - own[1] for own in counts.by_site.values()]
    wholes = [own[0] for own in counts.by_site.values()]
    parts = shown_parts(lost, setup.exchange.min_count, wholes)
    sites = [f"{name}: {part}" for name, part in zip(counts.by_site, parts, strict=True)]
    (left_out,) = shown_parts([rows - kept], setup.exchange.min_count, [rows])
    setup.remarks.facts.append(
        f"incomplete rows left out: {left_out}"
        + (f" ({listed(sites, show=str)})" if len(sites) > 1 and worst else "")
        + (f", for cells missing in {causes}" if worst else "")
    )
    if emptied := [name for name, own in counts.by_site.items() if own[0] and not own[1]]:
        text = (
            f"No row is complete at {listed(emptied)}, so the model has none from there. List a "
            "column that is not recorded there in data.drop."
        )
        setup.remarks.warning("emptied", "", text)
