"""A site's run folder: whether its journal may be resumed, and what becomes of an earlier run."""

import hashlib
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch_hiso.network.remote.journal import JOURNAL, Journal
from torch_hiso.network.remote.links import NeighbourInOtherRun
from torch_hiso.network.remote.site_log import AUDIT, CONNECTIONS
from torch_hiso.sites.membership import Membership
from torch_hiso.storage import folders
from torch_hiso.support.errors import InputError


@contextmanager
def earlier_run_aside(member: Membership) -> Iterator[None]:
    """It comes back if a neighbour is still in a run, as when `resume` was forgotten."""
    folder, moved = member.launch.folder, None
    if member.site.resume is None:
        if (folder / JOURNAL).exists():
            # This fails if the site is still running there.
            Journal(folder).close()
        if moved := folders.set_aside(folder, (f"{JOURNAL}*", AUDIT, CONNECTIONS)):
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
    for path in list(folder.glob(f"{JOURNAL}*")):
        path.unlink()
    for path in list(moved.iterdir()):
        path.replace(folder / path.name)
    moved.rmdir()


def open_journal(member: Membership) -> Journal:
    site, folder = member.site, member.launch.folder
    if site.resume and Path(site.resume).is_dir() and not Path(site.resume).samefile(folder):
        raise InputError("A site goes on in the folder that resume names. Drop hydra.run.dir.")
    journal = Journal(folder)
    identity = _identity(member)
    if not journal.has_sent():
        if site.resume is not None:
            print(f"{site.resume} shows that nothing was sent, so this site starts afresh.")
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
    own = member.site.data
    with Path(own.path).expanduser().open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    written = {f"this site's data.{key}": repr(value) for key, value in own.written.items()}
    return {"name": member.site.name, "the data file": checksum, **written, **member.terms}
