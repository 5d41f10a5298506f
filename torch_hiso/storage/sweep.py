"""A job's place in a sweep: what was varied, its name in TensorBoard, and the closing table."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from torch_hiso.settings.admission import key_of

_LONGEST_VALUE, _LONGEST_NAME = 40, 200
# TensorBoard has little room for a name, and these keys' values say what they are.
_SELF_EXPLAINING = ("data", "graph", "solver", "split", "dtype")
# Heading: the field of the result, its unit and its format.
_COLUMNS = {
    "steps": ("steps", 1, ",.0f"),
    "rounds": ("rounds", 1, ",.0f"),
    "MB": ("bytes_sent", 1e6, ",.2f"),
    "seconds": ("seconds", 1, ".2f"),
    "gradient": ("grad_norm", 1, ".1e"),
    "distance": ("distance", 1, ".1e"),
    **{name: (f"test_{name}", 1, ".4f") for name in ("accuracy", "r2", "deviance", "concordance")},
}


def varied(overrides: Sequence[str], command: Iterable[str]) -> dict[str, str]:
    """Those of a job's `overrides` to which the sweep's `command` did not give one plain value."""
    parser, is_swept = OverridesParser.create(), {}
    for word in command:
        with suppress(HydraException):
            is_swept[key_of(word)] = parser.parse_override(word).is_sweep_override()
    return {key_of(o): o.partition("=")[2] for o in overrides if is_swept.get(key_of(o), True)}


def _short(value: str) -> str:
    """A sweeper draws numbers of 17 digits, and paths differ at their ends."""
    if re.fullmatch(r"-?\d+\.\d{7,}(e.*)?", value):
        return f"{float(value):.6g}"
    return value if len(value) <= _LONGEST_VALUE else "..." + value[3 - _LONGEST_VALUE :]


@dataclass(frozen=True)
class SweepJob:
    sweep_folder: Path
    number: int
    varied: Mapping[str, str]

    def link(self, folder: Path) -> Path:
        """Name the run, and return the folder to give TensorBoard.

        TensorBoard calls a run by its folder, and users' scripts know that by its number. So the
        names are links.
        """
        names = self.sweep_folder / "by_name"
        words = ",".join(
            _short(value) if key in _SELF_EXPLAINING else f"{key}={_short(value)}"
            for key, value in self.varied.items()
        )
        name = re.sub(r"[^\w.,=+\[\]-]", "_", f"{self.number}-{words}".rstrip("-"))
        try:
            names.mkdir(exist_ok=True)
            for link in names.iterdir():
                if link.is_symlink() and link.resolve() == folder.resolve():
                    link.unlink()
            target = os.path.relpath(folder.resolve(), names.resolve())
            link = names / name.encode()[:_LONGEST_NAME].decode(errors="ignore")
            link.symlink_to(target, target_is_directory=True)
        except OSError:
            # Some file systems have no links, and Windows keeps them for administrators.
            return self.sweep_folder
        return names


@dataclass
class SweepLog:
    """What this process has run and said, over all the jobs of one command."""

    said: set[str] = field(default_factory=set)
    jobs: dict[int, tuple[SweepJob, Mapping[str, Any]]] = field(default_factory=dict)
    board_command: str = ""

    def is_new(self, text: str) -> bool:
        is_new = text not in self.said
        self.said.add(text)
        return is_new

    def table(self) -> str:
        """One line for each job of the sweep."""
        import pandas as pd

        rows = [
            {"job": job.number}
            | {key: _short(value) for key, value in job.varied.items()}
            | {"status": result["status"]}
            | {
                heading: None if result.get(key) is None else format(result[key] / unit, style)
                for heading, (key, unit, style) in _COLUMNS.items()
            }
            for job, result in self.jobs.values()
        ]
        table = pd.DataFrame(rows).dropna(axis=1, how="all").fillna("-")
        return f"\n{table.to_string(index=False)}\n\n{self.board_command}".rstrip()
