"""A matrix of features and its labels, as a network's embeddings are stored."""

import csv
import io
import re
import sys
import zipfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_hiso.base.remarks import Remarks, counted, listed, quoted
from torch_hiso.base.settings.data import ColumnKey, ColumnRoles, Dialect
from torch_hiso.errors import InputError
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.raw_table import NO_LABEL, RawLabels, review_last_as_label
from torch_hiso.files.cells.spelling import FLAGS, value_name
from torch_hiso.files.content import check_size, decode, read_bytes
from torch_hiso.files.readers.delimited import read_delimited
from torch_hiso.files.readers.libsvm import IndexedFile
from torch_hiso.files.readers.parquet import check_expansion
from torch_hiso.files.readers.typed import through_library
from torch_hiso.files.source import MAX_FEATURES, MAX_MAGNITUDE, Hint, Source

_NPY_START = b"\x93NUMPY"
_SPARK_VECTOR = ["type", "size", "indices", "values"]


class Arrays(NamedTuple):
    """A file's arrays by name, each read when it is called. `lists` are Parquet's of numbers."""

    form: str
    by_name: dict[str, Callable[[], np.ndarray]]
    lists: tuple[str, ...] = ()


def _is_safetensors(start: bytes) -> bool:
    return start[4:9] == b"\0\0\0\0{" and start[:4] != b"\0\0\0\0"


def array_form(path: str) -> str | None:
    """Which of .npy, .npz and safetensors the file is, if any."""
    file = Path(path).expanduser()
    # Reading a faulty file whole gives the message, and a pipe can be read only once.
    with suppress(OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        if file.is_file():
            with file.open("rb") as stream:
                start = stream.read(9)
            if start.startswith(_NPY_START):
                return ".npy"
            if start.startswith(b"PK\x03\x04"):
                with zipfile.ZipFile(file) as archive:
                    return ".npz" if all(n.endswith(".npy") for n in archive.namelist()) else None
            return "safetensors" if _is_safetensors(start) else None
    return None


def _named_arrays(content: bytes | None, source: Source) -> Arrays | None:
    path, file = source.path, Path(source.path).expanduser()
    if content is not None:
        if content.startswith(_NPY_START):
            return Arrays(".npy", {"X": partial(_npy, io.BytesIO(content), path)})
        if _is_safetensors(content):
            raise InputError(f"{path} holds compressed safetensors. Unpack it, and give the file.")
        return _parquet(content, source) if content.startswith(b"PAR1") else None
    if (form := array_form(path)) == ".npy":
        return Arrays(form, {"X": partial(_npy, file, path, mmap_mode="c")})
    if form == ".npz":
        with np.load(file) as archive:
            return Arrays(form, {name: partial(_member, path, name) for name in archive.files})
    from safetensors import safe_open

    with safe_open(file, "numpy") as tensors:
        names = tensors.offset_keys()
    return Arrays("safetensors", {name: partial(_tensor, path, name) for name in names})


def _npy(file: Any, what: str, **how: Any) -> np.ndarray:
    try:
        return np.asarray(np.load(file, allow_pickle=False, **how))
    except ValueError as error:
        if not re.search("Object arrays|Python objects", str(error)):
            raise
    raise InputError(
        f"{what} holds Python objects, such as lists of unequal length or pandas' strings, and "
        "unpickling them could run code. Save numbers as np.stack(rows), and text as "
        "np.array(labels, dtype=str)."
    )


def _member(path: str, name: str) -> np.ndarray:
    file = Path(path).expanduser()
    with zipfile.ZipFile(file) as archive, archive.open(f"{name}.npy") as stream:
        check_size(path, archive.getinfo(f"{name}.npy").file_size, file.stat().st_size)
        return _npy(stream, f"{quoted(name)} in {path}")


def _tensor(path: str, name: str) -> np.ndarray:
    from safetensors import safe_open

    file = Path(path).expanduser()
    with safe_open(file, "numpy") as tensors:
        kind = tensors.get_slice(name).get_dtype()
        if not re.fullmatch(r"[FIU](16|32|64)|[IU]8|BF16|BOOL", kind):
            raise InputError(
                f"{quoted(name)} in {path} is of the type {quoted(kind)}. Save it as float16, "
                "bfloat16, float32 or float64."
            )
        # Only PyTorch has bfloat16, and it maps what NumPy copies. But it takes seconds to load.
        if kind != "BF16" and "torch" not in sys.modules:
            return tensors.get_tensor(name)
    with safe_open(file, "pt") as tensors:
        values = tensors.get_tensor(name)
    return (values.float() if kind == "BF16" else values).numpy()


def _parquet(content: bytes, source: Source) -> Arrays:
    from pyarrow import BufferReader, parquet, types

    file = parquet.ParquetFile(BufferReader(content))
    # pandas stores an index with no name as a column.
    fields = [field for field in file.schema_arrow if not field.name.startswith("__index_level_")]
    kinds = {field.name: getattr(field.type, "storage_type", field.type) for field in fields}
    vectors = [
        name
        for name, kind in kinds.items()
        if types.is_struct(kind) and [part.name for part in kind] == _SPARK_VECTOR
    ]
    lists = tuple(
        name
        for name, kind in kinds.items()
        if name in vectors or (types.is_nested(kind) and hasattr(kind, "value_type"))
        if name in vectors
        or types.is_floating(kind.value_type)
        or types.is_integer(kind.value_type)
    )

    def read(name: str) -> np.ndarray:
        # Only a column that is read is measured, so images may lie beside their embeddings.
        for fault in check_expansion(file.metadata, content, source, [name]).values():
            raise InputError(fault)
        where = f"{source.path}, column {quoted(name)}"
        if name in vectors:
            return _spark_vectors(file.read([name]).column(0).combine_chunks(), where, len(content))
        if name in lists:
            return _list_column(file, name, where)
        cells = file.read([name]).column(0).to_pylist()
        return np.array(["" if cell is None else str(cell) for cell in cells], dtype=object)

    return Arrays("Parquet", {name: partial(read, name) for name in kinds}, lists)


def _spark_vectors(cells: Any, where: str, file_size: int) -> np.ndarray:
    """[R, p]. A vector of type 1 has all its values, and one of type 0 those at its indices."""
    kind, size, indices, values = cells.flatten()
    is_sparse = kind.fill_null(1).to_numpy() == 0
    counts = values.value_lengths().fill_null(0).to_numpy()
    widths = np.where(is_sparse, size.fill_null(0).to_numpy(), counts)
    if len(set(widths.tolist())) != 1:
        raise InputError(
            f"{where}: a vector is missing, or differs in size. Make all equally long."
        )
    check_size(where, 8 * len(cells) * int(widths[0]), file_size)
    matrix, rows = np.zeros((len(cells), widths[0])), np.repeat(np.arange(len(cells)), counts)
    places = np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)
    places[is_sparse[rows]] = indices.filter(is_sparse).flatten().to_numpy()
    matrix[rows, places] = values.flatten().to_numpy(zero_copy_only=False)
    return matrix


def _list_column(file: Any, name: str, where: str) -> np.ndarray:
    """[R, p], read a few rows at a time, since Arrow needs several times their size."""
    from pyarrow import compute

    blocks: list[np.ndarray] = []
    for batch in file.iter_batches(4096, columns=[name]):
        cells = getattr(batch.column(0), "storage", batch.column(0))
        lengths = compute.list_value_length(cells).fill_null(0).to_numpy()
        width = blocks[0].shape[1] if blocks else np.sort(lengths)[len(lengths) // 2]
        if (lengths != width).any():
            row = np.argmax(lengths != width)
            raise InputError(
                f"{where}: the list in row {sum(map(len, blocks)) + row + 1:,} has length "
                f"{lengths[row]:,}, and others have {width:,}. Make all equally long, or leave "
                "the column out with data.drop."
            )
        blocks.append(cells.flatten().to_numpy(zero_copy_only=False).reshape(len(cells), width))
    return np.concatenate(blocks) if blocks else np.zeros((0, 0))


_KIND = "a file of arrays"


@dataclass(frozen=True)
class ArrayFile(IndexedFile):
    """Dense rows in float32 or float64. Like LIBSVM's, their features are known by position."""

    matrix: np.ndarray
    arrays: Arrays
    used: tuple[str, ...]  # the arrays that make up the matrix
    target: str | None  # the array of the labels

    @property
    def form(self) -> str:
        return self.arrays.form

    @property
    def largest_index(self) -> int:
        return self.matrix.shape[1] - 1

    @property
    def has_index_zero(self) -> bool:
        return True

    def refuse_index_zero(self) -> None:
        return

    def require_labels(self) -> None:
        if not self.labels.names and self.target is None:
            raise InputError(
                f"{self.source} has no labels: its arrays are {listed(self.arrays.by_name)}. Save "
                "them as y, name them with data.target, or give their file as data.labels (for a "
                "test file, data.test_labels)."
            )

    def features(self, base: int, width: int, remarks: Remarks) -> np.ndarray:
        if self.matrix.shape[1] != width:
            raise InputError(
                f"{self.source} has {counted(self.matrix.shape[1], 'feature')} in a row, but the "
                f"model has {width:,}. Make all files with the same embedding."
            )
        return self.matrix

    def cells(self, key: ColumnKey) -> tuple[str, list[str]]:
        """The name and the text of an array that `keep` lists."""
        name = _find(list(self.arrays.by_name), key, "keep", self.source)
        with through_library(self.source, _KIND):
            values = self.arrays.by_name[name]()
        return name, _texts(_one_a_row(values, len(self.lines), f"{quoted(name)} in {self.source}"))


def read_arrays(content: bytes | None, source: Source) -> ArrayFile | None:
    """None if the file holds no arrays, as a Parquet file that uses no column of lists.

    `content` is None for a file that has an `array_form`.
    """
    is_parquet, roles = (content or b"").startswith(b"PAR1"), source.hint.roles
    if is_parquet and roles is None:
        return None
    with through_library(source.path, "Parquet" if is_parquet else _KIND):
        arrays, roles = _named_arrays(content, source), roles or ColumnRoles()
        used = _choose_features(arrays, roles, source) if arrays else ()
        if not (arrays and used):
            return None
        matrix = _matrix(arrays, used, source.path)
        target = None if source.labels else _choose_target(arrays, used, roles, source)
        labels = RawLabels([], np.full(len(matrix), NO_LABEL))
        if target is not None:
            what = f"{quoted(target)} in {source.path}"
            labels = _labels(_one_a_row(arrays.by_name[target](), len(matrix), what))
    if source.labels:
        with through_library(source.labels, "a file of labels"):
            labels = _labels(_label_file(source, len(matrix), roles.target))
    others = [name for name in arrays.by_name if name not in (*used, target, *roles.drop)]
    if others and not (roles.use or source.hint.has_model):
        source.notice("arrays", f": {listed(others)} will be ignored. data.use chooses features.")
    lines = np.arange(1, len(matrix) + 1)
    return ArrayFile(source.path, matrix, labels, lines, arrays, used, target)


def _find(names: list[str], key: ColumnKey, setting: str, path: str) -> str:
    if str(key) in names:
        return str(key)
    if isinstance(key, int) and -len(names) <= key < len(names):
        return names[key]
    raise InputError(f"{setting} names {quoted(key)}, but {path} has only {listed(names)}.")


def _choose_features(arrays: Arrays, roles: ColumnRoles, source: Source) -> tuple[str, ...]:
    """A model's names hold where the file has them, since it may come in another format."""
    names, is_parquet = list(arrays.by_name), arrays.form == "Parquet"
    is_named = set(roles.use) <= set(names) or not source.hint.has_model
    left_out = (*roles.drop, *roles.text)
    lists = [n for n in arrays.lists if n not in left_out and names.index(n) not in left_out]
    if is_parquet and not lists:
        return ()
    if roles.use and is_named:
        if is_parquet and not any({n, names.index(n)} & set(roles.use) for n in lists):
            return ()
        return tuple(_find(names, key, "data.use", source.path) for key in roles.use)
    if len(lists) == 1 or "X" in names:
        return (lists[0] if len(lists) == 1 else "X",)
    found = f"the lists {listed(lists)}" if is_parquet else f"no array X, only {listed(names)}"
    remedy = "Save the features as X" if source.hint.has_model else "Choose with 'data.use=[NAME]'"
    raise InputError(f"{source.path} has {found}. {remedy}.")


def _choose_target(
    arrays: Arrays, used: Sequence[str], roles: ColumnRoles, source: Source
) -> str | None:
    free = [name for name in arrays.by_name if name not in (*used, *arrays.lists, *roles.drop)]
    if source.hint.has_model:
        return next((name for name in (roles.target, "y", "label") if name in free), None)
    if roles.target is not None:
        return _find(list(arrays.by_name), roles.target, "data.target", source.path)
    if arrays.form == "Parquet" and free:
        if len(free) > 1:
            review_last_as_label(free, source.remarks)
        return free[-1]
    return "y" if "y" in free else None


def _matrix(arrays: Arrays, used: Sequence[str], path: str) -> np.ndarray:
    """[R, p], in the smaller of float32 and float64 that holds it, and copied only if need be."""
    parts: list[np.ndarray] = []
    for name in used:
        values = arrays.by_name[name]()
        what = path if arrays.form == ".npy" else f"{quoted(name)} in {path}"
        if len(used) > 1 and values.ndim == 1:
            values = _numbers(values)[:, None]
        if values.ndim != 2 or not values.size or values.shape[1] > MAX_FEATURES:
            raise InputError(f"{what} has the shape {values.shape}. Save it as [rows, features].")
        if values.dtype.kind not in "fiub":
            raise InputError(f"{what} holds no real numbers. Save its features as float32.")
        if parts and len(values) != len(parts[0]):
            raise InputError(f"{what} has {len(values):,} rows. Give it {len(parts[0]):,}.")
        dtype = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
        values = np.require(values, dtype, ["ALIGNED", "WRITEABLE"])
        if not -MAX_MAGNITUDE <= float(values.min()) <= float(values.max()) <= MAX_MAGNITUDE:
            largest = min(MAX_MAGNITUDE, float(np.finfo(dtype).max))
            row, column = np.unravel_index((np.abs(values) <= largest).argmin(), values.shape)
            raise InputError(
                f"{what} has a missing, NaN, infinite or huge value ({values[row, column]}) in row "
                f"{row + 1:,}, at index {column:,}. Give it a finite value, or remove the row."
            )
        parts.append(values)
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _numbers(values: np.ndarray) -> np.ndarray:
    """Parquet's plain columns are read as text. One that is no number stays as it is."""
    try:
        return (
            np.where(values == "", "nan", values).astype(float) if values.dtype == "O" else values
        )
    except ValueError:
        return values


def _one_a_row(values: np.ndarray, rows: int, what: str) -> np.ndarray:
    if values.shape not in ((rows,), (rows, 1)) or values.dtype.kind in "cV":
        raise InputError(
            f"{what} has the shape {values.shape}, but the features have {counted(rows, 'row')}. "
            "Give one number or one name for each row."
        )
    return values.ravel()


def _texts(values: np.ndarray) -> list[str]:
    cells = values.tolist()
    return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]


def _labels(values: np.ndarray) -> RawLabels:
    distinct, codes = np.unique(values, return_inverse=True)
    names = ["" if name.lower() == "nan" else value_name(name) for name in _texts(distinct)]
    return RawLabels(names, codes).renamed(names)


def _are_flags(cells: Iterable[str]) -> bool:
    return all(value_name(cell).lower() in ("0", "1", *FLAGS) for cell in cells)


def _label_file(source: Source, rows: int, target: ColumnKey | None) -> np.ndarray:
    """A .npy file, a label on each line, or CSV with a header, of which a column is taken."""
    path, remarks = str(source.labels), source.remarks
    content = read_bytes(path)
    if content.startswith(_NPY_START):
        return _one_a_row(_npy(io.BytesIO(content), path), rows, path)
    text = decode(content, path, source.dialect.encoding)
    lines = text.decode().rstrip("\n").split("\n")
    cells = [",".join(next(csv.reader([line]), [])) for line in lines]
    if len(cells) > rows:
        as_table = Source(path, Dialect(header=True), Hint(one_column=True), remarks)
        table = read_delimited(text, as_table)
        names = table.names[: table.used_width]
        name = _find(names, -1 if target is None else target, "data.target", path)
        column = list(table.columns[names.index(name)].cells())
        # A first line that is a label like the others is one too many, and no header.
        if len(column) == rows and name not in column and not is_number(name):
            remarks.notices.append(f"The labels are the column {quoted(name)} of {path}.")
            cells = column
            flags = [n for n, c in zip(names, table.columns, strict=False) if _are_flags(c.cells())]
            if target is None and name in flags and len(flags) > 2:
                doubt = (
                    f"{path} seems to have a column for each class ({listed(flags, 4)}), but only "
                    f"{quoted(name)} would be the label. Give one column with each row's class, or "
                    "name one class against the rest in data.target."
                )
                remarks.doubt(name, doubt)
    if len(cells) != rows:
        raise InputError(
            f"{path} has {counted(len(lines), 'line')}, but the features have "
            f"{counted(rows, 'row')}. Give one label for each row, in the same order."
        )
    return np.array(cells, dtype=object)
