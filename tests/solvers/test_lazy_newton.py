import numpy as np
import pytest
import torch
from oracles import blobs, bundled, careful_optimum, distance, libsvm, optimum, setup
from random_jobs import random_job
from scipy import sparse
from sklearn.linear_model import PoissonRegressor

from torch_hiso.errors import InputError
from torch_hiso.exchange.matrices import Quantiser
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.models.custom import CustomProblem
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit

LAZY = make_solver("lazy_newton")


@pytest.mark.parametrize("hessian", ["whole", "blocks"])
@pytest.mark.parametrize("seed", range(8))
def test_random_jobs_reach_the_optimum(seed, hessian):
    X, y, options = random_job(seed)
    solution = fit(*setup(X, y, **options), make_solver("lazy_newton", hessian=hessian))
    assert solution.status == "converged"
    assert distance(solution.x, careful_optimum(X, y, options["l2"])) < 1e-5


@pytest.mark.parametrize("name", ["heart_scale", "german.numer", "mushrooms", "a9a"])
def test_it_needs_no_more_rounds_than_newton_and_fewer_bytes(data_dir, name):
    X, y = libsvm(data_dir, name)
    ours, newton = fit(*setup(X, y), LAZY), fit(*setup(X, y), make_solver("tree_newton"))
    assert distance(ours.x, optimum(X, y)) < 1e-5
    assert ours.rounds <= min(newton.rounds, 50)
    assert ours.bytes_sent < newton.bytes_sent / 3


def test_blocks_are_chosen_by_size_and_find_the_same_model():
    X, y = blobs(400, 110, 10)
    chosen, blocks = (
        fit(*setup(X, y, 3), make_solver("lazy_newton", hessian=form))
        for form in ("auto", "blocks")
    )
    assert chosen.bytes_sent == blocks.bytes_sent
    assert distance(chosen.x, optimum(X, y)) < 1e-5


def test_the_blocks_are_those_of_the_whole_hessian():
    X, y = blobs(40, 3, 4)
    problem, _ = setup(sparse.csr_array(X), y, 3)
    x = torch.linspace(-1, 1, problem.dim).double()
    whole = problem.hessians(x).each().view(3, 4, 4, 4, 4)
    expected = torch.stack([whole[:, :, k, :, k] for k in range(4)], 1)
    torch.testing.assert_close(problem.hessian_blocks(x).each(), expected)
    torch.testing.assert_close(problem.hessian_blocks(x).total(), expected.sum(0))


def test_a_negative_cost_whose_first_step_overflows():
    random = np.random.default_rng(0)
    rows = np.c_[random.normal(size=(120, 2)), np.ones(120)]
    counts = random.poisson(np.exp(rows @ [0.5, -0.3, 8])).astype(float)

    def cost(x, rows, counts):
        return ((rows @ x).exp() - counts * (rows @ x)).sum()

    data = rows.reshape(4, 30, 3), counts.reshape(4, 30)
    problem = CustomProblem(cost, data, torch.zeros(3).double())
    solution = fit(problem, Network(make_graph("ring", 4)), LAZY)
    pooled = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10).fit(rows[:, :2], counts)
    assert (solution.status, solution.objective < 0) == ("converged", True)
    assert distance(solution.x, torch.tensor([*pooled.coef_, pooled.intercept_])) < 1e-5


def test_float32_and_a_lone_agent():
    X, y = bundled("breast_cancer")
    assert distance(fit(*setup(X, y, dtype=torch.float32), LAZY).x, optimum(X, y)) < 1e-3
    assert distance(fit(*setup(X, y, 1), LAZY).x, optimum(X, y)) < 1e-5


def test_it_gives_up_where_only_rounding_is_left():
    solution = fit(*setup(*blobs()), LAZY, tol=0)
    assert solution.steps < 200
    assert distance(solution.x, optimum(*blobs())) < 1e-9


def test_traffic_of_two_steps_worked_out_by_hand():
    # Two links and d = 5. Up: f, g, at first the pull, and 15 + 10 integers of 16 bits, padded
    # to 7 numbers. Down: x and the flags.
    solution = fit(*setup(*blobs(), 3, "path"), LAZY, tol=0, max_steps=2)
    assert (solution.rounds, solution.bytes_sent) == (4, 2 * 8 * ((11 + 7) + (6 + 7) + 2 * 6))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("rank", [0, 3, 40])
def test_a_squeezed_matrix_is_close_at_any_scale_and_never_indefinite(rank, dtype):
    random = np.random.default_rng(rank)
    scales = 10 ** random.uniform(-6, 6, 12)
    rows = random.normal(size=(5, rank, 12))
    plain = rows.transpose(0, 2, 1) @ rows
    exact = random.normal(size=(5, 3))
    sent = torch.from_numpy(np.c_[exact, (plain * np.outer(scales, scales)).reshape(5, -1)]).to(
        dtype
    )
    quantiser = Quantiser(3, 12)
    arrived = quantiser.unpack(quantiser.pack(sent))
    assert torch.equal(arrived[:, :3], sent[:, :3])
    found = arrived[:, 3:].view(5, 12, 12).numpy() / np.outer(scales, scales)
    np.testing.assert_allclose(found, plain, atol=1e-4 * rank + 1e-11)
    assert np.linalg.eigvalsh(found).min() >= -30 * torch.finfo(dtype).eps * max(1, rank)


def test_a_hessian_that_cannot_fit_is_refused_with_a_solver_that_does():
    X = sparse.random_array((20, 300_000), density=1e-4, format="csr", random_state=0)
    with pytest.raises(InputError, match="fits with solver=dhiso_qn"):
        fit(*setup(X, np.arange(20) % 2), LAZY)
