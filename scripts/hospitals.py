"""Score each of the four heart hospitals alone, pooled and with site intercepts, over many seeds.

python scripts/hospitals.py FOLDER [OVERRIDE ...]

FOLDER holds cleveland.data, hungarian.data, switzerland.data and va.data. A hospital holds out the
same rows whoever else takes part, so the three models are scored on the same patients.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from hydra import compose, initialize_config_dir

from torch_hiso.base.settings.command_line import CONFIG_DIR, admit
from torch_hiso.base.settings.job import TrainSettings
from torch_hiso.solvers.fit import fit
from torch_hiso.statistics.job import build_job
from torch_hiso.statistics.job_scores import logits_of, mean_intercept
from torch_hiso.statistics.scores import Predicted, exact_scorecard

HOSPITALS = ("cleveland", "hungarian", "switzerland", "va")
SCORES = ["auc", "log_loss", "accuracy"]


def held_out_scores(files: list[Path], overrides: list[str]) -> list[Any]:
    paths = ",".join(f"'{file}'" for file in files)
    typed = ["data=sites", f"data.paths=[{paths}]", "data.negative=[0]", "data.test_fraction=0.25"]
    config = compose("train", typed + overrides)
    job = build_job(admit(TrainSettings, config)[0].job)
    if job.l2 is None:
        raise SystemExit("Give l2 as a number.")
    solution = fit(job.problem, job.network, job.solver)
    if solution.status != "converged":
        raise SystemExit(solution.message)
    coefficients = job.design.coefficients(solution.x.mean(0))
    assert job.test is not None
    mean = job.network.pooling.run(mean_intercept(job, coefficients))
    test = Predicted.of(logits_of(job, job.test, coefficients, mean), job.test.labels)
    return [
        exact_scorecard(test[np.flatnonzero(job.test.sites == site)]) for site in range(len(files))
    ]


def measure(folder: Path, seeds: int, overrides: list[str]) -> pd.DataFrame:
    files, rows = [folder / f"{name}.data" for name in HOSPITALS], {}
    for seed in range(seeds):
        typed = [*overrides, f"seed={seed}"]
        models = {
            "alone": [held_out_scores([file], typed)[0] for file in files],
            "pooled": held_out_scores(files, typed),
            "intercepts": held_out_scores(files, [*typed, "site_intercepts=true"]),
        }
        for model, cards in models.items():
            for hospital, card in zip(HOSPITALS, cards, strict=True):
                rows[hospital, seed, model] = [card[score] for score in SCORES]
    return pd.DataFrame(rows, index=SCORES, dtype=float).T.unstack()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    with initialize_config_dir(CONFIG_DIR, version_base="1.3"):
        table = measure(arguments.folder, arguments.seeds, arguments.overrides)
    for score in SCORES:
        values = table[score][["alone", "pooled", "intercepts"]]
        means = values.groupby(level=0).mean()
        means["gain's std. error"] = (values.intercepts - values.alone).groupby(level=0).sem()
        print(f"{score}\n{means.to_string(float_format='{:.3f}'.format)}\n")


if __name__ == "__main__":
    main()
