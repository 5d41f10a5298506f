"""What makes two jobs the same one: across the processes of a run, and across a resume."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from torch_hiso.base.settings.command_line import WrittenSettings, flatten
from torch_hiso.base.settings.job import JobSettings
from torch_hiso.encoding.dataset import Rows
from torch_hiso.errors import InputError
from torch_hiso.exchange.group import Group
from torch_hiso.run.storage.folders import launcher
from torch_hiso.statistics.job import Job


def differences(ours: Mapping[str, Any], theirs: Mapping[str, Any], here: str, there: str) -> str:
    """Name each key that differs, as in "l2 is 2 now but 1 in the checkpoint"."""
    ours, theirs = json.loads(json.dumps([ours, theirs]))
    keys = [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
    return "; ".join(
        f"{key} is {ours.get(key)} {here} but {theirs.get(key)} {there}"
        for key in keys
        if "." not in key or key.partition(".")[0] not in keys
    )


def require_same(values: Mapping[str, Any], group: Group) -> None:
    first, *others = group.gather(values)
    for rank, other in enumerate(others, 1):
        if found := differences(other, first, f"in process {rank}", "in process 0"):
            raise InputError(f"The processes differ: {found}. Start them all alike.")


def version() -> str | None:
    try:
        return metadata.version("torch-hiso")
    except metadata.PackageNotFoundError:
        return None


def shared_settings(record: WrittenSettings) -> dict[str, Any]:
    """What all processes must be started with. Each may keep its run folder where it likes."""
    return {
        **record.by_key,
        "resume": record.by_key.get("resume") is not None,
        "version": version(),
    }


def _checksum(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).reshape(-1).data)
    return digest.hexdigest()[:12]


def _describe(rows: Rows, chosen: np.ndarray | None = None) -> str:
    rows = rows if chosen is None else rows[chosen]
    features, labels = rows.features, rows.labels
    parts = [features]
    if not isinstance(features, np.ndarray):
        parts = [features.data, features.indices.astype(np.int64), features.indptr.astype(np.int64)]
    for key, values in rows.roles.items():
        parts += [np.frombuffer(key.encode(), np.uint8), values]
    return (
        f"{len(labels)} rows × {features.shape[1]} features (checksum {_checksum(labels, *parts)})"
    )


def cost_mark(job: Job) -> str:
    """The same for runs that minimise one linear model's cost, however its rows are dealt."""
    if not job.is_linear:
        return ""
    rows, design = job.dataset.train, job.design
    follows_agents = design.sites or not design.family.has_independent_rows
    owners = _checksum(job.train.response.owners) if follows_agents else None
    parts = _describe(rows), job.model, job.l2, vars(design.family), owners, job.problem.x0.dtype
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def input_files(settings: JobSettings, own: range) -> dict[str, Path]:
    """By key, the files that the process with these agents reads."""
    data = settings.data
    files = {"data.path": data.path, "graph.path": settings.graph.path}
    if 0 in own or not data.paths:
        files |= {"data.test_path": data.test_path, "data.test_labels": data.test_labels}
    for site, name in enumerate(data.paths):
        if site in own:
            key = f"data.paths[{site}]" if data.site is None else "data.path"
            files[key] = data.files.get(name, name)
    for site, name in enumerate(data.labels):
        if site in own or not data.paths:
            files[f"data.labels[{site}]" if data.paths else "data.labels"] = name
    return {key: Path(name).expanduser() for key, name in files.items() if name}


def file_checksums(files: Mapping[str, Path], group: Group) -> dict[str, str]:
    """Those of all processes' files. A pipe can't be read again, and has none."""
    own = {}
    for key, path in files.items():
        if path.is_file():
            with path.open("rb") as file:
                own[key] = hashlib.file_digest(file, "sha256").hexdigest()[:12]
    return {key: checksum for each in group.gather(own) for key, checksum in each.items()}


def launch_mark() -> str:
    """What tells this launch from any other, and stays when torchrun restarts its workers."""
    process = launcher()
    # Counted from boot, the start stays when the clock is set.
    started = process.create_time() - psutil.boot_time()
    return f"{os.environ.get('TORCHELASTIC_RUN_ID')}/{process.pid}/{started:.2f}"


def job_identity(settings: JobSettings, job: Job, init: bytes | None = None) -> dict[str, Any]:
    """What decides the steps. Files count by content, so they may move between runs."""
    graph, rows = job.network.graph, job.dataset.train
    if rows.sites is None:
        data = {"data": _describe(rows)}
    else:
        own = [_describe(rows, np.flatnonzero(rows.sites == agent)) for agent in job.network.own]
        sites = [site for block in job.network.group.gather(own) for site in block]
        data = {f"data of site {agent}": site for agent, site in enumerate(sites)}
    solver, module = settings.solver, settings.starting.model
    return {
        **data,
        "agents": graph.agents,
        "graph": f"{graph.arcs.shape[1] // 2} edges (checksum {_checksum(graph.arcs)})",
        **flatten({"name": solver.name, "_target_": solver.target, **solver.arguments}, "solver."),
        "family": settings.model.family,
        **flatten(module.written() if module else {"name": "linear"}, "model."),
        "l2": settings.model.l2,
        "l1": settings.model.l1,
        "init": init and f"a model with the checksum {hashlib.sha256(init).hexdigest()[:12]}",
        "site_intercepts": settings.model.site_intercepts,
        "split": settings.dealing.split,
        "split_alpha": settings.dealing.split_alpha,
        "seed": settings.seed,
        "dtype": settings.computing.dtype,
        "mixed_precision": settings.computing.mixed_precision,
        **asdict(settings.faults),
        "at_risk_from_entry": settings.data.columns.entry_rule == "from",
        "fills_gaps": settings.data.columns.complete_rows is False,
        "plain_words": settings.data.plain_words,
        "plain_types": settings.data.plain_types,
        "plain_rules": settings.data.plain_rules,
        "merged_moments": settings.data.merged_moments,
        "class_weight": job.class_weights.tolist(),
    }
