import numpy as np
import pandas as pd
import pytest
import torch
from oracles import blobs, bundled, distance, model_distance, pooled_fit
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torch_hiso
from torch_hiso import CustomProblem, HISOClassifier
from torch_hiso.errors import InputError

RING = torch.tensor([[0, 1, 2, 3, 4], [1, 2, 3, 4, 0]])


def gap(ours, theirs):
    return model_distance(ours.coef_, ours.intercept_, theirs.coef_, theirs.intercept_)


@parametrize_with_checks([HISOClassifier()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix, sparse.coo_array, pd.DataFrame])
@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("class_weight", [None, "balanced", {"a": 3.0}])
def test_it_is_logistic_regression(layout, classes, class_weight):
    X, y = blobs(90, 5, classes)
    y, weights = np.array(list("dabc"))[y], np.random.default_rng(0).uniform(0, 3, 90)
    theirs = pooled_fit(X, y, 4, weights, class_weight=class_weight)
    ours = HISOClassifier(C=0.25, class_weight=class_weight).fit(layout(X), y, weights)
    assert gap(ours, theirs) < 1e-7
    assert list(ours.classes_) == list(theirs.classes_)
    assert list(ours.predict(layout(X))) == list(theirs.predict(X))
    np.testing.assert_allclose(ours.predict_proba(layout(X)), theirs.predict_proba(X), atol=1e-7)


def test_in_a_pipeline_and_a_grid_search_with_sites():
    X, y = bundled("wine", standardize=False)

    def search(model, **options):
        pipeline = make_pipeline(StandardScaler())
        pipeline.steps.append(("model", model))
        grid = GridSearchCV(pipeline, {"model__C": [0.001, 1]}, cv=3, scoring="neg_log_loss")
        return grid.fit(X, y, **options).cv_results_["mean_test_score"]

    sites = np.array(["north", "south", "west"])[y]
    expected = search(pooled_fit(X, y))
    np.testing.assert_allclose(search(HISOClassifier(), model__sites=sites), expected, rtol=1e-6)


def test_sites_decide_the_agents():
    X, y = blobs()
    two = HISOClassifier().fit(X, y, sites=["b", "a"] * 30)
    # Two agents share one link, so each round is one message of at least d + 1 numbers.
    assert 6 * 8 <= two.bytes_sent_ / two.rounds_ <= 11 * 8
    with_an_empty_node = HISOClassifier(graph=RING).fit(X, y, sites=np.arange(60) % 3 * 2)
    assert gap(with_an_empty_node, pooled_fit(X, y)) < 1e-7
    with pytest.raises(InputError, match="2 names, and the graph 5 nodes"):
        HISOClassifier(graph="paper").fit(X, y, sites=["b", "a"] * 30)
    with pytest.raises(InputError, match="none missing"):
        HISOClassifier().fit(X, y, sites=["a", None] * 30)
    with pytest.raises(InputError, match="60 names"):
        HISOClassifier().fit(X, y, sites=["a"])


def test_it_warns_when_it_stops_short():
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        assert HISOClassifier(max_steps=2).fit(*blobs()).n_iter_ == 2


def test_fit_leaves_its_input_alone():
    X = sparse.csr_array(([1.0, 2, 3, 4, 5], [1, 0, 1, 0, 1], [0, 3, 4, 5]), (3, 2))
    ours = HISOClassifier().fit(X, [0, 1, 0])
    assert (X.indices.tolist(), X.data.tolist()) == ([1, 0, 1, 0, 1], [1, 2, 3, 4, 5])
    assert gap(ours, pooled_fit(X.toarray(), [0, 1, 0])) < 1e-7


def ridge(dtype=torch.float64):
    random = torch.Generator().manual_seed(0)
    A, b = (
        torch.randn(5, 8, 3, generator=random).double(),
        torch.randn(5, 8, generator=random).double(),
    )
    best = torch.linalg.solve(
        (A.mT @ A).sum(0) + 5 * torch.eye(3), (A.mT @ b[..., None]).sum((0, 2))
    )
    x0 = torch.zeros(3, dtype=dtype)
    return CustomProblem(lambda x, A, b: (A @ x - b).square().sum() + x @ x, (A, b), x0), best


@pytest.mark.parametrize("solver", ["dhiso_qn", "dhiso"])
@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-5), (torch.float32, 1e-3)])
def test_solve_finds_the_closed_form(solver, dtype, error):
    problem, best = ridge(dtype)
    solution = torch_hiso.solve(problem, RING, solver)
    assert (solution.status, solution.x.shape, solution.x.dtype) == ("converged", (5, 3), dtype)
    assert distance(solution.x, best) < error
    assert solution.bytes_sent > solution.rounds > solution.steps > 0
    solution.x[0] = 0
    assert solution.x[1].any()


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_an_optimum_at_zero(start):
    scales = torch.linspace(0.01, 0.1, 5)
    x0 = torch.full((2,), start).double()
    solution = torch_hiso.solve(CustomProblem(lambda x, a: (a * x**2 + x**4).sum(), scales, x0))
    assert solution.status == "converged"
    assert solution.x.abs().max() < 1e-12


def test_an_optimum_that_is_zero_but_for_rounding():
    centres = np.random.default_rng(0).normal(size=(5, 3))
    problem = CustomProblem(
        lambda x, c: (x - c).square().sum(), centres - centres.mean(0), torch.ones(3).double()
    )
    solution = torch_hiso.solve(problem)
    assert solution.status == "converged"
    assert solution.x.abs().max() < 1e-14


def test_a_cost_that_is_nan_outside_its_domain():
    """Σ aᵢx − ln x has its minimum at N / Σa, and a full step from 5 lands below 0."""
    problem = CustomProblem(
        lambda x, a: (a * x - x.log()).sum(), torch.arange(1.0, 6), torch.tensor([5.0]).double()
    )
    assert torch_hiso.solve(problem).x[0].item() == pytest.approx(5 / 15, rel=1e-5)


def test_a_saddle_is_not_called_converged():
    problem = CustomProblem(
        lambda x, a: a * (x[0] ** 2 - x[1] ** 2), torch.ones(3), torch.zeros(2).double()
    )
    assert torch_hiso.solve(problem, max_steps=20).status != "converged"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: torch_hiso.solve(p, RING[:, :3]), "sizes 4, 1"),
        (lambda p: torch_hiso.solve(p, RING, "newton"), "dhiso_qn, dhiso"),
        (lambda p: torch_hiso.solve(p, RING, speed=2), "no setting 'speed'"),
        (lambda p: torch_hiso.solve(p, RING, "dhiso", step_size=-1), "above 0"),
        (lambda p: torch_hiso.solve(p, RING, link_loss=1), "below 1"),
        (lambda p: torch_hiso.solve(torch.sum, RING), "CustomProblem"),
        (lambda p: CustomProblem(lambda x, a: x * a, torch.ones(3), p.x0), "one scalar"),
        (lambda p: CustomProblem(torch.dot, (torch.ones(3), torch.ones(4)), p.x0), r"\[3, 4\]"),
        (lambda p: CustomProblem(torch.dot, torch.ones(2, 3) / 0, p.x0), "infinity"),
        (lambda p: CustomProblem(torch.dot, torch.ones(2, 3), torch.arange(3)), "float64"),
    ],
)
def test_bad_calls_name_the_remedy(call, message):
    with pytest.raises(InputError, match=message):
        call(ridge()[0])
