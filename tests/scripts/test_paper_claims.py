"""What Moradian and Kia prove, checked on our discrete forms."""

import math

import numpy as np
import pytest
import torch
from oracles import blobs, distance, optimum, setup
from torch.testing import assert_close

from torch_hiso import CustomProblem
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.solvers import SOLVERS, make_solver
from torch_hiso.solvers.fit import fit, iterate

FORMS = ["euler", "clipped", "semi_implicit"]
ROWS = blobs(50, 5)


def trackers(steps, link_loss=0.0, **settings):
    """(g, v) at each step, on the paper's graph and sizes."""
    problem, network = setup(*ROWS, graph="paper", l2=2.0, link_loss=link_loss)
    for progress in iterate(problem, network, make_solver("dhiso", **settings), 0, steps):
        state = progress.snapshot.state
        yield problem.gradients(state["x"]), state["v"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("link_loss", [0, 0.3])
def test_v_sums_to_zero_so_z_sums_to_g(form, link_loss):
    for g, v in trackers(60, link_loss, form=form):
        assert v.sum(0).abs().max() < 1e-12
        assert_close((g + v).sum(0), g.sum(0), rtol=0, atol=1e-12)
    assert v.abs().max() > 0.1


def test_the_sum_of_z_decays_as_exp_minus_t():
    h = 0.004
    sums = [(g + v).sum(0) for g, v in trackers(500, form="euler", step_size=h)]
    for step in (125, 250, 500):
        expected = math.exp(-h * step) * sums[0]
        assert (sums[step] - expected).norm() < 0.02 * expected.norm()


def test_the_z_agree_in_finite_time_while_their_mean_is_still_large():
    h = 0.005
    zs = [g + v for g, v in trackers(300, form="euler", step_size=h)]
    spread = np.array([(z - z.mean(0)).abs().max() for z in zs])
    # sgn moves an agent by up to h·deg a step, so agreement is a band of that width.
    band = 2 * h * 4
    assert spread[250:].max() < band
    # Without the sign term the spread would only decay as e⁻ᵗ.
    assert spread[0] * math.exp(-h * 250) > 5 * band
    assert zs[250].mean(0).abs().max() > 5 * band


@pytest.mark.parametrize("seed", range(10))
def test_lemma_one_the_mean_inverse_is_above_the_inverse_of_the_sum(seed):
    roots = torch.randn(6, 4, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    H = roots @ roots.mT
    problem = CustomProblem(lambda x, H: x @ H @ x / 2, H, torch.zeros(4).double())
    factor = problem.curvature(problem.x0).factor(torch.zeros(6, 1))
    network = Network(make_graph("ring", 6))
    M = torch.stack([network.average(factor.solve(e))[0] for e in torch.eye(4).double()])
    assert torch.linalg.eigvalsh(M - H.sum(0).inverse()).min() > 0


def test_the_bare_extension_is_eulers_method_on_the_hiso_flow():
    problem, network = setup(*ROWS, graph="paper")
    t, x = 0.4, problem.x0
    bare = {"memory": 0, "line_search": False, "fill": 0, "refresh": "always", "step_size": t}
    for progress in iterate(problem, network, make_solver("dhiso_qn", **bare), 0, 6):
        assert_close(progress.snapshot.state["x"], x, rtol=0, atol=1e-12)
        velocity = -problem.hessians(x).each().inverse().mean(0) @ problem.gradients(x).sum(0)
        x = x + t / 5 * velocity


def test_sgn_chatters_where_the_clipped_sign_converges():
    def error(**settings):
        solver = make_solver("dhiso", step_size=0.1, **settings)
        solution = fit(*setup(*ROWS, graph="paper", l2=2.0), solver, tol=0, max_steps=600)
        return distance(solution.x, optimum(*ROWS, 2.0))

    assert error(form="euler") > 1e-3
    assert error(form="clipped") < 1e-8


@pytest.mark.parametrize(
    ("name", "settings"),
    [("dhiso", {"form": form, "consensus_gain": 1.0}) for form in FORMS]
    + [(name, {}) for name in SOLVERS],
)
def test_news_travels_one_hop_a_round(name, settings):
    """Change the rows at one end of a path. Agents more hops away than rounds must not notice."""
    X, y = blobs(80, 3)
    owners = np.arange(80) % 16
    changed = np.where(owners[:, None] == 0, 1.5 * X + 1, X)
    runs = [
        iterate(*setup(rows, y, 16, "path", owners=owners), make_solver(name, **settings), 0, 24)
        for rows in (X, changed)
    ]
    for one, other in zip(*runs, strict=True):
        x, other_x = (p.snapshot.state["x"].expand(16, -1) for p in (one, other))
        noticed = (x != other_x).any(1)
        assert not noticed[min(one.snapshot.rounds, other.snapshot.rounds) + 1 :].any()
    assert noticed[:3].all()
