"""The lines that tell a person what is being solved, and what was found."""

import shlex
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torch_hiso.engine.job import Job
from torch_hiso.families import FAMILIES
from torch_hiso.settings.job import JobSettings
from torch_hiso.statistics.coefficients import CoefficientTable
from torch_hiso.statistics.terms import Terms
from torch_hiso.storage.folders import REPORT, portable
from torch_hiso.support.columns import lined_up

_MOST_SITES_SHOWN, _MOST_TERMS_SHOWN = 20, 12


def describe_job(settings: JobSettings, job: Job) -> str:
    graph, problem, size = job.network.graph, job.problem, job.network.group.size
    is_split = size > 1 and not job.network.group.is_remote
    where = problem.x0.device.type + (f" in {size} processes" if is_split else "")
    return (
        f"Solving: {settings.solver.name}, {graph.agents:,} agents "
        f"({settings.graph.name}), {problem.dim:,} unknowns, {problem.form} curvature, "
        f"{settings.computing.dtype} on {where}."
    )


def _pair(scores: Mapping[str, Any], name: str) -> str:
    shown = {part: scores[f"{part}_{name}"] for part in ("train", "test")}
    return ", ".join(f"{part} {value:.4f}" for part, value in shown.items() if value is not None)


def summary(result: Mapping[str, Any], folder: Path, has_report: bool) -> str:
    # Between sites every phase waits on the network, so all are shown.
    phases = result["traffic"] if "setup" in result["traffic"] else {}
    rounds, sent = (
        sum(part[key] for part in phases.values()) or result[key]
        for key in ("rounds", "bytes_sent")
    )
    lines = [
        f"status    {result['status']} after {result['steps']:,} steps, {result['seconds']:.2f} s",
        f"objective {result['objective']:.10g}, gradient norm {result['grad_norm']:.1e}",
        f"traffic   {rounds:,} rounds, {sent / 1e6:,.2f} MB",
        *(
            f"  {name}: {part['rounds']:,} rounds, {part['bytes_sent'] / 1e6:,.2f} MB"
            for name, part in phases.items()
        ),
    ]
    if result["cross_validation"]:
        lines.append(f"l2        {result['l2']:.4g}, by cross-validation")
    if result["aic"] is not None:
        lines.append(
            f"AIC       {result['aic']:.2f}, log-likelihood {result['log_likelihood']:.3f}"
        )
    sites = result["sites"] or []
    for name, title in FAMILIES[result["family"]].headlines:
        if overall := _pair(result, name):
            lines.append(f"{title:<10}{overall}")
            lines += [
                f"  {s['path']}: {_pair(s, name) or 'none'}" for s in sites[:_MOST_SITES_SHOWN]
            ]
    if len(sites) > _MOST_SITES_SHOWN:
        lines.append("  result.json has the other sites.")
    if has_report:
        lines.append(f"report    {portable(folder / REPORT)}")
    return "\n".join([*lines, f"model     {portable(folder / 'model.npz')}"])


def board_command(log_folder: Path) -> str:
    # scripts/train uses a virtual environment that is not on the user's PATH.
    beside = Path(sys.executable).with_name("tensorboard")
    is_hidden = beside.exists() and shutil.which("tensorboard") != str(beside)
    command = [portable(beside) if is_hidden else "tensorboard", "--logdir", portable(log_folder)]
    return shlex.join(command)


def table_lines(table: CoefficientTable, terms: Terms) -> list[str]:
    top = {name: column[:_MOST_TERMS_SHOWN] for name, column in table.items()}
    names = ["term", "class"] if len(terms.classes) > 2 else ["term"]
    columns = {name: list(top[name]) for name in names}
    columns["estimate"] = [f"{value:.4g}" for value in top["estimate"]]
    ratio = next((name for name in top if name.endswith("_ratio")), None)
    if ratio:
        columns[ratio.replace("_", " ")] = [f"{value:.4g}" for value in top[ratio]]
    if "std_error" in top:
        with np.errstate(over="ignore"):
            ends = np.column_stack([top["ci_low"], top["ci_high"]])
            ends = np.exp(ends) if ratio else ends
        columns["its 95% interval"] = [f"{low:.4g} to {high:.4g}" for low, high in ends]
        columns["p"] = [f"{value:.2g}" for value in top["p_value"]]
    lines = lined_up([list(columns), *zip(*columns.values(), strict=True)], len(names))
    rest = len(table["term"]) - _MOST_TERMS_SHOWN
    return lines + [f"coefficients.csv has {rest:,} more."] * (rest > 0)
