"""A file's bytes, decompressed within the limits, and its text as UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch_hiso.base.remarks import listed
from torch_hiso.errors import InputError
from torch_hiso.files import source as limits

_BLOCK = 2**22
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
NAME_THE_ENCODING = (
    "Set data.encoding=cp1252 if it is Western text, or name its own code page, such as cp1250, "
    "cp1251 or gbk (under data.by_site, if the other sites' files differ). Or save it as UTF-8"
)
_PICKLED = (
    "is a pickle, as torch.save writes, and opening it could run code. Save the features as X and "
    "the labels as y, with numpy.savez or safetensors.torch.save_file."
)


def read_bytes(path: str | Path) -> bytes:
    """The content of a plain, gzip, bzip2, xz or one-file zip file. Workbooks stay zipped."""
    try:
        file = Path(path).expanduser()
        check_size(path, file.stat().st_size, file.stat().st_size)
        content = file.read_bytes()
    except FileNotFoundError:
        raise InputError(
            f"{path} does not exist. Check the path; a relative one starts from {Path.cwd()}."
        ) from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Give the path of a file in it.") from None
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}. Check the path.") from None
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _inflate(path, content, gzip.open)
        elif re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", content):
            content = _inflate(path, content, bz2.open)
        elif content.startswith(b"\xfd7zXZ\x00"):
            content = _inflate(path, content, lzma.open)
        if content.startswith(b"PK\x03\x04"):
            content = _unzip(path, content)
    except _DAMAGE as error:
        raise InputError(
            f"{path} is compressed, but can't be unpacked ({error}). Copy or save it again."
        ) from None
    if content.startswith(b"\x28\xb5\x2f\xfd") or content[257:263] in (b"ustar\x00", b"ustar "):
        raise InputError(f"{path} is a tar or Zstandard archive. Unpack it, and give the file.")
    if re.match(rb"\x80[\x02-\x05]", content):
        raise InputError(f"{path} {_PICKLED}")
    return content


def _inflate(path: str | Path, packed: bytes, opener: Callable[[io.BytesIO], Any]) -> bytes:
    """Decompress within the limits.

    A large file is measured first, so a refusal costs no memory.
    """
    blocks, size = [], 0
    with opener(io.BytesIO(packed)) as stream:
        while block := stream.read(_BLOCK):
            size += len(block)
            check_size(path, size, len(packed))
            if size <= limits.EXPANSION_EXEMPT_BYTES:
                blocks.append(block)
        if size <= limits.EXPANSION_EXEMPT_BYTES:
            return b"".join(blocks)
        stream.seek(0)
        return stream.read(size)


def _unzip(path: str | Path, packed: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(packed)) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()), len(packed))
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            return packed
        if any(name.endswith("/data.pkl") for name in names):
            raise InputError(f"{path} {_PICKLED}")
        files = [name for name in names if not name.endswith("/") and "__MACOSX/" not in name]
        if len(files) != 1:
            raise InputError(
                f"{path} is a zip archive of {len(files)} files ({listed(files, 4)}). Unpack it "
                "and give one file or, if it is a spreadsheet, save it as .xlsx or CSV."
            )
        with archive.open(files[0]) as member:
            return member.read(archive.getinfo(files[0]).file_size)


def check_size(path: str | Path, size: int, packed_size: int) -> None:
    """Refuse a file of `packed_size` bytes whose content would take `size` of them."""
    if size > limits.MAX_BYTES:
        raise InputError(
            f"{path} holds more than the limit of {limits.MAX_BYTES / 2**30:g} GiB. "
            "Split its rows into several files, and use data=sites."
        )
    if size > max(limits.EXPANSION_EXEMPT_BYTES, limits.MAX_EXPANSION * packed_size):
        raise InputError(
            f"{path} decompresses to more than the limit of {limits.MAX_EXPANSION} times its size. "
            "If it is real data, decompress it yourself, or save it as CSV."
        )


def decode(
    content: bytes, path: str, encoding: str | None, remedy: str = NAME_THE_ENCODING
) -> bytes:
    """The text as UTF-8 whose lines end in LF. A byte-order mark outranks `encoding`."""
    marked = (name for name, marks in _BYTE_ORDER_MARKS.items() if content.startswith(marks))
    encoding = next(marked, encoding)
    if encoding or not content.isascii():  # ASCII is UTF-8 already, and needs no copy
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            line = len(re.findall(rb"\r\n?|\n", error.object[: error.start])) + 1
            raise InputError(
                f"{path}, line {line}: this is not text in the encoding {encoding or 'UTF-8'}. "
                f"{remedy}. If only one character is at fault, type it again."
            ) from None
        # Files that were joined each bring their mark.
        content = text.removeprefix("\ufeff").replace("\n\ufeff", "\n").encode()
    head = content[:4096]
    if head.count(0) > max(2, len(head) / 4):
        raise InputError(
            f"{path} is not text in UTF-8, nor in UTF-16 with a byte-order mark. Nor is it "
            "Parquet, Excel, Stata, SPSS or SAS. Save it as text in UTF-8."
        )
    content = content.removesuffix(b"\x1a")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not content or content.isspace():
        raise InputError(f"{path} is empty. Export or copy it again.")
    return content
