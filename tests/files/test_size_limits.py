"""Files that are too large, or would be once unpacked, are refused. The limits are scaled down."""

import bz2
import gzip
import io
import lzma
import zipfile

import pytest
from data_helpers import load, write

from torch_hiso.base import hardware
from torch_hiso.errors import InputError
from torch_hiso.files import source as limits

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


@pytest.mark.parametrize("standardize", [False, True])
def test_a_huge_index_is_refused_before_its_features_take_memory(
    tmp_path, monkeypatch, standardize
):
    monkeypatch.setattr(hardware, "free_memory", lambda device: 4e9)
    path = write(tmp_path / "rows", "0 1:1\n1 50000000:1\n")
    with pytest.raises(InputError, match=r"50,000,000 features needs about .* without gaps"):
        load(path, standardize=standardize)
