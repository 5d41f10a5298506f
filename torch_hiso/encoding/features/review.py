"""Notices of the cells in one file that were not taken as they are written."""

import re

import numpy as np

from torch_hiso.base.remarks import counted, listed, quoted
from torch_hiso.encoding.features.layout import Field, TableLayout
from torch_hiso.encoding.features.table_features import find_categories
from torch_hiso.errors import InputError
from torch_hiso.files.cells.column import selector
from torch_hiso.files.cells.numbers import number_name
from torch_hiso.files.cells.table import Table

_DATE_NAME = re.compile(r"(?i:(?:^|[\W_])(?:date|dob|datum|fecha))|[a-z]Date|(?i:date$)")
_YEAR_2200 = 84_006  # in days since 1970
_LEAST_VALUES = 10
# Such as 9, 77, 998, 999.9, 10000 and any negative whole number.
_NO_ANSWER_CODE = re.compile(r"[789]|(\d)\1+|9[1-8]|99+\d|9+\.9+|10{3,}|-\d+|-9+\.9+")
_MOST_CODES = 4  # at either end of a column's values
_SAMPLE_ROWS = 50_000
_ID_NAME = re.compile(r"(?i:(?:^|[\W_])(?:id|index)$)|[a-z]I[dD]$")


def review_cells(table: Table, positions: list[int], layout: TableLayout, rows: np.ndarray) -> None:
    for field, position in zip(layout.fields, positions, strict=True):
        if field.role == "number" and table.columns[position].texts:
            _review_words(table, position, rows)
        elif field.role == "text":
            names = table.columns[position].as_names(selector(rows, len(table.lines)))[0]
            found = zip(names, find_categories(names, field), strict=True)
            if unseen := [name for name, index in found if index < 0]:
                text = (
                    f"categories that were not met in training get no weight: {listed(unseen, 5)}."
                )
                table.notice("unseen", position, text)
                if len(unseen) == len(names) > 1 and len(rows) >= _LEAST_VALUES:
                    _warn(table, field, f"has none of training's {listed(field.categories, 5)}")


def _review_words(table: Table, position: int, rows: np.ndarray) -> None:
    column = table.columns[position]
    valued = ~np.isnan(column.numbers)
    for kind, cells, fate in (
        ("word", column.words & ~valued, "among numbers read as missing"),
        ("limit", column.among(column.bounds) & valued, "read as the number after the sign"),
    ):
        if len(found := rows[cells[rows]]):
            examples, line = listed(column.as_names(found)[0], 3), table.lines[found[0]]
            text = f"{counted(len(found), kind)} {fate} ({examples}), first on line {line}."
            table.notice(kind, position, text)


def review_training(
    table: Table,
    positions: list[int],
    layout: TableLayout,
    labels: tuple[str, ...],
    chosen: dict[int, str],
) -> None:
    """Give notice of columns whose type, or whose missing marks, the user may want to settle."""
    for index, (field, position) in enumerate(zip(layout.fields, positions, strict=True)):
        if field.role == "number" and field.time != "date":
            _review_extremes(table, position)
        if field.role in ("text", "label"):
            _review_marks(table, position, field.categories or labels)
            _review_codes(table, position)
        elif field.role == "number" and not field.time and index not in chosen:
            _review_numbers(table, position, field)
        elif field.time == "date" and (late := table.columns[position].numbers > _YEAR_2200).any():
            date = quoted(table.columns[position].as_names(np.flatnonzero(late))[0][0])
            text = f"{date} is read as a date. If it means none, list it in data.missing."
            table.notice("late dates", position, text)


def _review_marks(table: Table, position: int, categories: tuple[str, ...]) -> None:
    def shape(text: str) -> tuple[int, bool, bool, bool]:
        return len(text), text.isalpha(), text.isupper(), text.islower()

    for mark in sorted(filter(str.isalpha, table.columns[position].marks)):
        alike = [category for category in categories if shape(category) == shape(mark)]
        if alike and (len(alike) == len(categories) or (len(mark) == 2 and mark.isupper())):
            text = (
                f"{quoted(mark)} is read as missing, but looks like the other values "
                f"({listed(alike, 3)}). If it is one, give the column no marks: "
                f"'data.missing={{{table.names[position]}:[]}}'."
            )
            table.notice("marks", position, text)


def _review_codes(table: Table, position: int) -> None:
    column = table.columns[position]
    if column.labelled is False and column.order and len(rows := np.flatnonzero(column.unlabelled)):
        text = (
            f"codes with no value label are values of their own: {listed(column.as_names(rows)[0])}"
            f", first on line {table.lines[rows[0]]}. If they mean no answer, list them in "
            "data.missing."
        )
        table.notice("unlabelled codes", position, text)


def _review_extremes(table: Table, position: int) -> None:
    numbers = table.columns[position].numbers
    sample = numbers[:: 1 + len(numbers) // _SAMPLE_ROWS]
    values, counts = np.unique(sample[~np.isnan(sample)], return_counts=True)
    if codes := [number_name(value) for value in _far_codes(values, counts > 1)]:
        text = (
            f"several cells have {' or '.join(codes)}, far from all other values. If that means no "
            f"answer, set 'data.missing={{{table.names[position]}:[{','.join(codes)}]}}'."
        )
        # Each column has its own codes, so each gets its own line.
        table.notice(f"far values {codes}", position, text)


def _far_codes(values: np.ndarray, repeats: np.ndarray) -> list[float]:
    """Those at the ends of a column's rising distinct `values` that look like codes for a gap."""

    def codes_at(end: slice) -> int:
        pairs = list(zip(values[end].tolist(), repeats[end], strict=True))
        are_codes = [_NO_ANSWER_CODE.fullmatch(number_name(value)) for value, _ in pairs]
        # Any other number must be much further out, and be repeated.
        is_far = len(values) > _LEAST_VALUES and pairs[0][1] and _is_far(pairs[0][0], values)
        return max(int(is_far), [*map(bool, are_codes), False].index(False))

    if len(values) < 3:
        return []
    low, high = codes_at(slice(_MOST_CODES)), codes_at(slice(None, -_MOST_CODES - 1, -1))
    if not (low or high) or len(usual := values[low : len(values) - high]) < 2:
        return []
    gaps, least = np.diff(values), max(2, (usual[-1] - usual[0]) / 2)
    # Among values that are never negative, -9 stands out however wide their range.
    low = max(
        (n for n in range(1, low + 1) if gaps[n - 1] > (2 if values[n] >= 0 else least)), default=0
    )
    high = max((n for n in range(1, high + 1) if gaps[-n] > least), default=0)
    ends = (slice(low), slice(len(values) - high, None))
    return [value for end in ends if repeats[end].any() for value in values[end].tolist()]


def _is_far(end: float, values: np.ndarray) -> bool:
    others = values[values != end]
    return bool(np.abs(others - end).min() > 3 * (others[-1] - others[0]))


def _review_numbers(table: Table, position: int, field: Field) -> None:
    column = table.columns[position]
    if column.zero_padded:
        text = (
            f"{quoted(column.zero_padded)} is read as a number. If it is a code, list the column "
            "in data.text."
        )
        table.notice("zeros", position, text)
    if column.labelled is False:
        text = (
            f"only some values have a label ({listed(column.texts, 3)}), so all are read as "
            "numbers. List any that mean no answer in data.missing, or the column in data.text."
        )
        table.notice("value labels", position, text)
    numbers = column.numbers
    if form := _date_form(numbers[:1000], field.name):
        text = f"is read as plain numbers, but may hold {form}. If so, write them as in 2024-01-31."
        table.notice("dates as numbers", position, f"it {text}")
    if len(numbers) <= 10 or not all(map(float.is_integer, numbers[:10].tolist())):
        return
    if len(set(first := numbers[:1000].tolist())) < len(first):
        return
    distinct = np.unique(numbers)
    if len(distinct) == len(numbers) and (
        (np.diff(distinct) == 1).all() or _ID_NAME.search(field.name)
    ):
        text = (
            f"The column {quoted(field.name)} looks like an id, but is used as a number. "
            "If it is an id, list it in data.drop."
        )
        table.source.remarks.notice("id", quoted(field.name), text)


def _date_form(numbers: np.ndarray, name: str) -> str | None:
    if not len(numbers) or numbers[0] < 10_000:
        return None
    values = numbers[~np.isnan(numbers)]
    if len(values) < _LEAST_VALUES:
        return None
    # From 1927 to 2064 under a telling name, and else from 2000 to 2035.
    low, high = (10_000, 60_000) if _DATE_NAME.search(name) else (36_526, 49_674)
    if low <= values.min() < values.max() <= high:
        return "a spreadsheet's serial dates"
    parts = values // 10_000, values // 100 % 100, values % 100
    limits = zip(parts, (1900, 1, 1), (2099, 12, 31), strict=True)
    fits = all(least <= part.min() and part.max() <= most for part, least, most in limits)
    return "dates such as 20240131" if fits else None


def review_new_numbers(table: Table, positions: list[int], layout: TableLayout) -> None:
    """Warn if a file that was not trained on seems to write a numeric column in another way."""
    for field, position in zip(layout.fields, positions, strict=True):
        if field.role != "number":
            continue
        column = table.columns[position]
        values = column.numbers[~np.isnan(column.numbers)]
        if field.time and not column.time and len(values):
            raise InputError(
                f"{table.cell(int(np.argmax(~np.isnan(column.numbers))), position)}: this is a "
                f"number, but training had {field.time}s. Write it as in "
                f"{'2024-01-31' if field.time == 'date' else '13:45'}."
            )
        if not len(values) and column.words.any():
            fault = "has only words, so every row takes training's mean"
        elif not field.time and _is_other_level(values, field.fill):
            fault = f"has a mean of {values.mean():.4g}, but training had {field.fill:.4g}"
        else:
            continue
        _warn(table, field, fault)


def _warn(table: Table, field: Field, fault: str) -> None:
    name = quoted(field.name)
    text = (
        f"{table.source.path}, column {name} {fault}. If it is written in another way, use "
        f"data.recode{', or scale in data.by_site' * (field.role == 'number')}."
    )
    table.source.remarks.warning("new numbers", f"the column {name}", text)


def _is_other_level(values: np.ndarray, mean: float) -> bool:
    if len(values) < _LEAST_VALUES or values.min() <= mean <= values.max():
        return False
    for low, other in ((0, 1), (1, 0)):  # coded 0/1 here and 1/2 in training, or the reverse
        if (values.min(), values.max()) == (low, low + 1) and other < mean < other + 1:
            return bool((values % 1 == 0).all())
    if np.isin(values, (0, 1)).all():
        return False
    less, more = sorted((abs(values.mean()), abs(mean)))
    return more > 8 * less
