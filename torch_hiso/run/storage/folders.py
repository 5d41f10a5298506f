"""Where a run writes: one folder for all its processes, kept across restarts and resumes."""

import os
import re
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock, Timeout
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torch_hiso.base.atomic import atomic_write, remove_partials
from torch_hiso.base.settings.command_line import WrittenSettings, key_of
from torch_hiso.errors import InputError
from torch_hiso.run.storage.sweep import SweepJob, SweepLog

EVENT_FILES = "events.out.tfevents.*"
REPORT = "report.html"
TABLES = ("coefficients.csv", "covariance.csv", "table1.csv")
CURVES = "curves.csv"
RESULTS = ("result.json", "model.npz", *TABLES, CURVES)
SWEEP_FILES = ("summary.csv", "curves.png")
PARTS = "checkpoints/step-*.part-*-of-*.npz"
SETTINGS = ".hydra"
LOCK = ".torch-hiso.lock"
_OUR_KEYS = rb"\A(?=.*split_alpha)(?=.*link_loss)"
# What the head of a run's file has held in every release. Users' own files have such names too.
_HEADS = {
    "result.json": rb'\A\{\n  "(?=.*"bytes_sent")(?=.*"consensus_error")',
    "model.npz": rb"\APK.{28}format_version\.npy.*(coef|module)\.npy",
    "coefficients.csv": rb"\Aterm,class,",
    "table1.csv": rb"\Avariable,category,outcome,count,",
    CURVES: rb"\Astep,rounds,bytes,seconds,convergence/objective[,\n]",
    REPORT: rb"a torch-hiso report</title>",
    PARTS: rb"",
    EVENT_FILES: _OUR_KEYS + rb"|convergence/grad_norm.{0,999}traffic/bytes_sent",
    "journal.sqlite": rb"\A(SQLite format 3.{4081})?\Z|CREATE TABLE facts ",
    "audit.jsonl": rb'\A(\Z|\{"time": "[^"]+", "to": )',
    "audit.html": rb"a torch-hiso audit</title>",
    "connections.log": rb"\A(\Z|[\d-]{10}T[\d:.]{12}\+00:00 )",
    "masks.secret": rb"\A.{32}\Z",
}
JOURNAL_FILES = tuple(f"journal.sqlite{ending}" for ending in ("", "-wal", "-shm", "-journal"))
_OUTPUTS = (*_HEADS, *JOURNAL_FILES[1:], "covariance.csv", SETTINGS)
_SWEEP_HEADS = {
    "multirun.yaml": rb"\A\Z|\Ahydra:.*\n  runtime:.*split_alpha",
    "summary.csv": rb"\Ajob,[^\n]*status,message,folder",
    "curves.png": rb"\A\x89PNG.{0,999}a torch-hiso figure",
}
_HEAD_BYTES = 2**20


@dataclass(frozen=True)
class Launch:
    """What Hydra knows of this job, beside its settings."""

    folder: Path
    # The folder's name was not given outright, so it may differ from one machine to the next.
    is_time_stamped: bool
    record: WrittenSettings
    sweep_job: SweepJob | None = None
    sweep_log: SweepLog = field(default_factory=SweepLog)
    # Those of Hydra's flags that say where the settings come from.
    flags: tuple[str, ...] = ()
    module: str = "train"


def launcher() -> psutil.Process:
    """This process, or torchrun, which is one for all its workers and outlives their restarts."""
    process = psutil.Process()
    with suppress(psutil.Error):
        while "TORCHELASTIC_RUN_ID" in process.environ() and (parent := process.parent()):
            process = parent
    return process


@cache
def _run_folder(resume: object) -> str:
    if resume is not None and Path(str(resume)).is_dir():
        return str(resume)
    owner = launcher()
    started = time.strftime("%Y-%m-%d/%H-%M-%S", time.localtime(owner.create_time()))
    return f"outputs/{started}-{owner.pid}"


def _typed(key: str, *, _root_: Any) -> str | None:
    """`--cfg hydra` resolves without the job's keys, but still has its overrides."""
    overrides = OmegaConf.select(_root_, "hydra.overrides.task", default=[])
    given = {key_of(override): override.partition("=")[2].strip("'\"") for override in overrides}
    return given.get(key) or None


OmegaConf.register_new_resolver("run_folder", _run_folder, replace=True)
OmegaConf.register_new_resolver("typed", _typed, replace=True)


def portable(folder: Path) -> str:
    """`folder` from the working directory if it lies inside, else as it is."""
    return str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder)


def move_to(own: Path, agreed: Path) -> None:
    """Use the `agreed` folder in place of the empty one that Hydra made."""
    agreed.mkdir(parents=True, exist_ok=True)
    if own.resolve() != agreed.resolve():
        with suppress(OSError):
            own.rmdir()


class FolderInUse(InputError):
    """Another process holds the run folder."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system lets go of the lock if this process is killed."""
    lock = FileLock(folder / LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise FolderInUse(
            f"Another run is still running in {portable(folder)}. Wait for it, stop it, or choose "
            "another hydra.run.dir."
        ) from None
    except OSError as error:
        raise InputError(
            f"Can't write to the run folder {portable(folder)}: {error.strerror}. Mend that, or "
            "choose another hydra.run.dir."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / LOCK).unlink()
        lock.release()


def own_files(folder: Path, patterns: Iterable[str] = _OUTPUTS) -> list[Path]:
    """Those of the files that a run wrote."""
    return [path for name in patterns for path in sorted(folder.glob(name)) if _is_own(path, name)]


def _is_own(path: Path, pattern: str) -> bool:
    if pattern == SETTINGS:
        return _head_has(path / "config.yaml", _OUR_KEYS)
    if pattern in JOURNAL_FILES[1:]:
        return bool(own_files(path.parent, ["journal.sqlite"]))
    if pattern == "covariance.csv":
        # Any table of covariances may start as ours does, but ours comes with standard errors.
        table = path.with_name("coefficients.csv")
        return _head_has(table, rb"\Aterm,class,[\w,]*std_error") and _head_has(path, rb"\Aterm,")
    return _head_has(path, (_HEADS | _SWEEP_HEADS)[pattern])


def _head_has(path: Path, pattern: bytes) -> bool:
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        return bool(re.search(pattern, file.read(_HEAD_BYTES), re.DOTALL))


def require_free(folder: Path, names: Iterable[str], inputs: Mapping[str, Path]) -> None:
    """Refuse a run whose files, of these `names`, would take the place of a user's or an input."""
    own = own_files(folder)
    for key, source in inputs.items():
        if source.exists() and any(map(source.samefile, own)):
            raise InputError(
                f"{key}={source} is a file of the earlier run in {portable(folder)}, which this "
                "run would replace. Choose another hydra.run.dir."
            )
    paths = [folder / name for name in names]
    if folder / SETTINGS not in own:
        paths += [folder / SETTINGS / name for name in ("config.yaml", "overrides.yaml")]
    paths += filter(Path.is_file, [folder / "checkpoints", folder / SETTINGS])
    if taken := [path for path in paths if os.path.lexists(path) and path not in own]:
        raise InputError(
            f"This run would overwrite {', '.join(map(portable, taken))}, which no run wrote. Move "
            "or rename that, or choose another hydra.run.dir."
        )


class SweepFolderCheck(Callback):
    """Hydra writes multirun.yaml before the first job starts."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        for name in _SWEEP_HEADS:
            path = Path(config.hydra.sweep.dir, name)
            if os.path.lexists(path) and not _is_own(path, name):
                # Hydra would turn an error into a warning.
                sys.exit(
                    f"error: This sweep would overwrite {path}, which no sweep wrote. Move or "
                    "rename that, or choose another hydra.sweep.dir."
                )


def remove_unfinished(folder: Path) -> None:
    """What a killed run was still writing. Only for one who holds the folder."""
    for pattern in (*_OUTPUTS, f"{SETTINGS}/*.yaml"):
        remove_partials(folder, pattern)


def set_aside(folder: Path, patterns: Iterable[str] = _OUTPUTS) -> Path | None:
    """Move an earlier run's outputs into a subfolder, so that none is lost or taken for ours."""
    if not (earlier := own_files(folder, patterns)):
        return None
    target = next(path for n in count(1) if not os.path.lexists(path := folder / f"earlier-{n}"))
    for path in earlier:
        moved = target / path.relative_to(folder)
        moved.parent.mkdir(parents=True, exist_ok=True)
        path.rename(moved)
    return target


def save_settings(folder: Path, record: WrittenSettings) -> None:
    """As Hydra would, but only once the job is accepted, so that a refused one overwrites none."""
    (folder / SETTINGS).mkdir(exist_ok=True)
    for name, text in (("config", record.yaml), ("overrides", OmegaConf.to_yaml(record.overrides))):
        with atomic_write(folder / SETTINGS / f"{name}.yaml") as file:
            file.write(text.encode())
