"""Keeping only the rows that have a value in every column that is used."""

import numpy as np

from torch_hiso.agreement.columns import Columns
from torch_hiso.agreement.roles import SiteTable, agree_roles
from torch_hiso.agreement.sharing import Meeting, Summaries
from torch_hiso.features.encoding import Field
from torch_hiso.features.missing_cells import missing_cells, without_rows
from torch_hiso.files.cells.table import Table
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import listed, quoted


def agree_complete_rows(
    tables: list[Table], columns: Columns, meeting: Meeting
) -> tuple[list[Table], list[Field]]:
    """The shorter tables, and the columns' roles, which decide what counts as missing."""
    sites = [
        SiteTable(table, at, np.flatnonzero(table.labels(at[columns.target]).codes >= 0))
        for table, at in zip(tables, columns.positions, strict=True)
    ]
    fields = agree_roles(sites, columns, meeting)
    shorter, counts = [], []
    for site in sites:
        gaps = missing_cells(site.table, site.positions, fields)[:, site.train]
        dropped = site.train[gaps.any(0)]
        shorter.append(without_rows(site.table, dropped))
        counts.append([len(site.train), len(dropped), *gaps.sum(1).tolist()])
    title = "How many rows have a label, how many are incomplete, and each column's missing cells"
    summaries = Summaries(title, counts, rows=lambda own: own[0] - own[1])
    _describe(np.array(meeting.share(summaries)), fields, meeting)
    return shorter, fields


def _describe(counts: np.ndarray, fields: list[Field], meeting: Meeting) -> None:
    """`counts` has each site's labelled rows, those left out, and each column's missing cells."""
    rows, dropped, gaps = counts[:, 0], counts[:, 1], counts[:, 2:].sum(0)
    worst = [at for at in np.argsort(-gaps, kind="stable") if gaps[at]]
    causes = listed(worst, 6, lambda at: f"{quoted(fields[at].name)} ({gaps[at]:,})")
    if worst and dropped.sum() == rows.sum():
        raise InputError(
            f"data.complete_rows=true leaves no row, as cells are missing in {causes}. List the "
            "emptiest columns in data.drop, or set data.complete_rows=false."
        )
    sites = list(zip(meeting.site_names, dropped, rows, strict=True))
    by_site = listed(sites, show=lambda site: "{} {:,} of {:,}".format(*site))
    meeting.remarks.facts.append(
        f"incomplete rows left out: {dropped.sum():,} of {rows.sum():,}"
        + (f" ({by_site})" if len(sites) > 1 and worst else "")
        + (f", for cells missing in {causes}" if worst else "")
    )
    if emptied := [name for name, lost, had in sites if lost == had > 0]:
        meeting.remarks.notices.append(
            f"data.complete_rows=true leaves no row at {listed(emptied)}. List a column that is "
            "not recorded there in data.drop."
        )
