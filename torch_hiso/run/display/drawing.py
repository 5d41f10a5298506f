"""The look that all figures share: each line has its own colour, dashes and marker."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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


def mark_target(panel: Axes, target: float) -> None:
    panel.axhline(target, color="0.45", linewidth=0.8, zorder=1.8)


def save(figure: Figure, path: Path, title: str, legend_columns: int) -> None:
    """Add the title and the first panel's legend, and write the picture."""
    figure.suptitle(textwrap.fill(title, 100), parse_math=False)
    lines, labels = figure.axes[0].get_legend_handles_labels()
    if lines:
        options = {"ncols": legend_columns, "frameon": False, "handlelength": 4}
        figure.legend(lines, labels, loc="outside lower center", **options)
    figure.savefig(path, dpi=100)
