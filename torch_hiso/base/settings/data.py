"""The `data.*` keys, checked and typed."""

import codecs
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

from torch_hiso.base.checks import flag, number, one_of, switch, whole_number
from torch_hiso.base.remarks import listed, quoted
from torch_hiso.base.settings.keys import Check, Settings, group_of, keys_of, read
from torch_hiso.errors import InputError

BUNDLED = ("digits", "breast_cancer", "wine", "mnist")
KINDS = (*BUNDLED, "gaussians", "file", "sites")
# Each names a column that says how a row counts, and is no feature unless data.use lists it.
ROLE_KEYS = ("weights", "exposure", "offset", "time", "entry", "cluster")
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}
_COMPRESSED = (".gz", ".bz2", ".xz", ".zip")

ColumnKey = str | int


def _refusal(key: str, value: Any, wanted: str) -> InputError:
    return InputError(f"{key} is {value!r}. Set it to {wanted}.")


def _auto_or(check: Check, **limits: Any) -> Check:
    def check_unless_auto(key: str, value: Any) -> Any:
        try:
            return None if value == "auto" else check(key, value, **limits)
        except InputError as error:
            raise InputError(f"{error} Or set it to auto.") from None

    return check_unless_auto


def _list_of(check: Check) -> Check:
    def check_each(key: str, value: Any) -> tuple[Any, ...]:
        is_list = isinstance(value, Sequence) and not isinstance(value, str)
        return tuple(check(f"each of {key}", each) for each in (value if is_list else [value]))

    return check_each


def _mapping(check_name: Check, check: Check, wanted: str) -> Check:
    def check_each(key: str, value: Any) -> dict[Any, Any]:
        if not isinstance(value, Mapping):
            raise _refusal(key, value, wanted)
        return {check_name(key, name): check(f"{key}.{name}", v) for name, v in value.items()}

    return check_each


def _scalar(key: str, value: Any, wanted: str = "one word or number") -> Any:
    if not isinstance(value, str | int | float):
        raise _refusal(key, value, wanted)
    return value


def _text(key: str, value: Any, wanted: str = "one word or number") -> str:
    return str(_scalar(key, value, wanted))


def _column(key: str, value: Any, of: str = "a column") -> ColumnKey:
    return value if type(value) is int else _text(key, value, f"{of}'s name, or its index from 0")


def _path(key: str, value: Any) -> str:
    # Hydra reads a file name such as 2024 as a number.
    if not isinstance(value, str | int | float | PathLike) or value == "":
        raise _refusal(key, value, "one file's path (for several, use data=sites and data.paths)")
    return str(value)


def _switch(key: str, value: Any) -> bool | None:
    return None if switch(key, value) == "auto" else value


def _factor(key: str, value: Any) -> float:
    if type(value) not in (int, float) or not 0 < abs(value) < math.inf:
        raise _refusal(key, value, "a number other than 0")
    return float(value)


def _index_base(key: str, value: Any) -> int:
    if type(value) is not int or value not in (0, 1):
        raise _refusal(key, value, "0 or 1")
    return value


def _separator(key: str, value: Any) -> str:
    mark = _SEPARATORS.get(str(value), value)
    if not isinstance(mark, str) or len(mark) != 1 or mark in '"\r\n':
        raise _refusal(key, value, "comma, semicolon, tab, pipe, space or one character")
    return mark


def _encoding(key: str, value: Any) -> str:
    try:
        "".encode(str(value))  # fails for codecs that are not for text, such as zip
    except (LookupError, ValueError):
        raise _refusal(key, value, "an encoding such as utf-8, cp1252 or gbk") from None
    return codecs.lookup(str(value)).name


# Hydra reads the mark null as no value.
_marks = _list_of(lambda key, mark: "null" if mark is None else _text(key, mark))


def _common_marks(key: str, value: Any) -> tuple[str, ...] | None:
    return None if isinstance(value, Mapping) else _marks(key, value)


def _marks_by_column(key: str, value: Any) -> dict[ColumnKey, tuple[str, ...]]:
    lists = value if isinstance(value, Mapping) else {}
    return {_column(key, name): _marks(f"{key}.{name}", marks) for name, marks in lists.items()}


columns = _list_of(_column)
_references = _mapping(_column, _scalar, "a category for each column, as in {ward:east}")
_new_values = _mapping(
    _text,
    lambda key, new: "" if new is None else _text(key, new),
    "new values by old value, as in {F:Female,M:Male}",
)
_recodes = _mapping(_column, _new_values, "new values by column, as in {sex:{F:Female,M:Male}}")
_factors = _mapping(_column, _factor, "factors by column, as in {fat:0.01}")
_new_names = _mapping(_text, _text, "new names by old name, as in {gender:sex}")
_Column = Annotated[ColumnKey | None, _column]
_Columns = Annotated[tuple[ColumnKey, ...], columns]
_Path = Annotated[str | None, _path]
_Paths = Annotated[tuple[str, ...], _list_of(_path)]


@dataclass(frozen=True)
class Dialect:
    """How a file is written. Here and below, None stands for `auto` and for `null`."""

    format: Annotated[str | None, _auto_or(one_of, choices=("table", "libsvm"))] = None
    encoding: Annotated[str | None, _auto_or(_encoding)] = None
    separator: Annotated[str | None, _auto_or(_separator)] = None
    decimal: Annotated[str | None, _auto_or(one_of, choices=("point", "comma"))] = None
    date_order: Annotated[str | None, _auto_or(one_of, choices=("dmy", "mdy", "ymd"))] = None
    header: Annotated[bool | None, _switch] = None
    skip_lines: Annotated[int | None, _auto_or(whole_number, least=0)] = None
    unit_rows: Annotated[int | None, _auto_or(whole_number, least=0)] = None
    # These marks are for the columns that have none of their own in `Edits`.
    missing: Annotated[tuple[str, ...] | None, _common_marks] = None
    sheet: Annotated[str | int | None, partial(_column, of="a sheet")] = None
    index_base: Annotated[int | None, _auto_or(_index_base)] = None


@dataclass(frozen=True)
class ColumnRoles:
    target: _Column = None
    use: _Columns = ()
    drop: _Columns = ()
    text: _Columns = ()
    numeric: _Columns = ()
    reference: Annotated[Mapping[ColumnKey, object], _references] = field(default_factory=dict)
    complete_rows: Annotated[bool | None, flag] = None  # None is true with inference or a formula
    weights: _Column = None
    exposure: _Column = None
    offset: _Column = None
    time: _Column = None
    entry: _Column = None
    cluster: _Column = None
    weight_kind: Annotated[str | None, _auto_or(one_of, choices=("frequency", "sampling"))] = None
    entry_rule: Literal["after", "from"] = "after"
    _: KW_ONLY
    by_formula: bool = False  # `use` comes from a formula
    categorical: tuple[str, ...] = ()  # the columns that it has in C()

    @property
    def by_role(self) -> dict[str, ColumnKey]:
        """The column of each of `ROLE_KEYS` that is set."""
        return {key: getattr(self, key) for key in ROLE_KEYS if getattr(self, key) is not None}


@dataclass(frozen=True)
class Edits:
    """What to change in the cells of each column, and in the names of columns."""

    missing: Annotated[Mapping[ColumnKey, tuple[str, ...]], _marks_by_column] = field(
        default_factory=dict
    )
    # A new value of "" is a missing cell.
    recode: Annotated[Mapping[ColumnKey, Mapping[str, str]], _recodes] = field(default_factory=dict)
    scale: Annotated[Mapping[ColumnKey, float], _factors] = field(default_factory=dict)
    rename: Annotated[Mapping[str, str], _new_names] = field(default_factory=dict)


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


def read_site(key: str, value: Any) -> Site:
    return _read_set_keys(Site, key, value, keys_of(Site))


def _read_set_keys(kind: type[Settings], key: str, value: Any, known: Collection[str]) -> Settings:
    """Under `data`, null leaves any key as it is."""
    values = {name: each for name, each in group_of(key, value, known).items() if each is not None}
    return read(kind, values, f"{key}.")


_sites = _mapping(_text, read_site, "keys by a file's stem, as in {south:{scale:{fat:0.01}}}")


@dataclass(frozen=True)
class Classes:
    """How labels become classes, and what share of each is held out."""

    negative: Annotated[tuple[Any, ...], _list_of(_scalar)] = ()
    many_classes: bool = False
    spellings: Annotated[str | None, _auto_or(one_of, choices=("merge", "keep"))] = None
    test_fraction: Annotated[float, partial(number, zero=True, below=1)] = 0.0


@dataclass(frozen=True)
class Gaussians:
    rows_per_agent: Annotated[int | None, partial(whole_number, least=1)] = None
    features: Annotated[int | None, partial(whole_number, least=1)] = None
    separation: Annotated[float | None, partial(number, zero=True)] = None


@dataclass(frozen=True)
class Options:
    """The keys of conf/data/base.yaml, in parts."""

    dialect: Dialect
    columns: ColumnRoles
    classes: Classes
    gaussians: Gaussians
    edits: Edits
    # By the name that `site_names` gives.
    by_site: Annotated[Mapping[str, Site], _sites] = field(default_factory=dict)
    name: Annotated[str, partial(one_of, choices=KINDS)] = "file"
    path: _Path = None
    paths: _Paths = ()
    test_path: _Path = None
    labels: _Paths = ()
    test_labels: _Path = None
    standardize: Annotated[bool | None, _switch] = None
    where: Annotated[str | None, partial(_text, wanted="a condition in quotes: 'age >= 50'")] = None
    site: _Column = None
    accept: _Columns = ()  # the columns that are right as they were read, in spite of a doubt
    _: KW_ONLY
    given: frozenset[str] = frozenset()  # the keys that are set
    formula: str | None = None  # copied from the job
    is_resumed: bool = False  # its rows must be as before, so no doubt stops it
    # To resume an early checkpoint, dates, True and <0.1 stay words, as they were then.
    plain_words: bool = False
    # To resume one from before declared order, durations and weights were followed.
    plain_types: bool = False
    # To resume one whose rows were scaled by moments that differ in their last digit.
    merged_moments: bool = False
    # To resume one from before shares, spellings and round-off were recognised.
    plain_rules: bool = False
    # In a study, and with `site`, `paths` are the sites' names, and this gives their files.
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


# Only a site renames or scales its columns.
KEYS = [key for key in keys_of(Options) if key not in ("rename", "scale")]


def parse_options(config: Mapping[str, Any]) -> Options:
    """Check each value of the `data` config group, and that it suits the kind of data."""
    options = _read_set_keys(Options, "data", config, KEYS)
    parts = (options.dialect, options.columns, options.classes, options.gaussians, options.edits)
    given = frozenset(
        key.name
        for part in (options, *parts)
        for key in fields(part)
        if key.name in KEYS and getattr(part, key.name) not in (key.default, {})
    )
    if not options.columns.complete_rows:  # any data may keep all its rows
        given -= {"complete_rows"}
    options = replace(options, given=given)
    _check_kind(options)
    # The sites of `data.site` are known only once its file is read.
    return options if options.site is not None else replace(options, by_site=sites_by_name(options))


def sites_by_name(options: Options) -> dict[str, Site]:
    """`by_site` under the names that `site_names` gives."""
    keys = {key for site in options.by_site.values() for key in site.keys_set()}
    if options.site is not None and (others := keys - {"missing", "recode", "scale"}):
        raise InputError(f"data.by_site sets {min(others)}, but data.site has one file. Remove it.")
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
        of_files = [*keys_of(ColumnRoles), *keys_of(Dialect), "test_path", "labels", "where"]
        of_files += ["spellings", "many_classes", "recode", "by_site", "accept"]
        options.refuse(of_files, f"{reason} data=file with data.path=FILE")
    if options.name != "gaussians":
        options.refuse(keys_of(Gaussians), f"{reason} data=gaussians")
    if not options.test_path:
        options.refuse(["test_labels"], "data.test_path is not. Add it")
    if len(options.labels) not in (0, len(options.paths) or 1):
        raise InputError("data.labels must list one file of labels for each data file, in order.")
    if options.test_path and options.classes.test_fraction:
        raise InputError("data.test_path and data.test_fraction are both set. Keep one of them.")
