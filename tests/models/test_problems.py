"""Values and derivatives against `vmap(hessian)` of the cost as the method states it."""

import numpy as np
import pytest
import torch
from oracles import blobs, bundled, distance, optimum, setup
from scipy import sparse
from torch.func import grad_and_value, hessian, vmap
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.testing import assert_close

from torch_hiso.base import hardware
from torch_hiso.encoding.splits import SPLITS, deal
from torch_hiso.errors import InputError
from torch_hiso.models.curvature.forms import FORMS, Shapes
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit

L2 = 0.7
SIZES = {"even": [8, 8, 7, 7], "skewed": [25, 0, 1, 4]}


def stated_cost(x, held, X, y, weights, agents):
    x = x.view(X.shape[1] + 1, -1)
    logits = X @ x[:-1] + x[-1]
    penalty = x[:-1].square().sum()
    if x.shape[1] == 1:
        losses = binary_cross_entropy_with_logits(logits[:, 0], y.double(), reduction="none")
    else:
        losses = cross_entropy(logits, y, reduction="none")
        penalty = penalty + x[-1].sum() ** 2 / x.shape[1]
    return (held * weights * losses).sum() + L2 / (2 * agents) * penalty


class Case:
    def __init__(self, classes, layout, sizes, **options):
        random = np.random.default_rng(1)
        X, y = blobs(30, 5, classes)
        X *= random.random(X.shape) < 0.6
        weights = random.uniform(0.5, 2, 30)
        owners = random.permutation(np.repeat(np.arange(4), SIZES[sizes]))
        self.problem, _ = setup(layout(X), y, 4, owners=owners, l2=L2, weights=weights, **options)
        self.x = torch.from_numpy(random.normal(size=(4, self.problem.dim)))
        self.v = torch.from_numpy(random.normal(size=(4, self.problem.dim)))
        self._held = torch.from_numpy(owners == np.arange(4)[:, None]).double()
        self._data = [torch.from_numpy(a) for a in (X, y, weights)]

    def expected(self, transform, x):
        cost = transform(lambda x, held: stated_cost(x, held, *self._data, 4))
        return vmap(cost)(x.expand(4, -1), self._held)


def every_layout(test):
    test = pytest.mark.parametrize("classes", [2, 3])(test)
    test = pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])(test)
    return pytest.mark.parametrize("sizes", SIZES)(test)


@every_layout
def test_derivatives_match_torch_func(classes, layout, sizes):
    case = Case(classes, layout, sizes)
    for x in (case.x, case.x[0], case.problem.x0):
        gradients, values = case.expected(grad_and_value, x)
        expected = (values, gradients, case.expected(hessian, x))
        found = (*case.problem.evaluate(x), case.problem.hessians(x))
        for summands, terms in zip(found, expected, strict=True):
            assert_close(summands.each(), terms)
            assert_close(summands.total(), terms.sum(0))


@every_layout
@pytest.mark.parametrize("form", FORMS)
def test_every_form_multiplies_and_solves_with_the_true_hessian(classes, layout, sizes, form):
    case = Case(classes, layout, sizes, curvature=form)
    curvature, H = case.problem.curvature(case.x), case.expected(hessian, case.x)
    shift = torch.tensor([[0.3], [1.0], [0.5], [2.0]], dtype=torch.float64)
    assert_close(curvature.times(case.v), (H @ case.v[..., None])[..., 0])
    expected = torch.linalg.solve(H + shift[..., None] * torch.eye(len(H[0])), case.v)
    assert_close(curvature.solve(case.v, shift), expected, rtol=1e-5, atol=1e-5)


@every_layout
@pytest.mark.parametrize("form", FORMS)
def test_a_factor_is_one_positive_definite_matrix_an_agent(classes, layout, sizes, form):
    case = Case(classes, layout, sizes, curvature=form)
    extra = torch.full((4, 1), 0.2, dtype=torch.float64)
    factor = case.problem.curvature(case.x).factor(extra)
    identity = torch.eye(case.problem.dim, dtype=torch.float64)
    inverses = torch.stack([factor.solve(column).each() for column in identity], 2)
    assert_close(inverses, inverses.mT)
    assert torch.linalg.eigvalsh(inverses).min() > 0
    q = case.v[0]
    assert_close(factor.solve(q).total(), (inverses @ q).sum(0))
    solved, measured = factor.solve_and_measure(q, case.v[1])
    assert_close(solved.each(), inverses @ q)
    assert_close(measured.each(), inverses @ case.v[1] @ case.v[1])
    assert_close(factor.log_det(), -inverses.logdet())
    if form == "dense" or (classes == 2 and form != "diagonal"):
        assert_close(
            inverses.inverse(), case.expected(hessian, case.x) + 0.2 * identity, atol=1e-6, rtol=0
        )


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("form", FORMS)
def test_logits_near_a_thousand_give_no_nan(classes, dtype, form):
    X, y = blobs(classes=classes)
    problem, _ = setup(np.sign(X), y, dtype=dtype, curvature=form)
    x = torch.zeros_like(problem.x0)
    x[0] = 1000
    values, gradients = problem.evaluate(x)
    curvature = problem.curvature(x)
    solved = curvature.filled(curvature.diagonal().total() / 10, 0.1).solve(x)
    for summands in (values, gradients, problem.hessians(x), solved):
        assert summands.each().isfinite().all()
    if classes == 2:
        wrong = ((X[:, 0] > 0) != y).sum()
        assert values.total().item() == pytest.approx(1000 * wrong + 1000**2 / 2)


def test_a_rough_hessian_of_many_rows_is_near_the_exact_one():
    X, y = blobs(40_000, 3)
    problem, _ = setup(X, y, 2, owners=(np.arange(40_000) < 100).astype(int))
    rough = problem.curvature(problem.x0, rough=True).diagonal().each()
    exact = torch.from_numpy(np.c_[X**2, np.ones(len(X))]) / 4
    ridge = torch.tensor([0.5, 0.5, 0.5, 0])
    assert_close(rough[1], exact[:100].sum(0) + ridge)
    assert_close(rough[0], exact[100:].sum(0), rtol=0.08, atol=0)
    assert not torch.allclose(rough[0], exact[100:].sum(0) + ridge)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_skewed_shards_are_not_padded_to_the_longest(layout):
    X, y = blobs(3000)
    problem, _ = setup(layout(X), y, 1000, owners=np.maximum(0, np.arange(3000) - 2000))
    assert problem._rows.by_agent.shards.slots <= 1.5 * 3000


@pytest.mark.parametrize(
    ("agents", "rows", "width", "outputs", "form"),
    [
        (10, 3000, 124, 1, "dense"),
        (5000, 7, 124, 1, "low_rank"),
        (10, 180, 65, 10, "low_rank"),
        (10, 6000, 785, 10, "shared"),
        (10, 100_000, 1_000_000, 1, "diagonal"),
    ],
)
def test_the_form_follows_the_shapes(agents, rows, width, outputs, form):
    shapes = Shapes(np.full(agents, rows), width, outputs, 0)
    assert shapes.best_form(shapes.summary(FORMS, np.ones(1)), False) == form


def test_thousands_of_categories_are_not_worth_a_factorisation():
    for entries, form in ((5 * 30_000, "diagonal"), (3004 * 30_000, "low_rank")):
        shapes = Shapes(np.full(10, 3000), 3004, 1, entries)
        assert shapes.best_form(shapes.summary(FORMS, np.ones(1)), False) == form


def test_rows_times_classes_count_against_the_memory(monkeypatch):
    monkeypatch.setattr(hardware, "free_memory", lambda device: 8e9)
    with pytest.raises(InputError, match="fewer rows or classes"):
        setup(np.ones((20_000, 5)), np.arange(20_000) % 10_000)


def test_unscaled_softmax_gets_exact_hessians():
    assert setup(*bundled("digits"))[0].form == "low_rank"
    assert setup(*bundled("digits", standardize=False))[0].form == "dense"


def test_a_form_that_does_not_fit_is_passed_over(monkeypatch):
    X, y = (
        sparse.random_array((20_000, 900), density=0.002, format="csr", rng=0),
        np.arange(20_000) % 2,
    )
    assert setup(X, y)[0].form == "dense"
    monkeypatch.setattr(hardware, "free_memory", lambda device: 100e6)
    assert setup(X, y)[0].form == "diagonal"


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("agents", [1, 7, 200])
def test_every_row_is_dealt_and_the_seed_decides_where(split, agents):
    labels = np.arange(100) % 3
    owners = deal(labels, agents, split, seed=4)
    assert owners.shape == (100,)
    assert 0 <= owners.min() <= owners.max() < agents
    assert np.array_equal(owners, deal(labels, agents, split, seed=4))
    assert agents == 1 or not np.array_equal(owners, deal(labels, agents, split, seed=5))
    if split != "dirichlet":
        assert np.ptp(np.bincount(owners, minlength=agents)) <= 1


def test_sorted_and_dirichlet_splits_skew_the_labels():
    labels = np.arange(3000) % 3

    def purity(*arguments):
        table = np.zeros((3, 3))
        np.add.at(table, (labels, deal(labels, 3, *arguments)), 1)
        return table.max(1).sum() / 3000

    assert purity("sorted", 0) == 1
    assert purity("dirichlet", 0, 0.01) > 0.9
    assert purity("dirichlet", 0, 1000) < 0.4
    assert purity("iid", 0) < 0.4
    with pytest.raises(InputError, match="iid, sorted, dirichlet"):
        deal(labels, 3, "random", 0)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("order", ["C", "F"])
def test_long_shards_are_used_where_they_lie(monkeypatch, classes, order):
    monkeypatch.setattr("torch_hiso.models.rows.parts._CPU_BLOCK_CELLS", 10**4)
    X, y = blobs(17_003, 3, classes)
    weights = np.random.default_rng(0).random(len(y))
    problem, network = setup(np.asarray(X, order=order), y, agents=2, weights=weights)
    solution = fit(problem, network, make_solver("dhiso_qn"))
    assert "by_agent" not in vars(problem._rows)
    assert distance(solution.x, optimum(X, y, 1, weights)) < 1e-5
    for part in problem.evaluate(solution.x[0] / 2):
        torch.testing.assert_close(part.each().sum(0), part.total())
