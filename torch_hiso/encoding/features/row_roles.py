"""Columns with a role but no weight in the model, such as times, and outcomes that are numbers."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from torch_hiso.base.remarks import counted, quoted
from torch_hiso.encoding.features.layout import is_gap
from torch_hiso.errors import InputError
from torch_hiso.files.cells.numbers import PLAIN_NUMBER
from torch_hiso.files.cells.raw_table import RawLabels
from torch_hiso.files.cells.spelling import find_value, spelling_key, value_name
from torch_hiso.files.cells.table import Table
from torch_hiso.files.cells.times import find_dates, read_durations
from torch_hiso.files.source import MAX_MAGNITUDE
from torch_hiso.models.families.family import Family, Response

# For each key of `ROLE_KEYS` that is set, the rows' values [R], with NaN where there is none.
Roles = dict[str, np.ndarray]

_NOT_NEGATIVE = {
    "weights": "a weight",
    "exposure": "an exposure",
    "time": "a time",
    "entry": "a time",
}
_REMEDY = "Correct it, or list it in data.missing"
_WITH_UNIT = re.compile(r"(\d+(?:\.\d+)?) ?(d|day|week|month|year|hour|min|sec)s?")
# Times that differ by less than this share are tied, but whole seconds since 1970 stay apart.
_ROUND_OFF, _MOST_ROUND_OFF = 1.5e-8, 1e-3


def _refuse(table: Table, position: int, is_faulty: np.ndarray, rule: str) -> None:
    if is_faulty.any():
        rows = np.flatnonzero(is_faulty)
        cell = quoted(table.columns[position].as_names(rows[:1])[0][0])
        more = f" {counted(len(rows), 'row')} are like this." if len(rows) > 1 else ""
        raise InputError(f"{table.cell(rows[0], position)}: this is {cell}, but {rule}.{more}")


def _numbers(table: Table, position: int, rule: str) -> np.ndarray:
    column = table.columns[position]
    _refuse(table, position, column.words & ~column.among(column.flags), rule)
    return table.numbers(position)


def _times(table: Table, position: int, key: str) -> tuple[np.ndarray, str | None]:
    """[R], and the unit if the cells name one, as 245 days does."""
    column, rule = table.columns[position], f"data.{key} needs plain numbers. {_REMEDY}"
    if not column.words.any():
        return table.numbers(position), None
    if dates := find_dates(column, year_first=False, expected=True):
        is_date = np.array([*map(bool, dates.days), False])[dates.column.codes]
        remedy = "Add a column of the days since each person's start, such as the diagnosis"
        _refuse(table, position, is_date, f"data.{key} is a length of time and no date. {remedy}")
    found = [_WITH_UNIT.fullmatch(text.lower()) for text in column.texts]
    units = {match[2] for match in found if match}
    if len(units) == 1 and not any(":" in text for text in column.texts):
        amounts = np.array([float(match[1]) if match else np.nan for match in [*found, None]])
        values, unit = np.fmax(amounts[column.codes], column.numbers), units.pop()
    else:
        hours = read_durations(column, 1, expected=True) or column
        values, unit = hours.numbers / 24, "day"
    _refuse(table, position, column.words & (np.isnan(values) | column.among(column.bounds)), rule)
    rule = "other cells name a unit. Write all with one unit, or all without"
    _refuse(table, position, abs(column.numbers) > 0, rule)
    return values, unit


def with_ties(roles: Roles) -> Roles:
    """The roles, with the times that differ only by round-off made equal, as in R's coxph."""
    times = {key: roles[key] for key in ("time", "entry") if key in roles}
    if not times or not len(next(iter(times.values()))):
        return roles
    clock, places = np.unique(list(times.values()), return_inverse=True)
    is_apart = ~(np.diff(clock, prepend=-np.inf) <= np.minimum(_ROUND_OFF * clock, _MOST_ROUND_OFF))
    merged = clock[is_apart][is_apart.cumsum() - 1][places]
    return roles | dict(zip(times, merged.reshape(len(times), -1), strict=True))


def read_roles(table: Table, positions: Mapping[str, int]) -> Roles:
    """Read and check the column of each key in `positions`."""
    roles, units = {}, set()
    for key, position in positions.items():
        if key == "cluster":
            clusters = table.columns[position].as_names()[1]
            roles[key] = np.where(clusters < 0, np.nan, clusters)
            continue
        if key in ("time", "entry"):
            roles[key], unit = _times(table, position, key)
            units |= {unit} if (roles[key] > 0).any() else set()
        else:
            roles[key] = _numbers(table, position, f"data.{key} needs plain numbers. {_REMEDY}")
        if key in _NOT_NEGATIVE:
            rule = f"{_NOT_NEGATIVE[key]} can't be negative. {_REMEDY}"
            _refuse(table, position, roles[key] < 0, rule)
    if not table.source.hint.plain_rules:
        roles = with_ties(roles)
    if {"time", "entry"} <= roles.keys():
        rule = "data.time is in another unit. Write both in one"
        _refuse(table, positions["entry"], (roles["entry"] > 0) & (len(units) > 1), rule)
        rule = (
            f"an entry can't come after the exit in {quoted(table.names[positions['time']])}. "
            "Count both from the same moment, and in one unit"
        )
        _refuse(table, positions["entry"], roles["entry"] > roles["time"], rule)
    return roles


def read_outcomes(
    table: Table, position: int, family: Family, negative: Collection[object]
) -> np.ndarray:
    """[R], with NaN where there is none. Any `negative` labels are 0, and then all others are 1."""
    if negative:
        labels = table.labels(position)
        if table.source.hint.plain_rules:  # each took only its nearest spelling
            zeros = [find_value(labels.names, label) for label in negative]
            return np.where(labels.codes < 0, np.nan, ~np.isin(labels.codes, zeros))
        return label_numbers(labels, table.source.path, family, negative)
    rule = f"with family={family.name} {family.demand}. {family.remedy}"
    values = _numbers(table, position, rule)
    _refuse(table, position, family.is_invalid(values), rule)
    return values


def label_numbers(
    labels: RawLabels, path: str, family: Family, negative: Collection[object]
) -> np.ndarray:
    """The same as `read_outcomes`, from labels."""
    if negative:
        return np.append(label_values(labels.names, negative), np.nan)[labels.codes]
    numbers = np.array([float(n) if PLAIN_NUMBER.fullmatch(n) else np.nan for n in labels.names])
    for faulty in np.flatnonzero(~(abs(numbers) <= MAX_MAGNITUDE) | family.is_invalid(numbers))[:1]:
        rule = f"with family={family.name} {family.demand}. {family.remedy}"
        raise InputError(f"{path} has the label {quoted(labels.names[faulty])}, but {rule}.")
    return np.append(numbers, np.nan)[labels.codes]


def label_values(names: Sequence[str], negative: Collection[object]) -> np.ndarray:
    """For each label, 0 if it is any spelling of a `negative` one, NaN for a gap, and else 1."""
    zeros = {spelling_key(value_name(label), "merge") for label in negative}
    is_zero = np.array([spelling_key(value_name(name), "merge") in zeros for name in names], bool)
    are_gaps = np.array([is_gap(name, set(names) - {name}) for name in names], bool)
    return np.where(is_zero, 0, np.where(are_gaps, np.nan, 1))


def counts_for_nothing(roles: Roles) -> Roles:
    """For each key, the rows [R] that its column leaves out."""
    return {
        key: np.isnan(values) | ((values == 0) & (key in ("weights", "exposure")))
        for key, values in roles.items()
    }


def without_idle_rows(
    table: Table, positions: Mapping[str, int], target: int, entry_rule: str = "after"
) -> Table:
    """The table with no outcome in rows that lack a role, a weight, an exposure or time at risk."""
    roles, outcome = read_roles(table, positions), table.columns[target]
    idle = [(positions[key], key, rows) for key, rows in counts_for_nothing(roles).items()]
    if {"time", "entry"} <= roles.keys() and entry_rule == "after":
        what = "time at risk between entry and exit; data.entry_rule=from would keep such rows"
        idle.append((positions["entry"], what, roles["entry"] == roles["time"]))
    if "exposure" in roles:
        rule = f"that row's count in {quoted(table.names[target])} is above 0. {_REMEDY}"
        _refuse(
            table, positions["exposure"], (roles["exposure"] == 0) & (outcome.numbers > 0), rule
        )
    for position, what, is_idle in idle:
        if is_idle.any():
            text = f"{counted(int(is_idle.sum()), 'row')} left out, for having no {what}."
            table.notice(f"no {what}", position, text)
            numbers, codes = np.where(is_idle, np.nan, outcome.numbers), outcome.codes.copy()
            codes[is_idle] = -1
            outcome = replace(outcome, numbers=numbers, codes=codes)
    columns = [outcome if at == target else column for at, column in enumerate(table.columns)]
    return replace(table, columns=columns)


def offset_of(roles: Roles) -> np.ndarray | None:
    """[R]: what `data.offset` and `data.exposure` add to the linear predictor."""
    if "exposure" not in roles:
        return roles.get("offset")
    with np.errstate(divide="ignore"):
        return np.log(roles["exposure"]) + roles.get("offset", 0)


def response_of(values: np.ndarray, roles: Roles, owners: np.ndarray | None = None) -> Response:
    """Without `owners`, all rows are one agent's."""
    owners = np.zeros(len(values), dtype=np.int64) if owners is None else owners
    weights = roles.get("weights", np.ones(len(values)))
    return Response(
        values, weights, owners, offset_of(roles), roles.get("time"), roles.get("entry")
    )
