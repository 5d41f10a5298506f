"""How a sweep ends: its table in the terminal, summary.csv, and curves.png."""

import json
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torch_hiso.run.display.sweep_figure import draw_sweep
from torch_hiso.run.display.terminal import megabytes
from torch_hiso.run.storage import folders
from torch_hiso.run.storage.csv_text import write_csv
from torch_hiso.run.storage.sweep import LOG, JobRecord, short

_SCORES = ("accuracy", "r2", "deviance", "concordance")
# Heading: the field of the result, and how it is written.
_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "steps": ("steps", "{:,.0f}".format),
    "rounds": ("rounds", "{:,.0f}".format),
    "MB": ("bytes_sent", megabytes),
    "seconds": ("seconds", "{:.2f}".format),
    "objective": ("objective", "{:.6g}".format),
    "gradient": ("grad_norm", "{:.1e}".format),
    "distance": ("distance", "{:.1e}".format),
    **{name: (f"test_{name}", "{:.4f}".format) for name in _SCORES},
}


def close_sweep(records: Path) -> None:
    """Report on the jobs that have left a file in `records`, and delete that folder."""
    paths, folder = sorted(records.glob("*.json"), key=lambda path: int(path.stem)), records.parent
    jobs = [JobRecord(**json.loads(path.read_bytes())) for path in paths]
    shutil.rmtree(records)
    if not jobs:
        return
    keys = list(dict.fromkeys(key for job in jobs for key in [*job.swept, *job.varied]))
    for job in jobs:
        if job.message:
            log = folders.portable(Path(job.folder, LOG))
            print(f"\nJob {job.number}, in {log}: {job.message.splitlines()[0]}", end="")
    table = pd.DataFrame([_cells(job, keys) for job in jobs]).dropna(axis=1, how="all")
    print(
        "\n" * any(job.message for job in jobs), table.fillna("-").to_string(index=False), sep="\n"
    )

    folders.set_aside(folder, folders.SWEEP_FILES)
    summary, figure = (folder / name for name in folders.SWEEP_FILES)
    _write_summary(summary, jobs, keys)
    written = [summary, figure] if draw_sweep(figure, jobs, keys) else [summary]
    print(f"Wrote {' and '.join(map(folders.portable, written))}.", flush=True)
    if board := max(job.board for job in jobs):
        print(board, flush=True)


def _cells(job: JobRecord, keys: Sequence[str]) -> dict[str, object]:
    columns, result = dict(_COLUMNS), job.result
    if job.metric not in (key for key, _ in columns.values()):
        columns[job.metric] = job.metric, "{:.4g}".format
    cells: dict[str, object] = {"job": job.number}
    cells |= {key: short(job.varied[key]) if key in job.varied else None for key in keys}
    cells["status"] = result["status"]
    for heading, (key, written) in columns.items():
        cells[heading] = None if result.get(key) is None else written(result[key])
    return cells


def _write_summary(path: Path, jobs: Sequence[JobRecord], varied: Sequence[str]) -> None:
    keys = dict.fromkeys([*varied, *(key for job in jobs for key in job.overrides)])
    # Such as l2, which is cv as an override and a number in the result.
    twofold = {
        key
        for job in jobs
        for key, typed in job.overrides.items()
        if key in job.result and not _is_same(typed, job.result[key])
    }
    rows = []
    for job in jobs:
        row: dict[str, Any] = {"job": job.number} | {key: job.overrides.get(key) for key in keys}
        row |= {"status": job.result["status"], "message": job.message}
        row["folder"] = folders.portable(Path(job.folder))
        for key, value in job.result.items():
            if key not in keys or key in twofold:
                row[f"result.{key}" if key in twofold else key] = value
        rows.append(row)
    # A job that failed has only some of the fields, which would put them out of order.
    header = list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row))
    write_csv(path, header, ([row.get(key) for key in header] for row in rows))


def _is_same(typed: str, value: object) -> bool:
    try:
        return float(typed) == value
    except ValueError:
        return typed == value
