"""When two cells, labels or column names mean the same in spite of their spelling, or nothing."""

import re
import string
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache

from torch_hiso.files.cells.numbers import is_number, number_name, read_number

_WORD_MARKS = ("?", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
# What SAS, Stata, SPSS and spreadsheets write. Models of format 1 may have them as categories.
PROGRAMS_MARKS = (".", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?")
MISSING_MARKS = (*_WORD_MARKS, *PROGRAMS_MARKS)
# The further missing codes of SAS and Stata.
LETTER_MARKS = frozenset(f".{letter}" for letter in string.ascii_letters + "_")
_RARER_MARKS = (
    *("..", "NaT", "NAN", "-nan", "-NaN", "Null", "n.a.", "N.A.", "N/a", "#NULL", "#SPILL!"),
    *("#CALC!", "#NV", "#N/D", "#N/B", "#WERT!", "#VALEUR!", "#¡VALOR!", "#VALOR!", "#VALORE!"),
)
# Gaps among numbers, but fair categories among words.
PLACEHOLDERS = frozenset(
    {"-", "--", "–", "—", "None", *PROGRAMS_MARKS, *LETTER_MARKS, *_RARER_MARKS}
)


_UNKNOWN = re.compile(
    r"unk(?:nown|n)?|missing|refus(?:ed|al)|declined|pending|tbd|n[./]? ?[ar]\.?|\?+|-+|blank"
    r"|not[ _](?:known|done|measured|recorded|reported|available|applicable|stated|tested|asked)"
    r"|(?:don.?t|do not) know|no (?:answer|data|response|result)|prefer not .*|unlabell?ed",
    re.I,
)


def says_unknown(text: str) -> bool:
    """Whether a word says that a value is not known, as "refused" and "[Not Reported]" do."""
    return bool(_UNKNOWN.fullmatch(text.strip("[]()")))


@lru_cache(maxsize=64)
def missing_marks(chosen: tuple[str, ...] | None) -> frozenset[str]:
    """The texts that mean a missing cell, given `data.missing`."""
    return frozenset(("", *(MISSING_MARKS if chosen is None else chosen)))


FLAGS = {"false": "0", "true": "1"}
_INVISIBLE = "\x00\x1a\u200b\u200e\u200f\ufeff"


def tidy(text: str) -> str:
    """Drop what nobody can see: padding, and the difference between two ways to store an accent."""
    text = text.strip().strip(_INVISIBLE).strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def tidy_row(cells: list[str]) -> list[str]:
    text = "".join(cells)
    return list(map(str.strip if text.isascii() and text.isprintable() else tidy, cells))


def value_name(value: object) -> str:
    """The name of a label or category: `1`, `1.0` and `+1` share one."""
    text = tidy(str(value))
    return number_name(float(text)) if is_number(text) else text


def _cased_key(name: str) -> str:
    key = "".join(unicodedata.normalize("NFKC", name).split())
    key = key.removesuffix(".") or key
    # A number that still has its own spelling, such as 042, is a code.
    return key if key == name else value_name(key)


def loose_key(name: str) -> str:
    """What is left of a name without its case, its spaces and a final full stop."""
    return _cased_key(name).casefold()


def _flag_key(name: str) -> str:
    return FLAGS.get(key := loose_key(name), key)


def _value_key(name: str) -> str:
    return _flag_key(value_name(name))


def spelling_key(name: str, policy: str | None = None) -> str:
    """What the spellings of one value share. `policy` is `data.spellings`."""
    if policy == "keep":
        return name
    key = loose_key(name)
    # Case carries meaning in short codes: the letters a and A, the genotypes Aa and AA.
    if policy is None and len(key) <= 2 and key not in ("no", "ok"):
        return _cased_key(name)
    return FLAGS.get(key, key)


def without_float_zeros(names: Sequence[str]) -> list[str]:
    """1 and 2 for 1.0 and 2.0, if all the numbers end so: pandas writes them so beside gaps."""
    if not all(name.endswith(".0") for name in names if is_number(name)):
        return list(names)
    return [name.removesuffix(".0") if is_number(name) else name for name in names]


@lru_cache(maxsize=2**16)
def column_key(name: str) -> str:
    """What the spellings of a column's name share: `Body mass`, `body-mass` and `body_mass`."""
    return re.sub(r"[_.-]", "", loose_key(value_name(name))) or name


_KEYS = (_cased_key, loose_key, _flag_key)


class Vocabulary:
    """Finds a name in a list: exactly, or else loosely where only one entry fits."""

    def __init__(self, names: Sequence[str], keys: Sequence[Callable[[str], str]] = _KEYS) -> None:
        self._names = names
        self._exact = {name: index for index, name in enumerate(names)}
        self._keys = keys
        self._loose: list[dict[str, int]] = []

    def find(self, name: str) -> int:
        """The index of `name`, or -1."""
        if name in self._exact:
            return self._exact[name]
        self._loose = self._loose or [self._index_by(key) for key in self._keys]
        for key, indices in zip(self._keys, self._loose, strict=True):
            if key(name) in indices:
                return indices[key(name)]
        return -1

    def _index_by(self, key: Callable[[str], str]) -> dict[str, int]:
        indices: dict[str, int] = {}
        for index, entry in enumerate(map(key, self._names)):
            indices[entry] = -1 if entry in indices else index
        return indices


def find_value(names: Sequence[str], value: object) -> int:
    """The index of a value that a user typed, which Hydra may have read as a number, or -1."""
    return Vocabulary(names, (*_KEYS, _value_key)).find(tidy(str(value)))


def group_spellings(counts: Mapping[str, int], policy: str | None) -> list[list[str]]:
    """Group the names that mean one value, the commonest first. `policy` is `data.spellings`."""
    groups = defaultdict(list)
    for name in sorted(counts, key=lambda name: (-counts[name], name)):
        groups[spelling_key(name, policy)].append(name)
    return list(groups.values())


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Sorted by value if all are numbers, and else as text."""
    names = sorted(names)
    return sorted(names, key=float) if all(map(is_number, names)) else names


def case_twins(names: Iterable[str]) -> list[str]:
    """The first set of names that differ only in their spelling, or an empty list."""
    groups = group_spellings(dict.fromkeys(names, 1), "merge")
    return next((group for group in groups if len(group) > 1), [])


class Recoder:
    """Applies each recoding in turn, and each only once, so that {1:0,2:1} shifts both values."""

    def __init__(self, recodes: Sequence[Mapping[str, str]], verbatim: bool = False) -> None:
        self._verbatim = verbatim
        self._stages = [(recode, {self._key(old): old for old in recode}) for recode in recodes]
        self.met: set[str] = set()

    def _key(self, text: str) -> str:
        text = tidy(text)
        if self._verbatim:
            return spelling_key(text)
        reading = read_number(text)
        if reading and reading.bare:
            return number_name(reading.point or reading.comma or 0.0)
        return spelling_key(text)

    def __call__(self, *names: str) -> str | None:
        """The new value of a cell that goes by any of `names`, or None if it has none."""
        new = None
        for recode, loosely in self._stages:
            found = (name if name in recode else loosely.get(self._key(name)) for name in names)
            if (old := next((old for old in found if old is not None), None)) is not None:
                self.met.add(old)
                new = tidy(recode[old])
                names = (new,)
        return new
