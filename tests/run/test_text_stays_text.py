"""Users' text in the files that a run writes."""

import csv
import io

import pandas as pd
import pytest
from commands import admitted
from omegaconf import OmegaConf

from torch_hiso.run.storage.csv_text import write_csv

CELLS = ["b\r=3+3", "b\n@x", "a;=2+2", 'a;"+b', "a\t-b", " =1", "=1;=2", "a\rb", "a;-1", "a;b"]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_way_of_splitting_a_csv_file_frees_a_formula(tmp_path, separator):
    write_csv(tmp_path / "t", ["first", "second"], [[cell, cell] for cell in CELLS])
    text = io.StringIO((tmp_path / "t").read_bytes().decode(), newline="")
    cells = [cell.strip() for row in csv.reader(text, delimiter=separator) for cell in row]
    assert not [c for c in cells if c.startswith(("=", "+", "-", "@")) and not c.startswith("-1")]


def test_cells_come_back_whole(tmp_path):
    write_csv(tmp_path / "t", ["text", "number"], [[cell, -1.5] for cell in CELLS])
    table = pd.read_csv(tmp_path / "t")
    assert table.text.str.replace("'", "").tolist() == CELLS
    assert table.text.tolist()[-3:] == CELLS[-3:]
    assert table.number.tolist() == [-1.5] * len(CELLS)


@pytest.mark.parametrize("typed", [r"\${oc.env:HOME}", r"a\\\${seed}", r"\${", r"a\b"])
def test_the_saved_config_gives_the_values_of_the_run(typed):
    settings, record = admitted("data=file", f"data.path='{typed}'", f"data.drop=['{typed}']")
    saved = OmegaConf.create(record.yaml)
    assert "/" not in settings.job.data.path
    assert saved.data.path == saved.data.drop[0] == settings.job.data.path
