"""A sweep's curves.png: the objective's gap against rounds, bytes and seconds."""

import textwrap
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torch_hiso.run.display import drawing
from torch_hiso.run.storage.folders import CURVES
from torch_hiso.run.storage.sweep import JobRecord, named

_OBJECTIVE, _GAP = "convergence/objective", "convergence/objective_gap"
_COSTS = {
    "rounds": "rounds of messages",
    "bytes": "bytes sent, over all links",
    "seconds": "seconds",
}
_MOST_ROWS, _MOST_LINES = 12, 20
# By dtype: the loosest `tol` at which a run's objective is taken for the minimum, and the share of
# the first objective down to which a gap from it can be trusted.
_TRUST = {"float64": (1e-6, 1e-10), "float32": (1e-4, 1e-6)}


class Run(NamedTuple):
    job: JobRecord
    curves: pd.DataFrame


def minima(runs: Sequence[Run]) -> dict[str, float]:
    """The minimum of each cost that has a known one. No unconverged run can stand in for it."""
    found = defaultdict(list)
    for job, curves in runs:
        if _GAP in curves:
            found[job.cost].append((curves[_OBJECTIVE] - curves[_GAP]).dropna().iloc[0])
        if job.result["status"] == "converged" and (job.tol or 0) <= _TRUST[job.dtype][0]:
            found[job.cost].append(job.result["objective"])
    return {cost: min(values) for cost, values in found.items() if cost}


def draw_sweep(path: Path, jobs: Sequence[JobRecord], keys: Sequence[str]) -> bool:
    """A line for each solver and a row for each other setting. False if there is none to draw."""
    ended = [job for job in jobs if job.has_ended and job.result["steps"]]
    runs = [Run(job, pd.read_csv(Path(job.folder, CURVES))) for job in ended]
    if not runs:
        return False
    keys = [key for key in keys if key != "seed"]
    line_keys = [key for key in keys if key.partition(".")[0] == "solver"] or keys
    row_keys = [key for key in keys if key not in line_keys]
    rows: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        varied = run.job.varied
        row, line = ({k: varied[k] for k in own if k in varied} for own in (row_keys, line_keys))
        rows[named(row, ", ")][named(line, ", ").replace("solver.", "")].append(run)
    labels = list(dict.fromkeys(label for lines in rows.values() for label in lines))
    seeds = len({job.varied.get("seed") for job in jobs})

    title = "The objective at the agents' mean"
    if seeds > 1:
        title += f": the median and the range of {seeds} seeds"
    if len(rows) > _MOST_ROWS or len(labels) > _MOST_LINES:
        title += f". Only the first {_MOST_ROWS} rows and {_MOST_LINES} lines are drawn"
    count, labels, least = min(len(rows), _MOST_ROWS), labels[:_MOST_LINES], minima(runs)
    figure, axes = drawing.panels(count, 3, 0.7 + 2.9 * count + 0.11 * len(labels))
    for index, (name, lines) in enumerate(islice(rows.items(), count)):
        shown = {label: own for label, own in lines.items() if label in labels}
        notes = _draw_row(axes[3 * index : 3 * index + 3], shown, labels, least, seeds)
        heading = ". ".join(filter(None, [name, *notes]))
        axes[3 * index + 1].set_title(textwrap.fill(heading, 120), size=10, parse_math=False)
    drawing.save(figure, path, title, legend_columns=3 if max(map(len, labels)) < 30 else 2)
    return True


def _draw_row(
    axes: Sequence[Axes],
    lines: dict[str, list[Run]],
    labels: list[str],
    least: dict[str, float],
    seeds: int,
) -> list[str]:
    """Returns what a reader must be told of the row."""
    runs = [run for own in lines.values() for run in own]
    if not runs:
        return []
    is_gap, notes = all(run.job.cost in least for run in runs), []
    scale = min(abs(run.curves[_OBJECTIVE][0]) for run in runs)
    floor = scale * max(_TRUST[run.job.dtype][1] for run in runs)

    def levels(run: Run) -> np.ndarray:
        values = run.curves[_OBJECTIVE].to_numpy()
        # A run that reaches the floor leaves the panel there.
        return (values - least[run.job.cost]).clip(floor / 100) if is_gap else values

    for label, own in lines.items():
        for panel, cost in zip(axes, _COSTS, strict=True):
            pairs = [(run.curves[cost].to_numpy(), levels(run)) for run in own]
            drawing.band(panel, pairs, label, drawing.look(labels.index(label)))
        if len(own) < seeds:
            notes.append(f"{label or 'The line'} has only {len(own)} of the seeds")
        if diverged := sum(run.job.result["status"] == "diverged" for run in own):
            share = f" on {diverged} of {len(own)} seeds" * (seeds > 1)
            notes.append(f"{label or 'The line'} diverged{share}")
    drawn = np.concatenate(list(map(levels, runs)))
    lowest, start = np.nanmin(drawn), np.median([levels(run)[0] for run in runs])
    # A run that diverges should not flatten the others.
    top = min(np.nanmax(drawn), start + 9 * abs(start))
    limits = (max(lowest / 2, floor), 2 * max(top, floor)) if is_gap else (lowest / 1.1, 1.1 * top)
    for panel, name in zip(axes, _COSTS.values(), strict=True):
        panel.set(xscale="log", xlabel=name, yscale="log" if lowest > 0 else "linear")
        if lowest > 0:
            panel.set_ylim(limits)
        # Labels between the powers of ten would overlap, so the axis must hold two of those.
        left, right = np.log10(panel.get_xlim())
        if np.ceil(left) >= np.floor(right):
            panel.set_xlim(10 ** np.floor(left), 10 ** np.ceil(right))
        panel.tick_params(axis="x", which="minor", labelbottom=False)
        panel.tick_params(axis="y", which="both", labelleft=panel is axes[0])
    axes[0].set_ylabel("objective − minimum" if is_gap else "objective")
    if not is_gap and all(run.job.cost for run in runs):
        notes.append("The minimum is unknown: add a solver that converges, or log_distance=true")
    return notes
