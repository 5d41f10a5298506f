"""A site's run folder: whether its journal may be resumed, and what becomes of an earlier run."""

import hashlib
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch_hiso.base.atomic import atomic_write
from torch_hiso.errors import InputError
from torch_hiso.run.storage import folders
from torch_hiso.run.storage.identity import input_files
from torch_hiso.study.briefing import AUDIT_PAGE
from torch_hiso.study.membership import Membership
from torch_hiso.study.transport.journal import (
    AUDIT,
    CONNECTIONS,
    FORMAT_VERSION,
    JOURNAL,
    Journal,
    format_of,
)
from torch_hiso.study.transport.links import NeighbourInOtherRun

SECRET = "masks.secret"
_POLICY_IN_MESSAGES = ("min_count", "min_cell", "max_categories", "columns")


@contextmanager
def earlier_run_aside(member: Membership) -> Iterator[None]:
    """It comes back if a neighbour is still in a run, as when `resume` was forgotten."""
    folder, moved = member.launch.folder, None
    _require_own_folder(member)
    names = (*folders.RESULTS, folders.REPORT, JOURNAL, AUDIT, AUDIT_PAGE, CONNECTIONS, SECRET)
    own = range(member.rank, member.rank + 1)
    folders.require_free(folder, names, input_files(member.settings.job, own))
    folders.remove_unfinished(folder)
    version = format_of(folder)
    if member.site.resume is not None and version > FORMAT_VERSION:
        raise InputError(
            f"The journal in {member.site.resume} has format {version}, which is newer than this "
            f"torch-hiso reads ({FORMAT_VERSION}). Upgrade torch-hiso."
        )
    if member.site.resume is not None and version < FORMAT_VERSION:
        how = "sums without masks" if version == 1 else "other messages, in another order"
        print(
            f"The journal in {member.site.resume} is of an earlier protocol, which sent {how}. "
            "Its messages can't be used, so the study starts afresh. All sites must do the same."
        )
    starts_afresh = member.site.resume is None or version < FORMAT_VERSION
    if starts_afresh and (moved := folders.set_aside(folder)):
        print(f"Moved an earlier run's files to {folders.portable(moved)}.")
    try:
        yield
    except NeighbourInOtherRun:
        if moved and (moved / JOURNAL).exists():
            _put_back(moved, folder)
            print(f"Moved the earlier run's files back to {folders.portable(folder)}.")
        raise


def _put_back(moved: Path, folder: Path) -> None:
    for name in (AUDIT, CONNECTIONS):
        if (folder / name).exists():
            with (moved / name).open("ab") as file:
                file.write((folder / name).read_bytes())
    shutil.rmtree(folder / ".hydra")
    (folder / AUDIT_PAGE).unlink(missing_ok=True)
    for path in folders.own_files(folder, folders.JOURNAL_FILES):
        path.unlink()
    for path in list(moved.iterdir()):
        path.replace(folder / path.name)
    moved.rmdir()


def _require_own_folder(member: Membership) -> None:
    resume = member.site.resume
    if resume and Path(resume).is_dir() and not Path(resume).samefile(member.launch.folder):
        raise InputError("A site goes on in the folder that resume names. Drop hydra.run.dir.")


def run_secret(folder: Path, journal: Journal) -> bytes | None:
    """The secret behind this run's masks, or None if the study has ended and it was deleted."""
    path = folder / SECRET
    if not journal.has_sent():
        with atomic_write(path, is_private=True) as file:
            file.write(secrets.token_bytes(32))
        return path.read_bytes()
    if path.exists() and len(secret := path.read_bytes()) == 32:
        return secret
    if journal.fact("done"):
        return None
    raise InputError(
        f"Can't resume without {path}, which is deleted when a study stops for good. Start all "
        "sites again without resume."
    )


def forget_secrets(folder: Path) -> None:
    """This run's, and those of the runs that it took the place of."""
    for path in (folder / SECRET, *folder.glob(f"earlier-*/{SECRET}")):
        path.unlink(missing_ok=True)


def open_journal(member: Membership) -> Journal:
    site, folder = member.site, member.launch.folder
    journal = Journal(folder)
    identity = _identity(member)
    if not journal.has_sent():
        if site.resume is not None:
            print(f"{site.resume} has no message to go on from, so this site starts afresh.")
        if journal.fact("identity") != identity:
            journal.clear()
            journal.note("identity", identity)
        return journal
    before = journal.fact("identity")
    if changed := [key for key in before | identity if before.get(key) != identity.get(key)]:
        journal.close()
        raise InputError(
            f"Can't resume, because this has changed: {', '.join(changed[:5])}. Put it back, or "
            "start all sites again without resume."
        )
    print("Resuming: the steps so far are done again from the journal, and not sent again.")
    return journal


def _identity(member: Membership) -> dict[str, Any]:
    """All that the site's messages follow from."""
    own, policy = member.site.data, member.site.policy
    identity = {"name": member.site.name, "the data file": _checksum(own.path)}
    identity["the file of labels"] = "".join(map(_checksum, own.labels))
    identity |= {f"this site's data.{key}": repr(value) for key, value in own.written.items()}
    # The other sites were told the counts, and go by them.
    identity |= {f"policy.{key}": repr(getattr(policy, key)) for key in _POLICY_IN_MESSAGES}
    return {**identity, **member.terms}


def _checksum(path: str) -> str:
    with Path(path).expanduser().open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
