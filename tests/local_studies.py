"""Small studies of made-up hospitals, and the model that their pooled rows give."""

import os
import signal
from functools import partial

import numpy as np
import pandas as pd
from benchmarking.local_study import SHOWS_POINTS, LocalStudy, ring

NAMES = ["north", "east", "south", "west"]
RING = ring(NAMES)
QUIET = ["report=false", "data.target=ill"]


def hospital_files(folder, names=NAMES, rows=80):
    """Their files' names are not the sites', and their patients differ."""
    files = {}
    for index, name in enumerate(names):
        random = np.random.default_rng(index)
        age, dose = random.normal(55 + 3 * index, 9, rows), random.gamma(3, 1, rows)
        ward = np.resize(["blue", "green", "red"], rows)
        odds = (age - 58) / 10 - (dose - 3) / 2 + (ward == "red")
        ill = (random.logistic(size=rows) < odds).astype(int)
        files[name] = folder / f"private-{index}.csv"
        table = {"age": age.round(1), "dose": dose.round(2), "ward": ward, "ill": ill}
        pd.DataFrame(table).to_csv(files[name], index=False)
    return files


def small_study(folder, *settings, names=NAMES, links=RING, delay=None):
    """Its sites consent to be only two, and to a solver that talks to neighbours."""
    study = LocalStudy(folder, hospital_files(folder, names), links, [*QUIET, *settings], delay)
    study.policy = [SHOWS_POINTS, f"policy.min_sites={min(3, len(names))}"]
    return study


def start_all(study, *overrides, but=()):
    for name in study.files:
        if name not in but:
            study.start(name, *overrides)


def pooled_rows(study):
    return pd.concat([pd.read_csv(path).assign(site=name) for name, path in study.files.items()])


def assert_pooled_model(study):
    """Every site ends well, with the same bits, and they are scikit-learn's model."""
    # Imported here, since each site that `killed_at` is to kill loads this file.
    from commands import weights_of
    from oracles import model_distance
    from sklearn.linear_model import LogisticRegression

    assert study.ends() == [0] * len(study.files), study.outputs()
    rows = pooled_rows(study)
    numbers = rows[["age", "dose"]]
    scaled = (numbers - numbers.mean()) / numbers.std(ddof=0)
    features = np.column_stack([scaled, pd.get_dummies(rows.ward)])
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, rows.ill)
    first, *others = (weights_of(study.folder / name) for name in study.files)
    coef, intercept = first[0].copy(), first[1] + first[0][:, :2] @ numbers.mean().to_numpy()
    coef[:, :2] *= numbers.std(ddof=0).to_numpy()
    assert model_distance(coef, intercept, expected.coef_, expected.intercept_) < 1e-5
    for other in others:
        assert all(np.array_equal(*pair) for pair in zip(first, other, strict=True))
    assert {study.result(name)["status"] for name in study.files} == {"converged"}


def _die(phase, sent, count):
    from torch_hiso.study.transport.journal import Journal

    add, seen = Journal.add, []

    def add_and_die(self, frames, **direction):
        add(self, frames, **direction)
        seen.extend(f for _, f in frames if direction["sent"] == sent and f["phase"] == phase)
        if len(seen) >= count:
            os.kill(os.getpid(), signal.SIGKILL)

    Journal.add = add_and_die


def killed_at(phase, count, sent=True):
    """Kills a site once its journal has a message that has not left, or has not been used."""
    return partial(_die, phase, sent, count)


def has_sent(study, name, phase, count=1):
    return lambda: sum(line["phase"] == phase for line in study.audit(name)) >= count
