"""The bulk readers give what the careful ones give, cell by cell, or hand over to them."""

import random

import numpy as np
import pandas as pd
import pytest
from data_helpers import dense, encoded_by_pandas, labels_of, patients, raw, write

from torch_hiso.encoding.features import table_features
from torch_hiso.errors import InputError
from torch_hiso.files.cells import column as column_builder
from torch_hiso.files.dialects import records
from torch_hiso.files.readers import delimited

NUMBERS = [
    lambda r: str(r.randint(-30, 300)),
    lambda r: f"{r.gauss(0, 50):.{r.randint(1, 5)}f}",
    lambda r: f"{r.uniform(1, 900):.3f}",
    lambda r: repr(r.gauss(0, 1) * 10 ** r.randint(-30, 12)),
    lambda r: f"{r.gauss(0, 1):+.3E}",
    lambda r: f"{r.randint(0, 99):03}",
]
WORDS = [
    lambda r: r.choice(["east", "New York", "Genève", "東京", "EU"]),
    lambda r: r.choice(["a,b", 'say "no"', "two\nlines", "x;y"]),
    lambda r: r.choice(["True", "False", "1", "0"]),
    lambda r: f"2024-{r.randint(1, 12):02}-{r.randint(1, 28):02}",
]
GAPS = ["", "", "NA", "?", ".", "nan", "-9", "-9.0", "-9,5", " "]
STRAYS = (
    "-|--|+|e|1e|1e5|.5|5.|1,|,5|1,e3|1.e3|+7|-0|1-2|1.2.3|1,234|1.234|1,5|2.5|1_0|0x1A|<0.1|$5|45%|"
    "(20)|20-|NaN|-nan|inf|1e999|1234567890123456|７|１，234|unknown|None|1 234| 4|4 |\t4|\xa04|"
    '\ufeff4|4\0|5"'
)
FAULTS = ['"open', '"a"b', ' "a"', '"a" ', 'a"b', '""', '"', "x" * 140_000]
KEYS = [
    {"decimal": "point"},
    {"decimal": "comma"},
    {"missing": [-9, "-9,5", "NA"]},
    {"missing": {1: []}},
    {"text": [0]},
    {"recode": {0: {"NA": 3}}},
    {"drop": [1]},
    {"test_fraction": 0.3},
    {"complete_rows": True},
]


def random_file(r):
    separator, quotes_words = r.choice(",,;;\t| "), r.random() < 0.3
    mark = "," if r.random() < 0.3 else "."
    gaps, strays, odd_lines = (r.choice([0, 0, rate]) for rate in (0.1, 0.01, 0.02))
    makers = [r.choice(NUMBERS * 2 + WORDS) for _ in range(r.randint(2, 5))]
    padding = " " * (r.random() < 0.15)

    def cell(make):
        text = make(r).replace(".", mark)
        text = r.choice(GAPS) if r.random() < gaps else text
        text = r.choice(STRAYS.split("|")) if r.random() < strays else text
        needs_quotes = any(sign in text for sign in (separator, '"', "\n"))
        if needs_quotes or (make in WORDS and quotes_words) or (separator == " " and not text):
            return '"' + text.replace('"', '""') + '"'
        return padding + text

    header = [*"abcde"[: len(makers)], "label"]
    shouted = [name.upper() for name in header]
    rows = [[*map(cell, makers), r.choice(["ill", "well"])] for _ in range(r.randint(100, 250))]
    for at in range(len(rows)):
        if r.random() < odd_lines:
            rows[at] = r.choice([[], header, shouted, [""] * len(header), [" "] * len(header)])
    if r.random() < 0.2:
        row = rows[r.randrange(len(rows))]
        row[:1] = r.choice([[], ["1", "2"], *([fault] for fault in FAULTS)])
    if r.random() < 0.2:
        rows.append(["Total", *["7"] * len(makers)])
    lines = [separator.join(row) for row in [header] * (r.random() < 0.8) + rows]
    return "\n".join(lines) + r.choice(["", "\n", "\n", "\n" * 300])


def outcome(path, keys):
    try:
        dataset = raw(path, accept=list(range(6)), **keys)
    except InputError as error:
        return str(error)
    parts = filter(None, (dataset.train, dataset.test))
    rows = [(dense(part.features).tobytes(), part.labels.tolist()) for part in parts]
    return dataset.remarks, dataset.encoding.layout, rows


def test_random_files_read_alike_in_bulk_and_cell_by_cell(tmp_path, monkeypatch):
    for name, value in (("_SAMPLE_CELLS", 0), ("_BLOCK_CELLS", 0), ("_MIN_BLOCK_ROWS", 5)):
        monkeypatch.setattr(records, name, value)
    monkeypatch.setattr(delimited, "_MIN_BYTES_A_COLUMN", 0)
    monkeypatch.setattr(delimited, "_MIN_SLAB_BYTES", 1)
    monkeypatch.setattr(delimited, "_SAMPLE_LINES", 20)
    split, slabs, read = delimited.split_slab, [], []

    def counted_split(*arguments):
        slabs.append(split(*arguments))
        return slabs[-1]

    for seed in range(120):
        r = random.Random(seed)
        path, keys = write(tmp_path / "rows", random_file(r)), r.choice(KEYS + [{}] * 6)
        with monkeypatch.context() as bulk:
            bulk.setattr(delimited, "_SLAB_BYTES", r.choice([300, 1500, 10**6]))
            bulk.setattr(delimited, "split_slab", counted_split)
            found = outcome(path, keys)
        with monkeypatch.context() as careful:
            careful.setattr(delimited, "split_slab", lambda *_: None)
            careful.setattr(column_builder, "plain_cells", lambda *_: None)
            assert found == outcome(path, keys), seed
        read.append(not isinstance(found, str))
    # Or the comparison would be empty.
    assert 0.5 < np.mean(read) < 1
    assert 0.5 < np.mean([slab is not None for slab in slabs]) < 1


@pytest.mark.parametrize(
    "style", [{}, {"quoting": 2}, {"sep": ";", "decimal": ",", "na_rep": "NA"}]
)
def test_a_file_of_several_slabs_equals_pandas(tmp_path, monkeypatch, style):
    monkeypatch.setattr(delimited, "_SLAB_BYTES", 2**18)
    monkeypatch.setattr(table_features, "_BLOCK_CELLS", 2**14)
    frame = patients(50_000)
    frame.loc[::7, "dose"] = frame.loc[::11, "town"] = None
    dataset = raw(write(tmp_path / "rows.csv", frame.to_csv(index=False, **style)))
    np.testing.assert_allclose(dataset.train.features, encoded_by_pandas(frame.iloc[:, :-1]))
    assert labels_of(dataset) == frame["outcome"].tolist()


def test_a_late_fault_is_named_by_its_line_after_cells_of_several_lines(tmp_path):
    frame = pd.concat([patients(30_000).replace("New York", "New\nYork"), patients(1)])
    frame.iloc[-1, 2] = np.inf
    text = frame.to_csv(index=False)
    with pytest.raises(InputError, match=f"line {text[: text.index('inf')].count(chr(10)) + 1},"):
        raw(write(tmp_path / "rows.csv", text))
