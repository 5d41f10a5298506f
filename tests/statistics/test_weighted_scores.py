"""Weighted rows score as repeated ones do, while rules for small counts still count rows."""

import numpy as np
import pytest
from clinic_study import in_study
from commands import command_here, curves_of, result_of
from fitted import clinic, design_of, fit_sites
from scipy.special import expit
from sklearn import metrics

from torch_hiso.exchange.steps import Exchange
from torch_hiso.statistics.pooled_scores import class_card
from torch_hiso.statistics.scores import Predicted, exact_scorecard

KEYS = ("data.weights=n", "data.use=[age,ward,dose]")


def assert_weighted(card, rows, chances, bound=1e-9):
    given = {"sample_weight": rows.n}
    assert card["rows"] == len(rows)
    assert abs(card["auc"] - metrics.roc_auc_score(rows.outcome, chances, **given)) <= bound
    assert card["log_loss"] == pytest.approx(metrics.log_loss(rows.outcome, chances, **given))
    best = rows.outcome, chances > 0.5
    assert card["accuracy"] == pytest.approx(metrics.accuracy_score(*best, **given))
    np.testing.assert_allclose(card["confusion"], metrics.confusion_matrix(*best, **given))


@pytest.mark.parametrize("scale", [1, 1e-3])
def test_sites_the_board_predict_and_a_study_weigh_their_scores(tmp_path, capsys, scale):
    table = clinic()
    table["n"] = scale * (1 + 5 * (table.outcome == (table.age > 60)) + table.index % 3)
    result, found = fit_sites(table, tmp_path, *KEYS, "l2=0")
    chances = expit(design_of(table) @ found.estimate.to_numpy())
    card = result["scores"]["train"]
    assert_weighted(card, table, chances, card["auc_error_bound"])
    assert card["auc_error_bound"] < 0.005
    for site, (_, rows) in zip(result["sites"], table.groupby("site"), strict=True):
        assert_weighted(site["scores"]["train"], rows, chances[rows.index])
    for name, tag in (("accuracy", "accuracy/train_accuracy"), ("auc", "auc/train")):
        assert curves_of(tmp_path / "run")[tag][-2][1] == pytest.approx(card[name], 0.01)

    assert in_study(tmp_path, *KEYS, "l2=0") == [None] * 3
    card = result_of(tmp_path / "west")["scores"]["train"]
    assert_weighted(card, table, chances, card["auc_error_bound"])

    table.to_csv(tmp_path / "all.csv", index=False)
    files = f"model={tmp_path}/run/model.npz", f"output={tmp_path}/out.csv"
    assert command_here("torch_hiso.predict", *files, f"data.path={tmp_path}/all.csv") == 0
    said, area = (
        capsys.readouterr().out,
        metrics.roc_auc_score(table.outcome, chances, sample_weight=table.n),
    )
    assert f"AUC: {area:.4f}" in said
    assert f"accuracy: {card['accuracy']:.4f}" in said


def test_three_classes_score_as_their_repeated_rows():
    random = np.random.default_rng(0)
    logits, labels, weights = (
        random.normal(size=(90, 3)),
        np.arange(90) % 3,
        random.integers(1, 5, 90),
    )
    card = exact_scorecard(Predicted.of(logits, labels, weights.astype(float)))
    repeated = exact_scorecard(Predicted.of(logits.repeat(weights, 0), labels.repeat(weights)))
    assert card["confusion"] == repeated["confusion"]
    for name in ("accuracy", "log_loss", "auc", "roc"):
        assert card[name] == pytest.approx(repeated[name])
    for ours, theirs in zip(card["calibration"], repeated["calibration"], strict=True):
        assert ours["weight"] == theirs["rows"]
        assert ours["observed"] == pytest.approx(theirs["observed"])


@pytest.mark.parametrize("min_sent", [0, 3])
def test_one_heavy_row_is_still_one_row(min_sent):
    logits, labels = np.r_[[-1.0] * 20, [1.0] * 20, 5.0], np.r_[[0, 1] * 10, [1] * 20, 0]
    predicted = Predicted.of(logits[:, None], labels, np.r_[[2.0] * 40, 500.0])
    card = Exchange().run(class_card(predicted, 3, min_sent))
    assert card["confusion"][0][1] is None
    assert min(each["rows"] for each in card["calibration"]) >= 3
