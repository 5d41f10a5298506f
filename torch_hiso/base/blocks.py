"""Tables of features, and working through them a few rows at a time to keep temporaries small."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

Features: TypeAlias = np.ndarray | sparse.csr_array

_CELLS = 2**20


def row_blocks(rows: int, width: int) -> list[slice]:
    """Ranges that cover the rows. There is one even if there are no rows."""
    height = max(1, _CELLS // max(1, width))
    return [slice(first, first + height) for first in range(0, max(1, rows), height)]
