"""From a formula's text to its outcome and its terms.

formulaic gives the tree of operators. Its later steps can run code, and have no limit on how many
terms they make, so the tree is expanded here.
"""

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from torch_hiso.formulas.expressions import (
    STRING,
    Outline,
    column_name,
    parse_expression,
    require_short,
)
from torch_hiso.formulas.factors import Factor, read_factor
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import quoted

_MAX_TERMS, _MAX_ORDER, _MAX_PRODUCTS = 1000, 6, 50_000
_TOO_MANY = f"it may have {_MAX_TERMS:,} terms of {_MAX_ORDER} factors. Write fewer interactions."
_OPERATORS = (
    "Join terms with +, -, *, : and /, or as in (a + b + c)**2. In place of (1 | site), set "
    "site_intercepts=true."
)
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
        outline = Outline(node := parse_expression(_text_of(token)))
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
