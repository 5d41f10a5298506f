"""Where a run writes: one folder for all its processes, kept across restarts and resumes."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

import psutil
from omegaconf import OmegaConf

from torch_hiso.base.settings.command_line import WrittenSettings, key_of
from torch_hiso.run.storage.sweep import SweepJob, SweepLog

EVENT_FILES = "events.out.tfevents.*"
REPORT = "report.html"
TABLES = ("coefficients.csv", "covariance.csv", "table1.csv")
_OUTPUTS = (
    "result.json",
    "model.npz",
    *TABLES,
    REPORT,
    "checkpoints",
    ".hydra",
    EVENT_FILES,
)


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


@cache
def _run_folder(resume: object) -> str:
    if resume is not None and Path(str(resume)).is_dir():
        return str(resume)
    # torchrun is one process for all its workers, and the same after it restarts them.
    owner = psutil.Process(os.getppid() if "TORCHELASTIC_RUN_ID" in os.environ else os.getpid())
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


def set_aside(folder: Path, more: tuple[str, ...] = ()) -> Path | None:
    """Move an earlier run's outputs into a subfolder, so that none is lost or taken for ours."""
    earlier = [path for pattern in _OUTPUTS + more for path in folder.glob(pattern)]
    if not earlier:
        return None
    target = next(path for n in count(1) if not (path := folder / f"earlier-{n}").exists())
    target.mkdir(exist_ok=True)
    for path in earlier:
        # Another machine that shares the folder may be doing the same.
        with suppress(FileNotFoundError):
            path.rename(target / path.name)
    return target


def save_settings(folder: Path, record: WrittenSettings) -> None:
    """As Hydra would, but only once the job is accepted, so that a refused one overwrites none."""
    (folder / ".hydra").mkdir(exist_ok=True)
    (folder / ".hydra/config.yaml").write_text(record.yaml, "utf-8")
    (folder / ".hydra/overrides.yaml").write_text(OmegaConf.to_yaml(record.overrides), "utf-8")
