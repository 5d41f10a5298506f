"""How sites with tables agree on which columns hold numbers, which hold text, and which nothing.

Every decision rests on sums or on merged sketches, so it is the one that the pooled rows would
give.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_hiso.agreement.columns import Columns
from torch_hiso.agreement.distinct import count_distinct, sketch
from torch_hiso.agreement.sharing import Meeting, Summaries
from torch_hiso.features.encoding import Field, Role
from torch_hiso.files.cells.column import Column, selector
from torch_hiso.files.cells.table import Table
from torch_hiso.files.limits import MAX_CATEGORIES
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, counted, listed, quoted

FEW_VALUES = 10
_STRAY_SHARE = 0.02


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

    def census(self, index: int) -> dict[str, Any]:
        """What kinds of training cell a column has."""
        column = self.column(index)
        kinds = [~np.isnan(column.numbers)]
        if column.texts:
            kinds = [
                kinds[0] & ~column.words,
                column.words,
                *map(column.among, (column.bounds, column.flags)),
            ]
        counts = [int(np.count_nonzero(kind[self.rows])) for kind in kinds] + [0] * (4 - len(kinds))
        return {
            "cells": counts,
            "labelled": column.labelled,
            "time": [column.time, column.date_order],
        }

    def sketches(self, index: int) -> list[str]:
        """Sketches of the training cells' different numbers, and of their different words."""
        column = self.column(index)
        kinds = (~np.isnan(column.numbers) & ~column.words, column.words)
        return [sketch(column.as_names(self.train[kind[self.rows]])[0]) for kind in kinds]


def agree_roles(sites: list[SiteTable], columns: Columns, meeting: Meeting) -> list[Field]:
    """A field for each column, as yet without its mean or its categories."""
    fields = [Field(name, "ignored") for name in columns.names]
    fields[columns.target] = Field(columns.names[columns.target], "label")
    used = [
        i for i in range(len(fields)) if i != columns.target and columns.chosen.get(i) != "drop"
    ]
    title = "For each column in use, how many cells are numbers, words, limits and flags"
    shared = meeting.share(Summaries(title, ([site.census(i) for i in used] for site in sites)))
    census = {index: by_site for index, *by_site in zip(used, *shared, strict=True)}
    in_doubt = [index for index in used if any(site["cells"][1] for site in census[index])]
    title = "For each column that has words, hashed sketches that count its different values"
    own = ([site.sketches(index) for index in in_doubt] for site in sites)
    sketches = meeting.share(Summaries(title, own))
    distinct = {
        index: [count_distinct(kind) for kind in zip(*by_site, strict=True)]
        for index, *by_site in zip(in_doubt, *sketches, strict=True)
    }
    for index in used:
        name, by_site, chosen = columns.names[index], census[index], columns.chosen.get(index)
        time, order = _agree_time(name, by_site, meeting.site_names)
        if not chosen and {site["labelled"] for site in by_site} - {None} == {True}:
            chosen = "text"
        profile = _profile(by_site, *distinct.get(index, [0, 0]))
        role = _choose_role(
            name, profile, "numeric" if time and profile.numbers else chosen, meeting.remarks
        )
        if role != "number":
            fields[index] = Field(name, role)
        else:
            fields[index] = Field(name, role, time=time, date_order=order)
            if profile.words:
                _compare_kinds(name, by_site, meeting)
    if not any(field.role in ("number", "text") for field in fields):
        raise InputError(
            "No column is left to learn from: each is the label, dropped, empty, or like an id or "
            "free text. Shorten data.drop, or name a column in data.text or data.numeric."
        )
    return fields


def _agree_time(name: str, by_site: list[Any], names: list[str]) -> tuple[str | None, str | None]:
    """Whether a column has dates or times, and the order of day and month if all have one."""
    kinds = {s["time"][0]: n for s, n in zip(by_site, names, strict=True) if s["cells"][0]}
    if len(kinds) > 1:
        has = " but ".join(f"{kind or 'number'}s at {site}" for kind, site in kinds.items())
        raise InputError(
            f"The column {quoted(name)} has {has}. Write it in one way at all sites, or list it in "
            "data.drop."
        )
    orders = {site["time"][1] for site in by_site} - {None}
    return next(iter(kinds), None), orders.pop() if len(orders) == 1 else None


def _compare_kinds(name: str, by_site: list[Any], meeting: Meeting) -> None:
    """Warn of a site where a numeric column has nothing but words."""
    cells = dict(zip(meeting.site_names, (site["cells"] for site in by_site), strict=True))
    wordy = [
        site
        for site, (numbers, words, *valued) in cells.items()
        if words and not numbers + sum(valued)
    ]
    if wordy:
        text = (
            f"The column {quoted(name)} is numeric, but has only words at {listed(wordy, 3, str)}, "
            "which are read as missing. If they stand for numbers, give those in data.recode."
        )
        meeting.remarks.warning("words", f"the column {quoted(name)}", text)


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
        return (varied and self.words < self.numbers) or (many and self.distinct_words <= 3)


def _profile(by_site: list[Any], distinct_numbers: int, distinct_words: int) -> _Profile:
    numbers, words, bounds, flags = map(sum, zip(*(site["cells"] for site in by_site), strict=True))
    # <0.1 is a number among numbers, and True is one unless all around it are other words.
    valued = bounds + flags if numbers or flags == words else 0
    return _Profile(numbers + valued, words - valued, distinct_numbers, distinct_words)


def _choose_role(name: str, profile: _Profile, chosen: str | None, remarks: Remarks) -> Role:
    def notice(kind: str, text: str) -> None:
        remarks.notice(kind, quoted(name), f"The column {quoted(name)} {text}")

    cells = profile.numbers + profile.words
    distinct = min(cells, profile.distinct_numbers + profile.distinct_words)
    mixture = f"has {counted(profile.numbers, 'number')} and {counted(profile.words, 'word')}"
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
    check_categories(distinct / 1.3, name)  # the count is an estimate, until the names are shared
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
