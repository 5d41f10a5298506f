"""Float32 products and curvature must leave float64's model, in about as many steps."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from oracles import blobs, careful_optimum, distance, linear_model, optimum, setup
from random_jobs import random_job
from scipy import sparse
from torch.overrides import TorchFunctionMode

from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.models.curvature.forms import FORMS
from torch_hiso.models.families import FAMILIES
from torch_hiso.models.mixed_precision import SingleCurvature
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit, iterate

SOLVER = make_solver("dhiso_qn")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("layout", [np.asarray, np.float32, sparse.csr_array])
def test_it_reaches_far_below_float32s_rounding(form, classes, layout):
    X, y = blobs(300, 6, classes)
    X = X.astype(np.float32).astype(float) if layout is np.float32 else X
    problem, network = setup(layout(X), y, 4, curvature=form, mixed_precision=True)
    assert isinstance(problem.curvature(problem.x0, rough=True), SingleCurvature)
    solution = fit(problem, network, SOLVER, 1e-11)
    assert solution.status == "converged"
    assert distance(solution.x, optimum(X, y)) < 1e-10


@pytest.mark.parametrize("seed", [4, 7, 9, 21, 41, 50, 55, 66, 76, 79])
def test_badly_scaled_jobs_keep_the_promise_and_their_steps(seed):
    X, y, options = random_job(seed)
    if seed % 2:
        random, width = np.random.default_rng(seed), X.shape[1]
        X = X * 10 ** random.uniform(-3, 3, width)
        X += 10 ** random.uniform(0, 4, width) * (random.random(width) < 0.4)
    plain, mixed = (fit(*setup(X, y, **options, mixed_precision=m), SOLVER) for m in (False, True))
    assert mixed.status == "converged"
    assert distance(mixed.x, careful_optimum(X, y, options["l2"])) < 1e-5
    assert mixed.steps <= 1.5 * plain.steps + 3


@pytest.mark.parametrize("scale", [1e-50, 1e45])
def test_features_beyond_float32s_range_are_left_to_float64(scale):
    X, y = blobs(200, 3)
    solution = fit(*setup(X * scale, y, 4, l2=scale**2, mixed_precision=True), SOLVER)
    weights = solution.x[0] * torch.tensor([scale] * 3 + [1], dtype=torch.float64)
    assert distance(weights, optimum(X, y)) < 1e-5


@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_other_families(family):
    random = np.random.default_rng(0)
    X, offset = random.normal(size=(400, 3)), random.normal(0, 0.2, 400)
    y, time = random.poisson(np.exp(X[:, 0] / 2 + offset)).astype(float), random.random(400)
    y = y.clip(max=1) if family == "cox" else y
    owners = np.arange(400) % 4
    options = {"family": FAMILIES[family], "offset": offset, "time": time, "l2": 0}
    problem = linear_model(X, y, owners, agents=4, mixed_precision=True, **options)
    x = fit(problem, Network(make_graph("ring", 4)), SOLVER, 1e-10).x[0].numpy()
    assert (problem.anchored(problem.x0) is None) == (family == "cox")
    if family == "cox":
        expected = np.r_[sm.PHReg(time, X, y, strata=owners, offset=offset).fit().params, 0]
    else:
        kind = getattr(sm.families, family.title())()
        expected = sm.GLM(y, np.c_[X, np.ones(400)], kind, offset).fit(tol=1e-13).params
    np.testing.assert_allclose(x, expected, atol=1e-8)


class Products(TorchFunctionMode):
    """Notes the dtype of each product of dense rows with weights, and the precision that is set."""

    def __init__(self):
        super().__init__()
        self.dtypes, self.precisions = [], set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.baddbmm:
            self.dtypes.append(args[2].dtype)
            for library in (torch.backends.cuda, torch.backends.mkldnn):
                self.precisions.add(library.matmul.fp32_precision)
        return function(*args, **(kwargs or {}))


def test_few_products_are_in_float64_and_none_in_tf32():
    X, y = blobs(2000, 20, 6)
    problem, network = setup(X.astype(np.float32), y, mixed_precision=True)
    torch.set_float32_matmul_precision("medium")
    try:
        with Products() as seen:
            solution = fit(problem, network, SOLVER)
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen.precisions == {"ieee"}
    assert seen.dtypes.count(torch.float64) <= 4 < solution.steps / 2
    assert seen.dtypes[-1] == torch.float64
    assert "by_agent" not in vars(problem._rows)


def test_the_verdict_does_not_rest_on_float32():
    """With the anchored cost of other labels, the solver believes in a wrong optimum."""
    X, y = blobs(200, 3)
    problem, network = setup(X, y, 4, mixed_precision=True)
    problem.anchored = setup(X, np.r_[1 - y[:5], y[5:]], 4, mixed_precision=True)[0].anchored
    solution = fit(problem, network, SOLVER)
    assert solution.status != "converged" or distance(solution.x, optimum(X, y)) < 1e-5


def test_a_run_resumed_at_any_step_ends_with_the_same_bits():
    def job():
        return *setup(*blobs(300, 6, 4), 4, mixed_precision=True), SOLVER

    saved = []
    for progress in iterate(*job(), 1e-9):
        state = progress.snapshot.state.items()
        kept = {k: v.clone() if torch.is_tensor(v) else v for k, v in state if k[0] != "_"}
        saved.append(type(progress.snapshot)(**vars(progress.snapshot) | {"state": kept}))
    assert len({tuple(snapshot.state["anchor_x"].tolist()) for snapshot in saved}) >= 3
    for snapshot in saved:
        *_, last = iterate(*job(), 1e-9, start=snapshot)
        assert torch.equal(last.solution.x, progress.solution.x)


def test_auto_leaves_small_jobs_to_float64():
    small, large = (setup(*blobs(rows, 100, 30))[0] for rows in (300, 4000))
    assert small.anchored(small.x0) is None
    assert large.anchored(large.x0) is not None
