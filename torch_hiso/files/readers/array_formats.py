"""The named arrays in a .npy, .npz, .safetensors or Parquet file. Nothing is ever unpickled."""

import io
import json
import math
import mmap
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from torch_hiso.files.readers.parquet import check_expansion
from torch_hiso.files.source import Source
from torch_hiso.files.unpack import check_size
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import quoted

Content = bytes | mmap.mmap
_NPY_START, _ZIP_START = b"\x93NUMPY", b"PK\x03\x04"
# bfloat16, which NumPy lacks, is the upper half of a float32.
_TENSOR_TYPES = {"BF16": "<u2", "BOOL": "?"} | {
    f"{kind}{8 * size}": f"<{kind.lower()}{size}"
    for kind in "FIU"
    for size in (1, 2, 4, 8)
    if (kind, size) != ("F", 1)
}


class Arrays(NamedTuple):
    """A file's arrays by name, each read when it is called. `lists` are Parquet's of numbers."""

    form: str
    by_name: dict[str, Callable[[], np.ndarray]]
    lists: tuple[str, ...] = ()


def is_npy(content: Content) -> bool:
    return content[:6] == _NPY_START


def _is_safetensors(content: Content) -> bool:
    return content[4:9] == b"\0\0\0\0{" and content[:4] != b"\0\0\0\0"


def mapped(path: str) -> mmap.mmap | None:
    """A file of arrays, whose pages are read as they are used. None for any other file."""
    file = Path(path).expanduser()
    try:
        if not file.is_file():
            return None
        with file.open("rb") as stream:
            start = stream.read(9)
            if start.startswith(_ZIP_START):
                with zipfile.ZipFile(stream) as archive:
                    if not all(name.endswith(".npy") for name in archive.namelist()):
                        return None
            elif not (is_npy(start) or _is_safetensors(start)):
                return None
            return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY)
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return None  # reading it whole gives the message


def named_arrays(content: Content, source: Source) -> Arrays | None:
    """None if the file is of none of these formats."""
    if is_npy(content):
        return Arrays(".npy", {"X": partial(read_npy, content, source.path)})
    if _is_safetensors(content):
        return Arrays("safetensors", _tensors(content, source.path))
    if isinstance(content, mmap.mmap):
        with zipfile.ZipFile(Path(source.path).expanduser()) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
        return Arrays(".npz", {name: partial(_member, source.path, name) for name in names})
    return _parquet(content, source) if content.startswith(b"PAR1") else None


def _npy_header(stream: IO[bytes], size: int, what: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is stored by columns, and the type, of an array of `size` bytes."""
    is_first = npy.read_magic(stream) == (1, 0)
    read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
    shape, by_columns, dtype = read(stream)
    if dtype.hasobject:
        raise InputError(
            f"{what} holds Python objects, such as lists of unequal length or pandas' strings, and "
            "unpickling them could run code. Save numbers as np.stack(rows), and text as "
            "np.array(labels, dtype=str)."
        )
    if (
        min(shape, default=0) < 0
        or math.prod(shape) * max(1, dtype.itemsize) > size - stream.tell()
    ):
        raise ValueError(f"it is too short for its shape {shape}")
    return shape, by_columns, dtype


def read_npy(content: Content, path: str) -> np.ndarray:
    header = io.BytesIO(content[: 2**16])
    shape, by_columns, dtype = _npy_header(header, len(content), path)
    values = np.frombuffer(content, dtype, math.prod(shape), header.tell())
    return values.reshape(shape, order="F" if by_columns else "C")


def _member(path: str, name: str) -> np.ndarray:
    with zipfile.ZipFile(Path(path).expanduser()) as archive:
        entry = archive.getinfo(f"{name}.npy")
        check_size(path, entry.file_size, Path(path).expanduser().stat().st_size)
        with archive.open(entry) as stream:
            _npy_header(stream, entry.file_size, f"{quoted(name)} in {path}")
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)


def _tensors(content: Content, path: str) -> dict[str, Callable[[], np.ndarray]]:
    """The format is the length of a JSON header, the header, and then each tensor's bytes."""
    start = 8 + int.from_bytes(content[:8], "little")

    def read(name: str, entry: dict[str, Any]) -> np.ndarray:
        if entry["dtype"] not in _TENSOR_TYPES:
            raise InputError(
                f"{quoted(name)} in {path} is of the type {quoted(entry['dtype'])}. Save it as "
                "float16, bfloat16, float32 or float64."
            )
        first, last = entry["data_offsets"]
        if not 0 <= first <= last <= len(content) - start:
            raise ValueError(f"it is too short for {quoted(name)}")
        stored = memoryview(content)[start + first : start + last]
        values = np.frombuffer(stored, _TENSOR_TYPES[entry["dtype"]]).reshape(entry["shape"])
        if entry["dtype"] == "BF16":
            return np.left_shift(values, 16, dtype=np.uint32).view(np.float32)
        return values

    entries = json.loads(content[8:start]).items()
    return {name: partial(read, name, entry) for name, entry in entries if name != "__metadata__"}


def _parquet(content: bytes, source: Source) -> Arrays:
    from pyarrow import BufferReader, parquet, types

    file = parquet.ParquetFile(BufferReader(content))
    # pandas stores an index with no name as a column.
    fields = [field for field in file.schema_arrow if not field.name.startswith("__index_level_")]
    kinds = {field.name: getattr(field.type, "storage_type", field.type) for field in fields}
    lists = tuple(
        name
        for name, kind in kinds.items()
        if types.is_nested(kind) and hasattr(kind, "value_type")
        if types.is_floating(kind.value_type) or types.is_integer(kind.value_type)
    )
    if lists:
        check_expansion(file.metadata, content, source)

    def read(name: str) -> np.ndarray:
        if name not in lists:
            cells = file.read([name]).column(0).to_pylist()
            return np.array(["" if cell is None else str(cell) for cell in cells], dtype=object)
        return _list_column(file, name, f"{source.path}, column {quoted(name)}")

    return Arrays("Parquet", {name: partial(read, name) for name in kinds}, lists)


def _list_column(file: Any, name: str, where: str) -> np.ndarray:
    """[R, p], read a few rows at a time, since Arrow needs several times their size."""
    from pyarrow import compute

    blocks: list[np.ndarray] = []
    for batch in file.iter_batches(4096, columns=[name]):
        cells = getattr(batch.column(0), "storage", batch.column(0))
        lengths = compute.list_value_length(cells).fill_null(0).to_numpy()
        width = blocks[0].shape[1] if blocks else np.sort(lengths)[len(lengths) // 2]
        for row in np.flatnonzero(lengths != width)[:1]:
            raise InputError(
                f"{where}: the list in row {sum(map(len, blocks)) + row + 1:,} has length "
                f"{lengths[row]:,}, and others have {width:,}. Make all equally long, or leave "
                "the column out with data.drop."
            )
        blocks.append(cells.flatten().to_numpy(zero_copy_only=False).reshape(len(cells), width))
    return np.concatenate(blocks) if blocks else np.zeros((0, 0))
