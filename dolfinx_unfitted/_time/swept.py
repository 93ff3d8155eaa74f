"""Moving bulk fields of degree 1, by a conservative Eulerian scheme.

The time derivative of ``∫ u v`` is differenced with each level on its own domain, so ``v = 1``
gives the balance of mass. The ghost penalty continues ``v`` over the strip that was swept.

Those differences do not quite match the flux, which would pile a field up at the surface. So the
velocity gains the potential flow that keeps a uniform dye uniform. With no velocity, that is all.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad
from ufl.core.expr import Expr

from .._forms.compiled import refreshed, unsampled_form
from .._forms.cutouts import facets_among
from .._forms.level_set import LevelSet, cut_of
from .._meshes.evaluation import evaluate
from .._meshes.matching import fetch, node_names
from .._meshes.neighbours import Extension, Neighbours
from .._methods.calculus import cell_size, jumps, weighted
from .._problems.inverse import Inverse
from .._support.parallel import reduce
from .._support.types import Array
from .compartment import STIFFNESS_PENALTY, Compartment, combination
from .field import Field
from .moving import NEGLIGIBLE, Departure, Move, MovingCompartment

#: The weights, beside the speed times h, of the penalties on the strip and within the bulk.
_ON_STRIP, _WITHIN = 0.1, 0.1

#: The weight of the first beside the mass, where nothing moves. It keeps the matrix regular.
_LEAST = 1e-5

#: Below this Péclet number of a cell, diffusion smooths what the steps pile up at the surface.
_SMOOTHED = 0.2

#: The tags of the facets of the two penalties.
_STRIP, _DEEP = 1, 2

#: How many cells away a crumb's mass may go.
_REACH = 4


class Swept(MovingCompartment):
    """A level holds the values, their loads, the loads of 1, and which vertices are in the bulk."""

    def __init__(self, gamma: LevelSet, fields: dict[str, Field], time: fem.Constant) -> None:
        super().__init__(gamma, fields, time)
        mesh, count = gamma.mesh, len(fields)
        self._mass_columns = slice(count, 2 * count + 1)
        self._facets = [(tag, np.empty(0, np.int32)) for tag in (_STRIP, _DEEP)]
        self._dS = ufl.Measure("dS", mesh, subdomain_data=self._facets)(degree=1)
        self._courant, self._reaction = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
        self._velocity = fem.Function(
            fem.functionspace(mesh, ("Lagrange", 1, (mesh.geometry.dim,)))
        )
        self._potential = fem.Function(self.nodes)
        self._laplacian: Inverse | None = None
        self._outflow: fem.Form | None = None
        self._keeps_uniform = False
        #: Whether separate bodies share unknowns through the strip.
        self.joins_bodies = False

    def _in_bulk(self) -> Array:
        values = cut_of(self.gamma).values.x.array
        return values < 0 if self.on == "inside" else values > 0

    def penalty(self, u: Expr, v: Expr) -> ufl.Form:
        """The ghost penalty on the strip. A wide strip needs more of it."""
        return (1 + self._courant) * jumps(self.gamma, u, v) * self._dS(_STRIP)

    def _derivative(self, i: int) -> ufl.Form:
        u, v, h = self.u[i], self.test[i], cell_size(self.gamma)
        w = self._velocity + grad(self._potential)
        form = (self._inertia * u * v - u * dot(w, grad(v))) * self.measure
        form -= weighted(STIFFNESS_PENALTY * u, self.penalty(self._potential, v))
        transport = ufl.sqrt(dot(w, w)) * h
        form += weighted(_ON_STRIP * transport + _LEAST * self._inertia * h**2, self.penalty(u, v))
        excess = ufl.max_value(transport - 2 * self.diffusivities[i].value, 0)
        return form + weighted(_WITHIN * excess, jumps(self.gamma, u, v) * self._dS(_DEEP))

    def settle(self) -> None:
        """As at rest. Until a step says more, the strip is the cut cells."""
        super().settle()
        self._find_strip(self._in_bulk(), False)

    def _find_strip(self, swept: Array, within: bool) -> Array:
        """Put the penalties around the vertices that some level has in the bulk; give the cells."""
        cut = cut_of(self.gamma)
        dofs = cut.dofs[: cut.owned]
        cells = np.flatnonzero(swept[dofs].any(axis=1)).astype(np.int32)
        strip, deep = facets_among(cut.mesh, cells, self._in_bulk()[dofs[cells]].all(axis=1))
        kind, topology = fem.IntegralType.interior_facet, cut.mesh.topology
        self._facets[:] = [
            (_STRIP, fem.compute_integration_domains(kind, topology, strip)),
            (_DEEP, fem.compute_integration_domains(kind, topology, deep if within else deep[:0])),
        ]
        return cells

    def record(self, values: Array) -> Array:
        """The level of these values on the present geometry."""
        values = super().record(values)
        return np.column_stack([values, self.loads(values), self.support.weights, self._in_bulk()])

    def carry(self, old: Departure, move: Move) -> list[Array]:
        """As for all moving compartments."""
        MovingCompartment.settle(self)
        levels, count = np.stack(old.levels, axis=1), len(self.fields)
        levels[..., :count] *= levels[..., -2:-1] != 0  # What an earlier step guessed is of no use.
        if old.compartment is not self:
            levels = self._fetched(old.compartment, levels)
        self._absorb_crumbs(levels, move.leg.end.t)
        swept = self._in_bulk() | levels[..., -1].any(axis=1)

        cut, velocity = cut_of(self.gamma), move.leg.end.velocity
        everywhere = Neighbours(self.graph, cut.dofs[: cut.owned])
        active = everywhere.around(swept * 1.0) > 0
        self._courant.value[...] = courant = move.paths.travel / self.gamma.h
        speed = 2 * move.paths.farthest / move.leg.dt
        if velocity is not None:
            x, dim = cut.points()[:, active], cut.mesh.geometry.dim
            at_nodes = self._velocity.x.array.reshape(-1, dim)
            at_nodes[active] = evaluate(cut.comm, "velocity", velocity, x, (dim,)).T
            speed = float(np.linalg.norm(at_nodes[active], axis=1).max(initial=speed / 2))
        least = min(diffusivity.least() for diffusivity in self.diffusivities)
        transport = reduce(cut.comm, speed, MPI.MAX) * self.gamma.h
        cells = self._find_strip(swept, transport > 2 * least)
        piling = transport * max(courant, 1) ** 2
        # Outside, the velocity may cross the walls.
        is_whole = velocity is not None and not move.leg.motion.by_itself and self.on == "inside"
        self._keeps_uniform = not is_whole or piling > _SMOOTHED * least

        # Newton's method needs a first guess at the nodes that a level did not have.
        strip = Neighbours(self.graph, cut.dofs[cells])
        for level in levels.transpose(1, 0, 2):
            extension = Extension(strip, level[:, -2] != 0, active)
            level[:, :count] = extension.spread(level[:, :count])
        bodies = self.graph.components(cut.dofs[self.support.cells])[0]
        self.joins_bodies = self.graph.components(cut.dofs[cells])[0] < bodies
        return list(levels.transpose(1, 0, 2))

    def _fetched(self, old: Compartment, levels: Array) -> Array:
        """Levels ``(nodes, levels, columns)`` of another band mesh, on this one."""
        rows = levels.reshape(len(levels), levels.shape[1] * levels.shape[2])
        used = np.flatnonzero(rows[: old.owned].any(axis=1))
        table = np.column_stack([node_names(old.nodes), rows])[used]
        rows, found = fetch(self.graph.comm, table, node_names(self.nodes))
        assert reduce(self.graph.comm, found[: self.owned].sum() - len(used)) == 0
        return rows[:, 2:].reshape(-1, *levels.shape[1:])

    def _absorb_crumbs(self, levels: Array, t: float) -> None:
        """Hand the loads of swept parts that no longer touch the bulk to it, in place."""
        cut, now = cut_of(self.gamma), self._in_bulk()
        dofs, swept = cut.dofs[: cut.owned], now | levels[..., -1].any(axis=1)
        rows = dofs[swept[dofs].any(axis=1)]
        first = np.take_along_axis(rows, swept[rows].argmax(axis=1)[:, None], axis=1)
        count, labels = self.graph.components(np.where(swept[rows], rows, first))
        alive = np.append(self.by_group(labels, count, now[:, None])[:, 0] > 0, True)
        if alive.all():
            return
        everywhere, gone = Neighbours(self.graph, dofs), ~alive[labels]
        kept = everywhere.around((swept & ~gone) * 1.0) > 0
        loads = levels[..., self._mass_columns]
        shares = self.shares(loads[: self.owned, :, :-1]) * ~kept[: self.owned, None]
        self.require_crumbs(self.total(shares)[None], cut.mesh.topology.dim, t)
        extension = Extension(everywhere, kept, loads.any(axis=(1, 2)), _REACH)
        lost = self.total(shares * ~extension.reached[: self.owned, None])
        if lost.max() > NEGLIGIBLE:
            raise self.vanished(lost[None], t)
        for level in loads.transpose(1, 0, 2):
            level[:] = extension.collect(level)
        levels[gone, :, -1] = levels[~kept] = 0

    def prepare(self, levels: list[Array], weights: Array) -> Array:
        """As at rest. The past enters by its loads."""
        self._inertia.value = weights.sum()
        loads = [level[:, self._mass_columns] for level in levels]
        self._potential.x.array[:] = 0
        if self._keeps_uniform:
            self._find_flow(self._unevenness([load[:, -1] for load in loads], weights))
        return weights.sum() * combination(loads, weights / weights.sum())[:, :-1] * self.evolves

    def _unevenness(self, earlier: list[Array], weights: Array) -> Array:
        """What the step would leave of its equation for a dye that stays uniform as it thins."""
        now = self.support.weights
        size = self.total(now)
        dyes = [level * (size / self.total(level)) for level in earlier]
        change = sum(weight * (now - dye) for weight, dye in zip(weights, dyes))
        v = ufl.TestFunction(self.nodes)
        compiled = self._outflow or unsampled_form(ufl.div(v * self._velocity) * self.measure)
        self._outflow = compiled = refreshed(compiled)
        outflow = np.zeros((len(now), 1))
        fem.assemble_vector(outflow.reshape(-1), compiled)
        self.graph.share_sum(outflow)
        return change - outflow[:, 0] + self.total(outflow) / size * now

    def _find_flow(self, growth: Array) -> None:
        """Find the potential flow that makes the integrals of the basis grow at these rates.

        A slight reaction picks the constant divergence that each body's change of volume needs.
        """
        if self._laplacian is None:
            p, q = ufl.TrialFunction(self.nodes), ufl.TestFunction(self.nodes)
            a = (dot(grad(p), grad(q)) + self._reaction * p * q) * self.measure
            a += STIFFNESS_PENALTY * self.penalty(p, q)
            self._laplacian = Inverse(a, self._potential.copy(), "stiffness")
        size = self.total(self.support.weights) ** (1 / self.gamma.mesh.topology.dim)
        self._reaction.value[...] = 1e-6 / size**2
        self._laplacian.update()
        self._potential.x.array[: self.owned] = self._laplacian.solve_for(
            growth[: self.owned], 1e-10
        )
        self._potential.x.scatter_forward()

    def comparable(self, levels: list[Array]) -> Array:
        """The nodes that all levels have in the bulk."""
        return self._in_bulk() & np.all([level[:, -1] for level in levels], axis=0)
