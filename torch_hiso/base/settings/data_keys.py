"""What each `data.*` key may hold."""

import codecs
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from torch_hiso.base.checks import flag, number, one_of, whole_number
from torch_hiso.base.settings.keys import near_name
from torch_hiso.errors import InputError

BUNDLED = ("digits", "breast_cancer", "wine", "mnist")
KINDS = (*BUNDLED, "gaussians", "file", "sites")
SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}

ColumnKey = str | int
Convert = Callable[[Any], Any]
# What a value must be, in words, and the function that checks and converts it. The words replace
# the function's own message, so the functions of support/checks.py are given no key.
Rule = tuple[str, Convert]


def read_data_keys(
    config: Mapping[str, Any], rules: Mapping[str, Rule], prefix: str
) -> dict[str, Any]:
    """The values of `config` that are set, each checked and converted by its entry in `rules`."""
    values = {}
    for key, value in config.items():
        if key not in rules:
            guess = f" Did you mean {prefix}{near}?" if (near := near_name(key, rules)) else ""
            known = ", ".join(rules)
            raise InputError(f"{prefix}{key} is not a key.{guess} The keys are: {known}.")
        wanted, convert = rules[key]
        if value is None or (value == "auto" and wanted.startswith("auto")):
            continue
        try:
            values[key] = convert(value)
        except (TypeError, ValueError, LookupError, OverflowError):
            raise InputError(f"{prefix}{key} must be {wanted}, not {value!r}.") from None
    return values


def columns(key: str, value: Any) -> tuple[ColumnKey, ...]:
    """The columns that a key outside `data`, such as `keep`, lists by name or by index."""
    return read_data_keys({key: value}, {key: _COLUMNS}, "").get(key, ())


def _require(value: Any, holds: bool) -> Any:
    if not holds:
        raise ValueError(value)
    return value


def _auto_or(*names: str) -> Rule:
    return f"auto, {', '.join(names[:-1])} or {names[-1]}", partial(one_of, "", choices=names)


def _whole(least: int) -> Convert:
    return partial(whole_number, "", least=least)


def _list_of(convert: Convert) -> Convert:
    def convert_all(value: Any) -> tuple[Any, ...]:
        is_list = isinstance(value, Sequence) and not isinstance(value, str)
        return tuple(convert(item) for item in (value if is_list else [value]))

    return convert_all


def _scalar(value: Any) -> Any:
    return _require(value, isinstance(value, str | int | float))


def _mapping(key: Convert, item: Convert) -> Convert:
    return lambda value: {
        key(k): item(v) for k, v in _require(value, isinstance(value, Mapping)).items()
    }


def _text(value: Any) -> str:
    return str(_scalar(value))


def _missing(value: Any) -> Any:
    # Hydra reads the mark null as no value.
    marks = _list_of(lambda mark: "null" if mark is None else _text(mark))
    return _mapping(_column, marks)(value) if isinstance(value, Mapping) else marks(value)


def _factor(value: Any) -> float:
    return float(_require(value, type(value) is not bool and 0 < abs(value) < math.inf))


def _path(value: Any) -> str:
    # Hydra reads a file name such as 2024 as a number.
    return str(value if hasattr(value, "__fspath__") else _require(_scalar(value), value != ""))


def _column(value: Any) -> ColumnKey:
    return value if type(value) is int else _text(value)


def _separator(value: Any) -> str:
    mark = SEPARATORS.get(value, value)
    return _require(mark, isinstance(mark, str) and len(mark) == 1 and mark not in '"\r\n')


def _encoding(value: Any) -> str:
    "".encode(str(value))  # fails for codecs that are not for text, such as zip
    return codecs.lookup(str(value)).name


_from_zero = partial(number, "", zero=True)
_COLUMNS = ("a list of column names or indices", _list_of(_column))
_FLAG = ("true or false", partial(flag, ""))
_SWITCH = ("auto, true or false", partial(flag, ""))
# Each names a column that says how a row counts, and is no feature unless data.use lists it.
ROLE_KEYS = ("weights", "exposure", "offset", "time", "entry", "cluster")
KEYS: dict[str, Rule] = {
    "name": (f"one of {', '.join(KINDS)}", partial(one_of, "", choices=KINDS)),
    "path": ("one file's path (for several files, use data=sites and data.paths)", _path),
    "paths": ("a list of paths", _list_of(_path)),
    "test_path": ("one file's path", _path),
    "labels": ("a path, or a list with one for each of data.paths", _list_of(_path)),
    "test_labels": ("one file's path", _path),
    "test_fraction": ("a number that is at least 0 and below 1", partial(_from_zero, below=1)),
    "standardize": _SWITCH,
    "negative": ("a list of labels", _list_of(_scalar)),
    "many_classes": _FLAG,
    "spellings": _auto_or("merge", "keep"),
    **dict.fromkeys(("target", *ROLE_KEYS), ("a column's name, or its index from 0", _column)),
    "drop": _COLUMNS,
    "text": _COLUMNS,
    "numeric": _COLUMNS,
    "use": _COLUMNS,
    "reference": ("a category for each column, as in {ward:east}", _mapping(_column, _scalar)),
    "complete_rows": _FLAG,
    "where": ("a condition in quotes, as in 'age >= 50'", _text),
    "site": ("a column's name, or its index from 0", _column),
    "missing": ("a list of marks, or lists by column, as in {chol:[0]}", _missing),
    "recode": (
        "new values by column and old value, as in {sex:{F:Female,M:Male}}",
        _mapping(_column, _mapping(_text, lambda new: "" if new is None else _text(new))),
    ),
    "by_site": (
        "keys by a file's stem, as in {south:{scale:{fat:0.01}}}",
        _mapping(_text, _mapping(_text, lambda value: value)),
    ),
    "format": _auto_or("table", "libsvm"),
    "encoding": ("auto, or an encoding such as utf-8, cp1251 or gbk", _encoding),
    "separator": ("auto, comma, semicolon, tab, pipe, space or one character", _separator),
    "decimal": _auto_or("point", "comma"),
    "date_order": _auto_or("dmy", "mdy", "ymd"),
    "header": _SWITCH,
    "skip_lines": ("auto, or a whole number from 0", _whole(0)),
    "unit_rows": ("auto, or a whole number from 0", _whole(0)),
    "sheet": ("a sheet's name, or its index from 0", _column),
    "index_base": ("auto, 0 or 1", lambda value: _require(value, _whole(0)(value) <= 1)),
    "rows_per_agent": ("a whole number from 1", _whole(1)),
    "features": ("a whole number from 1", _whole(1)),
    "separation": ("a finite number that is at least 0", _from_zero),
}
_OWN_KEYS = (
    "format encoding separator decimal date_order header skip_lines unit_rows sheet index_base"
)
SITE_KEYS = {key: KEYS[key] for key in ("recode", "missing", *_OWN_KEYS.split())} | {
    "rename": ("new names by old name, as in {gender:sex}", _mapping(_text, _text)),
    "scale": ("factors other than 0 by column, as in {fat:0.01}", _mapping(_column, _factor)),
}
