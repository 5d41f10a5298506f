"""From a formula's text to its outcome, its terms and their factors, such as `C(ward)`.

formulaic gives the tree of operators. Its later steps can run code, and have no limit on how many
terms they make, so the tree is expanded here.
"""

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from torch_hiso.base.remarks import quoted
from torch_hiso.encoding.formulas.expressions import (
    STRING,
    Outline,
    column_name,
    is_condition,
    parse_expression,
    parse_typed,
    require_short,
)
from torch_hiso.errors import InputError

_MAX_KNOTS = 30
# For 3 to 7 knots, the outer quantile that Harrell recommends. The others lie evenly between.
_OUTER_QUANTILE = {3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05, 7: 0.025}
_EXAMPLES = {
    "C": 'C(ward), C(ward, Treatment("east")) or C(age > 50)',
    "bs": "bs(age, df=4), or bs(age, knots=[40, 60], degree=3, lower_bound=18, upper_bound=99), "
    f"with a degree from 1 to 5, and at most {_MAX_KNOTS} knots, which rise between the bounds",
    "rcs": "rcs(age, 4), with 3 to 7 knots, or as rcs(age, [30, 45, 60, 75])",
}


@dataclass(frozen=True)
class Factor:
    """The `kind` says how the values of `expression` become columns. `name` is as it was typed.

    A knot that is None is still to be found in the data, at its entry in `quantiles`. The knots of
    `bs` start and end with its bounds.
    """

    name: str
    expression: str
    kind: Literal["number", "category", "condition", "bs", "rcs"] = "number"
    categories: tuple[str, ...] = ()
    reference: str | None = None
    knots: tuple[Any, ...] = ()
    quantiles: tuple[float, ...] = ()
    degree: int = 3

    @property
    def column(self) -> str | None:
        """The name of the table's column, if the expression is no more than that."""
        return column_name(parse_expression(self.expression))

    @property
    def labels(self) -> list[str]:
        """The name of each column that it can give."""
        if self.knots:
            width = len(self.knots) + (self.degree - 2 if self.kind == "bs" else -1)
            return [f"{self.name}[{index}]" for index in range(width)]
        return [f"{self.name}={category}" for category in self.categories] or [self.name]

    def basis(self, x: np.ndarray) -> np.ndarray:
        """The columns [width, R] for finite values [R] of a number or a spline."""
        knots = np.array(self.knots)
        if self.kind == "bs":
            from scipy.interpolate import BSpline  # slow to import

            # Beyond the bounds, the outer polynomials go on, as in R.
            padded = np.pad(knots, self.degree, "edge")
            return BSpline(padded, np.eye(len(self.labels) + 1)[:, 1:], self.degree)(x).T
        if self.kind == "rcs":
            cubes = np.maximum(x - knots[:, None], 0) ** 3 / (knots[-1] - knots[0]) ** 2
            share = ((knots[-1] - knots[:-2]) / (knots[-1] - knots[-2]))[:, None]
            return np.vstack([x, cubes[:-2] - share * cubes[-2] + (share - 1) * cubes[-1]])
        return x[None]


def read_factor(text: str) -> Factor:
    node = parse_typed(text)
    if any(isinstance(n, ast.Call) and column_name(n.func) == "isna" for n in ast.walk(node)):
        raise InputError(
            "isna would never hold, as rows with a missing cell are left out. To keep such rows, "
            "give those cells a value of their own in the file."
        )
    match node:
        case ast.Call(ast.Name("factor"), [inner, *others], keywords):
            Outline(inner)
            if others or keywords or not (column_name(inner) or is_condition(inner)):
                raise InputError(f"can't use {quoted(text)}. Write it as {_EXAMPLES['C']}.")
            return _category(text, inner)
        case ast.Call(ast.Name("C" | "bs" | "rcs" as function), [inner, *others], keywords):
            Outline(inner)
            try:
                read: Any = {"C": _category, "bs": _b_spline, "rcs": _restricted_spline}[function]
                named = {str(keyword.arg): _literal(keyword.value) for keyword in keywords}
                return read(text, inner, *map(_literal, others), **named)
            except (TypeError, ValueError, LookupError, OverflowError):
                example = _EXAMPLES[function]
                raise InputError(f"can't use {quoted(text)}. Write it as {example}.") from None
        case ast.Call(ast.Name("offset" | "strata" | "cluster" as function)):
            key = {"offset": "offset or data.exposure", "strata": "site"}.get(function, function)
            raise InputError(f"{quoted(text)} is no term here. Name the column in data.{key}.")
    Outline(node)
    if is_condition(node):
        return _category(text, node)
    return Factor(column_name(node) or text, ast.unparse(node))


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Call(ast.Name("Treatment") | ast.Attribute(ast.Name("contr"), "treatment")):
            (node,) = [*node.args, *(keyword.value for keyword in node.keywords)]
    return ast.literal_eval(node)


def _category(text: str, inner: ast.expr, reference: object = None) -> Factor:
    expression, chosen = ast.unparse(inner), None if reference is None else str(reference)
    if is_condition(inner):
        return Factor(text, expression, "condition", ("False", "True"), chosen)
    if (name := column_name(inner)) is None:
        raise ValueError(text)
    return Factor(name, expression, "category", reference=chosen)


def _b_spline(
    text: str,
    inner: ast.expr,
    df: int | None = None,
    knots: list[float] | None = None,
    degree: int = 3,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Factor:
    count = (degree if df is None else df) - degree if knots is None else len(knots)
    is_sound = type(degree) is int and 1 <= degree <= 5 and 0 <= count <= _MAX_KNOTS
    if not is_sound or df not in (None, count + degree):
        raise ValueError(text)
    places = _rising([lower_bound, *([None] * count if knots is None else knots), upper_bound])
    quantiles = tuple(np.linspace(0, 1, count + 2).tolist())
    return Factor(text, ast.unparse(inner), "bs", knots=places, quantiles=quantiles, degree=degree)


def _restricted_spline(text: str, inner: ast.expr, knots: int | list[float] = 5) -> Factor:
    count = knots if isinstance(knots, int) else len(knots)
    outer = _OUTER_QUANTILE[count]
    places = _rising([None] * count if isinstance(knots, int) else knots)
    quantiles = tuple(np.linspace(outer, 1 - outer, count).tolist())
    return Factor(text, ast.unparse(inner), "rcs", knots=places, quantiles=quantiles)


def _rising(knots: list[Any]) -> tuple[float | None, ...]:
    given = np.array([float(knot) for knot in knots if knot is not None])
    if not np.isfinite(given).all() or (np.diff(given) <= 0).any():
        raise ValueError(knots)
    return tuple(None if knot is None else float(knot) for knot in knots)


_MAX_TERMS, _MAX_ORDER, _MAX_PRODUCTS = 1000, 6, 50_000
_TOO_MANY = f"it may have {_MAX_TERMS:,} terms of {_MAX_ORDER} factors. Write fewer interactions."
_OPERATORS = (
    "Join terms with +, -, *, : and /, or as in (a + b + c)**2. Put arithmetic and comparisons in "
    "I(), as in I(status == 2). In place of (1 | site), set site_intercepts=true."
)
_NO_POWER = "crosses a term with itself, which adds nothing. Write a power as in I(age^2)."
# Each term is a product of factors, given by their indices. The intercept is the empty product.
_Terms = list[tuple[int, ...]]


@dataclass(frozen=True)
class WrittenFormula:
    """`target` is the column before the ~, and `outcome` any expression around it."""

    text: str
    target: str | None
    outcome: str | None
    factors: tuple[Factor, ...]
    terms: _Terms  # in the order of writing

    @property
    def columns(self) -> list[str]:
        """The names of the columns after the ~."""
        outlines = (Outline(parse_expression(factor.expression)) for factor in self.factors)
        return list(dict.fromkeys(name for outline in outlines for name in outline.columns))


@contextmanager
def blamed_on(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if type(error) is not InputError:  # a site's refusal must stay one
            raise
        raise InputError(f"In {key}: {error}") from None


def parse_formula(text: str) -> WrittenFormula:
    # Importing formulaic takes a third of a second.
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultOperatorResolver
    from formulaic.parser.algos import tokenize, tokens_to_ast

    require_short(text)
    # Its tokenizer would count a bracket in a string, such as "[40,50)".
    escaped = re.sub(rf"`[^`]*`|({STRING})", _without_brackets, text)
    expansion = _Expansion()
    try:
        tree: Any = tokens_to_ast(tokenize(escaped), DefaultOperatorResolver())
        if not (hasattr(tree, "operator") and tree.operator.symbol == "~"):
            raise InputError("it has no ~. Write the outcome first, as in ill ~ age + sex.")
        *left, right = tree.args
        target, outcome = _outcome(*left) if left else (None, None)
        terms = [term for term in expansion.terms(right) if term]
    except (FormulaicError, RecursionError, AttributeError) as error:  # the last is for "[)"
        cause = (
            str(error).partition("\n")[0] if isinstance(error, FormulaicError) else "too tangled"
        )
        raise InputError(f"can't read it ({cause.rstrip('.')}). {_OPERATORS}") from None
    if not terms:
        raise InputError("it has no term after the ~. Add one, as in ill ~ age.")
    used = list(dict.fromkeys(index for term in terms for index in term))
    factors = list(expansion.factors.values())
    renumbered = [tuple(map(used.index, term)) for term in terms]
    return WrittenFormula(text, target, outcome, tuple(factors[i] for i in used), renumbered)


def _outcome(token: Any) -> tuple[str, str | None]:
    if not hasattr(token, "operator") and not token.token.startswith("Surv("):
        outline = Outline(node := parse_typed(_text_of(token)))
        if len(set(outline.columns)) == 1 and not outline.centred:
            return outline.columns[0], None if column_name(node) else ast.unparse(node)
    raise InputError(
        "the outcome before the ~ must come from one column, as in ill, log(cost) or "
        "I(grade > 0). For Cox, write the event there, and name the time in data.time."
    )


def _without_brackets(quote: re.Match[str]) -> str:
    return re.sub(r"[][(){}`]", lambda c: rf"\x{ord(c[0]):x}", quote[1]) if quote[1] else quote[0]


def _text_of(token: Any) -> str:
    if token.kind.value == "name":
        return f"Q({token.token!r})"
    return re.sub(r"\\x(2[89]|[57][bd]|60)", lambda code: chr(int(code[1], 16)), token.token)


class _Expansion:
    """Wilkinson and Rogers' operators, on lists of terms."""

    def __init__(self) -> None:
        self.factors: dict[Factor, Factor] = {}  # keyed without the name, which may be spelt apart
        self._work = 0

    def terms(self, node: Any) -> _Terms:
        if not hasattr(node, "operator"):
            return self._leaf(node)
        symbol, (*first, last) = node.operator.symbol, node.args
        left = self.terms(first[0]) if first else []
        if symbol in ("**", "^") and re.fullmatch("[1-9]", getattr(last, "token", "")):
            if len(left) == 1:
                raise InputError(f"{quoted(symbol + last.token)} {_NO_POWER}")
            power = left
            for _ in range(int(last.token) - 1):
                power = _distinct(power + self._products(power, left))
            return power
        right = self.terms(last)
        match symbol:
            case "+":
                return _distinct(left + right)
            case "-" if () in right:
                raise _needs_intercept()
            case "-" if set(map(frozenset, left)).isdisjoint(map(frozenset, right)):
                raise InputError(
                    "a minus removes a term, and this one finds none to remove. Write a "
                    "difference as in I(after - before)."
                )
            case "*" | ":" if left == right and len(left) == 1:
                raise InputError(f"{quoted(symbol)} {_NO_POWER}")
            case "-":
                removed = set(map(frozenset, right))
                return [term for term in left if frozenset(term) not in removed]
            case ":":
                return self._products(left, right)
            case "*":
                return _distinct(left + right + self._products(left, right))
            case "/":
                outer = tuple(index for term in left for index in term)
                return _distinct(left + self._products([outer], right))
        raise InputError(f"{quoted(symbol)} can't stand there. {_OPERATORS}")

    def _products(self, left: _Terms, right: _Terms) -> _Terms:
        self._work += len(left) * len(right)
        if self._work > _MAX_PRODUCTS:
            raise InputError(_TOO_MANY)
        return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)

    def _leaf(self, token: Any) -> _Terms:
        if token.token == ".":
            raise InputError("a dot for all other columns is not offered. Name the columns.")
        if token.kind.value == "value" and token.token == "0":
            raise _needs_intercept()
        if token.kind.value == "value" and token.token == "1":
            return [()]
        if token.kind.value == "value":
            raise InputError(f"{token.token} is no term. Put arithmetic in I(), as in I(age/10).")
        factor = read_factor(_text_of(token))
        column = factor.column
        key = replace(factor, name="", expression=column or factor.expression)
        self.factors.setdefault(key, factor)
        return [(list(self.factors).index(key),)]


def _needs_intercept() -> InputError:
    return InputError("the intercept can't be removed. Take out the - 1 or the 0.")


def _distinct(terms: Iterable[tuple[int, ...]]) -> _Terms:
    first: dict[frozenset[int], tuple[int, ...]] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    if len(first) > _MAX_TERMS or max(map(len, first), default=0) > _MAX_ORDER:
        raise InputError(_TOO_MANY)
    return list(first.values())
