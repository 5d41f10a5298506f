"""Text in any usual encoding, as UTF-8 with one kind of line end."""

import codecs
import re
from contextlib import suppress

from torch_hiso.base.remarks import Remarks, quoted
from torch_hiso.errors import InputError
from torch_hiso.files.source import Source

# UTF-32 comes first, as its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Western text has its accents singly or in pairs, inside words of plain letters.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|(?<![A-Za-z\x80-\xff])[\x81-\xff]{2,3}(?![A-Za-z0-9])")
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


def decode(
    content: bytes,
    source: str,
    encoding: str | None,
    remarks: Remarks,
    remedy: str = "Save it as UTF-8, or name its code page, as in data.encoding=cp1251",
) -> bytes:
    """Re-encode `content`. A byte-order mark outranks `encoding`, which outranks a guess."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(content)
    head = content[:4096]
    if not encoding and len(_CONTROL.findall(head)) > max(2, len(head) / 20) and not _is_utf8(head):
        raise InputError(
            f"{source} is not text, Parquet, Excel, Stata, SPSS or SAS. Save it as CSV or "
            "LIBSVM text."
        )
    try:
        if encoding not in (None, "utf-8") or not content.isascii():
            content = content.decode(encoding or "utf-8").encode()
    except UnicodeDecodeError as error:
        line = len(re.findall(rb"\r\n?|\n", content[: error.start])) + 1
        advice = remedy[0].lower() + remedy[1:]
        if not encoding and _mixes_encodings(content):
            raise InputError(
                f"{source}, line {line}: a character is not in UTF-8, though others are. Type it "
                f"again. If the whole file is in another encoding: {advice}."
            ) from None
        if encoding or not _is_western(content):
            raise InputError(
                f"{source}, line {line}: the text is not in the encoding {encoding or 'UTF-8'}. "
                f"{remedy}."
            ) from None
        content = content.decode("cp1252").encode()
        remarks.notice(
            "cp1252",
            source,
            f"{source} is not UTF-8 (line {line}), and was read as Western text (cp1252). "
            f"If names look wrong: {advice}.",
            quotes_cells=True,
        )
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not content.isascii():  # files that were joined each bring their mark
        content = content.replace(b"\n" + codecs.BOM_UTF8, b"\n")
    content = _without_code_fence(content)
    if not content or content.isspace():
        raise InputError(f"{source} is empty. Export or copy it again.")
    return content


def decode_name(name: bytes, source: Source, may_guess: bool) -> str:
    """A string of a typed file, in which each may have come from another system.

    With `may_guess`, one that does not look Western is read as such all the same.
    """
    chosen = source.dialect.encoding
    with suppress(UnicodeDecodeError):
        # A field of fixed width may end in the middle of a letter.
        text = codecs.getincrementaldecoder(chosen or "utf-8")().decode(name)
        if not text.isascii():
            return text
    text, remedy = name.decode("cp1252", "replace"), "its code page, as in data.encoding=cp1251"
    if chosen or not (may_guess or _is_western(name)):
        raise InputError(
            f"{source.path}: {quoted(text)} is not in the encoding {chosen or 'UTF-8'}. Name "
            f"{remedy}."
        )
    guess = f": {quoted(text)} was read as Western text (cp1252). If it looks wrong, name {remedy}."
    source.notice("cp1252", guess)
    return text


def _without_code_fence(content: bytes) -> bytes:
    """Blank the fence of text copied from Markdown, keeping the lines' numbers."""
    opening = re.match(rb"```\w*(?=\n)", content)
    return content[opening.end() :].rstrip().removesuffix(b"```") if opening else content


def _unmarked_utf16(content: bytes) -> str | None:
    even, odd = content[0:4096:2], content[1:4096:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _is_utf8(head: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return False
    return True


def _mixes_encodings(content: bytes) -> bool:
    """Whether there is more valid UTF-8 beyond ASCII than a code page gives by chance."""
    text = content.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return 2 * text.count("\ufffd") <= beyond_ascii


def _is_western(content: bytes) -> bool:
    undefined = re.search(rb"[\x81\x8d\x8f\x90\x9d]", content)
    return not (undefined or _NOT_WESTERN.search(content) or _UTF8_LETTER.search(content))
