"""Codes, flags, missing marks, limits and dates, and the keys that say what a cell means."""

from datetime import timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from data_helpers import (
    assert_predicts,
    case,
    doubts_of,
    encoded_by_pandas,
    field_of,
    labels_of,
    patients,
    predicted,
    raw,
    report,
    write,
)

from torch_hiso.errors import InputError


@pytest.fixture
def column(tmp_path):
    """Saves cells as the column x, beside a label of 0 and 1."""

    def save(cells, name="t", **keys):
        frame = pd.DataFrame({"x": cells, "y": np.arange(len(cells)) % 2})
        return write(tmp_path / name, frame.to_csv(index=False, **keys))

    return save


def first_feature(path, **keys):
    return raw(path, **keys).train.features[:, 0].tolist()


@pytest.mark.parametrize("kind", ["csv", "parquet", "excel"])
def test_what_the_user_calls_text_is_never_a_number(tmp_path, kind):
    frame, path = pd.read_csv(case("codes.csv"), dtype={"code": str}), tmp_path / "t.xlsx"
    getattr(frame, f"to_{kind}")(path, index=False)
    dataset = raw(path, text=["code"])
    categories = field_of(dataset, "code").categories
    assert sorted(categories) == sorted(set(frame.code))
    one_hot = frame.code.to_numpy()[:, None] == np.array(categories)
    assert np.array_equal(dataset.train.features[:, :5], one_hot)
    assert_predicts(dataset, tmp_path, case("codes.csv"), dataset.train.features)


def test_a_code_that_training_lacked_is_not_its_numeric_twin(tmp_path, column):
    dataset = raw(column(["42", "7", "1e3"]), text=["x"])
    new = column(["042", "42", "1000"], "new")
    features = [[0] * 3, [0, 1, 0], [0] * 3]
    assert "'042', '1000'" in assert_predicts(dataset, tmp_path, new, features, accept=["x"])


def test_a_site_that_writes_all_its_codes_as_floats_shares_them(tmp_path, column):
    paths = [column(["1.0", "2.0", None], "a"), column(["1", "2"], "b")]
    dataset = raw(paths, text=["x"])
    assert dataset.train.features.tolist() == [[1, 0], [0, 1], [0, 0], [1, 0], [0, 1]]
    assert_predicts(dataset, tmp_path, paths[0], [[1, 0], [0, 1], [0, 0]])
    assert field_of(raw(column(["250", "250.0"]), text=["x"]), "x").categories == ("250", "250.0")


def test_a_sheets_own_numbers_keep_their_usual_names_as_text(tmp_path):
    pd.DataFrame({"x": [2.5, 0.05], "y": [0, 1]}).to_excel(tmp_path / "t.xlsx", index=False)
    assert field_of(raw(tmp_path / "t.xlsx", text=["x"]), "x").categories == ("0.05", "2.5")


def test_a_code_with_leading_zeros_is_a_doubt():
    assert "'042' is read as a number" in str(doubts_of(case("codes.csv")))


def test_kept_labels_stay_as_they_are_written(tmp_path):
    path = write(tmp_path / "t", "x,y\n1,042\n2,42\n3,042\n")
    dataset = raw(path, spellings="keep")
    assert labels_of(dataset) == ["042", "42", "042"]
    table, printed, _ = predicted(dataset, tmp_path, path)
    assert list(table) == ["prediction", "042", "42"]
    assert f"({(table.prediction == labels_of(dataset)).sum()} of 3 labelled" in printed


@pytest.mark.parametrize("words", [("False", "True"), ("FALSE", "TRUE"), ("false", "true")])
def test_true_is_1_at_another_site_and_in_predict(tmp_path, words):
    digits = pd.read_csv(case("flags_digits.csv"))
    frame = digits.assign(**{c: np.array(words)[digits[c]] for c in ("smoker", "outcome")})
    paths = [case("flags_digits.csv"), write(tmp_path / "words", frame.to_csv(index=False))]
    both = raw(paths)
    assert np.array_equal(both.train.features, pd.concat([digits, digits]).iloc[:, :3])
    assert labels_of(both) == digits.outcome.tolist() * 2
    assert labels_of(raw(paths[1])) == frame.outcome.tolist()
    for trained in paths:
        printed = [assert_predicts(raw(trained), tmp_path, p, digits.iloc[:, :3]) for p in paths]
        assert printed[0].splitlines()[-1] == printed[1].splitlines()[-1]


def test_true_among_other_words_or_other_numbers(column):
    assert field_of(raw(column(["True", "False", "unsure"] * 4)), "x").width == 3
    assert first_feature(column(["2.5", "TRUE", "3.5", "3"])) == [2.5, 3, 3.5, 3]


def test_a_missing_mark_that_looks_like_a_category(tmp_path):
    told = pd.read_csv(case("country.csv"), keep_default_na=False)
    printed = report(raw(case("country.csv"), accept=["country"]))
    assert f"no category: {(told.country == 'NA').sum()}, in 'country'" in printed
    assert "'NA' is read as missing, but looks like" in printed
    dataset = raw(case("country.csv"), missing={"country": []})
    assert np.array_equal(dataset.train.features, encoded_by_pandas(told.iloc[:, :-1]))
    assert "looks like" not in report(dataset)
    assert_predicts(dataset, tmp_path, case("country.csv"), dataset.train.features)


def test_a_site_whose_only_country_is_namibia(column):
    paths = [column(["ZA", "BW"] * 2, "a"), column(["NA", "NA"], "b")]
    assert "/b, column 'x': 'NA' is read as missing" in doubts_of(paths)[0]
    assert field_of(raw(paths, missing={"x": []}), "x").categories == ("BW", "NA", "ZA")
    assert "looks like" not in report(raw(column(["yes", "no", "NA"])))


def test_a_columns_own_marks_leave_the_usual_ones_among_numbers(tmp_path):
    path = write(tmp_path / "t", "x,z,y\n0,0,a\n?,?,b\n?,3,a\n2,3,b\n4,0.0,a\n0.0,4,b\n")
    rows = raw(path, missing={"x": [0]}).train.features
    assert rows.T.tolist() == [[3, 3, 3, 2, 4, 3], [0, 2, 3, 3, 0, 4]]


def test_the_marks_of_sas_and_spss_are_no_class():
    frame = pd.read_csv(case("label_marks.csv"), na_values=[".", "#NULL!"]).dropna()
    for keys in ({}, {"negative": [0]}):
        dataset = raw(case("label_marks.csv"), **keys)
        assert labels_of(dataset) == frame.outcome.tolist()
        assert "36 to train on, 4 without a label" in report(dataset)


@pytest.mark.parametrize(
    ("classes", "mark"),
    [("01", mark) for mark in ("-", "None", ".a", "..", "NaT", "#NV", "#SPILL!", "n.a.")]
    + [("ab", mark) for mark in (".", ".R", "#DIV/0!")],
)
def test_other_marks_among_labels(tmp_path, classes, mark):
    path = write(tmp_path / "t", "x,y\n1,{0}\n2,{2}\n3,{1}\n4,{0}\n".format(*classes, mark))
    dataset = raw(path, negative=[classes[0]], test_path=path)
    assert dataset.train.labels.tolist() == dataset.test.labels.tolist() == [0, 1, 0]
    assert "of 3 labelled rows" in predicted(dataset, tmp_path, path)[1]


@pytest.mark.parametrize("labels", [["+", "-"], ["Mild", "None", "Severe"], [".c", ".h", ".py"]])
def test_marks_that_are_fair_classes(tmp_path, labels):
    path = write(tmp_path / "t", "x,y\n" + "".join(f"{i}.5,{y}\n" for i, y in enumerate(labels)))
    assert labels_of(raw(path)) == labels


def test_a_limit_is_read_as_its_number(tmp_path, column):
    frame, dataset = pd.read_csv(case("detection_limit.csv")), raw(case("detection_limit.csv"))
    assert (
        dataset.train.features[:, 1].tolist() == frame.dose.str.lstrip("<").astype(float).tolist()
    )
    assert "limits read as the number after the sign ('<0.1'" in report(dataset)
    cells = ["< 0,5"] * 9 + ["≥10", "<=2", "1,5", ">1.000,5"]
    values = [0.5] * 9 + [10, 2, 1.5, 1000.5]
    assert first_feature(column(cells, sep=";")) == values
    assert_predicts(raw(column([1, 2])), tmp_path, column(["<3", ">4"], "new"), [[3], [4]])
    assert field_of(raw(column(["<18", "18-65", ">65"] * 3)), "x").width == 3


MOMENTS = pd.Series(pd.to_datetime("1999-12-25") + pd.to_timedelta(np.arange(40) * 1e6 + 7, "s"))


def days(moments):
    return ((moments - pd.Timestamp(0)) / pd.Timedelta(days=1)).tolist()


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d%b%Y"),
        *("%d-%b-%y", "%B %d, %Y", "%a, %d %B %Y", "%Y-%m-%dT%H:%M:%SZ", "%d%b%Y:%H:%M:%S"),
        *("%Y-%m-%d %H:%M:%S.250+05:30", "%m/%d/%Y %I:%M %p"),
    ],
)
def test_dates_are_days_since_1970(tmp_path, column, form):
    cells = MOMENTS.dt.strftime(form)
    known = "ISO8601" if form.startswith("%Y-") else form
    expected = days(pd.to_datetime(cells, format=known, utc=True).dt.tz_localize(None))
    dataset = raw(column(cells))
    np.testing.assert_allclose(dataset.train.features[:, 0], expected, rtol=1e-14)
    # The 5th of January shows no order, which the model then supplies.
    assert_predicts(dataset, tmp_path, column(cells[1:2], "new"), [expected[1:2]])


def test_a_year_of_two_digits_lies_between_1969_and_2068(column):
    expected = days(pd.Series(pd.to_datetime(["1969-01-31", "2068-12-30"])))
    assert first_feature(column(["31-Jan-69", "30-Dec-68"]), accept=["x"]) == list(expected)


def test_typed_dates_and_times_of_day(tmp_path, column):
    frame = pd.DataFrame({"x": MOMENTS, "at": MOMENTS.dt.time, "y": np.arange(40) % 2})
    expected = np.transpose([days(MOMENTS), np.mod(days(MOMENTS), 1) * 24])
    for save in (frame.to_parquet, frame.to_excel, frame.to_csv):
        save(tmp_path / "t.xlsx", index=False)
        np.testing.assert_allclose(raw(tmp_path / "t.xlsx").train.features, expected, atol=1e-9)
    assert first_feature(column(["12:15 AM", "9:30", "1:45 pm"])) == [0.25, 9.5, 13.75]


@pytest.mark.parametrize("cells", [["1:20", "1:40"], ["2:10", "1:160"], ["1.2.10", "1.3.11"]])
def test_ratios_and_versions_are_no_times(column, cells):
    assert field_of(raw(column(cells * 3)), "x").role == "text"


def test_an_order_of_day_and_month_that_cannot_be_told_is_asked_for(tmp_path, column):
    path = column(["01/01/1970", "02/01/1970"])
    with pytest.raises(InputError, match=r"line 3.*data\.date_order=dmy or data\.date_order=mdy"):
        raw(path)
    assert first_feature(path, date_order="dmy") == [0, 1]
    assert first_feature(path, date_order="mdy") == [0, 31]
    assert field_of(raw(path, text=["x"]), "x").width == 2
    with pytest.raises(InputError, match=r"data\.date_order"):
        predicted(raw(column(["1970-01-01", "1970-02-01"], "iso")), tmp_path, path)
    other = write(tmp_path / "two", "x,z,y\n02/01/1970,13/01/1970,0\n03/01/1970,,1\n")
    assert first_feature(other) == [1, 2]
    sites = [column(["13/01/1970", "02/01/1970"], "eu"), column(["01/02/1970"] * 2, "us")]
    assert first_feature(sites, by_site={"us": {"date_order": "mdy"}}) == [12, 1, 1, 1]


def test_dates_that_contradict_each_other_or_the_key(tmp_path, column):
    with pytest.raises(InputError, match="some dates start with the day"):
        raw(column(["13/01/2024", "01/13/2024"]))
    with pytest.raises(InputError, match="does not fit"):
        raw(column(["13/01/2024", "01/02/2024"]), date_order="mdy")
    sites = [column(["2024-01-31", "2024-02-01"], "a"), column([45000, 45001], "b")]
    with pytest.raises(InputError, match="dates at a but numbers at b"):
        raw(sites)
    with pytest.raises(InputError, match="training had dates"):
        predicted(raw(sites[0]), tmp_path, sites[1])


def test_use_picks_the_features_and_sites_need_share_no_others(tmp_path):
    frame = patients()
    paths = [
        write(tmp_path / name, part.to_csv(index=False))
        for name, part in (("a", frame), ("b", frame.drop(columns="town").assign(note="x")))
    ]
    dataset = raw(paths, use=["dose", "Age"], target="outcome")
    assert np.array_equal(dataset.train.features, pd.concat([frame, frame])[["age", "dose"]])
    assert_predicts(dataset, tmp_path, paths[1], frame[["age", "dose"]])


def test_recode_changes_each_cell_once_and_is_remembered(tmp_path):
    path = write(tmp_path / "t", "x,sex,y\nlow,F,1\n2.0,Female,2\n9,M,2.0\nLOW,NA,1\n")
    recode = {"x": {"low": 1, 9: None}, "sex": {"F": "Female", "NA": "M"}, "y": {1: 2, 2: 1}}
    dataset = raw(path, recode=recode, test_path=path)
    rows = [[1, 1, 0], [2, 1, 0], [4 / 3, 0, 1], [1, 0, 1]]
    np.testing.assert_allclose(dataset.train.features, rows)
    assert labels_of(dataset) == [2, 1, 1, 2]
    assert dataset.test.labels.tolist() == [1, 0, 0, 1]
    assert assert_predicts(dataset, tmp_path, path, rows) == assert_predicts(
        dataset, tmp_path, path, rows, recode=recode
    )
    assert "lists 'W' for 'sex', but no cell" in report(raw(path, recode={"sex": {"W": "F"}}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"use": ["weight"]}, "data.use names the column 'weight'"),
        ({"use": ["age"], "drop": ["age"]}, "data.use does too"),
        ({"use": ["age"], "text": ["dose"]}, "data.use does not"),
        ({"use": ["age", "outcome"]}, "Name the label"),
        ({"recode": {"weight": {1: 2}}}, "data.recode names the column"),
        ({"recode": {"age": 3}}, "data.recode.age is 3. Set it to new values"),
        ({"missing": {"weight": [0]}}, "data.missing names the column"),
        ({"by_site": {"east": {}}}, "not one site. Use one of 'plain'"),
        ({"by_site": {"plain": {"recod": {}}}}, r"Did you mean data\.by_site\.plain\.recode"),
        ({"by_site": {"plain": {"sheet": 1}}}, "does not use it"),
        ({"by_site": {"plain": {"scale": {"age": 0}}}}, "other than 0"),
        ({"by_site": {"plain": {"scale": {"outcome": 2}}}}, "no feature of plain numbers"),
        ({"by_site": {"plain": {"rename": {"years": "age"}}}}, "renames the column 'years'"),
        ({"by_site": {"plain": {"rename": {"dose": "age"}}}}, "two columns called 'age'"),
    ],
)
def test_bad_column_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        raw(case("plain.csv"), **keys)


def test_one_notice_for_each_kind_of_thing(tmp_path):
    frame = pd.concat([pd.DataFrame(columns=[f"e{n}" for n in range(70)]), patients()])
    path = write(tmp_path / "t", frame.to_csv(index=False))
    (notice,) = [str(r) for r in raw(path, target="outcome").remarks if r.level == "notice"]
    assert "'e0' is empty" in notice
    assert "'e8' and 61 more" in notice
    assert "The label is the last column, 'outcome'" in report(raw(path))


def test_a_spreadsheets_numbers_among_dates_are_dates(tmp_path, column):
    # In Excel, 45292 is 2024-01-01, which is day 19723 since 1970.
    dataset = raw(column(["2024-01-03", "45292", "45293.5", "45295", "99"]))
    assert dataset.train.features[:4, 0].tolist() == [19725, 19723, 19724.5, 19726]
    assert "'99'" in report(dataset)
    assert_predicts(dataset, tmp_path, column(["45300", "2024-01-01"], "new"), [[19731], [19723]])


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        ([45292, 45300, 44000] * 4, "serial dates"),
        ([20240131, 20231201] * 6, "dates such as 20240131"),
        (["2024-01-31", "9999-12-31"] * 6, "'9999-12-31' is read as a date"),
        ([45292, 21000, 83000] * 4, None),
    ],
)
def test_dates_that_may_be_misread_get_a_notice(column, cells, said):
    remarks = raw(column(cells), target="y", accept=["x"]).remarks
    notices = [str(remark) for remark in remarks if remark.level == "notice"]
    assert [said in line for line in notices] == [True] * bool(said)


def test_a_workbooks_durations_are_hours(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [timedelta(hours=5.5), 0], [timedelta(days=2), 1]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert first_feature(tmp_path / "t.xlsx") == [5.5, 48]


def test_a_declared_category_that_looks_like_a_mark_is_one_in_predict(tmp_path):
    text = "@relation r\n@attribute x {NA,ZA}\n@attribute y {0,1}\n@data\nNA,0\nZA,1\n"
    new = write(tmp_path / "new", "x,y\nNA,0\n?,1\n")
    assert_predicts(raw(write(tmp_path / "t", text)), tmp_path, new, [[1, 0], [0, 0]])
