"""From a large float32 .npy file to a model: the time, and the memory beside the file's size."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarking.apart import apart
from benchmarking.scale import TRAIN, command_cost
from benchmarking.sets import embeddings

SHAPE = (500_000, 512, 100)


def _write(folder: str) -> Iterator[None]:
    for name, array in zip("Xy", embeddings(*SHAPE), strict=True):
        np.save(Path(folder, name), array)
    yield None


def large_array(device: str) -> Iterator[str]:
    """The peak counts the file's own pages, which are mapped."""
    with tempfile.TemporaryDirectory() as folder:
        apart(_write, folder)
        size, run = Path(folder, "X.npy").stat().st_size, Path(folder, "run")
        keys = ["data=file", f"data.path='{folder}/X.npy'", f"data.labels='{folder}/y.npy'"]
        seconds, peak = command_cost([*TRAIN, f"hydra.run.dir='{run}'", *keys, f"device={device}"])
        result = json.loads((run / "result.json").read_text())
    yield "array: {:,} × {} in {} classes".format(*SHAPE) + f", {size / 1e9:.2f} GB"
    yield (
        f"  to a model {seconds:6.1f} s {peak / 1e9:5.2f} GB  {result['status']} in "
        f"{result['steps']} steps, {result['seconds']:.1f} s"
    )
