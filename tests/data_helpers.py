"""Short ways to write a file and load it."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from torch_hiso.base.settings.data import parse_options
from torch_hiso.base.settings.job import PredictSettings
from torch_hiso.base.settings.keys import read
from torch_hiso.encoding.load import load_dataset
from torch_hiso.errors import DoubtError
from torch_hiso.exchange.steps import Exchange
from torch_hiso.predict import predict
from torch_hiso.run.storage.model_file import save_model


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return str(path)


def load(path, seed=0, **keys):
    config = {"name": "file", "path": str(path), **keys}
    return load_dataset(parse_options(config), agents=1, seed=seed, own=range(1))


def load_sites(paths, seed=0, **keys):
    config = {"name": "sites", "paths": [str(path) for path in paths], **keys}
    return load_dataset(parse_options(config), agents=len(paths), seed=seed, own=range(len(paths)))


def load_in_processes(configs, blocks):
    """Load with one thread for each block of agents. Returns the datasets and all that was sent."""
    barrier = threading.Barrier(len(blocks), timeout=30)
    slots, sent = [None] * len(blocks), []

    def run(rank):
        def gather(payload):
            slots[rank] = json.dumps(payload, allow_nan=False)
            sent.append(slots[rank])
            barrier.wait()
            payloads = [json.loads(slot) for slot in slots]
            barrier.wait()
            return payloads

        agents = blocks[-1].stop
        return load_dataset(
            parse_options(configs[rank]),
            agents=agents,
            seed=0,
            own=blocks[rank],
            exchange_of=partial(Exchange, gather=gather),
        )

    with ThreadPoolExecutor(len(blocks)) as pool:
        return list(pool.map(run, range(len(blocks)))), "\n".join(sent)


def dense(features):
    return features.toarray() if sparse.issparse(features) else features


def lines_of(dataset):
    return list(map(str, dataset.remarks))


def report(dataset):
    return "\n".join(lines_of(dataset))


def patients(rows=60, seed=0):
    """A clean table with numbers, text and a label."""
    generator = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": generator.integers(20, 90, rows),
            "town": generator.choice(["Genève", "New York", "Oslo"], rows),
            "dose": generator.normal(0, 2000, rows).round(2),
            "outcome": generator.choice(["ill", "well"], rows),
        }
    )


def encoded_by_pandas(frame):
    """Unstandardised features: means in the gaps, and text one-hot in the column's place."""
    blocks = [
        column.fillna(column.mean()) if column.dtype.kind in "fi" else pd.get_dummies(column)
        for _, column in frame.items()
    ]
    return pd.concat(blocks, axis=1).to_numpy(dtype=float)


def case(name):
    """A small file of a kind that people save, with made-up values."""
    return Path(__file__).parent / "files" / "cases" / name


def raw(path, **keys):
    """Unstandardised rows of one file, or of a list of sites."""
    return (load_sites if isinstance(path, list) else load)(path, standardize=False, **keys)


def labels_of(dataset):
    return dataset.encoding.classes[dataset.train.labels].tolist()


def field_of(dataset, name):
    return next(field for field in dataset.encoding.layout.fields if field.name == name)


def warnings_of(dataset):
    return [str(remark) for remark in dataset.remarks if remark.level == "warning"]


def doubts_of(path, **keys):
    """The doubts that stop `raw`, each as a line."""
    try:
        raw(path, **keys)
    except DoubtError as error:
        return [line[2:] for line in str(error).splitlines() if line.startswith("- ")]
    return []


def predicted(dataset, folder, path, keep=None, **keys):
    """Run predict with seeded weights. Returns its table, what it printed, and a function that
    gives the last class's probabilities for the features that the file should have made."""
    width, classes = dataset.encoding.layout.width, len(dataset.encoding.classes)
    assert classes == 2
    size = np.abs(dense(dataset.train.features)).max(axis=0) + 1
    weights = np.random.default_rng(0).normal(size=(1, width)) / size
    save_model(folder / "model.npz", dataset.encoding, weights, np.zeros(1))
    settings = {"model": folder / "model.npz", "output": folder / "out.csv", "keep": keep}
    printed = predict(read(PredictSettings, settings | {"data": {"path": str(path), **keys}}))
    table = pd.read_csv(folder / "out.csv", dtype=str, keep_default_na=False)
    return table, "\n".join(printed), lambda rows: expit(np.asarray(rows, float) @ weights[0])


def assert_predicts(dataset, folder, path, features, **keys):
    """That predict turns the file into `features`. Returns what it printed."""
    table, printed, expected = predicted(dataset, folder, path, **keys)
    np.testing.assert_allclose(
        table.iloc[:, -1].replace("", "nan").astype(float), expected(features), atol=1e-12
    )
    return printed
