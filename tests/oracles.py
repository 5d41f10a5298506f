"""Expected values from scikit-learn, and short ways to set a job up."""

import numpy as np
import torch
from scipy import linalg, optimize, sparse
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from torch_hiso.encoding.splits import deal
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.models.design import Design
from torch_hiso.models.families.family import Response
from torch_hiso.models.penalties.penalty import Penalty
from torch_hiso.models.rows.store import Resources


def bundled(name, standardize=True):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    return (StandardScaler().fit_transform(X) if standardize else X), y


def libsvm(data_dir, name):
    X, y = datasets.load_svmlight_file(str(data_dir / "libsvm" / name))
    X = sparse.csr_array((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    return X, np.unique(y, return_inverse=True)[1]


def blobs(rows=60, features=4, classes=2, seed=0):
    """Overlapping classes, each of them present."""
    random = np.random.default_rng(seed)
    y = random.permutation(np.arange(rows) % classes)
    return random.normal(size=(rows, features)) + random.normal(0, 0.6, (classes, features))[y], y


def pooled_fit(X, y, l2=1.0, sample_weight=None, **options):
    model = LogisticRegression(
        C=1 / l2 if l2 else np.inf, solver="newton-cholesky", tol=1e-13, max_iter=500, **options
    )
    return model.fit(X, y, sample_weight)


def optimum(X, y, l2=1.0, sample_weight=None):
    """scikit-learn's pooled model, laid out as our x."""
    model = pooled_fit(X, y, l2, sample_weight)
    return torch.from_numpy(np.vstack([model.coef_.T, model.intercept_]).ravel())


def careful_optimum(X, y, l2):
    """SciPy's trust-region Newton in standardised coordinates, where scikit-learn loses digits."""
    classes = y.max() + 1
    basis = torch.from_numpy(np.array([[0.0, 1]]) if classes == 2 else linalg.helmert(classes))
    mean, scale = torch.from_numpy(X.mean(0)), torch.from_numpy(X.std(0))[:, None]
    rows, labels = (torch.from_numpy(X) - mean) / scale.T, torch.from_numpy(y)

    def cost(u):
        u = u.view(len(mean) + 1, -1)
        logits = (rows @ u[:-1] + u[-1]) @ basis
        # Against the other classes alone, so that a loss far below 1e-16 keeps its digits.
        own = logits.gather(1, labels[:, None])[:, 0]
        others = logits.scatter(1, labels[:, None], -1e300).logsumexp(1)
        loss = -torch.nn.functional.logsigmoid(own - others).sum()
        return loss + l2 / 2 * (u[:-1] / scale).square().sum()

    def on_arrays(function):
        return lambda u: function(torch.from_numpy(u)).numpy()

    slope, bend = (
        on_arrays(torch.func.grad(cost)),
        on_arrays(torch.func.jacrev(torch.func.grad(cost))),
    )
    start = np.zeros((len(mean) + 1) * len(basis))
    u = optimize.minimize(
        on_arrays(cost), start, method="trust-exact", jac=slope, hess=bend, tol=1e-30
    ).x
    for _ in range(3):
        u = u - np.linalg.solve(bend(u), slope(u))
    u = torch.from_numpy(u).view(len(mean) + 1, -1)
    x = torch.vstack([u[:-1] / scale, u[-1] - mean @ (u[:-1] / scale)])
    return (x if classes == 2 else x @ basis).flatten()


def distance(x, best):
    """The worst agent's relative distance."""
    return ((x.cpu() - best).norm(dim=-1).max() / best.norm()).item()


def model_distance(coef, intercept, other_coef, other_intercept):
    ours, theirs = np.c_[coef, intercept], np.c_[other_coef, other_intercept]
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def linear_model(X, y, owners, l2=1.0, weights=None, **options):
    """`options` are the fields of a `Response`, of `Resources` and of a `Design`."""

    def taken(kind):
        return {key: options.pop(key) for key in kind.__annotations__ if key in options}

    rows = Response(y, np.ones(len(y)) if weights is None else weights, owners, **taken(Response))
    resources = Resources(**taken(Resources))
    return Design(X, rows, resources=resources, **options).problem(Penalty(l2))


def setup(
    X,
    y,
    agents=10,
    graph="ring",
    split="iid",
    link_loss=0.0,
    seed=0,
    owners=None,
    agent_sleep=0.0,
    **options,
):
    """A problem and its network. `options` go to the problem."""
    graph = make_graph(graph, None if isinstance(graph, str) and graph == "paper" else agents, seed)
    owners = deal(y, graph.agents, split, seed) if owners is None else owners
    problem = linear_model(X, y, owners, agents=graph.agents, classes=y.max() + 1, **options)
    place = {"device": problem.x0.device, "dtype": problem.x0.dtype}
    return problem, Network(graph, link_loss=link_loss, agent_sleep=agent_sleep, seed=seed, **place)
