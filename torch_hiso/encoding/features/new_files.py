"""Reading a test or prediction file under an encoding that is already learned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torch_hiso.base.blocks import Features
from torch_hiso.base.remarks import Remarks, counted, listed, quoted
from torch_hiso.base.settings.data import ColumnRoles, Edits
from torch_hiso.encoding.features.columns import (
    cell_rules,
    match_names,
    positions_of,
    recode_labels,
)
from torch_hiso.encoding.features.layout import Encoding, Field, IndexLayout, TableLayout
from torch_hiso.encoding.features.review import review_cells, review_new_numbers
from torch_hiso.encoding.features.row_roles import (
    Roles,
    counts_for_nothing,
    label_numbers,
    read_outcomes,
    read_roles,
)
from torch_hiso.encoding.features.table_features import (
    complete_rows,
    find_categories,
    table_features,
)
from torch_hiso.encoding.formulas.variables import with_outcome
from torch_hiso.errors import InputError
from torch_hiso.files.cells.raw_table import NO_LABEL, RawLabels, RawTable, unnamed
from torch_hiso.files.cells.spelling import column_key, find_value, loose_key, missing_marks
from torch_hiso.files.cells.table import Table, read_cells
from torch_hiso.files.formats import describe_file
from torch_hiso.files.readers.arrays import ArrayFile
from torch_hiso.files.readers.libsvm import IndexedFile
from torch_hiso.files.source import Hint

# One or two new rows with a gap are everyday.
_LEAST_GAPS = 3
# Among so few categories, a new one that is this common in place of an old one is its respelling.
_FEW_CATEGORIES, _RESPELLED_SHARE, _LEAST_RESPELLED = 12, 0.1, 5


@dataclass(frozen=True)
class EncodedFile:
    """Every row of a file: unstandardised features [R, p], and classes, NO_LABEL or UNSEEN [R].

    In a family without classes, `classes` are the outcomes, with NaN where there is none.
    """

    features: Features
    classes: np.ndarray
    unseen: str | None  # names the labels that are UNSEEN
    description: str
    roles: Roles
    # By numeric column, the rows that have a word there, and so took training's mean.
    unreadable: Mapping[str, np.ndarray]

    @property
    def scored(self) -> np.ndarray:
        """The indices of the rows that have an outcome and all their roles."""
        lacking = np.isnan(self.classes) if self.classes.dtype == float else self.classes < 0
        return np.flatnonzero(~np.any([lacking, *counts_for_nothing(self.roles).values()], 0))


def hint_from(encoding: Encoding) -> Hint:
    layout = encoding.layout
    if isinstance(layout, IndexLayout):
        roles = ColumnRoles(layout.target, layout.arrays)
        return Hint(libsvm=True, roles=roles, has_model=True)
    values = [*encoding.labels.seen, *(c for field in layout.fields for c in field.categories)]
    values += [old for recode in encoding.edits.recode.values() for old in recode]
    return Hint(
        names=frozenset(column_key(field.name) for field in layout.fields if layout.named),
        values=frozenset(map(loose_key, values)),
        has_model=True,
        decimal_comma=layout.decimal_comma,
        one_column=sum(field.width > 0 for field in layout.fields) == 1,
    )


def encode_indexed(
    file: IndexedFile,
    encoding: Encoding,
    layers: Sequence[Edits],
    base: int | None,
    remarks: Remarks,
) -> EncodedFile:
    """`layers` are the file's own edits, and then those of training. `base` is data.index_base."""
    indices = _index_layout(file, encoding.layout, base)
    features = file.features(indices.index_base, indices.width, remarks)
    raw = recode_labels(file, layers).labels
    if not encoding.family.has_classes:
        outcomes = label_numbers(raw, file.source, encoding.family, encoding.labels.negative)
        return EncodedFile(features, outcomes, None, describe_file(file), {}, {})
    classes = encoding.labels.match(raw, file.source, remarks)
    unseen = encoding.labels.describe_unseen(raw, classes, file.lines)
    return EncodedFile(features, classes, unseen, describe_file(file), {}, {})


def encode_table(
    file: RawTable,
    encoding: Encoding,
    layers: Sequence[Edits],
    positions: list[int],
    only_complete: bool = False,
) -> EncodedFile:
    """`positions` are those that `locate_fields` gives."""
    layout = encoding.layout
    assert isinstance(layout, TableLayout)
    rules = {
        position: cell_rules(
            field.name,
            layers,
            verbatim=field.verbatim,
            times=(field.time,) if field.time else (),
            date_order=field.date_order,
            known=frozenset(field.categories or encoding.labels.seen * (field.role == "label")),
        )
        for field, position in zip(layout.fields, positions, strict=True)
        if position >= 0
    }
    for unused in rules.keys() - {positions[index] for index in _needed(layout)}:
        file.columns[unused].fault = None
    table = read_cells(file, rules)
    description = describe_file(table)
    if only_complete:
        table = complete_rows(table, positions, layout.fields)
        description += f", {len(file.lines) - len(table.lines):,} incomplete left out"
    rows = np.arange(len(table.lines))
    review_cells(table, positions, layout, rows)
    features = table_features(table, positions, layout, rows)
    review_new_numbers(table, positions, layout)
    unreadable = _review_columns(table, positions, layout)
    label = positions[_label_field(layout)]
    table = with_outcome(table, label, layout.formula.outcome if layout.formula else None)
    located = {key: positions[at] for key, at in layout.roles.items() if positions[at] >= 0}
    roles = read_roles(table, located)
    if not encoding.family.has_classes:
        outcomes = np.full(len(rows), np.nan)
        if label >= 0:
            outcomes = read_outcomes(table, label, encoding.family, encoding.labels.negative)
        return EncodedFile(features, outcomes, None, description, roles, unreadable)
    raw = table.labels(label) if label >= 0 else RawLabels([], np.full(len(rows), NO_LABEL))
    classes = encoding.labels.match(raw, file.source.path, file.source.remarks)
    unseen = encoding.labels.describe_unseen(raw, classes, table.lines)
    return EncodedFile(features, classes, unseen, description, roles, unreadable)


def _review_columns(
    table: Table, positions: list[int], layout: TableLayout
) -> dict[str, np.ndarray]:
    """Doubt each column that the model mostly can't read. Returns `EncodedFile.unreadable`."""
    unreadable, rows = {}, len(table.lines)
    for index in _needed(layout):
        used, column = layout.fields[index], table.columns[positions[index]]
        if used.role != "text":
            is_gap = np.isnan(column.numbers)
            words = np.flatnonzero(column.words & is_gap)
            gaps, fault = int(is_gap.sum()) - len(words), None
            if len(words):
                unreadable[used.name] = words
            if 2 * len(words) > rows - gaps:
                fault = (
                    f"has words such as {quoted(column.as_names(words[:1])[0][0])} in "
                    f"{counted(len(words), 'row')}, where training had {used.time or 'number'}s. "
                    "Write them as training did, or use data.recode or data.missing."
                )
        else:
            names, codes = column.as_names()
            gaps, fault = int((codes < 0).sum()), _unknown_categories(used, names, codes)
        # A column that training often lacked may well be empty in a whole file.
        if gaps >= _LEAST_GAPS and gaps > rows * (0.5 + 2 * layout.gaps.get(used.name, 0)):
            fault = fault or (
                f"is empty in {gaps:,} of {counted(rows, 'row')}, but the model uses it. Fill it "
                "in, or check data.missing."
            )
        if fault:
            text = f"{table.source.path}, column {quoted(used.name)} {fault}"
            table.source.remarks.doubt(used.name, text)
    return unreadable


def _unknown_categories(used: Field, names: list[str], codes: np.ndarray) -> str | None:
    found = np.array(find_categories(names, used), dtype=int)
    counts = np.bincount(codes[codes >= 0], minlength=len(names))
    unknown, filled = counts * (found < 0), counts.sum()
    lacks_one = len(set(found[found >= 0])) < len(used.categories) <= _FEW_CATEGORIES
    is_respelled = unknown.max(initial=0) >= max(_LEAST_RESPELLED, _RESPELLED_SHARE * filled)
    if 2 * unknown.sum() <= filled and not (lacks_one and is_respelled):
        return None
    commonest = (names[at] for at in np.argsort(-unknown)[: np.count_nonzero(unknown)])
    return (
        f"has {listed(commonest, 3)} in {counted(int(unknown.sum()), 'row')}, but training had "
        f"{listed(used.categories, 5)}. If these are written in another way, use data.recode."
    )


def locate_fields(table: RawTable, encoding: Encoding, expected: Sequence[str] = ()) -> list[int]:
    """Where the table keeps each field, or -1. Further columns get a notice, unless `expected`."""
    layout = encoding.layout
    if isinstance(layout, IndexLayout):
        raise InputError(
            f"{table.source.path} is a table, but training was on LIBSVM rows or an array. Give it "
            "in that format or, if it is LIBSVM text, set data.format=libsvm."
        )
    if table.named and layout.named:
        return _by_name(table, layout, expected)
    return _by_order(table, encoding, layout)


def _index_layout(
    file: IndexedFile, layout: IndexLayout | TableLayout, base: int | None
) -> IndexLayout:
    if isinstance(file, ArrayFile) and isinstance(layout, IndexLayout):
        return layout
    if base == 1:
        file.refuse_index_zero()
    if isinstance(layout, IndexLayout):
        return layout if base is None else replace(layout, index_base=base)
    if layout.formula or any(layout.fields[at].role != "number" for at in _needed(layout)):
        raise InputError(
            f"{file.source} is {'an array' if isinstance(file, ArrayFile) else 'LIBSVM text'}, "
            "but training was on a table with "
            f"{'a formula' if layout.formula else 'text columns or offsets'}. Give it as a table."
        )
    if base is None and not file.has_index_zero and file.largest_index != layout.width:
        raise InputError(
            f"{file.source} is LIBSVM text, and training was on a table. Say whether its "
            "indices count from 0 or from 1, with data.index_base."
        )
    return IndexLayout(layout.width, int(not file.has_index_zero) if base is None else base)


def _label_field(layout: TableLayout) -> int:
    return [field.role for field in layout.fields].index("label")


def _needed(layout: TableLayout) -> list[int]:
    """The fields that a prediction depends on."""
    offsets = [layout.roles.get(key) for key in ("offset", "exposure")]
    return [index for index, field in enumerate(layout.fields) if field.width or index in offsets]


def _by_name(table: RawTable, layout: TableLayout, expected: Sequence[str]) -> list[int]:
    positions = match_names([field.name for field in layout.fields], table.names)
    lacking = [layout.fields[index].name for index in _needed(layout) if positions[index] < 0]
    if lacking:
        raise InputError(
            f"{table.source.path} lacks the columns {listed(lacking)}; it has "
            f"{listed(table.names)}. Add them or, if its first row is data, set data.header=false."
        )
    others = sorted(set(range(table.used_width)) - set(positions))
    if extra := [table.names[at] for at in others if table.names[at] not in expected]:
        text = f": columns that training did not have are ignored: {listed(extra)}."
        table.source.notice("further columns", text)
    return positions


def _by_order(table: RawTable, encoding: Encoding, layout: TableLayout) -> list[int]:
    """Training's columns in their order: all, or all but the label, or only those in use."""
    fields, label = layout.fields, _label_field(layout)
    everything = list(range(len(fields)))
    choices = [everything, [index for index in everything if index != label]]
    if layout.named and fields[0].name == unnamed(0) and fields[0].role == "ignored":
        choices = [everything, everything[1:], choices[1], choices[1][1:]]  # without the row index
    choices.append(_needed(layout))
    # A row index is passed over, unless it can be a first column that training left out.
    has_index = table.row_indices[:1] == [0]
    for skipped in ((0, 1) if fields[0].role == "ignored" else (1, 0)) if has_index else (0,):
        widths = range(table.used_width - skipped, len(table.names) - skipped + 1)
        if fitting := [kept for kept in choices if len(kept) in widths]:
            break
    else:
        raise InputError(
            f"{table.source.path} has {table.used_width} columns, but training had {len(fields)} "
            "with the label. Without a header in both, they must be the same columns in the same "
            "order; only the label may be absent."
        )
    while len(fitting) > 1 and label in fitting[0] and encoding.family.has_classes:
        # Which of them it is shows in whether the label's column holds labels.
        cells = set(table.columns[fitting[0].index(label) + skipped].cells())
        cells -= missing_marks(table.source.dialect.missing)
        if all(find_value(encoding.labels.seen, cell) >= 0 for cell in cells):
            break
        fitting.pop(0)
    if table.named:
        text = " has a header, and training had none, so columns are matched by order."
        table.source.notice("by order", text)
    return [at if at < 0 else at + skipped for at in positions_of(fitting[0], len(fields))]
