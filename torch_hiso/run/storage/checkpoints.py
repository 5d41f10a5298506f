"""Saving a run, a part for each process, and going on from the last checkpoint that is whole."""

import json
import os
import re
import shlex
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_hiso.base.atomic import atomic_write
from torch_hiso.errors import InputError
from torch_hiso.exchange.group import Group, block_starts
from torch_hiso.models.curvature.forms import FORMS
from torch_hiso.run.storage.identity import differences, launch_mark
from torch_hiso.solvers.solver import require_savable
from torch_hiso.solvers.stopping import Snapshot
from torch_hiso.statistics.job import Job

FORMAT_VERSION = 1
_COUNTS = ("steps", "rounds", "bytes_sent", "seconds", "notes")
# The ways in which a run reads its files as an earlier release did.
_READINGS = (
    "plain_words",
    "plain_types",
    "plain_rules",
    "merged_moments",
    "at_risk_from_entry",
    "fills_gaps",
)


@dataclass(frozen=True)
class Part:
    """The state of the agents in `agents`, with tensors on the CPU once read."""

    snapshot: Snapshot
    agents: range
    identity: dict[str, Any]
    overrides: list[str]
    curves: list[dict[str, float]]
    files: dict[str, str] | None = None  # each input file's checksum, by its key
    launches: list[str] = field(default_factory=list)  # the `launch_mark` of each machine
    # The model file that the run began from. Solvers may need that point again, when the file
    # itself has been replaced.
    init: bytes | None = None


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
        "files": part.files,
        "launches": part.launches,
    }
    arrays: dict[str, Any] = {
        f"state.{key}": value.numpy(force=True) for key, value in tensors.items()
    }
    if part.init:
        arrays["init"] = np.frombuffer(part.init, dtype=np.uint8)
    text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with atomic_write(path) as file:
        np.savez(file, format_version=np.int64(FORMAT_VERSION), header=text, **arrays)


def read_part(path: Path) -> Part | None:
    """The part, or None if it is missing, torn or damaged. The zip's checksums tell."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            # A damaged directory may hide arrays, but the zip's last record counts them all.
            file.seek(-12, os.SEEK_END)
            if int.from_bytes(file.read(2), "little") != len(archive) or archive.zip.testzip():
                return None
            version = int(archive["format_version"])
            if version <= FORMAT_VERSION:
                return _build(dict(archive))
    except MemoryError:
        raise
    except Exception:  # zipfile, its codecs and numpy each have their own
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
    others = {key: header[key] for key in ("curves", "files", "launches") if key in header}
    others["init"] = arrays["init"].tobytes() if "init" in arrays else None
    return Part(snapshot, agents, _migrated(header["identity"]), header["overrides"], **others)


def _migrated(identity: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint that lacks a key is of a run that did without it."""
    absent = {
        "agent_sleep": 0,
        "site_intercepts": False,
        "left_out": [],
        "l1": 0,
        "model": "linear",
    }
    family = identity.get("family") or "logistic"
    return absent | dict.fromkeys(_READINGS, True) | identity | {"family": family}


_NAME = re.compile(r"step-(\d+)\.part-\d+-of-(\d+)\.npz")
_KEPT = 2


def _name(step: int, rank: int, size: int) -> str:
    return f"step-{step:08d}.part-{rank}-of-{size}.npz"


def _listing(run: Path) -> dict[Path, tuple[int, int]]:
    """Each part in the run folder, with its step and its run's number of processes."""
    matches = {path: _NAME.fullmatch(path.name) for path in (run / "checkpoints").glob("*.npz")}
    return {path: (int(match[1]), int(match[2])) for path, match in matches.items() if match}


class KeptAllColumns(Exception):
    """The checkpoint is of a run with l2=0 that left no column out, and must go on so."""


def any_part(run: Path) -> Part | None:
    return next(filter(None, map(read_part, _listing(run))), None)


def earlier_readings(part: Part | None, group: Group) -> dict[str, bool]:
    """For each of `_READINGS`, whether a saved run read its files in that earlier way."""
    own = [part is not None and part.identity[key] for key in _READINGS]
    return dict(zip(_READINGS, map(any, zip(*group.gather(own), strict=True)), strict=True))


class Checkpoints:
    """Every process must make the same calls. With `any_form`, a resume takes the saved form."""

    def __init__(
        self,
        job: Job,
        identity: dict[str, Any],
        files: dict[str, str],
        overrides: list[str],
        any_form: bool,
        init: bytes | None = None,
    ) -> None:
        self._any_form = any_form
        self._init = init
        self._job = job
        self._group = job.network.group
        self._identity = identity
        self._overrides = overrides
        self._files = files
        self._launches = sorted(set(self._group.gather(launch_mark())))

    def save(self, run: Path, snapshot: Snapshot, curves: list[dict[str, float]]) -> None:
        rank, size = self._group.rank, self._group.size
        folder = run / "checkpoints"
        own, marks = self._job.network.own, self._launches
        part = Part(snapshot, own, self._identity, self._overrides, curves, self._files, marks)
        part = replace(part, init=self._init)
        with self._group.together():
            require_savable(snapshot.state, self._job.network, self._job.solver)
            folder.mkdir(exist_ok=True)
            write_part(folder / _name(snapshot.steps, rank, size), part)
        # Only now, with every process's part on its disk, may older ones go.
        listing = _listing(run)
        earlier = sorted({step for step, _ in listing.values() if step < snapshot.steps})
        outdated = set(earlier[: 1 - _KEPT])
        for path, (step, _) in listing.items():
            if step in outdated:
                path.unlink(missing_ok=True)

    def load(self, run: Path, only_own: bool = False) -> tuple[Part | None, list[int]]:
        """The newest checkpoint that all processes can read, and the newer steps passed over.

        With `only_own`, it must be of this launch, and not of an older run in the same folder.
        """
        found = self._group.gather(sorted(set(_listing(run).values())))
        skipped: list[int] = []
        for step, size in sorted({tuple(entry) for each in found for entry in each}, reverse=True):
            part = self._assemble(run / "checkpoints", step, size, only_own)
            if all(self._group.gather(part is not None)):
                return part, [newer for newer in skipped if newer > step]
            skipped.append(step)
        return None, skipped

    def _assemble(self, folder: Path, step: int, size: int, only_own: bool) -> Part | None:
        """This process's agents, out of the parts that a run of `size` processes wrote."""
        own, agents = self._job.network.own, self._job.network.graph.agents
        parts = []
        for rank, (start, stop) in enumerate(pairwise(block_starts(agents, size))):
            if start < own.stop and stop > own.start:
                part = read_part(folder / _name(step, rank, size))
                if part is None or (only_own and set(part.launches).isdisjoint(self._launches)):
                    return None
                self._require_same_job(part)
                parts.append(part)
        # The root of the tree may hold more than the other agents do.
        root = self._job.network.graph.tree.root
        fullest = next((part for part in parts if root in part.agents), parts[0]).snapshot.state
        state = {key: self._own_rows(key, value, parts) for key, value in fullest.items()}
        return replace(parts[0], snapshot=replace(parts[0].snapshot, state=state), agents=own)

    def _own_rows(self, key: str, value: Any, parts: list[Part]) -> Any:
        network, solver = self._job.network, self._job.solver
        if not isinstance(value, torch.Tensor):
            return value
        if value.ndim and key not in solver.common_fields:
            first, own = parts[0].agents.start, network.own
            if key in solver.arc_fields:
                first, own = network.graph.adjacency.indptr[first], network.own_arcs
            value = torch.cat([part.snapshot.state[key] for part in parts])
            value = value[own.start - first : own.stop - first]
        return value.to(self._job.problem.x0.device)

    def _require_same_job(self, part: Part) -> None:
        if self._any_form and part.identity.get("curvature") in FORMS:
            # The automatic choice follows the free memory, which may have changed since.
            self._identity["curvature"] = part.identity["curvature"]
            self._job.problem.keep_form(part.identity["curvature"])
        if not part.identity["left_out"] and self._identity.get("left_out"):
            raise KeptAllColumns
        # What a checkpoint of an earlier release did not record can't be compared.
        saved = {"mixed_precision": self._identity["mixed_precision"]} | part.identity
        if self._identity.get("solver.metric") in ("auto", "scalar"):
            # A state of dhiso that holds no metric goes on with its scalar gain.
            saved.setdefault("solver.metric", self._identity["solver.metric"])
        if "solver.bits" in self._identity:
            # Likewise, a state of dhiso_adaptive that has never rounded goes on without.
            saved.setdefault("solver.bits", self._identity["solver.bits"])
        # Whether gaps were filled shows in the rows' checksum, where it matters.
        saved["fills_gaps"] = self._identity["fills_gaps"]
        found = differences({"left_out": []} | self._identity, saved, "now", "in the checkpoint")
        if not found and part.files is not None:
            keys = self._files | part.files
            changed = (key for key in keys if self._files.get(key) != part.files.get(key))
            found = "; ".join(f"the file of {key} has changed" for key in changed)
        if found:
            theirs = [o for o in part.overrides if not o.startswith("resume=")]
            raise InputError(
                f"Can't resume another job: {found}. Give the same files, and that run's "
                f"overrides: {shlex.join(theirs) or 'none'}"
            )
