"""Public files, as their publishers saved them, against pandas and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from data_helpers import encoded_by_pandas, load, load_sites
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from torch_hiso.files.readers.graphs import read_graph

LIBSVM = ["a9a", "w8a", "mushrooms", "news20.bz2", "heart_scale", "german.numer", "dna.scale"]


@pytest.mark.parametrize("name", LIBSVM)
def test_libsvm_files(data_dir, name):
    matrix, labels = load_svmlight_file(data_dir / "libsvm" / name)
    dataset = load(data_dir / "libsvm" / name)
    assert dataset.train.features.shape == matrix.shape
    assert (dataset.train.features != matrix).nnz == 0
    assert np.array_equal(dataset.encoding.classes[dataset.train.labels], labels)


def test_a_narrower_test_file(data_dir):
    dataset = load(data_dir / "libsvm/a9a", test_path=data_dir / "libsvm/a9a.t")
    matrix, _ = load_svmlight_file(data_dir / "libsvm/a9a.t", n_features=123)
    assert (dataset.test.features != matrix).nnz == 0


@pytest.mark.parametrize(
    ("name", "target", "separator"),
    [("penguins.csv", "species", ","), ("winequality-red.csv", "quality", ";")],
)
def test_tables(data_dir, name, target, separator):
    frame = pd.read_csv(data_dir / "tables" / name, sep=separator)
    dataset = load(data_dir / "tables" / name, target=target, standardize=False)
    np.testing.assert_allclose(
        dataset.train.features, encoded_by_pandas(frame.drop(columns=target))
    )
    assert dataset.encoding.classes[dataset.train.labels].tolist() == frame[target].tolist()


def test_adult_scores_well(data_dir):
    folder = data_dir / "tables"
    dataset = load(folder / "adult-train.csv", test_path=folder / "adult-test.csv")
    model = LogisticRegression(solver="newton-cholesky")
    model.fit(dataset.train.features, dataset.train.labels)
    assert len(dataset.test.labels) == 16_281
    assert model.score(dataset.test.features, dataset.test.labels) >= 0.85


def test_the_hospitals_equal_their_pooled_rows(data_dir):
    paths = sorted((data_dir / "tables/heart").glob("*.data"))
    pooled = pd.concat([pd.read_csv(path, na_values="?") for path in paths])
    expected = StandardScaler().fit_transform(encoded_by_pandas(pooled.drop(columns="target")))
    dataset = load_sites(paths, negative=[0])
    np.testing.assert_allclose(dataset.train.features, expected, atol=1e-12)
    assert dataset.train.labels.tolist() == (pooled.target > 0).tolist()


@pytest.mark.parametrize(
    ("name", "nodes", "edges"),
    [
        ("Abilene.gml", 11, 14),
        ("Geant2012.graphml", 40, 61),
        ("Cogentco.gml", 197, 243),
        ("out.opsahl-powergrid", 4941, 6594),
    ],
)
def test_graphs(data_dir, name, nodes, edges):
    edge_index, names = read_graph(data_dir / "graphs" / name)
    assert edge_index.shape == (2, edges)
    assert len(set(names)) == len(np.unique(edge_index)) == nodes
