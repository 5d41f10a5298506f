"""The files of a finished run: model.npz, the tables, the curves, and result.json."""

import json
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from torch_hiso.base.atomic import atomic_write
from torch_hiso.encoding.table_one import Cell
from torch_hiso.run.storage.csv_text import write_csv
from torch_hiso.run.storage.folders import CURVES, RESULTS, TABLES, own_files
from torch_hiso.run.storage.model_file import save_model, save_module
from torch_hiso.statistics.analysis import Findings
from torch_hiso.statistics.job import Job, ModuleJob
from torch_hiso.statistics.result import Results

# The first columns of curves.csv, and the keys of a curve's rows that fill them.
_COSTS = {
    "step": "step",
    "rounds": "traffic/rounds",
    "bytes": "traffic/bytes_sent",
    "seconds": "seconds",
}


def write_curves(folder: Path, curves: Sequence[Mapping[str, float]]) -> None:
    """A row for each measured step. A cell is empty where its scalar was not logged."""
    tags = chain(["convergence/objective"], *curves)
    columns = _COSTS | {tag: tag for tag in tags}
    rows = ([row.get(key) for key in columns.values()] for row in curves)
    write_csv(folder / CURVES, list(columns), rows)


def write_outputs(folder: Path, job: Job, outcome: Results) -> None:
    model, table, covariance, table_one = (folder / name for name in ("model.npz", *TABLES))
    # Those of a resumed run's earlier steps. result.json goes first and comes last, so a kill never
    # leaves it beside another model.
    for path in own_files(folder, RESULTS):
        if path != model or outcome.findings is None:
            path.unlink(missing_ok=True)
    if outcome.findings is not None:
        if isinstance(job, ModuleJob):
            save_module(model, job, outcome.result["status"])
        else:
            _write_linear(model, table, job, outcome)
        if outcome.findings.likelihood:
            _write_covariance(covariance, outcome.findings)
        if outcome.table_one:
            header = ["count" if name == "rows" else name for name in Cell._fields]
            write_csv(table_one, header, chain.from_iterable(outcome.table_one))
    with atomic_write(folder / "result.json") as file:
        file.write(json.dumps(outcome.result, indent=2, allow_nan=False).encode() + b"\n")


def _write_linear(model: Path, table: Path, job: Job, outcome: Results) -> None:
    findings = outcome.findings
    assert findings is not None
    assert outcome.intercept is not None
    weights, intercepts = job.design.split(findings.coefficients)
    known = (site for site in range(job.design.sites) if site not in outcome.terms.withheld)
    sites = {outcome.terms.sites[site]: intercepts[site] for site in known}
    coef = np.ascontiguousarray(weights.T)
    intercept, encoding = outcome.intercept, job.dataset.encoding
    if not (encoding.family.has_intercept or encoding.scaling) and len(job.train.labels):
        # As if the rows were centred. It is rounded, since they may be one site's.
        intercept = -(job.train.features @ weights).mean(0).round(-1)
    save_model(model, encoding, coef, intercept, sites, outcome.result["status"])
    columns = findings.table
    write_csv(table, list(columns), zip(*(c.tolist() for c in columns.values()), strict=True))


def _write_covariance(path: Path, findings: Findings) -> None:
    names, labels = findings.table["term"], findings.table["class"]
    if len(findings.terms.classes) > 2:
        names = names + " (class " + labels + ")"
    rows = (np.where(np.isnan(row), None, row) for row in findings.covariance())
    write_csv(path, ["term", *names], ([name, *row] for name, row in zip(names, rows, strict=True)))
