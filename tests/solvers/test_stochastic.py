"""dsgd, fedavg and choco, each beside its paper's update, written agent by agent in NumPy."""

import math

import numpy as np
import pytest
import torch
from oracles import blobs, linear_model, optimum
from quadratics import KITE, Quadratics, W, assert_at, kite
from scipy import special
from torch import nn

from torch_hiso import fit_module, solve
from torch_hiso.base.settings.study_job import given_settings
from torch_hiso.errors import InputError
from torch_hiso.models.families import FAMILIES
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit

NAMES = ["dsgd", "fedavg", "choco"]
SIZES, BATCH, ALPHA, STEPS = np.array([30, 8, 14, 20]), 4, 0.01, 6
OWNERS = np.repeat(np.arange(4), SIZES)
X, Y = blobs(len(OWNERS), 9)
D = 10


def uneven(features=X, outcome=Y, **options):
    return linear_model(features, outcome, OWNERS, agents=4, **(options or {"classes": 2}))


def run(name, **settings):
    solver = make_solver(name, step_size=ALPHA, batch_size=BATCH, **settings)
    return fit(uneven(), kite(), solver, 0, STEPS)


def steps():
    """For each step, a function that gives the agents' next draws."""
    network = kite()
    for step in range(STEPS):
        network.begin_step(step + 1)
        yield step, lambda count: network.random(count).numpy()


def mean_gradients(x, draw):
    """Of each agent's mean cost, from a batch."""
    gradients = []
    for agent, (w, draws) in enumerate(zip(x, draw(BATCH), strict=True)):
        rows = np.flatnonzero(agent == OWNERS)[(draws * SIZES[agent]).astype(int)]
        A = np.c_[X[rows], np.ones(BATCH)]
        ridge = np.r_[w[:-1], 0] / 4 / SIZES[agent]
        gradients.append(A.T @ (special.expit(A @ w) - Y[rows]) / BATCH + ridge)
    return np.array(gradients)


@pytest.mark.parametrize(("local_steps", "decay"), [(1, 0), (3, 0.5)])
def test_dsgd_is_lians_first_algorithm(local_steps, decay):
    x = np.zeros((4, D))
    for step, draw in steps():
        rates = ALPHA * SIZES[:, None] / (1 + decay * step)
        for _ in range(local_steps - 1):
            x = x - rates * mean_gradients(x, draw)
        x = W @ x - rates * mean_gradients(x, draw)
    solution = run("dsgd", local_steps=local_steps, decay=decay)
    assert_at(solution, x)
    assert (solution.rounds, solution.bytes_sent) == (STEPS, STEPS * 8 * D * 8)


def test_fedavg_weights_each_client_by_its_rows():
    server, eta = np.zeros(D), ALPHA * SIZES.mean()
    for _, draw in steps():
        clients = np.tile(server, (4, 1))
        for _ in range(3):
            clients = clients - eta * mean_gradients(clients, draw)
        server = SIZES @ clients / SIZES.sum()
    solution = run("fedavg", local_steps=3)
    assert_at(solution, np.tile(server, (4, 1)))
    # Up and down three links: the row counts once, and then a model in each step.
    assert (solution.rounds, solution.bytes_sent) == (2 + 2 * STEPS, 6 * 8 * (1 + STEPS * D))


def single(numbers):
    return np.float32(numbers).astype(float)


def top_three(v, _):
    return np.where(abs(v) >= np.sort(abs(v))[-3], single(v), 0)


def scaled_sign(v, _):
    """One bit has no room for a zero."""
    return single(abs(v).sum() / D) * np.where(v < 0, -1, 1)


def qsgd(v, noise, s=3):
    tau, norm = 1 + min(D / s**2, math.sqrt(D) / s), np.linalg.norm(v)
    return np.sign(v) * single(norm) / (s * tau) * np.floor(s * abs(v) / norm + noise)


@pytest.mark.parametrize(
    ("settings", "Q", "bits"),
    [
        ({"compress": "top_k", "fraction": 0.3}, top_three, 3 * (32 + 4)),
        ({"compress": "sign"}, scaled_sign, 32 + D),
        ({"compress": "bits", "bits": 3}, qsgd, 32 + 3 * D),
    ],
)
def test_choco_is_koloskovas_second_algorithm_and_pays_for_its_code(settings, Q, bits):
    x, public = np.zeros((2, 4, D))
    for _, draw in steps():
        half = x - ALPHA * SIZES[:, None] * mean_gradients(x, draw)
        public = public + np.array(list(map(Q, half - public, draw(D))))
        x = half + 0.4 * np.array([W[i] @ (public - public[i]) for i in range(4)])
    solution = run("choco", consensus_gain=0.4, **settings)
    assert_at(solution, x)
    assert (solution.rounds, solution.bytes_sent) == (STEPS, STEPS * 8 * math.ceil(bits / 8))


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_the_safe_step_is_half_of_one_over_the_largest_curvature(scale):
    costs = Quadratics(scale)
    state = make_solver("fedavg").init(costs.problem, kite())
    assert state["step_size"] == pytest.approx(0.5 / np.linalg.eigvalsh(costs.A).max(), rel=0.02)


@pytest.mark.parametrize("name", NAMES)
def test_the_safe_step_allows_for_the_curvature_of_a_single_row(name):
    """With 200 features, one row curves about 20 times as much as the mean of an agent's rows."""
    features = 1e3 * np.random.default_rng(0).normal(size=(len(Y), 200))
    problem = uneven(features, features[:, 0] / 1e3, family=FAMILIES["gaussian"])
    solution = fit(problem, kite(), make_solver(name, batch_size=1), 0, 60)
    assert solution.objective < 0.8 * solution.history[0]["objective"]


@pytest.mark.parametrize(
    ("name", "settings"),
    [("dsgd", {}), ("fedavg", {"local_steps": 2})]
    + [("choco", {"compress": compress}) for compress in ("top_k", "sign", "bits")],
)
def test_their_defaults_close_most_of_the_gap_to_the_pooled_model(name, settings):
    solution = fit(uneven(), kite(), make_solver(name, batch_size=16, **settings), 0, 80)
    least = uneven().evaluate(optimum(X, Y))[0].total()
    assert solution.objective - least < 0.05 * (solution.history[0]["objective"] - least)


@pytest.mark.parametrize("fault", ["link_loss", "agent_sleep"])
def test_chocos_gossip_keeps_the_mean_where_messages_are_lost(fault):
    """Where all agents have one Hessian, their mean then takes plain gradient steps."""
    costs = Quadratics()
    costs.A[:] = costs.A[0]
    with pytest.warns(UserWarning, match=f"no guarantee.*{fault}"):
        solution = solve(costs.problem, KITE, "choco", max_steps=20, step_size=0.1, **{fault: 0.3})
    x = costs.x0[0]
    for _ in range(20):
        x = x - 0.1 * (costs.A[0] @ x - costs.b.mean(0))
    torch.testing.assert_close(solution.x.mean(0), torch.from_numpy(x))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *[("step_size", 0), ("batch_size", 0), ("batch_size", 2.5), ("local_steps", 0)],
        *[("decay", -1), ("compress", "zip"), ("fraction", 0), ("fraction", 1.5)],
        *[("bits", 1), ("bits", 17), ("consensus_gain", -1)],
    ],
)
def test_bad_settings_are_refused_by_name(key, value):
    with pytest.raises(InputError, match=f"solver.{key} is"):
        make_solver("choco", **{key: value})


@pytest.mark.parametrize("name", NAMES)
def test_a_study_refuses_them_by_name(name):
    for settings in ((f"solver={name}",), {"solver": {"name": name}}):
        with pytest.raises(InputError, match=f"solver={name}.*few people"):
            given_settings(settings)


@pytest.mark.parametrize("name", NAMES)
def test_their_defaults_train_a_relu_network_in_float32(name):
    inputs = torch.from_numpy(X[:, :2]).float()
    labels = (inputs.prod(1) > 0).long()
    datasets = list(zip(*(part.split(SIZES.tolist()) for part in (inputs, labels)), strict=True))
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(2, 16), nn.ReLU(), nn.Linear(16, 2))
    steps = 60 // make_solver(name).local_steps
    solution = fit_module(module, nn.CrossEntropyLoss(), datasets, KITE, name, 0.1, steps)
    # No linear model does much better than chance on these labels.
    assert (module(inputs).argmax(1) == labels).float().mean() > 0.8
    assert solution.objective < 0.7 * solution.history[0]["objective"]
