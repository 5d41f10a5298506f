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
from torch_hiso.study.disclosure import RowSet, count_packed, must_differ

FORMAT_VERSION = 1
# Among a study's terms, the key of its sites. The other keys are columns.
_SITES = ""
_SCHEMA = (
    "CREATE TABLE secret (key BLOB)",
    "CREATE TABLE studies (id INTEGER PRIMARY KEY, day TEXT, fingerprint TEXT, terms TEXT,"
    " rows BLOB, people BLOB)",
    "CREATE TABLE sets (study INTEGER, origin TEXT, bits BLOB)",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


class Conflict(NamedTuple):
    """With the study of `day`. Either the set `name` is too near one of its own, or it had other
    settings for single sites in the `column`, or else it had other sites.
    """

    day: str
    name: str | None = None
    column: str | None = None


class _Entry(NamedTuple):
    """A study as the ledger has it. `people` numbers the person of each of its `rows`, if known."""

    number: int
    day: str
    fingerprint: str
    terms: str
    rows: bytes
    people: bytes | None


def _row_digests(file: DataFile) -> np.ndarray:
    """[R]: a hash of each row's cells as they are written, in whatever order the columns are."""
    if isinstance(file, RawTable):
        digests = np.zeros(len(file.lines), np.uint64)
        for column in file.columns:
            texts = (cell for block in column.text_blocks() for cell in cells_of(block))
            # Or a study could make new rows of these, by setting another data.encoding.
            cells = [text.encode("ascii", "ignore") for text in texts]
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
        # For each column that the study reads, what its `data.by_site` does to it.
        self.site_edits: dict[str, str] = {}
        # The person of each row of the file, if `data.cluster` names people.
        self.people: np.ndarray | None = None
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
            studies = list(map(_Entry._make, database.execute("SELECT * FROM studies")))
            for study in studies:
                if study.fingerprint == self.fingerprint and study.rows == rows.tobytes():
                    own = study.number
            recorded = "SELECT origin, bits FROM sets WHERE study IS ?"
            # What this very study has asked before, it may ask again.
            asked = set(database.execute(recorded, [own]))
            new = [each for each in sets if (each.origin, each.bits.tobytes()) not in asked]
            earlier_terms: dict[str, dict[str, str]] = {}
            for study in studies:
                theirs = np.frombuffer(study.rows, "<u8")
                if study.number == own or (len(theirs) and not np.isin(theirs, self._keyed).any()):
                    continue
                for term, value in json.loads(study.terms).items():
                    earlier_terms.setdefault(term, {})[value] = study.day
                their_sets = database.execute(recorded, [study.number])
                if name := self._too_near(train, new, study, their_sets, min_count):
                    return Conflict(study.day, name)
            # A site that is left with no rows is as good as absent.
            terms = {_SITES: " ".join(sorted(self.sites) if len(rows) else []), **self.site_edits}
            for term, value in terms.items() if own is None and not other_members else ():
                if (days := earlier_terms.get(term)) and value not in days:
                    return Conflict(max(days.values()), column=term)
            if records:
                if own is None:
                    own = self._record(database, train, rows, terms)
                entries = [(own, each.origin, each.bits.tobytes()) for each in new]
                database.executemany("INSERT INTO sets VALUES (?, ?, ?)", entries)
        return None

    def _record(
        self, database: sqlite3.Connection, train: np.ndarray, rows: np.ndarray, terms: object
    ) -> int | None:
        people = None if self.people is None else self.people[train].astype("<i4").tobytes()
        entry = str(date.today()), self.fingerprint, json.dumps(terms), rows.tobytes(), people
        return database.execute("INSERT INTO studies VALUES (NULL, ?, ?, ?, ?, ?)", entry).lastrowid

    def _too_near(
        self,
        train: np.ndarray,
        sets: Sequence[RowSet],
        study: _Entry,
        their_sets: Iterator[tuple[str, bytes]],
        min_count: int,
    ) -> str | None:
        """The name of one of `sets` that differs from an earlier study's set by too few people."""
        assert self._keyed is not None
        theirs = np.frombuffer(study.rows, "<u8")
        # Both studies' rows have places among those of the file, and those that it has lost since.
        known = np.union1d(self._keyed, theirs)
        in_file, in_theirs = known.searchsorted(self._keyed), known.searchsorted(theirs)
        has_same_rows = np.array_equal(np.sort(in_file[train]), np.sort(in_theirs))

        def placed(places: np.ndarray, bits: np.ndarray) -> np.ndarray:
            members = np.zeros(len(known), np.uint8)
            members[places] = np.unpackbits(bits, count=len(places))
            return np.packbits(members)

        # Either study may know which rows are one person's. Any other row is a person by itself.
        their_people = None if study.people is None else np.frombuffer(study.people, "<i4")
        groupings: list[np.ndarray | None] = []
        for places, people in ((in_file, self.people), (in_theirs, their_people)):
            if people is not None:
                groupings.append(grouping := -2 - np.arange(len(known)))
                grouping[places] = people

        own = [placed(in_file[train], each.bits) for each in sets]
        for origin, bits in their_sets:
            earlier = placed(in_theirs, np.frombuffer(bits, np.uint8))
            for each, members in zip(sets, own, strict=True):
                if must_differ(origin, each.origin, has_same_rows):
                    counts = (count_packed(earlier ^ members, g) for g in groupings or [None])
                    if 0 < min(counts) < min_count:
                        return each.name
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
