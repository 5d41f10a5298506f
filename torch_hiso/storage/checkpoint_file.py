"""One process's part of a checkpoint, as an .npz with no pickle. docs/checkpoints.md has it."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_hiso.engine.observer import Snapshot
from torch_hiso.support.atomic import atomic_write
from torch_hiso.support.errors import InputError

FORMAT_VERSION = 1
_COUNTS = ("steps", "rounds", "bytes_sent", "seconds", "notes")


@dataclass(frozen=True)
class Part:
    """The state of the agents in `agents`, with tensors on the CPU once read."""

    snapshot: Snapshot
    agents: range
    identity: dict[str, Any]
    overrides: list[str]
    curves: list[dict[str, float]]


def write_part(path: Path, part: Part) -> None:
    state = {key: value for key, value in part.snapshot.state.items() if not key.startswith("_")}
    tensors = {key: value for key, value in state.items() if isinstance(value, torch.Tensor)}
    header = {
        "snapshot": {key: getattr(part.snapshot, key) for key in _COUNTS},
        "numbers": {key: value for key, value in state.items() if key not in tensors},
        "agents": [int(part.agents.start), int(part.agents.stop)],
        "identity": part.identity,
        "overrides": part.overrides,
        "curves": part.curves,
    }
    arrays: dict[str, Any] = {
        f"state.{key}": value.numpy(force=True) for key, value in tensors.items()
    }
    text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with atomic_write(path) as file:
        np.savez(file, format_version=np.int64(FORMAT_VERSION), header=text, **arrays)


def read_part(path: Path) -> Part | None:
    """The part, or None if it is missing, torn or damaged. The zip's checksums tell."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            version = int(archive["format_version"])
            if version <= FORMAT_VERSION:
                return _build(dict(archive))
    except (OSError, EOFError, KeyError, TypeError, ValueError, RuntimeError, zipfile.BadZipFile):
        return None
    raise InputError(
        f"{path} has format version {version}, which is newer than this torch-hiso reads "
        f"({FORMAT_VERSION}). Upgrade torch-hiso."
    )


def _build(arrays: dict[str, np.ndarray]) -> Part:
    header = json.loads(arrays["header"].tobytes())
    # torch.tensor copies into memory aligned as the run's own was, which some kernels' bits follow.
    tensors = {
        key.removeprefix("state."): torch.tensor(arrays.pop(key))
        for key in list(arrays)
        if key.startswith("state.")
    }
    snapshot = Snapshot(header["numbers"] | tensors, **header["snapshot"])
    agents = range(*header["agents"])
    return Part(snapshot, agents, header["identity"], header["overrides"], header["curves"])
