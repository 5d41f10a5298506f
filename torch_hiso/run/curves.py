"""The numbers that are plotted against the step, and the central optimum to measure errors by."""

import math
import warnings
from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hiso.errors import InputError
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.models.design import Design
from torch_hiso.models.families.family import Response
from torch_hiso.models.rows.store import Resources
from torch_hiso.run.scoring import Sample, models_of
from torch_hiso.solvers.fit import Progress
from torch_hiso.solvers.stopping import StoppingRule, is_mark
from torch_hiso.statistics.job import Job
from torch_hiso.statistics.scores import MOST_CLASSES

_LARGEST_CHOLESKY = 2000
_REFERENCE_TOL = 2e-8


def central_optimum(job: Job) -> Tensor:
    """[d], laid out as the agents' x, in float64 on their device."""
    from sklearn.linear_model import LogisticRegression

    if job.network.group.size > 1 and job.dataset.train.sites is not None:
        raise InputError(
            "The central optimum needs all the rows in one process. Run without torchrun, or set "
            "log_distance=false."
        )
    problem, rows = job.problem, job.dataset.train
    if job.design.sites:
        raise InputError(
            "scikit-learn has no site intercepts, so there is no optimum to measure against. Set "
            "site_intercepts=false, or log_distance=false."
        )
    if not job.design.classes or job.design.response.offset is not None:
        raise InputError("log_distance needs family=logistic, and no offset. Set it to false.")
    if not job.penalty.is_smooth:
        raise InputError("log_distance can't measure against a lasso. Set it to false, or l1=0.")
    if not job.penalty.l2:
        raise InputError("With l2=0 there may be no optimum to measure against. Set l2 above 0.")
    model = LogisticRegression(
        C=1 / job.penalty.l2,
        solver="newton-cholesky" if problem.dim <= _LARGEST_CHOLESKY else "newton-cg",
        tol=1e-13,
        max_iter=1000,
    )
    weights = job.class_weights[rows.labels] * rows.response.weights
    # Centring leaves the weights as they are, and spares scikit-learn a near-singular Hessian.
    is_dense = isinstance(rows.features, np.ndarray)
    centre = rows.features.mean(0, dtype=float) * is_dense
    with warnings.catch_warnings():
        # It also warns when it has arrived and meets rounding, so its answer is checked instead.
        warnings.simplefilter("ignore")
        model.fit(rows.features - centre if is_dense else rows.features, rows.labels, weights)
    intercept = model.intercept_ - model.coef_ @ centre
    intercept -= intercept.mean() if len(intercept) > 1 else 0
    optimum = torch.from_numpy(np.vstack([model.coef_.T, intercept]).ravel())

    response = Response(rows.labels, weights, np.zeros_like(rows.labels))
    lean = Resources(curvature="diagonal")
    pooled = Design(rows.features, response, 1, job.design.classes, resources=lean)
    rule = StoppingRule(pooled.problem(job.penalty), Network(make_graph("ring", 1)), _REFERENCE_TOL)
    if rule.check({"x": optimum[None], "stalled": True})[1] != "converged":
        is_unscaled = job.design.scaling_remedies()
        raise InputError(
            "scikit-learn can't fit the pooled rows accurately enough to measure against. "
            f"{'Set data.standardize=true, or raise' if is_unscaled else 'Raise'} l2."
        )
    return optimum.to(problem.x0.device)


def relative_distance(x: Tensor, optimum: Tensor) -> Tensor:
    """The farthest agent's ‖xᵢ − x*‖ / ‖x*‖, for x [n, d] or [d]."""
    return (x - optimum).norm(dim=-1).max() / optimum.norm()


# Scoring costs about a step of a solver with one x, so a large job of that kind scores less often.
_SCORES_PER_DOUBLING, _SCORES_IF_LARGE, _LARGE_WORK = 4, 1, 1e7
# So many agents' own models are scored, or fewer if they would hold more numbers than this.
_MOST_AGENTS, _MOST_NUMBERS = 16, 2**21
_LOSS_FROM = {"log_loss": lambda v: v, "rmse": lambda v: v * v / 2, "deviance": lambda v: v / 2}


class Point(NamedTuple):
    """One step's values by TensorBoard tag. The `row` of scalars also has "step" and "seconds"."""

    row: dict[str, float]
    histograms: dict[str, np.ndarray]


def _tag(score: str, part: str) -> str:
    return f"accuracy/{part}_accuracy" if score == "accuracy" else f"{score}/{part}"


class CurveRecorder:
    """Turns steps into points. With the central `optimum` [d] it adds the true errors.

    Every process must make the same calls. Unless it `scores_rows`, it sends nothing, and so has
    only what is known anyway: the objective, the common model and the final scores.
    """

    def __init__(self, job: Job, optimum: Tensor | None, scores_rows: bool) -> None:
        self._job, self._group, self._optimum = job, job.network.group, optimum
        if optimum is not None:
            value = job.problem.evaluate(optimum.to(job.problem.x0))[0].total()
            self._least = self._group.sum(value).item()
        self._samples: dict[str, Sample] = {}
        self._is_large = False
        if scores_rows:
            samples = {"train": Sample(job, job.train), "test": Sample(job, job.test)}
            self._samples = {part: each for part, each in samples.items() if not each.is_empty}
            cells = sum(self._group.gather(int(job.train.features.size)))
            self._is_large = cells * job.design.shape[1] > _LARGE_WORK

    @property
    def _held_out(self) -> Sample:
        return self._samples.get("test") or self._samples["train"]

    def point(self, progress: Progress) -> Point | None:
        """None for a step that was not measured."""
        snapshot, seen = progress.snapshot, progress.measurement
        if seen is None:
            return None
        row: dict[str, float | None] = {
            "step": snapshot.steps,
            "seconds": snapshot.seconds,
            "convergence/objective": seen.objective,
            "convergence/grad_norm": seen.grad_norm,
            "convergence/consensus_error": seen.consensus_error,
            "traffic/rounds": snapshot.rounds,
            "traffic/bytes_sent": snapshot.bytes_sent,
            **{f"log/{name}": value for name, value in seen.logged.items()},
        }
        x, histograms = snapshot.state["x"], {}
        if self._optimum is not None:
            distance = relative_distance(x, self._optimum)
            row["convergence/distance"] = self._group.max(distance).item()
            row["convergence/objective_gap"] = seen.objective - self._least
        # TensorBoard's axes start out linear, where every error soon looks like zero.
        for name in ("grad_norm", "distance", "objective_gap", "consensus_error"):
            error = row.get(f"convergence/{name}") or 0
            row[f"convergence/{name}_log10"] = math.log10(error) if error > 0 else None
        marks = _SCORES_IF_LARGE if self._is_large and x.ndim == 1 else _SCORES_PER_DOUBLING
        if progress.solution or is_mark(snapshot.steps, marks):
            with np.errstate(all="ignore"):  # a model may be on its way to diverging
                histograms["weights"] = self._job.weights_at(seen.mean)
                row |= self._scores(seen.mean) | self._training_loss(seen.objective, seen.mean)
                if x.ndim > 1 and self._samples:
                    row |= self._spread(x)
                    histograms["agents/distance"] = self._distances(x, seen.mean)
        finite = {tag: v for tag, v in row.items() if v is not None and math.isfinite(v)}
        return Point(finite, histograms)

    def _scores(self, mean: Tensor) -> dict[str, float | None]:
        if not self._samples:
            return {}
        model = models_of(self._job, mean[None])
        return {
            _tag(name, part): value
            for part, sample in self._samples.items()
            for name, value in sample.scores(model).items()
        }

    def _training_loss(self, objective: float, x: Tensor) -> dict[str, float]:
        """That of all rows, from the objective, where no more than a sample has been scored."""
        job, design, sample = self._job, self._job.design, self._samples.get("train")
        has_other_terms = (job.class_weights != 1).any() or (sample and design.sites)
        if has_other_terms or (sample and sample.is_whole) or not job.is_linear:
            return {}
        coefficients = design.coefficients(x)
        assert design.total_weight is not None
        penalty = 2 * job.penalty.value(coefficients[: design.width])
        if coefficients.shape[1] > 1 and not design.sites:
            # A softmax's gauge term, which is zero at the optimum.
            free = coefficients[design.width :] if job.penalty.identifies else coefficients
            penalty += (job.l2 or 1) * np.square(free.sum(1)).sum() / coefficients.shape[1]
        loss = objective * design.null_model.unit**2 - penalty / 2
        return {"loss/train": float(loss / design.total_weight)}

    def _spread(self, x: Tensor) -> dict[str, float]:
        """The worst and the best score of the own models x [n, d] of evenly spaced agents."""
        agents, own = self._job.network.graph.agents, self._job.network.own
        count = min(agents, _MOST_AGENTS, max(2, _MOST_NUMBERS // x.shape[1]))
        chosen = np.linspace(0, agents - 1, count).round().astype(int)
        first, end = np.searchsorted(chosen, [own.start, own.stop])
        points = x.new_zeros(count, x.shape[1])
        points[first:end] = x[torch.from_numpy(chosen[first:end] - own.start).to(x.device)]
        scores = self._held_out.first_scores(models_of(self._job, self._group.sum(points)))
        name = self._job.design.family.headlines[0][0]
        ranked = sorted(scores, reverse=name == "deviance") or [math.nan]
        return {f"agents/worst_{name}": ranked[0], f"agents/best_{name}": ranked[-1]}

    def _distances(self, x: Tensor, mean: Tensor) -> np.ndarray:
        own, distances = self._job.network.own, x.new_zeros(self._job.network.graph.agents)
        distances[own.start : own.stop] = (x - mean).norm(dim=1)
        return self._group.sum(distances).cpu().numpy()

    def last_row(self, row: dict[str, float], result: Mapping[str, Any]) -> dict[str, float]:
        """`row`, with the result's scores of all rows where it has only a sample's, or none."""
        row = dict(row)
        for part, (name, _) in product(("train", "test"), self._job.design.family.headlines):
            value, sample = result[f"{part}_{name}"], self._samples.get(part)
            if value is None or (sample and sample.is_whole):
                continue
            if name in _LOSS_FROM:
                row[f"loss/{part}"] = _LOSS_FROM[name](value)
            if name != "log_loss":
                row[_tag(name, part)] = value
        return row

    def counts_by_probability(self, mean: Tensor) -> np.ndarray | None:
        """What PR curves are made of, if this job has them."""
        if not (self._samples and 0 < self._job.design.classes <= MOST_CLASSES):
            return None
        return self._held_out.counts_by_probability(models_of(self._job, mean[None]))
