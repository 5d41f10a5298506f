"""`dhiso_adaptive`, against scikit-learn and the splitting method that it should be."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from oracles import blobs, bundled, careful_optimum, distance, libsvm, optimum, setup
from quadratics import Quadratics, kite
from random_jobs import random_job
from scipy import linalg, sparse

from torch_hiso import HISOClassifier
from torch_hiso.base import hardware
from torch_hiso.errors import InputError
from torch_hiso.models.curvature.forms import FORMS
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.adaptive import gains, rounding
from torch_hiso.solvers.adaptive.models import mean_ratio
from torch_hiso.solvers.adaptive.schedule import Schedule
from torch_hiso.solvers.fit import fit, iterate

SOLVER = make_solver("dhiso_adaptive")


def solved(X, y, tolerance=1e-5, **options):
    solution = fit(*setup(X, y, **options), SOLVER)
    assert solution.status == "converged"
    assert distance(solution.x.double(), optimum(X, y, options.get("l2", 1.0))) < tolerance
    return solution


def gain_matrices(problem, network, state):
    units = torch.eye(problem.dim, dtype=torch.float64).expand(len(state["v"]), -1, -1)
    return gains.times(Schedule.of(problem, network, 1, 16), state, units)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("layout", "classes"), [(np.asarray, 2), (sparse.csr_array, 3)])
def test_every_form_reaches_the_pooled_model(form, layout, classes):
    X, y = blobs(120, 40, classes)
    solved(layout(X), y, agents=5, curvature=form, link_loss=0.1, agent_sleep=0.1)


@pytest.mark.parametrize("form", FORMS)
def test_float32(form):
    solved(*bundled("wine"), tolerance=1e-3, dtype=torch.float32, curvature=form)


@pytest.mark.parametrize(
    "options", [{"agents": 1}, {"agents": 90}, {"l2": 0}, {"split": "sorted"}], ids=str
)
def test_lone_agents_empty_agents_no_penalty_and_one_class_each(options):
    solved(*blobs(), graph="star", **options)


def test_a_deep_graph_does_not_make_the_boost_run_away():
    assert solved(*bundled("breast_cancer"), agents=40, graph="path").rounds < 1000


def test_neighbours_with_one_row_each_of_a_rare_feature_do_not_swing_apart():
    # Standardised, a pixel that only two images use is 30 in both.
    X, y = bundled("digits")
    solution = fit(*setup(X, y), SOLVER, max_steps=16)
    assert distance(solution.x, optimum(X, y)) < 0.4


def test_large_features_and_fewer_rows_than_unknowns():
    X, y, options = random_job(94)
    assert fit(*setup(X, y, **options), SOLVER, max_steps=600).status == "converged"


def test_agents_with_three_rows_of_one_class_do_not_drift_away():
    # Most directions lose their curvature here, so the level must be free to follow them.
    X, y, options = random_job(285)
    solution = fit(*setup(X, y, **options), SOLVER, max_steps=1024)
    assert distance(solution.x, careful_optimum(X, y, options["l2"])) < 1


def test_the_classifier_takes_it():
    X, y = bundled("wine")
    model = HISOClassifier(solver="dhiso_adaptive").fit(X, y)
    found = torch.from_numpy(np.vstack([model.coef_.T, model.intercept_]).ravel())
    assert distance(found, optimum(X, y)) < 1e-5


@pytest.mark.parametrize("seed", range(8))
def test_random_jobs_converge_and_rightly(seed):
    X, y, options = random_job(seed)
    solution = fit(*setup(X, y, **options), SOLVER)
    assert solution.status == "converged"
    assert distance(solution.x, careful_optimum(X, y, options["l2"])) < 1e-5


@pytest.mark.parametrize(("rank", "bits"), [(1, 16), (3, 8), (3, 64)])
def test_it_only_exchanges_and_every_message_has_one_size(rank, bits):
    problem, network = setup(*blobs(), agents=6, link_loss=0.4)
    network.average = network.maximum = None
    solution = fit(problem, network, make_solver("dhiso_adaptive", rank=rank, bits=bits), 0, 50)
    assert solution.rounds == 50
    per_unknown, scalars = (
        (8 + 8 * rank, 1 + rank) if bits == 64 else (bits // 8 + 2 * rank, 2 + rank)
    )
    assert solution.bytes_sent == 50 * 12 * (per_unknown * problem.dim + 8 * scalars)


@pytest.mark.parametrize("bits", [8, 16])
def test_rounded_messages_leave_no_error_whatever_is_lost(bits):
    X, y = blobs(200, 4)
    job = setup(X, y, agents=4, link_loss=0.2, agent_sleep=0.1)
    solution = fit(*job, make_solver("dhiso_adaptive", bits=bits), 1e-12)
    assert distance(solution.x, careful_optimum(X, y, 1.0)) < 1e-11


def test_eight_bits_bear_columns_that_are_nearly_collinear():
    X, y = blobs(300, 3)
    X[:, 0] += 1e4
    solution = fit(*setup(X, y, agents=3), make_solver("dhiso_adaptive", bits=8), max_steps=600)
    assert solution.status == "converged"
    assert distance(solution.x, careful_optimum(X, y, 1.0)) < 1e-5


@pytest.mark.parametrize("dtype", rounding.CODES.values())
def test_codes_err_as_expected(dtype):
    vectors = torch.from_numpy(np.random.default_rng(0).standard_t(3, (3, 5000)))
    vectors *= torch.tensor([[1e-40], [1], [1e40]], dtype=torch.float64)
    codes, scales = rounding.encoded(vectors, dtype)
    found = rounding.decoded(codes, scales)
    errors = (found - vectors).square().sum(1, keepdim=True)
    assert codes.dtype == dtype
    torch.testing.assert_close(errors, rounding.variances(found, scales, dtype), rtol=0.2, atol=0)
    assert not rounding.decoded(*rounding.encoded(0 * vectors, dtype)).any()


@pytest.mark.parametrize("bits", [32, 16.5, "16"])
def test_other_bits_are_refused(bits):
    with pytest.raises(InputError, match="8, 16, or 64"):
        make_solver("dhiso_adaptive", bits=bits)


@pytest.mark.parametrize("form", FORMS)
def test_both_ends_of_a_link_agree_whatever_is_lost(form):
    problem, network = setup(*blobs(60, 5, 3), link_loss=0.4, agent_sleep=0.2, curvature=form)
    *_, last = iterate(problem, network, SOLVER, 0, 70)
    state, back = last.snapshot.state, network.graph.reverse_arcs
    matrices = gain_matrices(problem, network, state)
    assert torch.linalg.eigvalsh(matrices).min() > 0
    torch.testing.assert_close(matrices, matrices[back], rtol=1e-12, atol=1e-12)
    torch.testing.assert_close(state["v"], -state["v"][back], rtol=1e-12, atol=1e-12)
    assert torch.equal(state["told"], state["heard"][back])
    assert state["v"].abs().max() > 0.01


@pytest.mark.parametrize("options", [{"split": "sorted"}, {"link_loss": 0.3, "graph": "grid"}])
def test_gains_in_float32_leave_float64s_accuracy_and_resume_exactly(options):
    X, y = blobs(300, 10, 5)
    options = options | {"agents": 6, "curvature": "shared", "mixed_precision": True}
    problem, network = setup(X, y, **options)
    for progress in iterate(problem, network, SOLVER, 1e-10):
        if progress.snapshot.steps == 22:
            state = progress.snapshot.state
            kept = {key: copy.deepcopy(state[key]) for key in state if not key.startswith("_")}
            saved = replace(progress.snapshot, state=kept)
    state = progress.snapshot.state
    assert state["_by_link"].dtype == torch.float32
    assert torch.equal(state["v"], -state["v"][network.graph.reverse_arcs])
    assert state["x"].view(6, -1, 5).mean(2).abs().max() < 1e-14
    assert distance(progress.solution.x, optimum(X, y)) < 1e-9
    *_, resumed = iterate(*setup(X, y, **options), SOLVER, 1e-10, None, saved)
    assert torch.equal(resumed.solution.x, progress.solution.x)


def test_with_frozen_gains_it_is_douglas_rachford_splitting():
    q, network, solver = Quadratics(), kite(), make_solver("dhiso_adaptive", bits=64)
    state = solver.init(q.problem, network)
    for _ in range(3):
        state = solver.step(q.problem, network, state)
    state |= {"gain_at": 100, "refresh_at": 100}
    C = gain_matrices(q.problem, network, state).numpy()
    owners, back = network.graph.arcs[1], network.graph.reverse_arcs
    u = state["m"].numpy() - np.linalg.solve(C, state["v"].numpy()[..., None])[..., 0]
    slope_at_zero = q.g(np.zeros_like(q.x0))
    for _ in range(6):
        left, right = q.A.copy(), -slope_at_zero
        np.add.at(left, owners, C)
        np.add.at(right, owners, np.einsum("aij,aj->ai", C, u))
        x = np.linalg.solve(left, right[..., None])[..., 0]
        reflected = 2 * x[owners] - u
        u = u + 1.8 * ((reflected + reflected[back]) / 2 - x[owners])
        state = solver.step(q.problem, network, state)
        np.testing.assert_allclose(state["x"], x, rtol=1e-9, atol=1e-11)


def test_the_mean_ratio_is_the_geometric_mean_of_the_eigenvalues():
    random = np.random.default_rng(0)
    H, M = (np.cov(random.normal(size=(300, 600)) * scale) for scale in (3, 1))
    probe = torch.from_numpy(np.linalg.cholesky(M) @ random.normal(size=(1, 300, 4)))
    found = mean_ratio(torch.from_numpy(H).matmul, torch.from_numpy(M).inverse().matmul, probe)
    assert found.item() == pytest.approx(np.exp(np.log(linalg.eigvalsh(H, M)).mean()), rel=0.15)


def test_auto_takes_matrices_while_they_fit_and_too_large_a_job_names_another_solver(monkeypatch):
    X, y = bundled("digits")
    for free, form in [(4e9, "dense"), (1e8, "shared")]:
        monkeypatch.setattr(hardware, "free_memory", lambda device, free=free: free)
        problem, network = setup(X, y)
        iterate(problem, network, SOLVER)
        assert problem.form == form
    with pytest.raises(InputError, match="fits with solver=dhiso_qn"):
        iterate(*setup(X, y, curvature="dense"), SOLVER)


@pytest.mark.parametrize(
    ("name", "options", "rounds"),
    [
        ("a9a", {}, 98),
        ("a9a", {"split": "sorted"}, 130),
        ("a9a", {"link_loss": 0.3}, 180),
        ("a9a", {"agent_sleep": 0.3}, 220),
        ("mushrooms", {}, 135),
    ],
)
def test_rounds_on_public_data(data_dir, name, options, rounds):
    assert solved(*libsvm(data_dir, name), **options).rounds <= rounds
