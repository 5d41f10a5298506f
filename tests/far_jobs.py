"""Seeded jobs with far-out cells, offsets and scales, and a Newton's method that shares no code."""

from typing import NamedTuple

import numpy as np
from oracles import linear_model
from scipy import linalg, special

from torch_hiso.models.families import FAMILIES

KINDS = ("logistic", "softmax", "poisson", "gaussian", "cox")
TROUBLES = ("cell", "offset", "scale", "standardised cell")


class FarJob(NamedTuple):
    kind: str
    X: np.ndarray
    y: np.ndarray
    time: np.ndarray | None
    owners: np.ndarray
    l2: float

    def problem(self, own=None, **options):
        agents = int(self.owners.max()) + 1
        rows = np.isin(self.owners, own or range(agents))
        return linear_model(
            self.X[rows],
            self.y[rows],
            self.owners[rows],
            agents=agents,
            classes={"logistic": 2, "softmax": 3}.get(self.kind, 0),
            family=FAMILIES[self.kind.replace("softmax", "logistic")],
            l2=self.l2,
            time=None if self.time is None else self.time[rows],
            own=own,
            total_weight=len(self.y),
            **options,
        )


def far_job(seed, kind, trouble, rows=240, agents=3):
    random = np.random.default_rng(seed)
    X, time = random.normal(size=(rows, 3)), None
    signal = X @ [0.8, -0.5, 0.3]
    if kind == "logistic":
        y = (signal + random.logistic(size=rows) > 0) * 1
    elif kind == "softmax":
        y = (np.c_[signal, 0 * signal, -signal] + random.gumbel(size=(rows, 3))).argmax(1)
    elif kind == "poisson":
        y = random.poisson(np.exp(-signal / 2)) * 1.0
    elif kind == "gaussian":
        y = signal + random.normal(size=rows)
    else:
        time, y = random.exponential(np.exp(-signal)), (random.random(rows) < 0.7) * 1.0
    if trouble.endswith("cell"):
        # Mostly the far row agrees with the others, and the optimum is theirs.
        agrees = (
            time.argmin() if kind == "cox" else y.argmax() if kind == "logistic" else y.argmin()
        )
        row = agrees if random.random() < 0.75 else random.integers(rows)
        X[row, 0] = 10 ** random.integers(3, 7 if kind == "cox" else 10) - 1
    if trouble == "standardised cell":
        X = (X - X.mean(0)) / X.std(0)
    if trouble == "offset":
        X[:, 0] += 10 ** random.integers(2, 7)
    if trouble == "scale":
        X *= 10 ** random.uniform(-4, 6, 3)
    if kind == "cox":
        X -= np.median(X, 0)
    return FarJob(kind, X, y, time, np.arange(rows) % agents, float(random.choice([0, 0, 0.01, 1])))


def _derivatives(job, rows, u):
    """The loss, its gradient and its Hessian, for logits `rows` @ u."""
    z, y = rows @ u, job.y
    if job.kind == "cox":
        at_risk = (job.time >= job.time[:, None]) & (job.owners == job.owners[:, None])
        logs = special.log_softmax(np.where(at_risk, z, -np.inf), axis=1)
        gaps = (rows - rows[:, None])[y > 0]
        shares = np.exp(logs[y > 0])
        means = np.einsum("er,erj->ej", shares, gaps)
        hessian = np.einsum("er,erj,erk->jk", shares, gaps, gaps) - means.T @ means
        return -logs.diagonal()[y > 0].sum(), means.sum(0), hessian
    if job.kind == "gaussian":
        return ((z - y) ** 2).sum() / 2, rows.T @ (z - y), rows.T @ rows
    if job.kind == "poisson":
        return (np.exp(z) - y * z).sum(), rows.T @ (np.exp(z) - y), rows.T * np.exp(z) @ rows
    # Classes have rows [R, K, d]. Against a row's own class, its tail keeps its digits.
    gaps = rows - rows[np.arange(len(y)), y][:, None]
    shares = special.softmax(gaps @ u, axis=1)
    means = np.einsum("rc,rcj->rj", shares, gaps)
    hessian = np.einsum("rc,rcj,rck->jk", shares, gaps, gaps) - means.T @ means
    return special.logsumexp(gaps @ u, axis=1).sum(), means.sum(0), hessian


def newton_optimum(job):
    """Laid out as our x. It works on columns centred at their medians, and never stops early."""
    centre = np.median(job.X, 0)
    rows = job.X - centre if job.kind == "cox" else np.c_[job.X - centre, np.ones(len(job.y))]
    basis = linalg.helmert(3) if job.kind == "softmax" else np.ones((1, 1))
    ridge = np.repeat(job.l2 * (np.arange(rows.shape[1]) < len(centre)), len(basis))
    if job.kind in ("logistic", "softmax"):
        by_class = basis if job.kind == "softmax" else np.array([[0.0, 1]])
        rows = np.einsum("rj,bc->rcjb", rows, by_class).reshape(len(rows), by_class.shape[1], -1)

    def derivatives(u):
        with np.errstate(all="ignore"):
            value, gradient, hessian = _derivatives(job, rows, u)
        return value + ridge @ u**2 / 2, gradient + ridge * u, hessian + np.diag(ridge)

    u = np.zeros(len(ridge))
    value, gradient, hessian = derivatives(u)
    for _ in range(80):
        scale = np.sqrt(hessian.diagonal())
        step = np.linalg.lstsq(hessian / scale / scale[:, None], gradient / scale)[0] / scale
        while not (trial := derivatives(u - step))[0] <= value + 1e-12 * abs(value):
            step /= 2
        u, (value, gradient, hessian) = u - step, trial
    grid = u.reshape(-1, len(basis)) @ basis
    weights = grid[: len(centre)]
    intercept = 0 * grid[-1] if job.kind == "cox" else grid[-1] - centre @ weights
    return np.vstack([weights, intercept]).ravel()


def error_of(job, x, best):
    """The worse of the relative errors in the unknowns, and in the logits of nine rows in ten."""
    rows = np.c_[job.X, np.ones(len(job.y))]
    off, logits = (abs(rows @ v.reshape(rows.shape[1], -1)) for v in (x - best, best))
    in_logits = np.quantile(off, 0.9) / max(1, np.quantile(logits, 0.9))
    return max(np.linalg.norm(x - best) / np.linalg.norm(best), in_logits / 10)
