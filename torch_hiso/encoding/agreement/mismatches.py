"""Doubts and warnings about sites that seem to code one thing in different ways.

They rest on the summaries that sites have already shared, so every process finds the same ones.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from torch_hiso.base.remarks import Remarks, listed, quoted
from torch_hiso.encoding.agreement.setup import Setup, pool
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.spelling import spelling_key

_LEAST_SHARE = 0.2  # of a site's rows, in values that another site lacks
_LEAST_COUNT = 3  # a value with fewer rows is rare, and may be absent anywhere
_FEW_VALUES = 5  # among so few, a value that is written in two ways shows at any share
_CHANCE = 0.01
_MOST_GROUPS = 30
_LEAST_VALUES = 5  # a site's mean of fewer says nothing


@dataclass(frozen=True)
class _Group:
    """The sites that have the same set of values."""

    sites: list[str]
    counts: Counter[str]

    def lacked_by(self, other: "_Group") -> list[str]:
        """Its values that `other` lacks, the commonest first. A small site has no rare ones."""
        least = min(_LEAST_COUNT, max(self.counts.values()))
        return [v for v, n in self.counts.most_common() if n >= least and v not in other.counts]

    def describe(self, written: Mapping[str, str]) -> str:
        values = sorted(written[value] for value in self.counts)
        return f"{listed(values, 5)} at {listed(self.sites, 3, str)}"

    def share(self, values: list[str]) -> float:
        return sum(self.counts[value] for value in values) / self.counts.total()


def compare_values(
    what: str, column: str, by_site: Sequence[Mapping[str, int]], setup: Setup
) -> None:
    """Object if two sites each have common labels, or categories, that the other lacks."""
    names, spellings = setup.exchange.site_names, setup.options.classes.spellings
    members: dict[frozenset[str], list[int]] = {}
    keyed = [pool({spelling_key(v, spellings): n} for v, n in site.items()) for site in by_site]
    for site, counts in enumerate(keyed):
        if counts:
            members.setdefault(frozenset(counts), []).append(site)
    groups = [_Group([names[s] for s in g], pool(keyed[s] for s in g)) for g in members.values()]
    largest = sorted(groups, key=lambda group: -group.counts.total())[:_MOST_GROUPS]
    texts: dict[str, str] = {}
    for a, b in combinations([group for group in groups if group in largest], 2):
        if level := _difference(a, b, groups):
            written = {spelling_key(value, spellings): value for site in by_site for value in site}
            has = [g.describe(written) for g in (a, b)]
            texts.setdefault(
                level,
                f"The {what} has {has[0]}, but {has[1]}. If they mean the same, match them with "
                "data.recode, or with a site's own recode in data.by_site.",
            )
            if level == "doubt":
                return setup.remarks.doubt(column, texts[level])
    if "warning" in texts:
        setup.remarks.warning("values", f"the {what}", texts["warning"])
    elif texts:
        setup.remarks.notice("values", f"the {what}", texts["notice"])


def _difference(a: _Group, b: _Group, groups: list[_Group]) -> str | None:
    """Whether two groups' values deserve a "doubt", a "warning", a "notice" or nothing."""
    ours, theirs = a.lacked_by(b), b.lacked_by(a)
    # A site that has both shows that they are two things.
    if not (ours and theirs) or any(ours[0] in g.counts and theirs[0] in g.counts for g in groups):
        return None
    our_share, their_share = a.share(ours), b.share(theirs)
    are_common, sizes = min(our_share, their_share) >= _LEAST_SHARE, (len(a.counts), len(b.counts))
    alike = any(_are_alike(x, y) for x in ours[:_MOST_GROUPS] for y in theirs[:_MOST_GROUPS])
    if min(sizes) == 1:
        # A site may well hold one value alone, so it must look like another way to write one.
        return "doubt" if are_common and alike else None
    by_chance = (1 - our_share) ** b.counts.total() * (1 - their_share) ** a.counts.total()
    if by_chance >= _CHANCE or max(*a.counts.values(), *b.counts.values()) == 1:
        return None
    # Sites that agree on two values seem to have one code, and only to see different cases.
    agree = len(a.counts.keys() & b.counts.keys()) > 1
    if alike and (are_common or max(sizes) <= _FEW_VALUES):
        return "doubt"
    # Many sites with a few classes each are a skewed split, and a site may have its own wards.
    varied = [group.counts for group in groups if len(group.counts) > 1]
    is_two_codes = len(varied) == 2 or len(set().union(*varied)) <= max(sizes) + 1
    if sizes == (2, 2) or _are_shifted(a, b):
        return "doubt" if is_two_codes else "warning"
    if are_common and not agree:
        return "warning"
    return "notice" if are_common else None


def _are_shifted(a: _Group, b: _Group) -> bool:
    """As codes from 0 and codes from 1 are."""
    if not all(map(is_number, [*a.counts, *b.counts])):
        return False
    low, high = sorted(sorted(map(float, group.counts)) for group in (a, b))
    return low[0] == 0 and [value + 1 for value in low] == high


def _are_alike(x: str, y: str) -> bool:
    """As F and Female are, or as a number may be the code of a word."""
    if is_number(x) or is_number(y):
        return is_number(x) != is_number(y)
    short, long = sorted((x.lower(), y.lower()), key=len)
    return len(short) <= 3 and long.startswith(short) and long.isalpha()


@dataclass(frozen=True)
class _Level:
    site: str
    count: float
    mean: float
    deviation: float

    def is_coded(self, low: int, high: int = 1) -> bool:
        """Whether it has the variance that the values `low` and `high` alone would give."""
        variance = (self.mean - low) * (high - self.mean)
        return math.isclose(self.deviation**2, variance, rel_tol=1e-9, abs_tol=1e-12)

    def size(self, errors: float) -> float:
        """The mean's magnitude, moved by that many standard errors."""
        return abs(self.mean) + errors * self.deviation / math.sqrt(self.count)


def compare_levels(
    column: str, by_site: Sequence[Sequence[float]], names: Sequence[str], remarks: Remarks
) -> None:
    """Object if a site's numbers suggest other units. Each has a count, a mean and squares."""
    levels = [
        _Level(name, count, mean, math.sqrt(squares / count))
        for name, (count, mean, squares) in zip(names, by_site, strict=True)
        if count >= _LEAST_VALUES
    ]
    if len(levels) < 2:
        return
    usual = sorted(levels, key=lambda level: abs(level.mean))[len(levels) // 2]
    if odd := [level for level in levels if level is not usual and _are_apart(level, usual)]:
        means = listed(odd, 3, lambda level: f"{level.mean:.4g} at {level.site}")
        if not odd[0].mean and not odd[0].deviation:
            remedy = "If 0 means missing there, list it for the column in data.missing"
        else:
            remedy = "If the units or the codes differ, use scale or recode in data.by_site"
        text = (
            f"The column {quoted(column)} has a mean of {means}, but {usual.mean:.4g} at "
            f"{usual.site}. {remedy}; data.recode changes values at every site."
        )
        if any(_are_other_codes(level, usual) or _are_other_units(level, usual) for level in odd):
            remarks.doubt(column, text)
        else:
            remarks.warning("levels", f"the column {quoted(column)}", text)
        return
    clean = max(levels, key=lambda level: abs(level.mean) / (level.deviation or math.inf))
    if odd := [level for level in levels if _has_stand_ins(level, clean)]:
        spreads = listed(
            [*odd[:3], clean], 4, lambda x: f"{x.mean:.4g} ± {x.deviation:.3g} at {x.site}"
        )
        text = (
            f"The column {quoted(column)} is {spreads}. If a number such as 0 or -999 means "
            f"missing at {odd[0].site}, list it for the column in data.missing."
        )
        remarks.warning("stand-ins", f"the column {quoted(column)}", text)


def _has_stand_ins(level: _Level, clean: _Level) -> bool:
    """Whether `level` looks like `clean`, which stays far above 0, with numbers for its gaps."""
    if min(level.count, clean.count) < 20 or not clean.mean > 3 * clean.deviation > 0:
        return False
    if level.deviation > 2 * clean.mean and level.mean < clean.mean:
        return True
    if clean.mean < 10:  # it may be a code
        return False
    if not 0 < level.mean < 0.85 * clean.mean or level.deviation < 1.5 * clean.deviation:
        return False
    # Zeros change neither the sum of the values nor that of their squares.
    ours, theirs = (x.mean + x.deviation**2 / x.mean for x in (level, clean))
    return math.isclose(ours, theirs, rel_tol=0.1)


def _are_other_codes(a: _Level, b: _Level) -> bool:
    """As 0 and 1 at one site, and 1 and 2 or -1 and 1 at the other."""
    pairs = ((a, b), (b, a)) if a.deviation and b.deviation else ()
    return any(x.is_coded(0) and (y.is_coded(1, 2) or y.is_coded(-1)) for x, y in pairs)


def _are_other_units(a: _Level, b: _Level) -> bool:
    """Whether the spread grows with the mean, as it does if the unit is another."""
    low, high = sorted((a, b), key=lambda level: abs(level.mean))
    if not (low.mean and low.deviation):
        return False
    means, spreads = abs(high.mean / low.mean), high.deviation / low.deviation
    is_far = high.size(-2) > 8 * low.size(2) and spreads > 4
    return is_far or (means > 2 and 0.6 < spreads / means < 1.6)


def _are_apart(a: _Level, b: _Level) -> bool:
    low, high = sorted((a, b), key=lambda level: abs(level.mean))
    if low.is_coded(0) and high.is_coded(0):
        return False  # any share of ones is honest
    if not (low.deviation or high.deviation):
        return False  # a fact about the site itself
    if _are_other_codes(a, b):
        return True
    if not (low.mean or low.deviation):
        return abs(high.mean) > high.deviation  # zeros would be rare at the other site
    gap = abs(high.mean - low.mean)
    is_shifted = abs(high.mean) > 2 * abs(low.mean) and gap > 1.5 * (low.deviation + high.deviation)
    narrow, wide = sorted((a.deviation, b.deviation))
    is_wider = min(a.count, b.count) >= 20 and wide > 50 * narrow > 1e-6 * abs(low.mean)
    return is_shifted or is_wider or high.size(-2) > 6 * low.size(2)
