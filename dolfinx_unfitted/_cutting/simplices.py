"""Linear algebra on many small matrices.

NumPy's ``matmul`` and ``linalg`` call BLAS once for each matrix, which with some builds takes
microseconds. These closed forms do not.
"""

import numpy as np

from .._support.native import compiled
from .._support.types import Array


@compiled("(f8[:, :, :], f8[:, :, :])")
def products(left: Array, right: Array) -> Array:
    """The matrix products of ``(n, a, b)`` and ``(n, b, c)``."""
    result = np.empty((len(left), left.shape[1], right.shape[2]))
    for n in range(len(left)):
        for i in range(left.shape[1]):
            for j in range(right.shape[2]):
                total = 0.0
                for k in range(left.shape[2]):
                    total += left[n, i, k] * right[n, k, j]
                result[n, i, j] = total
    return result


@compiled("(f8[:, :, :],)")
def edges(simplices: Array) -> Array:
    """The vectors ``(n, k - 1, d)`` from the first vertex of simplices ``(n, k, d)``."""
    result = np.empty((len(simplices), simplices.shape[1] - 1, simplices.shape[2]))
    for n in range(len(simplices)):
        for i in range(result.shape[1]):
            for axis in range(result.shape[2]):
                result[n, i, axis] = simplices[n, i + 1, axis] - simplices[n, 0, axis]
    return result


def determinants(matrices: Array) -> Array:
    """Of square matrices ``(n, d, d)``, by Laplace's expansion, for ``d`` up to 4."""
    return _minor(matrices, list(range(matrices.shape[1])))


def _minor(matrices: Array, columns: list[int]) -> Array:
    """The determinant of these columns of the last rows."""
    row = matrices[:, -len(columns)]
    total = row[:, columns[0]]
    if len(columns) > 1:
        total = total * _minor(matrices, columns[1:])
    for i in range(1, len(columns)):
        term = row[:, columns[i]] * _minor(matrices, columns[:i] + columns[i + 1 :])
        total = total - term if i % 2 else total + term
    return total


def cofactors(matrices: Array) -> Array:
    """Of matrices ``(n, 2, 2)`` or ``(n, 3, 3)``."""
    if matrices.shape[1] == 2:
        return matrices[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    return np.cross(matrices[:, [1, 2, 0]], matrices[:, [2, 0, 1]])


def inverses(matrices: Array) -> Array:
    """Of matrices ``(n, 2, 2)`` or ``(n, 3, 3)``."""
    minors = cofactors(matrices)
    scale = np.einsum("ni,ni->n", matrices[:, 0], minors[:, 0])
    return np.ascontiguousarray(minors.transpose(0, 2, 1) / scale[:, None, None])


def solutions(matrices: Array, sides: Array) -> Array:
    """Of positive definite systems. Elimination is stable where :func:`inverses` is not."""
    A, x = matrices.transpose(1, 2, 0).copy(), sides.T.copy()
    for k in range(len(x)):
        factors = A[k + 1 :, k] / A[k, k]
        A[k + 1 :] -= factors[:, None] * A[k]
        x[k + 1 :] -= factors * x[k]
    for k in reversed(range(len(x))):
        x[k] = (x[k] - (A[k, k + 1 :] * x[k + 1 :]).sum(axis=0)) / A[k, k]
    return x.T
