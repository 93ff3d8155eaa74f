"""Finds the places where two parts of a surface face each other across a few cells."""

import numpy as np

from .._support.native import compiled, helper
from .._support.types import Array


@helper
def _cross(a: tuple, b: tuple) -> tuple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def _edge(x: Array, start: int, end: int) -> tuple:
    return x[end, 0] - x[start, 0], x[end, 1] - x[start, 1], x[end, 2] - x[start, 2]


@compiled("(i4[:, ::1], f8[::1])")
def one_side(cells: Array, values: Array) -> Array:
    """The cells' vertices, with one whose value is negative in the place of each positive one."""
    result = cells.copy()
    for n in range(len(cells)):
        least = cells[n, 0]
        for i in range(cells.shape[1]):
            if values[cells[n, i]] < values[least]:
                least = cells[n, i]
        for i in range(cells.shape[1]):
            if values[cells[n, i]] > 0:
                result[n, i] = least
    return result


@compiled("(f8[:, ::1], f8[::1], i4[:, ::1])")
def unit_normals(x: Array, values: Array, cells: Array) -> Array:
    """The direction ``(n, 3)`` of a linear function's gradient on triangles or tetrahedra.

    Args:
        x: The vertices, ``(m, 3)``.
        values: The function at them.
        cells: The vertices of each cell.
    """
    normals = np.empty((len(cells), 3))
    for n in range(len(cells)):
        origin, last = cells[n, 0], cells[n, -1]
        a, b = _edge(x, origin, cells[n, 1]), _edge(x, origin, cells[n, 2])
        c, rise_c = _cross(a, b), 0.0
        if cells.shape[1] == 4:
            c, rise_c = _edge(x, origin, last), values[last] - values[origin]
        rise_a, rise_b = values[cells[n, 1]] - values[origin], values[cells[n, 2]] - values[origin]
        bc, ca, ab = _cross(b, c), _cross(c, a), _cross(a, b)
        volume, square = a[0] * bc[0] + a[1] * bc[1] + a[2] * bc[2], 0.0
        for i in range(3):
            normals[n, i] = (rise_a * bc[i] + rise_b * ca[i] + rise_c * ab[i]) / volume
            square += normals[n, i] * normals[n, i]
        for i in range(3):
            normals[n, i] /= np.sqrt(square)
    return normals


def facing_pairs(cut: Array, normals: Array, band: Array, counted: Array) -> Array:
    """Pairs of cut cells with opposite normals that reach a common vertex through a band.

    Args:
        cut: The vertices of each cut cell.
        normals: Of the cut cells.
        band: The vertices of the band's cells; none if the cut cells stand alone.
        counted: Which vertices may be common.

    Returns:
        For each vertex, two positions in ``cut``, or -1.
    """
    notes = np.full((3, len(counted)), -1, np.int32)
    _grow(cut, normals, band, counted, *notes)
    return notes[:2].T


@compiled("(i4[:, ::1], f8[:, ::1], i4[:, ::1], b1[::1], i4[::1], i4[::1], i4[::1])")
def _grow(
    cut: Array,
    normals: Array,
    band: Array,
    counted: Array,
    nearest: Array,
    rival: Array,
    layer: Array,
) -> None:
    """Layer by layer, each vertex takes the first cut cell that reaches it, and notes a rival."""
    depth, grown = 0, True
    while grown:
        cells, grown = (band if depth else cut), False
        for n in range(len(cells)):
            source = -1 if depth else n
            for i in range(cells.shape[1] if depth else 0):
                if layer[cells[n, i]] == depth:
                    source = nearest[cells[n, i]]
            for i in range(cells.shape[1] if source >= 0 else 0):
                vertex = cells[n, i]
                other = nearest[vertex]
                if other < 0:
                    nearest[vertex], layer[vertex], grown = source, depth + 1, True
                    continue
                cosine = 0.0
                for axis in range(3):
                    cosine += normals[source, axis] * normals[other, axis]
                if counted[vertex] and cosine < -0.5:
                    rival[vertex] = source
        depth += 1
