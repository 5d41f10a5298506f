"""Column names reach every site, so a study must not be able to pass a row off as the header."""

from dataclasses import replace

from torch_hiso.files.cells.raw_table import RawTable
from torch_hiso.files.formats import read_file
from torch_hiso.files.source import Hint, Source
from torch_hiso.settings.data import Dialect, Site
from torch_hiso.sites.membership import Membership
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, listed

# The keys that can change which bytes of a file are taken for its header.
_KEYS = ("skip_lines", "header", "unit_rows", "format", "encoding", "separator")


def header_doubt(member: Membership, names: list[str]) -> tuple[str, str, str] | None:
    """The key, cause and remedy of a refusal, if the `names` that the study reads may be a row."""
    data, own = member.settings.job.data, member.site.data
    dialect = data.by_site.get(member.site.name, Site()).over(data.dialect)
    keys = [key for key in _KEYS if getattr(dialect, key) is not None and key not in own.written]
    if not keys:
        return None
    told = _table(own.path, dialect)
    alone = _table(own.path, replace(dialect, **dict.fromkeys(keys)))
    if told and alone and (told.names == alone.names or len(told.lines) >= len(alone.lines)):
        return None
    given = " and ".join(f"data.{key}" for key in keys)
    return (
        f"data.{keys[0]}",
        f"with the study's {given}, it would send {listed(names)} as the names of its columns, "
        "and they may be a row of its file",
        f"If they are names, repeat the study's {given} on this site's command line.",
    )


def _table(path: str, dialect: Dialect) -> RawTable | None:
    try:
        file = read_file(Source(path, dialect, Hint(), Remarks()))[0]
    except InputError:
        return None
    return file if isinstance(file, RawTable) else None
