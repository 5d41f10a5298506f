"""The lines that tell a person what is being solved, and what was found."""

import shlex
import shutil
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_hiso.base.remarks import lined_up, listed
from torch_hiso.base.settings.job import JobSettings
from torch_hiso.exchange.traffic import ASKED_FOR
from torch_hiso.models.families import FAMILIES
from torch_hiso.run.display.estimates import estimates_of, features_of, p_value
from torch_hiso.run.storage.folders import REPORT, portable
from torch_hiso.statistics.analysis import Findings
from torch_hiso.statistics.job import Job

_MOST_SITES_SHOWN, _MOST_TERMS_SHOWN = 20, 30


def describe_job(settings: JobSettings, job: Job) -> str:
    graph, problem, size = job.network.graph, job.problem, job.network.group.local.size
    where = problem.x0.device.type + (f" in {size} processes" if size > 1 else "")
    return (
        f"Solving: {settings.solver.name}, {graph.agents:,} agents "
        f"({settings.graph.name}), {problem.dim:,} unknowns, {problem.form} curvature, "
        f"{settings.computing.dtype} on {where}."
    )


def _pair(scores: Mapping[str, Any], name: str) -> str:
    shown = {part: scores[f"{part}_{name}"] for part in ("train", "test")}
    return ", ".join(f"{part} {value:.4f}" for part, value in shown.items() if value is not None)


def counted_phases(result: Mapping[str, Any]) -> dict[str, dict[str, int]]:
    """The phases that make up the traffic shown. Between sites all wait on the network."""
    phases = result["traffic"]
    return {name: phases[name] for name in phases if "setup" in phases or name in ASKED_FOR}


def _cause_of_robust(result: Mapping[str, Any]) -> str:
    if result["clusters"]:
        return f", from {result['clusters']:,} clusters"
    if result["overdispersion"]:
        return f", as the counts have {result['overdispersion']:.3g} times the model's variance"
    return ""


def megabytes(count: float) -> str:
    return format(count / 1e6, ".2g" if 0 < count < 1e4 else ",.2f")


def summary(result: Mapping[str, Any], sites: Sequence[str], folder: Path, has_report: bool) -> str:
    phases = counted_phases(result)
    rounds, sent = (sum(part[key] for part in phases.values()) for key in ("rounds", "bytes_sent"))
    lines = [
        f"status    {result['status']} after {result['steps']:,} steps, {result['seconds']:.2f} s",
        f"objective {result['objective']:.10g}, gradient norm {result['grad_norm']:.1e}",
        f"traffic   {rounds:,} rounds, {megabytes(sent)} MB",
        *(
            f"  {name}: {part['rounds']:,} rounds, {megabytes(part['bytes_sent'])} MB"
            for name, part in phases.items()
            if "setup" in phases
        ),
    ]
    if result["cross_validation"]:
        lines.append(f"l2        {result['l2']:.4g}, by cross-validation")
    if result["aic"] is not None:
        lines.append(
            f"AIC       {result['aic']:.2f}, log-likelihood {result['log_likelihood']:.3f}"
        )
    if result["errors"] == "robust":
        lines.append(f"errors    robust{_cause_of_robust(result)}")
    by_site = list(zip(sites[:_MOST_SITES_SHOWN], result["sites"] or [], strict=False))
    for name, title in FAMILIES[result["family"]].headlines:
        if overall := _pair(result, name):
            lines.append(f"{title:<10}{overall}")
            lines += [f"  {site}: {_pair(own, name) or 'none'}" for site, own in by_site]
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


def table_lines(findings: Findings, is_asked_for: bool) -> list[str]:
    """The terms, and then the intercepts. A long table is cut, or left out unless asked for."""
    features, ratio = features_of(findings), findings.design.family.ratio
    if (features >= 0).sum() > _MOST_TERMS_SHOWN and not is_asked_for:
        return [f"coefficients.csv has the {len(features):,} estimates."]
    rows = np.argsort(features < 0, kind="stable")[:_MOST_TERMS_SHOWN]
    # An intercept's interval is not that of a ratio, so it has no place beside theirs.
    shown = [
        replace(e, interval="") if ratio and not e.ratio else e
        for e in estimates_of(findings, rows)
    ]
    titles = {"name": "term", "label": "class" * (len(findings.terms.classes) > 2)}
    titles |= {"estimate": "estimate", "ratio": (ratio or "").replace("_", " ")}
    if findings.likelihood:
        titles |= {"interval": "its 95% interval", "p": "p"}
    titles = {key: title for key, title in titles.items() if title}
    cells = ([getattr(estimate, key) for key in titles] for estimate in shown)
    lines = lined_up([list(titles.values()), *cells], 1 + ("label" in titles))
    if rest := len(features) - len(rows):
        lines.append(f"coefficients.csv has {rest:,} more.")
    against = [f"{name}={level}" for name, level in findings.terms.references.items()]
    if len(findings.terms.classes) > 2:
        against.insert(0, f"class {findings.terms.classes[0]}")
    if against:
        lines.append(f"reference: {listed(against)}")
    if tests := findings.joint_tests[:_MOST_TERMS_SHOWN]:
        cells = ([test["term"], str(test["df"]), p_value(test["p_value"])] for test in tests)
        lines += ["", *lined_up([["joint test", "df", "p"], *cells])]
    if rest := len(findings.joint_tests) - len(tests):
        lines.append(f"result.json has {rest:,} more.")
    return lines
