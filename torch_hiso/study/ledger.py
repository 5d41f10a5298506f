"""A site's record of the sets of rows that its studies have summed.

Two studies whose rows differ by one person give that person away, by subtraction. The ledger is an
SQLite file that knows each row only by a keyed hash of its cells.
"""

import json
import secrets
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import date
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_hiso.base.atomic import private_opener
from torch_hiso.errors import InputError
from torch_hiso.files.cells.raw_table import RawTable, cells_of
from torch_hiso.files.formats import DataFile
from torch_hiso.study.disclosure import RowSet, must_differ

FORMAT_VERSION = 1
_SCHEMA = (
    "CREATE TABLE secret (key BLOB)",
    "CREATE TABLE studies (id INTEGER PRIMARY KEY, day TEXT, fingerprint TEXT, sites TEXT,"
    " rows BLOB)",
    "CREATE TABLE sets (study INTEGER, origin TEXT, bits BLOB)",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


class Conflict(NamedTuple):
    """With the study of `day`. The set `name` is too near one of its own, or is None if that study
    had other `sites`.
    """

    day: str
    sites: list[str]
    name: str | None


def _row_digests(file: DataFile) -> np.ndarray:
    """[R]: a hash of each row's cells as they are written, in whatever order the columns are."""
    if isinstance(file, RawTable):
        digests = np.zeros(len(file.lines), np.uint64)
        for column in file.columns:
            cells = [cell for block in column.text_blocks() for cell in cells_of(block)]
            digests += pd.util.hash_array(np.array(cells, object), categorize=False)
    else:
        matrix = file.matrix
        if isinstance(matrix, np.ndarray):
            rows = (row.tobytes() for row in matrix)
        else:
            parts = (np.split(part, matrix.indptr[1:-1]) for part in (matrix.indices, matrix.data))
            rows = (at.tobytes() + values.tobytes() for at, values in zip(*parts, strict=True))
        digests = _digests(rows, b"")
    # Rows that are alike in every cell are still different people.
    repeats = pd.Series(digests).groupby(digests).cumcount().to_numpy(np.uint64)
    return digests + repeats


def _digests(texts: Iterator[bytes], key: bytes) -> np.ndarray:
    joined = b"".join(blake2b(text, digest_size=8, key=key).digest() for text in texts)
    return np.frombuffer(joined, "<u8")


class Ledger:
    """The file at `path`, as the study with this `fingerprint` and these `sites` uses it."""

    def __init__(self, path: Path, fingerprint: str, sites: list[str]) -> None:
        self.path, self.fingerprint, self.sites = path, fingerprint, sites
        self._digests = np.arange(0)
        self._keyed: np.ndarray | None = None

    def read(self, file: DataFile) -> None:
        """Take the site's file, whose rows `admit` is asked about."""
        self._digests, self._keyed = _row_digests(file), None

    def admit(
        self,
        train: np.ndarray,
        sets: Sequence[RowSet],
        min_count: int,
        other_members: bool,
        records: bool,
    ) -> Conflict | None:
        """Check `sets` of the `train` rows of the file against all earlier studies.

        If there is no conflict and it `records`, they are on the disk when it returns.
        """
        if not (records or self.path.exists()):
            return None
        with self._transaction() as database:
            (key,) = database.execute("SELECT key FROM secret").fetchone()
            if self._keyed is None:
                self._keyed = _digests((row.tobytes() for row in self._digests.astype("<u8")), key)
            rows, own = self._keyed[train], None
            studies = database.execute("SELECT * FROM studies").fetchall()
            for number, _, fingerprint, _, earlier in studies:
                if fingerprint == self.fingerprint and earlier == rows.tobytes():
                    own = number
            recorded = "SELECT origin, bits FROM sets WHERE study IS ?"
            # What this very study has asked before, it may ask again.
            asked = set(database.execute(recorded, [own]))
            new = [each for each in sets if (each.origin, each.bits.tobytes()) not in asked]
            memberships = {}
            for number, day, _, sites, earlier in studies:
                theirs = np.frombuffer(earlier, "<u8")
                if number != own and np.isin(theirs, self._keyed).any():
                    memberships[sites] = day
                    their_sets = database.execute(recorded, [number])
                    if name := _too_near(rows, new, theirs, their_sets, min_count):
                        return Conflict(day, json.loads(sites), name)
            # A site that is left with no rows is as good as absent.
            sites = json.dumps(sorted(self.sites) if len(rows) else [])
            if own is None and memberships and sites not in memberships and not other_members:
                earlier_sites, day = memberships.popitem()
                return Conflict(day, json.loads(earlier_sites), None)
            if records:
                if own is None:
                    entry = str(date.today()), self.fingerprint, sites, rows.tobytes()
                    added = database.execute("INSERT INTO studies VALUES (NULL, ?, ?, ?, ?)", entry)
                    own = added.lastrowid
                entries = [(own, each.origin, each.bits.tobytes()) for each in new]
                database.executemany("INSERT INTO sets VALUES (?, ?, ?)", entries)
        return None

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        """One at a time, so that two studies that start together still see each other."""
        try:
            open(self.path, "ab", opener=private_opener).close()
            with closing(sqlite3.connect(self.path, timeout=60, isolation_level=None)) as database:
                database.execute("PRAGMA fullfsync = ON")
                database.execute("BEGIN IMMEDIATE")
                (version,) = database.execute("PRAGMA user_version").fetchone()
                if version > FORMAT_VERSION:
                    raise InputError(
                        f"The ledger {self.path} has format {version}, which is newer than this "
                        f"torch-hiso reads ({FORMAT_VERSION}). Upgrade torch-hiso."
                    )
                if not version:
                    for statement in _SCHEMA:
                        database.execute(statement)
                    database.execute("INSERT INTO secret VALUES (?)", [secrets.token_bytes(32)])
                yield database
                database.execute("COMMIT")
        except (OSError, sqlite3.DatabaseError) as error:
            raise InputError(
                f"Can't use the ledger {self.path}: {error}. Restore it if it is damaged, or give "
                "policy.ledger a file that this site can write."
            ) from None


def _too_near(
    rows: np.ndarray,
    sets: Sequence[RowSet],
    theirs: np.ndarray,
    their_sets: Iterator[tuple[str, bytes]],
    min_count: int,
) -> str | None:
    """The name of one of `sets` that differs from an earlier study's set by too few rows."""
    shared, here, there = np.intersect1d(rows, theirs, return_indices=True)
    has_same_rows = len(shared) == len(rows) == len(theirs)
    for origin, bits in their_sets:
        members = np.unpackbits(np.frombuffer(bits, np.uint8), count=len(theirs))
        moved = np.zeros(len(rows), np.uint8)
        moved[here] = members[there]
        outside, packed = int(members.sum() - moved.sum()), np.packbits(moved)
        for each in sets:
            if must_differ(origin, each.origin) or (
                not has_same_rows and "all" in (origin, each.origin)
            ):
                difference = outside + int(np.bitwise_count(packed ^ each.bits).sum())
                if 0 < difference < min_count:
                    return each.name
    return None
