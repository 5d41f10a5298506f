"""How sites with tables agree on which columns hold numbers, which hold text, and which nothing.

Every decision rests on sums. Different values are counted by merged sketches or, since those can't
be masked, from each private site's own count.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_hiso.agreement.columns import Columns
from torch_hiso.agreement.sharing import Meeting
from torch_hiso.features.encoding import Field, Role
from torch_hiso.files.cells.column import Column, selector
from torch_hiso.files.cells.table import Table
from torch_hiso.files.limits import MAX_CATEGORIES
from torch_hiso.messages.catalogue import CELL_KINDS
from torch_hiso.messages.outbox import Total
from torch_hiso.support.distinct import count_distinct, sketch
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, listed, quoted

FEW_VALUES, _FEW_WORDS = 10, 3
_TIMES, _DATE_ORDERS = (None, "date", "time", "duration"), ("dmy", "mdy", "ymd")
_STRAY_SHARE = 0.02
_UNLABELLED_SHARE = 0.1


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

    def census(self, index: int, with_variety: bool) -> "Census":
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
        numbers, words = map(len, self.values(index)) if with_variety else (0, 0)
        flags += [numbers > FEW_VALUES, words > _FEW_WORDS, numbers + words > FEW_VALUES]
        return Census._make([*counts, len(strays), numbers, words, *map(int, flags)])

    def values(self, index: int) -> list[list[str]]:
        """The training cells' different numbers, and their different words."""
        column = self.column(index)
        kinds = (~np.isnan(column.numbers) & ~column.words, column.words)
        return [column.as_names(self.train[kind[self.rows]])[0] for kind in kinds]


class Census(NamedTuple):
    """A column's training cells of each kind, and then how many sites say yes to each question."""

    numbers: int
    words: int
    bounds: int
    flags: int
    unlabelled: int
    distinct_numbers: int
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
    many_numbers: int
    many_words: int
    many_values: int


def post_census(sites: list[SiteTable], columns: Columns, meeting: Meeting) -> Callable[[], Total]:
    used, is_private = columns.used, meeting.outbox.is_private
    terms = ([site.census(index, is_private) for index in used] for site in sites)
    return meeting.total(CELL_KINDS, terms, listed(columns.names[index] for index in used))


def agree_roles(
    sites: list[SiteTable], columns: Columns, census: Total, meeting: Meeting
) -> list[Field]:
    """A field for each column, as yet without its mean or its categories."""
    fields = [Field(name, "ignored") for name in columns.names]
    fields[columns.target] = Field(columns.names[columns.target], "label")
    pooled = dict(zip(columns.used, map(Census._make, census.sum.tolist()), strict=True))
    distinct = _distinct(sites, {i: c for i, c in pooled.items() if c.words}, meeting)
    is_plain = sites[0].table.source.hint.plain_types
    for slot, (index, whole) in enumerate(pooled.items()):
        name, chosen = columns.names[index], columns.chosen.get(index)
        by_site = {site: Census(*term[slot]) for site, term in census.by_site.items()}
        time, order = _agree_time(name, whole, by_site)
        is_coded = whole.unlabelled <= _UNLABELLED_SHARE * (whole.numbers + whole.words)
        if not chosen and whole.labelled and is_coded and not whole.measured:
            chosen = "text"
        profile = _profile(whole, *distinct.get(index, [0, 0]))
        if not (chosen or is_plain) and _has_bands(whole, profile.distinct_numbers):
            chosen = "text"
            text = (
                "has limits among few numbers, so each is a category. data.numeric reads <1 as 1."
            )
            meeting.remarks.notice("bands", quoted(name), f"The column {quoted(name)} {text}")
        role = _choose_role(
            name, profile, "numeric" if time and profile.numbers else chosen, meeting
        )
        if role != "number":
            fields[index] = Field(name, role)
        else:
            fields[index] = Field(name, role, time=time, date_order=order)
            if profile.words:
                _compare_kinds(name, by_site, meeting.remarks)
    if not any(field.role in ("number", "text") for field in fields):
        raise InputError(
            "No column is left to learn from: each is the label, dropped, empty, or like an id or "
            "free text. Shorten data.drop, or name a column in data.text or data.numeric."
        )
    return fields


def _distinct(
    sites: list[SiteTable], columns: dict[int, Census], meeting: Meeting
) -> dict[int, list[int]]:
    """About how many different numbers, and different words, each of `columns` has."""
    if not meeting.outbox.is_private:
        own = [[list(map(sketch, site.values(index))) for index in columns] for site in sites]
        return {
            index: [count_distinct(kind) for kind in zip(*by_site, strict=True)]
            for index, *by_site in zip(columns, *meeting.outbox.every_term(own), strict=True)
        }
    # The sum counts a value once for each site. Where no site has many, they share the few.
    distinct = {}
    for index, c in columns.items():
        words = c.distinct_words if c.many_words else min(c.distinct_words, _FEW_WORDS)
        numbers = c.distinct_numbers if c.many_numbers else min(c.distinct_numbers, FEW_VALUES)
        distinct[index] = [numbers, words if c.many_values else min(words, FEW_VALUES - numbers)]
    return distinct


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
    """Warn of a site where a numeric column has nothing but words."""
    wordy = [site for site, c in by_site.items() if c.words and not c.numbers + c.bounds + c.flags]
    if wordy:
        text = (
            f"The column {quoted(name)} is numeric, but has only words at {listed(wordy, 3, str)}, "
            "which are read as missing. If they stand for numbers, give those in data.recode."
        )
        remarks.warning("words", f"the column {quoted(name)}", text)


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


def _choose_role(name: str, profile: _Profile, chosen: str | None, meeting: Meeting) -> Role:
    def notice(kind: str, text: str) -> None:
        meeting.remarks.notice(kind, quoted(name), f"The column {quoted(name)} {text}")

    cells = profile.numbers + profile.words
    distinct = min(cells, profile.distinct_numbers + profile.distinct_words)
    kinds = {"number": profile.numbers, "word": profile.words}
    parts = [(meeting.shown(count), kind) for kind, count in kinds.items()]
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
    check_categories(
        distinct / 1.3 / (len(meeting.site_names) if meeting.outbox.is_private else 1), name
    )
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
