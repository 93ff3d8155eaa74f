"""The signed distance to a closed triangle surface."""

import warnings
from typing import Any

import numpy as np

from .._support.optional import optional
from .._support.types import Array
from .repair import edge_counts, flat, normals

#: Distances below these fractions of the size are round-off: of doubles, and of an STL's digits.
_ON_SURFACE, _TOUCHING = 1e-14, 1e-6

#: The barycentric coordinates of a point near each corner of a triangle.
_CORNERS = 0.02 + 0.94 * np.eye(3)


class MeshDistance:
    """A level set for the union of the solids that closed patches bound.

    Each patch is turned outward. One that lies wholly within an odd number of others is a cavity.

    Args:
        vertices: ``(n, 3)``.
        faces: ``(m, 3)``.
        patch: Of each face. The faces of a patch turn the same way.

    Attributes:
        bounds: The lower and the upper corner, ``(2, 3)``.
        lipschitz: 1.
        smoothing: The length over which the curvature is smoothed.
        samples: Some points of the surface, ``(3, n)``.
        layout: What the frames of a film must share.
    """

    lipschitz, layout = 1.0, "a surface mesh"

    def __init__(self, vertices: Array, faces: Array, patch: Array) -> None:
        used = vertices[np.flatnonzero(np.bincount(faces.ravel()))]
        self.bounds = np.array([used.min(axis=0), used.max(axis=0)])
        # libigl's winding numbers are in single precision, so work around the origin at size one.
        self._centre, self._size = self.bounds.mean(axis=0), np.ptp(self.bounds, axis=0).max()
        self.samples = used[:: len(used) // 1000 + 1].T.copy()
        vertices = np.ascontiguousarray((vertices - self._centre) / self._size)
        # Two edges of the triangles that most of the area has. Larger ones are meant to be flat.
        squares = np.linalg.norm(normals(vertices, faces), axis=1)
        edge = np.sqrt(squares @ squares / max(squares.sum(), 1e-300))
        self.smoothing = float(self._size * min(2 * edge, 0.1))

        cones = np.einsum("ij,ij->i", normals(vertices, faces), vertices[faces[:, 0]])
        volumes = np.bincount(patch, cones)
        if not abs(volumes).sum() > 1e-9:
            raise ValueError("the surface encloses no volume; a flat sheet has no inside")
        faces = np.where(volumes[patch, None] < 0, faces[:, ::-1], faces)
        # Sorted by depth, so that each cavity follows its solid and precedes what is within it.
        self._groups = [
            (depth % 2 == 1, _Solids(vertices, faces[chosen]))
            for depth, chosen in _groups_apart(vertices, faces, patch)
        ]
        for i, (_, solids) in enumerate(self._groups):
            if any(solids.touch(other) for _, other in self._groups[:i] + self._groups[i + 1 :]):
                warnings.warn(
                    "solids in this file share part of a face. It is left out of the surface, but "
                    "a narrow band still lies along it; unite the solids before you use NBM",
                    stacklevel=3,
                )
                break

    def __call__(self, x: Array, t: float | None = None) -> Array:
        """The level set at points ``(3, n)``, which is the same at all times."""
        points = np.ascontiguousarray((np.asarray(x, np.float64).T - self._centre) / self._size)
        result = np.full(len(points), np.inf)
        for cavity, solids in self._groups if len(points) else ():
            distance = solids(points)
            contact = (abs(result) < _TOUCHING) & (abs(distance) < _TOUCHING) & (not cavity)
            result = np.maximum(result, -distance) if cavity else np.minimum(result, distance)
            result[contact] = -_TOUCHING
        # A box aligned with the grid has whole cells at its edges with every vertex on it. Counting
        # what is within round-off of the surface as just outside keeps their cut defined.
        return self._size * np.where(abs(result) < _ON_SURFACE, _ON_SURFACE, result)


def _igl() -> Any:
    return optional("igl", "reading a surface mesh")


def _depths(vertices: Array, faces: Array, of: Array, weights: Any = (1 / 3,) * 3) -> Array:
    """The winding number of ``faces`` just in front of a point of each of the triangles ``of``."""
    points, normal = np.einsum("k,mki->mi", weights, vertices[of]), normals(vertices, of)
    lengths = np.linalg.norm(normal, axis=1, keepdims=True)
    points += normal / lengths * np.clip(1e-2 * np.sqrt(lengths), 2e-6, 1e-4)
    return np.rint(_igl().fast_winding_number(vertices, faces, points)).astype(np.int64)


def _groups_apart(vertices: Array, faces: Array, patch: Array) -> list[tuple[int, Array]]:
    """Sets of patches of one depth whose boxes do not meet: the depth, and a mask of the faces."""
    count = patch.max() + 1
    if count == 1 or (edge_counts(faces, patch) % 2).any():
        return [(0, np.ones(len(faces), bool))]
    proper, depth = ~flat(vertices, faces), np.full(count, 2**30)
    # Near the corners, since a long triangle can leave a solid that holds its middle.
    for weights in _CORNERS:
        np.minimum.at(depth, patch[proper], _depths(vertices, faces, faces[proper], weights))
    lower, upper = np.full((count, 3), np.inf), np.full((count, 3), -np.inf)
    np.minimum.at(lower, patch, vertices[faces].min(axis=1) - _TOUCHING)
    np.maximum.at(upper, patch, vertices[faces].max(axis=1) + _TOUCHING)
    colour = np.zeros(count, np.int64)
    for i in range(1, count):
        meeting = ((lower[:i] <= upper[i]) & (upper[:i] >= lower[i])).all(axis=1)
        colour[i] = np.bincount(colour[:i][meeting], minlength=i + 1).argmin()
    keys = (depth * count + colour)[patch]
    return [(key // count, keys == key) for key in np.unique(keys[proper])]


class _Solids:
    """The signed distance to closed patches that are turned outward.

    libigl builds its winding-number tree anew for every query. So the winding numbers are found
    once, beside each triangle. If they show that every triangle parts inside from outside, the
    pseudonormal at the closest point gives the same sign at once (Bærentzen and Aanæs, 2005).
    """

    def __init__(self, vertices: Array, faces: Array) -> None:
        self._vertices, self._faces = vertices, np.ascontiguousarray(faces)
        self._visible = self._faces[~flat(vertices, faces)]
        depth = _depths(vertices, self._faces, self._visible)
        self._simple = (
            len(depth) == len(faces) and not depth.any() and (edge_counts(faces) == 2).all()
        )
        if self._simple:
            self._normals = self._pseudonormals()
        else:
            # Where a surface passes through itself, the buried triangles are no part of it.
            corners = [_depths(vertices, self._faces, self._visible, row) for row in _CORNERS]
            self._visible = self._visible[np.min([depth, *corners], axis=0) <= 0]
        self._tree = _igl().AABB()
        self._tree.init(vertices, self._visible)

    def __call__(self, points: Array) -> Array:
        squares, face, closest = self._tree.squared_distance(self._vertices, self._visible, points)
        if self._simple:
            inside = np.einsum("ij,ij->i", points - closest, self._normal_at(face, closest)) < 0
        else:
            inside = _igl().fast_winding_number(self._vertices, self._faces, points) > 0.5
        return np.sqrt(squares) * np.where(inside, -1, 1)

    def touch(self, other: "_Solids") -> bool:
        """Whether one of these triangles lies back to back with one of the other's."""
        middles = self._vertices[self._visible].mean(axis=1)
        squares, face, _ = other._tree.squared_distance(other._vertices, other._visible, middles)
        near = squares < _TOUCHING**2
        a, b = (
            normals(self._vertices, f) for f in (self._visible[near], other._visible[face[near]])
        )
        lengths = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
        return bool(((a * b).sum(axis=1) < -0.999 * lengths).any())

    def _pseudonormals(self) -> tuple[Array, Array, Array]:
        """The faces' normals, each face's neighbours, and the vertices' normals."""
        igl, vertices, faces = _igl(), self._vertices, self._faces
        of_faces = normals(vertices, faces)
        of_faces /= np.linalg.norm(of_faces, axis=1, keepdims=True)
        angles = igl.internal_angles(vertices, faces)
        weighted = (angles * component[:, None] for component in of_faces.T)
        of_vertices = [np.bincount(faces.ravel(), w.ravel(), len(vertices)) for w in weighted]
        return of_faces, igl.triangle_triangle_adjacency(faces)[0], np.transpose(of_vertices)

    def _normal_at(self, face: Array, points: Array) -> Array:
        """The pseudonormal of the face, edge or vertex that each point of the surface is on."""
        of_faces, neighbours, of_vertices = self._normals
        corners, result = self._faces[face], of_faces[face]
        seen = self._vertices[corners] - points[:, None]
        # Entry k belongs to the side from corner k to corner k + 1, as libigl counts them.
        areas = np.einsum("nki,ni->nk", np.cross(seen, np.roll(seen, -1, axis=1)), result)
        on_side = areas < 1e-8 * areas.sum(axis=1, keepdims=True)
        count, rows = on_side.sum(axis=1), np.arange(len(face))
        result += (count == 1)[:, None] * of_faces[neighbours[face, on_side.argmax(axis=1)]]
        vertex = corners[rows, (on_side.argmin(axis=1) + 2) % 3]
        return np.where((count == 2)[:, None], of_vertices[vertex], result)
