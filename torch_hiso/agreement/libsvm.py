"""How sites with LIBSVM files agree on their features."""

import numpy as np
from scipy import sparse

from torch_hiso.agreement.sharing import Share, Summaries
from torch_hiso.features.encoding import IndexLayout, Scaling
from torch_hiso.features.moments import merge_moments, sparse_moments
from torch_hiso.files.readers.libsvm import IndexedFile
from torch_hiso.support.errors import InputError


def agree_indices(
    files: list[IndexedFile], with_test: list[IndexedFile], base: int | None, share: Share
) -> IndexLayout:
    """Indices count from 0 if any file has an index 0. `with_test` adds the test file, if here."""
    if base == 1:
        for file in with_test:
            file.refuse_index_zero()
    zero = any(file.has_index_zero for file in with_test)
    own = [{"largest": file.largest_index, "zero": zero} for file in files]
    summaries = share(Summaries("The largest index of a feature, and whether any is 0", own))
    if base is None:
        base = 0 if any(summary["zero"] for summary in summaries) else 1
    width = max(summary["largest"] for summary in summaries) + 1 - base
    if width < 1:
        raise InputError("No training row has a feature. Write rows as '+1 3:0.5 7:1'.")
    return IndexLayout(width, base)


def agree_scales(train: list[sparse.csr_array], share: Share) -> Scaling:
    """Scales alone: a shift would fill the zeros, and the unpenalised intercept absorbs it."""
    title = "The count, the mean and the sum of squared deviations of each feature"
    own = (sparse_moments(rows).summary() for rows in train)
    moments = merge_moments(share(Summaries(title, own)))
    return Scaling(np.zeros_like(moments.mean), moments.scale(int(moments.count[0])))
