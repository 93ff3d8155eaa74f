"""From the triangles that people save to closed, consistently turned ones."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._support.optional import optional
from .._support.rows import distinct_rows
from .._support.types import Array

#: Loose ends closer than this fraction of the size are one vertex. STL keeps seven digits.
_WELD = 1e-6


class Closed(NamedTuple):
    """A surface with no boundary.

    Attributes:
        vertices: ``(n, 3)``.
        faces: ``(m, 3)``.
        patch: Of each face. A patch is closed, and its faces all turn one way.
        own: How many faces are the file's. The caps of its holes follow them.
        by_parity: Whether the faces cannot be turned one way. Then there is one patch, and inside
            is what lies behind an odd number of faces.
    """

    vertices: Array
    faces: Array
    patch: Array
    own: int
    by_parity: bool


def closed_surface(vertices: Array, faces: Array, close: bool) -> Closed:
    """The triangles that a file gave, mended.

    Args:
        vertices: ``(n, 3)``.
        faces: ``(m, 3)``.
        close: Put a fan of triangles into each hole, in place of raising.
    """
    first, same = distinct_rows(vertices + 0.0)
    vertices, faces = vertices[first], _tidy(vertices[first], same[faces])
    loose = _open_edges(faces)
    if loose.any():
        ends = np.unique(_edges(faces)[loose])
        reach = _WELD * np.ptp(vertices[faces.ravel()], axis=0).max()
        group = _groups(
            ends[KDTree(vertices[ends]).query_pairs(reach, output_type="ndarray")], len(vertices)
        )
        faces = _tidy(vertices, np.unique(group, return_index=True)[1][group][faces])
        loose = _open_edges(faces)
    if not len(faces):
        raise ValueError("all its triangles have zero area")
    if loose.any() and not close:
        raise ValueError(
            f"the surface is open, with {loose.sum()} boundary edges, so it has no inside; "
            "repair it, or pass close=True"
        )
    igl, own = optional("igl", "reading a surface mesh"), len(faces)
    if loose.any():
        rims = _edges(faces)[loose]
        hole = np.unique(_groups(rims, len(vertices))[rims[:, 0]], return_inverse=True)[1]
        middles, lengths = (
            vertices[rims].mean(axis=1),
            np.linalg.norm(np.diff(vertices[rims], axis=1)[:, 0], axis=1),
        )
        centres = [np.bincount(hole, lengths * x) / np.bincount(hole, lengths) for x in middles.T]
        faces = np.vstack([faces, np.column_stack([rims[:, ::-1], len(vertices) + hole])])
        vertices = np.vstack([vertices, np.transpose(centres)])
    if odd := np.count_nonzero(edge_counts(faces) % 2):
        raise ValueError(
            f"{odd} triangles meet in threes at an edge, as at an inner wall, so it has no one "
            "inside; remove the wall"
        )
    turned, patch = igl.bfs_orient(np.ascontiguousarray(faces))
    if _is_closed(turned + (patch.reshape(-1, 1) * len(vertices))):
        return Closed(vertices, turned, patch.ravel().astype(np.int64), own, False)
    # More than two faces meet at some edges, and only the file can tell which belong together.
    if _is_closed(faces):
        patch = np.unique(_groups(_edges(faces), len(vertices))[faces[:, 0]], return_inverse=True)[
            1
        ]
        return Closed(vertices, faces, patch, own, False)
    return Closed(vertices, faces, np.zeros(len(faces), np.int64), own, True)


def _is_closed(faces: Array) -> bool:
    """Whether each edge is passed as often one way as the other."""
    tails, heads = _edges(np.unique(faces, return_inverse=True)[1].reshape(-1, 3)).T
    return np.array_equal(np.sort(tails << 32 | heads), np.sort(heads << 32 | tails))


def sharp_length(vertices: Array, faces: Array, units: Array) -> float:
    """The length of the edges at which these unit normals turn by more than 30 degrees."""
    edges = _edges(faces)
    order = np.argsort(np.minimum(*edges.T) << 32 | np.maximum(*edges.T))
    first, second = order[::2], order[1::2]
    cosines = np.einsum("ij,ij->i", units[first // 3], units[second // 3])
    return float(
        np.linalg.norm(np.diff(vertices[edges[first[cosines < 0.866]]], axis=1), axis=2).sum()
    )


def normals(vertices: Array, faces: Array) -> Array:
    """The normals of triangles, twice as long as their areas."""
    a, b, c = (vertices.take(corner, axis=0) for corner in faces.T)
    return np.cross(b - a, c - a)


def flat(vertices: Array, faces: Array) -> Array:
    """Which triangles have their corners on one line."""
    sides = np.diff(vertices[faces], axis=1)
    return np.linalg.norm(normals(vertices, faces), axis=1) <= 1e-7 * (sides**2).sum(axis=(1, 2))


def edge_counts(faces: Array) -> Array:
    """How many triangles have each side of each triangle."""
    edges = _edges(faces)
    keys = np.minimum(*edges.T) << 32 | np.maximum(*edges.T)
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[which]


def _edges(faces: Array) -> Array:
    return faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def _open_edges(faces: Array) -> Array:
    return edge_counts(faces) == 1


def _groups(pairs: Array, count: int) -> Array:
    graph = scipy.sparse.coo_array((np.ones(len(pairs), bool), pairs.T), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _tidy(vertices: Array, faces: Array) -> Array:
    """Drop repeated triangles, and those of no area that the surface does not need to be closed."""
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    first, numbers = distinct_rows(np.sort(faces, axis=1))
    counts = np.bincount(numbers)
    if (counts > 1).any():
        # A repeat is a slip, or else the wall between two solids that touch.
        choices = (faces[np.sort(first)], faces[np.sort(first[counts % 2 == 1])])
        faces = min(choices, key=lambda f: (edge_counts(f) % 2).sum() if len(f) else np.inf)
    slivers = flat(vertices, faces)
    while (
        slivers.any() and (stray := slivers & _open_edges(faces).reshape(-1, 3).any(axis=1)).any()
    ):
        faces, slivers = faces[~stray], slivers[~stray]
    return faces
