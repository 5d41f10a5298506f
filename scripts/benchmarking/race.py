"""Our estimators on ten agents against scikit-learn, and glum for counts, on the pooled rows."""

import math
import os
import statistics
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarking.apart import apart, peak_bytes
from benchmarking.sets import APART, EMBEDDINGS, FORMS, gaussians, inverse_penalty, load

TARGET = 1e-6
OURS, LAZY, ADAPTIVE = "dhiso_qn", "lazy_newton", "dhiso_adaptive"
PEERS = ("newton-cg", "newton-cholesky", "lbfgs")
POISSON_PEERS = ("lbfgs", "newton-cholesky", "glum lbfgs", "glum irls-ls")
# Tolerances go by half decades: rung k is 10^(-k/2).
_LOOSEST, _FIRST, _TIGHTEST = 2, 12, 28
_LARGEST_CHOLESKY = 10_000
# A peer is dropped once a fit takes this many times the best peer's, and a second more.
_PATIENCE = 3
_SECONDS_OF_REPEATS = 3.0


@dataclass(frozen=True)
class Entry:
    solver: str
    form: str
    tol: float
    steps: int
    error: float
    seconds: float
    peak: int
    traffic: str


def make_model(solver: str, tol: float, device: str = "cpu", C: float = 1.0) -> Any:
    if solver in (OURS, LAZY, ADAPTIVE):
        from torch_hiso import HISOClassifier

        return HISOClassifier(C, agents=10, solver=solver, tol=tol, device=device)
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(C=C, solver=solver, tol=tol, max_iter=20_000)


def make_poisson_model(solver: str, tol: float, device: str, rows: int) -> Any:
    if solver in (OURS, LAZY, ADAPTIVE):
        from torch_hiso import HISORegressor

        return HISORegressor("poisson", agents=10, solver=solver, tol=tol, device=device)
    if solver.startswith("glum"):
        from glum import GeneralizedLinearRegressor

        options = {"solver": solver.split()[1], "gradient_tol": tol, "l1_ratio": 0}
        return GeneralizedLinearRegressor(family="poisson", alpha=1 / rows, **options)
    from sklearn.linear_model import PoissonRegressor

    return PoissonRegressor(alpha=1 / rows, solver=solver, tol=tol, max_iter=20_000)


def _model_for(name: str, solver: str, tol: float, device: str, rows: int) -> Any:
    if name == "counts":
        return make_poisson_model(solver, tol, device, rows)
    return make_model(solver, tol, device, inverse_penalty(name))


def _weights(model: Any) -> np.ndarray:
    if model.coef_.ndim == 1:
        return np.r_[model.coef_, model.intercept_]
    # Softmax intercepts are only defined up to a common number.
    shift = model.intercept_.mean() if len(model.coef_) > 1 else 0
    return np.c_[model.coef_, model.intercept_ - shift]


def optimum(name: str, folder: Path) -> Iterator[np.ndarray]:
    warnings.simplefilter("ignore")
    X, y = load(name, FORMS[name][0], folder)
    solver = "newton-cholesky" if name == "counts" else "newton-cg"
    yield _weights(_model_for(name, solver, 1e-12, "cpu", len(y)).fit(X, y))


def time_side(
    name: str, form: str, solver: str, folder: Path, best: np.ndarray, device: str = "cpu"
) -> Iterator[Any]:
    """Find the loosest rung that comes within the target, and time whole fits at it."""
    warnings.simplefilter("ignore")
    X, y = load(name, form, folder)
    rows, labels = gaussians(200, 3)
    for classes in (labels, np.arange(200) % 3):
        _model_for(name, solver, 1e-4, device, 200).fit(rows, classes)
    yield None
    # One thread's CPU time is its time on an idle machine, however busy this one is.
    is_alone = device == "cpu" and os.environ.get("OMP_NUM_THREADS") == "1"
    clock = time.process_time if is_alone else time.perf_counter

    def fit(rung: int) -> Entry:
        tol = 10 ** (-rung / 2)
        model = _model_for(name, solver, tol, device, len(y))
        began = clock()
        model.fit(X, y)
        seconds = clock() - began
        error = float(np.linalg.norm(_weights(model) - best) / np.linalg.norm(best))
        steps, traffic = int(np.max(model.n_iter_)), ""
        if solver in (OURS, LAZY, ADAPTIVE):
            traffic = f"  {model.rounds_:,} rounds  {model.bytes_sent_ / 1e6:,.2f} MB"
        return Entry(solver, form, tol, steps, error, seconds, peak_bytes(), traffic)

    # The error is near proportional to the tolerance, so it tells which rung to try next.
    misses, arrives, rung, tried = _LOOSEST - 1, _TIGHTEST + 1, _FIRST, {}
    while arrives - misses > 1:
        tried[rung] = fit(rung)
        yield None
        misses, arrives = (misses, rung) if tried[rung].error <= TARGET else (rung, arrives)
        guess = rung + math.ceil(2 * math.log10(max(tried[rung].error, 1e-12) / TARGET))
        # A solver that stops for a reason of its own would otherwise climb every rung to no end.
        if arrives > _TIGHTEST and sum(e.error == tried[rung].error for e in tried.values()) > 1:
            guess = _TIGHTEST
        rung = min(max(guess, misses + 1), arrives - 1)
    runs = [tried[min(arrives, _TIGHTEST)]]
    while arrives <= _TIGHTEST and sum(run.seconds for run in runs) < _SECONDS_OF_REPEATS:
        runs.append(fit(arrives))
        yield None
    yield replace(runs[-1], seconds=statistics.median(run.seconds for run in runs))


def race(name: str, folder: Path, device: str, ratios: dict[str, float]) -> Iterator[str]:
    """Lines that report each side, then the ratio, which also goes into `ratios`."""
    best = apart(optimum, name, folder)
    peers: list[Entry] = []
    ours: dict[str, list[Entry]] = {OURS: [], LAZY: []}
    if name in EMBEDDINGS:
        ours[ADAPTIVE] = []
    for solver in (*(POISSON_PEERS if name == "counts" else PEERS), *ours):
        arrived = ours.get(solver, peers)
        for form in FORMS[name][: 1 if solver == LAZY else None]:
            label = f"{name:13} {solver:16} {form:6}"
            if solver == "newton-cholesky" and best.size > _LARGEST_CHOLESKY:
                yield f"{label} not run: its Hessian would take {8 * best.size**2 / 1e9:,.0f} GB"
                continue
            rivals = [entry.seconds for entry in (peers if solver == LAZY else arrived)]
            patience = 1 + _PATIENCE * min(rivals) if rivals else None
            entry = apart(time_side, name, form, solver, folder, best, device, patience=patience)
            if entry is None:
                yield f"{label} dropped: a fit took over {patience:.1f} s"
            elif entry.error > TARGET:
                end = f"stops at {entry.error:.1e} after {entry.seconds:.3f} s"
                yield f"{label} never within {TARGET:g}: {end}"
            else:
                arrived.append(entry)
                yield (
                    f"{label} {entry.seconds:8.3f} s {entry.peak / 1e9:5.2f} GB  "
                    f"tol {entry.tol:.0e}  {entry.steps:4} steps  error {entry.error:.0e}"
                    f"{entry.traffic}"
                )
    for solver, entries in ours.items():
        if entries and peers:
            own, theirs = (min(side, key=lambda e: e.seconds) for side in (entries, peers))
            ratio = own.seconds / theirs.seconds
            yield f"{name:13} {solver} takes {ratio:.2f} of {theirs.solver}'s time"
            if solver == OURS and name not in APART:
                ratios[name] = ratio
    yield ""
