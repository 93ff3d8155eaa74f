"""The level set of a surface that is moved along its normals, and then by a flow.

The distance to the cubic interpolant's zero set errs by O(h⁴), so it can be taken anew in each
step. The nearest point that gives it also gives the displacement there.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from .._cutting.cubics import Cubics
from .._cutting.simplices import edges, inverses, products
from .._forms.level_set import LevelSet, cut_of
from .._forms.pieces import surface_pieces
from .._meshes.cells import cell_vertices
from .._meshes.table import Extent, VertexTable, grown
from .._support.parallel import anywhere, hull, reduce, send_to_boxes
from .._support.rows import sums_by
from .._support.types import Array

#: The change of a value near the surface, over what the strain explains.
_MENDING = 3

_MOST_LIFTS = 8

#: Moves this rank's points ``(gdim, n)``. Collective.
Map = Callable[[Array], Array]


class Seeds(NamedTuple):
    """A point of Γ_h in each of this rank's cut cells, with some P1 functions there.

    Attributes:
        points: ``(n, dim)``.
        normals: Likewise.
        values: ``(n, functions)``. The first is the displacement along the normal.
        gradients: ``(n, dim, functions)``.
    """

    points: Array
    normals: Array
    values: Array
    gradients: Array


def seeds_of(gamma: LevelSet, columns: Array) -> Seeds:
    """For the functions with these values ``(vertices, functions)``. Collective."""
    cut, pieces = cut_of(gamma), surface_pieces(cut_of(gamma))
    cells, owners = np.unique(pieces.cells, return_inverse=True)
    middles = np.einsum("p,pcv->pv", pieces.areas + 1e-300, pieces.nodes)
    weights = sums_by(owners, middles, len(cells))[:, None]
    weights /= weights.sum(axis=2, keepdims=True)
    vertices = cell_vertices(gamma.mesh, cells)
    values = np.column_stack([cut.values.x.array, columns])[cut.dofs[cells]]
    gradients = products(inverses(edges(vertices)), edges(values))
    normals = gradients[..., 0] / np.linalg.norm(gradients[..., 0], axis=1, keepdims=True)
    points, there = products(weights, vertices)[:, 0], products(weights, values)[:, 0]
    return Seeds(points, normals, there[:, 1:], gradients[..., 1:])


class Offset:
    """The distance to a surface, less its displacement. All calls are collective.

    Args:
        table: The surface.
        seeds: On it.
    """

    def __init__(self, table: VertexTable, seeds: Seeds) -> None:
        self._table, self._seeds, self._comm = table, seeds, table.comm
        self._h, self._box = table.lattice.grid.h, hull(np.empty((0, 2, table.lattice.dim)))
        moves = abs(seeds.values[:, 0])
        self._farthest = reduce(self._comm, moves.max(initial=0.0), MPI.MAX)
        total, count = reduce(self._comm, [moves @ moves, len(moves)])
        #: Where a neck pinches off, a few points move much further than this.
        self._usual = min(self._farthest, 4 * np.sqrt(total / count) + self._h)
        self._near: tuple[Seeds, KDTree, Cubics] | None = None
        self._range = 0.0

    def moved(
        self, share: float, maps: tuple[Map, Map] | None, held: Array, lift: float = 0.0
    ) -> VertexTable:
        """The table after this share of the displacement and a lift, and then the first map.

        The second is its inverse. The rows hold the level set and the seeds' functions.
        It reaches as far as the vertices ``held``, ``(dim, n)``.
        """
        lattice, seeds, h = self._table.lattice, self._seeds, self._h
        points = (seeds.points + (share * seeds.values[:, :1] + lift) * seeds.normals).T
        tilts = share * seeds.gradients[..., 0]
        strains, back = (tilts**2).sum(axis=1), lambda x: x
        if maps is not None:
            forth, back = maps
            points = forth(points)
            turned = (back(points + h * seeds.normals.T) - back(points)).T / h
            strains += abs(np.linalg.norm(turned, axis=1) - 1)
            strains += ((turned - seeds.normals) ** 2).sum(axis=1)
        strain = reduce(self._comm, strains.max(initial=0.0), MPI.MAX)
        steepest = 1 + min(strain, 3.0)

        def rows_at(keys: Array) -> Array:
            rows = self._rows(back(lattice.coordinates(lattice.index(keys))))
            return np.column_stack([rows[:, 0] - share * rows[:, 1] - lift, rows[:, 1:]])

        start, strip = lattice.nearest(points), lattice.nearest(held)
        reach = share * self._usual + abs(lift)
        if anywhere(self._comm, len(strip)):
            self._near = None
            self._range = self._table.far + self._travel(held, back)
            beyond = np.nan_to_num(abs(rows_at(strip)[:, 0])).max(initial=reach)
            reach = reduce(self._comm, beyond, MPI.MAX)
        reach += 1.1 * steepest * h
        self._near, self._range = None, self._farthest + abs(lift) + reach + 2 * steepest * h
        return grown(
            self._table,
            np.concatenate([start, strip]),
            rows_at,
            Extent(reach, self._table.outer, strain),
        )

    def moved_to_volume(
        self, share: float, maps: tuple[Map, Map] | None, held: Array, volume: float
    ) -> VertexTable:
        """:meth:`moved`, with the lift that gives Γ_h this volume."""
        lift = 0.0
        for _ in range(_MOST_LIFTS):
            table, raised = self.moved(share, maps, held, lift), 0.0
            for _ in range(_MOST_LIFTS):
                found, area = table.volume()
                height = (volume - found) / area if area else self._h
                if abs(height) < 1e-9 * self._h:
                    return table
                # The table has room for a small part of a cell.
                if abs(raised := raised + height) > 0.1 * self._h:
                    break
                table.raise_by(height)
            lift += raised
        raise RuntimeError("no constant speed keeps the volume")

    def _travel(self, x: Array, back: Map) -> float:
        return reduce(self._comm, np.linalg.norm(back(x) - x, axis=0).max(initial=0.0), MPI.MAX)

    def _gather(self, x: Array) -> tuple[Seeds, KDTree, Cubics]:
        """All of the surface that is within range of these points."""
        box = hull(np.stack([x.T, x.T], axis=1))
        is_beyond = (box[0] < self._box[0]).any() or (box[1] > self._box[1]).any()
        if self._near is None or (self._comm.size > 1 and anywhere(self._comm, is_beyond)):
            self._box = hull(box[None], self._table.far + 2 * self._h)
            wanted, points = hull(self._box[None], self._range), self._seeds.points
            boxes = np.stack([points, points], axis=1)
            seeds = Seeds(*send_to_boxes(self._comm, wanted, boxes, *self._seeds))
            # Of seeds that are equally near, all ranks must take the same.
            noise = np.sin(seeds.points @ np.array([91.7, 53.3, 71.9])[: len(x)] / self._h + 1)
            tree = KDTree(seeds.points + 1e-6 * self._h * noise[:, None] * seeds.normals, 32)
            self._near = seeds, tree, self._table.cubics(hull(wanted[None], 2 * self._h))
        return self._near

    def _rows(self, x: Array) -> Array:
        """The signed distance of points, and the functions at their feet; NaN if out of range."""
        seeds, tree, cubics = self._gather(x)
        levels, doubts = self._levels(cubics, x)

        nearest = tree.query(x.T, distance_upper_bound=self._range)[1]
        found = np.flatnonzero(nearest < len(seeds.points))
        nearest, rows = nearest[found], np.full((x.shape[1], 1 + seeds.values.shape[1]), np.nan)
        feet, distances = cubics.nearest(x[:, found], seeds.points[nearest].T)
        rises = np.einsum("ni,nif->nf", feet.T - seeds.points[nearest], seeds.gradients[nearest])
        rows[found, 0] = np.copysign(distances, levels[found])
        rows[found, 1:] = seeds.values[nearest] + rises
        if np.isfinite(strain := self._table.extent.strain):
            # The cubics swell a part that is a few cells thin, and would do so again in each step,
            # however short. So near the surface, only what the last step has spoilt is mended.
            near = np.flatnonzero(abs(rows[:, 0]) < self._h)
            allowed = doubts[near] + _MENDING * strain * abs(rows[near, 0])
            rows[near, 0] = np.clip(rows[near, 0], levels[near] - allowed, levels[near] + allowed)
        return rows

    def _levels(self, cubics: Cubics, x: Array) -> tuple[Array, Array]:
        """The level set at points, with the right sign, and how much it may be off."""
        levels, doubts, lattice = (
            cubics.with_gradients(x)[0],
            np.zeros(x.shape[1]),
            self._table.lattice,
        )
        # A cube that lacks its stencil is not cut, so any of its vertices tells the side.
        uncut = np.flatnonzero(np.isnan(levels))
        keys = lattice.nearest(x[:, uncut])
        levels[uncut] = self._table.at(keys)[:, 0]
        gaps = x[:, uncut] - lattice.coordinates(lattice.index(keys))
        doubts[uncut] = np.linalg.norm(gaps, axis=0)
        return levels, doubts
