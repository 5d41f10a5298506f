"""The paper's Fig. 3: four distributed methods at unit gains, on one time axis."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np
import torch
from comparing.overrides import train_settings
from comparing.tables import markdown_table
from torch import Tensor

from paper_figures.claims import Claim, claim_rows, median_rows
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.run.curves import central_optimum, relative_distance
from torch_hiso.run.display import drawing
from torch_hiso.run.storage.csv_text import write_csv
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import iterate
from torch_hiso.solvers.solver import Solver
from torch_hiso.statistics.job import Job, build_job

PROBLEM = ("data=gaussians", "data.features=5", "data.rows_per_agent=10", "graph=paper", "l2=2")
# The gap is about the square of the distance, so these two ask for the same accuracy.
GAP_TARGET = 1e-6
DISTANCE_TARGET = 1e-3
_HORIZON = 100.0
_SAMPLE_EVERY = 0.1

CLAIMS = (
    Claim("DHISO", "is comparable to", "DNR"),
    Claim("DHISO", "beats", "DGD1"),
    Claim("DHISO", "beats", "DGD2"),
    Claim("DNR", "beats", "DGD1"),
    Claim("DNR", "beats", "DGD2"),
)


@dataclass(frozen=True)
class Trajectory:
    """At each time: the cost's gap at the agents' mean over its first value, and the distance."""

    times: np.ndarray
    gaps: np.ndarray
    distances: np.ndarray

    def settles(self, values: np.ndarray, target: float) -> float:
        """The time from which `values` stay within `target`, or infinity."""
        last_above = np.flatnonzero(~(values <= target)).max(initial=-1)
        return float(self.times[last_above + 1]) if last_above + 1 < len(values) else math.inf


def unit_gain_solvers(step: float, form: str) -> dict[str, Solver]:
    """A step of each moves its flow on by the time `step`."""
    unit = {"step_size": step, "consensus_gain": 1.0}
    return {
        "DHISO": make_solver("dhiso", form=form, sign_gain=1.0, **unit),
        "DNR": make_solver("nrc", step_size=step),
        "DGD1": make_solver("dgd_kia", gradient_gain=1.0, **unit),
        "DGD2": make_solver("dgd_sign", form=form, sign_gain=1.0, scale=1.0, **unit),
    }


def paper_job(seed: int, separation: float) -> Job:
    """The paper does not say how far apart its two Gaussians are."""
    draw = [f"seed={seed}", f"data.separation={separation}", "device=cpu"]
    return build_job(train_settings([*PROBLEM, *draw]))


def trajectories(job: Job, step: float, form: str) -> dict[str, Trajectory]:
    optimum = central_optimum(job)
    return {
        name: _follow(job.problem, Network(job.network.graph), solver, optimum, step)
        for name, solver in unit_gain_solvers(step, form).items()
    }


def _follow(
    problem: Problem, network: Network, solver: Solver, optimum: Tensor, step: float
) -> Trajectory:
    def cost(x: Tensor) -> float:
        return problem.evaluate(x)[0].total().item()

    least, first = cost(optimum), cost(problem.x0)
    stride = max(1, round(_SAMPLE_EVERY / step))
    samples = []
    for progress in iterate(problem, network, solver, 0, math.ceil(_HORIZON / step)):
        now, x = progress.snapshot.steps, progress.snapshot.state["x"]
        if now % stride == 0 or progress.solution:
            gap = (cost(x.mean(0)) - least) / (first - least)
            distance = relative_distance(x, optimum).item()
            samples.append((now * step, gap, distance))
            if distance <= DISTANCE_TARGET / 10 and gap <= GAP_TARGET / 100:
                break
    return Trajectory(*np.array(samples).T)


def least_curvature(job: Job) -> float:
    """The lowest eigenvalue of the mean Hessian at the optimum: DGD2's final rate. DNR's is 1."""
    mean = job.problem.hessians(central_optimum(job)).total() / job.problem.agents
    return torch.linalg.eigvalsh(mean)[0].item()


def reproduce(
    folder: Path, seeds: int, separations: Sequence[float], step: float, form: str
) -> str:
    """Write figure3.png for seed 0 and figure3.csv for all, and return the claims as Markdown."""
    header, columns, curvatures, shown, records = [""], [], [], {}, []
    for separation in separations:
        jobs = [paper_job(seed, separation) for seed in range(seeds)]
        draws = [trajectories(job, step, form) for job in jobs]
        shown[separation] = draws[0]
        gap = [{name: t.settles(t.gaps, GAP_TARGET) for name, t in d.items()} for d in draws]
        distance = [
            {name: t.settles(t.distances, DISTANCE_TARGET) for name, t in d.items()} for d in draws
        ]
        columns += [gap, distance]
        header += [f"{separation:g} apart, by {measure}" for measure in ("cost gap", "distance")]
        curvatures += 2 * [f"{median(map(least_curvature, jobs)):.2f}"]
        records += [
            [separation, seed, name, round(gap[seed][name], 9), round(distance[seed][name], 9)]
            for seed, draw in enumerate(draws)
            for name in draw
        ]
    _draw(folder / "figure3.png", shown)
    names = ["separation", "seed", "method", "time_to_gap", "time_to_distance"]
    write_csv(folder / "figure3.csv", names, records)
    rows = [*claim_rows(CLAIMS, columns), *median_rows("time", columns)]
    return markdown_table(header, [*rows, ["median least curvature", *curvatures]])


def _draw(path: Path, draws: Mapping[float, Mapping[str, Trajectory]]) -> None:
    figure, axes = drawing.panels(len(draws), 2, height=0.8 + 3.3 * len(draws))
    for (separation, runs), gaps, distances in zip(
        draws.items(), axes[::2], axes[1::2], strict=True
    ):
        for panel, target, depth, name in (
            (gaps, GAP_TARGET, 100, "cost gap, over its first value"),
            (distances, DISTANCE_TARGET, 10, "relative distance to the optimum"),
        ):
            panel.set(xlabel="time t", ylabel=name, ylim=(target / depth, 2))
            panel.set_title(f"class means {separation:g} apart", fontsize="medium")
            drawing.mark_target(panel, target)
        for index, (name, run) in enumerate(runs.items()):
            gaps.plot(run.times, run.gaps, label=name, **drawing.look(index))
            distances.plot(run.times, run.distances, **drawing.look(index))
    title = "Logistic regression on the paper's graph of five agents, at unit gains"
    drawing.save(figure, path, title, legend_columns=4)
