"""Moving fields whose earlier levels are projected onto each new geometry.

A step is then one at rest. Each level is moved by one step at a time, so all levels share the
paths, and the velocity is needed during the present step alone.
"""

import numpy as np
import ufl
from dolfinx import fem

from .._cutting.facing import unit_normals
from .._cutting.fits import gradient
from .._cutting.simplices import cofactors, determinants
from .._cutting.tree import bounding_boxes
from .._forms.compiled import form
from .._forms.level_set import LevelSet, cut_of
from .._forms.pieces import areas_of
from .._meshes.cells import cell_vertices
from .._meshes.evaluation import Patch
from .._meshes.neighbours import Extension, Neighbours
from .._methods.calculus import cell_size, weighted
from .._motion.landing import LostMass, land
from .._motion.paths import Paths, flow, readable, surroundings
from .._problems.inverse import Inverse
from .._support.native import compiled
from .._support.parallel import hull, reduce
from .._support.rows import sums_by
from .._support.types import Array
from .field import Field
from .moving import NEGLIGIBLE, Departure, Move, MovingCompartment

#: The weight of the penalty on a curved mesh, beside the distance that the material travels.
_CURVED_PENALTY = 0.1

#: On a flat one, a moved piece misses Γ_h by h² times the curvature. The noise that this leaves is
#: of second order only if the weight is the cells in a radius of curvature, times this.
_FLAT_PENALTY, _LEAST_PENALTY, _MOST_PENALTY = 0.3, 2.0, 100.0

#: A component of fewer cells around than this is about to vanish.
_SMALLEST = 2.5

#: Where nothing moves, this fraction of a cell counts as travelled. It keeps the matrix regular.
_LEAST_TRAVEL = 1e-4


class Projected(MovingCompartment):
    """The stabilised L² projection that both ways of moving a level end with."""

    def __init__(self, gamma: LevelSet, fields: dict[str, Field], time: fem.Constant) -> None:
        super().__init__(gamma, fields, time)
        self._travel = fem.Function(gamma.phi.function_space)
        u, v, h = ufl.TrialFunction(self.nodes), ufl.TestFunction(self.nodes), cell_size(gamma)
        self._weight = fem.Constant(gamma.mesh, _CURVED_PENALTY)
        weight = h * (self._weight * self._travel + _LEAST_TRAVEL * h)
        self._mass = u * v * self.measure + weighted(weight, self.penalty(u, v))
        self._inverse: Inverse | None = None

    def project(self, loads: Array) -> list[Array]:
        """The levels with these loads ``(nodes, levels * fields)``, and so with their mass."""
        if self._inverse is None:
            self._inverse = Inverse(self._mass, fem.Function(self.nodes), "mass")
        self._inverse.update()
        values = np.zeros(loads.shape)
        for column, load in enumerate(loads[: self.owned].T):
            rtol = 1e-14 if self.evolves[column % len(self.fields)] else 1e-4
            values[: self.owned, column] = self._inverse.solve_for(load, rtol)
        self.graph.share_owners(values)
        return np.hsplit(values, loads.shape[1] // len(self.fields))


class Shifted(Projected):
    """Surface fields of degree 1. The shifted term of the hybrid scheme gives their loads.

    Only the cut cells have unknowns. A moved piece misses Γ_h by O(h²), so a little of it lands on
    other vertices, which hand their loads on to their neighbours. That keeps the mass.
    """

    def carry(self, old: Departure, move: Move) -> list[Array]:
        """As for all moving compartments."""
        self.settle()
        paths, cut, active = move.paths, cut_of(self.gamma), self.support.active
        pieces, count = paths.pieces, len(self.fields)
        old_dofs = old.compartment.nodes.dofmap.list.take(pieces.cells, axis=0)
        values = np.ascontiguousarray(np.hstack(old.levels))
        masses, sizes = _masses(values, old_dofs, pieces.nodes, paths.distances, pieces.areas)
        shares = self.shares(sizes.reshape(len(sizes), len(old.levels), count))

        cells = cut.cells(-move.width, move.width)
        dofs, tallies = cut.dofs.take(cells, axis=0), np.column_stack([paths.components, shares])
        near = active.take(dofs.T).any(axis=0)
        by_cell, tallies, landed = land(cut.mesh, cells, near, paths.ends, masses, tallies)
        loads = sums_by(dofs.ravel(), by_cell.reshape(dofs.size, by_cell.shape[2]), len(active))
        self.graph.share_sum(loads)

        groups, t = tallies[:, 0].astype(np.int64), move.leg.end.t
        sent = self.by_group(paths.components, paths.component_count, shares)
        arrived = self.by_group(
            groups, paths.component_count, tallies[:, 1:] * landed.sum(axis=1)[:, None]
        )
        gone = self.by_group(groups, paths.component_count, landed[:, 1:])[:, 0] == 0
        self.require_crumbs(sent[gone | self._collapsing(paths)], cut.mesh.topology.dim - 1, t)

        extension = Extension(Neighbours(self.graph, dofs), active, loads[:, -1] != 0)
        own = loads[: self.owned, :-2].reshape(self.owned, len(old.levels), count)
        astray = ~extension.reached[: self.owned, None] * self.shares(own)
        lost = self.total(astray) + abs(sent - arrived).sum(axis=0)
        if lost.max() > 100 * NEGLIGIBLE:
            raise LostMass(self.vanished(sent[gone], t) if sent[gone].any() else self._lost(lost))
        loads = extension.collect(loads)

        moved, areas = abs(loads[:, -2:].T)
        elsewhere = np.full(len(areas), paths.travel)
        self._travel.x.array[:] = np.divide(moved, areas, out=elsewhere, where=areas != 0)
        weight = _FLAT_PENALTY / max(self._bending(), _FLAT_PENALTY / _MOST_PENALTY)
        self._weight.value[...] = max(weight, _LEAST_PENALTY)
        return self.project(loads[:, :-2])

    def _collapsing(self, paths: Paths) -> Array:
        """Which components shrink, and are too small for the cells to hold."""
        areas = np.column_stack([paths.pieces.areas, areas_of(paths.ends)])
        before, after = self.by_group(paths.components, paths.component_count, areas).T
        least = (_SMALLEST * self.gamma.h) ** (self.gamma.mesh.topology.dim - 1)
        return (after < least) & (after < (1 - 1e-6) * before)

    def _bending(self) -> float:
        """How far the normals of neighbouring cells stray from their mean, in radians."""
        cut, (cells, _, _, neighbours) = cut_of(self.gamma), self.support
        x, dofs = cut.mesh.geometry.x.take(cut.nodes, axis=0), cut.dofs.take(cells, axis=0)
        normals = unit_normals(x, cut.values.x.array, dofs)
        sums = neighbours.by_cell(
            neighbours.by_node(np.column_stack([normals, np.ones(len(cells))]))
        )
        means = sums[:, :-1] / sums[:, -1:]
        spread, count = reduce(cut.comm, [len(cells) - (means**2).sum(), len(cells)])
        return float(np.sqrt(max(spread / count, 0.0)))

    def _lost(self, lost: Array) -> str:
        return (
            f"a fraction {lost.max():.2g} of {list(self.fields)[lost.argmax()]!r} lands far from "
            "the new surface; take a shorter step, and check that the velocity matches phi"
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


class Traced(Projected):
    """Fields on a curved mesh. The old levels are read at the feet of the characteristics.

    The mass is kept only to the order of the method.
    """

    def carry(self, old: Departure, move: Move) -> list[Array]:
        """As for all moving compartments."""
        self.settle()
        gamma, mesh, h = self.gamma, self.gamma.mesh, self.gamma.h
        self._require_no_drop_lost(old, move)
        # Always as many columns as the most levels have, so that there is one kernel.
        shape = ((mesh.geometry.cmaps[0].degree + 2) * len(self.fields),)
        element, columns = ("Lagrange", self.degree, shape), np.hstack(old.levels)
        before = fem.Function(fem.functionspace(old.compartment.gamma.mesh, element))
        before.name = ", ".join(self.fields)
        before.x.array.reshape(-1, *shape)[:, : columns.shape[1]] = columns

        corners = hull(bounding_boxes(cell_vertices(mesh, self.support.cells))).T
        corners = corners[:, np.isfinite(corners[0])]
        box = surroundings(move.leg, corners, h)
        box += move.paths.farthest * np.array([[-1], [1]])
        back, phi = flow(move.leg, box, backward=True), readable(move.leg.end.phi, box)
        read = Patch(before, box, old.support.cells)
        dim, on_surface, step = mesh.geometry.dim, self.on == "surface", 1e-6 * h

        def densities(x: Array) -> Array:
            x = x[:dim]
            feet = back(x)
            shifts = step * np.eye(dim)[:, :, None]
            jacobian = np.array([(back(x + shift) - feet) / step for shift in shifts])
            normal = gradient(phi, x, 1e-3 * h) if on_surface else None
            return read(feet) * _stretch(jacobian, normal)

        space = fem.functionspace(mesh, element)
        integrand = ufl.inner(gamma.sample(densities), ufl.TestFunction(space))
        loads = np.zeros((len(self.support.active), *shape))
        fem.assemble_vector(loads.reshape(-1), form(integrand * self.measure))
        self.graph.share_sum(loads)
        self._travel.x.array[:] = move.paths.travel
        return self.project(loads[:, : columns.shape[1]])

    def _require_no_drop_lost(self, old: Departure, move: Move) -> None:
        """Nothing is read where a drop was, so its mass would go without a trace."""
        paths, cut = move.paths, cut_of(self.gamma)
        cells = cut.cells(0.0, 0.0)
        near = np.flatnonzero(cut.active(0.0, 0.0)[cut.dofs[: cut.owned]].any(axis=1))
        areas = paths.pieces.areas[:, None, None] * np.ones((*paths.ends.shape[:2], 1))
        marked = np.isin(near, cells)
        _, groups, landed = land(cut.mesh, near, marked, paths.ends, areas, paths.components)
        gone = self.by_group(groups, paths.component_count, landed).sum(axis=1) == 0
        values = abs(old.levels[0])[old.compartment.nodes.dofmap.list[paths.pieces.cells]]
        shares = self.shares(values * paths.pieces.areas[:, None, None])
        lost = self.by_group(paths.components, paths.component_count, shares)[gone]
        if lost.sum() > NEGLIGIBLE:
            raise self.vanished(lost, move.leg.end.t)


def _stretch(columns: Array, normal: Array | None) -> Array:
    """How a map with derivatives ``(dim, dim, n)`` changes volume, or area across a normal."""
    matrices = columns.transpose(2, 0, 1)
    if normal is None:
        return determinants(matrices)
    turned = np.einsum("nji,jn->in", cofactors(matrices), normal)
    return np.linalg.norm(turned, axis=0) / np.linalg.norm(normal, axis=0)
