"""The flat pieces of Γ_h, as arrays."""

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from .._cutting.pieces import cut_pieces
from .._cutting.simplices import edges, products
from .._meshes import cells as meshcells
from .._support.types import Array
from .cut import Cut
from .holding import require_held
from .regions import Region


class SurfacePieces(NamedTuple):
    """This rank's segments or triangles.

    Attributes:
        cells: The cell of each.
        nodes: The barycentric coordinates of its corners there, ``(n, dim, dim + 1)``.
        corners: Their coordinates, ``(n, dim, dim)``.
        areas: Its size.
    """

    cells: Array
    nodes: Array
    corners: Array
    areas: Array


def surface_pieces(cut: Cut) -> SurfacePieces:
    """The pieces of Γ_h; on a curved mesh, as they were before it was curved. Collective."""
    require_held(Region.of(cut, 0.0, 0.0))
    cells = cut.cells(0.0, 0.0)
    owners, nodes = cut_pieces(cut.vertex_values(cells), 0.0, 0.0)
    vertices = meshcells.cell_vertices(cut.mesh, cells[owners])
    # From differences within the cell, so that the distance from the origin costs no digits.
    sides = products(edges(nodes)[..., 1:], edges(vertices))
    return SurfacePieces(cells[owners], nodes, products(nodes, vertices), spanned_areas(sides))


def spanned_areas(sides: Array) -> Array:
    """The sizes of segments or triangles with these edges ``(n, dim - 1, dim)``."""
    spanned = sides[:, 0] if sides.shape[1] == 1 else np.cross(sides[:, 0], sides[:, 1]) / 2
    return np.sqrt(np.einsum("ij,ij->i", spanned, spanned))


def require_flat(mesh: Mesh) -> None:
    """Raise unless the cells are flat simplices that fill the space."""
    meshcells.require_simplices(mesh, "Trace or redistance")
    if meshcells.geometry_degree(mesh) > 1 or mesh.geometry.dim != mesh.topology.dim:
        raise NotImplementedError(
            "curved and manifold meshes are not supported here; use a flat mesh"
        )
