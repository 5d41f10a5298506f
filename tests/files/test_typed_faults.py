"""Typed files with text in another encoding, formulas with no value, or more than they seem."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from data_helpers import assert_predicts, case, field_of, raw, report, write
from pyarrow import parquet

from torch_hiso.errors import InputError
from torch_hiso.files import source as limits


def test_a_stray_byte_in_an_unused_label_does_no_harm():
    expected = pyreadstat.read_xport(case("micro_label.xpt"), encoding="latin1")[0]
    dataset = raw(case("micro_label.xpt"), target="Y")
    assert dataset.train.features.tolist() == expected.drop(columns="Y").to_numpy().tolist()
    assert "notice" not in report(dataset)
    assert "“Rarely”" in field_of(raw(case("old_utf8.dta")), "grp").categories


def with_town(path, kind, town):
    """A file in which the bytes `town` are a string cell."""
    frame = pd.DataFrame({"town": ["Oslo", "X" * len(town)] * 2, "y": [0.0, 1, 1, 0]})
    if isinstance(kind, int):
        frame.to_stata(path, version=kind, write_index=False)
    else:
        getattr(pyreadstat, kind)(frame, path)
    return write(path, path.read_bytes().replace(b"X" * len(town), town))


@pytest.mark.parametrize("kind", [114, 117, 118, "write_sav", "write_xport"])
def test_each_string_is_read_in_its_encoding(tmp_path, kind):
    path = with_town(tmp_path / "t", kind, "Zürich-Café".encode())
    assert field_of(raw(path), "town").categories == ("Oslo", "Zürich-Café")
    for encoding, town in (("cp1252", "Zürich-Café"), ("cp1250", "Říčany"), ("cp1251", "Москва")):
        path = with_town(tmp_path / "t", kind, town.encode(encoding))
        with pytest.raises(InputError, match=r"data\.encoding=cp1252"):
            raw(path)
        assert field_of(raw(path, encoding=encoding), "town").categories == ("Oslo", town)


def with_formulas(path, stored=None, full_calculation=b"1"):
    """`stored` is what follows each formula in the sheet, in place of openpyxl's empty value."""
    book = openpyxl.Workbook()
    book.active.append(["kg", "twice", "y"])
    for line in range(2, 8):
        book.active.append([60 + line, f"=2*A{line}", line % 2])
    book.active.append(["Total", None, "=SUM(C2:C7)"])
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            part = old.read(name).replace(b'OnLoad="1"', b'OnLoad="%b"' % full_calculation)
            new.writestr(
                name, part.replace(b"<v />", stored or b"").replace(b"<v/>", stored or b"")
            )
    return path


@pytest.mark.parametrize("stored", [None, b"<v></v>", b"<v>0</v>"])
def test_a_formula_that_was_never_calculated_is_refused_if_it_is_used(tmp_path, stored):
    path = with_formulas(tmp_path / "t", stored)
    with pytest.raises(InputError, match="cell B2: the formula was never calculated"):
        raw(path)
    dataset = raw(path, drop=["twice"])
    assert_predicts(dataset, tmp_path, path, np.arange(62, 68)[:, None])


@pytest.mark.parametrize(("value", "full_calculation"), [(5, b"1"), (0, b"0")])
def test_a_calculated_formula_is_its_value(tmp_path, value, full_calculation):
    path = with_formulas(tmp_path / "t", b"<v>%d</v>" % value, full_calculation)
    assert raw(path).train.features[:, 1].tolist() == [value] * 6


def repeated(length, rows):
    indices = pa.array(np.arange(rows, dtype=np.int32) % 2)
    return pa.DictionaryArray.from_arrays(indices, ["a" * length, "a" * (length - 1) + "b"])


def test_a_tiny_parquet_file_of_gigabytes_is_refused(tmp_path):
    table = pa.table({"text": repeated(100_000, 60_000), "y": np.arange(60_000) % 2})
    parquet.write_table(table, tmp_path / "t", compression="zstd", store_schema=False)
    with pytest.raises(InputError, match="limit of 300 times its size"):
        raw(tmp_path / "t")


STRINGS = repeated(2000, 2000).cast(pa.string())
EXPANDING = {
    "by prefix": (STRINGS, {"use_dictionary": False, "column_encoding": {"x": "DELTA_BYTE_ARRAY"}}),
    "plain": (STRINGS, {"use_dictionary": False, "write_statistics": False}),
    "fixed width": (STRINGS.cast(pa.binary(2000)), {}),
    "in lists": (pa.ListArray.from_arrays(np.arange(2001), STRINGS), {}),
    "in records": (pa.StructArray.from_arrays([STRINGS], ["inner"]), {}),
    "long lists": (pa.FixedSizeListArray.from_arrays(np.zeros(2**21, np.int8), 2**20), {}),
    "constant": (np.zeros(2**21, np.int8), {}),
}


@pytest.mark.parametrize("way", EXPANDING)
def test_parquet_expands_no_further_however_it_is_stored(tmp_path, monkeypatch, way):
    cells, keys = EXPANDING[way]
    table = pa.table({"x": cells})
    parquet.write_table(table, tmp_path / "t", compression="zstd", **keys)
    monkeypatch.setattr(limits, "EXPANSION_EXEMPT_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 300 times its size"):
        raw(tmp_path / "t")


def test_a_long_parquet_cell_is_refused(tmp_path):
    parquet.write_table(pa.table({"x": repeated(2**17 + 1, 4), "y": [0, 1] * 2}), tmp_path / "t")
    with pytest.raises(InputError, match="column 'x': a cell is longer than the limit"):
        raw(tmp_path / "t")


def test_shared_strings_count_for_each_cell(tmp_path, monkeypatch):
    frame = pd.DataFrame({"text": ["a" * 30_000] * 400, "y": [0, 1] * 200})
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    frame.to_stata(tmp_path / "t.dta", version=118, convert_strl=["text"])
    monkeypatch.setattr(limits, "EXPANSION_EXEMPT_BYTES", 2**20)
    monkeypatch.setattr(limits, "MAX_EXPANSION", 100)
    for name in ("t.xlsx", "t.dta"):
        with pytest.raises(InputError, match="limit of 100 times its size"):
            raw(tmp_path / name)
