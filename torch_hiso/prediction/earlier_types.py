"""Giving a stored model its columns as it learned them.

Earlier releases read some declared dates as plain numbers, and durations as times of day or text.
"""

from contextlib import suppress
from dataclasses import replace

from torch_hiso.features.encoding import Encoding, TableLayout
from torch_hiso.files.cells.raw_table import RawColumn, RawTable
from torch_hiso.files.formats import read_file
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, quoted


def as_in_training(table: RawTable, encoding: Encoding, positions: list[int]) -> RawTable:
    """`positions` say where the table keeps each of the model's fields."""
    assert isinstance(encoding.layout, TableLayout)
    columns, plain = list(table.columns), None
    for field, at in zip(encoding.layout.fields, positions, strict=True):
        if at < 0 or field.role == "ignored" or columns[at].time in (None, field.time):
            continue
        plain = plain or _plain_columns(table)
        known = set(encoding.labels.seen if field.role == "label" else field.categories)
        if field.role == "number":
            fits = (plain[at].numbers is None) == bool(field.time)
        else:
            fits = len(known & set(plain[at].cells())) > len(known & set(columns[at].cells()))
        if fits:
            text = (
                f": {quoted(field.name)} is declared to hold {columns[at].time}s, but is read as "
                f"{field.time or 'plain value'}s, as in training."
            ) + " They start again after 24 hours." * (field.time == "time")
            table.source.notice(f"as in training: {field.name}", text)
            columns[at] = plain[at]
    return replace(table, columns=columns)


def _plain_columns(table: RawTable) -> list[RawColumn]:
    hint = replace(table.source.hint, plain_types=True)
    with suppress(InputError):  # no earlier release could read it
        file = read_file(replace(table.source, hint=hint, remarks=Remarks()))[0]
        if isinstance(file, RawTable) and len(file.lines) == len(table.lines):
            return file.columns
    return table.columns
