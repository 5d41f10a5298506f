"""The look that all figures share: each line has its own colour, dashes and marker."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_hiso.base.atomic import atomic_write

# Okabe and Ito's palette, less its yellow. Dashes and markers do the same job in greyscale.
_LOOKS = [
    ("#000000", "-", "o"),
    ("#D55E00", "-", "s"),
    ("#0072B2", "--", "^"),
    ("#56B4E9", ":", "v"),
    ("#009E73", "-.", "D"),
    ("#CC79A7", "--", "P"),
    ("#E69F00", ":", "X"),
    ("#777777", "-.", "*"),
    ("#7A4B00", (0, (5, 1, 1, 1, 1, 1)), "<"),
    ("#5D3A9B", (0, (6, 3)), ">"),
]
_BAND_POINTS = 300


def look(index: int, variant: int = 0) -> dict[str, Any]:
    """Arguments of `plot` for the index-th line, or for a `variant` of it in the same colour.

    Markers are staggered, to show lines that meet.
    """
    colour = _LOOKS[index % len(_LOOKS)][0]
    _, dashes, marker = _LOOKS[(index + 6 * variant + index // len(_LOOKS)) % len(_LOOKS)]
    return {
        "color": colour,
        "linestyle": dashes,
        "marker": marker,
        "markersize": 6.5,
        "markerfacecolor": colour if index < 2 else "white",
        "markevery": (0.03 + 0.017 * ((index + variant) % len(_LOOKS)), 0.18),
        "linewidth": 2.2 if index == 0 else 1.5,
        "zorder": 3 if index == 0 else 2,
    }


def panels(rows: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    """A figure that needs no display, whose panels have logarithmic y axes."""
    figure = Figure(figsize=(10, height), layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns, squeeze=False)))
    for panel in axes:
        panel.set_yscale("log")
        panel.grid(color="0.9", linewidth=0.6)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def band(
    panel: Axes, runs: Sequence[tuple[np.ndarray, np.ndarray]], label: str, style: dict[str, Any]
) -> None:
    """Draw the median and the range of several runs' levels, for a logarithmic axis of costs.

    Each run is its costs and its levels, from its start. One that has ended keeps its last level.
    """
    shown = []
    for x, y in runs:
        # A lone agent sends nothing. A line from the start would span decades that hold no step.
        if len(kept := 1 + np.flatnonzero((x[1:] > 0) & np.isfinite(y[1:]))):
            shown.append((x[kept], y[kept], y[0]))
    if len(shown) == 1:
        panel.plot(*shown[0][:2], label=label, **style)
    elif shown:
        spent = np.concatenate([x for x, _, _ in shown])
        costs = np.geomspace(spent.min(), spent.max(), _BAND_POINTS).clip(spent.min())
        is_positive = not any((y <= 0).any() for _, y in runs)
        scale, undo = (np.log, np.exp) if is_positive else (np.positive, np.positive)
        logs = np.log(costs)
        levels = undo([np.interp(logs, np.log(x), scale(y), scale(y0)) for x, y, y0 in shown])
        panel.plot(costs, np.median(levels, 0), label=label, **style)
        shade = {"color": style["color"], "alpha": 0.18, "linewidth": 0}
        panel.fill_between(costs, levels.min(0), levels.max(0), **shade)


def mark_target(panel: Axes, target: float) -> None:
    panel.axhline(target, color="0.45", linewidth=0.8, zorder=1.8)


def save(figure: Figure, path: Path, title: str, legend_columns: int) -> None:
    """Add the title and one legend for all panels, and write the picture."""
    figure.suptitle(textwrap.fill(title, 100), parse_math=False)
    lines = {str(line.get_label()): line for panel in figure.axes for line in panel.get_lines()}
    # Matplotlib's own name for a line without a label starts so.
    if lines := {label: line for label, line in lines.items() if label[:6] not in ("", "_child")}:
        options: dict[str, Any] = {"ncols": legend_columns, "frameon": False, "handlelength": 4}
        legend = figure.legend(lines.values(), lines, loc="outside lower center", **options)
        for text in legend.get_texts():
            text.set_parse_math(False)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=100, metadata={"Comment": "a torch-hiso figure"})
