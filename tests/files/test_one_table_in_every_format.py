"""One table with each kind of column gives one design, whatever it is saved as."""

from datetime import date

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from data_helpers import assert_predicts, raw, write

ROWS = 40
RANDOM = np.random.default_rng(0)
DAYS, HOURS = RANDOM.integers(-300, 20_000, ROWS), RANDOM.integers(1, 400, ROWS) / 4
GRADES, OUTCOMES = ["low", "mid", "high"], ["well", "ill"]
CODES = pd.DataFrame(
    {
        "AGE": np.append(RANDOM.integers(20, 90, ROWS - 1), np.nan),
        "DOSE": RANDOM.normal(0, 20, ROWS).round(2),
        "TOWN": RANDOM.choice(["Bern", "Oslo"], ROWS),
        "GRADE": RANDOM.integers(0, 3, ROWS),
        "SMOKES": RANDOM.integers(0, 2, ROWS),
        "SEEN": DAYS,
        "STAY": HOURS,
        "Y": RANDOM.integers(0, 2, ROWS),
    }
)
TYPED = CODES.assign(
    GRADE=pd.Categorical.from_codes(CODES.GRADE, GRADES),
    SMOKES=CODES.SMOKES == 1,
    SEEN=pd.to_datetime(DAYS, unit="D"),
    STAY=pd.to_timedelta(HOURS, unit="h"),
    Y=pd.Categorical.from_codes(CODES.Y, OUTCOMES),
)
LABELS = {"GRADE": dict(enumerate(GRADES)), "Y": dict(enumerate(OUTCOMES))}


def by_pyreadstat(writer, origin, a_day, an_hour, formats, has_labels=True):
    def save(path):
        days = DAYS + (date(1970, 1, 1) - origin).days
        frame = CODES.assign(SEEN=days * float(a_day), STAY=HOURS * an_hour)
        keys = {"variable_format": dict(zip(("SEEN", "STAY"), formats, strict=True))}
        if has_labels:
            return writer(frame, path, variable_value_labels=LABELS, **keys)
        return writer(
            frame.assign(GRADE=TYPED.GRADE.astype(str), Y=TYPED.Y.astype(str)), path, **keys
        )

    return save


def to_excel(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        TYPED.to_excel(book, sheet_name="rows", index=False)
        for cell in book.sheets["rows"]["G"]:
            cell.number_format = "[h]:mm"


def to_arff(path):
    kinds = ["real", "real", "string", "{low,mid,high}", "numeric", "date", "string", "{well,ill}"]
    head = "".join(f"@attribute {name} {kind}\n" for name, kind in zip(TYPED, kinds, strict=True))
    rows = TYPED.assign(SMOKES=CODES.SMOKES).to_csv(index=False, header=False, na_rep="?")
    write(path, f"@relation r\n{head}@data\n{rows}")


SPSS = (date(1582, 10, 14), 86_400, 3600, ("ADATE10", "DTIME11"))
DECLARING = {
    "parquet": TYPED.to_parquet,
    "arff": to_arff,
    "dta": by_pyreadstat(
        pyreadstat.write_dta, date(1960, 1, 1), 1, 3.6e6, ("%tdN/D/Y", "%tcHH:MM")
    ),
    "sav": by_pyreadstat(pyreadstat.write_sav, *SPSS),
}
WRITERS = DECLARING | {
    "csv": lambda path: TYPED.to_csv(path, index=False),
    "tsv": lambda path: TYPED.assign(STAY=HOURS).to_csv(path, sep="\t", decimal=",", index=False),
    "xlsx": to_excel,
    "por": by_pyreadstat(pyreadstat.write_por, *SPSS, has_labels=False),
    "xpt": by_pyreadstat(
        pyreadstat.write_xport, date(1960, 1, 1), 1, 3600, ("WORDDATE.", "TIME8."), has_labels=False
    ),
}


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    for kind, save in WRITERS.items():
        save(folder / f"{kind}.{kind}")
    return {kind: folder / f"{kind}.{kind}" for kind in WRITERS}


def design(grades):
    towns, levels = pd.get_dummies(CODES.TOWN), pd.get_dummies(TYPED.GRADE)[grades]
    columns = [CODES.AGE.fillna(CODES.AGE.mean()), CODES.DOSE, towns, levels, CODES.iloc[:, 4:7]]
    return pd.concat(columns, axis=1).to_numpy(float)


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_alone(paths, kind):
    dataset, in_order = raw(paths[kind]), list if kind in DECLARING else sorted
    np.testing.assert_allclose(dataset.train.features, design(in_order(GRADES)))
    assert dataset.encoding.classes.tolist() == in_order(OUTCOMES)
    assert dataset.encoding.classes[dataset.train.labels].tolist() == TYPED.Y.tolist()


def test_all_formats_as_sites_and_then_as_new_rows(tmp_path, paths):
    dataset = raw(list(paths.values()))
    np.testing.assert_allclose(dataset.train.features, np.tile(design(GRADES), (len(paths), 1)))
    assert dataset.train.labels.tolist() == CODES.Y.tolist() * len(paths)
    for path in paths.values():
        assert_predicts(dataset, tmp_path, path, design(GRADES))
