"""Sites that trade only summaries reach the encoding of their pooled rows."""

import numpy as np
import pandas as pd
import pytest
from data_helpers import (
    dense,
    encoded_by_pandas,
    load,
    load_in_processes,
    load_sites,
    patients,
    report,
    write,
)
from sklearn.preprocessing import StandardScaler

from torch_hiso.errors import InputError


@pytest.fixture
def clinics():
    """The second lacks a class and a category, the third has no doses, the fourth no rows."""
    frames = [patients(rows, seed) for seed, rows in enumerate([40, 8, 30, 0])]
    frames[1] = frames[1].assign(outcome="ill", town="Oslo")
    frames[2] = frames[2].assign(dose=np.nan)
    grades = [["1", "2"], ["2", "3"], ["1", "2", "3", "high", "low"], ["1"]]
    for site, frame in enumerate(frames):
        frame.insert(1, "grade", np.resize(grades[site], len(frame)))
        frame.insert(0, "name", [f"Person{site}x{row}" for row in range(len(frame))])
    return frames


@pytest.fixture
def paths(tmp_path, clinics):
    texts = [
        clinics[0].to_csv(index=False),
        clinics[1]
        .iloc[:, ::-1]
        .rename(columns=str.upper)
        .to_csv(index=False, sep=";", decimal=","),
        clinics[2].to_csv(index=False, header=False, sep="\t"),
        clinics[3].to_csv(index=False),
    ]
    return [write(tmp_path / f"site{site}", text) for site, text in enumerate(texts)]


def test_sites_equal_the_pooled_rows(tmp_path, clinics, paths):
    pooled = pd.concat(clinics[:3])
    expected = encoded_by_pandas(pooled.drop(columns=["name", "outcome"]))
    expected[:, [0, -1]] = StandardScaler().fit_transform(expected[:, [0, -1]])
    dataset = load_sites(paths)
    np.testing.assert_allclose(dataset.train.features, expected, atol=1e-12)
    assert dataset.train.labels.tolist() == (pooled.outcome == "well").tolist()
    assert np.bincount(dataset.train.sites).tolist() == [40, 8, 30]
    one_file = load(write(tmp_path / "pooled", pooled.to_csv(index=False)))
    np.testing.assert_allclose(one_file.train.features, expected, atol=1e-12)
    assert one_file.train.sites is None


@pytest.mark.parametrize("starts", [[0, 1, 2, 3], [0, 3], [0, 1]])
def test_any_processes_give_the_same_bits_from_their_own_files(paths, starts):
    blocks = [range(*ends) for ends in zip(starts, [*starts[1:], 4], strict=True)]
    configs = [
        {
            "name": "sites",
            "paths": [path if site in block else "elsewhere" for site, path in enumerate(paths)],
            "test_fraction": 0.25,
        }
        for block in blocks
    ]
    datasets, _ = load_in_processes(configs, blocks)
    whole = load_sites(paths, test_fraction=0.25)
    for part in ("train", "test"):
        for array in ("features", "labels", "sites"):
            joined = np.concatenate([getattr(getattr(d, part), array) for d in datasets])
            assert np.array_equal(joined, getattr(getattr(whole, part), array))
    for dataset in datasets:
        assert dataset.encoding.layout == whole.encoding.layout
        assert np.array_equal(dataset.class_counts, whole.class_counts)


def test_no_id_and_no_measurement_leaves_a_site(tmp_path, clinics, paths):
    spoiled = clinics[0].astype({"dose": object})
    spoiled.loc[3, "dose"] = "ask Dr Who"
    write(tmp_path / "site0", spoiled.to_csv(index=False))
    _, sent = load_in_processes([{"name": "sites", "paths": paths}] * 2, [range(1), range(1, 4)])
    assert "Oslo" in sent
    secrets = ["Person", "Dr Who", *map(str, pd.concat(clinics[:2]).dose)]
    assert [secret for secret in secrets if secret in sent] == []


def test_only_the_first_process_reads_the_test_file(paths):
    configs = [{"name": "sites", "paths": paths, "test_path": p} for p in (paths[0], "elsewhere")]
    (first, second), _ = load_in_processes(configs, [range(2), range(2, 4)])
    assert np.array_equal(first.test.features, first.train.features[:40])
    assert first.test.sites.tolist() == [-1] * 40
    assert second.test.features.shape == (0, first.test.features.shape[1])


def test_a_site_holds_out_the_same_rows_alone(paths):
    keys = {"test_fraction": 0.3, "standardize": False, "seed": 5}
    joint, alone = load_sites(paths[::-1], **keys), load_sites(paths[:1], **keys)
    ages = joint.test.features[joint.test.sites == 3, 0]
    assert len(ages) == 12
    assert ages.tolist() == alone.test.features[:, 0].tolist()


def test_scales_are_stable_far_from_zero(tmp_path):
    values = 1e9 + np.random.default_rng(0).normal(size=90)
    frame = pd.DataFrame({"time": values, "y": np.arange(90) % 2})
    paths = [write(tmp_path / f"s{i}", frame[i::3].to_csv(index=False)) for i in range(3)]
    assert load_sites(paths).encoding.scaling.scale[0] == pytest.approx((values - 1e9).std(), 1e-6)


def test_libsvm_sites_share_a_base_a_width_and_scales(tmp_path):
    texts = ["1 1:2\n1 2:4\n", "2 0:1 4:3\n3 1:1\n", "1\n2\n"]
    paths = [write(tmp_path / f"s{site}", text) for site, text in enumerate(texts)]
    pooled = np.zeros((6, 5))
    pooled[[0, 1, 2, 2, 3], [1, 2, 0, 4, 1]] = [2, 4, 1, 3, 1]
    dataset = load_sites(paths, standardize=True)
    expected = StandardScaler(with_mean=False).fit_transform(pooled)
    np.testing.assert_allclose(dense(dataset.train.features), expected)
    assert dataset.class_counts.tolist() == [3, 2, 1]


def test_sites_with_other_columns_are_refused_until_they_are_dropped(tmp_path):
    frames = [patients(), patients().rename(columns={"dose": "mg"})]
    paths = [write(tmp_path / f"s{i}", frame.to_csv(index=False)) for i, frame in enumerate(frames)]
    with pytest.raises(InputError, match=r"s1 .* lacks 'dose' and adds 'mg'"):
        load_sites(paths)
    dataset = load_sites(paths, drop=["dose", "mg"])
    assert dataset.train.features.shape == (120, 4)
    assert "left out (1): 'dose'" in report(dataset)


def test_sites_of_two_formats_are_refused(tmp_path, paths):
    with pytest.raises(InputError, match=r"sparse is LIBSVM text, but .*site0 is a table"):
        load_sites([paths[0], write(tmp_path / "sparse", "1 1:1\n")])


def test_a_libsvm_site_with_no_rows(tmp_path):
    texts = ["# none yet\n", "".join(f"{row % 2} 2:{row + 1}\n" for row in range(10))]
    paths = [write(tmp_path / f"s{site}", text) for site, text in enumerate(texts)]
    config = {"name": "sites", "paths": paths, "test_fraction": 0.2, "standardize": True}
    (empty, full), _ = load_in_processes([config] * 2, [range(1), range(1, 2)])
    assert empty.train.features.shape == empty.test.features.shape == (0, 2)
    assert (full.train.features.shape, full.test.features.shape) == ((8, 2), (2, 2))
    assert dense(full.train.features)[:, 1].std() == pytest.approx(1)
