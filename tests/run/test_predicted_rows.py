"""A line for each row, and no prediction from a column that the model can't read."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import command_here, train_here
from data_helpers import write
from scipy.special import expit
from sklearn.metrics import accuracy_score, r2_score, roc_auc_score

from torch_hiso.base.settings.job import PredictSettings
from torch_hiso.base.settings.keys import read
from torch_hiso.errors import InputError
from torch_hiso.predict import predict
from torch_hiso.run.storage.csv_text import as_cell, number_lines, write_csv

# Its logit is 0.1 age - Bern + 2 Oslo - 3, and its mean age is 30.
STORED = Path(__file__).parents[1] / "stored" / "model_version_1.npz"


def predicted(folder, content, model=STORED, name="new.csv", site=None, keep=None, **keys):
    data = {"path": write(folder / name, content), **keys}
    settings = {"model": model, "output": folder / "out.csv", "site": site, "keep": keep}
    printed = predict(read(PredictSettings, settings | {"data": data}))
    table = pd.read_csv(folder / "out.csv")
    table.attrs["printed"] = "\n".join(printed)
    return table


def trained(folder, table, *overrides):
    path = write(folder / "train.csv", table.to_csv(index=False))
    train_here(folder / "run", "data=file", f"data.path={path}", "agents=2", *overrides)
    return folder / "run/model.npz"


def sample(rows=60):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, rows))
    return pd.DataFrame({"x": x, "z": z, "y": (x + rng.logistic(size=rows) > 0) * 1})


@pytest.mark.parametrize("empty", [[0], [2, 3], [5], [0, 4, 5]])
@pytest.mark.parametrize("keep", [None, ["age"]])
def test_an_empty_row_keeps_its_line(tmp_path, empty, keep):
    rows = pd.DataFrame({"age": np.arange(6.0), "town": "Oslo"})
    rows.loc[empty] = None
    table = predicted(tmp_path, rows.to_csv(index=False) + "\n", keep=keep)
    np.testing.assert_allclose(table.well, expit(0.1 * rows.age - 1))


def test_an_empty_row_of_a_sheet_keeps_its_line(tmp_path):
    rows = pd.DataFrame({"age": [None, 1, None, 3], "town": [None, "Oslo", None, "Oslo"]})
    rows.to_excel(workbook := io.BytesIO(), index=False)
    table = predicted(tmp_path, workbook.getvalue())
    np.testing.assert_allclose(table.well, expit(0.1 * rows.age - 1))


def test_an_empty_line_is_a_row_of_one_column(tmp_path):
    rows = sample()[["x", "z"]]
    model = trained(tmp_path, rows, "family=gaussian")
    table = predicted(tmp_path, "x\n1\n\n2\n\n", model)
    assert table.iloc[:, 0].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("column", "cells", "message"),
    [
        ("age", ["61 y"] * 19 + ["61"], "has words such as '61 y' in 19 rows"),
        ("age", [""] * 15 + ["40"] * 5, "is empty in 15 of 20 rows"),
        ("age", [*range(20, 37), 999, 999, 999], "several cells have 999"),
        ("town", ["NA"] * 20, "is empty in 20 of 20 rows"),
        ("town", ["OSL", "BRN"] * 9 + ["Oslo", "Bern"], "has '...', '...' in 18 rows"),
        ("town", ["Oslo"] * 14 + ["Berne"] * 6, "has 'Berne' in 6 rows"),
    ],
)
def test_a_column_that_is_mostly_unreadable_is_a_doubt(tmp_path, column, cells, message):
    content = pd.DataFrame({"age": [40] * 20, "town": "Oslo", column: cells}).to_csv(index=False)
    with pytest.raises(InputError, match=f"column '{column}':? {message}"):
        predicted(tmp_path, content)
    assert not (tmp_path / "out.csv").exists()
    assert predicted(tmp_path, content, accept=[column]).well.notna().sum() == 20


def test_a_few_words_get_no_prediction_and_a_few_new_categories_no_weight(tmp_path):
    content = "age,town,outcome\n40,Oslo,well\n61 y,Oslo,ill\n40,Rome,well\nNA,Bern,ill\n"
    table = predicted(tmp_path, content)
    np.testing.assert_allclose(table.well, expit([3, np.nan, 1, -1]))
    assert "(3 of 3 labelled rows)" in table.attrs["printed"]
    assert predicted(tmp_path, content, missing=["61 y", "NA"]).well[1] == pytest.approx(expit(2))


def test_a_column_that_training_often_lacked_may_be_empty(tmp_path):
    rows = sample()
    model = trained(tmp_path, rows.assign(z=rows.z.mask(rows.index < 24)))
    assert len(predicted(tmp_path, rows.assign(z=None).to_csv(index=False), model)) == 60
    with pytest.raises(InputError, match="'x' is empty"):
        predicted(tmp_path, rows.assign(x=None).to_csv(index=False), model)


def test_a_far_value_that_training_had_too_is_no_doubt(tmp_path):
    rows = sample()
    rows.loc[:5, "z"] = 99
    model = trained(tmp_path, rows, "data.accept=[z]")
    assert len(predicted(tmp_path, rows.to_csv(index=False), model)) == 60


def test_an_empty_column_of_offsets_is_a_doubt(tmp_path):
    model = trained(tmp_path, sample(), "data.offset=z")
    with pytest.raises(InputError, match="'z' is empty"):
        predicted(tmp_path, sample().assign(z=None).to_csv(index=False), model)


def test_a_test_file_is_doubted_too(tmp_path):
    test = write(tmp_path / "test.csv", sample().assign(x="61 y").to_csv(index=False))
    with pytest.raises(InputError, match=r"test\.csv, column 'x' has words"):
        trained(tmp_path, sample(), f"data.test_path={test}")


def test_a_model_of_sites_with_their_own_coding_needs_the_site(tmp_path):
    plain = sample().to_csv(index=False)
    scaled = sample().assign(x=lambda rows: rows.x * 100).to_csv(index=False)
    paths = write(tmp_path / "north.csv", plain), write(tmp_path / "south.csv", scaled)
    rule = "data.by_site={south:{scale:{x:0.01}}}"
    train_here(tmp_path, "data=sites", "data.paths=[{},{}]".format(*paths), rule)
    model = tmp_path / "model.npz"
    with pytest.raises(InputError, match="Set site to one of 'north', 'south'"):
        predicted(tmp_path, scaled, model)
    with pytest.raises(InputError, match="Set site to one of"):
        predicted(tmp_path, scaled, model, site="soth")
    right = predicted(tmp_path, plain, model, name="north.csv")["1"]
    for content, site in ((plain, "north"), (plain, "average"), (scaled, "south")):
        np.testing.assert_allclose(predicted(tmp_path, content, model, site=site)["1"], right)


@pytest.mark.parametrize("base", [0, 1])
def test_libsvm_rows_that_count_from_another_index_are_refused(tmp_path, base):
    def text(first):
        return "".join(f"{y} {first}:{x} {first + 1}:{z}\n" for x, z, y in sample().to_numpy())

    train_here(tmp_path, "data=file", f"data.path={write(tmp_path / 't', text(base))}", "agents=2")
    model = tmp_path / "model.npz"
    with pytest.raises(InputError, match=r"data\.index_base"):
        predicted(tmp_path, text(1 - base), model)
    moved = predicted(tmp_path, text(1 - base), model, index_base=1 - base)
    assert moved.equals(predicted(tmp_path, text(base), model))


def test_scores_are_weighted(tmp_path):
    rows = sample().assign(n=np.arange(60) % 5)
    model = trained(tmp_path, rows, "data.weights=n", "data.target=y")
    table = predicted(tmp_path, rows.to_csv(index=False), model)
    accuracy = accuracy_score(rows.y, table.prediction, sample_weight=rows.n)
    assert f"accuracy: {accuracy:.4f}" in table.attrs["printed"]
    assert (
        f"AUC: {roc_auc_score(rows.y, table['1'], sample_weight=rows.n):.4f}"
        in table.attrs["printed"]
    )


def test_r2_does_not_hang_on_the_outcomes_origin(tmp_path):
    rows = sample().assign(y=lambda rows: rows.y + 1e7)
    model = trained(tmp_path, rows, "family=gaussian")
    table = predicted(tmp_path, rows.to_csv(index=False), model)
    assert f" {r2_score(rows.y, table.iloc[:, 0]):.4g}," in table.attrs["printed"]


def test_the_labels_are_never_overwritten_and_a_killed_output_goes(tmp_path):
    np.save(tmp_path / "X.npy", np.ones((2, 3)))
    labels = write(tmp_path / "y.csv", "ill\nwell\n")
    keys = f"model='{STORED}'", f"data.path={tmp_path}/X.npy", f"data.labels={labels}"
    assert "overwrite data.labels" in command_here("torch_hiso.predict", *keys, f"output={labels}")
    assert Path(labels).read_text() == "ill\nwell\n"
    (tmp_path / f".out.csv.{'0a' * 16}.partial").touch()
    predicted(tmp_path, "age,town\n40,Oslo\n")
    assert not list(tmp_path.glob("*.partial"))


def test_the_quick_writers_agree_with_the_csv_module(tmp_path):
    rng = np.random.default_rng(0)
    cells = ["".join(rng.choice(list('a1 =-@",;\t\r\n＋'), rng.integers(5))) for _ in range(2000)]
    write_csv(tmp_path / "t.csv", cells, [])
    assert (",".join(map(as_cell, cells)) + "\n").encode() == (tmp_path / "t.csv").read_bytes()
    numbers = rng.normal(size=(500, 3)) * 10.0 ** rng.integers(-300, 300, (500, 3))
    lines = map(bytes.decode, number_lines(numbers))
    assert [list(map(float, row)) for row in csv.reader(lines)] == numbers.tolist()


def test_blocks_of_lines_join_up(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_hiso.base.blocks._CELLS", 48)
    rows = pd.DataFrame({"age": np.arange(12.0), "town": "Oslo"})
    rows.loc[[2, 5, 6, 11]] = None
    table = predicted(tmp_path, rows.to_csv(index=False), keep=["age"])
    np.testing.assert_allclose(table.well, expit(0.1 * table.age - 1))
    np.testing.assert_array_equal(table.age, rows.age)
