"""Declared categories, their order and weights. The estimates are statsmodels'."""

import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from commands import command_here, train_here
from data_helpers import case, field_of, labels_of, raw, report, warnings_of, write
from fitted import table_of
from pyarrow import parquet

from torch_hiso.errors import HisoError, InputError


def fit(folder, name, target, *more):
    job = ["data=file", f"data.path='{case(name)}'", f"data.target={target}", "agents=2"]
    result = train_here(folder, *job, "l2=0", "inference=true", "device=cpu", *more)
    return result, table_of(folder).set_index("term")


@pytest.mark.parametrize(
    ("name", "target", "estimates"),
    [
        (
            "case_control.dta",
            "status",
            {"age": 0.03972, "smoking=Former": 0.7702, "smoking=Current": 1.16102},
        ),
        (
            "int_category.parquet",
            "y",
            {"region=2": 1.39721, "region=3": -0.81586, "dose=low": 0.31172, "dose=high": 1.13297},
        ),
        ("duration.parquet", "y", {"stay": 0.012421}),
        ("sas_datepart.xpt", "Y", {"SEEN": 0.002779}),
        ("micro_label.xpt", "Y", {"ZINC": -0.040466}),
        ("old_utf8.dta", "y", {"age": 0.044558}),
    ],
)
def test_estimates(tmp_path, name, target, estimates):
    found = fit(tmp_path, name, target)[1].estimate
    assert found[list(estimates)].to_dict() == pytest.approx(estimates, rel=2e-4)


def test_the_run_names_the_class_whose_odds_it_gives():
    assert "odds are those of 'Case'" in report(raw(case("case_control.dta")))


def test_bands_are_categories(tmp_path):
    result, _ = fit(tmp_path, "limit_bands.csv", "y")
    assert result["log_likelihood"] == pytest.approx(-169.076, abs=1e-3)


@pytest.mark.parametrize(
    ("cells", "role"),
    [
        (["<1", ">1"] + ["1"] * 200, "text"),
        (["0", "1", "2", ">=3"] * 9, "text"),
        (["<1"] + list("12345") * 40, "number"),
        (["<1"] * 30 + list(map(str, range(1, 30))) * 2, "number"),
    ],
)
def test_limits_are_bands_only_among_few_numbers(tmp_path, cells, role):
    frame = pd.DataFrame({"x": cells, "y": np.arange(len(cells)) % 2})
    assert field_of(raw(write(tmp_path / "t", frame.to_csv(index=False))), "x").role == role


def test_the_cure_for_a_gap_that_separates_is_named(tmp_path):
    with pytest.raises(HisoError, match=r"data\.complete_rows=true"):
        fit(tmp_path, "onegap.csv", "y", "data.complete_rows=false")


def test_one_stray_code_leaves_a_column_categorical():
    dataset = raw([case("stray_north.dta"), case("stray_south.dta")])
    assert field_of(dataset, "ward").categories == ("Medical", "Surgical", "Elective", "9")
    assert "no value label are values of their own: '9'" in report(dataset)


def labelled(path, codes, labels, outcome=("Control", "Case")):
    frame = pd.DataFrame({"x": np.array(codes, float), "y": np.arange(len(codes)) % 2})
    names = {"x": labels, "y": dict(enumerate(outcome))}
    pyreadstat.write_sav(frame, path, variable_value_labels=names)
    return path


@pytest.mark.parametrize(
    ("codes", "labels"),
    [
        ([0] * 95 + [3, 5, 10, 20, 40], {0: "none", 99: "refused"}),
        ([0] * 98 + [1, 1], {0: "none"}),
        ([1, 2, 3, 4, 5] * 20, {1: "never", 3: "at times", 5: "always"}),
    ],
)
def test_a_measurement_with_some_labels_stays_numeric(tmp_path, codes, labels):
    assert raw(labelled(tmp_path / "t", codes, labels)).train.features[:, 0].tolist() == codes


SMOKING = {0: "Never", 1: "Former", 2: "Current"}


def test_sites_that_each_hold_or_declare_a_part_get_the_whole_order(tmp_path):
    paths = [
        labelled(tmp_path / "a", [0, 2] * 4, SMOKING | {7: "Pipe"}),
        labelled(tmp_path / "b", [5, 6] * 4, {5: "former", 6: "Current"}),
        write(tmp_path / "c", "x,y\n" + "Former,Case\nCigar,Control\n" * 5),
    ]
    dataset = raw(paths)
    assert field_of(dataset, "x").categories == ("Never", "Former", "Current", "Cigar")
    assert dataset.encoding.classes.tolist() == ["Control", "Case"]
    assert "different orders" not in report(dataset)


def test_sites_that_declare_opposite_orders_are_matched_by_name_and_warned(tmp_path):
    usual = labelled(tmp_path / "a", [0, 1, 2] * 2, SMOKING)
    backwards = dict(enumerate(reversed(SMOKING.values())))
    other = labelled(tmp_path / "b", [0, 1, 2] * 2, backwards, ("Case", "Control"))
    dataset = raw([other, usual, usual])
    assert field_of(dataset, "x").categories == tuple(SMOKING.values())
    assert dataset.train.features[:3].argmax(1).tolist() == [2, 1, 0]
    assert labels_of(dataset)[:8] == ["Case", "Control"] * 3 + ["Control", "Case"]
    assert sum("different orders" in line for line in warnings_of(dataset)) == 2
    assert raw([usual, other]).encoding.labels == raw([other, usual]).encoding.labels


def test_recoded_categories_keep_their_place(tmp_path):
    path = labelled(tmp_path / "t", [0, 1, 2] * 2, SMOKING)
    dataset = raw(path, recode={"x": {"Former": "Ever", 2: "Ever"}})
    assert field_of(dataset, "x").categories == ("Never", "Ever")


def test_classes_that_are_numbers_or_flags_keep_their_own_order(tmp_path):
    for high, low in (("1", "0"), ("True", "False")):
        head = f"@relation r\n@attribute x real\n@attribute y {{{high},{low}}}\n@data\n"
        assert raw(write(tmp_path / "t", f"{head}1,{high}\n2,{low}\n")).train.labels[0] == 1


@pytest.mark.parametrize(("first", "order"), [(0, ("mid", "top")), (1, ("top", "mid"))])
def test_a_dictionary_declares_its_order_unless_that_is_the_rows(tmp_path, first, order):
    cells = pa.DictionaryArray.from_arrays([first, 1 - first] * 3, ["top", "mid"])
    parquet.write_table(pa.table({"x": cells, "y": [0, 1] * 3}), tmp_path / "t")
    assert field_of(raw(tmp_path / "t"), "x").categories == order


def test_a_dictionary_that_pandas_held_as_arrow_is_read(tmp_path):
    kind = pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))
    cells = pd.array(["top", "mid", "low"] * 2, dtype=kind)
    pd.DataFrame({"x": cells, "y": [0, 1] * 3}).to_parquet(tmp_path / "t")
    assert set(field_of(raw(tmp_path / "t"), "x").categories) == {"top", "mid", "low"}


def test_weight_by_counts_people(tmp_path, capsys):
    _, table = fit(tmp_path, "weight_by.sav", "ill")
    assert table.index.tolist() == ["intercept", "exposed", "band"]
    found = table.loc["exposed", ["estimate", "std_error"]].tolist()
    assert found == pytest.approx([1.5357, 0.19696], rel=1e-4)
    assert "735" in capsys.readouterr().out


@pytest.mark.parametrize("keys", [[], ["data.target=ill", "class_weight=balanced"]])
def test_weight_by_is_named_where_it_stands_in_the_way(tmp_path, keys):
    with pytest.raises(InputError, match="WEIGHT BY"):
        train_here(tmp_path, "data=file", f"data.path='{case('weight_by.sav')}'", *keys)


COUNTED = pd.DataFrame({"NOTE": ["a" * 20, "b"] * 2, "X": [1.0, 2, 3, 4], "N": [5.0, 6, 7, 8]})
COUNTED["Y"] = [0.0, 1, 1, 0]


def test_the_weight_is_found_behind_strings_labels_and_missing_codes(tmp_path):
    keys = {"column_labels": ["a note", "x", None, None], "missing_ranges": {"X": [-8, -9]}}
    pyreadstat.write_sav(COUNTED, tmp_path / "t", **keys)
    sav = (tmp_path / "t").read_bytes()
    pyreadstat.write_por(COUNTED, tmp_path / "t")
    por = (tmp_path / "t").read_bytes().replace(b"\r\n", b"")
    at = por.index(b"/", por.index(b"44/5") + 3) + 1
    por = (por[:at] + b"61/N" + por[at:]).rstrip(b"Z") + b"Z" * 80
    por = b"".join(por[start : start + 80] + b"\r\n" for start in range(0, len(por) - 79, 80))
    for content in (sav[:76] + struct.pack("<i", 5) + sav[80:], por):
        assert raw(write(tmp_path / "t", content)).train.roles["weights"].tolist() == [5, 6, 7, 8]


def test_sites_must_agree_on_weighting_or_be_told(tmp_path):
    frame = pyreadstat.read_sav(case("weight_by.sav"))[0]
    paths = [case("weight_by.sav"), write(tmp_path / "b", frame.to_csv(index=False))]
    with pytest.raises(InputError, match="WEIGHT BY names 'count', but not at all sites"):
        raw(paths, target="ill")
    assert raw(paths, target="ill", weights="count").train.roles["weights"].sum() == 2 * 735
    assert not raw(paths, target="ill", drop=["count"]).train.roles


def test_a_model_of_sas_dates_predicts_for_a_csv_file(tmp_path):
    fit(tmp_path, "sas_datepart.xpt", "Y")
    rows, output = case("sas_datepart_new.csv"), tmp_path / "out.csv"
    keys = f"model='{tmp_path}/model.npz'", f"data.path='{rows}'", f"output='{output}'"
    assert command_here("torch_hiso.predict", *keys) == 0
    found = pd.read_csv(output)["1"][:3].tolist()
    assert found == pytest.approx([0.47523, 0.21832, 0.81170], abs=1e-5)
