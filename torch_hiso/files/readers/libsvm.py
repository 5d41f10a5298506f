"""LIBSVM files: scikit-learn's reader, with text labels, unsorted indices and line numbers."""

import io
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse

from torch_hiso.base.remarks import Remarks, counted, quoted
from torch_hiso.errors import InputError
from torch_hiso.files.cells.numbers import PLAIN_NUMBER
from torch_hiso.files.cells.raw_table import NO_LABEL, RawLabels
from torch_hiso.files.cells.spelling import value_name
from torch_hiso.files.source import MAX_FEATURES, MAX_MAGNITUDE, Source

_LINE_START = re.compile(rb"(?:(?:[^\s:,;|]+|[\d,]+)\s+)?(?:qid:\d+\s+)?-?\d+:[^\s:,;|]+(?:\s|$)")
# A row of a table that starts with a time, such as 2024-01-31 9:30, or 9:30 AM.
_TIME_FIRST = re.compile(
    rb"\S*\d[-/.]\w+[-/.]\d+\s+\d\d?:\d\d\s|(?:\S+\s+)?\d\d?:\d\d [AaPp][Mm]\b"
)
_NO_LABEL_MARKS = ("", "?", "NA", "nan", "NaN", ".", "#NULL!")


@dataclass(frozen=True)
class IndexedFile:
    """A LIBSVM file. Column i of `matrix` is index i, whatever the file counts from."""

    source: str
    matrix: sparse.csr_array
    labels: RawLabels
    lines: np.ndarray  # [R] each row's line number

    @property
    def form(self) -> str:
        return "LIBSVM"

    @property
    def largest_index(self) -> int:
        return int(self.matrix.indices.max(initial=-1))

    @property
    def has_index_zero(self) -> bool:
        return bool((self.matrix.indices == 0).any())

    def refuse_index_zero(self) -> None:
        if self.has_index_zero:
            entry = np.argmax(self.matrix.indices == 0)
            line = self.lines[np.searchsorted(self.matrix.indptr, entry, side="right") - 1]
            raise InputError(
                f"{self.source}, line {line}: index 0, though data.index_base=1. "
                "Set data.index_base=0."
            )

    def require_labels(self) -> None:
        """Refuse a row with no label, or with a stray word where most have a number."""
        are_numbers = [bool(PLAIN_NUMBER.fullmatch(name)) for name in self.labels.names]
        is_number = np.array([*are_numbers, False])[self.labels.codes]
        faulty = ~is_number if 2 * is_number.sum() > len(is_number) else self.labels.codes < 0
        if faulty.any():
            row = faulty.argmax()
            code = self.labels.codes[row]
            fault = (
                "missing or NaN" if code < 0 else f"{quoted(self.labels.names[code])}, not a number"
            )
            raise InputError(
                f"{self.source}, line {self.lines[row]}: the label is {fault}. Start the line "
                "with its class, as in '+1 3:0.5 7:1', or remove it."
            )

    def features(self, base: int, width: int, remarks: Remarks) -> sparse.csr_array:
        """[R, width], from index `base`. Other indices have no weight, and are left out."""
        end = base + width
        shape = (self.matrix.shape[0], max(end, self.matrix.shape[1]))
        parts = (self.matrix.data, self.matrix.indices, self.matrix.indptr)
        features = sparse.csr_array(parts, shape=shape)[:, base:end]
        if self.largest_index >= end:
            beyond = counted(int((self.matrix.indices >= end).sum()), "value")
            remarks.notice(
                "indices",
                self.source,
                f"{self.source} has indices up to {self.largest_index:,}, and training had them up "
                f"to {end - 1:,}. The rest ({beyond}) get no weight.",
            )
        features.eliminate_zeros()
        return features


def is_libsvm(text: bytes, source: Source) -> bool:
    """Whether most of the first lines that have more than a label go on as `index:value`."""
    if source.dialect.format:
        return source.dialect.format == "libsvm"
    telling = (line for _, line in _content_lines(text) if re.search(rb"[\s:,;|]", line[:200]))
    votes = [bool(_LINE_START.match(x) and not _TIME_FIRST.match(x)) for x in islice(telling, 100)]
    if not votes:
        return source.hint.libsvm
    return 2 * sum(votes) >= len(votes) and not _has_header(text)


def _has_header(text: bytes) -> bool:
    """Whether the text starts with column names, as a table with a column of times may."""
    first, *others = (line for _, line in islice(_content_lines(text), 3))
    names = len(first.split())
    is_words = names > 1 and b":" not in first and first[:1].isalpha()
    return is_words and all(len(line.split()) == names for line in others)


def read_libsvm(text: bytes, source: Source) -> IndexedFile:
    """Parse UTF-8 `text`. A line may lack its label, as in a file to predict on."""
    names: dict[str, int] = {}
    codes_by_token: dict[bytes, int] = {}
    codes, lines = array("q"), array("q")
    pairs_only = io.BytesIO()
    for number, label, pairs in _split_lines(text):
        if label not in codes_by_token:
            name = _label_name(label, f"{source.path}, line {number}")
            code = NO_LABEL if name in _NO_LABEL_MARKS else names.setdefault(name, len(names))
            codes_by_token[label] = code
        codes.append(codes_by_token[label])
        lines.append(number)
        pairs_only.write(b"0 " + pairs + b"\n")

    matrix = _parse(pairs_only)
    if matrix is None:
        # Slower, but it sorts the indices, and knows the line of any fault.
        pairs_only = io.BytesIO()
        for number, _, pairs in _split_lines(text):
            pairs_only.write(b"0 " + _sorted_pairs(pairs, f"{source.path}, line {number}") + b"\n")
        matrix = _parse(pairs_only)
    if matrix is None:
        raise InputError(
            f"{source.path} is not valid LIBSVM text. If it's a table, set data.format=table."
        )
    labels = RawLabels(list(names), np.array(codes, dtype=np.int64))
    return IndexedFile(source.path, matrix, labels, np.array(lines, dtype=np.int64))


def _content_lines(text: bytes) -> Iterator[tuple[int, bytes]]:
    for number, line in enumerate(io.BytesIO(text), start=1):
        if content := line.partition(b"#")[0].strip():
            yield number, content


def _split_lines(text: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    for number, line in _content_lines(text):
        first, *rest = line.split(None, 1)
        yield (number, b"", line) if b":" in first else (number, first, b"".join(rest))


def _label_name(label: bytes, where: str) -> str:
    if b"," in label:
        raise InputError(
            f"{where}: {quoted(label.decode())} is several labels, and a row can have only one. "
            "Keep one or, if this is a table, set data.format=table."
        )
    return value_name(label.decode())


def _parse(pairs_only: io.BytesIO) -> sparse.csr_array | None:
    """The matrix, or None if anything in the text needs a closer look."""
    from sklearn.datasets import load_svmlight_file

    # Python's float() reads 1_0 as 10, and the reader stops seeing comments at a NUL.
    if re.search(rb"[_\x00]", pairs_only.getbuffer()):
        return None
    pairs_only.seek(0)
    try:
        matrix = sparse.csr_array(load_svmlight_file(pairs_only, zero_based=True)[0])
    except (ValueError, OverflowError):
        return None
    if matrix.shape[1] > MAX_FEATURES + 1 or not (np.abs(matrix.data) <= MAX_MAGNITUDE).all():
        return None
    if matrix.nnz < 2**31:
        matrix.indices = matrix.indices.astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix


def _sorted_pairs(pairs: bytes, where: str) -> bytes:
    values: dict[int, str] = {}
    for pair in pairs.decode().split():
        index, _, value = pair.partition(":")
        if index == "qid":
            continue
        is_index = index.isascii() and index.isdigit()
        if is_index and value.lstrip("+-").lower() in ("nan", "inf", "infinity"):
            raise InputError(
                f"{where}: {quoted(pair)} is NaN or infinite. Give a finite value, or remove it."
            )
        if not (is_index and PLAIN_NUMBER.fullmatch(value)):
            raise InputError(
                f"{where}: {quoted(pair)} is malformed. Write a line as a label, then index:value "
                "pairs, as in '+1 3:0.5 7:1'."
            )
        if len(index) > 20 or int(index) > MAX_FEATURES:
            raise InputError(
                f"{where}: the index in {quoted(pair)} passes the limit of {MAX_FEATURES:,} "
                "features. Number the features without gaps."
            )
        if abs(float(value)) > MAX_MAGNITUDE:
            raise InputError(f"{where}: {quoted(pair)} is beyond ±{MAX_MAGNITUDE:g}. Rescale it.")
        if int(index) in values:
            raise InputError(f"{where}: index {index} appears twice. Keep one of its values.")
        values[int(index)] = value
    return " ".join(f"{index}:{values[index]}" for index in sorted(values)).encode()
