"""Checks of users' settings, so that every key is refused in the same words."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from torch_hiso.errors import InputError


def whole_number(key: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{key} is {value!r}. Set it to a whole number, {least} or more.")
    return int(value)


def number(
    key: str, value: Any, *, zero: bool = False, below: float = math.inf, infinite: bool = False
) -> float:
    """Return `value` if it is above 0 and under `below`; `zero` and `infinite` allow the ends."""
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        if 0 < real < below or (zero and real == 0) or (infinite and real == math.inf):
            return real
    lowest = "0 or more" if zero else "above 0"
    highest = "" if below == math.inf else f" and below {below:g}"
    raise InputError(f"{key} is {value!r}. Set it to a number, {lowest}{highest}.")


def one_of(key: str, value: Any, choices: Iterable[str]) -> str:
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise InputError(f"{key} is {value!r}. Set it to one of: {', '.join(names)}.")
    return value


def switch(key: str, value: Any) -> bool | str:
    """Return `value` if it is true, false or "auto"."""
    if isinstance(value, str) and value == "auto":
        return value
    try:
        return flag(key, value)
    except InputError:
        raise InputError(f"{key} is {value!r}. Set it to auto, true or false.") from None


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} is {value!r}. Set it to true or false.")
    return value
