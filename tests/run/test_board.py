"""What TensorBoard is given, against scikit-learn and against TensorBoard's own server code."""

import errno
import json
import signal
import threading

import numpy as np
import pytest
from commands import SMALL, TRAIN, command, command_here, curves_of, result_of, torchrun, train_here
from scipy import sparse, special
from sklearn import metrics
from sklearn.datasets import dump_svmlight_file
from statsmodels.duration.hazard_regression import PHReg
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams.hparams_plugin import HParamsPlugin
from tensorboard.util.tensor_util import make_ndarray
from werkzeug.test import Client

from torch_hiso.run import scoring
from torch_hiso.run.display import board
from torch_hiso.run.process_host import ProcessHost

APART = ["solver=nids", "agents=4", "max_steps=6", "device=cpu"]


def classes_in(folder, classes, suffix="npz"):
    """Writes training and test rows. Returns them, and the overrides that read them."""
    random = np.random.default_rng(classes)
    X = random.normal(size=(400, 5)) * (random.random((400, 5)) < 0.7)
    y = (X[:, :classes] + random.gumbel(size=(400, classes))).argmax(1)
    parts = {"train": (X[:300], y[:300]), "test": (X[300:], y[300:])}
    for name, (rows, labels) in parts.items():
        if suffix == "npz":
            np.savez(folder / f"{name}.npz", X=rows, y=labels)
        else:
            dump_svmlight_file(sparse.csr_array(rows), labels, str(folder / f"{name}.{suffix}"))
    paths = [f"data.path={folder}/train.{suffix}", f"data.test_path={folder}/test.{suffix}"]
    return parts, ["data=file", *paths]


def probabilities(rows, x):
    grid = x.reshape(rows.shape[1] + 1, -1)
    logits = rows @ grid[:-1] + grid[-1]
    return special.softmax(np.c_[0 * logits, logits] if grid.shape[1] == 1 else logits, 1)


def events_of(folder):
    return EventAccumulator(str(folder), {"histograms": 0}, purge_orphaned_data=False).Reload()


@pytest.fixture
def points(monkeypatch):
    """The agents' unknowns at each step."""
    seen, plain = [], ProcessHost.after_step

    def recording(self, progress, curves):
        seen.append(progress.snapshot.state["x"].numpy().copy())
        plain(self, progress, curves)

    monkeypatch.setattr(ProcessHost, "after_step", recording)
    return seen


@pytest.mark.parametrize(("classes", "suffix"), [(2, "npz"), (3, "npz"), (3, "svm")])
def test_every_point_is_scikit_learns(tmp_path, points, monkeypatch, classes, suffix):
    monkeypatch.setattr("torch_hiso.base.blocks._CELLS", 2000)
    tables, draw = [], board.draw_confusion
    monkeypatch.setattr(board, "draw_confusion", lambda *a: tables.append(a[0]) or draw(*a))
    parts, data = classes_in(tmp_path, classes, suffix)
    train_here(tmp_path / "run", *data, *APART, "split=sorted")
    curves, events = curves_of(tmp_path / "run"), events_of(tmp_path / "run")
    for step, x in enumerate(points):
        expected = {}
        for part, (X, y) in parts.items():
            p = probabilities(X, x.mean(0))
            expected[f"loss/{part}"] = metrics.log_loss(y, p)
            expected[f"accuracy/{part}_accuracy"] = metrics.accuracy_score(y, p.argmax(1))
            ranked = p[:, 1] if classes == 2 else p
            expected[f"auc/{part}"] = metrics.roc_auc_score(y, ranked, multi_class="ovr")
        own = [metrics.accuracy_score(y, probabilities(X, each).argmax(1)) for each in x]
        expected |= {"agents/worst_accuracy": min(own), "agents/best_accuracy": max(own)}
        assert {tag: dict(curves[tag])[step] for tag in expected} == pytest.approx(expected)
        weights = x.mean(0).reshape(6, -1)[:-1]
        distances = np.linalg.norm(x - x.mean(0), axis=1)
        for tag, values in [("weights", weights), ("agents/distance", distances)]:
            found = events.Histograms(tag)[step].histogram_value
            assert (found.min, found.max) == pytest.approx((values.min(), values.max()))
            assert sum(found.bucket) == values.size
    assert min(own) < max(own)

    assert tables == [metrics.confusion_matrix(y, p.argmax(1)).tolist()]
    for label in range(classes == 2, classes):
        *_, precision, recall = make_ndarray(events.Tensors(f"pr/{label}")[0].tensor_proto)
        for percent in (0, 30, 50):
            pair = y == label, p[:, label] >= percent / 100
            assert precision[percent] == pytest.approx(metrics.precision_score(*pair))
            assert recall[percent] == pytest.approx(metrics.recall_score(*pair))
    assert b"    split: sorted\n" in events.Tensors("config")[0].tensor_proto.string_val[0]


@pytest.mark.parametrize("l2", [0, 5])
def test_a_large_job_scores_a_sample_but_its_loss_and_last_point_are_exact(
    tmp_path, points, monkeypatch, l2
):
    monkeypatch.setattr(scoring, "_MOST_ROWS", 64)
    parts, data = classes_in(tmp_path, 3)
    train_here(tmp_path / "run", *data, *APART, "solver=dgd_sign", f"l2={l2}")
    curves, (X, y) = curves_of(tmp_path / "run"), parts["train"]
    losses = [metrics.log_loss(y, probabilities(X, x.mean(0))) for x in points]
    assert [value for _, value in curves["loss/train"]] == pytest.approx(losses)
    assert all((64 * value).is_integer() for _, value in curves["accuracy/test_accuracy"][:-1])
    X, y = parts["test"]
    p = probabilities(X, points[-1].mean(0))
    assert curves["loss/test"][-1][1] == pytest.approx(metrics.log_loss(y, p))
    assert curves["accuracy/test_accuracy"][-1][1] == pytest.approx((p.argmax(1) == y).mean())


@pytest.mark.parametrize("family", ["logistic", "gaussian", "poisson", "cox"])
def test_each_family_has_its_scores(tmp_path, family):
    random = np.random.default_rng(0)
    a, w, site = random.normal(size=90), random.integers(1, 4, 90), np.arange(90) % 3
    t, y = random.exponential(np.exp(-a)), random.poisson(np.exp(a / 2))
    y = y if family in ("gaussian", "poisson") else np.minimum(y, 1)
    path = tmp_path / "rows.csv"
    np.savetxt(path, np.c_[a, w, site, t, y], "%.17g", ",", header="a,w,s,t,y", comments="")
    roles = {
        "cox": ["data.time=t", "data.site=s"],
        "poisson": ["data.exposure=t", "data.weights=w"],
    }.get(family, ["data.weights=w"])
    job = ["data=file", f"data.path={path}", "data.use=[a]", "data.standardize=false", *roles]
    train_here(tmp_path / "run", *job, f"family={family}", "solver=nids", "max_steps=3")
    with np.load(tmp_path / "run/model.npz") as model:
        slope, z = model["coef"][0], a * model["coef"].item() + model["intercept"].item()
    if family == "logistic":
        loss = metrics.log_loss(y, special.expit(z), sample_weight=w)
        name, score = "auc", metrics.roc_auc_score(y, z, sample_weight=w)
    elif family == "gaussian":
        loss = metrics.mean_squared_error(y, z, sample_weight=w) / 2
        name, score = "r2", metrics.r2_score(y, z, sample_weight=w)
    elif family == "poisson":
        name, score = "deviance", metrics.mean_poisson_deviance(y, t * np.exp(z), sample_weight=w)
        loss = score / 2
    else:
        loss = -PHReg(t, a[:, None], y, strata=site, ties="efron").loglike(slope) / 90
        pairs = (y[:, None] == 1) & (t[:, None] < t) & (site[:, None] == site)
        name, score = "concordance", (z[:, None] > z)[pairs].mean()
    last = {tag: curve[-1][1] for tag, curve in curves_of(tmp_path / "run").items()}
    assert (last["loss/train"], last[f"{name}/train"]) == pytest.approx((loss, score))
    first = "accuracy" if family == "logistic" else name
    gain = last[f"agents/best_{first}"] - last[f"agents/worst_{first}"]
    assert gain <= 0 if family == "poisson" else gain >= 0


def test_two_processes_log_what_one_does(tmp_path):
    job = [*classes_in(tmp_path, 3)[1], *APART, "report=false"]
    train_here(tmp_path / "one", *job)
    command([*torchrun(2), *TRAIN, *job, "hydra.run.dir=two"], tmp_path)
    one, two = curves_of(tmp_path / "one"), curves_of(tmp_path / "two")
    assert set(one) == set(two)
    for tag in one:
        np.testing.assert_allclose(two[tag], one[tag], 1e-3 if "auc" in tag else 1e-5, 1e-9)
    one, two = events_of(tmp_path / "one"), events_of(tmp_path / "two")
    assert one.Tags() == two.Tags()
    assert one.Tensors("pr/2")[0].tensor_proto == two.Tensors("pr/2")[0].tensor_proto
    spread = [each.Histograms("agents/distance")[-1].histogram_value for each in (one, two)]
    assert spread[0].bucket == spread[1].bucket


def test_no_count_in_the_pr_curve_of_sites_rests_on_one_or_two_rows(tmp_path):
    X, y = classes_in(tmp_path, 2)[0]["train"]
    for site in range(2):
        np.savez(tmp_path / f"{site}.npz", X=X[site::2], y=y[site::2])
    train_here(tmp_path / "run", "data=sites", f"data.paths=[{tmp_path}/0.npz,{tmp_path}/1.npz]")
    counts = make_ndarray(events_of(tmp_path / "run").Tensors("pr/1")[0].tensor_proto)[:2]
    between = -np.diff(counts, append=0)
    assert between.sum() == 300
    assert between[between > 0].min() >= 3


def hparams_table(folder, order_by):
    """The columns and the rows' settings, as the HPARAMS tab asks for them."""
    runs = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(folder)).Reload()
    provider = data_provider.MultiplexerDataProvider(runs, str(folder))
    routes = HParamsPlugin(TBContext(data_provider=provider)).get_plugin_apps()

    def ask(route, request):
        return json.loads(Client(routes[route]).post(data=json.dumps(request)).data)

    columns = ask("/experiment", {})
    request = {
        "colParams": [{"hparam": order_by, "order": "ORDER_ASC"}],
        "allowedStatuses": ["STATUS_UNKNOWN", "STATUS_SUCCESS", "STATUS_FAILURE"],
        "sliceSize": 100,
    }
    return columns, [row["hparams"] for row in ask("/session_groups", request)["sessionGroups"]]


def test_hparams_has_a_run_from_its_start_and_the_keys_of_every_run(tmp_path, monkeypatch):
    train_here(tmp_path / "a", *SMALL, "max_steps=1")
    during, plain = [], ProcessHost.after_step

    def interrupted(self, progress, curves):
        if progress.snapshot.steps == 2:
            during.extend(hparams_table(tmp_path, "seed")[1])
            signal.raise_signal(signal.SIGINT)
        plain(self, progress, curves)

    with monkeypatch.context() as patch:
        patch.setattr(ProcessHost, "after_step", interrupted)
        with pytest.raises(SystemExit):
            train_here(tmp_path / "b", *SMALL, "seed=3")
    assert [(row["seed"], row.get("status")) for row in during] == [(0, "max_steps"), (3, None)]
    columns, rows = hparams_table(tmp_path, "seed")
    assert {c["name"] for c in columns["hparamInfos"] if c["differs"]} == {"seed", "status"}
    tags = {column["name"]["tag"] for column in columns["metricInfos"]}
    assert tags > {"final/objective", "final/grad_norm", "final/converged"}
    assert rows[1]["status"] == "interrupted"

    train_here(tmp_path / "b", *SMALL, "seed=3", f"resume={tmp_path / 'b'}")
    assert hparams_table(tmp_path, "seed")[1][1]["status"] == "converged"
    assert [each.step for each in events_of(tmp_path / "b").Histograms("weights")][:4] == [
        0,
        1,
        2,
        3,
    ]


def test_a_sweep_over_numbers_and_words_can_be_sorted(tmp_path):
    typed = ["l2=0,cv", "+note=7,b", "report=false", f"hydra.sweep.dir={tmp_path}"]
    assert command_here("torch_hiso.train", "-m", *SMALL, "metric=consensus_error", *typed) == 0
    columns, rows = hparams_table(tmp_path / "by_name", "l2")
    assert columns["metricInfos"][0]["name"]["tag"] == "final/consensus_error"
    assert [row["l2_by_cv"] for row in rows] == ["False", "False", "True", "True"]
    assert rows[-1]["l2"] == result_of(tmp_path / "3")["l2"]
    assert [row["note"] for row in hparams_table(tmp_path / "by_name", "note")[1]] == list("77bb")


def test_a_log_that_cant_be_written_is_one_warning(tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    crashes = []
    monkeypatch.setattr(threading, "excepthook", crashes.append)
    monkeypatch.setattr(board.RecordWriter, "write", full)
    assert train_here(tmp_path, *SMALL)["status"] == "converged"
    assert capsys.readouterr().err.count("No space left on device") == 1
    assert not crashes
