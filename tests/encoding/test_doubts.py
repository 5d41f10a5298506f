"""A guess that could make the model wrong stops the run, and an ordinary file does not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from data_helpers import doubts_of, labels_of, predicted, raw, report, write
from pyarrow import parquet

from torch_hiso.base.settings.data import parse_options
from torch_hiso.encoding.load import load_dataset
from torch_hiso.errors import DoubtError, InputError

ROWS = 120
RANDOM = np.random.default_rng(0)
AGES = RANDOM.integers(20, 80, ROWS)
BMI = RANDOM.normal(27, 4, ROWS).round(1)
ILL = RANDOM.integers(2, size=ROWS)
X = RANDOM.normal(size=(ROWS, 3))


@pytest.fixture
def table(tmp_path):
    def save(sep=",", **columns):
        columns = {"age": AGES} | {k: np.resize(v, ROWS) for k, v in columns.items()}
        frame = pd.DataFrame(columns).assign(y=columns.get("y", ILL))
        return write(tmp_path / "t.csv", frame.to_csv(index=False, sep=sep))

    return save


def some(cells, *others):
    """The `cells`, with every tenth replaced."""
    return [others[at // 10 % len(others)] if at % 10 == 9 else c for at, c in enumerate(cells)]


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        (some(AGES, 999), "{x:[999]}"),
        (some(AGES, -1), "{x:[-1]}"),
        (some(BMI, 99.9), "{x:[99.9]}"),
        (some(AGES + 1950, 0), "{x:[0]}"),
        (some([1, 2, 3, 4, 5] * 24, 98, 99), "{x:[98,99]}"),
        (some([1, 2] * 60, 7), "{x:[7]}"),
        (some(np.geomspace(1e3, 4e5, ROWS).round(), 999_999), "{x:[999999]}"),
        (some(["Male", "Female"] * 60, "M"), "'M' and 'Male'"),
        (some(BMI, "35.1 H", "17.0 L"), "'35.1 H'"),
        (some(BMI, "high"), "'high'"),
        (some(BMI, "27%"), "'27%'"),
        (some([f"${age}" for age in AGES], "€30"), "'€30'"),
        ([f"{bmi} kg/m2" for bmi in BMI], "with a unit"),
        (["042", "250", "401"], "data.text"),
        ([f"{age % 28 + 1}/12/{age + 15}" for age in AGES], "all four digits"),
        (some([f"2020-01-{age % 28 + 1:02}" for age in AGES], "1900-01-01"), "1900-01-01"),
        (["EU", "NA", "AS"], "{x:[]}"),
        ([str(row) for row in X], "Parquet"),
        ([f"tensor({row.tolist()})" for row in X], "Parquet"),
    ],
)
def test_a_doubt_names_its_column_and_yields_to_accept(table, cells, said):
    (doubt,) = doubts_of(path := table(x=cells))
    assert "'x'" in doubt
    assert said in doubt
    for column in ("X", 1):
        assert f"Accepted by data.accept: {doubt}" in report(raw(path, accept=[column]))
    assert doubts_of(path, accept=["age"]) == [doubt]
    assert doubts_of(path, drop=["x"]) == []


@pytest.mark.parametrize(
    "cells",
    [
        [999, *AGES[1:]],
        [250, 500, 1000],
        [0, 1, 10, 100, 1000],
        [-10, 0, 10],
        [88, 94, 95, 96, 97, 98, 99, 100],
        ["A", "AB", "B", "O"],
        [-1, 0, 1],
        some([0] * 80 + list(range(1000, 41_000, 1000)), 99_999),
        some(BMI, "unknown", "Not done", "refused"),
        ["lost", *BMI[1:]],
        some(BMI, "<18"),
        some([f"{age}%" for age in AGES], 0),
        some([f"{age}%" for age in AGES], 0.45),
        [f"{age % 28 + 1}/12/{age % 20:02}" for age in AGES],
        ["YES", "NO", "NA"],
        [f"Dr {at}" for at in range(24)],
        [f"({low}, {low + 5}]" for low in range(0, 80, 5)],
        [f"{low}-{low + 4}" for low in range(0, 80, 5)],
        [f"{value:.3f}" for value in BMI * 5],
        [12, 1.253, 1.25],
        range(1, ROWS + 1),
    ],
)
def test_an_ordinary_column_is_no_doubt(table, cells):
    assert doubts_of(table(x=list(cells))) == []


@pytest.mark.parametrize(
    ("name", "values", "each", "count"),
    [
        ("who", 120, 4, 1),
        ("patient", 30, 4, 1),
        ("Name", 50, 6, 1),
        ("state", 50, 4, 0),
        ("town", 120, 10, 0),
    ],
)
def test_many_names_with_a_few_rows_each(tmp_path, name, values, each, count):
    rows = np.arange(values * each)
    frame = pd.DataFrame({name: [f"n{at // each}" for at in rows], "x": rows % 7, "y": rows % 2})
    path = write(tmp_path / "t", frame.to_csv(index=False))
    assert len(doubts_of(path)) == count
    assert doubts_of(path, cluster=name) == doubts_of(path, text=[name]) == []


def test_a_resumed_run_keeps_the_rows_that_it_began_with(table):
    options = parse_options({"name": "file", "path": table(x=some(AGES, 999))})
    dataset = load_dataset(replace(options, is_resumed=True), agents=1, seed=0, own=range(1))
    assert "several cells have 999" in report(dataset)


def test_na_is_a_gap_in_a_file_that_has_it_among_numbers(table):
    assert doubts_of(table(state=["CA", "TX", "NA"], bmi=some(BMI, "NA"))) == []


def test_all_doubts_and_an_error_come_in_one_message(table):
    path = table(a=some(AGES, 999), b=some(AGES, "27%"), c=["805", "1.253"], y=some(ILL, -100))
    with pytest.raises(DoubtError) as refusal:
        raw(path)
    for word in ("{a:[999]}", "'27%'", "data.decimal", "{y:[-100]}", "3 doubts"):
        assert word in str(refusal.value)


def test_a_point_may_be_a_thousands_mark(table):
    cells = ["805", "1.253", "12.470"]
    for mark, values in (("comma", [805, 1253, 12470]), ("point", [805, 1.253, 12.47])):
        assert raw(table(";", x=cells), decimal=mark).train.features[:3, 1].tolist() == values
    assert raw(table(";", x=cells, bmi=BMI)).train.features[1, 1] == 1.253
    assert raw(table(";", x=cells, bmi=["27,5"])).train.features[1, 1] == 1253


@pytest.mark.parametrize(
    ("name", "first"),
    [("id", 0), ("PatientID", 0), ("record_no", 0), ("serial", 512), ("n", 0), ("n", 240)],
)
def test_an_id_is_doubted_where_it_predicts_the_label(table, name, first):
    ids = {name: first + np.arange(ROWS)}
    assert "data.drop" in doubts_of(table(**ids, y=np.sort(ILL)))[0]
    assert doubts_of(table(**ids, y=np.sort(ILL)), use=[name]) == []
    assert doubts_of(table(**ids)) == []


@pytest.mark.parametrize("name", ["CustomerNumber", "eid", "SEQN", "account"])
def test_an_id_with_gaps_is_doubted_by_its_name_or_its_order(table, name):
    ids, labels = 7 * np.arange(ROWS) + 300, np.sort(ILL)
    assert "data.drop" in doubts_of(table(**{name: ids}, y=labels))[0]
    # Out of order, an amount that decides the label looks just the same.
    order = np.argsort(BMI)
    assert len(doubts_of(table(**{name: ids[order]}, y=labels[order]))) == (name != "account")


@pytest.mark.parametrize(
    ("labels", "keys", "count"),
    [
        ([0, 1, -100], {}, 1),
        ([0, 1, 2, -1], {}, 1),
        ([0, 1, 9], {"negative": [0]}, 1),
        ([0, 1, "unknown"], {}, 1),
        ([1, 2, 8], {}, 1),
        (["cat", "dog", "unlabeled"], {}, 1),
        (["No", "Yes", "Y"], {}, 1),
        (["No", "N", "Yes"], {"negative": ["No"]}, 1),
        (["No", "N", "Yes", "Y"], {"negative": ["No", "N"]}, 0),
        (["no", "yes", "Not Reported"], {"negative": ["no"]}, 1),
        ([*["no", "yes"] * 59, "no", "yess"], {}, 1),
        ([0, 1, 9], {"negative": [0, 9]}, 0),
        ([0, 1, -100], {"missing": [-100]}, 0),
        ([-1, 0, 1], {}, 0),
        ([-2, -1, 0, 1, 2], {}, 0),
        ([4, 9], {}, 0),
        (list(range(10)), {}, 0),
        ([0, 1, 2, "3+"], {}, 0),
        (["no", "yes", "unknown"], {}, 0),
    ],
)
def test_labels_that_stand_for_none(table, labels, keys, count):
    assert len(doubts_of(table(y=labels), **keys)) == count


def test_a_column_called_label_is_not_passed_over_for_the_last(tmp_path):
    frame = pd.DataFrame({"label": ILL, "age": AGES, "split": ["train", "test"] * 60})
    path = write(tmp_path / "t", frame.to_csv(index=False))
    assert "data.target" in doubts_of(path)[0]
    assert labels_of(raw(path, target="label")) == ILL.tolist()


def test_a_column_of_folds_is_not_taken_for_the_label(tmp_path):
    columns = {"sentiment": ILL, "embedding": X.tolist(), "fold": np.arange(ROWS) % 5}
    parquet.write_table(pa.table(columns), path := tmp_path / "rows.parquet")
    assert "'fold'" in doubts_of(path)[0]
    assert labels_of(raw(path, target="sentiment")) == ILL.tolist()


def test_comments_that_describe_each_column_are_no_header(tmp_path):
    notes = "#Age at entry\tStatus\n#NUMBER\tSTRING\n#1\t1\n"
    rows = "".join(f"{age}\t{ill}\n" for age, ill in zip(AGES, ILL, strict=True))
    dataset = raw(write(tmp_path / "t", f"{notes}AGE\tSTATUS\n{rows}"))
    assert [field.name for field in dataset.encoding.layout.fields] == ["AGE", "STATUS"]
    assert dataset.train.features[:, 0].tolist() == AGES.tolist()


@pytest.mark.parametrize(
    ("mark", "keys"),
    [(-100, {"missing": [-100]}), (-1, {"missing": {"y": [-1]}}), (np.nan, {})],
)
def test_rows_of_an_array_without_a_label_are_left_out(tmp_path, mark, keys):
    labels, path = np.array(some(ILL, mark)), tmp_path / "rows.npz"
    np.savez(path, X=X, y=labels)
    dataset, kept = raw(path, test_path=path, **keys), np.isin(labels, (0, 1))
    for rows in (dataset.train, dataset.test):
        assert np.array_equal(rows.features, X[kept])
        assert np.array_equal(rows.labels, ILL[kept])
    assert len(predicted(dataset, tmp_path, path)[0]) == ROWS


def test_a_file_with_a_column_for_each_class(tmp_path):
    np.save(path := tmp_path / "rows.npy", X)
    frame = pd.get_dummies(np.resize(["cat", "dog", "owl"], ROWS), dtype=int)
    labels = write(tmp_path / "labels.csv", frame.to_csv())
    assert "a column for each class" in doubts_of(path, labels=labels)[0]
    assert labels_of(raw(path, labels=labels, target="dog")) == frame.dog.tolist()


def test_sparks_dense_and_sparse_vectors(tmp_path):
    dense = {"type": 1, "size": None, "indices": None, "values": [1.0, 2.0, 3.0]}
    sparse = {"type": 0, "size": 3, "indices": [2], "values": [5.0]}
    empty = {"type": 0, "size": 3, "indices": [], "values": []}
    columns = {"label": [0, 1, 0, 1], "features": [sparse, dense, empty, dense]}
    parquet.write_table(pa.table(columns), path := tmp_path / "rows.parquet")
    assert raw(path).train.features.tolist() == [[0, 0, 5], [1, 2, 3], [0, 0, 0], [1, 2, 3]]


@pytest.mark.parametrize("features", [{"embedding": X[:4].tolist()}, {"age": AGES[:4]}])
def test_images_are_no_fault_unless_they_are_used(tmp_path, features):
    images = [{"bytes": bytes([at]) * 200_000, "path": "a.png"} for at in range(4)]
    columns = {"image": images, **features, "label": [0, 1, 0, 1]}
    parquet.write_table(pa.table(columns), path := tmp_path / "rows.parquet")
    expected = np.reshape(*features.values(), (4, -1))
    assert np.array_equal(raw(path, use=list(features)).train.features, expected)
    with pytest.raises(InputError, match="'image': a cell is longer"):
        raw(path, target="image")


@pytest.mark.parametrize("is_zip", [True, False])
def test_a_file_of_torch_save_is_named(tmp_path, is_zip):
    torch.save(torch.ones(3), path := tmp_path / "rows.pt", _use_new_zipfile_serialization=is_zip)
    with pytest.raises(InputError, match=r"torch\.save.*safetensors"):
        raw(path)
