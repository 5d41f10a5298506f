"""Files that are too large, or would be once unpacked, are refused. The limits are scaled down."""

import bz2
import gzip
import io
import lzma
import zipfile

import pytest
from data_helpers import load, write

from torch_hiso.files import limits
from torch_hiso.support.errors import InputError

ROWS = b"x,y\n" + b"1,a\n2,b\n" * 2**15


def zipped(content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rows.csv", content)
    return stream.getvalue()


PACKERS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress, "zip": zipped}


@pytest.mark.parametrize("packing", PACKERS)
def test_only_a_small_file_may_expand_hugely(tmp_path, monkeypatch, packing):
    path = write(tmp_path / "rows", PACKERS[packing](ROWS))
    assert len(load(path).train.labels) == 2**16
    monkeypatch.setattr(limits, "EXPANSION_EXEMPT_BYTES", len(ROWS) - 1)
    with pytest.raises(InputError, match="more than the limit of 300 times its size"):
        load(path)


@pytest.mark.parametrize("pack", [bytes, *PACKERS.values()], ids=["plain", *PACKERS])
def test_the_limit_on_bytes_holds_however_they_are_packed(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_BYTES", len(ROWS) - 1)
    with pytest.raises(InputError, match=r"holds more than the limit.*data=sites"):
        load(write(tmp_path / "rows", pack(ROWS)))
