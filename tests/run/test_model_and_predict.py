import csv
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data_helpers import load, patients, write
from scipy.special import expit
from sklearn.datasets import dump_svmlight_file, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_hiso.base.settings.data import parse_options
from torch_hiso.base.settings.job import PredictSettings
from torch_hiso.base.settings.keys import read
from torch_hiso.encoding.load import load_dataset
from torch_hiso.errors import InputError
from torch_hiso.predict import predict
from torch_hiso.run.storage.model_file import load_model, save_model

# Written by the first release, for rows of age, town and outcome. It must always open.
VERSION_1 = Path(__file__).parents[1] / "stored" / "model_version_1.npz"
# The same for format 2, with a code, a recoded sex, a date, and a site called south.
VERSION_2 = VERSION_1.with_name("model_version_2.npz")


def classifier():
    return LogisticRegression(solver="newton-cholesky", tol=1e-12)


def fit(dataset, folder):
    """Save a model fitted by scikit-learn, and return its probabilities on the training rows."""
    fitted = classifier().fit(dataset.train.features, dataset.train.labels)
    save_model(folder / "model.npz", dataset.encoding, fitted.coef_, fitted.intercept_)
    return fitted.predict_proba(dataset.train.features)


def run(folder, content, model=None, site=None, **keys):
    """Predict on `content`. Returns the output's rows, its probabilities and what was printed."""
    data = {"path": write(folder / "new", content), **keys}
    output = folder / "out.csv"
    printed = predict(
        read(
            PredictSettings,
            {"model": model or folder / "model.npz", "output": output, "site": site, "data": data},
        )
    )
    with output.open(newline="", encoding="utf-8") as file:
        rows = list(csv.reader(file))
    numbers = [[cell or "nan" for cell in row[1:]] for row in rows[1:]]
    return rows, np.array(numbers, dtype=float), "\n".join(printed)


def test_a_bundled_model_equals_a_scikit_learn_pipeline(tmp_path):
    wine = load_wine(as_frame=True)
    fit(load_dataset(parse_options({"name": "wine"}), agents=1, seed=0, own=range(1)), tmp_path)
    pipeline = make_pipeline(StandardScaler(), classifier()).fit(wine.data, wine.target)
    dump_svmlight_file(wine.data, wine.target, str(tmp_path / "sparse"), zero_based=False)
    for content in (wine.frame.to_csv(index=False), (tmp_path / "sparse").read_text()):
        rows, probabilities, printed = run(tmp_path, content)
        np.testing.assert_allclose(probabilities, pipeline.predict_proba(wine.data), atol=1e-9)
        assert rows[0] == ["prediction", "0", "1", "2"]
        assert [int(row[0]) for row in rows[1:]] == pipeline.predict(wine.data).tolist()
        assert f"accuracy: {pipeline.score(wine.data, wine.target):.4f}" in printed
    with np.load(tmp_path / "model.npz") as stored:
        logits = wine.data.to_numpy() @ stored["coef"].T + stored["intercept"]
        assert (stored["format_version"], stored["classes"].tolist()) == (3, [0, 1, 2])
    np.testing.assert_allclose(logits, pipeline.decision_function(wine.data), atol=1e-8)


FRAME = patients()[["outcome", "age", "town", "dose"]]
UNLABELLED = FRAME.drop(columns="outcome")
NEW_FILES = {
    "reordered": FRAME.iloc[:, ::-1].to_csv(index=False, sep=";", decimal=","),
    "no label": UNLABELLED.rename(columns=str.title).to_csv(index=False),
    "extra column": FRAME.assign(note="x").to_csv(),
    "no header": FRAME.to_csv(index=False, header=False),
    "no header or label": UNLABELLED.to_csv(index=False, header=False),
    "trailing separator": UNLABELLED.to_csv(index=False, header=False, lineterminator=",\n"),
    "empty labels": FRAME.assign(outcome=None).to_csv(index=False),
}


@pytest.mark.parametrize("rows", [1, 2, 60])
@pytest.mark.parametrize("way", NEW_FILES)
def test_columns_are_matched(tmp_path, way, rows):
    expected = fit(load(write(tmp_path / "t", FRAME.to_csv(index=False)), target=0), tmp_path)
    lines = NEW_FILES[way].splitlines(keepends=True)
    _, probabilities, printed = run(tmp_path, "".join(lines[: len(lines) - 60 + rows]))
    np.testing.assert_allclose(probabilities, expected[:rows], atol=1e-12)
    assert ("accuracy" in printed) == (way in ("reordered", "extra column", "no header"))


def test_the_stored_version_1_model_with_gaps_and_unseen_values(tmp_path):
    content = "town,age,outcome\nOslo,40,well\nbern,?,ill\nRome,10,\n,30,dead\n"
    rows, probabilities, printed = run(tmp_path, content, model=VERSION_1)
    # Its logit is 0.1 age - Bern + 2 Oslo - 3, and its mean age is 30.
    np.testing.assert_allclose(probabilities[:, 1], expit([3, -1, -2, 0]), atol=1e-12)
    assert [row[0] for row in rows[:4]] == ["prediction", "well", "ill", "ill"]
    assert "no weight: 'Rome'" in printed
    assert "'dead' (first on line 5)" in printed
    assert "(2 of 3 labelled rows)" in printed


def test_a_first_row_of_unseen_words_is_not_taken_for_units(tmp_path):
    _, probabilities, _ = run(tmp_path, "age,town\nold,Rome\n40,Oslo\n", model=VERSION_1)
    np.testing.assert_allclose(probabilities[:, 1], expit([np.nan, 3]))


def test_a_header_alone_gives_a_header_alone(tmp_path):
    assert run(tmp_path, "age,town\n", model=VERSION_1)[0] == [["prediction", "ill", "well"]]


def test_a_model_of_one_column(tmp_path):
    expected = fit(load(write(tmp_path / "t", "x,y\n0.5,a\n2.5,b\n1.5,a\n")), tmp_path)
    for content in ("x\n0,5\n2,5\n1,5\n", "0.5\n2.5\n1.5\n"):
        np.testing.assert_allclose(run(tmp_path, content)[1], expected)
    probabilities = run(tmp_path, "x\n0.5\nNA\n\n1.5\n")[1]
    np.testing.assert_allclose(probabilities, [expected[0], expected[2], [np.nan] * 2, expected[2]])


def test_training_with_decimal_commas_makes_a_lone_point_unclear(tmp_path):
    fit(load(write(tmp_path / "t", "x;z;y\n1.200,5;1;a\n2,5;2;b\n")), tmp_path)
    with pytest.raises(InputError, match=r"data\.decimal"):
        run(tmp_path, "x;z\n1.200;1\n")


def test_raw_labels_are_scored_through_negative(tmp_path):
    content = "x,y\n-5,0\n5,1\n6,2\n-6,0\n"
    fit(load(write(tmp_path / "t", content), negative=[0]), tmp_path)
    rows, _, printed = run(tmp_path, content + "7,4\n")
    assert [row[0] for row in rows[1:]] == ["0", "1", "1", "0", "1"]
    assert "accuracy: 1.0000" in printed


def test_libsvm_rows_keep_the_base_and_width_of_training(tmp_path):
    expected = fit(
        load(write(tmp_path / "t", "1 0:1 2:1\n-1 1:2\n1\n"), standardize=True), tmp_path
    )
    np.testing.assert_allclose(run(tmp_path, "1:2 9:5\n1\n")[1], expected[1:])
    np.testing.assert_allclose(run(tmp_path, "-1 2:2\n", index_base=1)[1], expected[1:2])


def test_formulas_stay_text_and_negative_numbers_stay_numbers(tmp_path):
    content = 'x,y\n-90,=1+1\n0,-2\n90,"@a,b"\n'
    fit(load(write(tmp_path / "t", content), standardize=False), tmp_path)
    rows, _, _ = run(tmp_path, content)
    assert rows[0] == ["prediction", "-2", "'=1+1", "'@a,b"]
    assert [row[0] for row in rows[1:]] == ["'=1+1", "-2", "'@a,b"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("age,city\n3,Oslo\n", "lacks the columns 'town'"),
        ("3,Oslo,ill,4\n", "has 4 columns"),
        ("1 1:3\n", "LIBSVM"),
    ],
)
def test_rows_that_do_not_fit_leave_the_old_output(tmp_path, content, message):
    write(tmp_path / "out.csv", "old")
    with pytest.raises(InputError, match=message):
        run(tmp_path, content, model=VERSION_1)
    assert (tmp_path / "out.csv").read_text() == "old"


def test_an_output_that_is_a_link_stays_one(tmp_path):
    (tmp_path / "out.csv").symlink_to(write(tmp_path / "shared.csv", "old"))
    run(tmp_path, "age,town\n40,Oslo\n", model=VERSION_1)
    assert (tmp_path / "out.csv").is_symlink()
    assert pd.read_csv(tmp_path / "shared.csv").prediction.tolist() == ["well"]


def test_the_inputs_are_never_overwritten(tmp_path):
    model = write(tmp_path / "model.npz", VERSION_1.read_bytes())
    rows = write(tmp_path / "rows", "age,town\n3,Oslo\n")
    (tmp_path / "link").symlink_to(rows)
    for output in (model, rows, tmp_path / "link"):
        with pytest.raises(InputError, match="would overwrite"):
            predict(
                read(PredictSettings, {"model": model, "output": output, "data": {"path": rows}})
            )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99, "encoding": None}, "version 99.*Upgrade"),
        ({"format_version": None}, "not a torch-hiso model"),
        ({"intercept": None}, "damaged.*intercept"),
        ({"coef": np.ones((1, 9))}, "damaged.*shapes"),
        ({"coef": np.full((1, 3), np.nan)}, "damaged.*finite"),
        ({"classes": np.array([{}, {}])}, "damaged"),
        ({"classes": np.array(["well", "ill"])}, "damaged.*classes and its labels differ"),
        ({"encoding": "[]"}, "damaged"),
    ],
)
def test_altered_models_are_refused(tmp_path, change, message):
    with np.load(VERSION_1) as stored:
        arrays = {**stored, **change}
    np.savez(tmp_path / "m.npz", **{name: a for name, a in arrays.items() if a is not None})
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "m.npz")


def test_cut_models_are_refused(tmp_path):
    whole = VERSION_1.read_bytes()
    for length in range(0, len(whole), 97):
        with pytest.raises(InputError, match="damaged"):
            load_model(Path(write(tmp_path / "m.npz", whole[:length])))


def test_the_command_leaves_only_its_output_and_never_imports_torch(tmp_path):
    write(tmp_path / "rows", "age,town\n40,Oslo\n3,Łódź\n")
    command = [sys.executable, "-X", "importtime", "-m", "torch_hiso.predict", "output=out.csv"]
    command += [f"model='{VERSION_1}'", "data.path=rows"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.csv", "rows"]
    assert pd.read_csv(tmp_path / "out.csv").prediction.tolist() == ["well", "ill"]
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"torch", "pandas", "sklearn", "networkx"}


def test_the_command_fails_with_one_message(tmp_path):
    command = [sys.executable, "-m", "torch_hiso.predict", "model=m", "data.path=d", "output=o"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr == "error: m does not exist. Give the model.npz of a run folder.\n"


def test_the_stored_version_2_model(tmp_path):
    rows = "code,sex,seen,fat,y\n042,F,02/01/1970,0,42\n42,Male,1970-01-04,3,42\n7,M,,5,042\n"
    _, probabilities, printed = run(tmp_path, rows, model=VERSION_2, site="average")
    # Its logit is [042] - [42] + 2 Female + 0.5 seen + 0.1 fat - 3. The means are 4 and 10.
    np.testing.assert_allclose(probabilities[:, 1], expit([1.5, -2.2, -0.5]), atol=1e-12)
    assert "(2 of 3 labelled rows)" in printed
    south = write(tmp_path / "south.csv", "code,gender,seen,fat\n7,w,,300\n")
    settings = {"model": VERSION_2, "output": tmp_path / "out.csv", "data": {"path": south}}
    settings["data"]["accept"] = ["code"]
    predict(read(PredictSettings, settings))
    assert pd.read_csv(tmp_path / "out.csv")["42"][0] == pytest.approx(expit(1.3))


@pytest.mark.parametrize(
    "keys",
    [
        {"use": ["town"], "text": ["town"], "missing": [-9]},
        {"text": ["age"]},
        {"missing": {"age": [0]}},
        {"recode": {"town": {"Oslo": "Bern"}}},
        {"by_site": {"t": {"scale": {"age": 12}, "missing": [0]}}},
    ],
)
def test_a_model_is_written_in_the_newest_format_with_its_whole_encoding(tmp_path, keys):
    dataset = load(write(tmp_path / "t", patients().to_csv(index=False)), **keys)
    fit(dataset, tmp_path)
    assert load_model(tmp_path / "model.npz").encoding == replace(dataset.encoding, scaling=None)
    with np.load(tmp_path / "model.npz") as stored:
        assert stored["format_version"] == 3


@pytest.mark.parametrize(
    ("categories", "cells"),
    [
        (["False", "True"], ["False", "True"]),
        (["False", "True"], ["0", "1"]),
        ([".", "x"], [".", "x"]),
        (["<5", ">5"], ["<5", ">5"]),
        (["01/02/2024", "02/02/2024"], ["01/02/2024", "02/02/2024"]),
        (["1", "42"], ["1.0", "042"]),
    ],
)
def test_categories_of_format_1_keep_their_weights(tmp_path, categories, cells):
    with np.load(VERSION_1) as stored:
        text = stored["encoding"].item().replace('["Bern", "Oslo"]', json.dumps(categories))
        np.savez(tmp_path / "model.npz", **{**stored, "encoding": text})
    _, probabilities, _ = run(tmp_path, "age,town\n30,{}\n30,{}\n".format(*cells))
    np.testing.assert_allclose(probabilities[:, 1], expit([-1, 2]), atol=1e-12)


def kept(folder, content, keep):
    data = {"path": write(folder / "new", content)}
    settings = {"model": VERSION_1, "output": folder / "out.csv", "keep": keep, "data": data}
    printed = predict(read(PredictSettings, settings))
    return pd.read_csv(folder / "out.csv", dtype=str, keep_default_na=False), "\n".join(printed)


def test_kept_columns_are_copied_as_text_in_front(tmp_path):
    ids = ["007", "NA", "1e3", "12345678901234567890", 'a,"b"\nc', ""]
    frame = pd.DataFrame({"age": "40.50", "town": "Oslo", "Patient id": ids, "=note": "=1+1"})
    for content in (frame.to_csv(index=False), frame.to_parquet()):
        table, printed = kept(tmp_path, content, ["patient_id", 0, "=note"])
        assert list(table) == ["Patient id", "age", "'=note", "prediction", "ill", "well"]
        assert table.iloc[:, :3].to_numpy().tolist() == [[i, "40.50", "'=1+1"] for i in ids]
        assert "ignored" not in printed
    assert kept(tmp_path, "40,Oslo\n50,Bern\n", "town")[0].town.tolist() == ["Oslo", "Bern"]


@pytest.mark.parametrize(
    ("keep", "message"), [("id", "^keep names the column 'id'"), ("ill", "column of that name")]
)
def test_bad_kept_columns_are_refused(tmp_path, keep, message):
    with pytest.raises(InputError, match=message):
        kept(tmp_path, "age,town,ill\n40,Oslo,1\n", [keep])
