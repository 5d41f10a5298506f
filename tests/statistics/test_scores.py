from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from commands import command_here
from fitted import clinic, design_of, fit_sites
from scipy.special import softmax
from sklearn import metrics
from sklearn.calibration import calibration_curve

from torch_hiso.exchange.network import Network
from torch_hiso.exchange.steps import Exchange
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.statistics.pooled_scores import class_card
from torch_hiso.statistics.scores import Predicted, exact_scorecard


def auc(labels, probabilities):
    if probabilities.shape[1] == 2:
        return metrics.roc_auc_score(labels, probabilities[:, 1])
    return metrics.roc_auc_score(labels, probabilities, multi_class="ovr")


def assert_like_scikit_learn(card, labels, probabilities):
    best, binary = probabilities.argmax(1), probabilities.shape[1] == 2
    assert abs(card["auc"] - auc(labels, probabilities)) <= card.get("auc_error_bound", 0) + 1e-12
    assert card["log_loss"] == pytest.approx(metrics.log_loss(labels, probabilities))
    assert card["confusion"] == metrics.confusion_matrix(labels, best).tolist()
    pair = (labels, probabilities[:, 1]) if binary else (best == labels, probabilities.max(1))
    found = [[part[key] for part in card["calibration"]] for key in ("observed", "predicted")]
    np.testing.assert_allclose(found, calibration_curve(*pair, n_bins=10), atol=1e-12)


def assert_merges_scikit_learns(card, labels, probabilities):
    """Its bins are runs of scikit-learn's, none small, and its cells are right or blank."""
    labels, claimed = np.asarray(labels), probabilities[:, 1]
    assert abs(card["auc"] - auc(labels, probabilities)) <= card.get("auc_error_bound", 0) + 1e-12
    assert card["log_loss"] == pytest.approx(metrics.log_loss(labels, probabilities))
    assert card["confusion"] == metrics.confusion_matrix(labels, claimed > 0.5).tolist()
    sizes = [each["rows"] for each in card["calibration"]]
    assert (min(sizes) >= 3, len(sizes) >= 5, sum(sizes)) == (True, True, len(labels))
    runs = np.split(np.argsort(claimed), np.cumsum(sizes)[:-1])
    assert all(int(10 * claimed[a[-1]]) < int(10 * claimed[b[0]]) for a, b in pairwise(runs))
    for each, rows in zip(card["calibration"], runs, strict=True):
        assert each["predicted"] == pytest.approx(claimed[rows].mean())
        assert each["observed"] == pytest.approx(labels[rows].mean())


@pytest.mark.parametrize("seed", range(8))
def test_exact_and_binned_scores(seed):
    random, classes = np.random.default_rng(seed), [2, 2, 4][seed % 3]
    labels, owners = random.integers(0, [[classes], [3]], (2, 500))
    logits = (random.normal(size=(500, classes)) + np.eye(classes)[labels]) * [1e-3, 1, 3][
        seed // 3
    ]
    logits[250:] = logits[:250] if seed % 2 else logits[250:]  # ties
    predicted, probabilities = Predicted.of(logits, labels), softmax(logits, 1)
    assert_like_scikit_learn(exact_scorecard(predicted), labels, probabilities)
    overall = Network(make_graph("path", 3)).pooling.run(class_card(predicted))
    assert_like_scikit_learn(overall, labels, probabilities)
    assert overall["auc_error_bound"] < 0.003
    for site in range(3):
        card = exact_scorecard(predicted[owners == site])
        assert card["auc_error_bound"] == 0
        assert_like_scikit_learn(card, labels[owners == site], probabilities[owners == site])


def test_what_travels_does_not_grow_with_the_rows():
    sent = []
    for rows in (10, 5000):
        network, index = Network(make_graph("path", 2)), np.arange(rows)
        network.pooling.run(class_card(Predicted.of(index[:, None] / rows, index % 2)))
        sent.append(network.traffic.bytes_sent)
    assert sent[0] == sent[1] > 0


def test_a_site_with_one_class_or_no_rows_has_no_auc():
    predicted = Predicted.of(np.array([[0.0], [1], [2], [3]]), np.array([0, 1, 1, 1]))
    parts = (slice(4), slice(2), slice(0), slice(2, 4))
    overall, *sites = (Exchange().run(class_card(predicted[rows])) for rows in parts)
    assert (overall["auc"], sites[0]["auc"], sites[1], sites[2]["auc"]) == (1, 1, None, None)


def test_train_scores_a_test_file_and_each_site(tmp_path):
    table, test = clinic(), clinic(seed=1)
    test.drop(columns="site").to_csv(tmp_path / "test.csv", index=False)
    result, found = fit_sites(table, tmp_path, f"data.test_path={tmp_path / 'test.csv'}")

    def probabilities(rows):
        return softmax(np.outer(design_of(rows) @ found.estimate.to_numpy(), [0, 1]), 1)

    assert result["test_auc"] == pytest.approx(auc(test.outcome, probabilities(test)), abs=1e-12)
    assert result["test_log_loss"] == pytest.approx(
        metrics.log_loss(test.outcome, probabilities(test))
    )
    assert_merges_scikit_learns(result["scores"]["train"], table.outcome, probabilities(table))
    for site, (_, rows) in zip(result["sites"], table.groupby("site"), strict=True):
        assert_merges_scikit_learns(site["scores"]["train"], rows.outcome, probabilities(rows))


@pytest.mark.parametrize("classes", [2, 3])
def test_predict_prints_the_scores_of_its_labelled_rows(tmp_path, capsys, classes):
    fit_sites(clinic(classes=classes), tmp_path)
    new = clinic(classes=classes, seed=1)
    new.assign(outcome=new.outcome.where(new.index >= 50)).to_csv(tmp_path / "new.csv", index=False)
    files = [f"model={tmp_path / 'run/model.npz'}", f"data.path={tmp_path / 'new.csv'}"]
    capsys.readouterr()
    assert command_here("torch_hiso.predict", *files, f"output={tmp_path / 'out.csv'}") == 0
    printed = " ".join(capsys.readouterr().out.split())
    labels, probabilities = new.outcome[50:], pd.read_csv(tmp_path / "out.csv").to_numpy()[50:, 1:]
    assert f"AUC: {auc(labels, probabilities):.4f}" in printed
    assert f"log loss: {metrics.log_loss(labels, probabilities):.4f}" in printed
    counts = np.c_[range(classes), metrics.confusion_matrix(labels, probabilities.argmax(1))]
    assert " ".join(map(str, counts.ravel())) in printed
