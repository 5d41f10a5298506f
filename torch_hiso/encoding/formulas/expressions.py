"""Arithmetic and conditions on a table's columns, as in `log(dose + 1)` or `age >= 50`.

The text may come from someone else, so it is never run. Python only parses it, and `_Walk` knows a
short list of nodes. Every value is a float64 column or number, so no step can outgrow the table.
A condition is 1, 0, or NaN where a missing cell leaves it open.
"""

import ast
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from torch_hiso.base.remarks import quoted
from torch_hiso.errors import InputError

MAX_LENGTH = 10_000
_MAX_DEPTH = 100
# The mean and standard deviation of each expression that is centred or scaled.
Centres = Mapping[str, Sequence[float]]
OnPart = Callable[[str, np.ndarray], None]

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_WORD = re.compile(
    rf"""{STRING} | `(?P<quoted>[^`]+)` | %in% | !(?!=) | &&? | \|\|? | \^ | \s | (?<![\w.]) (?:
        (?P<dotted>[^\W\d]\w*\.[\w.]++)(?!\s*\() | (?:is\.na|as\.factor|TRUE|FALSE)\b
        | (?P<date>\d{{4}}[-/]\d\d?[-/]\d\d? | \d\d?[-/.]\d\d?[-/.]\d{{4}})\b
        | (?P<first>\d{{1,9}})\s*:\s*(?P<last>\d{{1,9}})(?![\w.]))""",
    re.VERBOSE,
)
_SPELLINGS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "^": "**", "\n": " "}
_SPELLINGS |= {"!": " not ", "%in%": "@", "TRUE": "True", "FALSE": "False"}
_SPELLINGS |= {"is.na": "isna", "as.factor": "factor"}
_LONGEST_RANGE = 100
_ARITHMETIC = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
_ARITHMETIC |= {ast.Pow: np.power, ast.FloorDiv: np.floor_divide, ast.Mod: np.mod}
_COMPARISONS = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Eq: np.equal}
_COMPARISONS |= {ast.Gt: np.greater, ast.GtE: np.greater_equal, ast.NotEq: np.not_equal}
_FUNCTIONS: tuple[str, ...] = ("log", "log2", "log10", "log1p", "exp", "sqrt", "square", "power")
_FUNCTIONS += ("abs", "floor", "ceil", "sin", "cos", "minimum", "maximum")


class Variables(Protocol):
    """A table's columns by name, each as float64 [R] with NaN where a cell is missing."""

    def numbers(self, name: str) -> np.ndarray: ...
    def beside(self, name: str, threshold: float) -> np.ndarray: ...
    def equals(self, name: str, value: str | float) -> np.ndarray: ...
    def is_missing(self, name: str) -> np.ndarray: ...
    def date(self, name: str, text: str) -> float: ...


def parse_expression(text: str) -> ast.expr:
    """The syntax tree. `wt.loss` and a name in backticks are columns, and R's words are read."""

    def in_python(word: re.Match[str]) -> str:
        if word["date"]:
            part = quoted(text[max(0, word.start() - 40) : word.end()])
            raise InputError(f'{part} has a date without quotes. Write it as "2024-01-31".')
        if word["first"] and 0 <= int(word["last"]) - int(word["first"]) <= _LONGEST_RANGE:
            return str(list(range(int(word["first"]), int(word["last"]) + 1)))
        name = word["quoted"] or word["dotted"]
        return f"Q({name!r})" if name else _SPELLINGS.get(word[0], word[0])

    require_short(text)
    translated = _WORD.sub(in_python, text).strip()
    try:
        tree = _FromR().visit(ast.parse(translated, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f'can\'t read {quoted(text)}. Write it as in age >= 50 and sex == "male", with '
            "backticks around a column's name if it has spaces or signs."
        ) from None
    level: list[ast.AST] = [tree]
    for _ in range(_MAX_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level or any(len(digits) > 300 for digits in re.findall(r"\w+", text)):
        raise InputError(f"{quoted(text)} is too deeply nested, or too long. Write a simpler one.")
    return tree


class _FromR(ast.NodeTransformer):
    """Makes c(1, 2) a list, and %in%, which was parsed as @, a call of `isin`."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if column_name(node.func) != "c" or node.keywords:
            return node
        return ast.List([item for argument in node.args for item in _items(argument)])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        match node:
            # %in% binds more tightly than * and /, unless those are in brackets.
            case ast.BinOp(ast.BinOp(a, ast.Mult() | ast.Div() as sign, b), ast.MatMult(), c) if (
                node.left.col_offset == node.col_offset
            ):
                return ast.BinOp(self.visit(a), sign, self._isin(b, c))
            case ast.BinOp(left, ast.MatMult(), right):
                return self._isin(left, right)
        return self.generic_visit(node)

    def _isin(self, left: ast.expr, right: ast.expr) -> ast.expr:
        items = ast.List(_items(self.visit(right)))
        return ast.Call(ast.Name("isin"), [self.visit(left), items], [])


def _items(node: ast.expr) -> list[ast.expr]:
    return node.elts if isinstance(node, ast.List | ast.Tuple) else [node]


def parse_typed(text: str) -> ast.expr:
    """As `parse_expression`, but refuses the slips that a stored model may still have."""
    tree = parse_expression(text)
    for node in ast.walk(tree):
        match node:
            case ast.BoolOp(_, operands) if any(map(_is_constant, operands)):
                raise InputError(
                    f"{quoted(ast.unparse(node))} takes a bare value for a condition. To allow "
                    "several values, write it as in stage in [1, 2]."
                )
            case ast.Compare(ast.UnaryOp(ast.Invert())):
                raise InputError(
                    f"in {quoted(ast.unparse(node))}, the ~ comes before the comparison. Write it "
                    "as in not stage == 1."
                )
    return tree


def _is_constant(node: ast.expr) -> bool:
    return not any(isinstance(part, ast.Name) for part in ast.walk(node))


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def compared_values(tree: ast.expr) -> Iterator[tuple[str, Any]]:
    """Each column that is compared with a constant, and that constant: None if computed."""
    for node in ast.walk(tree):
        match node:
            case ast.Compare(first, _, others):
                sides = [first, *others]
            case ast.Call(ast.Name("isin"), sides):
                pass
            case _:
                continue
        for a, b in pairwise(sides):
            for name, other in ((column_name(a), b), (column_name(b), a)):
                if name is not None and _is_constant(other):
                    yield from ((name, getattr(item, "value", None)) for item in _items(other))


def require_short(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise InputError(f"it has over {MAX_LENGTH:,} characters. Write a shorter one.")


def column_name(node: ast.expr) -> str | None:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def is_condition(node: ast.expr) -> bool:
    match node:
        case ast.Call(ast.Name("I"), [inner]):
            return is_condition(inner)
        case ast.UnaryOp(ast.Not() | ast.Invert()) | ast.Call(ast.Name("isna" | "isin")):
            return True
    return isinstance(node, ast.Compare | ast.BoolOp)


def evaluate(
    text: str, variables: Variables, centres: Centres, on_part: OnPart | None = None
) -> np.ndarray:
    """[R] for an expression that `Outline` has checked.

    `on_part` gets the text and the values of each part that is more than a column or a number.
    """
    with np.errstate(all="ignore"):
        return _Walk(variables, centres.__getitem__, on_part).value(parse_expression(text))


class Outline:
    """Checks an expression by evaluating it on no rows, and notes what it asks for."""

    def __init__(self, node: ast.expr) -> None:
        self.columns: list[str] = []
        self.centred: list[str] = []
        with np.errstate(all="ignore"):
            _Walk(self, self._centre).value(node)
        if not self.columns:
            raise InputError(f"{quoted(ast.unparse(node))} uses no column. Name one, or remove it.")

    def numbers(self, name: str, value: object = None) -> np.ndarray:
        self.columns.append(name)
        return np.empty(0)

    beside = equals = is_missing = numbers

    def date(self, name: str, text: str) -> float:
        return 0.0

    def _centre(self, text: str) -> Sequence[float]:
        if any(inner in text for inner in ("center(", "scale(", "standardize(")):
            raise InputError(f"{quoted(text)} is centred twice. Remove one of the two.")
        self.centred.append(text)
        return 0.0, 1.0


class _Walk:
    def __init__(
        self,
        variables: Variables,
        centre_of: Callable[[str], Sequence[float]],
        on_part: OnPart | None = None,
    ) -> None:
        self._variables, self._centre_of, self._on_part = variables, centre_of, on_part

    def value(self, node: ast.expr) -> Any:
        if (name := column_name(node)) is not None:
            return self._variables.numbers(name)
        values = self._computed(node)
        if self._on_part and np.ndim(values):
            self._on_part(ast.unparse(node), values)
        return values

    def _computed(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(int(number) | float(number)) if number < 1e300:
                return np.float64(number)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self.value(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.UnaryOp(_, operand):
                return 1 - self._truth(operand)
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                return _ARITHMETIC[type(sign)](self.value(left), self.value(right))
            case ast.BoolOp(word, operands):
                join = _both if isinstance(word, ast.And) else _either
                return reduce(join, map(self._truth, operands))
            case ast.Compare(first, signs, others):
                return reduce(_both, map(self._compared, [first, *others], signs, others))
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), arguments, []):
                if (value := self._called(name, arguments)) is not None:
                    return value
        raise InputError(
            f"{quoted(ast.unparse(node))} is not allowed. Use columns, numbers, arithmetic, "
            f"comparisons, in, and, or, not, and {', '.join(_FUNCTIONS)} and isna. A "
            "formula also has I, center and scale and, outside other functions, C, bs and rcs."
        )

    def _truth(self, node: ast.expr) -> Any:
        return np.abs(np.sign(self.value(node)))

    def _called(self, name: str, arguments: list[ast.expr]) -> Any:
        match name, arguments:
            case "I", [inner]:
                return self.value(inner)
            case "isna", [inner] if column := column_name(inner):
                return self._variables.is_missing(column)
            case "isin", [inner, ast.List() as items]:  # in R, a missing cell is in no list
                return np.nan_to_num(self._compared(inner, ast.In(), items))
            case "center" | "scale" | "standardize", [inner]:
                values = self.value(inner)
                mean, deviation = self._centre_of(ast.unparse(inner))
                return (values - mean) / (1 if name == "center" else deviation)
        if name in _FUNCTIONS and len(arguments) == getattr(np, name).nin:
            return getattr(np, name)(*map(self.value, arguments))
        return None

    def _compared(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> Any:
        match sign, right:
            case ast.In() | ast.NotIn(), ast.List([_, *_] as items) | ast.Tuple([_, *_] as items):
                found = reduce(_either, (self._compared(left, ast.Eq(), item) for item in items))
                return found if isinstance(sign, ast.In) else 1 - found
        if type(sign) not in _COMPARISONS or isinstance(right, ast.List | ast.Tuple):
            raise InputError("compare with ==, !=, <, <=, > or >=, or as in ward in [1, 2].")
        for column, other in ((left, right), (right, left)):
            match column_name(column), sign, other:
                case str(name), ast.Eq() | ast.NotEq(), ast.Constant(str(value) | int(value)):
                    found = self._variables.equals(name, value)
                    return found if isinstance(sign, ast.Eq) else 1 - found
        a, b = self._operand(left, right), self._operand(right, left)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, _COMPARISONS[type(sign)](a, b))

    def _operand(self, node: ast.expr, other: ast.expr) -> Any:
        match node, column_name(other):
            case ast.Constant(str(text)), str(name):
                return self._variables.date(name, text)
        if (column := column_name(node)) and _is_constant(other) and not _is_text(other):
            return self._variables.beside(column, self.value(other))
        return self.value(node)


def _both(a: Any, b: Any) -> Any:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _either(a: Any, b: Any) -> Any:
    return 1 - _both(1 - a, 1 - b)
