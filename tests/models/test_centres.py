import numpy as np
import pytest
import torch
from oracles import blobs, distance, optimum, pooled_fit, setup
from torch.testing import assert_close

from torch_hiso import HISOClassifier
from torch_hiso.models.curvature import centres
from torch_hiso.models.curvature.forms import FORMS, Shapes
from torch_hiso.solvers.dhiso_qn import DhisoQn
from torch_hiso.solvers.fit import fit


def clusters(rows=600, features=12, classes=15):
    """Classes that lie well apart, and all of them far from 0, as embeddings do."""
    random = np.random.default_rng(0)
    y = np.arange(rows) % classes
    return 2 + random.normal(size=(classes, features))[y] + random.normal(size=(rows, features)), y


def test_the_factor_inverts_the_written_out_matrices():
    X, y = blobs(60, 3, 4)
    owners, classes = np.arange(60) % 2, 4
    problem, _ = setup(X, y, agents=2, owners=owners, curvature="shared")
    x, q = torch.randn(2, 16, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    curvature = problem.curvature(x)
    about = curvature.about(curvature.sums_to_pool().mean(0))
    factor = about.filled(curvature.diagonal().each().mean(0), 0)

    rows = torch.from_numpy(X)
    p = (rows @ x.view(4, 4)[:-1] + x.view(4, 4)[-1]).softmax(1)
    omega = p * (1 - p)
    # The term that holds the intercepts' mean counts as a row at 0.
    gauge = 1 / 2 / classes
    masses = omega.sum(0) / 2 + gauge
    means = (omega.T @ rows) / 2 / masses[:, None]
    level = torch.full((classes, classes), 1 / classes, dtype=torch.float64)
    rest = torch.kron(torch.eye(4), torch.eye(classes) - level)
    for agent in range(2):
        apart, own = rows[owners == agent, None] - means, omega[owners == agent]
        S = (torch.einsum("rk,rki,rkj->ij", own, apart, apart) + gauge * means.T @ means) / classes
        S = torch.block_diag(S + centres._RIDGE_BOOST / 2 * torch.eye(3), torch.zeros(1, 1))

        def inverse(mass, centre, S=S):
            centre = torch.cat([centre, torch.ones(1)])
            return (S + mass * centre.outer(centre)).inverse().contiguous()

        picks = torch.eye(classes).diag_embed()
        M = sum(torch.kron(inverse(masses[k], means[k]), picks[k]) for k in range(classes))
        M = rest @ M @ rest + torch.kron(inverse(masses.mean(), means.mean(0)), level)
        solved, measured = factor.solve_and_measure(q, x)
        assert_close(solved.each()[agent], M @ q)
        assert_close(measured.each()[agent], x @ M @ x)
        assert_close(factor.solve(torch.stack([q, q])).each()[agent], M @ q)
    for summands in (solved, measured, factor.solve(torch.stack([q, x]))):
        assert_close(summands.total(), summands.each().sum(0))


@pytest.mark.parametrize("split", ["iid", "sorted"])
@pytest.mark.parametrize("mixed", [False, True])
def test_centres_save_steps_and_a_study_sends_none(split, mixed):
    X, y = clusters()
    solutions = []
    for is_study in (False, True):
        problem, network = setup(X, y, 5, split=split, curvature="shared", mixed_precision=mixed)
        network.is_study = is_study
        solutions.append(fit(problem, network, DhisoQn()))
        assert distance(solutions[-1].x[0], optimum(X, y)) < 1e-4
        assert ("class_sums" in DhisoQn().init(problem, network)) != is_study
    assert solutions[0].steps < 0.9 * solutions[1].steps


def test_sites_with_their_own_intercepts():
    X, y = clusters(300, 4, 4)
    sites = np.arange(300) % 3
    shared, dense = (
        HISOClassifier(site_intercepts=True, curvature=form).fit(X, y, sites=sites)
        for form in ("shared", "dense")
    )
    np.testing.assert_allclose(shared.coef_, dense.coef_, atol=1e-6)


def test_folds_have_centres_of_their_own():
    X, y = clusters(200, 4, 4)
    model = HISOClassifier("cv", Cs=[0.01, 1], cv=2, agents=3, curvature="shared")
    with pytest.warns(UserWarning, match="at the end"):
        model.fit(X, y)
    np.testing.assert_allclose(model.coef_, pooled_fit(X, y, 1 / model.C_).coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("agents", "rows", "width", "classes", "form"),
    [
        (30, 333, 385, 77, "shared"),
        (10_000, 10, 21, 10, "shared"),
        (1000, 10, 385, 77, "low_rank"),
        (10, 500, 785, 10, "low_rank"),
        (10, 180, 65, 10, "low_rank"),
    ],
)
def test_short_agents_share_a_matrix_where_that_is_cheap(agents, rows, width, classes, form):
    shapes = Shapes(np.full(agents, rows), width, classes, agents * rows * width)
    assert shapes.best_form(shapes.summary(FORMS, np.ones(1)), False) == form
