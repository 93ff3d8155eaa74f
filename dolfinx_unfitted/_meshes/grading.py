"""Band meshes whose cells are smaller where the surface needs it. All functions are collective."""

from typing import NamedTuple

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
from dolfinx.mesh import GhostMode, Mesh

from .._cutting.cases import meets
from .._support import memory
from .._support.inputs import level_values
from .._support.parallel import Route, anywhere, collective, offset, reduce
from .._support.rows import distinct_rows
from .._support.types import Array, PointFunction
from .band import Origin, coordinate_elements, marked_domain, simplex_flags
from .bisection import (
    Names,
    Simplices,
    ancestry,
    edge_ends,
    edge_lengths,
    grid_simplices,
    halves,
    joined,
    next_vertices,
)
from .grid import Grid, Lattice
from .matching import hashes
from .partition import Bisection, lookup
from .search import BYTES_PER_CELL, find_cells
from .source import source_of

#: A cell is halved while the level set bends away from its edges by this part of their length. A
#: sphere then has about five cells to its radius, and its area is right to 1%.
_BEND = 0.035

#: With this much a ridge passes through it, and sheets on both sides need a cell between them.
_RIDGE = 0.12

#: The most vertices at which a level set with no bound on its slope is looked at.
_SEARCHED = 2**24.1

#: No point of a simplex is further from a vertex than this part of its longest edge.
_COVER = 0.6


class Known(NamedTuple):
    """Cells that are cut: their centres, in cubes; their halvings; and the level set's slope."""

    centres: Array
    halvings: Array
    slope: float


class Grading:
    """Refines the cells of a grid near a surface, and keeps no others.

    Args:
        comm: The ranks.
        origin: The grid and the band.
        phi: The level set.
        known: What an earlier mesh has shown of it.
    """

    def __init__(
        self, comm: MPI.Intracomm, origin: Origin, phi: PointFunction, known: Known | None = None
    ) -> None:
        self._comm, self._origin, self._phi, self._lattice = comm, origin, phi, origin.lattice
        self._vertices, self._on_the_way = Names(comm), Names(comm)
        self._seen = np.empty(0, np.uint64), np.empty(0)
        self._slope, cubes = origin.lipschitz or np.inf, np.empty(0, np.int64)
        if np.isinf(self._slope):
            # With no bound on the slope, nothing proves a cell empty but the cut cells within it.
            known = known or self._search()
            self._on_the_way.add(ancestry(self._lattice, *known[:2]))
            self._slope = 1.5 * known.slope or 1.0
            cubes = np.unique(self._lattice.keys(np.floor(known.centres).astype(np.int64).T))
        margin = _COVER * self._slope * self._lattice.grid.h
        found = find_cells(
            comm, self._lattice, phi, origin.low - margin, origin.high + margin, origin.lipschitz
        )
        whole = np.full(len(cubes), 2 ** len(self._lattice.simplices) - 1, np.uint8)
        self._cells = self._shared(np.append(found.keys, cubes), np.append(found.masks, whole))

    def _search(self) -> Known:
        """A cut cell of each cube on the finest grid that is quick to search."""
        grid, dim = self._lattice.grid, self._lattice.dim
        room = int(np.log2(_SEARCHED / np.prod(self._lattice.n + 1.0)) // dim)
        levels = max(min(self._origin.levels, room), 0)
        fine = Lattice(Grid(grid.points, self._lattice.n << levels, diagonal=grid.diagonal))
        keys, masks, _ = find_cells(self._comm, fine, self._phi, 0.0, 0.0, self._origin.lipschitz)
        first = simplex_flags(masks).argmax(axis=1)
        x = grid_simplices(fine, fine.index(keys), first) / 2**levels
        cells = Simplices(x, self._values(x), np.full(len(x), dim * levels))
        slope = reduce(self._comm, self._slopes(cells).max(initial=0.0), MPI.MAX)
        return Known(x.mean(axis=1), cells.halvings, slope)

    def _shared(self, keys: Array, masks: Array) -> Simplices:
        """This rank's share of the grid's cells that any rank has named."""
        comm, lattice, index = self._comm, self._lattice, self._lattice.index(keys)
        route = Route(comm, Bisection(comm, index, np.ones(len(keys)))(index))
        cube, simplex = np.nonzero(simplex_flags(route.send(masks)))
        keys, simplex = np.divmod(np.unique(8 * route.send(keys)[cube] + simplex), 8)
        x = grid_simplices(lattice, lattice.index(keys), simplex)
        return Simplices(x, self._values(x), np.zeros(len(x), np.int64))

    def _has_surface(self, cells: Simplices) -> Array:
        """Which lie around the edge that is halved on the way to a cell that is known to be cut."""
        return self._on_the_way.have(next_vertices(cells.x, cells.halvings))

    def _places(self, x: Array) -> Array:
        return self._lattice.grid.points[0] + x * self._lattice.spacing

    def _values(self, x: Array) -> Array:
        """The level set at points ``(..., dim)``. Many are the same, or were asked for before."""
        points = x.reshape(-1, x.shape[-1])
        first, which = distinct_rows(points)
        names = hashes(points[first])
        order = np.argsort(names)
        seen_names, seen_values = self._seen
        places, is_seen = lookup(seen_names, names[order])
        values = np.empty(len(first))
        values[order[is_seen]] = seen_values[places[is_seen]]

        unseen = order[~is_seen]
        in_space = np.sort(unseen)  # A search is faster for points that follow their neighbours.
        values[in_space] = self._evaluated(points[first[in_space]])
        slots = np.searchsorted(seen_names, names[unseen])
        self._seen = (
            np.insert(seen_names, slots, names[unseen]),
            np.insert(seen_values, slots, values[unseen]),
        )
        return values[which].reshape(x.shape[:-1])

    def _evaluated(self, x: Array) -> Array:
        """The level set at points ``(..., dim)``."""
        with collective(self._comm):
            values = level_values(self._phi, self._places(x.reshape(-1, x.shape[-1])).T)
        return np.clip(values, -1e150, 1e150).reshape(x.shape[:-1])

    def _lengths(self, cells: Simplices) -> Array:
        return edge_lengths(cells.x, self._lattice.spacing)

    def _slopes(self, cells: Simplices) -> Array:
        first, second = edge_ends(self._lattice.dim)
        return abs(cells.values[:, first] - cells.values[:, second]) / self._lengths(cells)

    def _bent(self, cells: Simplices) -> Array:
        """Which are near the surface, and have a level set that is not linear.

        That is so where the surface is curved, and on the ridge between two sheets.
        """
        lengths = self._lengths(cells)
        sizes = lengths.max(axis=1, initial=0.0)
        heights = abs(cells.values).min(axis=1)
        has_surface = self._has_surface(cells)
        is_near = has_surface | (heights < self._slope * sizes) | meets(cells.values.T, 0.0, 0.0)
        # An image has nothing to show that is smaller than its voxels.
        is_near &= sizes > source_of(self._origin.phi).kink_spacing
        is_near &= cells.halvings < self._lattice.dim * self._origin.levels
        cells, (first, second) = cells.take(is_near), edge_ends(self._lattice.dim)
        middles = self._values(cells.middles())
        rises = middles - cells.values[:, first], cells.values[:, second] - middles
        spans = (2 * np.maximum(*np.abs(rises)) / lengths[is_near]).max(axis=1) * sizes[is_near]
        bends = abs(rises[0] - rises[1]).max(axis=1) / 2
        all_values = np.hstack([cells.values, middles])
        reach = np.where(bends > _RIDGE * spans, spans, spans / 4)
        touches = meets(all_values.T, 0.0, 0.0, 1) | (abs(all_values).min(axis=1) < reach)
        touches |= has_surface[is_near]
        is_bent = touches & (bends > _BEND * spans)

        unsure = ~is_bent & meets(cells.values.T, 0.0, 0.0)
        is_bent[unsure] = self._kinks(cells.take(unsure)) > _RIDGE / 2 * spans[unsure]
        found = np.zeros(len(is_near), bool)
        found[is_near] = is_bent
        return found

    def _kinks(self, cells: Simplices) -> Array:
        """A ridge through a vertex bends no edge, but shows just beyond it."""
        beyond = self._evaluated(cells.x + (cells.x - cells.x.mean(axis=1, keepdims=True)) / 4)
        expected = cells.values + (cells.values - cells.values.mean(axis=1, keepdims=True)) / 4
        return abs(beyond - expected).max(axis=1)

    def _may_matter(self, cells: Simplices) -> Array:
        margin = _COVER * self._slope * self._lengths(cells).max(axis=1, initial=0.0)
        low, high = self._band(cells)
        return (cells.values.min(axis=1) < high + margin) & (
            cells.values.max(axis=1) > low - margin
        )

    def _band(self, cells: Simplices) -> tuple[Array, Array]:
        """Its levels for each cell. It narrows with the cells, with room for a factor of 2."""
        shares = np.minimum(2.0 ** (1 - cells.halvings / self._lattice.dim), 1)
        return self._origin.low * shares, self._origin.high * shares

    def refine(self, required: Array | None = None) -> None:
        """Add the vertices with these names or, with none, those that the level set needs."""
        self._vertices.add(np.empty(0, np.uint64) if required is None else required)
        old, new = self._cells.take(np.empty(0, int)), self._cells
        old_middles = old.names_of_middles()
        while True:
            if required is None:
                bent = new.take(self._bent(new))
                self._vertices.add(hashes(next_vertices(bent.x, bent.halvings)))
            cells = joined(old, new)
            new_middles = new.names_of_middles()
            # The older vertices have already broken the old cells that they lie on.
            were_whole = self._vertices.take_recent().have_names(old_middles)
            broken = np.vstack([were_whole, self._vertices.have_names(new_middles)]).any(axis=1)
            old_middles = np.vstack([old_middles, new_middles])[~broken]
            if not anywhere(self._comm, broken.any()):
                break
            old, (x, values, halvings) = cells.take(~broken), cells.take(broken)
            middles = next_vertices(x, halvings)
            self._vertices.add(hashes(middles))
            parts = halves(x, middles, halvings), halves(values, self._values(middles), halvings)
            new = joined(*(Simplices(*half, halvings + 1) for half in zip(*parts)))
            new = new.take(self._may_matter(new) | self._has_surface(new))
            with collective(self._comm):
                size, what = BYTES_PER_CELL * (len(old.x) + len(new.x)), "this graded mesh"
                memory.require(size, memory.machine_limit(), what, "use fewer levels")
        self._cells = cells

    def mesh(self, ghost_mode: GhostMode) -> Mesh:
        """Of the cells that meet the band, balanced over the ranks."""
        comm, cells = self._comm, self._cells
        least, most = cells.values.min(axis=1), cells.values.max(axis=1)
        low, high = self._band(cells)
        # A vertex that is on the surface but for round-off may be given either side.
        slack = 1e-9 * (most - least)
        x = cells.x[(least < high + slack) & (most > low - slack)]
        if not anywhere(comm, len(x)):
            raise ValueError("there is no surface in the box; check phi, or use a finer grid")
        points = x.reshape(-1, x.shape[2])
        names, first, which = np.unique(hashes(points), return_index=True, return_inverse=True)
        route = self._vertices.route(names)
        _, kept, places = np.unique(route.send(names), return_index=True, return_inverse=True)
        numbers = route.reply(offset(comm, len(kept)) + places)[which].reshape(x.shape[:2])
        domain = marked_domain(coordinate_elements(x.shape[2], 1)[0], self._origin)
        partitioner = dolfinx.mesh.create_cell_partitioner(ghost_mode, 2)  # type: ignore[call-arg]
        vertices = self._places(route.send(points[first])[kept])
        return dolfinx.mesh.create_mesh(comm, numbers, domain, vertices, partitioner)
