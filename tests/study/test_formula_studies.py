"""Formulas and filters between processes, and between sites under masks."""

import json

import numpy as np
import pandas as pd
import pytest
from benchmarking.local_study import LocalStudy
from commands import TRAIN, command, command_here, torchrun, weights_of
from formula_cases import FORMULA, assert_same_fit, logit, patients
from local_studies import start_all

NAMES = ["a", "b", "c"]
FIT = ["l2=0", "inference=true", "report=false"]


def study_of(folder, table, *settings):
    files = {name: folder / f"{name}.csv" for name in NAMES}
    for path, (_, rows) in zip(files.values(), table.groupby("centre"), strict=True):
        rows.drop(columns="centre").to_csv(path, index=False)
    return LocalStudy(folder, files, [("a", "b"), ("b", "c")], [*FIT, *settings])


def dry_run(study, name, *more):
    return command_here("torch_hiso.site", *study.arguments(name), "dry_run=true", *more)


def test_processes_share_one_file_by_its_column_of_sites(tmp_path):
    patients().to_csv(tmp_path / "rows.csv", index=False)
    data = ["data=file", "data.path=rows.csv", "data.site=centre", "data.where='age > 40'"]
    keys = [*data, *FIT, f"formula='{FORMULA}'", "device=cpu", "hydra.run.dir=run"]
    command([*torchrun(2), *TRAIN, *keys], tmp_path)
    found = pd.read_csv(tmp_path / "run/coefficients.csv", index_col="term")
    assert_same_fit(found, logit(FORMULA, patients().query("age > 40")))


def test_a_study_finds_the_pooled_fit_and_tells_no_extreme(tmp_path):
    table = patients()
    table.loc[[3, 400], "bmi"] = 9.87654, 76.54321
    formula, chosen = FORMULA + " + scale(dose)", table.query("age > 40")
    with study_of(tmp_path, table, f"formula='{formula}'", "data.where='age > 40'") as study:
        start_all(study)
        assert study.ends() == [0, 0, 0], study.outputs()
    assert all(
        np.array_equal(weights_of(tmp_path / n)[0], weights_of(tmp_path / "a")[0]) for n in NAMES
    )
    stored = json.loads(np.load(tmp_path / "c/model.npz")["encoding"].item())["formula"]
    low, knot, high = stored["factors"][3]["knots"]
    assert [low, knot, high] == pytest.approx(chosen.bmi.quantile([0.05, 0.5, 0.95]).tolist())
    assert "has bounds from further in" in study.output("a")
    assert {3, 400} <= set(chosen.index)
    for path in (tmp_path / "b").iterdir():
        assert path.is_dir() or not any(v in path.read_bytes() for v in (b"9.8765", b"76.543"))

    # The bounds differ from those of statsmodels, which changes the spline's basis and no more.
    found = pd.read_csv(tmp_path / "c/coefficients.csv", index_col="term")
    reference = logit(formula, chosen)
    assert_same_fit(found, reference, skip=("bs(", "Intercept"))
    chosen.to_csv(tmp_path / "new.csv", index=False)
    files = [f"model={tmp_path}/c/model.npz", f"data.path={tmp_path}/new.csv"]
    assert not command_here("torch_hiso.predict", *files, f"output={tmp_path}/out.csv")
    predicted = pd.read_csv(tmp_path / "out.csv").iloc[:, -1]
    np.testing.assert_allclose(predicted, reference.predict(chosen), atol=1e-6)


def rare_cell():
    """Each site has many of each sex and ward, but the study has 4 women in ward 2."""
    table = patients().assign(male=lambda t: 1 * (t.sex == "male"))
    return table.drop(table.query("ward == 2 and sex == 'female'").index[4:])


@pytest.mark.parametrize(
    ("terms", "policy", "named"),
    [
        ("male * C(ward)", "policy.min_cell=5", "a cell of the interaction 'male:ward'"),
        ("rare + dose", "policy.min_count=3", "a part of the term 'rare'"),
        ("I(ward < 3):I(male < 1)", "policy.min_cell=5", "a cell of the interaction"),
    ],
)
def test_a_policy_sees_the_cells_that_a_formula_makes(tmp_path, terms, policy, named):
    table = rare_cell()
    table["rare"] = [1] + [0] * (len(table) - 1)
    with study_of(tmp_path, table, f"formula='ill ~ {terms}'") as study:
        study.start("c", policy)
        start_all(study, "policy.min_count=0", "policy.min_cell=0", but="c")
        assert 0 not in study.ends()
    assert named in study.output("c")
    assert policy.partition("=")[0] in study.output("c")
    sent = json.dumps(study.audit("c"))
    assert ("column_sums" in sent, "formula_moments" in sent) == (True, False)


def test_the_policy_counts_the_rows_that_the_filter_leaves(tmp_path, capsys):
    table = patients()
    rows = len(table.query("centre == 'b' and age >= 74"))
    assert 0 < rows < 10
    study = study_of(tmp_path, table, "formula='ill ~ dose'", "data.where='age >= 74'")
    end = dry_run(study, "b", "policy.min_count=0")
    assert f"it has {rows} rows to train on" in f"{end}{capsys.readouterr().out}"


def test_a_study_with_code_in_its_formula_is_refused_at_once(tmp_path):
    study = study_of(tmp_path, patients(), f'formula=\'ill ~ open("{tmp_path}/made", "w")\'')
    assert "is not allowed" in dry_run(study, "a")
    assert not (tmp_path / "made").exists()
