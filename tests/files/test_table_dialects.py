"""However a table was saved, it gives the features of the clean one."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data_helpers import encoded_by_pandas, load, patients, report, write

from torch_hiso.errors import InputError
from torch_hiso.files.cells.numbers import read_number

FRAME = patients()
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
LINES = CLEAN.splitlines(keepends=True)


def assert_reads_as(frame, path, **keys):
    dataset = load(path, standardize=False, **keys)
    expected = encoded_by_pandas(frame.iloc[:, :-1])
    np.testing.assert_allclose(dataset.train.features, expected, rtol=1e-12, atol=1e-12)
    assert dataset.encoding.classes[dataset.train.labels].tolist() == frame.iloc[:, -1].tolist()
    return dataset


def random_table(generator):
    rows = int(generator.integers(12, 120))
    words = ["a, b", "café", "five o'clock", "new york", "q|r", 'say "hi"', "two\nlines", "x;y"]
    columns = {}
    for index in range(generator.integers(1, 6)):
        kind = generator.choice(["whole", "real", "text"] if index else ["whole", "real"])
        if kind == "text":
            column = pd.Series(generator.choice(generator.choice(words, 3), rows))
        elif kind == "whole":
            column = pd.Series(generator.integers(-50, 5000, rows), dtype=float)
        else:
            column = pd.Series(
                generator.normal(0, 10.0 ** generator.integers(-2, 5), rows).round(5)
            )
        columns[f"{kind} {index}"] = column.mask(
            generator.random(rows) < generator.choice([0, 0.1])
        )
    names = generator.permutation(list(columns))
    classes = [["no", "yes"], [-1, 1], [0, 1, 2]][generator.integers(3)]
    labels = generator.permutation(np.resize(classes, rows))
    return pd.DataFrame({name: columns[name] for name in names} | {"the label": labels})


def random_dialect(frame, generator):
    def pick(*choices):
        return choices[generator.integers(len(choices))]

    separator, decimal = pick(",", ";", "\t", "|"), pick(".", ",")
    missing, padding = pick("", " ", "?", "NA"), pick("", "", " ")
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    trailing, has_header = pick([], [], [""]), pick(True, True, False)

    def text(value):
        if pd.isna(value):
            return missing
        return f"{value:.10g}".replace(".", decimal) if isinstance(value, float) else str(value)

    rows = [[text(value) for value in row] for row in frame.itertuples(index=False)]
    rows = [list(frame.columns)] * has_header + rows
    rows = [[f"{padding}{cell}{padding}" for cell in row] + trailing for row in rows]
    rows.insert(generator.integers(len(rows)), pick([], [""] * len(rows[0])))
    if has_header:
        title = pick("Results", "Survey of 2024, second wave")
        rows = pick([], [[title], []], [[title] + [""] * (len(rows[-1]) - 1)]) + rows
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, quoting=quoting, lineterminator="\n").writerows(rows)
    content = stream.getvalue().replace("\n", pick("\n", "\r\n", "\r"))
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")
    keys = {"encoding": encoding} if encoding in ("utf-16-le", "cp1252") else {}
    return pick(bytes, gzip.compress, bz2.compress, lzma.compress)(content.encode(encoding)), keys


@pytest.mark.parametrize("seed", range(150))
def test_random_tables_in_random_dialects(tmp_path, seed):
    generator = np.random.default_rng(seed)
    frame = random_table(generator)
    content, keys = random_dialect(frame, generator)
    assert_reads_as(frame, write(tmp_path / "table", content), **keys)


def zipped(text):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/table.csv", text)
    return stream.getvalue()


def with_doses(written, separator):
    return FRAME.assign(dose=FRAME.dose.map(written)).to_csv(index=False, sep=separator)


SAVED_AS = {
    "zip": zipped(CLEAN),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "export details": "Exported,2024-01-31\nRows,60\n\n" + CLEAN,
    "padded export details": "Exported,2024-01-31,,\nRows,60,,\n,,,\n" + CLEAN,
    "comments": "# made by hand, with care\n# second, third\n" + CLEAN,
    "title and no header": "Patients\n" + "".join(LINES[1:]),
    "group names": "Person,,Trial,\n" + CLEAN,
    "units": LINES[0] + "years,,mg,\n" + "".join(LINES[1:]),
    "totals": CLEAN + "Total,,1234,\n",
    "two files joined": "".join(LINES[:30] + LINES[:1] + LINES[30:]),
    "trailing separator on rows alone": LINES[0] + "".join(LINES[1:]).replace("\n", ",\n"),
    "trailing separator on the header alone": CLEAN.replace("\n", ",\n", 1),
    "padding around quotes": FRAME.to_csv(index=False, quoting=1).replace('","', '" , "'),
    "spaces": FRAME.to_csv(index=False, sep=" ").replace(' "', '    "'),
    "UTF-32": CLEAN.encode("utf-32"),
    "separate accents": CLEAN.replace("è", "e\u0300", 3),
    "pandas' default names": "0,1,2,3\n" + "".join(LINES[1:]),
    "thousands commas": with_doses("{:,.2f}".format, ","),
    "thousands points": with_doses(lambda x: f"{x:,.2f}".translate({44: 46, 46: 44}), ";"),
    "accounts": with_doses(lambda x: f"${x}" if x >= 0 else f"(${-x})", ","),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_ways_of_saving(tmp_path, way):
    assert_reads_as(FRAME, write(tmp_path / "table", SAVED_AS[way]))


def test_many_blocks_with_a_late_gap_and_a_late_word(tmp_path):
    frame = patients(30_000).astype({"age": float})
    frame.loc[29_000, "age"] = np.nan
    path = write(tmp_path / "long", frame.to_csv(index=False, na_rep="unknown"))
    assert "first on line 29002" in report(assert_reads_as(frame, path))


def test_a_title_as_wide_as_the_table(tmp_path):
    frame = FRAME[["dose", "outcome"]]
    for title, keys in (("Trial, May\n\n", {}), ("Trial, May\n", {"target": "outcome"})):
        path = write(tmp_path / "table", title + frame.to_csv(index=False))
        assert "label 'outcome'" in report(assert_reads_as(frame, path, **keys))


def test_words_beside_the_unnamed_index_of_pandas(tmp_path):
    frame = FRAME[["town", "outcome"]][:5]
    assert_reads_as(frame, write(tmp_path / "table", frame.to_csv()), drop=[0])


def test_the_old_excel_format():
    expected = pd.DataFrame({"x": [1.5, np.nan, 3], "c": ["u", "v", "u"], "y": [0, 1, 1]})
    assert_reads_as(expected, Path(__file__).with_name("old_workbook.xls"))


@pytest.mark.parametrize("header", [True, False])
def test_a_table_of_words_alone(tmp_path, header):
    frame = FRAME[["town", "outcome"]]
    assert_reads_as(frame, write(tmp_path / "words", frame.to_csv(index=False, header=header)))


def test_parquet(tmp_path):
    frame = FRAME.assign(dose=FRAME.dose.mask(FRAME.age < 30))
    frame.astype({"age": "Int64", "town": "category"}).set_index("age").to_parquet(tmp_path / "t")
    assert_reads_as(frame, tmp_path / "t")


def test_excel_with_a_title_and_several_sheets(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Collected in May"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        FRAME.to_excel(book, sheet_name="Rows", index=False, startrow=2, startcol=1)
        book.sheets["Rows"]["A1"] = "Patients"
    assert_reads_as(FRAME, path)
    with pd.ExcelWriter(path, mode="a") as book:
        FRAME[:9].to_excel(book, sheet_name="Pilot")
    with pytest.raises(InputError, match=r"'Rows', 'Pilot'.*data\.sheet"):
        load(path)
    assert_reads_as(FRAME, path, sheet="Rows")
    assert_reads_as(FRAME, path, sheet=1, decimal="comma")


@pytest.mark.parametrize(
    ("encoding", "town"),
    [
        ("cp1252", "Genève"),
        ("cp1250", "Plzeň"),
        ("cp1251", "Москва"),
        ("gbk", "男"),
        ("cp932", "東京都"),
    ],
)
def test_other_code_pages_need_their_name(tmp_path, encoding, town):
    path = write(tmp_path / "table", CLEAN.replace("Genève", town).encode(encoding))
    with pytest.raises(InputError, match=r"line \d+.*data\.encoding=cp1252"):
        load(path)
    assert town in load(path, encoding=encoding).encoding.layout.fields[1].categories


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le"])
def test_wide_text_without_a_byte_order_mark_is_refused(tmp_path, encoding):
    with pytest.raises(InputError, match="is not text in UTF-8"):
        load(write(tmp_path / "table", CLEAN.replace("è", "e").encode(encoding)))


def test_a_comma_that_could_be_either_mark(tmp_path):
    path = write(tmp_path / "table", "x;y\n1,234;a\n5,678;b\n12;a\n")
    with pytest.raises(InputError, match=r"line 2.*data\.decimal"):
        load(path)
    for decimal, first in (("comma", 1.234), ("point", 1234)):
        assert load(path, decimal=decimal, standardize=False).train.features[0, 0] == first


def test_other_columns_settle_the_decimal_mark(tmp_path):
    path = write(tmp_path / "table", "x;z;y\n1.234;0,5;a\n5.678;2,25;b\n")
    assert load(path, standardize=False).train.features.tolist() == [[1234, 0.5], [5678, 2.25]]


def test_a_first_row_that_could_be_names_or_data(tmp_path):
    rows = "".join(f"{i}.5,{i % 7},{i % 5},{i % 2}\n" for i in range(20))
    path = write(tmp_path / "table", "2019,2020,2021,sold\n" + rows)
    with pytest.raises(InputError, match=r"line 1.*data\.header"):
        load(path)
    assert len(load(path, header=True).train.labels) == 20
    assert len(load(path, target="sold").train.labels) == 20


def test_keys_settle_what_cannot_be_recognised(tmp_path):
    path = write(tmp_path / "table", "1:2:3:4\n" * 2 + CLEAN.replace(",", ":"))
    assert_reads_as(FRAME, path, separator=":", skip_lines=2)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("line", [2, 3, 30, 60])
@pytest.mark.parametrize("row", ["31,Oslo,ill\n", "31,Oslo,1,5,ill\n", '31,Oslo,2.5,"ill\n'])
def test_a_broken_row_is_named_by_its_line(tmp_path, header, line, row):
    lines = LINES[0 if header else 1 :]
    path = write(tmp_path / "table", "".join([*lines[: line - 1], row, *lines[line:]]))
    with pytest.raises(InputError, match=f"line {line}:"):
        load(path)


@pytest.mark.parametrize(
    "first", ["31,Oslo,ill\n", "31,Oslo,1,5,ill\n", "age,town,outcome\n", "31\n"]
)
def test_a_broken_first_row_is_not_taken_for_a_title(tmp_path, first):
    with pytest.raises(InputError, match="line 1:"):
        load(write(tmp_path / "table", first + "".join(LINES[1:])))


@pytest.mark.parametrize(
    ("text", "value"),
    [("-1.5e3", -1500), (".7", 0.7), ("−２", -2), ("5-", -5), ("45%", 0.45), ("1'234.5", 1234.5)],
)
def test_numbers_as_people_write_them(text, value):
    assert read_number(text).point == value


@pytest.mark.parametrize(
    "text", ["1_0", "1.2.3", "10-19", "2024-01-31", "1 2", "3+", "0x1F", "-", "10²"]
)
def test_words_that_resemble_numbers(text):
    assert read_number(text) is None
