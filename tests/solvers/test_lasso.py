"""The lasso and the elastic net, against scikit-learn and the conditions of an optimum."""

import numpy as np
import pytest
import statsmodels.api as sm
from commands import TRAIN, command, gap, result_of, torchrun, train_here, weights_of
from local_studies import pooled_rows, small_study, start_all
from oracles import blobs, bundled, libsvm
from scipy import sparse
from scipy.special import expit, softmax
from sklearn.linear_model import ElasticNet, LogisticRegression

from torch_hiso import HISOClassifier, HISORegressor
from torch_hiso.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
both_solvers = pytest.mark.parametrize("solver", ["dhiso_qn", "lazy_newton"])


def saga(X, y, C, l1_ratio=1):
    options = {"solver": "saga", "tol": 1e-10, "max_iter": 100_000, "random_state": 0}
    return LogisticRegression(C=C, l1_ratio=l1_ratio, **options).fit(X, y)


def assert_same_weights(found, expected):
    assert 0 < np.count_nonzero(expected) < expected.size
    assert np.array_equal(found == 0, expected == 0)
    assert np.abs(found - expected).max() < 1e-4


def violation(weights, gradient, l1):
    """How far the smooth part's gradient is from −l1·sgn(w), as a share of l1."""
    off = np.where(weights != 0, np.abs(gradient + l1 * np.sign(weights)), np.abs(gradient) - l1)
    return off.max() / l1


def class_violation(model, X, y, l1, l2=0):
    logits, hot = X @ model.coef_.T + model.intercept_, y[:, None] == model.classes_
    errors = expit(logits) - hot[:, 1:] if hot.shape[1] == 2 else softmax(logits, 1) - hot
    assert np.abs(errors.sum(0)).max() < 1e-3
    return violation(model.coef_, (X.T @ errors).T + l2 * model.coef_, l1)


def few_effects(rows=240, features=12):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, features)) + random.normal(size=(rows, 1)) / 2
    return X, X[:, :3] @ [0.6, -0.5, 0.3], random


@both_solvers
@pytest.mark.parametrize("l1_ratio", [1, 0.5])
@pytest.mark.parametrize("classes", [2, 3])
def test_classes_get_scikit_learns_zeros_and_weights(solver, l1_ratio, classes):
    X, y = blobs(200, 12, classes)
    ours = HISOClassifier(0.05, solver=solver, split="sorted", l1_ratio=l1_ratio).fit(X, y)
    assert_same_weights(ours.coef_, saga(X, y, 0.05, l1_ratio).coef_)


@both_solvers
@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_a_regression_is_scikit_learns_elastic_net(solver, l1_ratio):
    X, risk, random = few_effects()
    y = 100 + 3 * risk + random.normal(size=len(X))
    ours = HISORegressor(C=0.02, solver=solver, l1_ratio=l1_ratio).fit(X, y)
    theirs = ElasticNet(alpha=50 / len(X), l1_ratio=l1_ratio, tol=1e-13).fit(X, y)
    assert_same_weights(ours.coef_, theirs.coef_)
    assert ours.intercept_ == pytest.approx(theirs.intercept_, abs=1e-4)


@both_solvers
@pytest.mark.parametrize("family", ["poisson", "binomial", "cox"])
def test_the_other_families_end_where_statsmodels_score_balances_the_lasso(solver, family):
    X, risk, random = few_effects()
    ours, columns = HISORegressor(family, 0.05, 4, solver=solver, l1_ratio=1), sm.add_constant(X)
    if family == "cox":
        y = np.c_[np.ceil(9 * random.exponential(np.exp(-risk))), random.random(len(X)) < 0.8]
        sites = np.arange(len(X)) % 4
        model = sm.PHReg(y[:, 0], X, y[:, 1], strata=sites, ties="efron")
        score = model.score(ours.fit(X, y, sites=sites).coef_)
    else:
        trials = np.full(len(X), 3 if family == "binomial" else 1)
        y = random.poisson(np.exp(risk))
        if family == "binomial":
            y = random.binomial(trials, expit(risk)) / trials
        ours.fit(X, y, trials)
        model = sm.GLM(y, columns, getattr(sm.families, family.title())(), var_weights=trials)
        level, *score = model.score(np.r_[ours.intercept_, ours.coef_])
        assert abs(level) < 1e-3
    assert 0 < np.count_nonzero(ours.coef_) < X.shape[1]
    assert violation(ours.coef_, -np.array(score), 20) < 1e-4


@both_solvers
@pytest.mark.parametrize("seed", range(12))
def test_a_random_job_ends_at_an_optimum(solver, seed):
    random = np.random.default_rng(seed)
    X, y = blobs(random.choice([40, 300]), random.choice([5, 60]), random.integers(2, 5), seed)
    X = X * 10 ** random.uniform(-1, 1, X.shape[1]) + random.choice([0, 5])
    if seed % 3 == 0:  # collinear columns have no one optimum
        X = sparse.csr_array(np.c_[X, X[:, :2], np.eye(3)[np.arange(len(X)) % 3]])
    strength, l1_ratio = 10 ** random.uniform(-0.5, 1), random.choice([1, 0.8])
    options = {"split": random.choice(["iid", "sorted"]), "l1_ratio": l1_ratio, "tol": 1e-8}
    model = HISOClassifier(1 / strength, 5, solver=solver, **options).fit(X, y)
    assert class_violation(model, X, y, strength * l1_ratio, strength * (1 - l1_ratio)) < 1e-3


@both_solvers
@pytest.mark.parametrize(("name", "l1"), [("a9a", 3), ("german.numer", 3), ("dna.scale", 0.3)])
def test_public_files_end_at_an_optimum(data_dir, solver, name, l1):
    X, y = libsvm(data_dir, name)
    model = HISOClassifier(1 / l1, solver=solver, tol=1e-6, max_steps=600, l1_ratio=1).fit(X, y)
    assert class_violation(model, X, y, l1) < 1e-4


@both_solvers
def test_a_strong_lasso_leaves_the_intercept_alone(solver):
    X, y = bundled("breast_cancer")
    model = HISOClassifier(1e-4, solver=solver, l1_ratio=1).fit(X, y)
    assert not model.coef_.any()
    assert expit(model.intercept_) == pytest.approx(y.mean(), rel=1e-5)


@both_solvers
def test_the_command_adds_l1_to_l2_and_resumes(tmp_path, solver):
    X, y = blobs(200, 12)
    np.savez(tmp_path / "rows.npz", X=X, y=y)
    job = ["data=file", f"data.path={tmp_path}/rows.npz", "data.standardize=false"]
    job += ["data.test_fraction=0", f"solver={solver}", "l1=15", "l2=5"]
    result = train_here(tmp_path / "whole", *job)
    (weights, (intercept,)), theirs = weights_of(tmp_path / "whole"), saga(X, y, 1 / 20, 0.75)
    assert_same_weights(weights, theirs.coef_)
    loss = np.logaddexp(0, (1 - 2 * y) * (X @ weights[0] + intercept)).sum()
    penalty = 15 * np.abs(weights).sum() + 2.5 * np.square(weights).sum()
    assert (result["status"], result["objective"]) == ("converged", pytest.approx(loss + penalty))

    train_here(parts := tmp_path / "parts", *job, "max_steps=2")
    assert train_here(parts, *job, f"resume={parts}")["rounds"] == result["rounds"]
    assert gap(parts, tmp_path / "whole") == 0
    with pytest.raises(InputError, match="l1"):
        train_here(parts, *job[:-2], "l1=3", "l2=5", f"resume={parts}")


def test_two_processes_find_the_zeros_of_one(tmp_path):
    job = ["data=wine", "agents=4", "l1=5", "l2=0"]
    command([*torchrun(2), *TRAIN, *job, "report=false", "hydra.run.dir=two"], tmp_path)
    train_here(tmp_path / "one", *job)
    assert result_of(tmp_path / "two")["status"] == "converged"
    assert_same_weights(*(weights_of(tmp_path / name)[0] for name in ("two", "one")))


def test_a_study_reaches_the_lasso_of_the_pooled_rows(tmp_path):
    with small_study(tmp_path, "l1=35", "l2=0", "data.use=[age,dose]") as study:
        start_all(study)
        assert study.ends() == [0] * len(study.files), study.outputs()
    rows = pooled_rows(study)
    numbers = rows[["age", "dose"]]
    theirs = saga((numbers - numbers.mean()) / numbers.std(ddof=0), rows.ill, 1 / 35)
    found = weights_of(tmp_path / next(iter(study.files)))[0] * numbers.std(ddof=0).to_numpy()
    assert theirs.coef_.any()
    assert found == pytest.approx(theirs.coef_, abs=1e-4)


def test_inference_is_refused(tmp_path):
    with pytest.raises(InputError, match="inference=true needs l1=0"):
        train_here(tmp_path, "data=wine", "l1=1", "l2=0", "inference=true")
