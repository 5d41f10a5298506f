"""Embeddings in each format train, score and predict as scikit-learn does on the same numbers."""

import gzip
import json
import mmap
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from benchmarking.local_study import LocalStudy, ring
from commands import TRAIN, command, command_here, torchrun, train_here, weights_of
from data_helpers import load
from oracles import blobs, model_distance, pooled_fit
from pyarrow import parquet
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

from torch_hiso.encoding.features.layout import IndexLayout
from torch_hiso.errors import InputError
from torch_hiso.run.storage.model_file import load_model

NAMES = np.array(["card", "fee", "top up"])
X, CLASSES = blobs(90, 5, 3)
X, Y = X.astype(np.float32), NAMES[CLASSES]


def save_tensors(path, **tensors):
    """As the format's description has it."""
    header, body = {"__metadata__": {"format": "pt"}}, b""
    kinds = {torch.bfloat16: "BF16", torch.float16: "F16", torch.float32: "F32", torch.int64: "I64"}
    for name, tensor in tensors.items():
        stored = tensor.contiguous().view(torch.uint8).numpy().tobytes()
        offsets = [len(body), len(body) + len(stored)]
        header[name] = {
            "dtype": kinds[tensor.dtype],
            "shape": tensor.shape,
            "data_offsets": offsets,
        }
        body += stored
    text = json.dumps(header).encode()
    Path(path).write_bytes(len(text).to_bytes(8, "little") + text + body)


def save_parquet(path, rows=X, kind=None, **columns):
    parquet.write_table(pa.table({"embedding": pa.array(list(rows), kind), **columns}), path)


def written(form, rows=X, labels=Y, stem="rows"):
    """Write a file in the current folder. Returns its keys, and the numbers that it holds."""
    keys = [f"data.path={stem}.{form.split()[0]}"]
    if "half" in form:
        rows = rows.astype(np.float16)
    if form.startswith("npz"):
        (np.savez_compressed if "half" in form else np.savez)(stem, X=rows, y=labels)
    elif form.startswith("npy"):
        np.save(stem, np.asfortranarray(rows).astype(">f4") if "odd" in form else rows)
        if "gz" in form:
            Path(f"{stem}.npy.gz").write_bytes(gzip.compress(Path(f"{stem}.npy").read_bytes()))
        np.save("y", labels.astype("S"))
        Path("y.txt").write_text("\r\n".join(labels) + "\r\n", newline="")
        pd.DataFrame({"text": "a, b\nc", "intent": labels}).to_csv("y.csv", index=False)
        keys.append(f"data.labels=y.{form.split()[-1]}")
    elif form.startswith("safetensors"):
        tensor = torch.from_numpy(rows).to(torch.bfloat16 if "brain" in form else None)
        save_tensors(f"{stem}.safetensors", y=torch.tensor(NAMES.searchsorted(labels)), X=tensor)
        rows = tensor.float().numpy()
    else:
        kind = pa.list_(pa.float32(), rows.shape[1]) if "fixed" in form else None
        save_parquet(f"{stem}.parquet", rows, kind, id=np.arange(len(rows)), intent=labels)
    return keys, rows.astype(float)


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def train(*keys, data="file"):
    return train_here(Path("run"), f"data={data}", "tol=1e-9", "device=cpu", *keys)


def predicted(*keys):
    arguments = "model=run/model.npz", "output=out.csv", *keys
    assert command_here("torch_hiso.predict", *arguments) == 0
    return pd.read_csv("out.csv")


def assert_pooled(rows, labels=CLASSES):
    pooled = pooled_fit(rows.astype(float), labels)
    assert model_distance(*weights_of(Path("run")), pooled.coef_, pooled.intercept_) < 1e-8
    return pooled


@pytest.mark.parametrize(
    "form",
    [
        *("npz", "npz half", "npy npy", "npy odd txt", "npy.gz csv", "npy half npy"),
        *("safetensors", "safetensors brain", "safetensors half"),
        *("parquet", "parquet fixed", "parquet half"),
    ],
)
def test_each_format_trains_and_predicts(form, capsys):
    keys, rows = written(form)
    accuracy = train(*keys)["train_accuracy"]
    pooled = assert_pooled(rows)
    assert accuracy == pooled.score(rows, CLASSES)
    capsys.readouterr()
    np.testing.assert_allclose(predicted(*keys).iloc[:, 1:], pooled.predict_proba(rows), atol=1e-7)
    assert f"{accuracy:.4f}" in capsys.readouterr().out


def test_a_text_file_of_labels_follows_the_encoding():
    written("npy txt")
    Path("y.txt").write_bytes("\n".join(Y).replace("fee", "café").encode("cp1252"))
    with pytest.raises(InputError, match=r"data\.encoding=cp1252"):
        load("rows.npy", labels="y.txt")
    assert "café" in load("rows.npy", labels="y.txt", encoding="cp1252").encoding.classes


def test_a_matrix_stays_mapped_and_in_float32():
    written("npy npy")
    features = load("rows.npy", labels="y.npy").train.features
    assert features.dtype == np.float32
    while isinstance(features, np.ndarray):
        features = features.base
    assert isinstance(getattr(features, "obj", features), mmap.mmap)


def test_sites_a_test_file_and_new_rows_may_each_have_another_format():
    written("npz", X[:30], Y[:30], "north")
    written("parquet", X[30:70], Y[30:70], "south")
    written("npy txt", X[70:], Y[70:], "new")
    test = "data.test_path=new.npy", "data.test_labels=y.txt"
    result = train("data.paths=[south.parquet,north.npz]", *test, data="sites")
    pooled = assert_pooled(X[:70], CLASSES[:70])
    assert result["test_accuracy"] == pooled.score(X[70:], CLASSES[70:])
    assert list(predicted("data.path=new.npy")["prediction"]) == list(NAMES[pooled.predict(X[70:])])
    assert list(predicted("data.path=south.parquet", "keep=[id]")["id"]) == list(range(40))


def test_the_model_remembers_which_arrays_it_used():
    age = np.arange(90.0) / 50
    save_parquet("rows.parquet", intent=Y, tokens=[[1] * n for n in range(90)], age=age)
    train("data.path=rows.parquet", "data.use=[embedding,age]", "data.target=intent")
    pooled = assert_pooled(np.c_[X, age])
    found = predicted("data.path=rows.parquet").iloc[:, 1:]
    np.testing.assert_allclose(found, pooled.predict_proba(np.c_[X, age]), atol=1e-7)


def test_a_stored_model_of_arrays_opens():
    model = load_model(Path(__file__).parents[1] / "stored" / "model_arrays.npz")
    assert model.encoding.layout == IndexLayout(5, 0, ("embedding",), "intent")
    np.testing.assert_allclose(model.coef, pooled_fit(X.astype(float), Y).coef_, atol=1e-7)


def test_a_table_whose_lists_are_dropped_is_a_table():
    save_parquet("rows.parquet", [[1] * n for n in range(90)], age=X[:, 0], intent=Y)
    for keys in ({"drop": ["embedding"]}, {"use": ["age"]}):
        assert load("rows.parquet", **keys).encoding.scaling is not None


def test_standardising_leaves_the_file_alone():
    keys, rows = written("npy npy", 3 * X + 5)
    train(*keys, "data.standardize=true")
    scaled = StandardScaler().fit_transform(rows)
    expected = pooled_fit(scaled, CLASSES).predict_proba(scaled)
    np.testing.assert_allclose(predicted(*keys).iloc[:, 1:], expected, atol=1e-7)
    np.testing.assert_array_equal(np.load("rows.npy"), rows)


def test_a_numeric_outcome():
    np.savez("rows", X=X[:, 1:], y=X[:, 0])
    train("data.path=rows.npz", "family=gaussian", "mixed_precision=true")
    ridge = Ridge().fit(X[:, 1:].astype(float), X[:, 0].astype(float))
    np.testing.assert_allclose(weights_of(Path("run"))[0][0], ridge.coef_, atol=1e-8)


class Bomb:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def with_value(value):
    rows = X.copy()
    rows[41, 3] = value
    return rows


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"X": with_value(np.nan), "y": Y}, r"NaN.*\(nan\) in row 42, at index 3"),
        ({"X": with_value(-np.inf), "y": Y}, r"\(-inf\) in row 42"),
        ({"X": X[:, 0], "y": Y}, r"shape \(90,\)"),
        ({"X": X[:, None], "y": Y}, r"shape \(90, 1, 5\)"),
        ({"X": X[:0], "y": Y[:0]}, r"shape \(0, 5\)"),
        ({"X": X.T, "y": Y}, r"shape \(90,\), but the features have 5 rows"),
        ({"X": X, "y": np.eye(3)[CLASSES]}, r"shape \(90, 3\)"),
        ({"X": X.astype(str), "y": Y}, "no real numbers"),
        ({"rows": X, "y": Y}, "no array X, only 'rows', 'y'"),
        ({"X": X, "labels": Y}, "no labels: its arrays are 'X', 'labels'"),
        ({"X": X, "y": np.array([Bomb()] * 90)}, "'y' in rows.npz holds Python objects"),
    ],
)
def test_faulty_arrays_get_a_message(arrays, message):
    np.savez("rows", **arrays)
    with pytest.raises(InputError, match=message):
        load("rows.npz")
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    ("last", "message"),
    [([1.0], "row 90 has length 1, and others have 5"), (None, "row 90"), ([None] * 5, "row 90")],
)
def test_faulty_lists_get_a_message(last, message):
    save_parquet("rows.parquet", [*X[1:].tolist(), last], intent=Y)
    with pytest.raises(InputError, match=message):
        load("rows.parquet")


@pytest.mark.parametrize("form", ["npz", "npy npy", "safetensors", "parquet"])
def test_a_file_that_is_cut_short_gets_a_message(form):
    path = Path(written(form)[0][0].removeprefix("data.path="))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"can't be (read|unpacked)"):
        load(path)


def test_labels_and_widths_that_do_not_fit_get_a_message():
    written("npy txt")
    written("npz", X[:, :4], stem="narrow")
    for lines, count in ((Y[1:], 89), (np.r_[Y[:1], Y], 91)):
        Path("y.txt").write_text("\n".join(lines))
        with pytest.raises(InputError, match=f"has {count} lines, but the features have 90 rows"):
            load("rows.npy", labels="y.txt")
    with pytest.raises(InputError, match=r"data\.labels"):
        load("rows.npy")
    with pytest.raises(InputError, match="has 4 features in a row, but the model has 5"):
        load("rows.npy", labels="y.npy", test_path="narrow.npz")
    with pytest.raises(InputError, match=r"data\.labels is for a \.npy matrix"):
        load("y.csv", labels="y.npy")


def test_sites_of_a_study_bring_arrays_and_their_own_labels(tmp_path):
    rows, classes = blobs(300, 5, 3)
    rows, labels = rows.astype(np.float32), NAMES[classes]
    forms = {"north": "npy txt", "east": "npz", "south": "parquet"}
    keys = {
        name: written(form, rows[index::3], labels[index::3], name)[0]
        for index, (name, form) in enumerate(forms.items())
    }
    files = {name: tmp_path / own[0].partition("=")[2] for name, own in keys.items()}
    settings = ["report=false", "solver=dhiso_qn", "mixed_precision=true", "tol=1e-9"]
    with LocalStudy(tmp_path, files, ring(list(files)), settings) as study:
        for name, own in keys.items():
            study.start(name, *own[1:])
        assert study.ends() == [0, 0, 0], study.outputs()
    pooled = pooled_fit(rows.astype(float), labels)
    assert model_distance(*weights_of(tmp_path / "south"), pooled.coef_, pooled.intercept_) < 1e-8


def test_two_processes_in_mixed_precision_and_a_resume_by_one(tmp_path):
    keys = [*written("npz")[0], "mixed_precision=true", "agents=4"]
    job = ["data=file", *keys, "tol=1e-9", "device=cpu", "report=false", "hydra.run.dir=first"]
    command([*torchrun(2), *TRAIN, *job, "max_steps=9"], tmp_path)
    assert train(*keys, "resume=first")["status"] == "converged"
    assert_pooled(X)
