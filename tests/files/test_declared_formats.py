"""Stata, SPSS, SAS and ARFF files, which declare their columns."""

import gzip
import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from data_helpers import (
    assert_predicts,
    case,
    encoded_by_pandas,
    field_of,
    labels_of,
    predicted,
    raw,
    report,
    write,
)

from torch_hiso.errors import InputError

CODES = pd.DataFrame(
    {
        "age": [30.5, np.nan, 50, 61, 47, 58],
        "ward": [1, 2, 3, 1, 2, 2],
        "town": ["Oslo", "Bern", "Oslo", "Bern", "Oslo", "Oslo"],
        "y": [0, 1, 0, 1, 1, 0],
    }
)
LABELS = {"ward": {1: "east", 2: "west", 3: "day"}, "y": {0: "well", 1: "ill"}}
NAMED = CODES.assign(
    **{name: pd.Categorical(CODES[name].map(by), list(by.values())) for name, by in LABELS.items()}
)


def assert_is(frame, dataset):
    np.testing.assert_allclose(dataset.train.features, encoded_by_pandas(frame.iloc[:, :-1]))
    assert labels_of(dataset) == frame.iloc[:, -1].tolist()


def spss(path, frame=CODES, labels=LABELS, **keys):
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, **keys)
    return path


@pytest.mark.parametrize("version", [114, 117, 119])
def test_stata_files_that_pandas_wrote(tmp_path, version):
    CODES.to_stata(tmp_path / "t", value_labels=LABELS, version=version)
    dataset = raw(tmp_path / "t")
    assert_is(NAMED, dataset)
    for path in (tmp_path / "t", write(tmp_path / "new", NAMED.to_csv(index=False))):
        assert_predicts(dataset, tmp_path, path, dataset.train.features)


def test_statas_missing_codes_and_dates(tmp_path):
    frame = pd.DataFrame({"x": [1, "a", 3], "on": pd.to_datetime([1, 2, 40], unit="D").date})
    keys = {"missing_user_values": {"x": ["a"]}, "variable_value_labels": {"x": {"a": "refused"}}}
    pyreadstat.write_dta(frame.assign(y=[0, 1, 0]), tmp_path / "t", **keys)
    assert raw(tmp_path / "t").train.features.tolist() == [[1, 1], [2, 2], [3, 40]]


@pytest.mark.parametrize("compress", [False, True])
def test_spss_missing_codes_are_gaps_in_features_and_labels(tmp_path, compress):
    coded = pd.concat([CODES.fillna(-9), CODES[:1].assign(y=9)])
    ranges = {"age": [{"lo": -99, "hi": -1}], "y": [9]}
    labels = LABELS | {"age": {-9: "refused"}}
    assert_is(
        NAMED, raw(spss(tmp_path / "t", coded, labels, missing_ranges=ranges, compress=compress))
    )


def test_a_column_with_labels_for_some_values_stays_numeric(tmp_path):
    path = spss(tmp_path / "t", labels={"ward": {1: "least", 3: "most"}})
    dataset = raw(path)
    assert_is(CODES, dataset)
    assert "only some values have a label" in report(dataset)
    new = spss(tmp_path / "new", CODES[:1], {"ward": {1: "least", 3: "most"}})
    assert_predicts(dataset, tmp_path, new, dataset.train.features[:1])


def test_keys_name_a_labelled_value_by_its_code_or_its_label(tmp_path):
    path = spss(tmp_path / "t")
    for day, east in ((3, 1), ("day", "east")):
        dataset = raw(path, missing={"ward": [day]}, recode={"ward": {east: "north"}})
        assert field_of(dataset, "ward").categories == ("north", "west")
    assert raw(path, numeric=["ward"]).train.features[:, 1].tolist() == CODES.ward.tolist()
    by_codes = raw(write(tmp_path / "codes", CODES.to_csv(index=False)), text=["ward"])
    assert "not met" not in assert_predicts(by_codes, tmp_path, path, by_codes.train.features)


@pytest.mark.parametrize("version", [5, 8, "portable"])
def test_transport_files(tmp_path, version):
    if version == "portable":
        pyreadstat.write_por(CODES, tmp_path / "t")
    else:
        pyreadstat.write_xport(CODES, tmp_path / "t", file_format_version=version)
    packed = write(tmp_path / "packed", gzip.compress((tmp_path / "t").read_bytes()))
    assert_is(CODES, raw(packed))


def test_a_sas_file_takes_its_value_labels_from_the_catalogue_beside_it(tmp_path):
    path = write(tmp_path / "trial.sas7bdat.gz", case("trial.sas7bdat.gz").read_bytes())
    columns = {"age": [30, np.nan, 50, 60], "ward": [1, 2] * 2, "seen": range(4)}
    frame = pd.DataFrame(columns | {"outcome": ["well", "well", "ill", "ill"]})
    assert_is(frame, raw(path))
    write(tmp_path / "formats.sas7bcat", gzip.decompress(case("trial.sas7bcat.gz").read_bytes()))
    assert_is(frame.assign(ward=pd.Categorical(["west", "east"] * 2, ["west", "east"])), raw(path))


def test_a_cut_file_is_refused(tmp_path):
    whole = spss(tmp_path / "t").read_bytes()
    for length in (20, 200, len(whole) - 30):
        with pytest.raises(InputError, match="SPSS, but can't be read"):
            raw(write(tmp_path / "cut", whole[:length]))


def test_the_trial_has_its_names_and_types(tmp_path):
    rows = io.StringIO(case("trial.arff").read_text().partition("@DATA")[2])
    names = ["age", "dose", "ward", "outcome"]
    frame = pd.read_csv(rows, names=names, quotechar="'", na_values="?", dtype={"ward": str})
    dataset = raw(case("trial.arff"))
    assert_is(frame, dataset)
    assert field_of(dataset, "daily dose").role == "number"
    assert dataset.encoding.classes.tolist() == ["well", "not well"]
    table, _, _ = predicted(dataset, tmp_path, case("trial.arff"), keep=["ward"])
    assert table.ward.tolist() == frame.ward.tolist()


HEAD = """% comment
@relation 'a, b'
@attribute "dose, mg" NUMERIC % per day
@attribute\tplace\t{ NA, 'Genève, 50%' , "it's", 'a\\'b'}
@attribute seen date "dd.MM.yyyy HH:mm"
@attribute class{0,1}
@data
"""


def test_quotes_comments_dates_and_sparse_rows(tmp_path):
    rows = """1.250, 'Genève, 50%', "02.01.1970 12:00", 1 % checked
?,"it's",?,0

{1 'a\\'b', 2 '01.02.1970 00:00'}
{0 2.5,2 ?,3 1}
"""
    frame = {
        "dose": [1.25, np.nan, 0, 2.5],
        "place": ["2", "3", "4", "1"],  # in declared order
        "seen": [1.5, np.nan, 31, np.nan],
        "class": [1, 0, 0, 1],
    }
    assert_is(pd.DataFrame(frame), raw(write(tmp_path / "t", (HEAD + rows).encode("utf-16"))))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "1,NA,?\n", "line 8: the row has 3 values"),
        (HEAD + "1,Rome,?,0\n", "line 8: 'Rome' is not a value of 'place'"),
        (HEAD + "1,'NA,?,0\n", "line 8: a quote"),
        (HEAD + "1,NA,?,0,{5}\n", "weights are not read"),
        (HEAD + "{7 1}\n", "not an attribute's index"),
        ("@relation r\n@attribute bag relational\n", "line 2: the type"),
    ],
)
def test_bad_arff_files_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        raw(write(tmp_path / "t", text))
