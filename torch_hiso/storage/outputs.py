"""The files of a finished run: model.npz, coefficients.csv and result.json."""

import json
from pathlib import Path

import numpy as np

from torch_hiso.engine.job import Job
from torch_hiso.results.outcome import Outcome
from torch_hiso.storage.csv_text import write_csv
from torch_hiso.storage.model_file import save_model
from torch_hiso.support.atomic import atomic_write


def write_outputs(folder: Path, job: Job, outcome: Outcome) -> None:
    model, table = folder / "model.npz", folder / "coefficients.csv"
    if outcome.findings is None or outcome.intercept is None:
        # A resumed run's folder may hold those of its earlier steps.
        model.unlink(missing_ok=True)
        table.unlink(missing_ok=True)
    else:
        weights, intercepts = job.design.split(outcome.findings.grid)
        known = (site for site in range(job.design.sites) if site not in outcome.terms.withheld)
        sites = {outcome.terms.sites[site]: intercepts[site] for site in known}
        coef = np.ascontiguousarray(weights.T)
        save_model(model, job.dataset.encoding, coef, outcome.intercept, sites)
        columns = outcome.findings.table
        write_csv(table, list(columns), zip(*(c.tolist() for c in columns.values()), strict=True))
    with atomic_write(folder / "result.json") as file:
        file.write(json.dumps(outcome.result, indent=2, allow_nan=False).encode() + b"\n")
