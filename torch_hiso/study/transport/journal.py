"""What a site writes down: each message before it is used, and the logs for its own staff.

A site's work follows from its file and these messages, so it can be done again after a crash.
"""

import hashlib
import json
import os
import sqlite3
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from torch_hiso.base.atomic import private_opener
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import CATALOGUE
from torch_hiso.study.transport.frames import Frame

JOURNAL = "journal.sqlite"
# It is in SQLite's `user_version`, where format 1 left 0. It also stands for the protocol, so raise
# it with any change to what sites send, or to its order.
FORMAT_VERSION = 3
# Only with `fullfsync` does macOS put a transaction on the disk itself.
_SCHEMA = f"""
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;
BEGIN;
CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT);
CREATE TABLE IF NOT EXISTS messages (
    peer TEXT, sent INTEGER, number INTEGER, lost TEXT, lane TEXT, place INTEGER, phase TEXT,
    more INTEGER, body BLOB, note TEXT,
    PRIMARY KEY (peer, sent, number), UNIQUE (peer, sent, lost, lane, place)
);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_FIELDS = ("number", "lost", "lane", "place", "phase", "more", "body", "note")


def format_of(folder: Path) -> int:
    """The format of the journal in `folder`. With none, or an empty one, it is today's."""
    path = folder / JOURNAL
    if not path.exists():
        return FORMAT_VERSION
    with _opening(path), closing(sqlite3.connect(path, timeout=1)) as database:
        if not database.execute("SELECT 1 FROM sqlite_master").fetchone():
            return FORMAT_VERSION
        return database.execute("PRAGMA user_version").fetchone()[0] or 1


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode & 0xFF in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            raise unwritable(error) from None
        raise InputError(
            f"Can't open {path}: {error}. If this site is still running, stop it first. If the "
            "file is damaged, all sites must start again without resume."
        ) from None


def unwritable(error: Exception) -> InputError:
    return InputError(
        f"Can't write to the run folder ({getattr(error, 'strerror', error)}). Make room there, or "
        "allow writing. Then start again with resume, which finishes the run."
    )


class Journal:
    """`number` counts a link's messages one way. `place` counts those of one channel, and starts
    again whenever the set of `lost` links grows. A message goes on in the next
    place while there is `more`. Its `note` is for the audit, and is not sent. Callers take turns.
    """

    def __init__(self, folder: Path) -> None:
        path = folder / JOURNAL
        path.touch(0o600)
        with _opening(path), ExitStack() as stack:
            self._db = sqlite3.connect(path, timeout=1, check_same_thread=False)
            stack.callback(self._db.close)
            self._db.executescript(_SCHEMA)
            stack.pop_all()

    def fact(self, name: str, default: Any = None) -> Any:
        row = self._db.execute("SELECT value FROM facts WHERE name = ?", [name]).fetchone()
        return json.loads(row[0]) if row else default

    def note(self, name: str, value: Any) -> None:
        with self._db:
            self._db.execute("REPLACE INTO facts VALUES (?, ?)", [name, json.dumps(value)])

    def count(self, peer: str, sent: bool) -> int:
        query = "SELECT MAX(number) + 1 FROM messages WHERE peer = ? AND sent = ?"
        return self._db.execute(query, [peer, sent]).fetchone()[0] or 0

    def has_sent(self) -> bool:
        return bool(self._db.execute("SELECT 1 FROM messages WHERE sent LIMIT 1").fetchone())

    def add(self, frames: Iterable[tuple[str, Frame]], sent: bool) -> None:
        rows = [
            (peer, sent, *(json.dumps(frame[k]) if k == "lost" else frame.get(k) for k in _FIELDS))
            for peer, frame in frames
        ]
        with self._db:
            self._db.executemany("INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def part(
        self, peer: str, sent: bool, lost: list, channel: str, place: int
    ) -> tuple[bytes, bool] | None:
        """Its body, and whether there is more."""
        return self._db.execute(
            "SELECT body, more FROM messages "
            "WHERE (peer, sent, lost, lane, place) = (?, ?, ?, ?, ?)",
            [peer, sent, json.dumps(lost), channel, place],
        ).fetchone()

    def sent_frame(self, peer: str, number: int) -> Frame:
        row = self._db.execute(
            f"SELECT {', '.join(_FIELDS)} FROM messages WHERE (peer, sent, number) = (?, 1, ?)",
            [peer, number],
        ).fetchone()
        frame = dict(zip(_FIELDS, row, strict=True))
        return {
            "kind": "data",
            **frame,
            "lost": json.loads(frame["lost"]),
            "more": bool(frame["more"]),
        }

    def clear(self) -> None:
        self._db.executescript("BEGIN; DELETE FROM messages; DELETE FROM facts; COMMIT;")

    def close(self) -> None:
        self._db.close()


AUDIT, CONNECTIONS = "audit.jsonl", "connections.log"
_REPEAT_AFTER = 30


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


class SiteLog:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._said: dict[str, float] = {}

    def _append(self, name: str, line: str, is_synced: bool = False) -> None:
        with self._lock, open(self._folder / name, "ab", opener=private_opener) as file:
            file.write(line.encode(errors="backslashreplace") + b"\n")
            file.flush()
            if is_synced:
                os.fsync(file.fileno())

    def audit(self, peer: str, frame: Frame, size: int, note: str | None) -> None:
        """Call this before the frame leaves, so that a crash can't hide one.

        A data frame's `note` names its messages, and has what this site itself reveals in them.
        """
        line = {"time": _now(), "to": peer, "kind": frame["kind"], "bytes": size}
        if note:
            line |= {key: frame[key] for key in ("phase", "lane", "number")}
            line["sha256"] = hashlib.sha256(frame["body"]).hexdigest()
            line |= {key: value for key, value in json.loads(note).items() if value}
            declared = [CATALOGUE[name] for name in dict.fromkeys(line["messages"])]
            line["what"] = [f"{each.what} ({each.audience})" for each in declared]
        else:
            line["phase"] = "link"
            line["content"] = {key: value for key, value in frame.items() if key != "kind"}
        self._append(AUDIT, json.dumps(line), is_synced=True)

    def note(self, text: str, shown: bool = True) -> None:
        """A line is not repeated at once, so that a persistent caller can't fill the disk."""
        now = time.monotonic()
        with self._lock:
            self._said = {k: at for k, at in self._said.items() if now - at < _REPEAT_AFTER}
            if text in self._said:
                return
            self._said[text] = now
        self._append(CONNECTIONS, f"{_now()} {text}")
        if shown:
            print(text + "\n", end="", file=sys.stderr, flush=True)
