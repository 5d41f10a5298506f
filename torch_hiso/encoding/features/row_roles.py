"""Columns with a role but no weight in the model, such as times, and outcomes that are numbers."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from torch_hiso.base.remarks import counted, quoted
from torch_hiso.errors import InputError
from torch_hiso.files.cells.raw_table import RawLabels
from torch_hiso.files.cells.spelling import find_value, is_number
from torch_hiso.files.cells.table import Table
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


def read_roles(table: Table, positions: Mapping[str, int]) -> Roles:
    """Read and check the column of each key in `positions`."""
    roles = {}
    for key, position in positions.items():
        if key == "cluster":
            clusters = table.columns[position].as_names()[1]
            roles[key] = np.where(clusters < 0, np.nan, clusters)
            continue
        roles[key] = _numbers(table, position, f"data.{key} needs plain numbers. {_REMEDY}")
        if key in _NOT_NEGATIVE:
            rule = f"{_NOT_NEGATIVE[key]} can't be negative. {_REMEDY}"
            _refuse(table, position, roles[key] < 0, rule)
    if {"time", "entry"} <= roles.keys():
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
        return label_numbers(table.labels(position), table.source.path, family, negative)
    rule = f"with family={family.name} {family.demand}. {family.remedy}"
    values = _numbers(table, position, rule)
    _refuse(table, position, family.is_invalid(values), rule)
    return values


def label_numbers(
    labels: RawLabels, path: str, family: Family, negative: Collection[object]
) -> np.ndarray:
    """The same as `read_outcomes`, from labels."""
    if negative:
        zeros = [find_value(labels.names, label) for label in negative]
        numbers = np.isin(np.arange(len(labels.names)), zeros, invert=True).astype(float)
    else:
        numbers = np.array([float(name) if is_number(name) else np.nan for name in labels.names])
    for faulty in np.flatnonzero(~np.isfinite(numbers) | family.is_invalid(numbers))[:1]:
        rule = f"with family={family.name} {family.demand}. {family.remedy}"
        raise InputError(f"{path} has the label {quoted(labels.names[faulty])}, but {rule}.")
    return np.append(numbers, np.nan)[labels.codes]


def counts_for_nothing(roles: Roles) -> Roles:
    """For each key, the rows [R] that its column leaves out."""
    return {
        key: np.isnan(values) | ((values == 0) & (key in ("weights", "exposure")))
        for key, values in roles.items()
    }


def without_idle_rows(table: Table, positions: Mapping[str, int], target: int) -> Table:
    """The table with no outcome in the rows that lack a role, or have no weight or no exposure."""
    roles, outcome = read_roles(table, positions), table.columns[target]
    if {"time", "entry"} <= roles.keys() and np.isin(roles["entry"], roles["time"]).any():
        text = (
            "a row that enters at the very time of an event is at risk for it, as in statsmodels. "
            "R and Stata leave it out. If a person's time is cut into several rows, they are "
            "right: add to each entry a little that is less than any gap between times."
        )
        table.notice("entries", positions["entry"], text)
    if "exposure" in roles:
        rule = f"that row's count in {quoted(table.names[target])} is above 0. {_REMEDY}"
        _refuse(
            table, positions["exposure"], (roles["exposure"] == 0) & (outcome.numbers > 0), rule
        )
    for key, is_idle in counts_for_nothing(roles).items():
        if is_idle.any():
            text = f"{counted(int(is_idle.sum()), 'row')} left out, for having no {key}."
            table.notice("idle rows", positions[key], text)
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
