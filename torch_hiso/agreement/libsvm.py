"""How sites with LIBSVM files or arrays agree on their features."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from torch_hiso.agreement.cross_tables import Categorical, has_other_values, post_cross_tables
from torch_hiso.agreement.sharing import Meeting
from torch_hiso.features.encoding import Features, IndexLayout
from torch_hiso.files.readers.libsvm import IndexedFile
from torch_hiso.messages.catalogue import CODINGS, LARGEST_INDEX
from torch_hiso.messages.declaration import Message
from torch_hiso.support.errors import InputError
from torch_hiso.support.hardware import CPU, require_memory

# Wider rows get no Hessian, and so no cross-tables.
_WIDEST_CHECKED = 4096
# A feature's name and its line of coefficients.csv, whatever the solver needs besides.
_BYTES_A_FEATURE = 300


def post_indices(
    files: list[IndexedFile], test: IndexedFile | None, meeting: Meeting
) -> Callable[[], list[dict[str, int]]]:
    zero = any(file.has_index_zero for file in [*files, test] if file)
    own = [{"largest": file.largest_index, "zero": zero} for file in files]
    return meeting.outbox.reveal(Message(LARGEST_INDEX, own, f"{files[0].largest_index:,}"))


def agree_indices(sites: list[dict[str, int]], base: int | None) -> IndexLayout:
    """Indices count from 0 if any file has an index 0."""
    if base is None:
        base = 0 if any(site["zero"] for site in sites) else 1
    width = max(site["largest"] for site in sites) + 1 - base
    if width < 1:
        raise InputError("No training row has a feature. Write rows as '+1 3:0.5 7:1'.")
    what, remedy = f"A model of {width:,} features", "Number the features without gaps."
    require_memory(width * _BYTES_A_FEATURE, CPU, what, remedy)
    return IndexLayout(width, base)


def post_codings(
    matrix: Features, layout: IndexLayout, meeting: Meeting
) -> Callable[[np.ndarray], Callable[[], None]]:
    """Returns a function that takes the site's training rows, and posts their cross-tables."""
    is_checked = layout.width <= _WIDEST_CHECKED or meeting.outbox.strictest_cell[0]
    if not (meeting.outbox.is_private and is_checked):
        return lambda train: lambda: None
    if isinstance(matrix, np.ndarray):
        # The first rows settle it for most columns, whose other values need not be gathered.
        flags = [has_other_values(v[:16]) or has_other_values(v) for v in matrix.T]
    else:
        columns = matrix.tocsc()
        stored = np.split(columns.data, columns.indptr[1:-1])
        flags = [has_other_values(np.r_[v, [0] * (len(v) < matrix.shape[0])]) for v in stored]
    others = meeting.total(CODINGS, [np.array(flags, int)])

    def post(train: np.ndarray) -> Callable[[], None]:
        ones = sparse.csc_array((matrix == 1)[train])
        rows = np.split(ones.indices, ones.indptr[1:-1])
        binary = np.flatnonzero(others().sum == 0)
        terms = [Categorical.of_ones(f"x{layout.index_base + at}", rows[at]) for at in binary]
        return post_cross_tables(terms, len(train), meeting)

    return post
