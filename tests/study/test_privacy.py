"""No site can get at another's patients, and no file has a figure that few people stand behind."""

import json
import re
import sqlite3
import stat
from contextlib import closing
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from benchmarking.local_study import LocalStudy
from commands import admitted, train_here
from local_studies import NAMES, QUIET, RING, hospital_files, pooled_rows, small_study, start_all
from scipy import sparse
from scipy.special import expit
from sklearn import metrics
from sklearn.datasets import dump_svmlight_file
from threaded_sites import at_sites, job_at

from torch_hiso.exchange.catalogue import CATALOGUE, FINISHED, REAL
from torch_hiso.exchange.steps import together, total
from torch_hiso.run.storage.model_file import load_model
from torch_hiso.solvers.fit import fit
from torch_hiso.statistics.job import build_job
from torch_hiso.statistics.pooled_scores import class_card, protected
from torch_hiso.statistics.scores import Predicted, exact_scorecard
from torch_hiso.study.transport.fixed_point import Residues

HOSPITALS = ["cleveland", "hungarian", "va", "switzerland"]
COLUMNS = ["age", "sex", "thalach", "exang"]
PATH = {"names": NAMES[:3], "links": RING[:2]}


def without_masks():
    from torch_hiso.study.masks import Masks

    Masks.cover = lambda self, residues, lane: None


def heart_study(folder, data_dir, before=None):
    """Switzerland is a leaf, and Cleveland is at the far end of the path."""
    folder.mkdir()
    files = {name: data_dir / f"tables/heart/{name}.data" for name in HOSPITALS}
    settings = ["data.target=target", "data.negative=[0]", f"data.use=[{','.join(COLUMNS)}]"]
    settings += ["data.complete_rows=true", "data.standardize=false", "solver=tree_newton"]
    with LocalStudy(folder, files, list(pairwise(HOSPITALS)), settings) as study:
        for name in HOSPITALS:
            study.start(name, before=before)
        assert study.ends() == [0] * 4, study.outputs()
    return study


def rows_with(probabilities, model):
    """Every plausible patient to whom the model gives one of these probabilities."""
    grid = np.array(list(product(range(25, 80), (0, 1), range(60, 205), (0, 1))), float)
    predicted = expit(model.logits(grid))
    return set(map(tuple, grid[(abs(predicted - np.array(probabilities)) < 1e-13).any(1)]))


def fractions_in(folder):
    """All numbers between 0 and 1 in the text files of a run folder."""
    texts = (
        p.read_text("utf-8")
        for p in folder.iterdir()
        if p.suffix not in (".npz", ".sqlite") and p.is_file() and "tfevents" not in p.name
    )
    return [float(number) for text in texts for number in re.findall(r"\b0\.\d*[1-9]", text)]


def women_in(journal):
    """From each of Switzerland's first sums at x = 0, read as plain fixed point: its women, and how
    many are ill. A cost of n·ln 2 shows that it is one.
    """
    with closing(sqlite3.connect(journal)) as database:
        bodies = database.execute("SELECT body FROM messages WHERE NOT sent").fetchall()
    found, count = set(), 1 + 5 + 15
    for (body,) in bodies:
        residues = Residues([REAL], [np.zeros(count)], 1)
        if len(body) >= residues.size:
            residues.add(body)
            cost, *gradient = residues.values()[0][:6]
            hessian = np.zeros((5, 5))
            hessian[np.tril_indices(5)] = residues.values()[0][6:]
            if cost > 0 and cost == pytest.approx(4 * hessian[4, 4] * np.log(2)):
                women = 4 * (hessian[4, 4] - hessian[4, 1])
                found.add((round(women), round(women / 2 - gradient[4] + gradient[1])))
    return found


def test_the_two_recoveries_work_on_plain_figures_and_find_nothing_in_a_study(tmp_path, data_dir):
    plain = heart_study(tmp_path / "plain", data_dir, without_masks)
    study = heart_study(tmp_path / "masked", data_dir)
    swiss = pd.read_csv(study.files["switzerland"], na_values="?").dropna(subset=COLUMNS)
    patients = set(map(tuple, swiss[COLUMNS].to_numpy(float)))
    model = load_model(study.folder / "cleveland/model.npz")

    ill = (swiss.target > 0).to_numpy(int)
    unmerged = exact_scorecard(Predicted.of(model.logits(swiss[COLUMNS].to_numpy(float)), ill))
    assert rows_with([each["predicted"] for each in unmerged["calibration"]], model) & patients
    assert (10, 10) in women_in(plain.folder / "va/journal.sqlite")

    for name in HOSPITALS[:-1]:
        fractions = fractions_in(study.folder / name)
        assert len(fractions) > 50
        assert rows_with(sorted(set(fractions)), model) & patients == set()
        assert women_in(study.folder / name / "journal.sqlite") == set()
        assert '"4"' not in (study.folder / name / "audit.jsonl").read_text()
        assert_no_small_figure(study.result(name))
    assert model.encoding.labels.seen == ("0",)


def assert_no_small_figure(result, least=3):
    holders = [result, *result["sites"]]
    cards = [card for holder in holders for card in (holder["scores"] or {}).values() if card]
    counts = [each["rows"] for card in cards for each in card["calibration"]]
    counts += [cell for card in cards for row in card["confusion"] or [] for cell in row]
    counts += [site[key] for site in result["sites"] for key in ("rows", "test_rows")]
    assert [count for count in counts if count and count < least] == []
    for table in (np.array(card["confusion"]) for card in cards if card["confusion"]):
        blanks = np.equal(table, None)
        assert 1 not in {*blanks.sum(0), *blanks.sum(1)}


def test_the_files_of_data_sites_have_no_small_figure_even_by_subtraction(tmp_path):
    files = hospital_files(tmp_path, rows=40)
    north = pd.read_csv(files["north"]).astype({"dose": object})
    north.loc[0, "age"], north.loc[1, "dose"] = np.nan, "ask Dr Who"
    north.to_csv(files["north"], index=False)
    pd.read_csv(files["west"])[:2].to_csv(files["west"], index=False)
    paths = f"data.paths=[{','.join(map(str, files.values()))}]"
    keys = "data.target=ill", "data.complete_rows=true", "report=true"
    result = train_here(tmp_path / "run", "data=sites", paths, *keys)
    assert_no_small_figure(result)
    # West has two rows, whose loss would follow from all the others'.
    assert [site["train_log_loss"] is None for site in result["sites"]] == [
        True,
        False,
        False,
        True,
    ]
    page = (tmp_path / "run/report.html").read_text("utf-8")
    assert "incomplete rows left out: fewer than 3 (" in page
    assert "private-0.csv (separated by commas" in page
    assert "Dr Who" not in page


@pytest.mark.parametrize("classes", [2, 3])
def test_masked_scores_hide_each_lone_row_from_every_site(classes):
    random = np.random.default_rng(classes)
    labels, owners = random.integers(classes, size=900), random.integers(4, size=900)
    logits = 1.3 * (random.normal(size=(900, classes)) + np.eye(classes)[labels])
    # Only one row outside site 0 is predicted to be of class 0 when it is of class 1.
    errs = np.flatnonzero((labels == 1) & (logits.argmax(1) == 0))
    owners[errs], owners[errs[0]] = 0, 1
    predicted = Predicted.of(logits, labels)

    def work(group):
        return group.masked.run(class_card(predicted[owners == group.rank], 3, 3))

    card, *others = at_sites("ring", 4, work, min_count=3)
    assert others == [card] * 3
    probabilities = np.exp(predicted.log_probabilities)
    ranked = probabilities[:, 1] if classes == 2 else probabilities
    exact = metrics.roc_auc_score(labels, ranked, multi_class="ovr")
    assert abs(card["auc"] - exact) <= min(card["auc_error_bound"], 0.002)
    assert card["auc_error_bound"] < 0.01
    assert card["log_loss"] == pytest.approx(metrics.log_loss(labels, probabilities))
    assert sum(each["rows"] for each in card["calibration"]) == 900
    true = metrics.confusion_matrix(labels, logits.argmax(1))
    shown = np.not_equal(card["confusion"], None)
    assert not shown[1, 0]
    assert shown.sum() == (0 if classes == 2 else 5)
    assert np.array(card["confusion"])[shown].tolist() == true[shown].tolist()


@pytest.mark.parametrize("key", ["data.test_fraction=0.25", "data.complete_rows=true"])
def test_set_up_scores_and_closing_take_45_rounds_on_a_ring_of_ten(tmp_path, key):
    files = hospital_files(tmp_path, [f"site{index}" for index in range(10)], 40)
    paths = f"data.paths=[{','.join(map(str, files.values()))}]"
    settings = admitted("data=sites", paths, *QUIET, key, "device=cpu")[0].job
    whole = build_job(settings)

    def work(group):
        job = job_at(group, settings)
        parts = [Predicted.of(r.features[:, :1], r.labels) for r in (job.train, job.test) if r]
        group.masked.run(together(*(class_card(part, 3, 3) for part in parts)), "scores")
        group.masked.run(total(FINISHED, [[1]]), "closing")
        return job.train.features, sum(rounds for rounds, _ in group.masked.traffic.others.values())

    features, rounds = zip(*at_sites("ring", 10, work), strict=True)
    np.testing.assert_allclose(np.vstack(features), whole.train.features, atol=1e-13)
    assert max(rounds) <= 45


def test_with_nothing_disclosed_a_site_has_totals_and_its_own_figures(tmp_path):
    settings = ["l2=0", "inference=true", "site_intercepts=true", "disclose=[]", "report=true"]
    with small_study(tmp_path, *settings, **PATH) as study:
        start_all(study, "policy.disclose=[]", "policy.min_sites=3", "policy.min_cell=3")
        assert study.ends() == [0] * 3, study.outputs()
    rows = pooled_rows(study)
    fit = smf.logit("ill ~ 0 + site + age + dose + ward", rows).fit(disp=0)
    table = pd.read_csv(tmp_path / "east/coefficients.csv", index_col="term")
    assert list(table.index) == ["site=east", "age", "dose", "ward=green", "ward=red"]
    theirs = ["site[east]", "age", "dose", "ward[T.green]", "ward[T.red]"]
    np.testing.assert_allclose(table.estimate, fit.params[theirs], rtol=1e-6)
    np.testing.assert_allclose(table.std_error, fit.bse[theirs], rtol=1e-5)
    model = load_model(tmp_path / "east/model.npz")
    assert list(model.sites) == ["east"]
    assert expit(model.intercept) == pytest.approx(expit(fit.params[:3].mean()), rel=1e-6)

    result = study.result("east")
    assert result["train_accuracy"] == pytest.approx(((fit.predict() > 0.5) == rows.ill).mean())
    north, east, _ = result["sites"]
    assert east["rows"] == 80
    assert [key for key, value in north.items() if value is not None] == ["path"]
    assert north.keys() == east.keys()

    audit = [line for line in study.audit("east") if line["kind"] == "data"]
    sent = {name for line in audit for name in line["messages"]}
    revealed = {name for name in sent if not CATALOGUE[name].width}
    of_the_root = {"next_model", "verdict"}
    assert (
        revealed
        == {"keys", "keys_seen", "file_format", "column_names", "labels", "categories"}
        | of_the_root
    )
    assert all(line["what"] for line in audit)
    # East passes on the others' keys, but its audit has its own alone.
    assert (
        len(
            {
                json.dumps(line["content"]["keys"])
                for line in audit
                if "keys" in line.get("content", {})
            }
        )
        == 1
    )
    page = (tmp_path / "east/audit.html").read_text("utf-8")
    assert "The study ran to its end" in page
    assert f"80 with a mean of {rows.dose[rows.site == 'east'].mean():.4g}" in page
    assert stat.S_IMODE((tmp_path / "east").stat().st_mode) == 0o700
    for name in ("audit.jsonl", "audit.html", "journal.sqlite"):
        assert stat.S_IMODE((tmp_path / "east" / name).stat().st_mode) == 0o600


def test_a_cell_of_one_person_is_refused_before_any_sum_of_it(tmp_path):
    with small_study(tmp_path, "formula='ill ~ ward * smokes'", **PATH) as study:
        for name, path in study.files.items():
            table = pd.read_csv(path)
            smokes = (table.ward != "red") & (table.index % 2 == 0)
            smokes[2] = name == "south"
            table.assign(smokes=smokes.astype(int)).to_csv(path, index=False)
        start_all(study, "policy.min_cell=0", but=["north"])
        study.start("north")
        assert study.ends() == [1] * 3, study.outputs()
    assert "'ward:smokes' could have fewer than 3 people" in study.output("north")
    assert "north refuses to take part. Its operator" in study.output("south")
    assert "policy" not in study.output("south")
    sent = {
        m for name in study.files for line in study.audit(name) for m in line.get("messages", ())
    }
    assert "cell_counts" in sent
    assert "formula_moments" not in sent
    assert not list(tmp_path.glob("*/masks.secret"))


def test_the_docs_table_is_the_catalogue():
    page = (Path(__file__).parents[2] / "docs/what-leaves-a-site.md").read_text("utf-8")
    tables = {d.audience: f"| {d.audience} | what |\n|---|---|\n" for d in CATALOGUE.values()}
    for d in CATALOGUE.values():
        tables[d.audience] += f"| `{d.name}` | {d.what} |\n"
    wanted = "\n".join([*tables.values(), ""])
    assert wanted in page, f"Put these tables in the page:\n{wanted}"


def built_at_sites(files, *keys, work=lambda job, group: job):
    paths = f"data.paths=[{','.join(map(str, files.values()))}]"
    settings = admitted("data=sites", paths, "device=cpu", *keys)[0].job

    def build(group):
        return work(job_at(group, settings), group)

    return at_sites("path", len(files), build, min_count=3)


def test_a_site_is_told_of_its_own_stray_labels(tmp_path):
    files = hospital_files(tmp_path, NAMES[:3])
    table = pd.read_csv(files["east"])
    table.assign(ill=table.ill.astype(object).mask(table.index < 9, "pending")).to_csv(
        files["east"], index=False
    )
    jobs = built_at_sites(files, "data.target=ill", "data.negative=[0]", "data.accept=[ill]")
    told = [
        "'pending' would count as class 1" in "".join(map(str, job.dataset.remarks)) for job in jobs
    ]
    assert told == [False, True, False]


def test_a_wide_model_with_site_intercepts_needs_no_matrix(tmp_path):
    random, files = np.random.default_rng(0), {}
    rows = sparse.random_array((150, 60_000), density=2e-4, rng=random, format="csr")
    labels, owners = random.integers(2, size=150), np.arange(150) // 50
    for site in range(3):
        files[site] = tmp_path / f"{site}.libsvm"
        dump_svmlight_file(
            rows[owners == site], labels[owners == site], str(files[site]), zero_based=False
        )

    def solved(job, group):
        solution = fit(job.problem, job.network, job.solver)
        return solution.status, job.problem.completed(solution.x[0]).numpy()

    statuses, models = zip(*built_at_sites(files, "site_intercepts=true", work=solved), strict=True)
    assert statuses == ("converged",) * 3
    # The optimum is where the penalised gradient is 0.
    weights, rows = models[0][:-1], rows[:, : len(models[0]) - 1]
    residuals = expit(rows @ weights + np.array(models)[owners, -1]) - labels
    assert abs(rows.T @ residuals + weights).max() < 1e-5
    assert abs(np.bincount(owners, residuals)).max() < 1e-9


def test_the_calibration_does_not_give_a_blank_confusion_table_away():
    labels = np.r_[np.zeros(40, int), np.ones(40, int)]
    logits = np.r_[np.linspace(-3, -0.1, 39), 1, np.linspace(-2, 3, 40)][:, None]
    plain = exact_scorecard(Predicted.of(logits, labels))
    (card,) = protected([plain], 3)
    assert (plain["confusion"][0][1], card["confusion"]) == (1, [[None, None], [None, None]])
    edges = [np.cumsum([each["rows"] for each in c["calibration"]]) for c in (plain, card)]
    assert [(logits < 0).sum() in each for each in edges] == [True, False]


def test_the_auc_of_a_few_rows_a_site_is_not_pulled_toward_a_half():
    errors = []
    for seed in range(12):
        random = np.random.default_rng(seed)
        labels = random.integers(2, size=48)
        predicted = Predicted.of((random.normal(size=48) + 1.2 * labels)[:, None], labels)

        def work(group, predicted=predicted):
            own = predicted[np.arange(48) % 4 == group.rank]
            return group.masked.run(class_card(own, 3, 3))

        card = at_sites("star", 4, work, min_count=3)[0]
        errors.append(card["auc"] - metrics.roc_auc_score(labels, predicted.ranked()[0]))
        assert abs(errors[-1]) <= card["auc_error_bound"]
    assert abs(np.mean(errors)) < 0.015
