"""How sites with tables agree on each column's categories, mean and scale.

A column's values are shared only once it is known to hold categories.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torch_hiso.agreement.columns import Columns
from torch_hiso.agreement.mismatches import compare_levels, compare_values
from torch_hiso.agreement.roles import FEW_VALUES, SiteTable, agree_roles, check_categories
from torch_hiso.agreement.sharing import Meeting, Summaries, pool
from torch_hiso.features.encoding import Field, Scaling, TableLayout
from torch_hiso.features.moments import dense_moments, merge_moments
from torch_hiso.files.cells.raw_labels import RawLabels
from torch_hiso.files.cells.spelling import (
    group_spellings,
    is_number,
    loose_key,
    value_name,
    without_float_zeros,
)
from torch_hiso.files.limits import MAX_FEATURES
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, listed, quoted


def agree_fields(
    sites: list[SiteTable],
    columns: Columns,
    rows: int,
    spellings: str | None,
    meeting: Meeting,
    roles: list[Field] | None = None,
) -> tuple[TableLayout, Scaling, int]:
    """Learn the layout from each site's training rows; `rows` counts those of all sites.

    The number is that of the cells that take a mean. `roles` may have been agreed already.
    """
    fields = list(roles or agree_roles(sites, columns, meeting))
    numeric, text = ([i for i, f in enumerate(fields) if f.role == r] for r in ("number", "text"))
    numbers, words = ([fields[index].name for index in kind] for kind in (numeric, text))
    title = (
        "For each numeric column, its count, mean and sum of squared deviations; for each text "
        "column, its categories and how many rows have each"
    )
    own = (_summary(site, numeric, text) for site in sites)
    summaries = meeting.share(Summaries(title, own, partial(_supports, numbers, words)))
    moments = merge_moments([summary["moments"] for summary in summaries])
    gaps = dict(zip(numeric, (rows - moments.count).tolist(), strict=True))
    for slot, index in enumerate(numeric):
        fields[index] = field = replace(fields[index], fill=float(moments.mean[slot]))
        if len(summaries) > 1 and not field.time:
            levels = [[part[slot] for part in summary["moments"]] for summary in summaries]
            compare_levels(field.name, levels, meeting.site_names, meeting.remarks)
    for index, *by_site in zip(text, *(site["categories"] for site in summaries), strict=True):
        is_listed = index in columns.chosen
        fields[index] = _with_categories(fields[index], by_site, is_listed, spellings, meeting)
        gaps[index] = rows - pool(by_site).total()
    decimal_comma = any(summary["decimal_comma"] for summary in summaries)
    layout = TableLayout(tuple(fields), columns.named, decimal_comma=decimal_comma)
    _describe(layout, gaps, meeting.remarks)

    is_numeric = np.repeat([f.role == "number" for f in fields], [f.width for f in fields])
    shift, scale = np.zeros(layout.width), np.ones(layout.width)
    shift[is_numeric], scale[is_numeric] = moments.mean, moments.scale(rows)
    return layout, Scaling(shift, scale), int(sum(gaps[index] for index in numeric))


def _summary(site: SiteTable, numeric: list[int], text: list[int]) -> dict[str, Any]:
    numbers = (site.table.numbers(site.positions[index])[site.rows] for index in numeric)
    return {
        "moments": dense_moments(numbers).summary(),
        "categories": [RawLabels(*site.column(i).as_names(site.rows)).counts() for i in text],
        "decimal_comma": any(site.column(index).decimal_comma for index in numeric),
    }


def _supports(numeric: list[str], text: list[str], summary: Any) -> Iterator[tuple[str, int]]:
    for name, count in zip(numeric, summary["moments"][0], strict=True):
        yield f"the mean of the column {quoted(name)}", int(count)
    for name, counts in zip(text, summary["categories"], strict=True):
        for category, count in counts.items():
            yield f"the category {quoted(category)} of the column {quoted(name)}", count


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


def _describe(layout: TableLayout, gaps: dict[int, float], remarks: Remarks) -> None:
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
    for time, unit in (("date", "days since 1970"), ("time", "hours since midnight")):
        if names := [field.name for field in layout.fields if field.time == time]:
            remarks.facts.append(f"{time}s, as {unit} ({len(names):,}): {listed(names)}")
    if text:
        one_hot = f"{len(text):,}, as {layout.width - len(numeric):,} one-hot features"
        remarks.facts.append(f"text columns ({one_hot}): {listed(text)}")
    if ignored:
        remarks.facts.append(f"columns left out ({len(ignored):,}): {listed(ignored)}")
    for role, what in (
        ("number", "cells filled with their column's mean"),
        ("text", "missing cells of text columns, which get no category"),
    ):
        counts = {
            layout.fields[i].name: n for i, n in gaps.items() if n and layout.fields[i].role == role
        }
        if counts:
            remarks.facts.append(f"{what}: {int(sum(counts.values())):,}, in {listed(counts)}")
