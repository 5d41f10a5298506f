"""The `data.*` keys, checked and typed."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from torch_hiso.base.remarks import listed, quoted
from torch_hiso.base.settings.data_keys import KEYS, ROLE_KEYS, SITE_KEYS, ColumnKey, read_data_keys
from torch_hiso.errors import InputError

_COMPRESSED = (".gz", ".bz2", ".xz", ".zip")


@dataclass(frozen=True)
class Dialect:
    """How a file is written. Here and below, None stands for `auto` and for `null`."""

    format: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header: bool | None = None
    skip_lines: int | None = None
    unit_rows: int | None = None
    missing: tuple[str, ...] | None = None  # for the columns that have no marks of their own
    sheet: str | int | None = None
    index_base: int | None = None


@dataclass(frozen=True)
class ColumnRoles:
    target: ColumnKey | None = None
    use: tuple[ColumnKey, ...] = ()
    drop: tuple[ColumnKey, ...] = ()
    text: tuple[ColumnKey, ...] = ()
    numeric: tuple[ColumnKey, ...] = ()
    reference: Mapping[ColumnKey, object] = field(default_factory=dict)
    complete_rows: bool = False
    # No keys: whether `use` comes from a formula, and the columns that it has in C().
    by_formula: bool = False
    categorical: tuple[str, ...] = ()
    weights: ColumnKey | None = None
    exposure: ColumnKey | None = None
    offset: ColumnKey | None = None
    time: ColumnKey | None = None
    entry: ColumnKey | None = None
    cluster: ColumnKey | None = None

    @property
    def by_role(self) -> dict[str, ColumnKey]:
        """The column of each of `ROLE_KEYS` that is set."""
        return {key: getattr(self, key) for key in ROLE_KEYS if getattr(self, key) is not None}


@dataclass(frozen=True)
class Edits:
    """What to change in the cells of each column, and in the names of columns."""

    missing: Mapping[ColumnKey, tuple[str, ...]] = field(default_factory=dict)
    recode: Mapping[ColumnKey, Mapping[str, str]] = field(default_factory=dict)  # "" is missing
    scale: Mapping[ColumnKey, float] = field(default_factory=dict)
    rename: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Site:
    """A site's entry in `data.by_site`. Its dialect holds only what the entry sets."""

    dialect: Dialect = Dialect()
    edits: Edits = field(default_factory=Edits)

    def keys_set(self) -> set[str]:
        in_dialect = {key for key, value in vars(self.dialect).items() if value is not None}
        return in_dialect | {key for key, value in vars(self.edits).items() if value}

    def over(self, common: Dialect) -> Dialect:
        """The `common` dialect, with this site's own keys in place of its keys."""
        return replace(common, **{k: v for k, v in vars(self.dialect).items() if v is not None})


@dataclass(frozen=True)
class Classes:
    """How labels become classes, and what share of each is held out."""

    negative: tuple[Any, ...] = ()
    many_classes: bool = False
    spellings: str | None = None
    test_fraction: float = 0.0


@dataclass(frozen=True)
class Gaussians:
    rows_per_agent: int | None = None
    features: int | None = None
    separation: float | None = None


@dataclass(frozen=True)
class Options:
    """The keys of conf/data/base.yaml, in parts."""

    dialect: Dialect
    columns: ColumnRoles
    classes: Classes
    gaussians: Gaussians
    edits: Edits
    by_site: Mapping[str, Site]  # by the name that `site_names` gives
    given: frozenset[str]  # the keys that are set
    name: str = "file"
    path: str | None = None
    paths: tuple[str, ...] = ()
    test_path: str | None = None
    labels: tuple[str, ...] = ()
    test_labels: str | None = None
    standardize: bool | None = None
    where: str | None = None
    site: ColumnKey | None = None
    # No key here: `data/implied.py` copies it from the job.
    formula: str | None = None
    # No key: to resume an early checkpoint, dates, True and <0.1 stay words, as they were then.
    plain_words: bool = False
    # No key: to resume one from before declared order, durations and weights were followed.
    plain_types: bool = False
    # No key: to resume one whose rows were scaled by moments that differ in their last digit.
    merged_moments: bool = False
    # No key: in a study, and with `site`, `paths` are the sites' names, and this gives their files.
    files: Mapping[str, str] = field(default_factory=dict)

    @property
    def site_names(self) -> list[str]:
        """Each file's stem or, where several files share a stem, its path."""
        paths = self.paths or (str(self.path),)
        stems = {path: stem_of(path) if self.site is None else path for path in paths}
        uses = Counter(stems.values())
        return [stems[path] if uses[stems[path]] == 1 else path for path in paths]

    @property
    def label_files(self) -> dict[str | None, str | None]:
        """The file of labels for each of this machine's data files that has one."""
        paths = list(self.files.values()) or list(self.paths) or [str(self.path)]
        return {self.test_path: self.test_labels} | dict(zip(paths, self.labels, strict=False))

    def refuse(self, keys: Iterable[str], reason: str) -> None:
        """Refuse any of `keys` that is set, since it would have no effect."""
        for key in keys:
            if key in self.given:
                raise InputError(f"data.{key} is set, but {reason}.")


def stem_of(path: str) -> str:
    """`north` for `data/north.csv`, and for `north.csv.gz`."""
    file = Path(path)
    return Path(file.stem).stem if file.suffix.lower() in _COMPRESSED else file.stem


def keys_in(*parts: Any) -> list[str]:
    return [key.name for part in parts for key in fields(part)]


def parse_options(config: Mapping[str, Any]) -> Options:
    """Check each value of the `data` config group, and that it suits the kind of data."""
    values = read_data_keys(config, KEYS, "data.")
    parts = (Dialect, ColumnRoles, Classes, Gaussians)
    defaults = {key.name: key.default for part in (*parts, Options) for key in fields(part)}
    given = frozenset(key for key, value in values.items() if value not in (defaults.get(key), {}))
    edits, entries = _take_edits(values), values.pop("by_site", {})
    built: list[Any] = [p(**{k: values.pop(k) for k in keys_in(p) if k in values}) for p in parts]
    options = Options(*built, edits=edits, by_site={}, given=given, **values)  # type: ignore[misc]
    _check_kind(options)
    options = replace(options, by_site={name: _site(name, e) for name, e in entries.items()})
    # The sites of `data.site` are known only once its file is read.
    return options if options.site is not None else replace(options, by_site=sites_by_name(options))


def _take_edits(values: dict[str, Any]) -> Edits:
    """Remove the edits from `values`. A list under `missing` stays, as part of the dialect."""
    return Edits(**{k: values.pop(k) for k in keys_in(Edits) if isinstance(values.get(k), dict)})


def _site(name: str, config: Mapping[str, Any]) -> Site:
    values = read_data_keys(config, SITE_KEYS, f"data.by_site.{name}.")
    edits = _take_edits(values)
    return Site(Dialect(**values), edits)


def sites_by_name(options: Options) -> dict[str, Site]:
    """`by_site` under the names that `site_names` gives."""
    for site in options.by_site.values() if options.site is not None else ():
        for key in sorted(site.keys_set() - {"missing", "recode", "scale"}):
            raise InputError(f"data.by_site sets {key}, but data.site has one file. Remove it.")
    return {_site_name(name, options): site for name, site in options.by_site.items()}


def _site_name(name: str, options: Options) -> str:
    names, paths = options.site_names, options.paths or (str(options.path),)
    found = {
        site
        for site, path in zip(names, paths, strict=True)
        if name == site
        or (options.site is None and name in (path, Path(path).name, Path(path).stem))
    }
    if len(found) != 1:
        raise InputError(
            f"data.by_site names {quoted(name)}, which is not one site. Use one of {listed(names)}."
        )
    return found.pop()


def _check_kind(options: Options) -> None:
    reason = f"data={options.name} does not use it. Remove it, or choose"
    if options.name != "file":
        options.refuse(["path", "site"], f"{reason} data=file")
    elif options.path is None:
        raise InputError("No file was given. Add data.path=FILE.")
    if options.name != "sites":
        options.refuse(["paths"], f"{reason} data=sites")
    elif not options.paths:
        raise InputError("data=sites needs one file an agent. Add 'data.paths=[a.csv,b.csv]'.")
    if options.name not in ("file", "sites"):
        of_files = (
            *keys_in(ColumnRoles, Dialect),
            "test_path",
            "labels",
            "where",
            "spellings",
            "many_classes",
        )
        options.refuse((*of_files, "recode", "by_site"), f"{reason} data=file with data.path=FILE")
    if options.name != "gaussians":
        options.refuse(keys_in(Gaussians), f"{reason} data=gaussians")
    if not options.test_path:
        options.refuse(["test_labels"], "data.test_path is not. Add it")
    if len(options.labels) not in (0, len(options.paths) or 1):
        raise InputError("data.labels must list one file of labels for each data file, in order.")
    if options.test_path and options.classes.test_fraction:
        raise InputError("data.test_path and data.test_fraction are both set. Keep one of them.")
