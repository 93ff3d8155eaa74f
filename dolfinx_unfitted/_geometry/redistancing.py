"""Signed distances from computed level sets."""

import numpy as np
from dolfinx import fem

from .._cutting.distance import distances
from .._cutting.tree import bounding_boxes
from .._forms.level_set import LevelSet, cut_of, require_surface
from .._forms.pieces import require_flat, surface_pieces
from .._support.inputs import pad, real
from .._support.parallel import hull, send_to_boxes


def redistance(gamma: LevelSet | fem.Function, *, cutoff: float | None = None) -> fem.Function:
    """The signed distance to Γ_h at each vertex, as a P1 function. Collective.

    Every vertex keeps its side, and the surface moves by ``O(h²)``. Use the result with
    ``gamma.update(redistance(gamma))``.

    Args:
        gamma: The surface, or a ``Function`` whose zero set it is.
        cutoff: Up to this the distance is exact, and beyond it is constant; by default ``4 h``.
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
    points, pieces = pad(cut_of(gamma).points()).T, surface_pieces(gamma).corners
    pieces = np.pad(pieces, ((0, 0), (0, 0), (0, 3 - pieces.shape[2])))
    wanted = hull(np.stack([points, points], axis=1), cutoff)
    (pieces,) = send_to_boxes(gamma.mesh.comm, wanted, bounding_boxes(pieces), pieces)
    result, signs = gamma.phi.copy(), np.sign(gamma.phi.x.array)
    result.x.array[:] = signs * np.maximum(distances(points, pieces, cutoff), 1e-16 * gamma.h)
    result.x.scatter_forward()
    return result
