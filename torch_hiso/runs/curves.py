"""The numbers that are plotted against the step."""

import math

from torch import Tensor

from torch_hiso.engine.job import Job
from torch_hiso.engine.loop import Progress
from torch_hiso.engine.observer import is_mark
from torch_hiso.engine.reference import relative_distance
from torch_hiso.results.job_scores import accuracies

_ACCURACIES_PER_DOUBLING, _ACCURACIES_IF_LARGE, _LARGE_MODEL = 8, 2, 10_000


class CurveRecorder:
    """Turns a step into a row of curves. With the central `optimum` [d] it adds the true errors."""

    def __init__(self, job: Job, optimum: Tensor | None) -> None:
        self._job = job
        self._optimum = optimum
        if optimum is not None:
            value = job.problem.evaluate(optimum.to(job.problem.x0))[0].total()
            self._least = job.network.group.sum(value).item()

    def row(self, progress: Progress) -> dict[str, float] | None:
        """Values by TensorBoard tag, with "step". None for a step that was not measured."""
        snapshot, seen = progress.snapshot, progress.measurement
        if seen is None:
            return None
        row: dict[str, float | None] = {
            "step": snapshot.steps,
            "convergence/objective": seen.objective,
            "convergence/grad_norm": seen.grad_norm,
            "convergence/consensus_error": seen.consensus_error,
            "traffic/rounds": snapshot.rounds,
            "traffic/bytes_sent": snapshot.bytes_sent,
        }
        if self._optimum is not None:
            distance = relative_distance(snapshot.state["x"], self._optimum)
            row["convergence/distance"] = self._job.network.group.max(distance).item()
            row["convergence/objective_gap"] = seen.objective - self._least
        # TensorBoard's axes start out linear, where every error soon looks like zero.
        for name in ("grad_norm", "distance", "consensus_error"):
            error = row.get(f"convergence/{name}")
            row[f"convergence/{name}_log10"] = math.log10(error) if error else None
        # Scoring reads every row, so it is done less and less often.
        is_large = len(seen.mean) > _LARGE_MODEL
        marks = _ACCURACIES_IF_LARGE if is_large else _ACCURACIES_PER_DOUBLING
        is_due = progress.solution or is_mark(snapshot.steps, marks)
        if is_due and not self._job.network.group.is_remote:
            scores = accuracies(self._job, seen.mean)
            row |= {f"accuracy/{name}": value for name, value in scores.items()}
        return {tag: v for tag, v in row.items() if v is not None and math.isfinite(v)}
