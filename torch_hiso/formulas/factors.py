"""The factors of a formula: what stands between its operators, such as `C(ward)` or `log(dose)`."""

import ast
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from torch_hiso.formulas.expressions import Outline, column_name, is_condition, parse_expression
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import quoted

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
    node = parse_expression(text)
    if any(isinstance(n, ast.Call) and column_name(n.func) == "isna" for n in ast.walk(node)):
        raise InputError(
            "isna would never hold, as rows with a missing cell are left out. To keep such rows, "
            "give those cells a value of their own in the file."
        )
    match node:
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
