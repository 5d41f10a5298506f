"""Rows that number the columns or sum them up, and values that stand for no answer."""

import numpy as np
import pandas as pd
import pytest
from data_helpers import case, doubts_of, encoded_by_pandas, raw, report, write

from torch_hiso.errors import InputError


def measured(rows=60):
    random = np.random.default_rng(0)
    age, dose = random.integers(20, 90, rows), random.normal(50, 9, rows).round(2)
    return pd.DataFrame({"age": age, "dose": dose, "y": random.integers(0, 2, rows)})


def assert_reads(frame, path, **keys):
    dataset = raw(path, **keys)
    assert dataset.train.features.tolist() == encoded_by_pandas(frame.iloc[:, :-1]).tolist()
    assert dataset.train.labels.tolist() == frame.y.tolist()
    return report(dataset)


def test_the_header_of_two_unnamed_columns_is_not_taken_for_data(tmp_path):
    frame = measured()[["dose", "y"]]
    path = write(tmp_path / "t", frame.to_csv(index=False, header=[0, 1]))
    with pytest.raises(InputError, match="could be column names or a row of data"):
        raw(path)
    assert_reads(frame, path, header=True)
    assert len(raw(write(tmp_path / "t", "0,1\n1,0\n1,1\n0,0\n" * 5)).train.labels) == 20


@pytest.mark.parametrize(
    "row", ["(1),(2),(3)", ",(1),(2)", "-1,-2,-3", "1,2,3", "y,mg,\n(1),(2),(3)"]
)
def test_a_row_that_numbers_the_columns_is_skipped(tmp_path, row):
    text = measured().to_csv(index=False).replace("\n", f"\n{row}\n", 1)
    assert "skipped" in assert_reads(measured(), write(tmp_path / "t", text))


@pytest.mark.parametrize("rows", [60, 60_000])
@pytest.mark.parametrize(
    "footer",
    [
        "Mean,50.1,0.51\nSD,9.2,0.5",
        "\nN,60,60\nMedian,50,1\nStd. dev.,9,0.5\nMin,20,0\nMax:,80,1",
        "count,60,60\nmean,50,0.5\nstd,9,0.5\nmin,2,0\n25%,4,0\n50%,5,1\n75%,6,1\nmax,8,1",
        "Mean (SD),50.1 (9.2),0.5 (0.5)",
        "54.2,50.1,Mean\n20.3,9.2,SD",
        "Average,50.1,0.51",
        "Mean,50.1,0.51\n95% CI,48-52,0.4-0.6\nSource: our register",
    ],
)
def test_a_footer_of_summaries_is_skipped(tmp_path, rows, footer):
    path = write(tmp_path / "t", measured(rows).to_csv(index=False) + footer + "\n")
    assert "on, as summaries" in assert_reads(measured(rows), path)


@pytest.mark.parametrize(
    ("others", "last"),
    [(["bo"], ["max"]), (["bo"], ["sd", "n"]), (["bo"], ["average"]), (["max", "mean"], ["mean"])],
)
def test_categories_that_sound_like_summaries_are_data(tmp_path, others, last):
    frame = measured().assign(age=(others * 60 + last)[-60:])
    assert_reads(frame, write(tmp_path / "t", frame.to_csv(index=False)))


def test_joined_files_of_write_table(tmp_path):
    parts = [measured()[:25], measured()[25:].reset_index(drop=True)]
    text = "".join(
        part.rename(lambda row: str(row + 1)).to_csv(sep=" ", index_label=False, quoting=2)
        for part in parts
    )
    assert "repeat the header" in assert_reads(measured(), write(tmp_path / "t", text))


def test_codes_for_no_answer_are_doubted_with_the_cure():
    told = "".join(doubts_of(case("sentinel.csv"), target="status"))
    assert "'data.missing={age:[-99]}'" in told
    assert "'data.missing={bmi:[999]}'" in told
    assert "far from" not in report(raw(case("sentinel.csv"), target="status", missing=[-99, 999]))


@pytest.mark.parametrize(
    ("usual", "others", "named"),
    [
        (range(18, 90), [-9, -9], "[-9]"),
        (range(18, 90), [997, 998, 999, 999], "[997,998,999]"),
        (range(18, 90), [32767] * 3, "[32767]"),
        ([1, 2, 3] * 9, [9, 9], "[9]"),
        (range(18, 90), [99, 99], None),
        (range(18, 90), [999], None),
        ([60, 70], [90, 90], None),
        (range(1, 10), [8, 9, 9], None),
        (range(-5, 20), [-5, -4], None),
        ([0, 1] * 9, [-1] * 9, None),
    ],
)
def test_which_values_are_far(tmp_path, usual, others, named):
    cells = [*usual, *others]
    frame = pd.DataFrame({"x": cells, "y": np.arange(len(cells)) % 2})
    path = write(tmp_path / "t", frame.to_csv(index=False))
    assert f"{{x:{named}}}" in doubts_of(path)[0] if named else "far from" not in report(raw(path))
