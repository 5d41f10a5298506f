"""Dates and durations under each display format, against the calendar."""

from datetime import date, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from data_helpers import assert_predicts, case, field_of, raw, write

HOURS = [0.5, 13.25, 24, 102.5]
LABEL = [0, 1, 0, 1]


def saved(path, package, form, values):
    writer = {"dta": "write_dta", "sav": "write_sav", "xpt": "write_xport"}[package]
    frame = pd.DataFrame({"when": np.array(values, float), "y": LABEL})
    getattr(pyreadstat, writer)(frame, path, variable_format={"when": form})
    return path


@pytest.mark.parametrize(
    ("typed", "plain"),
    [(f"stay{kind}", "stay.csv") for kind in ("_dtime.sav", ".xpt", ".xls")]
    + [("day_tddmy.dta", "day.csv")],
)
def test_a_typed_file_has_the_rows_of_its_csv(tmp_path, typed, plain):
    expected = raw(case(plain))
    np.testing.assert_allclose(raw(case(typed)).train.features, expected.train.features)
    assert_predicts(expected, tmp_path, case(typed), expected.train.features)


DAYS = [date(1959, 7, 1), date(1960, 1, 1), date(2020, 1, 1), date(2024, 7, 1)]
SINCE_1960 = np.array([(day - date(1960, 1, 1)).days for day in DAYS])
SINCE_1582 = np.array([(day - date(1582, 10, 14)).days for day in DAYS])
DATES = [
    *(("dta", form, SINCE_1960) for form in ("%td", "%-td", "%tdMon_DD,_CCYY", "%dD/N/Y")),
    ("dta", "%tcDDmonCCYY_HH:MM", SINCE_1960 * 86_400_000),
    ("dta", "%tmCCYY-NN", [-6, 0, 720, 774]),
    ("dta", "%tq", [-2, 0, 240, 258]),
    ("dta", "%th", [-1, 0, 120, 129]),
    *(("xpt", form, SINCE_1960) for form in ("MONYY7.", "WORDDATE18.", "YYQ6.", "YYMMN6.")),
    *(("xpt", form, SINCE_1960 * 86_400) for form in ("E8601DN10.", "DTDATE9.", "NLDATM20.")),
    *(("sav", form, SINCE_1582 * 86_400) for form in ("QYR8", "MOYR8", "EDATE10", "DATETIME20")),
]


@pytest.mark.parametrize(("package", "form", "stored"), DATES, ids=[d[1] for d in DATES])
def test_date_formats(tmp_path, package, form, stored):
    dataset = raw(saved(tmp_path / "t", package, form, stored))
    assert field_of(dataset, "when").time == "date"
    assert dataset.train.features[:, 0].tolist() == [(d - date(1970, 1, 1)).days for d in DAYS]


def test_statas_weeks_start_again_each_year_and_gaps_stay_gaps(tmp_path):
    features = raw(saved(tmp_path / "t", "dta", "%tw", [520, 571, 572, np.nan])).train.features
    assert features[:, 0].tolist() == pytest.approx([0, 357, 365, (357 + 365) / 3])


@pytest.mark.parametrize(
    ("package", "form", "an_hour"),
    [
        *(("sav", form, 3600) for form in ("TIME8", "DTIME11")),
        *(("xpt", form, 3600) for form in ("HHMM5.", "MMSS8.", "HOUR4.")),
        ("dta", "%tcHH:MM", 3_600_000),
    ],
)
def test_duration_formats(tmp_path, package, form, an_hour):
    path = saved(tmp_path / "t", package, form, np.multiply(HOURS, an_hour))
    assert raw(path).train.features[:, 0].tolist() == HOURS


def test_a_moment_that_is_shown_as_its_time_is_that_time(tmp_path):
    moments = (20_000 * 24 + np.array([1, 30, 8, 71])) * 3600
    features = raw(saved(tmp_path / "t", "xpt", "TOD8.", moments)).train.features
    assert features[:, 0].tolist() == [1, 6, 8, 23]


def test_durations_and_periods_in_parquet(tmp_path):
    stay = pd.read_parquet(case("duration.parquet")).stay / pd.Timedelta(hours=1)
    assert raw(case("duration.parquet"), target="y").train.features[:, 2].tolist() == stay.tolist()
    months = pd.period_range("1970-01", periods=4, freq="M")
    pd.DataFrame({"month": months, "y": LABEL}).to_parquet(tmp_path / "t")
    assert raw(tmp_path / "t").train.features[:, 0].tolist() == [0, 31, 59, 90]


@pytest.mark.parametrize("form", ["[h]:mm:ss", "[mm]:ss", "h:mm"])
def test_durations_in_a_workbook(tmp_path, form):
    book = openpyxl.Workbook()
    book.active.append(["stay", "y"])
    for line, (hours, label) in enumerate(zip(HOURS, LABEL, strict=True), start=2):
        book.active.append([timedelta(hours=hours), label])
        book.active.cell(line, 1).number_format = form
    book.save(tmp_path / "t")
    assert raw(tmp_path / "t").train.features[:, 0].tolist() == pytest.approx(HOURS)


@pytest.mark.parametrize("cells", [["1:20", "1:40", "1:160", "1:20"], ["120:80", "135:45"] * 2])
def test_ratios_are_no_durations(tmp_path, cells):
    path = write(tmp_path / "t", pd.DataFrame({"r": cells, "y": LABEL}).to_csv(index=False))
    assert field_of(raw(path), "r").role == "text"
