"""Values at the points of a region that are nearest to given ones."""

import itertools

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from .._cutting.simplices import edges, products
from .._cutting.tree import BoxTree, bounding_boxes
from .._meshes.band import periods_of
from .._meshes.cells import cell_shape
from .._support.parallel import anywhere, collective, reduce
from .._support.types import Array
from .confined import home_of
from .cutouts import cells_of
from .holding import require_held
from .measures import around, require_region
from .ordinary import tagged_entities
from .pointwise import CellPoints, switches_at, within_pieces
from .sides import cutout_showing

#: Points at a time. One in the middle of a sphere has all pieces as candidates.
_BATCH = 256

#: A third coordinate below this share of the others is round-off.
_IN_PLANE = 1e-12


def probe(measure: ufl.Measure, u: Expr, points: npt.ArrayLike) -> Array:
    """See :meth:`LevelSet.probe`. Collective."""
    region = require_region(measure)
    mesh, comm, dim = region.mesh, region.mesh.comm, region.mesh.geometry.dim
    with collective(comm):
        given = _as_columns(points, dim)
    x = np.ascontiguousarray(given.reshape(len(given), -1)[:dim].T)
    if anywhere(comm, not np.array_equal(x, comm.bcast(x))):
        raise ValueError("probe needs the same points on all ranks")
    for cut in region.cuts:
        cut.require_current()
    require_held(region)

    found = cutout_showing(region, tagged_entities(measure), [u])
    cells, (owners, weights) = found.entities[:, 0], found.all_pieces()
    nodes = products(weights, cell_shape(mesh).vertices[found.corners[owners, 0]])
    corners = CellPoints(mesh, cells, owners, nodes).x.T.reshape(*nodes.shape[:2], dim)
    distances, pieces, places = _nearest_image(mesh, np.ascontiguousarray(corners), x)
    least = reduce(comm, distances, MPI.MIN)
    if np.isinf(least).any():
        raise ValueError("the region is empty, so there is nothing to probe; check its level sets")
    finders = reduce(comm, np.where(distances == least, comm.rank, comm.size), MPI.MIN)
    mine = np.flatnonzero(finders == comm.rank)
    _require_values_in(mesh, u, cells[owners[pieces[mine]]])
    reference = products(places[mine, None], nodes[pieces[mine]])
    if switches_at(u, region):
        reference = within_pieces(reference, nodes[pieces[mine]])
    own = CellPoints(mesh, cells[owners[pieces[mine]]], np.arange(len(mine)), reference).values(u)
    values = np.zeros((*u.ufl_shape, len(x)))
    values[..., mine] = own
    return reduce(comm, values.reshape(u.ufl_shape + given.shape[1:]))


def _require_values_in(mesh: Mesh, u: Expr, cells: Array) -> None:
    """Raise if a field is read in cells where it has no values, and would give zero."""
    for function in extract_coefficients(u):
        home = home_of(function)
        if home is not None and home.ufl_domain() == mesh.ufl_domain():
            is_held = np.isin(cells, cells_of(around(home, "cell")))
            if anywhere(mesh.comm, not is_held.all()):
                raise ValueError(
                    f"the field {function.name!r} does not live at the nearest point of the region "
                    "that is probed; pass its own region as on=, such as on=gamma.inside()"
                )


def _as_columns(points: npt.ArrayLike, dim: int) -> Array:
    """One point, or one in each column. Rows are refused wherever they can be told from columns."""
    given = np.array(points, np.float64)
    fits_columns = given.ndim in (1, 2) and len(given) in (dim, 3)
    fits_rows = given.ndim == 2 and given.shape[1] in (dim, 3)
    if not (fits_columns or fits_rows) or not np.isfinite(given).all():
        raise ValueError(f"points must be finite, and of shape (3, n), not {given.shape}")
    if not fits_columns:
        raise ValueError(
            f"points must be of shape (3, n), with a point in each column, not {given.shape}; "
            "transpose them, as np.transpose(points)"
        )
    if fits_rows and (abs(given[dim:]) > _IN_PLANE * abs(given).max()).any():
        raise ValueError(
            f"points of shape {given.shape} have a third row that is not zero, on a 2D mesh. If "
            "each row is a point, transpose them, as np.transpose(points); if not, pass points[:2]"
        )
    return given


def _nearest_image(mesh: Mesh, simplices: Array, x: Array) -> tuple[Array, Array, Array]:
    """:func:`_nearest`, for the image of each point that is nearest on a periodic mesh."""
    periods = periods_of(mesh)
    x = np.ascontiguousarray(periods.wrapped(x.T).T)
    found = _nearest(simplices, x)
    if not periods:
        return found
    box = np.array([periods.lower, periods.lower + periods.lengths])
    bounds = reduce(mesh.comm, found[0], MPI.MIN)
    for steps in itertools.product((-1, 0, 1), repeat=len(periods.axes)):
        images = x.copy()
        images[:, periods.axes] += steps * periods.lengths[list(periods.axes)]
        gaps = np.linalg.norm(images - np.clip(images, *box), axis=1)
        tried = np.flatnonzero((gaps <= bounds) & any(steps))
        beyond = _nearest(simplices, images[tried])
        is_nearer = beyond[0] < found[0][tried]
        for old, new in zip(found, beyond):
            old[tried[is_nearer]] = new[is_nearer]
    return found


def _nearest(simplices: Array, x: Array) -> tuple[Array, Array, Array]:
    """For each point: the distance, the nearest simplex, and the barycentric coordinates there."""
    distances, chosen = np.full(len(x), np.inf), np.zeros(len(x), np.int64)
    places = np.zeros((len(x), simplices.shape[1]))
    if not (len(simplices) and len(x)):
        return distances, chosen, places
    tree, bounds = BoxTree(bounding_boxes(simplices)), KDTree(simplices.mean(axis=1)).query(x)[0]
    for part in np.array_split(np.arange(len(x)), len(x) // _BATCH + 1):
        point, simplex = tree.pairs(np.stack([x[part]] * 2, axis=1), bounds[part] * (1 + 1e-9))
        gaps, weights = _closest(simplices[simplex] - x[part[point], None])
        order = np.lexsort((gaps, point))
        best = order[np.unique(point[order], return_index=True)[1]]
        distances[part], chosen[part], places[part] = gaps[best], simplex[best], weights[best]
    return distances, chosen, places


def _closest(simplices: Array) -> tuple[Array, Array]:
    """The distance of simplices from the origin, and where it is least: on one of their faces."""
    count = simplices.shape[1]
    gaps, places = np.full(len(simplices), np.inf), np.zeros(simplices.shape[:2])
    for size in range(1, count + 1):
        for face in map(list, itertools.combinations(range(count), size)):
            corners, sides = simplices[:, face], edges(simplices[:, face])
            gram = np.einsum("nik,njk->nij", sides, sides)
            # A face of no size gives some point of itself.
            gram += (1e-14 * np.einsum("nii->n", gram) + 1e-300)[:, None, None] * np.eye(size - 1)
            steps = np.linalg.solve(gram, -products(sides, corners[:, 0, :, None]))[..., 0]
            weights = np.column_stack([1 - steps.sum(axis=1), steps])
            lengths = np.linalg.norm(np.einsum("nk,nki->ni", weights, corners), axis=1)
            better = np.flatnonzero((weights.min(axis=1) >= 0) & (lengths < gaps))
            gaps[better], places[better] = lengths[better], 0
            places[better[:, None], face] = weights[better]
    return gaps, places
