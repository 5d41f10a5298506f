"""A job's place in a sweep: its name in TensorBoard, its log, and what it reports at its end."""

import io
import json
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TextIO, cast

from torch_hiso.base.atomic import atomic_write

LOG = "train.log"
_LONGEST_VALUE, _LONGEST_NAME = 40, 200
# A name has little room, and these keys' values say what they are.
_SELF_EXPLAINING = ("data", "graph", "model", "solver", "split", "dtype")
# What the curves tell of a run that was cut short.
_SO_FAR = (
    "status",
    "steps",
    "rounds",
    "bytes_sent",
    "seconds",
    "objective",
    "grad_norm",
    "distance",
)


def short(value: str) -> str:
    """A sweeper draws numbers of 17 digits, and paths differ at their ends."""
    if re.fullmatch(r"-?\d+\.\d{7,}(e.*)?", value):
        return f"{float(value):.6g}"
    return value if len(value) <= _LONGEST_VALUE else "..." + value[3 - _LONGEST_VALUE :]


def named(varied: Mapping[str, str], separator: str) -> str:
    return separator.join(
        short(value) if key in _SELF_EXPLAINING else f"{key}={short(value)}"
        for key, value in varied.items()
    )


@dataclass(kw_only=True)
class JobRecord:
    """What the sweep learns of a job, whichever process ran it.

    `swept` are the keys that the sweep varies, and `varied` this job's values of them. `result` has
    the plain fields of result.json. Jobs with the same `cost` have the same minimum.
    """

    number: int
    folder: str
    overrides: Mapping[str, str]
    swept: Sequence[str]
    varied: Mapping[str, str]
    result: Mapping[str, Any] = field(default_factory=dict)
    message: str = ""
    metric: str = "rounds"
    board: str = ""
    cost: str = ""
    tol: float | None = None
    dtype: str = "float64"

    @property
    def has_ended(self) -> bool:
        return self.result["status"] not in ("failed", "interrupted")


@dataclass(kw_only=True)
class SweepJob(JobRecord):
    """`worded` are the keys for which the sweep lists a value other than a number or null."""

    sweep_folder: Path
    worded: Sequence[str] = ()

    def link(self, folder: Path) -> Path:
        """Name the run, and return the folder to give TensorBoard.

        TensorBoard calls a run by its folder, and users' scripts know that by its number. So the
        names are links.
        """
        names = self.sweep_folder / "by_name"
        name = re.sub(
            r"[^\w.,=+\[\]-]", "_", f"{self.number}-{named(self.varied, ',')}".rstrip("-")
        )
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

    def record(self, result: Mapping[str, Any], metric: str, board: str, cost: str = "") -> None:
        self.metric, self.board, self.cost = metric, board, cost
        self.result = {k: v for k, v in result.items() if not isinstance(v, list | dict)}
        if not self.has_ended:
            self.result = {key: result.get(key) for key in _SO_FAR}

    def report(self, records: Path) -> None:
        """Leave the record where the sweep will look for it."""
        self.result = self.result or {"status": "failed" if self.message else "interrupted"}
        records.mkdir(parents=True, exist_ok=True)
        with atomic_write(records / f"{self.number}.json") as file:
            file.write(
                json.dumps({f.name: getattr(self, f.name) for f in fields(JobRecord)}).encode()
            )


@dataclass
class SweepLog:
    """What this process has said, over all the jobs of one command."""

    said: set[str] = field(default_factory=set)

    def is_new(self, text: str) -> bool:
        is_new = text not in self.said
        self.said.add(text)
        return is_new


class _Copied(io.TextIOBase):
    """A stream that also writes to a log."""

    def __init__(self, stream: TextIO, log: Path) -> None:
        self._stream, self._log = stream, log

    def write(self, text: str) -> int:
        # A progress bar is drawn with carriage returns. A full disk is for the run to report.
        if "\r" not in text:
            with suppress(OSError), self._log.open("a", encoding="utf-8", errors="replace") as log:
                log.write(text)
        return self._stream.write(text)

    def flush(self) -> None:
        self._stream.flush()

    def isatty(self) -> bool:
        return self._stream.isatty()

    def fileno(self) -> int:
        return self._stream.fileno()


@contextmanager
def logged(folder: Path) -> Iterator[None]:
    """Add all that is printed inside to the folder's log."""
    out, errors = (cast(TextIO, _Copied(s, folder / LOG)) for s in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(errors):
        yield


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
