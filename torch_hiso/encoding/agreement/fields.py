"""How sites with tables agree on each column's categories, mean and scale.

A column's values are shared only once it is known to hold categories.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from torch_hiso.base.remarks import Remarks, listed, quoted
from torch_hiso.encoding.agreement.columns import Columns
from torch_hiso.encoding.agreement.declared_order import agree_order, count_declarers
from torch_hiso.encoding.agreement.mismatches import compare_levels, compare_values
from torch_hiso.encoding.agreement.roles import FEW_VALUES, SiteTable, check_categories
from torch_hiso.encoding.agreement.setup import Setup, pool, pooled_moments, union
from torch_hiso.encoding.features.layout import Field, Scaling, TableLayout
from torch_hiso.encoding.features.moments import Moments, dense_moments
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import CATEGORIES, CATEGORY_COUNTS, CODINGS
from torch_hiso.exchange.steps import Steps, reveal, together, total
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.raw_table import RawLabels
from torch_hiso.files.cells.spelling import (
    group_spellings,
    in_natural_order,
    loose_key,
    value_name,
    without_float_zeros,
)
from torch_hiso.files.source import MAX_FEATURES

_MANY_CATEGORIES, _LEAST_ROWS_A_CATEGORY = 60, 8
_PEOPLE = re.compile(
    r"^(?:(?:patient|subject|participant|person)[\W_]?(?:id|name)?|id|mrn|(?:full[\W_]?)?name)$",
    re.I,
)
_UNITS = {"date": "days since 1970", "time": "hours since midnight", "duration": "hours"}


@dataclass(frozen=True)
class LearnedFields:
    """The `layout`, the `moments` of its numeric fields, and each used field's filled cells."""

    layout: TableLayout
    moments: Moments
    filled: dict[int, int]

    def scaling(self, rows: int) -> Scaling:
        """For so many training rows of all sites."""
        fields, width = self.layout.fields, self.layout.width
        is_numeric = np.repeat([f.role == "number" for f in fields], [f.width for f in fields])
        shift, scale = np.zeros(width), np.ones(width)
        shift[is_numeric], scale[is_numeric] = self.moments.mean, self.moments.scale(rows)
        return Scaling(shift, scale)

    def gaps(self, rows: int, role: str) -> dict[str, int]:
        """The missing cells of each field of this role that has any."""
        fields = ((self.layout.fields[index], count) for index, count in self.filled.items())
        return {f.name: rows - count for f, count in fields if f.role == role and count < rows}


def agree_fields(
    sites: list[SiteTable], columns: Columns, roles: list[Field], setup: Setup
) -> Steps[LearnedFields]:
    """Learn the layout from each site's training rows."""
    setup.screening.fields(sites[0], roles)
    numeric = [index for index, field in enumerate(roles) if field.role == "number"]
    own = [dense_moments(site.numbers(index) for index in numeric) for site in sites]
    commas = ([int(any(s.column(index).decimal_comma for index in numeric))] for s in sites)
    (moments, by_site), with_commas, texts = yield from together(
        pooled_moments(own, [roles[index].name for index in numeric], setup),
        total(CODINGS, commas),
        _agree_categories(sites, columns, roles, setup),
    )
    fields, filled = list(roles), {}
    for slot, index in enumerate(numeric):
        fields[index] = field = replace(fields[index], fill=float(moments.mean[slot]))
        filled[index] = int(moments.count[slot])
        if len(by_site) > 1 and not field.time:
            levels = [[m.count[slot], m.mean[slot], m.squares[slot]] for m in by_site.values()]
            compare_levels(field.name, levels, list(by_site), setup.remarks)
    for index, (field, cells) in texts.items():
        fields[index], filled[index] = field, cells
    layout = TableLayout(
        tuple(fields), columns.named, decimal_comma=bool(with_commas.sum[0]), roles=columns.roles
    )
    if layout.width > MAX_FEATURES:
        raise InputError(
            f"The columns make {layout.width:,} features, and the limit is {MAX_FEATURES:,}. "
            "List some text columns in data.drop."
        )
    return LearnedFields(layout, moments, filled)


def _agree_categories(
    sites: list[SiteTable], columns: Columns, roles: list[Field], setup: Setup
) -> Steps[dict[int, tuple[Field, int]]]:
    """For each text column, its field with the categories, and its filled cells."""
    text = [index for index, field in enumerate(roles) if field.role == "text"]
    counts = [[RawLabels(*s.column(i).as_names(s.rows)).counts() for i in text] for s in sites]
    declared = [[site.column(index).order for index in text] for site in sites]
    titles = [roles[index].name for index in text]
    nameable = [list(map(setup.screening.nameable, titles, site)) for site in counts]
    revealed, declarers = yield from together(
        _reveal_categories(titles, nameable), count_declarers(declared)
    )
    held = list(zip(*revealed, strict=True))
    for title, by_name in zip(titles, held, strict=True):
        setup.screening.named(title, by_name)
    names = [union([*by_name, own]) for by_name, own in zip(held, counts[0], strict=True)]
    terms = (
        [own.get(name, 0) for own, known in zip(site, names, strict=True) for name in known]
        for site in counts
    )
    pooled, *orders = yield from together(
        total(CATEGORY_COUNTS, terms, detail=listed(roles[index].name for index in text)),
        *(
            agree_order([site[slot] for site in declared], declarers[slot], names[slot], setup)
            for slot in range(len(text))
        ),
    )
    fields, start = {}, 0
    for index, known, by_name, order in zip(text, names, held, orders, strict=True):
        by_site = setup.counts_by_site(known, by_name, pooled, start)
        start += len(known)
        field = _with_categories(roles[index], by_site, columns.chosen.get(index) == "text", setup)
        if index not in columns.chosen and index != columns.roles.get("cluster"):
            _review_repeats(field, pool(by_site).total(), setup.remarks)
        # A formula's categories are sorted as statsmodels sorts them.
        unordered = in_natural_order(field.categories) if columns.by_formula else field.categories
        ordered = order.sort(unordered, f"column {quoted(field.name)}", "data.reference", setup)
        fields[index] = replace(field, categories=ordered), pool(by_site).total()
    return fields


def _reveal_categories(
    columns: list[str], counts: list[list[Mapping[str, int]]]
) -> Steps[list[list[list[str]]]]:
    first = dict(zip(columns, counts[0], strict=True))
    supports = [
        (f"the category {quoted(category)} of the column {quoted(name)}", count)
        for name, own in first.items()
        for category, count in own.items()
    ]
    detail = "; ".join(
        f"{quoted(name)}: {listed(own, len(own), repr)}" for name, own in first.items()
    )
    names = [list(map(list, site)) for site in counts]
    return reveal(CATEGORIES, names, detail=detail, supports=supports)


def _with_categories(
    field: Field, by_site: list[dict[str, int]], is_listed: bool, setup: Setup
) -> Field:
    """`is_listed`: data.text lists the column."""
    name, remarks, spellings = quoted(field.name), setup.remarks, setup.options.classes.spellings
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
        compare_values(f"column {name}", field.name, by_site, setup)
    categories = tuple(sorted((g[0] for g in groups), key=lambda c: (loose_key(value_name(c)), c)))
    with_digits = sum(c.lstrip("<>~+-")[:1].isdigit() for c in categories)
    if not is_listed and len(categories) > FEW_VALUES and with_digits > 0.9 * len(categories):
        text = (
            f"The column {name} looks like dates, or ranges of numbers ({listed(categories, 2)}), "
            f"but is read as {len(categories):,} categories. Write it as plain numbers, or list it "
            "in data.drop."
        )
        remarks.notice("units", name, text)
    verbatim = any(is_number(c) and (is_listed or c != value_name(c)) for c in categories)
    return replace(field, categories=categories, verbatim=verbatim)


def _review_repeats(field: Field, cells: int, remarks: Remarks) -> None:
    """Doubt many categories with a few rows each, as the names of people with several visits."""
    count = len(field.categories)
    least = 2 * FEW_VALUES if _PEOPLE.search(field.name) else _MANY_CATEGORIES
    if count >= least and cells < count * _LEAST_ROWS_A_CATEGORY:
        text = (
            f"The column {quoted(field.name)} has {count:,} values in {cells:,} rows, such as "
            f"{quoted(field.categories[0])}, and each would get a weight. If they name people, "
            "list it in data.drop or, for inference, in data.cluster. data.text keeps it."
        )
        remarks.doubt(field.name, text)


def describe_fields(learned: LearnedFields, rows: int, setup: Setup) -> None:
    layout, remarks = learned.layout, setup.remarks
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
        if counts := learned.gaps(rows, role):
            remarks.facts.append(
                f"{what}: {setup.shown(sum(counts.values()))}, in {listed(counts)}"
            )
