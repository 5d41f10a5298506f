"""Rows of text, lined up for a terminal."""

from collections.abc import Sequence

_WIDEST = 40


def lined_up(rows: Sequence[Sequence[str]], names: int = 1) -> list[str]:
    """Pad rows into lines. The first `names` columns are set to the left, the others right."""
    cells = [[_plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if index < names else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    ]


def _plain(cell: str) -> str:
    """A cell, shortened and with its control characters escaped."""
    text = cell if cell.isprintable() else repr(cell)[1:-1]
    return text if len(text) <= _WIDEST else f"{text[: _WIDEST - 13]}...{text[-10:]}"
