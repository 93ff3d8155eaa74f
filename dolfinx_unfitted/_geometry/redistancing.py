"""Signed distances from computed level sets."""

import numpy as np
from dolfinx import fem

from .._cutting.distance import Nearest
from .._cutting.simplices import inverses
from .._cutting.tree import bounding_boxes
from .._forms.level_set import LevelSet, cut_of, require_surface
from .._forms.pieces import require_flat, surface_pieces
from .._meshes.connected import Graph
from .._meshes.neighbours import Neighbours
from .._support.inputs import pad, real
from .._support.parallel import hull, reduce, send_to_boxes
from .._support.types import Array

#: Where all vertices are at one of two distances, as beside a plane, these leave the bend at zero.
_RIDGES = (1e-14, 1e-14, 1e-3)


def redistance(gamma: LevelSet | fem.Function, *, cutoff: float | None = None) -> fem.Function:
    """The signed distance to Γ_h at each vertex, as a P1 function. Collective.

    The distances to flat pieces would shrink a round shape with every call. So the vertices of cut
    cells keep their values, over the local slope; they are distances up to ``O(h²)``. Further
    calls leave the surface where it is. Use the result with ``gamma.update(redistance(gamma))``.

    Args:
        gamma: The surface, or a ``Function`` whose zero set it is.
        cutoff: Beyond this the result is constant; by default ``4 h``.

    Example:
        >>> steep = unfitted.LevelSet(mesh, lambda x: 5 * circle(x))
        >>> distance = unfitted.redistance(steep)
        >>> round(unfitted.integrate(ufl.grad(distance) ** 2 * ds) / (2 * np.pi), 1)
        1.0
    """
    if isinstance(gamma, fem.Function):
        gamma = LevelSet(gamma.function_space.mesh, gamma)
    if not isinstance(gamma, LevelSet):
        raise TypeError("redistance takes a Function or a LevelSet, such as LevelSet(mesh, phi)")
    cut_of(gamma).require_current()
    require_surface(gamma)
    cutoff = 4 * gamma.h if cutoff is None else real("cutoff", cutoff)
    if cutoff < gamma.h:
        raise ValueError(
            f"cutoff = {cutoff} would move the surface; it must be h = {gamma.h} or more"
        )
    require_flat(gamma.mesh)
    points, pieces = pad(cut_of(gamma).points()).T, surface_pieces(cut_of(gamma)).corners
    pieces = np.pad(pieces, ((0, 0), (0, 0), (0, 3 - pieces.shape[2])))
    wanted = hull(np.stack([points, points], axis=1), cutoff)
    (pieces,) = send_to_boxes(gamma.mesh.comm, wanted, bounding_boxes(pieces), pieces)
    result, signs = gamma.phi.copy(), np.sign(gamma.phi.x.array)
    found = _keeping_the_surface(gamma, signs * Nearest(pieces)(points, cutoff).distances)
    result.x.array[:] = signs * np.clip(signs * found, 1e-16 * gamma.h, cutoff)
    result.x.scatter_forward()
    return result


def _keeping_the_surface(gamma: LevelSet, exact: Array) -> Array:
    """The signed distances to Γ_h, but at the vertices of cut cells the level set, straightened."""
    cut, V = cut_of(gamma), gamma.phi.function_space
    near = cut.active(0.0, 0.0)
    neighbours = Neighbours(Graph(V), cut.dofs[cut.cells(0.0, 0.0)])

    def mean_around(values: Array) -> Array:
        sums = neighbours.around(neighbours.around(np.column_stack([values, near])))
        return sums[:, :-1] / np.maximum(sums[:, -1:], 1)

    # Inside, the distance to a flat piece is too short by as much as it is too long outside.
    given, d = np.where(near, cut.values.x.array, 0.0), exact / gamma.h
    mine = cut.own_cut_vertices()
    scaled = given / np.divide(*reduce(cut.comm, [abs(given[mine]).sum(), abs(d[mine]).sum()]))

    # Around each vertex, the level set as a quadratic in the distance. Its constant is Γ_h's gap.
    powers = d[:, None] ** np.arange(5)
    matrices = mean_around(powers)[:, np.add.outer(range(3), range(3))] + np.diag(_RIDGES)
    loads = mean_around(powers[:, :3] * scaled[:, None])
    _, slope, bend = np.einsum("nij,nj->in", inverses(matrices), loads)
    straight = (scaled - bend * d**2) / np.where(slope > 0, slope, 1.0)

    # One slope for all moves nothing. It serves where the distances are too uncertain to object.
    changes, doubts = mean_around(abs(np.column_stack([straight - scaled, straight - d]))).T
    return np.where(near, gamma.h * np.where(changes <= doubts, scaled, straight), exact)
