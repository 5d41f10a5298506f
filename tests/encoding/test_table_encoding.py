import gzip
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from data_helpers import (
    dense,
    doubts_of,
    encoded_by_pandas,
    load,
    load_sites,
    patients,
    report,
    write,
)
from scipy import sparse
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_hiso.errors import InputError


@pytest.fixture
def saved(tmp_path):
    return lambda frame, name="table": write(tmp_path / name, frame.to_csv(index=False))


def with_labels(*labels):
    return pd.DataFrame({"x": np.arange(len(labels)) / 7, "y": labels})


def test_numbers_equal_imputer_and_scaler(saved):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal([0, 1e6, 0, 0.1], [1, 1, 1e-9, 0], (80, 4)))
    frame = frame.mask(generator.random(frame.shape) < 0.2).add_prefix("x")
    frame["y"] = np.arange(80) % 3
    train, test = frame[:50], frame[50:]
    dataset = load(saved(train), test_path=saved(test.iloc[:, ::-1], "test"))
    steps = make_pipeline(SimpleImputer(), StandardScaler()).fit(train.iloc[:, :4])
    for rows, part in ((dataset.train, train), (dataset.test, test)):
        np.testing.assert_allclose(rows.features, steps.transform(part.iloc[:, :4]), atol=1e-8)
    assert f"mean: {train.isna().sum().sum()}," in report(dataset)


def test_one_hot_columns_stay_zero_or_one(saved):
    frame = patients()
    features = load(saved(frame)).train.features
    assert np.array_equal(features[:, 1:4], pd.get_dummies(frame.town))


def test_many_categories_come_out_sparse(saved):
    frame = patients(3000).assign(town=[f"t{i % 700:03}" for i in range(3000)])
    frame.loc[5, "town"] = None
    features = load(saved(frame), accept=["town"]).train.features
    assert isinstance(features, sparse.csr_array)
    assert features.has_canonical_format
    expected = encoded_by_pandas(frame.iloc[:, :-1])
    expected[:, [0, -1]] = StandardScaler().fit_transform(expected[:, [0, -1]])
    np.testing.assert_allclose(dense(features), expected, atol=1e-12)


def test_target_and_drop_by_name_or_index(saved):
    frame = patients()
    for keys in ({"target": "Town", "drop": ["outcome"]}, {"target": 1, "drop": [-1]}):
        dataset = load(saved(frame), standardize=False, **keys)
        assert np.array_equal(dataset.train.features, frame[["age", "dose"]])
        assert dataset.encoding.classes.tolist() == ["Genève", "New York", "Oslo"]


def test_an_id_is_named_and_left_out_unless_asked_for(saved):
    frame = patients()
    frame.insert(0, "name", [f"p{i}" for i in range(60)])
    frame.insert(0, "row", range(60))
    dataset = load(saved(frame))
    assert "'name' looks like an id or free text" in report(dataset)
    assert "'row': it looks like an id" in report(dataset)
    assert dataset.train.features.shape == (60, 6)
    assert load(saved(frame), text=["name"]).train.features.shape == (60, 66)


def test_stray_words_are_named_and_filled(saved):
    frame = patients().astype({"dose": object})
    frame.loc[[0, 8], "dose"] = ["about 5", "lost"]
    assert "2 cells such as 'about 5', 'lost'" in doubts_of(saved(frame))[0]
    dataset = load(saved(frame), standardize=False, numeric=["dose"])
    assert "'about 5', 'lost'), first on line 2" in report(dataset)
    assert dataset.train.features[8, -1] == pytest.approx(frame.dose.drop([0, 8]).mean())


def test_codes_with_a_word_are_categories_unless_asked_otherwise(saved):
    frame = patients().assign(age=["0", "1", "1.0", "2", "3+"] * 12)
    assert load(saved(frame)).encoding.layout.fields[0].categories == ("0", "1", "2", "3+")
    assert load(saved(frame), numeric=["age"]).encoding.layout.fields[0].fill == 1


def test_numbers_with_units_are_named(saved):
    frame = patients().assign(town=[f"{1 + i % 20} kg" for i in range(60)])
    assert "'town': cells such as '1 kg', '2 kg' look like numbers" in doubts_of(saved(frame))[0]


def test_own_missing_marks_replace_the_usual(tmp_path):
    path = write(tmp_path / "t", "x,region,y\n-9.0,NA,a\n2,EU,b\n4,NA,a\n-9,EU,b\n")
    features = load(path, missing=[-9], standardize=False).train.features
    assert features.tolist() == [[3, 0, 1], [2, 1, 0], [4, 0, 1], [3, 1, 0]]


def test_spellings_of_a_category(saved):
    frame = patients(8).assign(town=["Oslo", "oslo", "Oslo.", "Oslo", "Aa", "AA", "Aa", "AA"])
    assert load(saved(frame)).encoding.layout.fields[1].categories == ("AA", "Aa", "Oslo")
    assert len(load(saved(frame), spellings="keep").encoding.layout.fields[1].categories) == 5


def test_numeric_labels_are_sorted_as_numbers(saved):
    dataset = load(saved(with_labels("1", "1.0", "+1", "10", "2", "?", "-1")), accept=["y"])
    assert dataset.encoding.classes.tolist() == [-1, 1, 2, 10]
    assert dataset.train.labels.tolist() == [1, 1, 1, 3, 2, 0]
    assert "1 without a label" in report(dataset)


def test_long_integer_labels_stay_apart(saved):
    labels = ["9007199254740992", "9007199254740993"]
    assert load(saved(with_labels(*labels * 2))).encoding.classes.tolist() == labels


def test_labels_that_differ_by_case(saved):
    dataset = load(saved(with_labels("Yes", "yes", "yes", "No", "no.", "No")))
    assert dataset.encoding.classes.tolist() == ["No", "yes"]
    assert dataset.encoding.labels.class_index("YES") == 1
    letters = saved(with_labels("a", "A", "b", "a"))
    with pytest.raises(InputError, match=r"data\.spellings"):
        load(letters)
    assert load(letters, spellings="keep").train.labels.tolist() == [1, 0, 2, 1]
    assert load(letters, spellings="merge").train.labels.tolist() == [0, 0, 1, 0]


def test_test_labels_match_loosely_or_are_named(saved):
    train = saved(with_labels("not ill", "ill", "ill"))
    dataset = load(train, test_path=saved(with_labels("ILL", "Notill.", None), "test"))
    assert dataset.test.labels.tolist() == [0, 1]
    assert "'ILL', 'Notill.' were read as 'ill', 'not ill'" in report(dataset)
    with pytest.raises(InputError, match=r"'dead' \(first on line 3\)"):
        load(train, test_path=saved(with_labels("ill", "dead"), "test"))


@pytest.mark.parametrize("target", ["dose", "age"])
def test_a_continuous_label_is_refused(saved, target):
    path = saved(patients(150))
    with pytest.raises(InputError, match=r"continuous.*data\.target"):
        load(path, target=target)
    assert len(load(path, target=target, many_classes=True).encoding.classes) > 50


def test_many_numbered_classes_are_not_continuous(saved):
    assert len(load(saved(with_labels(*[*range(200)] * 3))).encoding.classes) == 200


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "is empty"),
        ("x,y\n", {}, "No row has a label"),
        ("x,y\n1,a\n2,a\n", {}, "same class"),
        ("x,y\n1,a\n-inf,b\n", {}, "line 3, column 'x'.*infinite"),
        ("x,y\n1,a\n1e999,b\n", {}, "line 3, column 'x'.*infinite"),
        ("x\n1\n2\n", {}, r"single column.*data\.separator"),
        ("x,y\n1,a\n2,b\n", {"target": "z"}, "one of 'x', 'y'"),
        ("x,y\n1,a\n2,b\n", {"drop": ["y"]}, "is the label"),
        ("x,y\n1,a\n2,b\n", {"drop": ["x"]}, "No column is left"),
        ("x,y\nu,a\nv,b\n", {"numeric": ["x"]}, "no training row has a number"),
        ("x,y\n1,a\n2,b\n", {"index_base": 0}, r"data\.index_base is set"),
        ("x,y\n1,a\n2,b\n", {"sheet": 0}, r"data\.sheet is set"),
        ("x,y\n1,a\n2,b\n", {"test_path": "t", "test_fraction": 0.5}, "both set"),
        ('[{"x": 1, "y": 2}]', {}, "JSON"),
        (gzip.compress(b"x,y\n1,a\n2,b\n", mtime=0)[:-9], {}, "can't be unpacked"),
        (b"PAR1\0\0\0PAR1", {}, "Parquet, but can't be read"),
        (bytes(range(256)), {}, "is not text"),
        ("x,y\n1,é\n2,".encode() + b"\xe9\n", {}, "line 3: .*UTF-8.*type it again"),
        pytest.param("1," * 200_001 + "1\n", {}, "limit is 200,000", id="columns"),
    ],
)
def test_bad_tables_are_refused(tmp_path, content, keys, message):
    with pytest.raises(InputError, match=message):
        load(write(tmp_path / "table", content), **keys)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        load(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        load(tmp_path)


def test_too_many_classes_and_categories_are_refused(saved):
    with pytest.raises(InputError, match="10,000 classes"):
        load(saved(with_labels(*range(10_001))), many_classes=True)
    frame = pd.DataFrame({"x": [f"c{i}" for i in range(100_001)], "y": np.arange(100_001) % 2})
    with pytest.raises(InputError, match="100,000 categories"):
        load(saved(frame), text=["x"])


def test_a_file_that_expands_hugely_is_refused_in_little_memory(tmp_path):
    path = write(tmp_path / "huge.gz", gzip.compress(b"0" * 2**24) * 200)
    tracemalloc.start()
    with pytest.raises(InputError, match="decompresses to more than"):
        load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 2**20


@pytest.mark.parametrize("size", [100, 20_000])
def test_sites_count_the_values_that_they_share_once(tmp_path, size):
    rows = [f"n{index},{index % 7},{index % 2}\n" for index in range(size)]
    parts = rows[: size // 2], rows[size // 3 :]
    files = [write(tmp_path / f"{i}.csv", "name,x,y\n" + "".join(p)) for i, p in enumerate(parts)]
    pooled = write(tmp_path / "all.csv", "name,x,y\n" + "".join(parts[0] + parts[1]))
    counts = [
        re.search(r"about ([\d,]+) different", report(dataset))[1].replace(",", "")
        for dataset in (load_sites(files), load(pooled))
    ]
    assert counts[0] == counts[1]
    assert int(counts[0]) == pytest.approx(size, rel=0.2)
