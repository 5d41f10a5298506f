"""Working through a large table a few rows at a time, so that no temporary is as large as it."""

_CELLS = 2**20


def row_blocks(rows: int, width: int) -> list[slice]:
    """Ranges that cover the rows. There is one even if there are no rows."""
    height = max(1, _CELLS // max(1, width))
    return [slice(first, first + height) for first in range(0, max(1, rows), height)]
