"""Put our solvers beside tuned FedAvg, decentralized SGD and CHOCO-SGD, on a ring of ten.

    python scripts/compare_stochastic.py network
    python scripts/compare_stochastic.py bytes --a9a PATH

A rival is tuned on the first seed, for each job and target. Ours run as they ship.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from sklearn.datasets import load_digits, load_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from torch import nn

from torch_hiso import Solution, fit_module, solve
from torch_hiso.encoding.splits import deal
from torch_hiso.models.design import Design
from torch_hiso.models.families.family import Response
from torch_hiso.models.penalties.penalty import Penalty

_AGENTS, _HIDDEN = 10, 32
_SPLITS = ("iid", "sorted")
# A setting is tuned by multiplying and dividing it by its factor, within its bounds.
_AXES = {
    "step_size": (2, 0, math.inf),
    "local_steps": (3, 1, math.inf),
    "consensus_gain": (2, 0, 2),
    "fraction": (3, 0, 1),
}

Record = dict[str, Any]
Settings = dict[str, Any]


class Job(NamedTuple):
    """`train` takes `solve`'s options. A record's `shortfall` is 0 or less once it has arrived."""

    train: Callable[..., Solution]
    shortfall: Callable[[Record], float]


class Outcome(NamedTuple):
    """Where a run arrived. If it did not, the costs are infinite, and `shortfall` is its least."""

    bytes: float
    shortfall: float
    rounds: float = math.inf
    seconds: float = math.inf


def network_job(split: str, accuracy: float, seed: int) -> Job:
    """The seed draws the test rows, the split, the first weights and the batches."""
    X, y = load_digits(return_X_y=True)
    parts = train_test_split(np.float32(X / 16), y, test_size=0.2, stratify=y, random_state=seed)
    inputs, test_inputs, labels, test_labels = map(torch.from_numpy, parts)
    owners = deal(labels.numpy(), _AGENTS, split, seed)
    datasets = [(inputs[owners == agent], labels[owners == agent]) for agent in range(_AGENTS)]
    torch.manual_seed(seed)
    module = nn.Sequential(nn.Linear(64, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, 10))

    @torch.no_grad()
    def shortfall(_: Record) -> float:
        return accuracy - (module(test_inputs).argmax(1) == test_labels).double().mean().item()

    return Job(partial(fit_module, module, nn.CrossEntropyLoss(), datasets, seed=seed), shortfall)


def linear_jobs(path: str) -> Callable[[str, float, int], Job]:
    """A job has arrived once its cost is at most 1 + `gap` times that of scikit-learn's fit."""
    X, signs = load_svmlight_file(path)
    X = sparse.csr_array((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    y = (signs > 0).astype(np.int64)
    best = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    least = log_loss(y, best.predict_proba(X), normalize=False) + np.square(best.coef_).sum() / 2

    def job(split: str, gap: float, seed: int) -> Job:
        rows = Response(y, np.ones(len(y)), deal(y, _AGENTS, split, seed))
        problem = Design(X, rows, _AGENTS, classes=2).problem(Penalty(1.0))
        return Job(partial(solve, problem, seed=seed), lambda r: r["objective"] / least - 1 - gap)

    return job


def run(job: Job, settings: Settings, gradients: int, most_bytes: float = math.inf) -> Outcome:
    """Train until the job has arrived, or has spent so many gradients or bytes."""
    outcome, began = Outcome(math.inf, math.inf), time.process_time()

    def watch(record: Record) -> bool:
        nonlocal outcome
        shortfall = job.shortfall(record)
        if shortfall <= 0:
            outcome = Outcome(record["bytes"], 0, record["rounds"], time.process_time() - began)
        elif shortfall < outcome.shortfall:
            outcome = Outcome(math.inf, shortfall)
        return bool(shortfall <= 0 or record["bytes"] > most_bytes)

    steps = gradients // settings.get("local_steps", 1)
    job.train(tol=0, max_steps=steps, callback=watch, **settings)
    return outcome


def _neighbours(settings: Settings) -> Iterator[Settings]:
    for key, (factor, least, most) in _AXES.items():
        for value in (settings[key] * factor, settings[key] / factor) if key in settings else ():
            if least <= value <= most:
                yield settings | {key: type(settings[key])(value)}


def tune(attempt: Callable[[Settings, float], Outcome], starts: list[Settings]) -> Settings:
    """From the best start, move to a neighbour that arrives on fewer bytes, until none does.

    If neither arrives, the one that came nearer wins. `attempt` may give up past the given bytes.
    """
    best, record, tried, waiting = starts[0], Outcome(math.inf, math.inf), [], list(starts)
    while waiting:
        settings = waiting.pop(0)
        if settings not in tried:
            tried.append(settings)
            if (outcome := attempt(settings, record.bytes))[:2] < record[:2]:
                best, record = settings, outcome
                waiting = [start for start in starts if start not in tried] + [*_neighbours(best)]
    return best


def _spread(values: list[float], form: str) -> str:
    low, middle, high = (f(values) for f in (min, median, max))
    texts = [f"{value:{form}}" if value < math.inf else "never" for value in (middle, low, high)]
    return texts[0] if low == high else "{} ({} to {})".format(*texts)


def report(
    title: str, job: Callable[[int], Job], starts: list[Settings], seeds: int, gradients: int
) -> None:
    """Print a table's row, with the median and the range over the seeds."""
    settings = starts[0]
    if "step_size" in settings:
        settings = tune(lambda each, most: run(job(0), each, gradients, most), starts)
    outcomes = [run(job(seed), settings, gradients) for seed in range(seeds)]
    cells = [
        _spread([outcome.rounds for outcome in outcomes], ",.0f"),
        _spread([outcome.bytes / 1e6 for outcome in outcomes], ".3g"),
        _spread([median(outcome.seconds for outcome in outcomes)], ".1f"),
    ]
    words = (f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in settings.items())
    print("|", " | ".join([title, *cells, " ".join(words)]), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("comparison", choices=["network", "bytes"])
    parser.add_argument("--a9a", default="a9a", help="the LIBSVM file for `bytes`")
    parser.add_argument("--accuracy", type=float, default=0.95, help="the target of `network`")
    parser.add_argument("--gaps", type=float, nargs="+", default=[1e-2, 1e-3], help="of `bytes`")
    parser.add_argument("--splits", nargs="+", default=_SPLITS, choices=_SPLITS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--gradients", type=int, default=2000, help="the most in one run")
    options = parser.parse_args()

    make_job: Callable[[str, float, int], Job]
    entries: list[list[Settings]]
    if options.comparison == "network":
        make_job, targets = network_job, [options.accuracy]
        # On an agent's 144 rows, this is a learning rate of about 0.3.
        rivals = [
            {"solver": name, "step_size": 0.002, "local_steps": 9} for name in ("fedavg", "dsgd")
        ]
        entries = [[{"solver": "dhiso_qn"}], *([rival] for rival in rivals)]
    else:
        make_job, targets = linear_jobs(options.a9a), options.gaps
        # Whole gradients cost no bytes, so they suit it best here.
        choco = {"solver": "choco", "batch_size": None, "step_size": 2e-4, "local_steps": 9}
        codes: list[Settings] = [
            {"compress": "sign", "consensus_gain": 0.4},
            {"compress": "top_k", "fraction": 0.1, "consensus_gain": 0.4},
            {"compress": "bits", "consensus_gain": 0.8},
        ]
        entries = [[{"solver": "dhiso_adaptive"}], [choco | code for code in codes]]

    print("| job | rounds | MB | seconds | settings |\n|---|---|---|---|---|")
    for split in options.splits:
        for target in targets:
            for starts in entries:
                job = partial(make_job, split, target)
                report(f"{split}, {target:g}", job, starts, options.seeds, options.gradients)


if __name__ == "__main__":
    main()
