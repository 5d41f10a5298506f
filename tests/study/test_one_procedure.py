"""The pooled file, `train` on the sites' files, `torchrun` and a masked study find the same."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from benchmarking.local_study import LocalStudy, ring
from commands import TRAIN, admitted, command, result_of, torchrun, train_here, weights_of
from data_helpers import load, load_sites
from fitted import table_of
from omegaconf import OmegaConf
from oracles import model_distance
from sklearn.linear_model import LogisticRegression
from threaded_sites import at_sites, job_at

NAMES = ["north", "east", "south"]
STORED = Path(__file__).parents[1] / "stored" / "three-sites"
RULES = ["min_count", "min_cell", "max_categories", "max_weights_per_row"]
STUDIES = {
    "classes": ["data.target=grade", "data.drop=[visits]"],
    "counts": ["formula='visits ~ age + ward + center(dose):age'", "family=poisson", "l2=0"],
}


def patients(seed, rows=120):
    """With gaps, a stray word among numbers, codes, an id, and surgeons whom the sites share."""
    random = np.random.default_rng(seed)
    age, dose = random.normal(60, 10, rows).round(), random.gamma(3, 1, rows).round(2)
    table = pd.DataFrame(
        {
            "name": [f"patient {index}" for index in range(rows)],
            "age": age + 10.0 ** random.integers(4) * (seed > 0),
            "dose": dose.astype(object),
            "ward": random.choice(["blue", "green", "red"], rows),
            "stage": random.choice(["0", "1", "2", "3+"], rows),
            "surgeon": [f"surgeon {index}" for index in random.permutation(rows) % (24 + 4 * seed)],
            "visits": random.poisson(np.exp((age - 50) / 20)),
            "grade": np.digitize((age - 60) / 10 + random.logistic(size=rows), [-1, 1]),
        }
    )
    table.loc[random.choice(rows, 9), "age"] = np.nan
    table.loc[random.choice(rows, 5), "dose"] = "pending"
    return table


def save(table, folder):
    """The pooled file, and each site's."""
    table.to_csv(folder / "pooled.csv", index=False)
    files = {name: folder / f"{name}.csv" for name in NAMES}
    for rows, path in zip(np.array_split(table.index, 3), files.values(), strict=True):
        table.loc[rows].to_csv(path, index=False)
    return folder / "pooled.csv", files


def as_sites(files):
    return ["data=sites", f"data.paths=[{','.join(map(str, files.values()))}]"]


@pytest.mark.parametrize("seed", range(12))
def test_all_come_to_the_same_features(tmp_path, seed):
    pooled, files = save(patients(seed), tmp_path)
    whole = load(pooled, target="grade")
    settings = admitted(*as_sites(files), "data.target=grade", "device=cpu")[0].job
    masked = [job.dataset for job in at_sites("ring", 3, lambda group: job_at(group, settings))]
    for datasets in ([load_sites(files.values(), target="grade")], masked):
        for dataset in datasets:
            fields = zip(dataset.encoding.layout.fields, whole.encoding.layout.fields, strict=True)
            assert all((a.role, a.categories) == (b.role, b.categories) for a, b in fields)
        features = [dataset.train.features for dataset in datasets]
        stacked = np.vstack([f if isinstance(f, np.ndarray) else f.toarray() for f in features])
        expected = whole.train.features
        expected = expected if isinstance(expected, np.ndarray) else expected.toarray()
        np.testing.assert_allclose(stacked, expected, atol=1e-11)
    roles = {field.name: field.role for field in whole.encoding.layout.fields}
    assert (roles["name"], roles["dose"], roles["stage"]) == ("ignored", "number", "text")
    assert seed > 6 or roles["surgeon"] == "text"


def test_a_site_that_may_not_name_its_surgeons_does_not_take_them_for_ids(tmp_path):
    """It refuses, where leaving them out would give another model. The id is left out as ever."""
    job = [*as_sites(save(patients(0), tmp_path)[1]), "data.target=grade"]

    def build(*more):
        settings = admitted(*job, *more)[0].job
        return at_sites("ring", 3, lambda group: job_at(group, settings), min_count=3, errors=True)

    assert "of the column 'surgeon' would rest on" in str(build())
    assert build("data.drop=[surgeon]")[0].dataset.encoding.layout.fields[0].role == "ignored"


def assert_same_run(folder, pooled):
    ours, theirs = table_of(folder), table_of(pooled)
    assert list(ours.term) == list(theirs.term)
    np.testing.assert_allclose(ours.estimate, theirs.estimate, rtol=1e-5, atol=1e-6)

    ours, theirs = (result_of(run)["scores"]["train"] for run in (folder, pooled))
    numbers = [key for key, value in theirs.items() if isinstance(value, int | float)]
    assert len(numbers) > 2
    assert [ours[key] for key in numbers] == pytest.approx([theirs[key] for key in numbers], 1e-4)

    # The files of several sites leave small groups blank.
    ours, theirs = (pd.read_csv(run / "table1.csv") for run in (folder, pooled))
    labels = ["variable", "category", "outcome"]
    pd.testing.assert_frame_equal(ours[labels], theirs[labels])
    shown = ours["count"].notna()
    assert shown.sum() > 10
    figures = [table[shown].drop(columns=labels).to_numpy(float) for table in (ours, theirs)]
    np.testing.assert_allclose(figures[0], np.where(np.isnan(figures[0]), np.nan, figures[1]), 1e-9)


def test_all_find_the_same_model_scores_and_tables(tmp_path):
    pooled, files = save(patients(0), tmp_path)
    (tmp_path / "experiment").mkdir()
    for name, keys in STUDIES.items():
        written = OmegaConf.to_yaml(OmegaConf.from_dotlist([*keys, "tol=1e-8", "report=false"]))
        (tmp_path / f"experiment/{name}.yaml").write_text(f"# @package _global_\n{written}")
    sweep = ["--multirun", "--config-dir=.", f"experiment={','.join(STUDIES)}"]
    sweep += ["hydra.sweep.dir=processes", "hydra.sweep.subdir=${hydra.job.num}", "device=cpu"]
    command([*torchrun(2), *TRAIN, *sweep, *as_sites(files)], tmp_path)

    for number, (name, keys) in enumerate(STUDIES.items()):
        folder, keys = tmp_path / name, [*keys, "tol=1e-8"]
        train_here(folder / "pooled", "data=file", f"data.path={pooled}", *keys)
        train_here(folder / "sites", *as_sites(files), *keys)
        with LocalStudy(folder, files, ring(NAMES), [*keys, "report=false"]) as study:
            for site in NAMES:
                study.start(site, *(f"policy.{rule}=0" for rule in RULES))
            assert study.ends() == [0] * 3, study.outputs()
        for run in (folder / "sites", tmp_path / f"processes/{number}", folder / "east"):
            assert_same_run(run, folder / "pooled")


def test_a_released_checkpoint_of_several_sites_goes_on(tmp_path, capsys):
    """It holds checksums of rows that were scaled by moments with other last digits."""
    folder, files = shutil.copytree(STORED, tmp_path / "run"), sorted(STORED.glob("*.csv"))
    job = [*as_sites(dict(enumerate(files))), "device=cpu", f"resume='{folder}'"]
    assert train_here(folder, *job)["status"] == "converged"
    assert "Resuming from step 2" in capsys.readouterr().out
    rows = pd.concat(map(pd.read_csv, files))
    numbers = rows.drop(columns="y")
    scaled = (numbers - numbers.mean()) / numbers.std(ddof=0)
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(scaled, rows.y)
    coef, intercept = weights_of(folder)
    coef, intercept = coef * numbers.std(ddof=0).to_numpy(), intercept + coef @ numbers.mean()
    assert model_distance(coef, intercept, expected.coef_, expected.intercept_) < 1e-5
