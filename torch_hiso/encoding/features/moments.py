"""Columns' means and scales, from summaries that sites can merge."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Moments:
    """For each column [p]: how many values, their mean, and their squared deviations' sum."""

    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    def scale(self, rows: int) -> np.ndarray:
        """Standard deviations over `rows` rows whose gaps hold the mean; 1 where constant."""
        variance = self.squares / rows
        # As in scikit-learn: a variance within the mean's rounding error is no variance.
        rounding = rows * np.finfo(np.float64).eps * self.mean
        return np.where(variance <= rounding**2, 1.0, np.sqrt(variance))


def dense_moments(columns: Iterable[np.ndarray]) -> Moments:
    """The moments of p columns, each [R], with NaN for a missing value."""
    moments = []
    for column in columns:
        gaps = np.isnan(column)
        values = column[~gaps] if np.count_nonzero(gaps) else column
        mean = values.sum() / len(values) if len(values) else 0.0
        deviations = values - mean
        moments.append((len(values), mean, np.square(deviations, out=deviations).sum()))
    return Moments(*np.array(moments, dtype=np.float64).reshape(-1, 3).T.copy())


def matrix_moments(matrix: np.ndarray | sparse.csr_array) -> Moments:
    """The moments of a float64 matrix [R, p] with no gaps."""
    return dense_moments(matrix.T) if isinstance(matrix, np.ndarray) else sparse_moments(matrix)


def sparse_moments(matrix: sparse.csr_array) -> Moments:
    """The moments of a matrix [R, p] whose absent entries are zeros."""
    rows, width = matrix.shape
    mean = np.bincount(matrix.indices, matrix.data, width) / max(rows, 1)
    zeros = rows - np.bincount(matrix.indices, minlength=width)
    deviations = matrix.data - mean[matrix.indices]
    squares = np.bincount(matrix.indices, deviations**2, width) + zeros * mean**2
    return Moments(np.full(width, float(rows)), mean, squares)


def merge_moments(sites: Iterable[Moments]) -> Moments:
    """Chan's update, site by site. Released checkpoints hold checksums of rows scaled by it."""
    first, *others = sites
    count, mean, squares = first.count, first.mean, first.squares
    for site in others:
        weight = site.count / np.maximum(count + site.count, 1)
        gap = site.mean - mean
        squares = squares + site.squares + gap**2 * count * weight
        mean = mean + gap * weight
        count = count + site.count
    return Moments(count, mean, squares)
