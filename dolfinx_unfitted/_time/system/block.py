"""The fields that share a region and a degree, and the forms that belong to that region."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad
from ufl.core.expr import Expr

from ..._forms.compiled import default_degree_of
from ..._forms.cutouts import cells_of
from ..._forms.level_set import LevelSet, cut_of
from ..._forms.measures import around, by_surfaces, require_region
from ..._meshes.connected import Graph
from ..._meshes.evaluation import evaluate
from ..._meshes.functions import values_at_nodes
from ..._meshes.matching import node_names
from ..._meshes.neighbours import Neighbours
from ..._methods.calculus import cell_size, ghost_penalty, normal_penalty, normals_of, weighted
from ..._problems.nodes import NodeSet
from ..._problems.scalar_matrices import ScalarMatrix
from ..._support.parallel import anywhere, reduce
from ..._support.types import Array
from ..field import Field
from .diffusion import Diffusivity

#: The gradient along a region.
Slope = Callable[[Expr], Expr]


class Support(NamedTuple):
    """Where some fields are at one time.

    Attributes:
        nodes: Of the cells that carry the fields.
        weights: For each node of the space, the integral of its basis function over the region.
        size: Of the region.
        neighbours: Within the cells.
    """

    nodes: NodeSet
    weights: Array
    size: float
    neighbours: Neighbours

    def total(self, nodal: Array) -> Array:
        """The sum of each column of a nodal array over the nodes of all ranks. Collective."""
        # Along contiguous rows NumPy sums pairwise, which keeps the error near one rounding.
        return reduce(self.nodes.comm, self.nodes.compact(nodal).sum(axis=-1))


class FieldBlock:
    """Fields whose values are one array, ``(nodes, fields)``. All calls are collective.

    Args:
        gamma: The surface. If it moves, :meth:`settle` follows.
        fields: They share their place and their degree.
        time: Holds the time of the step.

    Attributes:
        space: The scalar space of each field.
        measure: Their region, with the rule that their mass is taken by.
        evolves: Which fields have a time derivative.
        mass: The mass matrix on the support.
        support: Where they are, as of the last :meth:`settle`.
    """

    def __init__(self, gamma: LevelSet, fields: dict[str, Field], time: fem.Constant) -> None:
        self.gamma = gamma
        self.fields = fields
        self.time = time
        first = next(iter(fields.values()))
        self.degree = first.degree
        self.on = first.on
        self.space = gamma.phi.function_space
        if self.degree > 1:
            self.space = fem.functionspace(gamma.mesh, ("Lagrange", self.degree))
        self.graph = Graph(self.space)
        self.owned = self.space.dofmap.index_map.size_local
        self.evolves = np.array([field.initial is not None for field in fields.values()])
        self.diffusivities = [Diffusivity(n, f.diffusion, gamma, time) for n, f in fields.items()]

        self.trial = ufl.TrialFunction(self.space)
        self.test = ufl.TestFunction(self.space)
        self.measure = self._region()
        self.measure = self.measure(degree=default_degree_of(self.mass_form()))
        self.mass = ScalarMatrix(self.mass_form())
        self.support: Support

    @property
    def label(self) -> str:
        """The fields' names, for a message."""
        return ", ".join(map(repr, self.fields))

    def _region(self) -> ufl.Measure:
        if isinstance(self.on, ufl.Measure):
            if self.on.ufl_domain() != self.gamma.mesh.ufl_domain():
                raise ValueError(f"the region of {self.label} is on another mesh than the geometry")
            return self.on
        try:
            return getattr(self.gamma, self.on)()
        except ValueError as error:
            raise ValueError(f"for {self.label}, {error}") from None

    def _one_side(self, integrand: Expr) -> Expr:
        return integrand("+") if self.measure.integral_type() == "interior_facet" else integrand

    def mass_form(self) -> ufl.Form:
        """``∫ u v`` over the region."""
        return self._one_side(self.trial * self.test) * self.measure

    def stiffness_form(self) -> ufl.Form:
        """``∫ ∇u·∇v`` over the region, with the gradient along it."""
        return self.along(lambda slope: dot(slope(self.trial), grad(self.test)))

    def along(self, integrand: Callable[[Slope], Expr], degree: int | None = None) -> ufl.Form:
        """The integral over the region of an expression in the gradient along it."""
        form = 0
        for surfaces, part in by_surfaces(self.measure).items():
            facet = None if part.integral_type() == "cell" else ufl.FacetNormal(self.gamma.mesh)
            slope = functools.partial(_slope, normals_of(surfaces, facet))
            form += self._one_side(integrand(slope)) * part(degree=degree)
        return form

    def penalty(self, u: Expr, v: Expr) -> ufl.Form:
        """What holds the values off the region, and on its slivers. It scales like a stiffness."""
        region = require_region(self.measure)
        gamma = self.gamma
        is_surface = [c.is_surface or c.smeared for c in region.constraints]
        form = 0
        if any(is_surface):
            scale = cell_size(gamma) ** -1 if region.entity != "cell" else 1
            form += weighted(scale, normal_penalty(gamma, u, v, self.measure))
        if not all(is_surface):
            power = region.dim - gamma.mesh.topology.dim - len(region.smeared)
            form += weighted(cell_size(gamma) ** power, ghost_penalty(gamma, u, v, self.measure))
        if region.entity == "exterior_facet":
            n = ufl.FacetNormal(gamma.mesh)
            form += dot(grad(u), n) * dot(grad(v), n) * self.measure
        return form

    def nodes_of(self, cells: Array) -> NodeSet:
        """The nodes of some of this rank's own cells."""
        return NodeSet(self.space, self.graph, cells)

    def settle(self) -> None:
        """Find the support on the present geometry."""
        nodes = self.nodes_of(cells_of(around(self.measure, "cell")))
        weights = self.mass.update(nodes).times(np.ones((1, len(nodes.own))))
        size = reduce(nodes.comm, weights.sum())
        if not size > 0:
            raise ValueError(
                f"the region of {self.label} is empty; check the level sets, or use a finer or a "
                "larger grid"
            )
        neighbours = Neighbours(self.graph, nodes.dofs)
        self.support = Support(nodes, nodes.nodal(weights)[:, 0], size, neighbours)

    def loads(self, values: Array) -> Array:
        """The integrals of functions ``(nodes, columns)`` against the basis, in the same shape."""
        nodes = self.support.nodes
        return nodes.nodal(self.mass.times(nodes.compact(values)))

    @functools.cached_property
    def node_names(self) -> Array:
        """Two numbers for each node, which are the same on any partition and any band mesh."""
        return node_names(self.space)

    def initial(self) -> Array:
        """The fields' initial values, with zeros for those that have none."""
        active = self.support.nodes.mask
        values = np.zeros((len(active), len(self.fields)))
        mesh = self.gamma.mesh
        if self.degree == 1:
            x = cut_of(self.gamma).points()[:, active]
        else:
            x = self.space.tabulate_dof_coordinates()[active].T[: mesh.geometry.dim]
        for column, (name, field) in enumerate(self.fields.items()):
            label = f"the initial value of {name!r}"
            given = field.initial
            if isinstance(given, Expr) and not isinstance(given, fem.Constant):
                if given.ufl_shape:
                    raise ValueError(
                        f"{label} has the shape {given.ufl_shape}; a field is a scalar"
                    )
                if ufl.domain.extract_domains(given) == (mesh.ufl_domain(),):
                    values[active, column] = values_at_nodes(self.space, given)[active]
                    if anywhere(mesh.comm, not np.isfinite(values).all()):
                        raise ValueError(f"{label} is NaN or infinite on or near its region")
                    continue
            if given is not None:
                values[active, column] = evaluate(mesh.comm, label, given, x, ())
        self.graph.share_owners(values)
        return values


def _slope(normals: Sequence[Expr], f: Expr) -> Expr:
    return functools.reduce(lambda rest, n: rest - dot(grad(f), n) * n, normals, grad(f))
