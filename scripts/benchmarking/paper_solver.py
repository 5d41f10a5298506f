"""The paper's solver, `dhiso`, on larger problems, as `train` runs it on a ring of ten."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from comparing.overrides import train_settings

from benchmarking.apart import apart

_SPLITS = ("iid", "sorted")
_FILES = ("a9a", "dna.scale")
_MNIST_STEPS = 300


def _job(device: str, *overrides: str) -> Any:
    from torch_hiso.statistics.job import build_job

    return build_job(train_settings([f"device={device}", *overrides]))


def _solved(job: Any, max_steps: int | None = None) -> Any:
    from torch_hiso.solvers import make_solver
    from torch_hiso.solvers.fit import fit

    return fit(job.problem, job.network, make_solver("dhiso"), max_steps=max_steps)


def _steps(folder: Path, device: str) -> Iterator[list[str]]:
    sets = {name: ["data=file", f"data.path='{folder / 'libsvm' / name}'"] for name in _FILES}
    lines = []
    for name, data in (sets | {"digits": ["data=digits"]}).items():
        for split in _SPLITS:
            end = _solved(_job(device, *data, f"split={split}"))
            lines.append(f"dhiso {name:9} {split:6} {end.status} after {end.steps:,} steps")
    yield lines


def _mnist(device: str) -> Iterator[list[str]]:
    """Times are CPU seconds, and ours include the observer's measurements."""
    import numpy as np
    from sklearn.linear_model import LogisticRegression

    warnings.simplefilter("ignore")  # at its defaults, scikit-learn stops before it converges
    _solved(_job(device, "data=wine"), 2)  # loads the libraries
    jobs = {split: _job(device, "data=mnist", f"split={split}") for split in _SPLITS}
    X, y = jobs["iid"].dataset.train.features, jobs["iid"].dataset.train.labels
    peers = {"at its defaults": {}, "to the optimum": {"solver": "newton-cg", "tol": 1e-8}}
    costs, seconds = {}, {}
    for name, options in peers.items():
        began = time.process_time()
        model = LogisticRegression(**options).fit(X, y)
        seconds[name] = time.process_time() - began
        losses = -model.predict_log_proba(X)[np.arange(len(y)), y]
        costs[name] = losses.sum() + np.square(model.coef_).sum() / 2

    least = min(costs.values())
    lines = [
        f"scikit-learn {name}: {seconds[name]:.2f} s, cost {costs[name] / least:.4f} of the least"
        for name in peers
    ]
    for split, job in jobs.items():
        began = time.process_time()
        end = _solved(job, _MNIST_STEPS)
        ours = time.process_time() - began
        ratios = ", ".join(f"{ours / seconds[name]:.1f} times its time {name}" for name in peers)
        lines.append(
            f"dhiso mnist {split:6} step {end.steps}: cost {end.objective / least:.4f} of the "
            f"least, {ours:.1f} s, {ratios}"
        )
    yield lines


def steps(folder: Path, device: str) -> Iterator[str]:
    yield from apart(_steps, folder, device)


def mnist(device: str) -> Iterator[str]:
    yield from apart(_mnist, device)
