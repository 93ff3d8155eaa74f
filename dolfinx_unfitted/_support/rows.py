"""Equal rows of an array, and sums of rows."""

import numpy as np
from scipy import sparse

from .types import Array


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """One place of each distinct row, and each row's number among these.

    ``numpy.unique`` along an axis is several times slower.
    """
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), bool)
    new[1:] = np.diff(rows[order], axis=0).any(axis=1)
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(new) - 1
    return order[new], numbers


def sums_by(groups: Array, rows: Array, count: int) -> Array:
    """The sum of the rows in each of ``count`` groups. It is many times as fast as ``add.at``."""
    entries = np.ones(len(groups)), groups, np.arange(len(groups) + 1)
    return sparse.csc_array(entries, (count, len(groups))) @ rows
