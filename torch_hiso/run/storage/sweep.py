"""A job's place in a sweep: what was varied, its name in TensorBoard, and the closing table."""

import io
import json
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TextIO, cast

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from torch_hiso.base.settings.command_line import key_of

_LONGEST_VALUE, _LONGEST_NAME = 40, 200
# TensorBoard has little room for a name, and these keys' values say what they are.
_SELF_EXPLAINING = ("data", "graph", "solver", "split", "dtype")
# The variable that tells a launcher's processes where to leave their lines of the closing table.
_LINES = "HISO_SWEEP_LINES"
# Heading: the field of the result, its unit and its format.
_COLUMNS = {
    "steps": ("steps", 1, ",.0f"),
    "rounds": ("rounds", 1, ",.0f"),
    "MB": ("bytes_sent", 1e6, ",.2f"),
    "seconds": ("seconds", 1, ".2f"),
    "objective": ("objective", 1, ".6g"),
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


def worded(command: Iterable[str]) -> frozenset[str]:
    """The keys for which the sweep's `command` lists a value other than a number or null."""
    parser, keys = OverridesParser.create(), set()
    for word in command:
        with suppress(HydraException):
            override = parser.parse_override(word)
            choices = override.sweep_iterator() if override.is_choice_sweep() else ()
            if any(type(choice) not in (int, float, type(None)) for choice in choices):
                keys.add(key_of(word))
    return frozenset(keys)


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
    worded: frozenset[str] = frozenset()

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
                is_ours = link.is_symlink() and re.match(r"\d+(-|$)", link.name)
                if is_ours and link.resolve() == folder.resolve():
                    link.unlink()
            target = os.path.relpath(folder.resolve(), names.resolve())
            link = names / name.encode()[:_LONGEST_NAME].decode(errors="ignore")
            link.symlink_to(target, target_is_directory=True)
        except OSError:
            # Some file systems have no links, and Windows keeps them for administrators.
            return self.sweep_folder
        return names

    def record(
        self, result: Mapping[str, Any], metric: str = "rounds", board: str = "", cost: str = ""
    ) -> None:
        """Leave the job's line for the closing table, unless it has one."""
        columns = dict(_COLUMNS)
        if metric not in (key for key, _, _ in columns.values()):
            columns[metric] = metric, 1, ".4g"
        cells: dict[str, object] = {"job": self.number}
        cells |= {key: _short(value) for key, value in self.varied.items()}
        cells["status"] = result["status"]
        for heading, (key, unit, style) in columns.items():
            cells[heading] = None if result.get(key) is None else format(result[key] / unit, style)
        # A job on another machine can't reach that folder.
        with suppress(KeyError, OSError):
            path = Path(os.environ[_LINES], f"{self.number}.json")
            with path.open("x") as file:
                json.dump({"cells": cells, "board": board}, file)


@dataclass
class SweepLog:
    """What this process has said, over all the jobs of one command."""

    said: set[str] = field(default_factory=set)

    def is_new(self, text: str) -> bool:
        is_new = text not in self.said
        self.said.add(text)
        return is_new


@contextmanager
def closing_table() -> Iterator[None]:
    """Print a line for each job of a sweep inside, whichever process ran it and however it ends."""
    with TemporaryDirectory(prefix="hiso-sweep-") as folder:
        os.environ[_LINES] = folder
        try:
            yield
        finally:
            del os.environ[_LINES]
            paths = sorted(Path(folder).iterdir(), key=lambda path: int(path.stem))
            lines = [json.loads(text) for path in paths if (text := path.read_text())]
            if lines and os.environ.get("RANK", "0") == "0":
                import pandas as pd

                table = pd.DataFrame([line["cells"] for line in lines]).dropna(axis=1, how="all")
                text = table.fillna("-").to_string(index=False)
                board = max(line["board"] for line in lines)
                print(f"\n{text}\n\n{board}".rstrip(), flush=True)


class _Named(io.TextIOBase):
    """A stream that passes on whole lines, each after a job's number."""

    def __init__(self, stream: TextIO, number: int) -> None:
        self._stream, self._number, self._rest = stream, number, ""

    def write(self, text: str) -> int:
        *lines, self._rest = (self._rest + text).split("\n")
        self._stream.write("".join(f"[job {self._number}] {line}\n" for line in lines))
        self._stream.flush()
        return len(text)


@contextmanager
def named_lines(number: int) -> Iterator[None]:
    """For a job that shares the terminal with others that run at the same time."""
    out, errors = (cast(TextIO, _Named(stream, number)) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(errors):
        yield
