"""Row indices, numbered headers, merged cells, and the rows between a header and the data."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from data_helpers import assert_predicts, case, encoded_by_pandas, labels_of, raw, report, write

from torch_hiso.errors import InputError

PLAIN = pd.read_csv(case("plain.csv"))
FEATURES = PLAIN[["age", "dose"]]
ROWS = PLAIN.to_csv(index=False, header=False)
SHUFFLED = np.random.default_rng(0).permutation(3 * len(PLAIN))[: len(PLAIN)]


def assert_is(frame, dataset):
    np.testing.assert_allclose(dataset.train.features, encoded_by_pandas(frame.iloc[:, :-1]))
    assert labels_of(dataset) == frame.iloc[:, -1].tolist()


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("row_index.csv", {"index_col": 0}),
        ("numbered_header.csv", {"index_col": 0}),
        ("write_table.txt", {"sep": " "}),
        ("survey.csv", {"skiprows": [1, 2]}),
    ],
)
def test_the_cases_equal_what_pandas_reads_when_told(tmp_path, name, keys):
    frame, dataset = pd.read_csv(case(name), **keys), raw(case(name))
    assert_is(frame, dataset)
    assert ("is a row index" in report(dataset)) == (name != "survey.csv")
    assert_predicts(dataset, tmp_path, case(name), frame.iloc[:, :-1])


INDEXED = {
    "shuffled": PLAIN.set_axis(SHUFFLED).to_csv(),
    "joined": PLAIN.set_axis(np.arange(len(PLAIN)) % 15).to_csv(),
    "names": PLAIN.set_axis([f"p{n}" for n in SHUFFLED]).to_csv(quoting=2),
    "read back": PLAIN.rename_axis("Unnamed: 0").to_csv(),
    "saved twice": PLAIN.rename_axis("Unnamed: 0").reset_index().to_csv(),
    "read back by R": PLAIN.set_axis(np.sort(SHUFFLED)).rename_axis("X").to_csv(),
    "data.table": PLAIN.set_axis(np.sort(SHUFFLED)).rename_axis("V1").to_csv(),
    "Spark": PLAIN.set_axis(np.sort(SHUFFLED)).rename_axis("_c0").to_csv(),
    "read back by R twice": PLAIN.rename_axis("X").reset_index().rename_axis("X.1").to_csv(),
    "readr": PLAIN.rename_axis("...1").to_csv(),
    "reset": PLAIN.reset_index().to_csv(index=False),
    "short header": PLAIN.to_csv(index_label=False, sep="\t"),
    "short header, shuffled": PLAIN.set_axis(SHUFFLED).to_csv(index_label=False, sep=";"),
    "short header, names": PLAIN.set_axis([f"p{n}" for n in SHUFFLED]).to_csv(index_label=False),
}


@pytest.mark.parametrize("way", INDEXED)
def test_a_row_index_is_no_feature_in_training_at_a_site_or_in_predict(tmp_path, way):
    path, plain = write(tmp_path / "indexed", INDEXED[way]), case("plain.csv")
    assert_is(PLAIN, raw(path))
    for paths in ([path, plain], [plain, path]):
        assert_is(pd.concat([PLAIN, PLAIN]), raw(paths))
    assert_predicts(raw(path), tmp_path, plain, FEATURES)
    assert_predicts(raw(plain), tmp_path, path, FEATURES)


def test_a_row_index_beside_files_without_a_header(tmp_path):
    indexed, bare = write(tmp_path / "indexed", PLAIN.to_csv()), write(tmp_path / "bare", ROWS)
    assert_is(pd.concat([PLAIN, PLAIN]), raw([indexed, bare]))
    assert_predicts(raw(indexed), tmp_path, bare, FEATURES)
    assert_predicts(raw(bare), tmp_path, indexed, FEATURES)


def test_a_nameless_column_stays_if_it_is_asked_for_or_holds_measurements(tmp_path):
    path = write(tmp_path / "t", PLAIN.to_csv())
    assert raw(path, numeric=[0]).train.features[:, 0].tolist() == list(PLAIN.index)
    path = write(tmp_path / "t", PLAIN.set_index("dose").rename_axis(None).to_csv())
    assert_is(PLAIN[["dose", "age", "outcome"]], raw(path))


def test_unquoted_decimal_commas_are_not_taken_for_row_names(tmp_path):
    with pytest.raises(InputError, match="line 1"):
        raw(write(tmp_path / "t", "age,dose,y\n50,1,5,0\n31,2,5,1\n47,3,1,0\n"))


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("rows", [12, 40])
def test_a_numbered_header_is_no_row(tmp_path, index, rows):
    frame = PLAIN.set_axis(range(3), axis=1)[:rows]
    dataset = raw(write(tmp_path / "t", frame.to_csv(index=index)))
    assert_is(frame, dataset)
    new = write(tmp_path / "new", frame[[0, 1]].to_csv(index=index))
    assert_predicts(dataset, tmp_path, new, frame[[0, 1]])


def test_a_first_row_of_0_1_2_that_fits_its_columns_is_data(tmp_path):
    assert len(raw(write(tmp_path / "t", "0,1,2\n1,1,2\n0,0,1\n2,0,1\n")).train.labels) == 4
    with pytest.raises(InputError, match=r"data\.header"):
        raw(write(tmp_path / "t", "0,1,2\n5,6,1\n7,8,2\n"))


@pytest.mark.parametrize("keys", [{}, {"target": "outcome"}])
@pytest.mark.parametrize(
    "under",
    [
        "years,mg,\n",
        "years,NA,-\n",
        "Age at entry,Dose each day,Was there an event\nyears,mg/day,yes or no\n",
        '"How old\nare you?",Dose?,Outcome?\n"{""ImportId"":""1""}","{""ImportId"":""2""}",x\n',
    ],
)
def test_rows_of_units_and_questions_are_skipped(tmp_path, under, keys):
    path = write(tmp_path / "t", "age,dose,outcome\n" + under + ROWS)
    assert_is(PLAIN, raw(path, **keys))
    assert_predicts(raw(path), tmp_path, path, FEATURES)


def test_the_questions_above_a_survey_of_words_alone(tmp_path):
    rows = "Q1,Q2\nDo you smoke?,Do you sleep well?\n" + "yes,no\nno,yes\nno,no\n" * 4
    assert labels_of(raw(write(tmp_path / "t", rows))) == ["no", "yes", "no"] * 4


@pytest.mark.parametrize("header", ["age,dose\n", ""])
@pytest.mark.parametrize(
    ("first", "age"), [(">89,NA", 89), ("unknown,", None), ("n.d.,refused", None), ("NA,NA", None)]
)
def test_a_first_patient_without_a_plain_number_is_predicted(tmp_path, header, first, age):
    path = write(tmp_path / "new", f"{header}{first}\n40,1.5\n50,2.5\n")
    rows = [[age or PLAIN.age.mean(), PLAIN.dose.mean()], [40, 1.5], [50, 2.5]]
    assert_predicts(raw(case("plain.csv")), tmp_path, path, rows, accept=["age", "dose"])


def test_predict_asks_about_a_first_row_that_could_be_units(tmp_path):
    dataset, path = (
        raw(case("plain.csv")),
        write(tmp_path / "new", "age,dose\nold,low\n40,1\n5,2\n"),
    )
    with pytest.raises(InputError, match=r"line 2.*data\.unit_rows=1 to skip"):
        assert_predicts(dataset, tmp_path, path, [])
    assert_predicts(dataset, tmp_path, path, [[40, 1], [5, 2]], unit_rows=1)
    assert_predicts(dataset, tmp_path, path, [[np.nan] * 2, [40, 1], [5, 2]], unit_rows=0)


def test_cells_merged_downwards_belong_to_each_row():
    assert_is(pd.read_excel(case("merged.xlsx")).ffill(), raw(case("merged.xlsx")))
    old = {"ward": ["east"] * 3 + ["west"] * 3, "dose": 1.5 * np.arange(6), "y": [0, 1] * 3}
    assert_is(pd.DataFrame(old), raw(case("merged.xls")))


def test_merges_in_a_title_a_header_and_a_label_leave_true_gaps(tmp_path):
    book = openpyxl.Workbook()
    rows = [["Trial"], ["ward", "dose", "y"], [None, "mg"], ["a", 1, "ill"], [None, 2]]
    for row in [*rows, [None, 3, "well"], ["b", 4, "well"]]:
        book.active.append(row)
    for cells in ("A1:C1", "A2:A3", "C2:C3", "A4:A5", "C4:C5", "A7:A9"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "t.xlsx")
    frame = {"ward": ["a", "a", None, "b"], "dose": [1, 2, 3, 4], "y": ["ill"] * 2 + ["well"] * 2}
    assert_is(pd.DataFrame(frame), raw(tmp_path / "t.xlsx"))


def test_a_header_that_counts_from_1_is_no_row(tmp_path):
    dataset = raw(write(tmp_path / "rows", "1,2,3\n" + ROWS))
    assert_is(PLAIN, dataset)
    assert_predicts(dataset, tmp_path, write(tmp_path / "new", "1,2\n50,3.5\n"), [[50, 3.5]])


def test_the_header_of_frames_put_side_by_side(tmp_path):
    assert_is(PLAIN, raw(write(tmp_path / "rows", PLAIN.set_axis([0, 1, 0], axis=1).to_csv())))


@pytest.mark.parametrize("first", ["2019,2020,2021", "400.5,401.0,401.5", "400.5,401.0,class"])
def test_rising_numbers_that_fit_no_column_are_asked_about(tmp_path, first):
    frame = PLAIN.assign(outcome=PLAIN.outcome.map({0: "a", 1: "b"})) if "c" in first else PLAIN
    path = write(tmp_path / "rows", f"{first}\n" + frame.to_csv(index=False, header=False))
    with pytest.raises(InputError, match=r"data\.header=true"):
        raw(path)
    assert_is(frame, raw(path, header=True))


@pytest.mark.parametrize(
    "parts",
    [
        ["\ufeffage,dose,y\n" + ROWS] * 2,
        ["age,2020,y\n" + ROWS] * 2,
        ["age,dose,y\n" + ROWS, "Age,Dose,Y\n" + ROWS],
        [PLAIN.set_axis(range(3), axis=1).to_csv()] * 2,
    ],
    ids=["byte-order marks", "a year", "capitals", "numbered"],
)
def test_files_that_were_joined_with_their_headers(tmp_path, parts):
    assert_is(pd.concat([PLAIN, PLAIN]), raw(write(tmp_path / "rows", "".join(parts))))


def test_joined_files_with_columns_in_two_orders_are_refused(tmp_path):
    with pytest.raises(InputError, match=f"line {len(PLAIN) + 2}: the header comes again"):
        raw(write(tmp_path / "rows", f"age,dose,y\n{ROWS}dose,age,y\n{ROWS}"))


def test_questions_without_a_question_mark_above_words(tmp_path):
    frame = pd.DataFrame({"Q1": [*"abc"] * 10, "Q2": [*"FM"] * 15, "Q3": ["bad", "good"] * 15})
    text = "Q1,Q2,Q3\nYour town,Your sex,Sleep\n" + frame.to_csv(index=False, header=False)
    assert_is(frame, raw(write(tmp_path / "rows", text)))


def test_write_table_with_escaped_quotes_and_with_one_row(tmp_path):
    rows = [f'"{n + 1}" {n % 3} "say \\"{"no" if n % 2 else "yes"}\\""\n' for n in range(8)]
    dataset = raw(write(tmp_path / "rows", '"x" "y"\n' + "".join(rows)))
    assert labels_of(dataset) == ['say "yes"', 'say "no"'] * 4
    new = write(tmp_path / "new", '"age" "dose"\n"7" 50 2.5\n')
    assert_predicts(raw(case("plain.csv")), tmp_path, new, [[50, 2.5]])


def test_predict_drops_no_first_row_in_silence(tmp_path):
    dataset = raw(write(tmp_path / "rows", ROWS))
    with pytest.raises(InputError, match=r"data\.header=false"):
        assert_predicts(dataset, tmp_path, write(tmp_path / "new", "unknown,x\n40,1.1\n"), [])
    new = write(tmp_path / "new", "age,dose\n,\n40,1.1\n")
    assert "1 empty row" in assert_predicts(dataset, tmp_path, new, [[np.nan] * 2, [40, 1.1]])
