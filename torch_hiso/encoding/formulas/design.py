"""A formula whose categories, knots and centres are known, and the columns that it makes."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np

from torch_hiso.base.remarks import quoted
from torch_hiso.encoding.formulas.expressions import STRING, Centres, Outline, parse_expression
from torch_hiso.encoding.formulas.parsing import Factor
from torch_hiso.errors import InputError
from torch_hiso.files.source import MAX_MAGNITUDE

MAX_WIDTH = 4096
# A product of columns, each given as a factor's index and an index into that factor's `labels`.
Product = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Term:
    factors: tuple[int, ...]
    columns: tuple[Product, ...]


@dataclass(frozen=True)
class Formula:
    """All that turns a table's row into features. `outcome` is the label's expression, if any.

    With `float32_thresholds`, a cell that is a threshold's float32 counts as equal to it.
    """

    text: str
    outcome: str | None
    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]
    centres: Centres
    float32_thresholds: bool = True

    @cached_property
    def columns(self) -> list[Product]:
        return [column for term in self.terms for column in term.columns]

    @property
    def names(self) -> list[str]:
        labels = [factor.labels for factor in self.factors]
        return [":".join(labels[f][part] for f, part in column) for column in self.columns]

    def name_of(self, term: Term) -> str:
        return ":".join(self.factors[index].name for index in term.factors)

    def matrix(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """[R, p] from each factor's values [R]: numbers, or indices into its categories."""
        matrix = np.ones((len(self.columns), len(values[0])))
        with np.errstate(all="ignore"):
            bases = [factor.basis(x) for factor, x in zip(self.factors, values, strict=True)]
            for row, column in zip(matrix, self.columns, strict=True):
                for f, part in column:
                    row *= values[f] == part if self.factors[f].categories else bases[f][part]
        if len(faulty := np.flatnonzero(~(np.abs(matrix) <= MAX_MAGNITUDE).all(1))):
            raise InputError(f"{quoted(self.names[faulty[0]])} is too large. Use larger units.")
        return matrix.T


def coded_terms(factors: Sequence[Factor], terms: Sequence[tuple[int, ...]]) -> tuple[Term, ...]:
    """Each term's columns, with treatment contrasts where statsmodels and patsy have them.

    A term spans one piece for each subset of its categorical factors. It takes those pieces that
    no term of lower order has, so that no column repeats what others say.
    """
    taken: set[frozenset[int]] = {frozenset()}
    columns: dict[tuple[int, ...], list[Product]] = {term: [] for term in terms}
    width = 0
    for term in sorted(terms, key=len):
        for piece in _new_pieces(factors, term, taken):
            parts = [_parts(factors[f], f, piece[f]) for f in term if f in piece]
            if (width := width + math.prod(map(len, parts))) > MAX_WIDTH:
                raise InputError(
                    f"it makes over {MAX_WIDTH:,} columns. Write fewer interactions, or merge "
                    "categories with data.recode."
                )
            # As in R, the first factor changes fastest.
            columns[term] += [column[::-1] for column in product(*parts[::-1])]
    return tuple(Term(term, tuple(columns[term])) for term in terms)


def _new_pieces(
    factors: Sequence[Factor], term: tuple[int, ...], taken: set[frozenset[int]]
) -> list[dict[int, bool]]:
    """For each piece, its factors, and whether each keeps its reference category."""
    numeric = [f for f in term if not factors[f].categories]
    categorical = [f for f in term if factors[f].categories]
    pieces: list[dict[int, bool]] = []
    for size in range(len(categorical) + 1):
        for subset in combinations(categorical, size):
            if (key := frozenset([*numeric, *subset])) not in taken:
                taken.add(key)
                pieces.append(dict.fromkeys(key, False))
    while pair := next(_mergeable(pieces), None):
        short, long = pair
        long[(long.keys() - short.keys()).pop()] = True
        pieces.remove(short)
    return pieces


def _mergeable(pieces: list[dict[int, bool]]) -> Iterator[tuple[dict[int, bool], dict[int, bool]]]:
    """A piece and its product with a factor's contrasts span its product with all categories."""
    for short, long in combinations(pieces, 2):
        if len(long) == len(short) + 1 and short.items() <= long.items():
            yield short, long


def _parts(factor: Factor, index: int, keeps_reference: bool) -> list[tuple[int, int]]:
    skipped = None if keeps_reference else factor.reference
    names = factor.categories or factor.labels
    return [(index, part) for part, name in enumerate(names) if name != skipped]


def _kept(expression: str) -> str:
    """A stored expression spells the constant as True, so its TRUE is a column."""
    names = rf"{STRING}|\b(TRUE|FALSE)\b"
    return re.sub(names, lambda word: f"Q({word[1]!r})" if word[1] else word[0], expression)


def stored_formula(entry: Mapping[str, Any]) -> Formula:
    """The formula that `dataclasses.asdict` and JSON made `entry` of. Raises if it is unsound."""
    lists = ("categories", "knots", "quantiles")
    factors = tuple(
        Factor(**f | {key: tuple(f[key]) for key in lists} | {"expression": _kept(f["expression"])})
        for f in entry["factors"]
    )
    terms = tuple(
        Term(tuple(term["factors"]), tuple(tuple(map(tuple, c)) for c in term["columns"]))
        for term in entry["terms"]
    )
    centres = {_kept(text): tuple(map(float, pair)) for text, pair in entry["centres"].items()}
    outcome, rounds = entry["outcome"], entry.get("float32_thresholds", False)
    formula = Formula(entry["text"], outcome and _kept(outcome), factors, terms, centres, rounds)
    for factor in factors:
        if not centres.keys() >= set(Outline(parse_expression(factor.expression)).centred):
            raise ValueError("its formula lacks a centre")
    formula.matrix([np.zeros(1)] * len(factors))
    return formula
