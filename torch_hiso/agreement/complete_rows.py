"""Keeping only the rows that have a value in every column that is used."""

from collections.abc import Callable

import numpy as np

from torch_hiso.agreement.columns import Columns
from torch_hiso.agreement.roles import SiteTable, agree_roles, post_census
from torch_hiso.agreement.sharing import Meeting
from torch_hiso.features.encoding import Field
from torch_hiso.features.missing_cells import missing_cells, without_rows
from torch_hiso.files.cells.table import Table
from torch_hiso.messages.catalogue import COMPLETE_ROWS
from torch_hiso.messages.outbox import Total
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import listed, quoted
from torch_hiso.support.small_counts import shown_parts


def agree_complete_rows(
    tables: list[Table], columns: Columns, meeting: Meeting
) -> tuple[list[Table], list[Field], Callable[[], None]]:
    """The shorter tables, the columns' roles, which decide what counts as missing, and a function
    that tells what was left out. Its counts come with the next trip.
    """
    sites = [
        SiteTable(table, at, np.flatnonzero(table.labels(at[columns.target]).codes >= 0))
        for table, at in zip(tables, columns.positions, strict=True)
    ]
    fields = agree_roles(sites, columns, post_census(sites, columns, meeting)(), meeting)
    shorter, terms = [], []
    for site in sites:
        gaps = missing_cells(site.table, site.positions, fields)[:, site.train]
        dropped, rows = site.train[gaps.any(0)], len(site.train)
        shorter.append(without_rows(site.table, dropped))
        terms.append([rows, rows - len(dropped), *(rows - gaps.sum(1))])
    rows, kept, *_ = terms[0]
    counts = meeting.total(COMPLETE_ROWS, terms, f"{kept:,} of {rows:,} rows", (), kept)
    return shorter, fields, lambda: _describe(counts(), fields, meeting)


def _describe(counts: Total, fields: list[Field], meeting: Meeting) -> None:
    """`counts` are the labelled rows, the complete ones, and each column's filled cells."""
    rows, kept, gaps = counts.sum[0], counts.sum[1], counts.sum[0] - counts.sum[2:]
    worst = [at for at in np.argsort(-gaps, kind="stable") if gaps[at]]
    causes = listed(worst, 6, lambda at: f"{quoted(fields[at].name)} ({meeting.shown(gaps[at])})")
    if worst and not kept:
        raise InputError(
            f"data.complete_rows=true leaves no row, as cells are missing in {causes}. List the "
            "emptiest columns in data.drop, or set data.complete_rows=false."
        )
    lost = shown_parts([own[0] - own[1] for own in counts.by_site.values()], meeting.outbox.least)
    sites = [
        f"{name}: {part}" + f" of {own[0]:,}" * part[0].isdigit()
        for (name, own), part in zip(counts.by_site.items(), lost, strict=True)
    ]
    left_out = meeting.shown(rows - kept)
    meeting.remarks.facts.append(
        f"incomplete rows left out: {left_out}"
        + f" of {rows:,}" * left_out[0].isdigit()
        + (f" ({listed(sites, show=str)})" if len(sites) > 1 and worst else "")
        + (f", for cells missing in {causes}" if worst else "")
    )
    if emptied := [name for name, own in counts.by_site.items() if own[0] and not own[1]]:
        meeting.remarks.notices.append(
            f"data.complete_rows=true leaves no row at {listed(emptied)}. List a column that is "
            "not recorded there in data.drop."
        )
