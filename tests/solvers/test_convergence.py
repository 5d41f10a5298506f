"""Our two solvers against scikit-learn, and the promise behind `converged`."""

import re
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import torch
from oracles import blobs, bundled, careful_optimum, distance, libsvm, optimum, setup
from scipy import sparse

from torch_hiso.errors import InputError
from torch_hiso.models.curvature.forms import FORMS
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit

QN = make_solver("dhiso_qn")
# The steps that a prototype took: on 10 agents iid, on 10 sorted by label, and on 100 iid.
PROTOTYPE_STEPS = {
    "heart_scale": (11, 13, 23),
    "breast_cancer": (23, 22, 37),
    "breast_cancer raw": (20, 25, 72),
    "german.numer": (9, 10, 42),
    "mushrooms": (20, 35, 41),
    "a9a": (13, 15, 26),
    "w8a": (27, 41),
    "dna.scale": (38, 44, 61),
    "digits": (66, 84),
}
CASES = [
    (name, agents, split, 1.0, steps)
    for name, counts in PROTOTYPE_STEPS.items()
    for (agents, split), steps in zip(
        [(10, "iid"), (10, "sorted"), (100, "iid")], counts, strict=False
    )
] + [
    ("a9a", 1000, "iid", 1.0, 139),
    ("a9a", 4941, "iid", 1.0, 330),
    ("a9a", 10, "iid", 1e-3, 70),
    ("breast_cancer", 10, "iid", 1e-3, 161),
]


@cache
def _solved(name, l2, data_dir):
    first, *raw = name.split()
    X, y = libsvm(data_dir, name) if data_dir else bundled(first, standardize=not raw)
    return X, y, optimum(X, y, l2)


@pytest.fixture
def solved(request):
    def load(name, l2=1.0):
        is_bundled = name.startswith(("breast", "digits", "wine"))
        return _solved(name, l2, None if is_bundled else request.getfixturevalue("data_dir"))

    return load


def assert_arrives(solution, best):
    assert solution.status == "converged"
    assert distance(solution.x, best) < 1e-5


@pytest.mark.parametrize(("name", "agents", "split", "l2", "steps"), CASES)
def test_the_default_solver_reaches_the_pooled_model(solved, name, agents, split, l2, steps):
    X, y, best = solved(name, l2)
    solution = fit(*setup(X, y, agents, split=split, l2=l2), QN)
    assert_arrives(solution, best)
    assert solution.steps <= 1.5 * steps


@pytest.mark.parametrize("name", PROTOTYPE_STEPS)
def test_float32_has_a_tolerance_that_it_reaches(solved, name):
    X, y, best = solved(name)
    solution = fit(*setup(X, y, dtype=torch.float32), QN)
    assert solution.status == "converged"
    assert distance(solution.x, best) < 1e-3


def test_a9a_on_a_ring_is_cheap_to_send(solved):
    solution = fit(*setup(*solved("a9a")[:2]), QN)
    assert solution.rounds < 450
    assert solution.bytes_sent < 0.8e6


@pytest.mark.parametrize("solver", ["dhiso", "dhiso_qn"])
@pytest.mark.parametrize("link_loss", [0, 0.3])
def test_heart_scale_within_800_steps_also_on_failing_links(solved, solver, link_loss):
    X, y, best = solved("heart_scale")
    assert_arrives(fit(*setup(X, y, link_loss=link_loss), make_solver(solver), max_steps=800), best)


def test_one_or_two_rows_an_agent(solved):
    X, y, best = solved("breast_cancer")
    assert_arrives(fit(*setup(X, y, 500), QN), best)


@pytest.mark.parametrize("solver", ["dhiso_qn", "dhiso"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("classes", [2, 3])
def test_agents_with_one_class_one_row_or_none(solver, form, classes):
    X, y = blobs(24, 3, classes)
    owners = np.where(y == 0, 0, 1)
    owners[0] = 2
    X = sparse.csr_array(X) if classes == 2 else X
    job = setup(X, y, 4, "complete", owners=owners, curvature=form)
    assert_arrives(
        fit(*job, make_solver(solver), max_steps=100 if solver == "dhiso_qn" else 999),
        optimum(X, y),
    )


@pytest.mark.parametrize("solver", ["dhiso_qn", "dhiso"])
@pytest.mark.parametrize("agents", [1, 2])
def test_the_smallest_graphs(solver, agents):
    X, y = blobs()
    assert_arrives(fit(*setup(X, y, agents), make_solver(solver)), optimum(X, y))


@pytest.mark.parametrize("solver", ["dhiso_qn", "dhiso"])
def test_the_same_seed_gives_the_same_bits(solver):
    def answer(seed):
        job = setup(*blobs(classes=3), 9, "erdos_renyi", "dirichlet", link_loss=0.2, seed=seed)
        solution = fit(*job, make_solver(solver), max_steps=12)
        return solution.x.tolist(), solution.rounds

    assert answer(3) == answer(3) != answer(4)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(("scale", "offset"), [(1e6, 0), (1e5, 1e6), (1, 1e6)])
def test_features_near_a_million(classes, scale, offset):
    X, y = blobs(300, 4, classes)
    X = scale * X + offset
    assert_arrives(fit(*setup(X, y), QN), careful_optimum(X, y, 1.0))


@pytest.mark.parametrize(("scale", "offset"), [(1e6, 0), (1e5, 1e6)])
def test_softmax_on_separable_features_near_a_million(scale, offset):
    """The best model leaves each row a loss near 1e-13, which 1 − p can't hold."""
    X, y = blobs(200, 30, 3, seed=8)
    X = scale * X + offset
    assert_arrives(fit(*setup(X, y), QN), careful_optimum(X, y, 1.0))


def fit_awkward_data(seed):
    """Badly scaled, offset rows. Returns the run's status, and its distance from the optimum."""
    random = np.random.default_rng(seed)
    X, y = blobs(random.choice([12, 60, 300]), random.choice([2, 8]), random.choice([2, 3]), seed)
    X = X * 10 ** random.uniform(-2, 2, X.shape[1]) + random.choice([0, 1e2, 1e5])
    l2, form = 10.0 ** random.choice([-3, 0, 3]), str(random.choice(list(FORMS)))
    solution = fit(
        *setup(X, y, int(random.choice([1, 4, 30])), l2=l2, curvature=form), QN, None, 300
    )
    assert solution.x.isfinite().all()
    return solution.status, distance(solution.x, careful_optimum(X, y, l2))


@pytest.mark.filterwarnings("ignore")
def test_converged_is_never_far_from_the_optimum_on_awkward_data():
    fits = {seed: fit_awkward_data(seed) for seed in range(40)}
    errors = {seed: error for seed, (status, error) in fits.items() if status == "converged"}
    assert [seed for seed, error in errors.items() if not error < 1e-5] == []
    # Rounding hides the optimum of one of these, and another machine may lose one more.
    assert len(errors) >= 38


@pytest.mark.parametrize("solver", ["dhiso_qn", "dhiso"])
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("separable", ["all rows", "a few rows"])
def test_no_optimum_is_never_converged(solver, classes, separable):
    X, y = blobs(90, 3, classes)
    X[:, 0] = 10 * y + X[:, 0] if separable == "all rows" else (y == 1) & (np.arange(90) < 12)
    solution = fit(*setup(X, y, 3, l2=0), make_solver(solver), max_steps=1200)
    assert solution.status == "max_steps"
    assert re.search("With l2=0 (there may be no|it may have no single) optimum", solution.message)


@pytest.mark.parametrize("classes", [2, 3])
def test_no_penalty_converges_where_there_is_an_optimum(classes):
    X, y = blobs(400, 3, classes)
    assert_arrives(fit(*setup(X, y, l2=0), QN), optimum(X, y, 0))


def test_too_long_a_step_ends_as_diverged():
    solution = fit(*setup(*blobs()), make_solver("dhiso", form="euler", step_size=5))
    assert solution.status == "diverged"
    assert "step_size" in solution.message


def test_a_job_that_cannot_fit_is_refused_with_its_size():
    X = sparse.eye_array(40, 1_000_000, format="csr")
    with pytest.raises(InputError, match=r"needs about [\d,.]+ GB.*curvature=auto"):
        fit(*setup(X, np.arange(40) % 2, curvature="dense"), QN)


def test_right_in_a_program_that_has_set_torchs_threads():
    program = """
import torch
torch.set_num_threads(2)
from torch_hiso import CustomProblem, solve
roots = torch.randn(4, 160, 400, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
H, b = roots @ roots.mT, roots[:, :, 0]
problem = CustomProblem(lambda x, H, b: x @ H @ x / 2 - b @ x, (H, b), b[0] * 0)
x = solve(problem, "ring", "dhiso", form="euler", step_size=1, max_steps=1).x
assert ((H @ x[..., None])[..., 0] - b).abs().max() < 1e-9
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=200).returncode == 0
