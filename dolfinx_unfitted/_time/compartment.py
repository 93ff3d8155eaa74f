"""The fields that share a region and a degree, and the left sides of their equations."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad
from ufl.core.expr import Expr

from .._forms.compiled import default_degree_of, refreshed, unsampled_form
from .._forms.cutouts import cells_of
from .._forms.level_set import LevelSet, cut_of
from .._forms.measures import around, by_surfaces, require_region
from .._meshes.connected import Graph
from .._meshes.evaluation import evaluate
from .._meshes.functions import values_at_nodes
from .._meshes.neighbours import Neighbours
from .._methods.calculus import cell_size, ghost_penalty, normal_penalty, normals_of, weighted
from .._support.parallel import anywhere, reduce
from .._support.types import Array
from .diffusion import Diffusivity
from .field import Field
from .roughness import Roughness, Slope

#: The weight of the penalties beside a stiffness, and beside a mass times h².
STIFFNESS_PENALTY, MASS_PENALTY = 0.1, 0.003


class Support(NamedTuple):
    """Where some fields are at one time. Arrays have a row for each node, ghosts included.

    Attributes:
        cells: This rank's own that carry the fields.
        active: Which nodes do.
        weights: The integral of each node's basis function over the region.
        neighbours: Within the cells.
    """

    cells: Array
    active: Array
    weights: Array
    neighbours: Neighbours


class Compartment:
    """Fields at rest, as one vector of unknowns. All calls are collective.

    A level of a run is an array with a row for each node. Its first columns are the fields' values.

    Args:
        gamma: The surface.
        fields: They share their place and their degree.
        time: Holds the time of the step.

    Attributes:
        measure: Their region, with the rule that their mass is taken by.
        u: The unknown, with a component for each field.
        nodes: The scalar space with the same numbers.
        evolves: Which fields have a time derivative.
        support: Where they are, as of the last :meth:`settle`.
    """

    def __init__(self, gamma: LevelSet, fields: dict[str, Field], time: fem.Constant) -> None:
        self.gamma, self.fields = gamma, fields
        mesh, first = gamma.mesh, next(iter(fields.values()))
        self.degree, self.on = first.degree, first.on
        self.nodes = gamma.phi.function_space
        if self.degree > 1:
            self.nodes = fem.functionspace(mesh, ("Lagrange", self.degree))
        space = fem.functionspace(mesh, ("Lagrange", self.degree, (len(fields),)))
        assert np.array_equal(space.dofmap.list, self.nodes.dofmap.list)
        self.graph, self.owned = Graph(self.nodes), self.nodes.dofmap.index_map.size_local
        self.u, self.test = fem.Function(space), ufl.TestFunction(space)
        self._past, self._work = self.u.copy(), self.u.copy()
        self._inertia = fem.Constant(mesh, 0.0)
        self.evolves = np.array([field.initial is not None for field in fields.values()])
        #: For a field with no time derivative: how strongly the rates tie it to its own value.
        self.restoring = fem.Constant(mesh, np.zeros(len(fields)))
        self.diffusivities = [Diffusivity(n, f.diffusion, gamma, time) for n, f in fields.items()]

        self.measure = self._region()
        masses = self._one_side(ufl.inner(self._work, self.test))
        self.measure = self.measure(degree=default_degree_of(masses * self.measure))
        self._loads = unsampled_form(masses * self.measure)
        self._roughness: Roughness | None = None
        self.support: Support

    def _region(self) -> ufl.Measure:
        names = ", ".join(map(repr, self.fields))
        if isinstance(self.on, ufl.Measure):
            if self.on.ufl_domain() != self.gamma.mesh.ufl_domain():
                raise ValueError(f"the region of {names} is on another mesh than the geometry")
            return self.on
        try:
            return getattr(self.gamma, self.on)()
        except ValueError as error:
            raise ValueError(f"for {names}, {error}") from None

    def _one_side(self, integrand: Expr) -> Expr:
        return integrand("+") if self.measure.integral_type() == "interior_facet" else integrand

    def left_side(self) -> ufl.Form:
        """The time derivative, the diffusion and their stabilisation, for all fields."""
        form, h = 0, cell_size(self.gamma)
        for i, diffusivity in enumerate(self.diffusivities):
            u, v, D = self.u[i], self.test[i], diffusivity.value
            form += weighted(D, self._stiffness(u, v))
            if self.evolves[i]:
                form += self._derivative(i)
            weight = STIFFNESS_PENALTY * abs(D)
            if not self.evolves[i]:
                weight += MASS_PENALTY * self.restoring[i] * h**2
            form += weighted(weight, self.penalty(u, v))
        return form

    def _derivative(self, i: int) -> ufl.Form:
        """The penalty is on the rate of change, so that what does not change is not blurred."""
        change, v = self.u[i] - self._past[i], self.test[i]
        penalty = weighted(MASS_PENALTY * cell_size(self.gamma) ** 2, self.penalty(change, v))
        return weighted(self._inertia, self._one_side(change * v) * self.measure + penalty)

    def _stiffness(self, u: Expr, v: Expr) -> ufl.Form:
        return self._along(lambda slope: dot(slope(u), grad(v)))

    def _along(self, integrand: Callable[[Slope], Expr], degree: int | None = None) -> ufl.Form:
        """The integral over the region of an expression in the gradient along it."""
        form = 0
        for surfaces, part in by_surfaces(self.measure).items():
            facet = None if part.integral_type() == "cell" else ufl.FacetNormal(self.gamma.mesh)
            slope = functools.partial(_slope, normals_of(surfaces, facet))
            form += self._one_side(integrand(slope)) * part(degree=degree)
        return form

    def roughness(self, values: Array) -> Array:
        """How sharp each of these fields is for the grid; see :class:`Roughness`."""
        if self._roughness is None:
            dim, along = require_region(self.measure).dim, self._along
            integral = functools.partial(along, degree=2 * self.degree - 1)
            self._roughness = Roughness(self.gamma, self._work, dim, integral)
        self._work.x.array[:] = values.ravel()
        return self._roughness() / self.degree**2

    def penalty(self, u: Expr, v: Expr) -> ufl.Form:
        """What holds the values off the region, and on its slivers. It scales like a stiffness."""
        region, gamma, form = require_region(self.measure), self.gamma, 0
        dim = gamma.mesh.topology.dim
        if any(c.is_surface or c.smeared for c in region.constraints):
            scale = cell_size(gamma) ** -1 if region.entity != "cell" else 1
            form += weighted(scale, normal_penalty(gamma, u, v, self.measure))
        if not all(c.is_surface or c.smeared for c in region.constraints):
            scale = cell_size(gamma) ** (region.dim - dim - len(region.smeared))
            form += weighted(scale, ghost_penalty(gamma, u, v, self.measure))
        if region.entity == "exterior_facet":
            n = ufl.FacetNormal(gamma.mesh)
            form += dot(grad(u), n) * dot(grad(v), n) * self.measure
        return form

    def settle(self) -> None:
        """Find the support on the present geometry."""
        cells = cells_of(around(self.measure, "cell"))
        neighbours = Neighbours(self.graph, self.nodes.dofmap.list.take(cells, axis=0))
        active = neighbours.by_node(np.ones(len(cells))) > 0
        weights = self.loads(np.ones((len(active), len(self.fields))))[:, 0]
        if not self.total(weights) > 0:
            raise ValueError(
                f"the region of {', '.join(map(repr, self.fields))} is empty; check the level "
                "sets, or use a finer or a larger grid"
            )
        self.support = Support(cells, active, weights, neighbours)

    def loads(self, values: Array) -> Array:
        """The integrals of functions ``(nodes, fields)`` against the basis, in the same shape."""
        self._work.x.array[:] = values.ravel()
        self._loads = refreshed(self._loads)
        sums = np.zeros(values.shape)
        fem.assemble_vector(sums.reshape(-1), self._loads)
        self.graph.share_sum(sums)
        return sums

    def total(self, values: Array) -> Array:
        """The sum of each column over the nodes of all ranks."""
        # Along contiguous rows NumPy sums pairwise, which keeps the error near one rounding.
        return reduce(self.gamma.mesh.comm, values[: self.owned].T.copy().sum(axis=-1))

    @property
    def values(self) -> Array:
        """A view of the unknown, ``(nodes, fields)``."""
        return self.u.x.array.reshape(-1, len(self.fields))

    def initial(self) -> Array:
        """The fields' initial values, with zeros for those that have none."""
        values, active = np.zeros(self.values.shape), self.support.active
        mesh = self.gamma.mesh
        if self.degree == 1:
            x = cut_of(self.gamma).points()[:, active]
        else:
            x = self.nodes.tabulate_dof_coordinates()[active].T[: mesh.geometry.dim]
        for column, (name, field) in enumerate(self.fields.items()):
            label, given = f"the initial value of {name!r}", field.initial
            if isinstance(given, Expr) and not isinstance(given, fem.Constant):
                if given.ufl_shape:
                    raise ValueError(
                        f"{label} has the shape {given.ufl_shape}; a field is a scalar"
                    )
                if ufl.domain.extract_domains(given) == (mesh.ufl_domain(),):
                    values[active, column] = values_at_nodes(self.nodes, given)[active]
                    if anywhere(mesh.comm, not np.isfinite(values).all()):
                        raise ValueError(f"{label} is NaN or infinite on or near its region")
                    continue
            if given is not None:
                values[active, column] = evaluate(mesh.comm, label, given, x, ())
        self.graph.share_owners(values)
        return values

    def record(self, values: Array) -> Array:
        """The level of these values on the present geometry."""
        return np.where(self.support.active[:, None], values, 0.0)

    def prepare(self, levels: list[Array], weights: Array) -> Array:
        """Make the time derivative ``sum(weights[j] * (u - levels[j]))``; return a load for it."""
        self._inertia.value = weights.sum()
        self._past.x.array[:] = combination(levels, weights / weights.sum()).ravel()
        return np.zeros(self.values.shape)

    def comparable(self, levels: list[Array]) -> Array:
        """The nodes at which the levels' values follow one another smoothly in time."""
        return self.support.active


def _slope(normals: Sequence[Expr], f: Expr) -> Expr:
    return functools.reduce(lambda rest, n: rest - dot(grad(f), n) * n, normals, grad(f))


def combination(levels: list[Array], weights: Array) -> Array:
    """The sum of levels with weights that add up to 1. Equal levels give their very values."""
    return levels[0] + sum(w * (level - levels[0]) for w, level in zip(weights[1:], levels[1:]))
