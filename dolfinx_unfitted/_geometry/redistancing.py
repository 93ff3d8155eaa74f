"""Redistancing: the signed distance to the zero set of a computed level set.

:func:`redistance` works on any mesh of simplices, from the exact distances to the pieces of Γ_h.
:class:`ClosestPointRedistancing` works on a grid's table of vertices, from the closest points on
the zero set of its cubic interpolant.
"""

import functools
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from .._cutting.cubics import Cubics
from .._cutting.distance import Found, Nearest
from .._cutting.projection import linearise, project_by_newton
from .._cutting.simplices import edges, inverses, products
from .._cutting.tree import bounding_boxes
from .._forms.level_set import LevelSet, cut_of, require_surface
from .._forms.pieces import require_flat, surface_pieces
from .._meshes.cells import cell_vertices
from .._meshes.connected import Graph
from .._meshes.neighbours import Neighbours
from .._meshes.table import VertexTable
from .._motion.paths import readable
from .._support.inputs import integer, level_values, pad, real
from .._support.parallel import anywhere, collective, hull, reduce, send_to_boxes
from .._support.rows import sums_by
from .._support.types import Array, PointFunction

#: Where all vertices are at one of two distances, as beside a plane, these leave the bend at zero.
_RIDGES = (1e-14, 1e-14, 1e-3)

#: A foot slides along the surface this often. The distance errs by the square of what is left.
_SLIDES = 5

#: The change of a table's value near the surface, over what the strain explains.
_MENDING = 3

#: A point at which the slope of the distance is below this is on a ridge, between two sheets.
_RIDGE = 0.8


def redistance(
    gamma: LevelSet | fem.Function, *, cutoff: float | None = None, degree: int = 1
) -> fem.Function:
    """The signed distance to the surface, by default that to Γ_h as a P1 function. Collective.

    The distances to flat pieces would shrink a round shape with every call. So the vertices of cut
    cells keep their values, over the local slope; they are distances up to ``O(h²)``. Further
    calls leave the surface where it is. Use the result with ``gamma.update(redistance(gamma))``.

    Args:
        gamma: The surface, or a ``Function`` whose zero set it is.
        cutoff: Beyond this the result is constant; by default ``4 h``.
        degree: Of the result. Above 1, it is the distance to the zero set of the given level set
            itself, with all of its degree, which then stays in place up to ``O(h^(degree + 1))``.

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
    if integer("degree", degree, 1) > 1:
        return _of_higher_degree(gamma, cutoff, degree)
    signs = np.sign(gamma.phi.x.array)
    nearest = _nearest_on_pieces(gamma, pad(cut_of(gamma).points()).T, cutoff)
    found = _keeping_the_surface(gamma, signs * nearest.distances)
    result = gamma.phi.copy()
    result.x.array[:] = signs * np.clip(signs * found, 1e-16 * gamma.h, cutoff)
    result.x.scatter_forward()
    return result


def _of_higher_degree(gamma: LevelSet, cutoff: float, degree: int) -> fem.Function:
    """From each node's nearest point on Γ_h, go on to that on the level set's own zero set."""
    cut = cut_of(gamma)
    dim = gamma.mesh.geometry.dim
    result = fem.Function(fem.functionspace(gamma.mesh, ("Lagrange", degree)), name="phi")
    nodes = result.function_space.tabulate_dof_coordinates()
    nearest = _nearest_on_pieces(gamma, nodes, cutoff + gamma.h)
    near = nearest.pieces >= 0
    x = nodes[near, :dim].T
    start = nearest.closest[near, :dim].T
    phi = readable(cut.source, hull(_point_boxes(nodes[:, :dim]), cutoff + 3 * gamma.h))
    with collective(cut.comm):
        feet = _closest_points(phi, x, start, gamma.h)
        signs = np.sign(level_values(phi, nodes[:, :dim].T))
    distances = nearest.distances
    distances[near] = np.linalg.norm(x - feet, axis=0)
    result.x.array[:] = signs * np.minimum(distances, cutoff)
    result.x.scatter_forward()
    return result


def _closest_points(phi: PointFunction, x: Array, start: Array, h: float) -> Array:
    """Steps along the zero set and back onto it. One is taken only if it brings the foot nearer."""
    linearisation = functools.partial(linearise, phi, step=1e-4 * h)

    def projected(y: Array) -> tuple[Array, Array]:
        y, _ = project_by_newton(linearisation, y, longest=h / 2)
        return project_by_newton(linearisation, y, longest=h / 2)

    feet, _ = projected(start)
    lengths = np.ones(x.shape[1])
    for _ in range(_SLIDES):
        normals = np.nan_to_num(linearisation(feet)[1])
        slides = x - feet
        slides -= (slides * normals).sum(axis=0) * normals
        slides /= np.maximum(4 * np.linalg.norm(slides, axis=0) / h, 1)
        trials, is_sound = projected(feet + lengths * slides)
        is_nearer = np.linalg.norm(x - trials, axis=0) < np.linalg.norm(x - feet, axis=0)
        feet = np.where(is_sound & is_nearer, trials, feet)
        lengths[~is_nearer] /= 2
    return feet


def _nearest_on_pieces(gamma: LevelSet, points: Array, cutoff: float) -> Found:
    """For points ``(n, 3)``, the nearest on Γ_h of all ranks, as far as the cutoff."""
    pieces = surface_pieces(cut_of(gamma)).corners
    pieces = np.pad(pieces, ((0, 0), (0, 0), (0, 3 - pieces.shape[2])))
    wanted = hull(_point_boxes(points), cutoff)
    (pieces,) = send_to_boxes(gamma.mesh.comm, wanted, bounding_boxes(pieces), pieces)
    return Nearest(pieces)(points, cutoff)


def _point_boxes(points: Array) -> Array:
    """Points ``(n, d)`` as boxes ``(n, 2, d)``."""
    return np.stack([points, points], axis=1)


def _keeping_the_surface(gamma: LevelSet, exact: Array) -> Array:
    """The signed distances to Γ_h, but at the vertices of cut cells the level set, straightened."""
    cut = cut_of(gamma)
    V = gamma.phi.function_space
    near = cut.active(0.0, 0.0)
    neighbours = Neighbours(Graph(V), cut.dofs[cut.cells(0.0, 0.0)])

    def mean_around(values: Array) -> Array:
        sums = neighbours.around(neighbours.around(np.column_stack([values, near])))
        return sums[:, :-1] / np.maximum(sums[:, -1:], 1)

    # Inside, the distance to a flat piece is too short by as much as it is too long outside.
    given = np.where(near, cut.values.x.array, 0.0)
    d = exact / gamma.h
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


class Seeds(NamedTuple):
    """A point of Γ_h in each of this rank's cut cells, with some P1 functions there.

    Attributes:
        points: ``(n, dim)``.
        normals: Likewise.
        values: ``(n, functions)``.
        gradients: ``(n, dim, functions)``.
    """

    points: Array
    normals: Array
    values: Array
    gradients: Array


def seeds_of(gamma: LevelSet, columns: Array) -> Seeds:
    """For the functions with these values ``(vertices, functions)``. Collective."""
    cut = cut_of(gamma)
    pieces = surface_pieces(cut)
    cells, owners = np.unique(pieces.cells, return_inverse=True)
    middles = np.einsum("p,pcv->pv", pieces.areas + 1e-300, pieces.nodes)
    weights = sums_by(owners, middles, len(cells))[:, None]
    weights /= weights.sum(axis=2, keepdims=True)
    vertices = cell_vertices(gamma.mesh, cells)
    values = np.column_stack([cut.values.x.array, columns])[cut.dofs[cells]]
    gradients = products(inverses(edges(vertices)), edges(values))
    normals = gradients[..., 0] / np.linalg.norm(gradients[..., 0], axis=1, keepdims=True)
    points = products(weights, vertices)[:, 0]
    there = products(weights, values)[:, 0]
    return Seeds(points, normals, there[:, 1:], gradients[..., 1:])


class ClosestPointRedistancing:
    """The signed distance to the zero set of a table's cubic interpolant. Calls are collective.

    It errs by O(h⁴), so it can be taken anew in each step. The closest point that gives it also
    extends the seeds' functions, as constants along the normals.

    Args:
        table: The level set.
        seeds: On its surface. The search for a closest point starts at the nearest of them.
        radius: A point with no seed within this distance gets NaN.
    """

    def __init__(self, table: VertexTable, seeds: Seeds, radius: float) -> None:
        self._table = table
        self._seeds = seeds
        self._radius = radius
        self._h = table.lattice.grid.h
        #: What this rank has gathered of the surface, and the box of points that it serves.
        self._near: tuple[Seeds, KDTree, Cubics] | None = None
        self._box = hull(np.empty((0, 2, table.lattice.dim)))

    def __call__(self, x: Array) -> Array:
        """Rows ``(n, 1 + functions)`` at points ``(dim, n)``: the distance, then the extensions."""
        seeds, tree, cubics = self._gather(x)
        levels, slopes, errors = self._levels(cubics, x)

        _, nearest = tree.query(x.T, distance_upper_bound=self._radius)
        found = np.flatnonzero(nearest < len(seeds.points))
        nearest = nearest[found]
        guesses = seeds.points[nearest]
        closest, distances = cubics.nearest(x[:, found], guesses.T)
        rises = np.einsum("ni,nif->nf", closest.T - guesses, seeds.gradients[nearest])

        rows = np.full((x.shape[1], 1 + seeds.values.shape[1]), np.nan)
        rows[found, 0] = np.copysign(distances, levels[found])
        rows[found, 1:] = seeds.values[nearest] + rises

        strain = self._table.extent.strain
        if np.isfinite(strain):
            # The cubics swell a part that is a few cells thin, and would do so again in each step,
            # however short. So near the surface, only what the last step has spoilt is mended.
            near = np.flatnonzero(abs(rows[:, 0]) < self._h)
            # On a ridge nothing is, or a film between two drops would never drain.
            mending = np.where(slopes[near] < _RIDGE / (1 + strain), 0.0, _MENDING * strain)
            allowed = errors[near] + mending * abs(rows[near, 0])
            rows[near, 0] = np.clip(rows[near, 0], levels[near] - allowed, levels[near] + allowed)
        return rows

    def _gather(self, x: Array) -> tuple[Seeds, KDTree, Cubics]:
        """All of the surface that is within the radius of these points ``(dim, n)``."""
        comm = self._table.comm
        h = self._h
        box = hull(_point_boxes(x.T))
        is_beyond = (box[0] < self._box[0]).any() or (box[1] > self._box[1]).any()
        if self._near is None or (comm.size > 1 and anywhere(comm, is_beyond)):
            self._box = hull(box[None], self._table.far + 2 * h)
            wanted = hull(self._box[None], self._radius)
            boxes = _point_boxes(self._seeds.points)
            seeds = Seeds(*send_to_boxes(comm, wanted, boxes, *self._seeds))
            # Of seeds that are equally near, all ranks must take the same.
            noise = np.sin(seeds.points @ np.array([91.7, 53.3, 71.9])[: len(x)] / h + 1)
            tree = KDTree(seeds.points + 1e-6 * h * noise[:, None] * seeds.normals, 32)
            cubics = self._table.cubics(hull(wanted[None], 2 * h))
            self._near = seeds, tree, cubics
        return self._near

    def _levels(self, cubics: Cubics, x: Array) -> tuple[Array, Array, Array]:
        """The level set ``(n,)`` at points, with the right sign; its slope; and its error."""
        lattice = self._table.lattice
        levels, gradients = cubics.with_gradients(x)
        # A cube that lacks its stencil is not cut, so any of its vertices tells the side.
        uncut = np.flatnonzero(np.isnan(levels))
        keys = lattice.nearest(x[:, uncut])
        levels[uncut] = self._table.at(keys)[:, 0]
        gaps = x[:, uncut] - lattice.coordinates(lattice.index(keys))
        errors = np.zeros(x.shape[1])
        errors[uncut] = np.linalg.norm(gaps, axis=0)
        return levels, np.linalg.norm(gradients, axis=0), errors
