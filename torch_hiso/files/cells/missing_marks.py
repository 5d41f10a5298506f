"""The texts that stand for a missing cell."""

import string
from functools import lru_cache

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


@lru_cache(maxsize=64)
def missing_marks(chosen: tuple[str, ...] | None) -> frozenset[str]:
    """The texts that mean a missing cell, given `data.missing`."""
    return frozenset(("", *(MISSING_MARKS if chosen is None else chosen)))
