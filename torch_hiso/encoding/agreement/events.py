"""Which rows have an outcome, and doubts about what their events and times mean.

They are judged on the rows of this process alone, so nothing is sent.
"""

import re

import numpy as np

from torch_hiso.base.remarks import counted, listed, quoted
from torch_hiso.encoding.agreement.columns import Columns
from torch_hiso.encoding.agreement.setup import Setup, pool
from torch_hiso.encoding.features.review import doubt_codes, sure_codes
from torch_hiso.encoding.features.row_roles import (
    label_values,
    read_outcomes,
    read_roles,
    without_idle_rows,
)
from torch_hiso.encoding.formulas.parsing import WrittenFormula, blamed_on
from torch_hiso.encoding.formulas.variables import one_column, with_outcome
from torch_hiso.files.cells.spelling import group_spellings, is_number
from torch_hiso.files.cells.table import Table
from torch_hiso.models.families.family import Family

_NAMES_CENSORING = re.compile("cnsr|(?<!li)cens(?!us)|alive|living|survived|survivor")
_LEAST_ROWS = 20  # a smaller site may well have no censored row


def with_outcomes(
    tables: list[Table],
    columns: Columns,
    written: WrittenFormula | None,
    family: Family,
    setup: Setup,
) -> list[Table]:
    """The tables with the formula's outcome, and with none in the rows that count for nothing."""
    targets = [positions[columns.target] for positions in columns.positions]
    if outcome := written and written.outcome:
        with blamed_on("formula"):
            for table, at in zip(tables, targets, strict=True):
                one_column(table, at).check_comparisons(outcome)
            tables = [with_outcome(*site, outcome) for site in zip(tables, targets, strict=True)]
    roles = list(map(columns.role_positions, columns.positions))
    for table, positions in zip(tables, roles, strict=True):
        for at in (positions[key] for key in ("time", "entry", "exposure") if key in positions):
            doubt_codes(table, at, sure_codes(table.columns[at].numbers))
    if setup.options.classes.negative and not family.has_classes:
        _doubt_further_labels(tables, targets, columns.names[columns.target], setup)
    if "time" in columns.roles:
        _doubt_roles(columns, bool(outcome), setup)
        _doubt_gaps(tables, columns, family, setup)
    rule = setup.options.columns.entry_rule
    return [without_idle_rows(*site, rule) for site in zip(tables, roles, targets, strict=True)]


def _doubt_further_labels(tables: list[Table], targets: list[int], name: str, setup: Setup) -> None:
    """All that `data.negative` does not list is an event, even a word or a code for unknown."""
    by_site = [table.labels(at).counts() for table, at in zip(tables, targets, strict=True)]
    counts, negative = pool(by_site), setup.options.classes.negative
    values = label_values(list(counts), negative)
    events = {label: counts[label] for label, one in zip(counts, values == 1, strict=True) if one}
    others = [group[0] for group in group_spellings(events, "merge")]
    codes = sorted(float(label) for label in counts if is_number(label))
    are_causes = all(is_number(label) and float(label) >= 0 for label in others)
    if len(others) > 1 and (not are_causes or np.diff(codes).max() > 2):
        setup.remarks.doubt(
            name,
            f"In the column {quoted(name)}, each of {listed(others)} would be an event. List those "
            "that mean censoring in data.negative, and those that mean unknown in data.missing.",
        )
    for table, own in zip(tables, by_site, strict=True):
        is_varied = len(own) > 1 and sum(own.values()) >= _LEAST_ROWS
        if is_varied and setup.options.paths and (label_values(list(own), negative) == 1).all():
            setup.remarks.doubt(
                name,
                f"In {table.source.path}, the column {quoted(name)} has {listed(own)} but none of "
                "data.negative, so every row would be an event. If that site has other codes, "
                "match them with its own recode in data.by_site.",
            )


def _doubt_roles(columns: Columns, is_computed: bool, setup: Setup) -> None:
    event, time = (columns.names[index] for index in (columns.target, columns.roles["time"]))
    recoded = {str(column).casefold() for column in setup.options.edits.recode}
    is_explained = is_computed or setup.options.classes.negative or event.casefold() in recoded
    if _NAMES_CENSORING.search(event.casefold()) and not is_explained:
        setup.remarks.doubt(
            event,
            f"The column {quoted(event)} is read with 1 for an event, but its name suggests that 1 "
            "is for a censored row. Say which code means censoring, with data.negative=[1] or "
            "data.negative=[0].",
        )
    if columns.roles["time"] in columns.used:
        # In rows that are cut at each event, a row's end is known to all who are at risk in it.
        setup.remarks.doubt(
            time if "entry" in columns.roles else None,
            f"The column {quoted(time)} is data.time and also a covariate, so the model would see "
            "how long each row lasts. Take it out. For an effect that changes with time, cut each "
            "person's time into rows, and use the column of data.entry.",
        )


def _doubt_gaps(tables: list[Table], columns: Columns, family: Family, setup: Setup) -> None:
    """Rows with a gap are left out, which is wrong if the gap stands for something."""
    negative, located = setup.options.classes.negative, zip(tables, columns.positions, strict=True)
    sites = [
        read_roles(table, columns.role_positions(at))
        | {"event": read_outcomes(table, at[columns.target], family, negative)}
        for table, at in located
    ]
    rows = {key: np.concatenate([site[key] for site in sites]) for key in sites[0]}
    events, is_known = rows["event"], ~np.isnan(rows["event"])
    blank = int((~is_known & ~np.isnan(rows["time"])).sum())
    if blank > 1 and is_known.any() and events[is_known].all():
        name = columns.names[columns.target]
        setup.remarks.doubt(
            name,
            f"The column {quoted(name)} has only events, and is empty in {counted(blank, 'row')}, "
            "which would be left out. If they are censored, write 0 there.",
        )
    for key in sorted(rows.keys() & {"time", "entry"}):
        name, lacks = columns.names[columns.roles[key]], np.isnan(rows[key])
        censored, failed = lacks[events == 0], lacks[events == 1]
        may_be_zero = key == "entry" and lacks.sum() > len(lacks) / 5 and (rows[key] != 0).all()
        if may_be_zero or _shares_differ(censored, failed):
            setup.remarks.doubt(
                name,
                f"The column {quoted(name)} of data.{key} is empty in {censored.sum():,} of "
                f"{len(censored):,} censored rows and {failed.sum():,} of {len(failed):,} events, "
                "and leaving them out would bias the model. Fill in the file: a censored row's "
                "time is its last follow-up, and an entry without delay is 0.",
            )


def _shares_differ(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two groups' shares of True are a tenth and three standard errors apart."""
    if not (len(a) and len(b)):
        return False
    variance = np.r_[a, b].var() * (1 / len(a) + 1 / len(b))
    return bool(abs(a.mean() - b.mean()) > max(0.1, 3 * np.sqrt(variance)))
