"""Applying a stored model to new rows: reading them, and writing and scoring its predictions.

Earlier releases read some declared dates as plain numbers, and durations as times of day or text.
"""

import glob
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from torch_hiso.base.atomic import atomic_write, remove_partials
from torch_hiso.base.blocks import row_blocks
from torch_hiso.base.remarks import Remarks, counted, lined_up, listed, quoted
from torch_hiso.base.settings.data import ColumnKey, Edits, Options, Site
from torch_hiso.encoding.features.columns import Finder, NameOf, libsvm_column, renamed, resolve
from torch_hiso.encoding.features.layout import Encoding, IndexLayout, LabelCode, TableLayout
from torch_hiso.encoding.features.new_files import (
    EncodedFile,
    encode_indexed,
    encode_table,
    hint_from,
    locate_fields,
)
from torch_hiso.encoding.features.row_roles import offset_of, response_of
from torch_hiso.errors import InputError
from torch_hiso.files.cells.raw_table import NO_LABEL, RawColumn, RawTable
from torch_hiso.files.cells.spelling import column_key
from torch_hiso.files.formats import read_file, refuse_unused_keys, refuse_unused_site_keys
from torch_hiso.files.readers.arrays import ArrayFile
from torch_hiso.files.readers.libsvm import IndexedFile
from torch_hiso.files.source import Source
from torch_hiso.models.families.family import NullModel
from torch_hiso.run.storage.csv_text import as_cell, number_lines
from torch_hiso.run.storage.model_file import Model, ModuleModel
from torch_hiso.statistics.scores import Predicted, class_logits, exact_scorecard, likeliest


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


class NewRows(NamedTuple):
    encoded: EncodedFile
    kept: dict[str, list[str]]  # the cells of each column in `keep`
    unreadable: Sequence[np.ndarray] = ()  # the rows that get no prediction, for each column
    blanks: Sequence[int] = ()  # for each row with no cell filled, the number of rows above it


def read_rows(
    encoding: Encoding,
    options: Options,
    remarks: Remarks,
    keep: Sequence[ColumnKey] = (),
    site: str | None = None,
) -> NewRows:
    """Every row of `options.path`, with or without a label.

    The file is read as training read that of `site`, which by default is the file's own stem.
    """
    options.refuse(["where", "site"], "predict takes every row, and site= names their site")
    layout, path, (stem,) = encoding.layout, str(options.path), options.site_names
    name_of: NameOf = libsvm_column
    dialect = options.dialect
    own = _own_rules(encoding, options, site, remarks)
    if isinstance(layout, TableLayout):
        name_of = Finder([field.name for field in layout.fields], layout.named, remarks).name_of
        dialect = replace(
            dialect, missing=layout.missing if dialect.missing is None else dialect.missing
        )
    dialect = own.over(dialect)
    layers = [
        resolve(own.edits, name_of, f"by_site.{stem}."),
        _updated(encoding.edits, resolve(options.edits, name_of)),
    ]
    hint = replace(hint_from(encoding), every_row=True)
    file, format_name = read_file(
        Source(path, dialect, hint, remarks, options.label_files.get(path))
    )
    refuse_unused_keys({format_name}, options)
    refuse_unused_site_keys(format_name, stem, options.by_site.get(stem, Site()))
    if isinstance(file, IndexedFile):
        if keep and not isinstance(file, ArrayFile):
            raise InputError(f"keep is set, but {path} is LIBSVM text, with no columns. Remove it.")
        if isinstance(layout, IndexLayout) and not isinstance(file, ArrayFile):
            _doubt_base(file, layout, dialect.index_base, remarks)
        kept = dict(map(file.cells, keep)) if isinstance(file, ArrayFile) else {}
        rows = NewRows(encode_indexed(file, encoding, layers, dialect.index_base, remarks), kept)
    else:
        rows = _read_table(file, encoding, layers, keep, options.accept)
    remarks.settle(options.accept, file.names if isinstance(file, RawTable) else ())
    remarks.facts.append(f"data: {rows.encoded.description}")
    if unseen := rows.encoded.unseen:
        remarks.notices.append(f"{path} has {unseen}. Those rows count as wrongly predicted.")
    return rows


def _doubt_base(file: IndexedFile, layout: IndexLayout, base: int | None, remarks: Remarks) -> None:
    if base is None and layout.index_base == 1 and file.has_index_zero:
        text = (
            f"{file.source} has an index 0, and training had none. If it counts from 0 and the "
            "training file from 1, set data.index_base=0. If both count from 0, train with that."
        )
        remarks.doubt(None, text)
    is_shifted = file.largest_index == layout.width and not file.has_index_zero
    if base is None and layout.index_base == 0 and is_shifted:
        text = (
            f"{file.source} has no index 0, and ends at {layout.width:,}, one later than training. "
            "Say whether it counts from 0 or from 1, with data.index_base."
        )
        remarks.doubt(None, text)


def _own_rules(encoding: Encoding, options: Options, site: str | None, remarks: Remarks) -> Site:
    if options.by_site:
        return next(iter(options.by_site.values()))
    name = site or options.site_names[0]
    coded = [each for each, own in encoding.by_site.items() if own != Site()]
    if name in coded:
        remarks.notices.append(
            f"The file is read with what data.by_site said of {name} in training."
        )
    elif coded and not site and name not in encoding.by_site:
        raise InputError(
            f"Training read {listed(coded)} with data.by_site, and {options.path} may be coded "
            f"either way. Set site to one of {listed(encoding.by_site, 30)}, or to average if it "
            "needs no such rules, or give it its own in data.by_site."
        )
    return encoding.by_site.get(name, Site())


def _updated(old: Edits, new: Edits) -> Edits:
    """Training's edits, with predict's own in their place, so that repeating them does no harm."""
    recode = {name: {**old.recode.get(name, {}), **pairs} for name, pairs in new.recode.items()}
    return Edits({**old.missing, **new.missing}, {**old.recode, **recode})


def _read_table(
    file: RawTable,
    encoding: Encoding,
    layers: list[Edits],
    keep: Sequence[ColumnKey],
    accept: Sequence[ColumnKey],
) -> NewRows:
    table, names = renamed(file, layers[0].rename, needs_all=False), list(file.names)
    layout = encoding.layout
    if not file.named and isinstance(layout, TableLayout) and layout.named:
        for field, position in zip(layout.fields, locate_fields(table, encoding), strict=True):
            if position >= 0:
                names[position] = field.name
    finder = Finder(names, names != file.names or file.named, file.source.remarks, prefix="")
    kept = [finder.find(column, "keep") for column in keep]
    positions = locate_fields(table, encoding, [table.names[at] for at in kept])
    cells = {names[at]: list(file.columns[at].cells()) for at in kept}
    table = as_in_training(table, encoding, positions)
    encoded = encode_table(table, encoding, layers, positions)
    by_index = dict(enumerate(names)) | dict(enumerate(names, -len(names)))
    accepted = {column_key(by_index.get(c, "") if isinstance(c, int) else c) for c in accept}
    # Where a column is read as in training, its words were gaps in training too.
    fields = zip(getattr(layout, "fields", ()), positions, strict=True)
    reread = (f for f, at in fields if at >= 0 and table.columns[at] is not file.columns[at])
    accepted |= {column_key(field.name) for field in reread}
    unreadable = [r for name, r in encoded.unreadable.items() if column_key(name) not in accepted]
    blanks = np.searchsorted(file.lines, file.blank_rows).tolist()
    return NewRows(encoded, cells, unreadable, blanks)


def logits_of(model: Model | ModuleModel, rows: NewRows, remarks: Remarks) -> np.ndarray:
    """[R, 1 or K], with NaN in the rows that get no prediction."""
    logits = model.logits(rows.encoded.features)
    if (offset := offset_of(rows.encoded.roles)) is not None:
        logits += offset[:, None]
        if gaps := int(np.isnan(offset).sum()):
            text = f"{counted(gaps, 'row')} without an offset or an exposure got no prediction."
            remarks.notices.append(text)
    if rows.unreadable:
        logits[unread := np.unique(np.concatenate(rows.unreadable))] = np.nan
        remarks.notices.append(
            f"{counted(len(unread), 'row')} with a word among numbers got no prediction. With the "
            "word in data.missing, or its column in data.accept, it takes training's mean."
        )
    if rows.blanks:
        remarks.notices.append(f"{counted(len(rows.blanks), 'empty row')} got no prediction.")
    return logits


def _lines(encoding: Encoding, logits: np.ndarray, rows: NewRows) -> Iterator[bytes]:
    """The output's lines, a block at a time."""
    family, classes = encoding.family, encoding.labels.class_names
    names = ["prediction", *classes] if family.has_classes else [family.prediction]
    if twice := [name for name in rows.kept if name in names]:
        raise InputError(
            f"keep lists {quoted(twice[0])}, but the output has a column of that name already. "
            "Rename it in the file, or leave it out."
        )
    yield ",".join(map(as_cell, [*rows.kept, *names])).encode()
    nothing = b"," * (len(names) - 1)
    # Readers of CSV skip a line that is empty.
    blank = b"," * len(rows.kept) + nothing or b'""'
    written, blanks = [as_cell(name).encode() + b"," for name in classes], np.array(rows.blanks)
    for block in row_blocks(len(logits), 8 * len(names)) if len(logits) else ():
        if family.has_classes:
            chances = softmax(class_logits(logits[block]), axis=1)
            parts = zip(chances.argmax(1).tolist(), number_lines(chances), strict=True)
            lines = [written[best] + numbers for best, numbers in parts]
        else:
            lines = number_lines(family.predict(logits[block]))
        for at in np.flatnonzero(np.isnan(logits[block, 0])):
            lines[at] = nothing if rows.kept else blank
        for cells in reversed(rows.kept.values()):
            pairs = zip(cells[block], lines, strict=True)
            lines = [as_cell(cell).encode() + b"," + line for cell, line in pairs]
        for at in blanks[(blanks >= block.start) & (blanks < block.start + len(lines))]:
            lines[at - block.start] = blank + b"\n" + lines[at - block.start]
        yield b"\n".join(lines)
    yield from [blank] * rows.blanks.count(len(logits))


def write_predictions(path: Path, encoding: Encoding, logits: np.ndarray, rows: NewRows) -> None:
    """A header, then each row's kept cells and its prediction, which is empty if it has none."""
    try:
        target = path.resolve()  # so that a link keeps pointing at the predictions
        target.parent.mkdir(parents=True, exist_ok=True)
        remove_partials(target.parent, glob.escape(target.name))
        with atomic_write(target) as file:
            file.writelines(lines + b"\n" for lines in _lines(encoding, logits, rows))
    except OSError as error:
        raise InputError(
            f"{path} can't be written: {error.strerror}. Choose another output."
        ) from None


_MOST_CLASSES_SHOWN = 12


def score_lines(logits: np.ndarray, rows: EncodedFile, encoding: Encoding) -> list[str]:
    family, known = encoding.family, ~np.isnan(logits[:, 0])
    if family.has_classes:
        weights = rows.roles.get("weights")
        if weights is not None:
            weights = weights[known := known & (weights > 0)]
        return describe_scores(logits[known], rows.classes[known], encoding.labels, weights)
    scored = rows.scored[known[rows.scored]]
    if not len(scored) or not (family.has_independent_rows or "time" in rows.roles):
        return []
    response = response_of(rows.classes, rows.roles)[scored]
    family = family.for_job(NullModel(float(response.values.mean())), "after")
    scores = family.scores(family.score_sums(logits[scored, 0], response))
    shown = [
        f"{title} {scores[key]:.4g}" for key, title in family.headlines if scores[key] is not None
    ]
    return [f"scores of {counted(len(scored), 'row')}: {', '.join(shown) or 'none'}"]


def describe_scores(
    logits: np.ndarray, classes: np.ndarray, labels: LabelCode, weights: np.ndarray | None = None
) -> list[str]:
    known, is_labelled = classes >= 0, classes != NO_LABEL
    if not is_labelled.any():
        return []
    is_right, labelled = likeliest(logits) == classes, counted(is_labelled.sum(), "labelled row")
    own = np.ones(len(classes)) if weights is None else weights
    basis = f"{is_right.sum():,} of {labelled}" if weights is None else f"{labelled}, weighted"
    lines = [f"accuracy: {own @ is_right / (own @ is_labelled):.4f} ({basis})"]
    predicted = Predicted.of(logits[known], classes[known], own[known])
    card = exact_scorecard(predicted) if known.any() else None
    if card is None:
        return lines
    lines += [f"AUC: {card['auc']:.4f}"] if card["auc"] is not None else []
    lines.append(f"log loss: {card['log_loss']:.4f}")
    names = labels.class_names
    if len(names) <= _MOST_CLASSES_SHOWN:
        counts = [
            [n, *map("{:.10g}".format, row)]
            for n, row in zip(names, card["confusion"], strict=True)
        ]
        lines.append("confusion, with a row for each true class and a column for each prediction:")
        lines += [f"  {line}" for line in lined_up([["", *names], *counts])]
    bins = [
        [f"{b['predicted']:.3f}", f"{b['observed']:.3f}", f"{b['rows']:,}"]
        for b in card["calibration"]
    ]
    which = "the second class" if len(names) == 2 else "the predicted class"
    lines.append(f"calibration of the probability of {which}:")
    return lines + [f"  {line}" for line in lined_up([["predicted", "observed", "rows"], *bins], 0)]
