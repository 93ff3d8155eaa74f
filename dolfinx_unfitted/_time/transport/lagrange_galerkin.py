"""Moving surface fields of degree 1, by a conservative Lagrange-Galerkin scheme."""

import numpy as np

from ..._cutting.facing import unit_normals
from ..._forms.level_set import cut_of
from ..._forms.pieces import areas_of
from ..._meshes.neighbours import Extension, Neighbours
from ..._motion.landing import LostMass, land
from ..._motion.paths import Move, Paths
from ..._support.native import compiled
from ..._support.parallel import reduce
from ..._support.rows import sums_by
from ..._support.types import Array
from .base import Departure
from .projection import Projecting
from .stationary import NodalLevel
from .vanishing import NO_MASS, require_crumbs, shares_of_mass, sums_by_group, vanished

#: A moved piece misses Γ_h by h² times the curvature. The noise that this leaves is of second order
#: only if the penalty's weight is the cells in a radius of curvature, times this.
_PENALTY = 0.3
_LEAST_PENALTY = 2.0
_MOST_PENALTY = 100.0

#: A component of fewer cells around than this is about to vanish.
_SMALLEST = 2.5


class LagrangeGalerkin(Projecting):
    """The shifted term of the hybrid scheme gives the loads of the earlier levels.

    Only the cut cells have unknowns. A moved piece misses Γ_h by O(h²), so a little of it lands on
    other vertices, which hand their loads on to their neighbours. That keeps the mass.
    """

    def carry(self, old: Departure[NodalLevel], move: Move) -> list[NodalLevel]:
        """As for any transport."""
        self.settle()
        block, paths = self.block, move.paths
        cut = cut_of(block.gamma)
        active = self.nodes.mask
        pieces = paths.pieces
        by_level = len(old.levels), len(block.fields)
        old_dofs = old.block.space.dofmap.list.take(pieces.cells, axis=0)
        values = np.ascontiguousarray(np.hstack([level.values for level in old.levels]))
        masses, sizes = _masses(values, old_dofs, pieces.nodes, paths.distances, pieces.areas)
        shares = shares_of_mass(block, sizes.reshape(len(sizes), *by_level))

        cells = cut.cells(-move.width, move.width)
        dofs = cut.dofs.take(cells, axis=0)
        tallies = np.column_stack([paths.components, shares])
        near = active.take(dofs.T).any(axis=0)
        by_cell, tallies, landed = land(cut.mesh, cells, near, paths.ends, masses, tallies)
        loads = sums_by(dofs.ravel(), by_cell.reshape(dofs.size, by_cell.shape[2]), len(active))
        block.graph.share_sum(loads)

        t = move.interval.end.t
        count = paths.component_count
        groups = tallies[:, 0].astype(np.int64)
        sent = sums_by_group(block, paths.components, count, shares)
        arrived = sums_by_group(block, groups, count, tallies[:, 1:] * landed.sum(axis=1)[:, None])
        gone = sums_by_group(block, groups, count, landed[:, 1:])[:, 0] == 0
        require_crumbs(block, sent[gone | self._collapsing(paths)], cut.mesh.topology.dim - 1, t)

        extension = Extension(Neighbours(block.graph, dofs), active, loads[:, -1] != 0)
        own = loads[: block.owned, :-2].reshape(block.owned, *by_level)
        astray = shares_of_mass(block, own)[~extension.reached[: block.owned]].sum(axis=0)
        lost = reduce(cut.comm, astray) + abs(sent - arrived).sum(axis=0)
        if lost.max() > 100 * NO_MASS:
            raise LostMass(vanished(block, sent[gone], t) if sent[gone].any() else self._lost(lost))
        loads = extension.collect(loads)

        moved, areas = abs(loads[:, -2:].T)
        travel = np.divide(moved, areas, out=np.full(len(areas), paths.travel), where=areas != 0)
        weight = _PENALTY / max(self._bending(), _PENALTY / _MOST_PENALTY)
        return self.project(loads[:, :-2], max(weight, _LEAST_PENALTY) * travel)

    def _collapsing(self, paths: Paths) -> Array:
        """Which components shrink, and are too small for the cells to hold."""
        gamma = self.block.gamma
        areas = np.column_stack([paths.pieces.areas, areas_of(paths.ends)])
        before, after = sums_by_group(self.block, paths.components, paths.component_count, areas).T
        least = (_SMALLEST * gamma.h) ** (gamma.mesh.topology.dim - 1)
        return (after < least) & (after < (1 - 1e-6) * before)

    def _bending(self) -> float:
        """How far the normals of neighbouring cells stray from their mean, in radians."""
        cut = cut_of(self.block.gamma)
        neighbours = self.block.support.neighbours
        dofs = self.nodes.dofs
        normals = unit_normals(
            cut.mesh.geometry.x.take(cut.nodes, axis=0), cut.values.x.array, dofs
        )
        sums = neighbours.by_node(np.column_stack([normals, np.ones(len(dofs))]))
        sums = neighbours.by_cell(sums)
        means = sums[:, :-1] / sums[:, -1:]
        spread, count = reduce(cut.comm, [len(dofs) - (means**2).sum(), len(dofs)])
        return float(np.sqrt(max(spread / count, 0.0)))

    def _lost(self, lost: Array) -> str:
        name = list(self.block.fields)[lost.argmax()]
        return (
            f"a fraction {lost.max():.2g} of {name!r} lands far from the new surface; take a "
            "shorter step, and check that the velocity matches phi"
        )


@compiled("(f8[:, ::1], i4[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[::1])")
def _masses(
    values: Array, dofs: Array, nodes: Array, distances: Array, areas: Array
) -> tuple[Array, Array]:
    """At each corner, its piece's area times each column of values, its distance and 1.

    Also, for each piece and column, the sum of their absolute values over the corners.
    """
    columns = values.shape[1]
    masses, sizes = np.empty((*distances.shape, columns + 2)), np.zeros((len(areas), columns))
    for p in range(len(areas)):
        for k in range(nodes.shape[1]):
            for column in range(columns):
                density = 0.0
                for v in range(nodes.shape[2]):
                    density += nodes[p, k, v] * values[dofs[p, v], column]
                masses[p, k, column] = density * areas[p]
                sizes[p, column] += abs(density) * areas[p]
            masses[p, k, columns], masses[p, k, columns + 1] = distances[p, k] * areas[p], areas[p]
    return masses, sizes
