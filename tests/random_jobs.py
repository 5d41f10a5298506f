"""Seeded jobs of every awkward kind. Run this file to try solvers on many of them.

python tests/random_jobs.py dhiso_qn,lazy_newton 300
"""

import sys

import numpy as np
from oracles import blobs, careful_optimum, distance, setup

from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit

GRAPHS = ["ring", "path", "star", "complete", "grid", "erdos_renyi"]
UNEVEN = ["constant", "multiple", "own category", "constant everywhere", "sizes"]


def random_job(seed):
    """Rows, labels and the options of `setup`."""
    random = np.random.default_rng(seed)
    agents = int(random.choice([2, 3, 5, 10, 16, 30]))
    rows_each = int(random.choice([3, 3, 10, 40, 150]))
    features, classes = int(random.integers(2, 16)), int(random.choice([2, 2, 3, 4]))
    X, y = blobs(max(agents * rows_each, 4 * classes), features, classes, seed)
    X = X * 10 ** random.uniform(-1, 1, features) * random.choice([0.1, 1, 1, 10])
    X = X + random.choice([0, 0, 2])
    choices = {
        "graph": GRAPHS,
        "split": ["iid", "sorted"],
        "l2": [0.01, 0.1, 1, 10],
        "link_loss": [0, 0, 0.3],
        "agent_sleep": [0, 0, 0.3],
    }
    options = {key: random.choice(values).item() for key, values in choices.items()}
    return X, y, options | {"agents": agents, "seed": seed}


def uneven_job(seed, kind=None, **fixed):
    """Sites that differ as real ones do, in one of the ways of `UNEVEN`, or else in none."""
    random, kind = np.random.default_rng([seed, 1]), kind or UNEVEN[seed % len(UNEVEN)]
    sizes = [300, *random.choice([60, 150, 300], random.integers(2, 6))]
    if kind == "sizes":
        sizes[:2] = 20_000, 20
    features, classes = int(random.integers(3, 10)), int(random.choice([2, 2, 2, 3]))
    X, y = blobs(sum(sizes), features, classes, seed)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    column, other = random.choice(features, 2, replace=False)
    is_odd = owners == random.integers(len(sizes))
    if kind == "constant":
        X[is_odd, column] = random.choice([-3, 0.5, 2])
    elif kind == "multiple":
        X[is_odd, column] = random.choice([-2, 0.1]) * X[is_odd, other]
    elif kind == "own category":
        X[:, column] = (owners == 0) & (random.random(len(y)) < random.choice([0.3, 1]))
    elif kind == "constant everywhere":
        X[:, column] = random.normal(size=len(sizes))[owners]
    options = {"graph": random.choice(GRAPHS).item(), "l2": random.choice([0, 0, 0.01, 1]).item()}
    return X, y, options | {"agents": len(sizes), "owners": owners, "seed": seed} | fixed


if __name__ == "__main__":
    solvers, count = sys.argv[1].split(","), int(sys.argv[2])
    # A third as many jobs of uneven sites follow the others.
    for make, seeds in ((random_job, count), (uneven_job, count // 3)):
        for seed in range(seeds):
            X, y, options = make(seed)
            best = careful_optimum(X, y, options["l2"])
            for name in solvers:
                solver = make_solver(name)
                awake = {} if solver.survives_sleep else {"agent_sleep": 0}
                solution = fit(*setup(X, y, **options | awake), solver)
                outcome = solution.status, solution.rounds, f"{distance(solution.x, best):.1e}"
                print(make.__name__, seed, name, *outcome, flush=True)
