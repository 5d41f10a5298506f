"""How sites with tables agree on each column's categories, mean and scale.

A column's values are shared only once it is known to hold categories.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torch_hiso.agreement.columns import Columns
from torch_hiso.agreement.cross_tables import Categorical, has_other_values, post_cross_tables
from torch_hiso.agreement.declared_order import OrderAgreement
from torch_hiso.agreement.mismatches import compare_levels, compare_values
from torch_hiso.agreement.pooled_moments import MomentAgreement
from torch_hiso.agreement.roles import FEW_VALUES, SiteTable, check_categories
from torch_hiso.agreement.sharing import Meeting, pool, union
from torch_hiso.features.encoding import Field, Scaling, TableLayout
from torch_hiso.features.moments import dense_moments
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.raw_labels import RawLabels
from torch_hiso.files.cells.spelling import (
    group_spellings,
    in_natural_order,
    loose_key,
    spelling_key,
    value_name,
    without_float_zeros,
)
from torch_hiso.files.limits import MAX_FEATURES
from torch_hiso.messages.catalogue import CATEGORIES, CATEGORY_COUNTS, CODINGS
from torch_hiso.messages.declaration import Message
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import listed, quoted

_UNITS = {"date": "days since 1970", "time": "hours since midnight", "duration": "hours"}


class FieldAgreement:
    """Learns the layout from each site's training rows, in two trips. The first can be shared."""

    def __init__(
        self, sites: list[SiteTable], columns: Columns, roles: list[Field], meeting: Meeting
    ) -> None:
        self._sites, self._columns, self._roles, self._meeting = sites, columns, roles, meeting
        self._numeric = numeric = [i for i, field in enumerate(roles) if field.role == "number"]
        self._text = [i for i, field in enumerate(roles) if field.role == "text"]
        own = [dense_moments(site.numbers(index) for index in numeric) for site in sites]
        self._moments = MomentAgreement(own, [roles[index].name for index in numeric], meeting)
        self._codings = meeting.total(CODINGS, map(self._coding_flags, sites))

        self._cells = [
            [RawLabels(*s.column(i).as_names(s.rows)) for i in self._text] for s in sites
        ]
        self._counts = [[cells.counts() for cells in site] for site in self._cells]
        first = {roles[i].name: c for i, c in zip(self._text, self._counts[0], strict=True)}
        supports = [
            (f"the category {quoted(category)} of the column {quoted(name)}", count)
            for name, counts in first.items()
            for category, count in counts.items()
        ]
        detail = "; ".join(
            f"{quoted(name)}: {listed(counts, 30)}" for name, counts in first.items()
        )
        names = [list(map(list, site)) for site in self._counts]
        self._categories = meeting.outbox.reveal(Message(CATEGORIES, names, detail, supports))
        declared = [[site.column(index).order for index in self._text] for site in sites]
        self._order = OrderAgreement(declared, meeting)

    def _coding_flags(self, site: SiteTable) -> list[int]:
        flags = [any(site.column(index).decimal_comma for index in self._numeric)]
        if self._meeting.outbox.is_private:
            columns = map(site.numbers, self._numeric)
            flags += [has_other_values(values[~np.isnan(values)]) for values in columns]
        return list(map(int, flags))

    def finish(self, rows: int, spellings: str | None) -> tuple[TableLayout, Scaling, int]:
        """`rows` are those of all sites. The number is that of the cells that take a mean."""
        meeting, numeric, fields = self._meeting, self._numeric, list(self._roles)
        held = list(zip(*self._categories(), strict=True))
        names = list(map(union, held))
        terms = (
            [own.get(name, 0) for own, known in zip(site, names, strict=True) for name in known]
            for site in self._counts
        )
        detail = listed(fields[index].name for index in self._text)
        category_counts = meeting.total(CATEGORY_COUNTS, terms, detail)
        self._order.post(names, spellings)
        check_cells = self._post_cross_tables(names, spellings)
        self._moments.centre()

        moments, parts = self._moments.finish()
        gaps = dict(zip(numeric, (rows - moments.count).tolist(), strict=True))
        for slot, index in enumerate(numeric):
            fields[index] = field = replace(fields[index], fill=float(moments.mean[slot]))
            if len(parts) > 1 and not field.time:
                levels = [[m.count[slot], m.mean[slot], m.squares[slot]] for _, m in parts]
                compare_levels(field.name, levels, [name for name, _ in parts], meeting.remarks)
        start = 0
        for index, known, by_name in zip(self._text, names, held, strict=True):
            by_site = meeting.counts_by_site(known, by_name, category_counts(), start)
            is_listed, start = self._columns.chosen.get(index) == "text", start + len(known)
            fields[index] = _with_categories(fields[index], by_site, is_listed, spellings, meeting)
            gaps[index] = rows - pool(by_site).total()
        for slot, index in enumerate(self._text):
            field, key = fields[index], "data.reference"
            if self._columns.by_formula:  # as statsmodels sorts them
                field = replace(field, categories=tuple(in_natural_order(field.categories)))
            ordered = self._order.in_order(
                slot, field.categories, f"column {quoted(field.name)}", key
            )
            fields[index] = replace(field, categories=ordered)
        check_cells()
        decimal_comma = bool(self._codings().sum[0])
        layout = TableLayout(
            tuple(fields),
            self._columns.named,
            decimal_comma=decimal_comma,
            roles=self._columns.roles,
        )
        _describe(layout, gaps, meeting)

        is_numeric = np.repeat([f.role == "number" for f in fields], [f.width for f in fields])
        shift, scale = np.zeros(layout.width), np.ones(layout.width)
        shift[is_numeric], scale[is_numeric] = moments.mean, moments.scale(rows)
        return layout, Scaling(shift, scale), int(sum(gaps[index] for index in numeric))

    def _post_cross_tables(
        self, names: list[list[str]], spellings: str | None
    ) -> Callable[[], None]:
        if not self._meeting.outbox.is_private:
            return lambda: None
        (site,), terms = self._sites, []
        for index, known, cells in zip(self._text, names, self._cells[0], strict=True):
            keys = sorted({spelling_key(name, spellings) for name in known})
            level = {key: place for place, key in enumerate(keys)}
            levels = cells.recode([level[spelling_key(name, spellings)] for name in cells.names])
            rows = np.flatnonzero(levels >= 0)
            terms.append(Categorical(self._roles[index].name, len(keys), rows, levels[rows]))
        for index, others in zip(self._numeric, self._codings().sum[1:], strict=True):
            if not others:
                ones = np.flatnonzero(site.numbers(index) == 1)
                terms.append(Categorical.of_ones(self._roles[index].name, ones))
        return post_cross_tables(terms, len(site.train), self._meeting)


def _with_categories(
    field: Field,
    by_site: list[dict[str, int]],
    is_listed: bool,
    spellings: str | None,
    meeting: Meeting,
) -> Field:
    """`is_listed`: data.text lists the column."""
    name, remarks = quoted(field.name), meeting.remarks
    tells_zeros_apart = any(f"{value}.0" in site for site in by_site for value in site)
    if is_listed and spellings != "keep" and not tells_zeros_apart:
        by_site = [dict(zip(without_float_zeros([*s]), s.values(), strict=True)) for s in by_site]
    groups = group_spellings(pool(by_site), spellings)
    check_categories(len(groups), field.name)
    if merged := [spelling for group in groups if len(group) > 1 for spelling in group]:
        text = (
            f"The column {name} spells categories in several ways ({listed(merged, 6)}), which "
            "were merged; data.spellings=keep parts them."
        )
        remarks.notice("spellings", name, text)
    if len(by_site) > 1:
        compare_values(f"column {name}", by_site, meeting.site_names, spellings, remarks)
    categories = tuple(sorted((g[0] for g in groups), key=lambda c: (loose_key(value_name(c)), c)))
    with_digits = sum(c.lstrip("<>~+-")[:1].isdigit() for c in categories)
    if not is_listed and len(categories) > FEW_VALUES and with_digits > 0.9 * len(categories):
        text = (
            f"The column {name} looks like dates, or numbers with units ({listed(categories, 2)}), "
            f"but is read as {len(categories):,} categories. Write it as plain numbers, or list it "
            "in data.drop."
        )
        remarks.notice("units", name, text)
    verbatim = any(is_number(c) and (is_listed or c != value_name(c)) for c in categories)
    return replace(field, categories=categories, verbatim=verbatim)


def _describe(layout: TableLayout, gaps: dict[int, float], meeting: Meeting) -> None:
    remarks = meeting.remarks
    if layout.width > MAX_FEATURES:
        raise InputError(
            f"The columns make {layout.width:,} features, and the limit is {MAX_FEATURES:,}. "
            "List some text columns in data.drop."
        )
    numeric, text, ignored = (
        [field.name for field in layout.fields if field.role == role]
        for role in ("number", "text", "ignored")
    )
    if numeric:
        remarks.facts.append(f"numeric columns ({len(numeric):,}): {listed(numeric)}")
    for time, unit in _UNITS.items():
        if names := [field.name for field in layout.fields if field.time == time]:
            remarks.facts.append(f"{time}s, as {unit} ({len(names):,}): {listed(names)}")
    if text:
        one_hot = f"{len(text):,}, as {layout.width - len(numeric):,} one-hot features"
        remarks.facts.append(f"text columns ({one_hot}): {listed(text)}")
    by_role = {key: layout.fields[index].name for key, index in layout.roles.items()}
    remarks.facts += [f"{key}: {quoted(name)}" for key, name in by_role.items()]
    if ignored := [name for name in ignored if name not in by_role.values()]:
        remarks.facts.append(f"columns left out ({len(ignored):,}): {listed(ignored)}")
    for role, what in (
        ("number", "cells filled with their column's mean"),
        ("text", "missing cells of text columns, which get no category"),
    ):
        counts = {
            layout.fields[i].name: n for i, n in gaps.items() if n and layout.fields[i].role == role
        }
        if counts:
            remarks.facts.append(
                f"{what}: {meeting.shown(sum(counts.values()))}, in {listed(counts)}"
            )
