"""Tests of whether sums over a site's rows could be about a few people.

They go by the values that a study makes of the rows, and not by how it wrote them, since
`exp(-1000 * (age - 28)**2)` picks out the same person as `age == 28`. They are rules of thumb.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

# A few rows hold nearly all of something if they leave the others less than this share of it.
_REST = 0.1
# How near to 1 the leverage of a few rows must be, for some sum to be about them alone.
_ISOLATED = 1 - 1e-6
_SUSPECTS = 20
# In a smaller group, two people may hold nearly all its weight by chance.
_LARGE_GROUP = 10
# So many log odds from even, a row has a fifth of its greatest weight in a Hessian.
_FAR_APART = 3


class RowSet(NamedTuple):
    """Rows that are summed by themselves, as packed `bits`.

    The `origin` is "all" for all the training rows, "study" for those that the study picks, as by a
    condition, and "data" for a class or a category as the file has it. Any other origin, such as
    that of the rows in which the study changes a column, is compared only with its like, and only
    within the same rows.
    """

    name: str
    origin: str
    bits: np.ndarray

    @classmethod
    def of(cls, name: str, origin: str, members: np.ndarray) -> "RowSet":
        return cls(name, origin, np.packbits(members))


def must_differ(origin: str, other: str, has_same_rows: bool = True) -> bool:
    """Whether two sets must be equal, or else far enough apart.

    A small class or category is the data's doing, and has rules of its own.
    """
    origins = {origin, other}
    if not origins <= {"all", "study", "data"}:
        return has_same_rows and origin == other
    return "study" in origins or ("all" in origins and not has_same_rows)


def count_people(members: np.ndarray, people: np.ndarray | None) -> int:
    """`people` [R] has each row's person, if `data.cluster` names them."""
    return int(members.sum()) if people is None else len(np.unique(people[members]))


def count_packed(bits: np.ndarray, people: np.ndarray | None) -> int:
    if people is None:
        return int(np.bitwise_count(bits).sum())
    return count_people(np.unpackbits(bits, count=len(people)) > 0, people)


def near_twins(
    new: RowSet, others: Sequence[RowSet], people: np.ndarray | None, min_count: int
) -> Iterator[RowSet]:
    """Those of `others` that differ from `new` by some people, but too few."""
    for other in others:
        if not must_differ(new.origin, other.origin):
            continue
        if 0 < count_packed(new.bits ^ other.bits, people) < min_count:
            yield other


def share_of_the_rest(amounts: np.ndarray, people: np.ndarray | None, few: int) -> float:
    """What is left of the sum of `amounts` without the `few` people who hold the most."""
    amounts = np.sort(amounts if people is None else np.bincount(people, amounts))
    return amounts[: max(0, len(amounts) - few)].sum() / amounts.sum() if amounts.any() else 1.0


def is_dominated(amounts: np.ndarray, people: np.ndarray | None, few: int) -> bool:
    """Whether `few` people hold nearly all of some `amounts`, such as weights."""
    return share_of_the_rest(amounts, people, few) < _REST


def is_dwarfed(amounts: np.ndarray, people: np.ndarray | None, few: int) -> bool:
    """As `is_dominated`, for amounts that are uneven by nature."""
    return share_of_the_rest(amounts, people, few) < _REST**2


def is_dwarfed_among(
    amounts: np.ndarray, members: np.ndarray, people: np.ndarray | None, few: int
) -> bool:
    """Whether `few` of the `members` of a group hold nearly all its `amounts`."""
    own = amounts * members
    is_large = count_people(members, people) >= _LARGE_GROUP
    is_heavy = own.max() * _REST**2 > np.median(amounts)
    return (is_large or is_heavy) and is_dwarfed(own, people, few)


def bands(offsets: np.ndarray) -> np.ndarray:
    """[R]: numbers the runs of offsets that are far from one another, from the lowest."""
    levels, places = np.unique(offsets, return_inverse=True)
    return np.cumsum(np.diff(levels, prepend=levels[0]) > _FAR_APART)[places]


def _variation(values: np.ndarray) -> np.ndarray:
    deviations = np.nan_to_num(values - np.nanmedian(values))
    return np.square(deviations / (np.abs(deviations).max() or 1))


def is_concentrated(
    values: np.ndarray,
    inputs: Sequence[np.ndarray],
    people: np.ndarray | None,
    few: int,
    weights: np.ndarray | None = None,
) -> bool:
    """Whether `few` people hold nearly all the variation of `values`, with `weights` or without.

    In a small site that is common enough, so it is held against that of the columns `inputs`.
    """
    usual = min((share_of_the_rest(_variation(x), people, few) for x in inputs), default=0.0)
    variation = _variation(values)
    if weights is not None and is_dwarfed(variation * weights, people, few):
        return True
    return share_of_the_rest(variation, people, few) < _REST * max(usual, _REST)


def isolates(made: Sequence[np.ndarray], given: Sequence[np.ndarray], few: int) -> bool:
    """Whether some combination of all the columns is 0 in all but `few` rows, as
    `abs(age - 28.5) - age` nearly is, while none of the `given` columns alone is.
    """
    bases = [_orthonormal([*given, *more]) for more in ((), made)]
    whole = bases[1]
    for row in np.argsort(-np.square(whole).sum(1))[:_SUSPECTS]:
        closest = np.argsort(-np.abs(whole @ whole[row]))[: few + 1]
        rows = np.r_[row, closest[closest != row]][:few]
        before, after = (np.sum(np.linalg.svdvals(q[rows]) ** 2 > _ISOLATED) for q in bases)
        if after > before:
            return True
    return False


def _orthonormal(columns: Sequence[np.ndarray]) -> np.ndarray:
    """[R, rank]: a basis of the columns and a constant. It needs at least one column."""
    # A part of an expression may be infinite where the whole is not.
    centred = np.nan_to_num(np.column_stack(columns), posinf=0, neginf=0)
    centred = centred / np.abs(centred).max(0).clip(1)
    centred = centred - centred.mean(0)
    sizes = np.linalg.norm(centred, axis=0)
    scaled = np.c_[
        centred[:, sizes > 0] / sizes[sizes > 0], np.full(len(centred), len(centred) ** -0.5)
    ]
    basis, singular, _ = np.linalg.svd(scaled, full_matrices=False)
    return basis[:, singular > 1e-11 * singular[0]]
