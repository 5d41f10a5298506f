import numpy as np
import pytest
import torch
from oracles import blobs, linear_model
from scipy import sparse, special
from torch.testing import assert_close

from torch_hiso.errors import InputError
from torch_hiso.models.families import FAMILIES

# Agents of 12, 0, 3 and 6 rows, which are not in order.
OWNERS = np.random.default_rng(0).permutation(np.repeat([0, 2, 3], [12, 3, 6]))
LAYOUTS = [np.asarray, sparse.csr_array, lambda X: np.asfortranarray(X, np.float32)]


def rows(classes):
    X, y = blobs(len(OWNERS), 4, classes)
    X = (X * (abs(X) > 0.6)).astype(np.float32).astype(float)
    X[5] = 0
    return X, y, np.random.default_rng(1).uniform(0.5, 2, len(y))


def point(problem):
    return torch.from_numpy(np.random.default_rng(2).normal(0, 0.3, (4, problem.dim)))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_batch_is_the_drawn_rows_scaled_up_and_a_small_agent_takes_all(layout):
    X, y, weights = rows(2)
    problem = linear_model(layout(X), y, OWNERS, 2.0, weights, agents=4, classes=2)
    x, draws = point(problem), np.random.default_rng(3).random((4, 5))
    draws[0, :2] = 0, np.nextafter(1, 0)
    found = problem.batch_gradients(x, torch.from_numpy(draws))
    for agent, w in enumerate(x.numpy()):
        own = np.flatnonzero(agent == OWNERS)
        picked = own[(draws[agent] * len(own)).astype(int)] if len(own) > 5 else own
        A = np.c_[X[picked], np.ones(len(picked))]
        slopes = weights[picked] * (special.expit(A @ w) - y[picked])
        expected = max(1, len(own) / 5) * A.T @ slopes + 2.0 / 4 * np.r_[w[:-1], 0]
        np.testing.assert_allclose(found[agent], expected, atol=1e-12)


@pytest.mark.parametrize("layout", LAYOUTS[:2])
@pytest.mark.parametrize(
    ("classes", "options"),
    [
        (3, {}),
        (2, {"site_intercepts": True}),
        (0, {"family": FAMILIES["gaussian"]}),
        (0, {"family": FAMILIES["poisson"], "offset": np.linspace(-1, 1, len(OWNERS))}),
    ],
)
def test_the_mean_over_all_draws_is_the_gradient(layout, classes, options):
    X, y, weights = rows(classes or 3)
    whole = linear_model(layout(X), y, OWNERS, 2.0, weights, agents=4, classes=classes, **options)
    x, every_draw = point(whole), (torch.arange(12).double() + 0.5) / 12

    def assert_unbiased(problem):
        estimates = [problem.batch_gradients(x, draw.expand(4, 2)) for draw in every_draw]
        assert not torch.allclose(estimates[0], estimates[-1])
        assert_close(torch.stack(estimates).mean(0), problem.gradients(x))
        assert_close(problem.batch_gradients(x, every_draw.repeat(4, 3)), problem.gradients(x))

    assert_unbiased(whole)
    assert_unbiased(whole.reweighted(weights[::-1].copy()))


@pytest.mark.parametrize("layout", LAYOUTS[:2])
@pytest.mark.parametrize("classes", [2, 3])
def test_a_process_without_rows_has_only_the_penalty(layout, classes):
    none = np.empty(0, int)
    options = {"agents": 8, "own": range(4), "classes": classes, "total_weight": 9}
    problem = linear_model(layout(np.empty((0, 4))), none, none, **options)
    x = point(problem)
    assert_close(problem.batch_gradients(x, torch.zeros(4, 5).double()), problem.gradients(x))


def test_a_cox_model_has_no_mini_batches():
    X, y, time = rows(2)
    problem = linear_model(X, y * 1.0, OWNERS, agents=4, family=FAMILIES["cox"], time=time)
    with pytest.raises(InputError, match=r"Cox.*batch_size=null"):
        problem.batch_gradients(point(problem), torch.zeros(4, 5).double())
