"""Sites that code one thing in different ways are refused or warned of, and can be matched."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from data_helpers import (
    assert_predicts,
    case,
    doubts_of,
    encoded_by_pandas,
    labels_of,
    load_in_processes,
    predicted,
    raw,
    warnings_of,
    write,
)

from torch_hiso.errors import DoubtError

CODED = [str(case("coded_north.csv")), str(case("coded_south.csv"))]
MENDED = {
    "recode": {"sex": {"F": "Female", "M": "Male"}},
    "by_site": {"coded_south": {"recode": {"outcome": {1: 0, 2: 1}}, "scale": {"fat": 0.01}}},
}
RANDOM = np.random.default_rng(0)


@pytest.fixture
def sites(tmp_path):
    """Saves each list of cells as one site's column x, or as its label."""

    def save(*columns, as_label=False):
        paths = []
        for site, cells in enumerate(columns):
            other = np.arange(len(cells)) % 2
            frame = pd.DataFrame({"x": other, "y": cells} if as_label else {"x": cells, "y": other})
            paths.append(write(tmp_path / f"s{site}.csv", frame.to_csv(index=False)))
        return paths

    return save


def test_each_difference_of_the_coded_sites_is_a_doubt_in_every_process():
    doubts = doubts_of(CODED)
    assert len(doubts) == 3
    for column in ("'outcome'", "'sex'", "'fat'"):
        (doubt,) = [line for line in doubts if column in line]
        assert all(word in doubt for word in ("coded_north", "coded_south", "data.recode"))
    config = {"name": "sites", "paths": CODED, "accept": ["outcome", "sex", "fat"]}
    for dataset in load_in_processes([config] * 2, [range(1), range(1, 2)])[0]:
        assert {f"Accepted by data.accept: {d}" for d in doubts} < {r.text for r in dataset.remarks}


def test_mended_sites_equal_the_rows_mended_by_pandas(tmp_path):
    north, south = map(pd.read_csv, CODED)
    north = north.assign(fat=north.fat.str[:-1].astype(float) / 100)
    north["sex"] = north.sex.map({"F": "Female", "M": "Male"})
    south = south.assign(fat=south.fat / 100, outcome=south.outcome - 1)
    pooled, dataset = pd.concat([north, south]), raw(CODED, **MENDED)
    np.testing.assert_allclose(dataset.train.features, encoded_by_pandas(pooled.iloc[:, :-1]))
    assert labels_of(dataset) == pooled.outcome.tolist()
    assert warnings_of(dataset) == []
    config = {"name": "sites", "paths": CODED, "standardize": False, **MENDED}
    apart, _ = load_in_processes([config] * 2, [range(1), range(1, 2)])
    assert np.array_equal(np.vstack([d.train.features for d in apart]), dataset.train.features)
    assert apart[0].encoding.by_site == apart[1].encoding.by_site == dataset.encoding.by_site

    for path, frame in zip(CODED, (north, south), strict=True):
        printed = assert_predicts(dataset, tmp_path, path, encoded_by_pandas(frame.iloc[:, :-1]))
        assert "not met in training" not in printed
    later = write(tmp_path / "later.csv", case("coded_south.csv").read_text())
    with pytest.raises(DoubtError, match="column 'fat': it has a mean"):
        predicted(dataset, tmp_path, later, by_site={"later": {}})
    own = {"later": MENDED["by_site"]["coded_south"]}
    assert_predicts(dataset, tmp_path, later, encoded_by_pandas(south.iloc[:, :-1]), by_site=own)


def test_a_notice_that_quotes_cells_stays_with_its_process(sites):
    paths = sites([1.5, 2.5, 3.5], [1.25, 2, 3, 4, "ask Dr Who"])
    configs = [{"name": "sites", "paths": paths}] * 2
    (first, second), sent = load_in_processes(configs, [range(1), range(1, 2)])
    assert ["Dr Who" in remark.text for remark in second.remarks if remark.quotes_cells] == [True]
    assert "Dr Who" not in sent + str(first.remarks)


def test_a_sites_own_names_marks_and_dialect(tmp_path):
    north = write(tmp_path / "north.csv", "age,town,y\n-9,Тверь,0\n1,Омск,1\n")
    south = write(
        tmp_path / "south.csv.gz", "years:town:y\n-9:Омск:0\n1,500:Омск:1\n".encode("cp1251")
    )
    own = {"encoding": "cp1251", "separator": ":", "decimal": "comma", "missing": [-9]}
    own |= {"rename": {"years": "age"}, "scale": {"years": 2}}
    rows = raw([north, south], by_site={"south": own}).train.features
    np.testing.assert_allclose(rows, [[-9, 0, 1], [1, 1, 0], [-5 / 3, 1, 0], [3, 1, 0]])


def test_libsvm_sites_with_other_labels(tmp_path):
    paths = [write(tmp_path / n, f"{a} 1:1\n1 2:1\n" * 9) for n, a in (("a", 0), ("b", -1))]
    assert "'-1', '1' at b" in doubts_of(paths)[0]
    dataset = raw(paths, recode={"label": {-1: 0}})
    assert labels_of(dataset) == [0, 1] * 18
    assert "not met" not in predicted(dataset, tmp_path, paths[1])[1]


def normal(mean, deviation, rows=40):
    return RANDOM.normal(mean, deviation, rows).round(4)


@pytest.mark.parametrize(
    "columns",
    [
        (["F", "M"] * 9, ["Female", "M"] * 9),
        (["F", "M"] * 9, ["F", "M"] * 9, ["Female"] * 9),
        (["yes", "no"] * 9, [0, 1] * 9),
        ([0, 1] * 9, [1, 2] * 9),
        (normal(200, 45), normal(5.2, 1.2)),
        (normal(75, 13), normal(165, 29), normal(78, 14)),
        (normal(37, 0.5), normal(98.6, 0.9)),
        (RANDOM.lognormal(0, 1.2, 60), RANDOM.lognormal(0, 1.2, 60) * 100),
        (normal(5, 1, 200), ["low", "high"] * 2),
        (["M"] * 45 + ["F"] * 5, ["M"] * 45 + ["Female"] * 5),
        (["a", "b", "unknown"] * 9, ["a", "b", "unk"] * 9),
        ([0, 1] * 9, [-1, 1] * 9),
        (normal(120, 15), [*normal(120, 15), *[-999] * 4]),
    ],
)
def test_a_column_that_is_coded_in_two_ways(sites, columns):
    assert "'x'" in doubts_of(sites(*columns))[0]


@pytest.mark.parametrize(
    "columns",
    [
        (normal(0, 1), normal(0, 1000)),
        (normal(240, 50), [0] * 10),
        (normal(240, 40), [*normal(240, 40), *[0] * 20]),
        (normal(8, 5), normal(60, 12)),
        (["A1", "A2", "A3"] * 9, ["B1", "B2", "B3"] * 9),
    ],
)
def test_a_difference_that_may_well_be_real_gets_a_warning(sites, columns):
    (warning,) = warnings_of(raw(sites(*columns)))
    assert "'x'" in warning


@pytest.mark.parametrize(
    "columns",
    [
        (["a", "b"] * 20 + ["rare"], ["a", "b"] * 20 + ["odd"]),
        (["Oslo"] * 20, ["Bern"] * 20),
        (["F", "M"] * 20, ["F"] * 20),
        ([0] * 99 + [1], [0, 1] * 50),
        ([0] * 20, [0, 0, 0, 1, 3] * 9),
        (normal(45, 12), normal(72, 9)),
        (normal(0.01, 1), normal(-0.3, 1)),
        (normal(240, 50), [None] * 20),
        ([1] * 20, [30] * 20),
        ([2] * 35 + [1] * 5, [1, 1, 1, 1, 2, 2, 2, 3] * 5),
        (normal(72, 3), normal(50, 18)),
    ],
)
def test_honest_differences_in_a_column(sites, columns):
    assert warnings_of(raw(sites(*columns))) == []


@pytest.mark.parametrize(
    ("labels", "keys", "count"),
    [
        (([0, 1] * 9, [-1, 1] * 9), {}, 1),
        (([0, 1] * 9, [1, 2] * 9), {"negative": [0]}, 1),
        ((["ill", "well"] * 9, ["sick", "healthy"] * 9), {}, 1),
        ((["ill", "well"] * 9, ["sick", "healthy"] * 9), {"negative": ["well", "healthy"]}, 0),
        (([0] * 9, [1] * 9, [2] * 9), {}, 0),
        (([0, 1] * 9, [1, 2] * 9, [0, 1, 2] * 9), {}, 0),
        (([0, 1] * 9, [True, False] * 9), {}, 0),
        (([0] * 45 + [1] * 5, [1] * 45 + [2] * 5), {}, 1),
        (([0, 1, 2] * 9, [1, 2, 3] * 9), {}, 1),
    ],
)
def test_labels_that_do_not_overlap(sites, labels, keys, count):
    assert len(doubts_of(sites(*labels, as_label=True), **keys)) == count


def test_sites_with_two_classes_each_are_a_skewed_split(sites):
    assert doubts_of(sites(*([k, k + 1] * 9 for k in range(0, 10, 2)), as_label=True)) == []


def test_labels_that_overlap_in_two_get_only_a_notice(sites):
    dataset = raw(sites(["flu", "cold", "covid"] * 9, ["rsv", "cold", "covid"] * 9, as_label=True))
    assert warnings_of(dataset) == []
    assert any(str(line).startswith("notice: The label 'y' has") for line in dataset.remarks)


@pytest.mark.parametrize(
    ("old", "new", "count"),
    [("FM", ["Female", "Male"], 1), ("01", "12", 1), ("12", "01", 1), ("012", "12", 0)],
)
def test_predict_doubts_another_coding(tmp_path, sites, old, new, count):
    trained, later = sites([*old] * 10, [*new] * 10)
    with pytest.raises(DoubtError, match="'x'") if count else nullcontext():
        assert len(predicted(raw(trained), tmp_path, later)[0]) == 20


def test_sites_drawn_from_one_population_get_no_warning(tmp_path):
    random, paths = np.random.default_rng(1), []
    for site, rows in enumerate([12, 25, 60, 300] * 3):
        frame = {f"n{k}": random.lognormal(0, 0.2 * k, rows) for k in range(1, 7)}
        frame |= {
            f"c{k}": np.char.add("c", random.integers(k, size=rows).astype(str)) for k in (2, 5, 30)
        }
        frame |= {"count": random.poisson(0.3, rows), "y": random.integers(3, size=rows)}
        paths.append(write(tmp_path / f"s{site}", pd.DataFrame(frame).to_csv(index=False)))
    assert warnings_of(raw(paths)) == []


def test_of_the_four_hospitals_only_switzerlands_cholesterol_stands_out(data_dir):
    paths = sorted((data_dir / "tables/heart").glob("*.data"))
    (warning,) = warnings_of(raw(paths, negative=[0]))
    assert "'chol' has a mean of 0 at switzerland" in warning
    assert warnings_of(raw(paths, missing={"chol": [0]})) == []
    # A quarter of the values at va are 0 too.
    (warning,) = warnings_of(raw([p for p in paths if p.stem != "switzerland"], negative=[0]))
    assert "'chol' is 178.7 ± 114 at va" in warning
    codes = raw(paths, text=["cp", "thal"], missing={"chol": [0]})
    assert (codes.train.features.shape[1], warnings_of(codes)) == (11 + 4 + 3, [])
