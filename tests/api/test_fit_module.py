"""`fit_module`: convex modules against scikit-learn, and any other against plain autograd."""

import copy
from collections import UserList
from functools import partial

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression, Ridge
from torch import nn
from torch.nn import functional as F
from torch.utils import data

from torch_hiso import fit_module
from torch_hiso.models.modules import problem as problem_module
from torch_hiso.models.modules import rows as rows_module
from torch_hiso.models.modules.problem import ModuleProblem
from torch_hiso.models.modules.rows import AgentRows

SIZES = [7, 60, 0, 33]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def classes(rows=100, width=5, count=3):
    X = torch.randn(rows, width)
    return X, (X @ torch.randn(width, count) / width**0.5 + torch.randn(rows, count)).argmax(1)


def dealt(X, y, sizes=SIZES):
    return list(zip(X.split(sizes), y.split(sizes), strict=True))


def network(*middle):
    return nn.Sequential(nn.Linear(5, 6), *middle, nn.Linear(6, 3))


def softmax_fit(X, y, C=1.0, **options):
    model = LogisticRegression(C=C, tol=1e-12, solver="newton-cg", max_iter=500, **options)
    return model.fit(X.double().numpy(), y.numpy())


def assert_same(layer, reference, atol=1e-5):
    weight, bias = layer.weight.detach().numpy(), layer.bias.detach().numpy()
    np.testing.assert_allclose(weight, reference.coef_.reshape(weight.shape), atol=atol)
    np.testing.assert_allclose(bias, reference.intercept_, atol=atol)


def test_a_wide_head_on_uneven_agents_is_scikit_learns():
    X, y = classes(1200, 450, 10)
    head = nn.Linear(450, 10)
    solution = fit_module(head, nn.CrossEntropyLoss(), dealt(X, y, [100, 600, 500]))
    assert solution.status == "converged"
    assert head.weight.dtype == torch.float32
    assert_same(head, softmax_fit(X, y))


@pytest.mark.parametrize(
    "loss",
    [
        nn.CrossEntropyLoss(reduction="sum"),
        nn.CrossEntropyLoss(reduction="none"),
        F.cross_entropy,
        lambda outputs, targets: F.cross_entropy(outputs, targets),
    ],
)
def test_the_reduction_changes_nothing(loss):
    X, y = classes()
    head = nn.Linear(5, 3)
    assert fit_module(head, loss, dealt(X, y), l2=0.5).status == "converged"
    assert_same(head, softmax_fit(X, y, C=2))


@pytest.mark.parametrize("make", [nn.CrossEntropyLoss, partial(partial, F.cross_entropy)])
def test_class_weights_and_ignored_rows_count_under_a_mean(make):
    X, y = classes()
    y[::9] = -100
    head = nn.Linear(5, 3)
    fit_module(head, make(weight=torch.tensor([1.0, 4.0, 0.5])), dealt(X, y))
    assert_same(head, softmax_fit(X[y >= 0], y[y >= 0], class_weight={0: 1, 1: 4, 2: 0.5}))


@pytest.mark.parametrize(
    ("last", "loss"), [(nn.Identity(), nn.BCEWithLogitsLoss()), (nn.Sigmoid(), nn.BCELoss())]
)
def test_one_output_is_not_broadcast_against_all_targets(last, loss):
    X, y = classes(count=2)
    module = nn.Sequential(nn.Linear(5, 1), last)
    assert fit_module(module, loss, dealt(X, y.float())).status == "converged"
    assert_same(module[0], softmax_fit(X, y))


@pytest.mark.parametrize("l2", [0, 3.0])
def test_least_squares_on_columns_far_from_zero(l2):
    X, Y = torch.randn(100, 5) + 300, torch.randn(100, 2)
    head = nn.Linear(5, 2).double()
    assert fit_module(head, nn.MSELoss(), dealt(X, Y), l2=l2).status == "converged"
    reference = Ridge(l2 / 2, solver="svd").fit(X.double().numpy(), Y.double().numpy())
    assert_same(head, reference, atol=1e-5 * np.linalg.norm(reference.intercept_))


def test_rows_with_no_optimum_do_not_converge():
    X = torch.randn(100, 5)
    solution = fit_module(
        nn.Linear(5, 3), F.cross_entropy, dealt(X, X[:, :3].argmax(1)), l2=0, max_steps=200
    )
    assert solution.status == "max_steps"
    assert "no optimum" in solution.message


def test_a_class_with_no_rows_gets_no_probability():
    X, y = classes()
    head = nn.Linear(5, 4)
    fit_module(head, nn.CrossEntropyLoss(), dealt(X, y))
    expected = softmax_fit(X, y).predict_proba(X.double().numpy())
    np.testing.assert_allclose(head(X).softmax(1).detach()[:, :3], expected, atol=1e-5)


@pytest.mark.parametrize("solver", ["dhiso", "dhiso_adaptive", "lazy_newton", "tree_lbfgs"])
def test_other_solvers_take_a_convex_module(solver):
    X, y = classes()
    head = nn.Linear(5, 3)
    solution = fit_module(head, nn.CrossEntropyLoss(), dealt(X, y, [30, 70]), solver=solver)
    assert solution.status == "converged"
    assert_same(head, softmax_fit(X, y))


@pytest.mark.parametrize("solver", ["dhiso", "dhiso_adaptive", "lazy_newton", "nids"])
@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh, nn.Identity])
def test_a_solver_that_needs_a_convex_cost_refuses_a_network(solver, activation):
    module = network(activation())
    before = copy.deepcopy(module.state_dict())
    with pytest.raises(ValueError, match=f"{solver} needs a convex cost.*dhiso_qn"):
        fit_module(module, nn.CrossEntropyLoss(), dealt(*classes()), solver=solver)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_a_head_on_a_frozen_body_is_convex_and_leaves_the_body():
    X, y = classes()
    module = network(nn.BatchNorm1d(6), nn.Dropout(), nn.ReLU()).eval()
    body = module[:-1].requires_grad_(False)
    before = copy.deepcopy(body.state_dict())
    assert fit_module(module, nn.CrossEntropyLoss(), dealt(X, y)).status == "converged"
    torch.testing.assert_close(body.state_dict(), before, rtol=0, atol=0)
    assert_same(module[-1], softmax_fit(body(X), y))


def test_a_network_learns_digits_with_one_class_an_agent():
    X, y = map(torch.as_tensor, load_digits(return_X_y=True))
    X, is_test = X.float() / 8, torch.arange(len(y)) % 5 == 0
    shards = [(X[~is_test & (y == k)], y[~is_test & (y == k)]) for k in range(10)]
    module = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    solution = fit_module(module, nn.CrossEntropyLoss(), shards)
    assert solution.status == "converged"
    assert "not convex" in solution.message
    assert (module(X[is_test]).argmax(1) == y[is_test]).float().mean() > 0.96
    assert solution.history[-20]["objective"] < 1.003 * solution.objective


class Tokens(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.embed, self.layer, self.head = nn.Embedding(9, 4), layer, nn.Linear(4, 3)

    def forward(self, tokens):
        out = self.layer(self.embed(tokens))
        return self.head((out[0] if isinstance(out, tuple) else out).mean(1))


class Twice(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner, self.unused, self.head = nn.Linear(5, 5), nn.Linear(2, 2), nn.Linear(5, 3)
        self.gain = nn.Parameter(torch.tensor(1.5))

    def forward(self, x):
        return self.gain * self.head(self.inner(self.inner(x.mul_(2)).relu_()).tanh())


def pictures():
    layers = nn.Conv2d(1, 2, 3), nn.GroupNorm(1, 2), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(8, 3)), torch.randn(100, 1, 6, 6)


def tokens(layer):
    return Tokens(layer), torch.randint(9, (100, 3))


def repeated():
    layer = nn.Linear(6, 6)
    return network(layer, nn.Tanh(), layer), torch.randn(100, 5)


class Gated(nn.Linear):
    def forward(self, x):
        return F.glu(super().forward(x))


MODULES = {
    "layer with two names": repeated,
    "subclass of Linear": lambda: (network(Gated(6, 12)), torch.randn(100, 5)),
    "convolution": pictures,
    "shared layer": lambda: (Twice(), torch.randn(100, 5)),
    "lstm": lambda: tokens(nn.LSTM(4, 4, batch_first=True)),
    "transformer": lambda: tokens(nn.TransformerEncoderLayer(4, 2, 8, 0.0, batch_first=True)),
}


def plain_cost(module, X, y, l2):
    weights = [p for name, p in module.named_parameters() if "bias" not in name]
    cost = F.cross_entropy(module(X.clone()), y, reduction="sum")
    cost = cost + l2 / 2 * sum(w.square().sum() for w in weights)
    parts = torch.autograd.grad(cost, [*module.parameters()], materialize_grads=True)
    return cost.detach(), torch.cat([part.flatten() for part in parts])


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("is_kept", [True, False])
def test_each_agents_gradient_is_autograds_and_the_module_trains(name, is_kept, monkeypatch):
    if not is_kept:
        monkeypatch.setattr(rows_module, "_KEPT_BYTES", 0)
        monkeypatch.setattr(problem_module, "_CHUNK", 4000)
    (module, X), y = MODULES[name](), torch.randint(3, (100,))
    module, X = module.double(), X.double() if X.is_floating_point() else X
    shards = dealt(X, y)
    problem = ModuleProblem(module, F.cross_entropy, AgentRows.of_agents(shards), 2.0)
    values, gradients = problem.evaluate(problem.x0)
    torch.testing.assert_close((values.total(), gradients.total()), plain_cost(module, X, y, 2))
    for agent in (0, 1, 3):
        own = values.each()[agent], gradients.each()[agent]
        torch.testing.assert_close(own, plain_cost(module, *shards[agent], 0.5))

    solution = fit_module(module, F.cross_entropy, shards, l2=0.1, max_steps=8)
    assert solution.objective == pytest.approx(plain_cost(module, X, y, 0.1)[0].item())
    assert solution.objective < 0.97 * solution.history[0]["objective"]


def test_a_sparse_embedding_trains_as_a_dense_one():
    (dense, X), y = tokens(nn.Identity()), torch.randint(3, (100,))
    sparse = copy.deepcopy(dense)
    sparse.embed.sparse = True
    for module in (dense, sparse):
        fit_module(module, F.cross_entropy, dealt(X, y), max_steps=3)
    torch.testing.assert_close(sparse.state_dict(), dense.state_dict())
    assert sparse.embed.sparse


def test_a_padding_row_stays_as_it_is_and_the_rest_is_the_optimum():
    table, X, y = nn.Embedding(9, 3, padding_idx=0), torch.randint(9, (100,)), classes()[1]
    padding = nn.init.normal_(table.weight)[0].clone()
    assert fit_module(table, F.cross_entropy, dealt(X, y)).status == "converged"
    assert table.weight[0].equal(padding)
    assert plain_cost(table, X, y, 1.0)[1][3:].abs().max() < 1e-4


def test_tied_embeddings_are_not_taken_for_convex():
    module, X = nn.Sequential(nn.Embedding(20, 4), nn.Linear(4, 20)), torch.randint(20, (100, 5))
    module[1].weight = module[0].weight

    def loss(outputs, targets):
        return F.cross_entropy(outputs.mT, targets, reduction="sum")

    with pytest.raises(ValueError, match="convex"):
        fit_module(module, loss, dealt(X, X.roll(1, 1)), solver="lazy_newton", max_steps=1)


def test_a_module_that_squeezes_takes_agents_of_one_row():
    module, X, y = nn.Linear(5, 1), torch.randn(4, 5), torch.randn(4)
    module.register_forward_hook(lambda _layer, _inputs, outputs: outputs.squeeze())
    fit_module(module, nn.MSELoss(), dealt(X, y, 1), l2=2.0)
    assert_same(module, Ridge().fit(X.double(), y.double()))


@pytest.mark.parametrize("solver", ["dhiso_qn", "lazy_newton"])
def test_hubers_loss_from_far_away_converges_only_at_its_optimum(solver):
    X, y = torch.randn(100, 5).double(), torch.randn(100, 1).double() + 500
    module = nn.Linear(5, 1).double()
    solution = fit_module(module, nn.HuberLoss(), dealt(X, y), solver=solver, max_steps=100)
    cost = F.huber_loss(module(X), y, reduction="sum") + module.weight.norm() ** 2 / 2
    is_best = all(g.abs().max() < 1e-2 for g in torch.autograd.grad(cost, [*module.parameters()]))
    assert is_best == (solution.status == "converged")
    assert is_best or solver == "lazy_newton"  # which needs a curvature to steer by


def test_a_float32_network_reaches_targets_that_are_far_from_zero():
    X, y = torch.randn(100, 5), 1e5 + 100 * torch.randn(100, 1)
    module = nn.Sequential(nn.Linear(5, 6), nn.Tanh(), nn.Linear(6, 1))
    fit_module(module, nn.MSELoss(), dealt(X, y), max_steps=20)
    assert F.mse_loss(module(X), y) < 1e8


def test_sparse_tensors_and_any_sequence_are_rows_too():
    (X, y), module = classes(), nn.Linear(5, 3)
    sequence = UserList(zip(X[50:], y[50:], strict=True))
    fit_module(module, F.cross_entropy, [(X[:50].to_sparse(), y[:50]), sequence])
    assert_same(module, softmax_fit(X, y))


def test_a_batch_of_every_row_gives_the_whole_gradient():
    rows = AgentRows.of_agents(dealt(*classes(), [20, 0, 80]))
    problem = ModuleProblem(network(nn.Tanh()).double(), F.cross_entropy, rows, 1.0)
    x = torch.randn(3, problem.dim).double()
    draws = ((torch.arange(80) + 0.5) / 80).expand(3, -1)
    torch.testing.assert_close(problem.batch_gradients(x, draws), problem.gradients(x))


def test_an_agents_factors_come_from_its_own_rows_alone():
    X, y = classes()
    module = network(nn.LayerNorm(6), nn.Tanh()).double()

    def diagonals(X):
        problem = ModuleProblem(module, F.cross_entropy, AgentRows.of_agents(dealt(X, y)), 1.0)
        return problem.curvature(problem.x0).diagonal().each()

    before, after = diagonals(X), diagonals(torch.cat([X[:7] + 1, X[7:]]))
    torch.testing.assert_close(before[1:], after[1:])
    torch.testing.assert_close(after[1, :5], X[7:67].double().square().sum(0))


def test_rows_pass_in_chunks_however_many_there_are(monkeypatch):
    monkeypatch.setattr(problem_module, "_CHUNK", 2**13)
    module, batches = network(nn.Tanh()), []
    module.register_forward_pre_hook(lambda _, given: batches.append(len(given[0])))
    fit_module(module, nn.CrossEntropyLoss(), dealt(*classes(3000), [1000, 2000]), max_steps=1)
    assert max(batches) < 500


class Rows(data.Dataset):
    def __init__(self, X, y, noise=0.0):
        self.X, self.y, self.noise = X.numpy(), y.tolist(), noise

    def __len__(self):
        return len(self.y)

    def __getitem__(self, index):
        return self.X[index] + self.noise * np.random.default_rng().normal(), self.y[index]


class Stream(data.IterableDataset):
    def __init__(self, X, y):
        self.rows = list(zip(X, y, strict=True))

    def __iter__(self):
        return iter(self.rows)


def test_every_kind_of_data_set_gives_each_of_its_rows_once():
    X, y = classes()
    whole = data.TensorDataset(X, y)
    datasets = [
        data.Subset(whole, range(10)),
        data.DataLoader(whole, 4, sampler=data.SubsetRandomSampler(range(10, 25))),
        data.DataLoader(Rows(X[25:40], y[25:40]), 8, shuffle=True, drop_last=True),
        data.DataLoader(whole, batch_sampler=[[40, 41], [*range(42, 60)]]),
        Stream(X[60:80], y[60:80]),
        (X[80:].double().numpy(), y[80:].int().numpy()),
    ]
    head = nn.Linear(5, 3)
    with torch.no_grad():
        fit_module(head, nn.CrossEntropyLoss(), datasets)
    assert_same(head, softmax_fit(X, y))


@pytest.mark.parametrize(
    ("loss", "targets"),
    [
        (nn.L1Loss(), lambda y: F.one_hot(y).float()),
        (nn.HuberLoss(), lambda y: F.one_hot(y).float()),
        (nn.PoissonNLLLoss(), lambda y: F.one_hot(y).float()),
        (nn.MultiMarginLoss(p=2), lambda y: y),
        (nn.MultiLabelSoftMarginLoss(), lambda y: F.one_hot(y).float()),
        (nn.CrossEntropyLoss(label_smoothing=0.1), lambda y: y),
    ],
)
def test_other_losses_end_no_higher_than_pytorchs_own_lbfgs(loss, targets):
    X, y = classes()
    X, y, head = X.double(), targets(y), nn.Linear(5, 3).double()
    y = y.double() if y.is_floating_point() else y
    solution = fit_module(copy.deepcopy(head), loss, dealt(X, y))
    loss.reduction = "sum"
    optimizer = torch.optim.LBFGS(head.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def cost():
        optimizer.zero_grad()
        (value := loss(head(X), y) + head.weight.square().sum() / 2).backward()
        return value

    optimizer.step(cost)
    assert solution.status == "converged"
    assert solution.objective == pytest.approx(cost().item(), rel=3e-3)


class Centred(nn.Module):
    def forward(self, x):
        return x - x.mean(0)


class Noisy(nn.Module):
    def forward(self, x):
        return F.dropout(x)


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (nn.Dropout(), r"Dropout layer '1'.*module\.eval\(\)"),
        (nn.BatchNorm1d(6), "BatchNorm1d layer '1'.*LayerNorm"),
        (nn.utils.parametrizations.spectral_norm(nn.Linear(6, 6)), r"buffer.*module\.eval\(\)"),
        (nn.DataParallel(nn.Tanh()), "plain module"),
        (nn.Embedding(6, 6, max_norm=1.0), "Leave out max_norm"),
        (Noisy(), "other outputs each time"),
        (Centred(), "depends on the other rows"),
    ],
)
def test_a_cost_that_is_no_sum_over_rows_is_refused(layer, message):
    with pytest.raises(ValueError, match=message):
        fit_module(network(layer), nn.CrossEntropyLoss(), dealt(*classes()))


def test_bad_rows_and_losses_are_refused_with_the_remedy():
    X, y = classes()
    loss, weight = nn.CrossEntropyLoss(), torch.tensor([1.0, 9.0, 3.0])
    for loss_given, datasets, message in [
        (loss, data.TensorDataset(X, y), "not a list"),
        (loss, (X, y), "for each agent"),
        (loss, [(X, y[:-1])], "100 inputs and 99 targets"),
        (loss, [(X, y), (X[:, :4], y)], "different shapes"),
        (loss, [Rows(X, y, noise=1.0)], "random augmentation"),
        (loss, [(X, y), (X.where(X > -2, torch.nan), y)], "agent 1 .*NaN"),
        (nn.CrossEntropyLoss, dealt(X, y), r"nn\.CrossEntropyLoss\(\)"),
        (lambda o, t: F.cross_entropy(o, t, weight), dealt(X, y), "weighted mean"),
        (lambda o, t: F.cross_entropy(o, t, weight), dealt(X, torch.arange(100) == 5), "weighted"),
        (loss, [(X.where(X > -2, torch.inf), y)], "agent 0 .*infinity"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit_module(nn.Linear(5, 3), loss_given, datasets)


def test_a_callback_sees_the_module_as_it_is_and_may_stop_the_run():
    X, y = classes()
    module, costs = network(nn.Dropout(), nn.Tanh()).eval(), []

    def callback(record):
        costs.append(plain_cost(module, X, y, 1.0)[0].item())
        module.train()
        return record["step"] == 4

    solution = fit_module(module, nn.CrossEntropyLoss(), dealt(X, y), callback=callback)
    assert (solution.status, solution.steps) == ("stopped", 4)
    assert costs == pytest.approx([record["objective"] for record in solution.history], rel=1e-5)
