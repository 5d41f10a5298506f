"""The ROC curve and the printed calibration table, against scikit-learn."""

import numpy as np
import pytest
from scipy.special import softmax
from sklearn import metrics
from sklearn.calibration import calibration_curve

from torch_hiso.encoding.features.layout import LabelCode
from torch_hiso.run.prediction import describe_scores
from torch_hiso.statistics.scores import Predicted, exact_scorecard


def labelled_logits(classes):
    labels = np.arange(101 * classes) % classes
    noise = np.random.default_rng(0).normal(size=(len(labels), classes))
    return labels, noise + np.eye(classes)[labels]


@pytest.mark.parametrize("classes", [2, 3])
def test_the_roc_curve_is_scikit_learns(classes):
    labels, logits = labelled_logits(classes)
    probabilities, rates = softmax(logits, 1), np.linspace(0, 1, 101)
    curves = [
        np.interp(rates, *metrics.roc_curve(labels == k, probabilities[:, k])[:2])
        for k in ([1] if classes == 2 else range(classes))
    ]
    found = exact_scorecard(Predicted.of(logits, labels))["roc"]
    np.testing.assert_allclose(found, np.mean(curves, 0), atol=1e-4)


def test_an_exact_auc_has_no_error_even_with_ties():
    labels, logits = labelled_logits(2)
    tied = (logits[:, 1:] - logits[:, :1]).round()
    card = exact_scorecard(Predicted.of(tied, labels))
    assert card["auc"] == pytest.approx(metrics.roc_auc_score(labels, tied))
    assert card["auc_error_bound"] == 0


def test_the_printed_calibration_is_scikit_learns():
    labels, logits = labelled_logits(2)
    lines = [line.split() for line in describe_scores(logits, labels, LabelCode(("a", "b"), ()))]
    table = np.array(lines[lines.index(["predicted", "observed", "rows"]) + 1 :], dtype=float)
    observed, predicted = calibration_curve(labels, softmax(logits, 1)[:, 1], n_bins=10)
    np.testing.assert_allclose(table[:, :2], np.c_[predicted, observed], atol=5.1e-4)
    assert table[:, 2].sum() == len(labels)
