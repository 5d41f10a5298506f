"""The CSV files that we write: text stays text, and a failed write loses nothing."""

import csv

import pytest

from torch_hiso.run.storage.csv_text import write_csv


def test_formulas_are_disarmed_and_numbers_are_not(tmp_path):
    formulas = [f"{start}SUM(A1)" for start in "=+-@\t＝＋－＠"] + ["-1+1"]
    harmless = ["-2", "+1.5e-3", "a=b"]
    write_csv(tmp_path / "out.csv", formulas + harmless, [formulas + harmless])
    with (tmp_path / "out.csv").open(newline="", encoding="utf-8") as file:
        assert list(csv.reader(file)) == [[f"'{cell}" for cell in formulas] + harmless] * 2


def test_a_write_that_fails_halfway_leaves_only_the_old_file(tmp_path):
    def rows():
        yield ["new"]
        raise OSError("the disk is full")

    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(OSError, match="the disk is full"):
        write_csv(path, ["name"], rows())
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {"out.csv": "old"}
