from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from scipy.stats import norm
from sklearn import datasets
from sklearn.preprocessing import StandardScaler

from torch_hiso.base.settings.command_line import CONFIG_DIR
from torch_hiso.base.settings.data import KEYS, KINDS, parse_options
from torch_hiso.encoding.agreement.outcomes import hold_out
from torch_hiso.encoding.builtin import two_gaussians
from torch_hiso.encoding.load import load_dataset, site_count
from torch_hiso.errors import InputError


def configured(kind, *overrides):
    with initialize_config_dir(CONFIG_DIR, version_base="1.3"):
        return OmegaConf.to_container(compose(overrides=[f"+data={kind}", *overrides]).data)


def load(kind, *overrides, agents=10, seed=0):
    return load_dataset(
        parse_options(configured(kind, *overrides)), agents=agents, seed=seed, own=range(agents)
    )


@pytest.mark.parametrize("name", ["digits", "breast_cancer", "wine"])
def test_a_bundled_set_equals_standard_scaler(name):
    points, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
    dataset = load(name, "data.test_fraction=0")
    expected = StandardScaler().fit_transform(points)
    np.testing.assert_allclose(dataset.train.features, expected, atol=1e-11)
    assert dataset.train.features.flags.c_contiguous
    assert dataset.encoding.classes[dataset.train.labels].tolist() == targets.tolist()
    assert dataset.test is None


def test_held_out_rows_do_not_shape_the_scaling():
    raw, scaled = load("wine", "data.standardize=false"), load("wine")
    scaler = StandardScaler().fit(raw.train.features)
    np.testing.assert_allclose(scaled.test.features, scaler.transform(raw.test.features))
    assert (len(scaled.train.labels), len(scaled.test.labels)) == (142, 36)
    assert scaled.class_counts.tolist() == np.bincount(scaled.train.labels).tolist()


def test_negative_makes_two_classes():
    dataset = load("digits", "data.negative=[0,1.0,+2]", "data.test_fraction=0")
    assert dataset.train.labels.tolist() == (datasets.load_digits().target > 2).tolist()
    assert dataset.encoding.classes.tolist() == [0, 1]
    assert dataset.encoding.labels.class_index("1.0") == 1
    with pytest.raises(InputError, match="'0', '1'"):
        dataset.encoding.labels.class_index(7)


@pytest.mark.parametrize("features", [1, 40])
def test_gaussians_overlap_alike_in_any_dimension(features):
    points, labels = two_gaussians(20_000, features, seed=1)
    gap = points[labels == 1].mean(axis=0) - points[labels == 0].mean(axis=0)
    assert np.linalg.norm(gap) == pytest.approx(2, abs=0.06)
    assert ((points.sum(axis=1) > 0) == labels).mean() == pytest.approx(norm.cdf(1), abs=0.01)
    assert points[labels == 1].var(axis=0).mean() == pytest.approx(1, abs=0.05)


def test_gaussians_grow_with_the_agents_and_are_not_standardised():
    dataset = load("gaussians", agents=7, seed=3)
    assert np.array_equal(dataset.train.features, two_gaussians(70, 5, seed=3)[0])


@pytest.mark.parametrize("seed", range(30))
def test_hold_out_is_stratified_and_keeps_every_class(seed):
    generator = np.random.default_rng(seed)
    sizes = generator.choice([1, 2, 3, 10, 57], size=6)
    labels = generator.permutation(np.repeat(np.arange(6), sizes))
    fraction = generator.choice([0.05, 0.2, 0.5, 0.95])
    held = hold_out(labels, fraction, seed)
    counts = np.bincount(labels[held], minlength=6)
    assert (counts < sizes).all()
    assert (np.abs(counts - fraction * sizes) <= 1).all()
    assert np.array_equal(held, hold_out(50 - labels, fraction, seed))


def test_hold_out_follows_the_seed():
    labels = np.arange(100) % 2
    assert not np.array_equal(hold_out(labels, 0.2, 0), hold_out(labels, 0.2, 1))


@pytest.mark.parametrize(
    ("kind", "override", "message"),
    [
        ("digits", "data.path=a.csv", "choose data=file"),
        ("digits", "data.drop=[0]", "data.drop is set"),
        ("gaussians", "data.test_path=a.csv", "data.test_path is set"),
        ("digits", "data.test_fraction=1", "below 1"),
        ("digits", "data.test_fraction=nan", "below 1"),
        ("digits", "data.standardize=maybe", "auto, true or false"),
        ("digits", "data.negative=[12]", "no row has that label"),
        ("breast_cancer", "data.negative=[0,1]", "every label"),
        ("gaussians", "data.features=0", "whole number, 1 or more"),
        ("gaussians", "data.rows_per_agent=1000000000000", "limit"),
        ("file", "data.target=0", "data.path=FILE"),
        ("file", "data.path=[a,b]", "data=sites"),
        ("file", "data.encoding=klingon", "such as utf-8"),
        ("sites", "data.path=a.csv", "choose data=file"),
        ("sites", "data.paths=[a,b]", "lists 2 files.* 10 agents"),
    ],
)
def test_bad_keys_are_refused(kind, override, message):
    with pytest.raises(InputError, match=message):
        load(kind, override)


def test_site_count():
    assert site_count(parse_options(configured("sites", "data.paths=[a,b,c]"))) == 3
    assert site_count(parse_options(configured("digits"))) is None


def test_every_key_is_in_the_configs_and_the_manual():
    keys = set(KEYS)
    assert set().union(*map(configured, KINDS)) == keys
    manual = (Path(__file__).parents[2] / "docs" / "data.md").read_text(encoding="utf-8")
    assert [key for key in keys - {"name"} if f"`data.{key}`" not in manual] == []


def test_a_users_own_file_extends_the_base(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/mine.yaml").write_text("defaults: [base, _self_]\nname: wine\n")
    with initialize_config_dir(CONFIG_DIR, version_base="1.3"):
        words = [f"hydra.searchpath=['file://{tmp_path}']", "data=mine"]
        config = compose("train", words)
    assert set(config.data) == set(configured("wine"))
