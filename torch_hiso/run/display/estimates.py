"""A model's estimates as people read them: in a sensible unit, and with even digits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_hiso.statistics.analysis import Findings

# An estimate outside these sizes has a ratio that is huge, or too near 1 to read.
_SMALL, _LARGE = 0.002, 4
# Beyond so many decimals, a number gets an exponent.
_MOST_DECIMALS = 6


@dataclass(frozen=True)
class Estimate:
    """One row of the coefficient table, as text. `ends` are its estimate and any interval.

    All are for a rise of the unit that `name` gives. `interval` is that of the `ratio`, if any.
    """

    term: str
    name: str
    label: str
    ends: list[float]
    estimate: str
    error: str
    ratio: str
    interval: str
    p: str


def features_of(findings: Findings) -> np.ndarray:
    """The feature of each row of the coefficient table. It is negative for an intercept."""
    rows = findings.terms.shown(findings.design)[1] - max(1, findings.design.sites)
    return np.resize(rows, len(findings.table["term"]))


def estimates_of(findings: Findings, rows: np.ndarray) -> list[Estimate]:
    """For the given `rows` of the coefficient table. An intercept has no ratio."""
    table = {name: column[rows] for name, column in findings.table.items()}
    features = features_of(findings)[rows]
    has_ratio = (features >= 0) & bool(findings.design.family.ratio)
    units = np.where(has_ratio, _units(findings, features), 1)
    names = ["estimate", *["ci_low", "ci_high", "std_error"] * ("z" in table)]
    values = np.column_stack([table[name] * units for name in names])
    plain = _even(
        values,
        [_decimals(np.abs(row[-1:]), 2 if len(row) > 1 and row[-1] < 0.1 else 3) for row in values],
        most=4,
    )
    with np.errstate(over="ignore"):
        exponentials = np.exp(values[:, :3] * has_ratio[:, None])
    ratios = _even(exponentials, list(map(_ratio_decimals, exponentials)), most=3)
    return [
        Estimate(
            term,
            term if unit == 1 else f"{term}, per {unit:,g}",
            table["class"][index],
            values[index, :3].tolist(),
            plain[index][0],
            "".join(plain[index][3:]),
            ratios[index][0] * bool(has_ratio[index]),
            " to ".join((ratios if has_ratio[index] else plain)[index][1:3]),
            p_value(table["p_value"][index]) if "z" in table else "",
        )
        for index, (term, unit) in enumerate(zip(table["term"], units, strict=True))
    ]


def p_value(value: float | None) -> str:
    return (
        "–" if value is None or math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"
    )


def _units(findings: Findings, features: np.ndarray) -> np.ndarray:
    """A power of ten near the standard deviation, for features whose ratios need one, or else 1."""
    table, scaling, units = findings.table, findings.terms.scaling, np.ones(len(features))
    sizes = np.maximum(abs(table["estimate"]), table.get("std_error", 0))
    every = features_of(findings)
    for index, feature in enumerate(features):
        size = sizes[every == feature].max()
        if feature < 0 or not size or _SMALL <= size <= _LARGE:
            continue
        # Unscaled features have no known spread, but no category's estimate is this large.
        mean, sd = 0, 1 / size if size > 50 else 1
        if scaling:
            mean, sd = scaling.shift[feature], scaling.scale[feature]
        is_indicator = math.isclose(sd**2, mean * (1 - mean), rel_tol=0.05)
        if not is_indicator and (sd < 1) == (size > 1):
            units[index] = float(f"1e{round(math.log10(sd))}")
    return units


def _decimals(values: Sequence[float] | np.ndarray, digits: int) -> int:
    """How many give so many significant `digits` to each of `values` that is above 0."""
    smallest = min((value for value in values if 0 < value < math.inf), default=1)
    return max(0, digits - 1 - math.floor(math.log10(smallest)))


def _ratio_decimals(ratios: np.ndarray) -> int:
    """A ratio near 1 is told by its distance from 1, and an interval must show on which side."""
    distances = abs(ratios - 1)
    return max(
        2, _decimals([ratios.min(), distances.max()], 2), min(4, _decimals(2 * distances[1:], 1))
    )


def _even(values: np.ndarray, needs: Sequence[int], most: int) -> list[list[str]]:
    """`values` [rows, k] as text. All rows share the decimals that one `needs`, up to `most`."""
    shared = min(most, max(needs, default=0))
    return [
        [_fixed(value, max(shared, need)) for value in row]
        for row, need in zip(values.tolist(), needs, strict=True)
    ]


def _fixed(value: float, decimals: int) -> str:
    if math.isinf(value):
        return "∞"
    if abs(value) >= 1e9 or (decimals > _MOST_DECIMALS and abs(value) < 10 ** (2 - _MOST_DECIMALS)):
        return f"{value:.2e}"
    return f"{value:.{min(decimals, _MOST_DECIMALS)}f}"
