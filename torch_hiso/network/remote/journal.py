"""Every message that a site has sent or received, on its disk before anything depends on it.

A site's work follows from its file and these messages, so it can be done again after a crash.
"""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from torch_hiso.network.remote.frames import Frame
from torch_hiso.support.errors import InputError

JOURNAL = "journal.sqlite"
# It is in SQLite's `user_version`, where format 1 left 0.
FORMAT_VERSION = 2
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
        f"Can't write to the run folder ({error}). Make room, and start again with resume."
    )


class Journal:
    """`number` counts a link's messages one way. `place` counts those of one lane, and starts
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
        self, peer: str, sent: bool, lost: list, lane: str, place: int
    ) -> tuple[bytes, bool] | None:
        """Its body, and whether there is more."""
        return self._db.execute(
            "SELECT body, more FROM messages "
            "WHERE (peer, sent, lost, lane, place) = (?, ?, ?, ?, ?)",
            [peer, sent, json.dumps(lost), lane, place],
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
