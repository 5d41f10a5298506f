"""Applying a stored model to new rows: reading them, and writing and scoring its predictions.

Earlier releases read some declared dates as plain numbers, and durations as times of day or text.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from torch_hiso.base.remarks import Remarks, counted, lined_up, listed, quoted
from torch_hiso.base.settings.data import ColumnKey, Edits, Options, Site
from torch_hiso.encoding.features.columns import Finder, NameOf, libsvm_column, renamed, resolve
from torch_hiso.encoding.features.layout import Encoding, LabelCode, TableLayout
from torch_hiso.encoding.features.new_files import (
    EncodedFile,
    encode_indexed,
    encode_table,
    hint_from,
    locate_fields,
)
from torch_hiso.encoding.features.row_roles import response_of
from torch_hiso.errors import InputError
from torch_hiso.files.cells.raw_table import NO_LABEL, RawColumn, RawTable
from torch_hiso.files.formats import read_file, refuse_unused_keys, refuse_unused_site_keys
from torch_hiso.files.readers.arrays import ArrayFile
from torch_hiso.files.readers.libsvm import IndexedFile
from torch_hiso.files.source import Source
from torch_hiso.run.storage.csv_text import write_csv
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
    own = _own_rules(encoding, options, site if site and site != "average" else stem, remarks)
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
        kept = dict(map(file.cells, keep)) if isinstance(file, ArrayFile) else {}
        rows = NewRows(encode_indexed(file, encoding, layers, dialect.index_base, remarks), kept)
    else:
        rows = _read_table(file, encoding, layers, keep)
    remarks.facts.append(f"data: {rows.encoded.description}")
    if unseen := rows.encoded.unseen:
        remarks.notices.append(f"{path} has {unseen}. Those rows count as wrongly predicted.")
    return rows


def _own_rules(encoding: Encoding, options: Options, site: str, remarks: Remarks) -> Site:
    if options.by_site:
        return next(iter(options.by_site.values()))
    if site in encoding.by_site:
        remarks.notices.append(
            f"The file is read with what data.by_site said of {site} in training. If it is coded "
            f"as the other sites were, add 'data.by_site={{{options.site_names[0]}:{{}}}}'."
        )
    elif encoding.by_site:
        remarks.notices.append(
            f"Training had data.by_site for {listed(encoding.by_site)}. This file is taken to "
            "be coded as the other sites were; site or data.by_site can say otherwise."
        )
    return encoding.by_site.get(site, Site())


def _updated(old: Edits, new: Edits) -> Edits:
    """Training's edits, with predict's own in their place, so that repeating them does no harm."""
    recode = {name: {**old.recode.get(name, {}), **pairs} for name, pairs in new.recode.items()}
    return Edits({**old.missing, **new.missing}, {**old.recode, **recode})


def _read_table(
    file: RawTable, encoding: Encoding, layers: list[Edits], keep: Sequence[ColumnKey]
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
    return NewRows(encode_table(table, encoding, layers, positions), cells)


def _predicted(encoding: Encoding, logits: np.ndarray) -> tuple[list[str], Iterable[list[object]]]:
    """The names of the columns, and each row's cells."""
    family, names = encoding.family, encoding.labels.class_names
    if not family.has_classes:
        return [family.prediction], family.predict(logits).tolist()
    probabilities = softmax(class_logits(logits), axis=1)
    return ["prediction", *names], ([names[row.argmax()], *row.tolist()] for row in probabilities)


def write_predictions(
    path: Path, encoding: Encoding, logits: np.ndarray, kept: Mapping[str, list[str]]
) -> None:
    """A header, then each row's `kept` cells and its prediction, which is empty if it has none."""
    names, predicted = _predicted(encoding, logits)
    if twice := [name for name in kept if name in names]:
        raise InputError(
            f"keep lists {quoted(twice[0])}, but the output has a column of that name already. "
            "Rename it in the file, or leave it out."
        )
    try:
        target = path.resolve()  # so that a link keeps pointing at the predictions
        target.parent.mkdir(parents=True, exist_ok=True)
        parts = zip(np.isnan(logits[:, 0]), predicted, *kept.values(), strict=True)
        rows = ([*cells, *([""] * len(row) if lacks else row)] for lacks, row, *cells in parts)
        write_csv(target, [*kept, *names], rows)
    except OSError as error:
        raise InputError(
            f"{path} can't be written: {error.strerror}. Choose another output."
        ) from None


_MOST_CLASSES_SHOWN = 12


def score_lines(logits: np.ndarray, rows: EncodedFile, encoding: Encoding) -> list[str]:
    family, scored = encoding.family, rows.scored
    if family.has_classes:
        known = ~np.isnan(logits[:, 0])
        return describe_scores(logits[known], rows.classes[known], encoding.labels)
    if not len(scored) or not (family.has_independent_rows or "time" in rows.roles):
        return []
    response = response_of(rows.classes, rows.roles)[scored]
    scores = family.scores(family.score_sums(logits[scored, 0], response))
    shown = [
        f"{title} {scores[key]:.4g}" for key, title in family.headlines if scores[key] is not None
    ]
    return [f"scores of {counted(len(scored), 'row')}: {', '.join(shown) or 'none'}"]


def describe_scores(logits: np.ndarray, classes: np.ndarray, labels: LabelCode) -> list[str]:
    known, labelled = classes >= 0, int((classes != NO_LABEL).sum())
    if not labelled:
        return []
    right = int((likeliest(logits) == classes).sum())
    lines = [f"accuracy: {right / labelled:.4f} ({right:,} of {counted(labelled, 'labelled row')})"]
    card = exact_scorecard(Predicted.of(logits[known], classes[known])) if known.any() else None
    if card is None:
        return lines
    lines += [f"AUC: {card['auc']:.4f}"] if card["auc"] is not None else []
    lines.append(f"log loss: {card['log_loss']:.4f}")
    names = labels.class_names
    if len(names) <= _MOST_CLASSES_SHOWN:
        counts = [[n, *map(str, row)] for n, row in zip(names, card["confusion"], strict=True)]
        lines.append("confusion, with a row for each true class and a column for each prediction:")
        lines += [f"  {line}" for line in lined_up([["", *names], *counts])]
    bins = [
        [f"{b['predicted']:.3f}", f"{b['observed']:.3f}", f"{b['rows']:,}"]
        for b in card["calibration"]
    ]
    which = "the second class" if len(names) == 2 else "the predicted class"
    lines.append(f"calibration of the probability of {which}:")
    return lines + [f"  {line}" for line in lined_up([["predicted", "observed", "rows"], *bins], 0)]
