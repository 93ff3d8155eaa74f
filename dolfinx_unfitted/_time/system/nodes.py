"""The nodes that carry a field, and all fields' values there as one vector."""

import functools
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy.linalg import blas

from ..._meshes.connected import Graph
from ..._problems.lifetime import owned_by
from ..._support.parallel import offset, reduce
from ..._support.types import Array


class NodeSet:
    """The nodes of some cells in a scalar space, numbered over all ranks. Calls are collective.

    A *nodal* array has a row for each node of the space, ghosts included, and a column for each
    field. A *compact* array has a row for each field, and a column for each of :attr:`own`.

    Args:
        space: A scalar Lagrange space.
        graph: Of its nodes.
        cells: Some of this rank's own.

    Attributes:
        dofs: The nodes of each of the cells.
        mask: Which nodes of the space belong to the set.
        own: Those of them that this rank owns.
        numbers: Each node's number in the set, or -1.
        sizes: The number of nodes on this rank, and on all.
    """

    def __init__(self, space: fem.FunctionSpace, graph: Graph, cells: Array) -> None:
        self.space = space
        self.graph = graph
        self.comm = space.mesh.comm
        self.cells = cells
        self.dofs = space.dofmap.list.take(cells, axis=0)
        marks = np.zeros(len(graph.numbers))
        marks[self.dofs] = 1
        graph.share_sum(marks)
        self.mask = marks > 0
        self.own = np.flatnonzero(self.mask[: space.dofmap.index_map.size_local])
        self.numbers = np.full(len(marks), -1, PETSc.IntType)
        self.numbers[self.own] = offset(self.comm, len(self.own)) + np.arange(len(self.own))
        graph.share_owners(self.numbers)
        self.sizes = len(self.own), reduce(self.comm, len(self.own))

        self._vectors = owned_by(self, self.comm)
        for name in ("input", "output"):
            storage = np.zeros(len(self.own))
            self._vectors[name] = PETSc.Vec().createWithArray(storage, self.sizes, comm=self.comm)

    @functools.cached_property
    def components(self) -> tuple[int, Array]:
        """The number of connected components, and each node's."""
        return self.graph.components(self.dofs)

    def compact(self, nodal: Array) -> Array:
        """The compact form of a nodal array."""
        return np.ascontiguousarray(nodal.take(self.own, axis=0).T)

    def nodal(self, compact: Array) -> Array:
        """The nodal form of a compact array. It is zero off the set."""
        nodal = np.zeros((len(self.mask), len(compact)))
        nodal[self.own] = compact.T
        self.graph.share_owners(nodal)
        return nodal

    def apply(
        self,
        operator: Callable[[PETSc.Vec, PETSc.Vec], None],
        values: Array,
        out: Array,
        target: "NodeSet | None" = None,
    ) -> None:
        """Call PETSc's ``operator(x, y)`` on one field's values, with ``out`` on the target set."""
        x = self._vectors["input"]
        y = (target or self)._vectors["output"]
        x.placeArray(values)
        y.placeArray(out)
        try:
            operator(x, y)
        finally:
            x.resetArray()
            y.resetArray()


class Layout:
    """This rank's unknowns as one vector, field after field. Calls are collective.

    Args:
        names: Of the fields.
        nodes: Of each field.

    Attributes:
        slices: Where each field is in the vector.
        sizes: The length of the vector on this rank, and on all.
        totals: The number of each field's unknowns on all ranks.
    """

    def __init__(self, names: list[str], nodes: list[NodeSet]) -> None:
        self.names = names
        self.nodes = nodes
        self.comm = nodes[0].comm
        self._counts, self.totals = np.transpose([own.sizes for own in nodes])
        ends = np.cumsum(self._counts).tolist()
        self.slices = [slice(start, end) for start, end in zip([0, *ends], ends)]
        self.sizes = ends[-1], int(self.totals.sum())

    def spread(self, by_field: Array) -> Array:
        """A vector with one given number for all unknowns of each field."""
        return np.repeat(by_field, self._counts)

    def norms(self, vector: Array) -> Array:
        """The root of the mean square of each field's part."""
        # BLAS's norm neither overflows in a tiny step, nor underflows in the foot of a pulse.
        norms = np.zeros((self.comm.size, len(self.slices)))
        for field, part in enumerate(self.slices):
            if part.stop > part.start:
                norms[self.comm.rank, field] = blas.dnrm2(vector[part])
        return np.hypot.reduce(reduce(self.comm, norms)) / np.sqrt(self.totals)

    def counts(self, mask: Array) -> Array:
        """How many unknowns of each field are in a mask."""
        return reduce(self.comm, [np.count_nonzero(mask[part]) for part in self.slices])

    def positions(self, field: int, nodes: Array) -> Array:
        """Where a field's values at some of this rank's own nodes are in the vector."""
        return self.slices[field].start + np.searchsorted(self.nodes[field].own, nodes)

    @functools.cached_property
    def component_starts(self) -> Array:
        """The first number of each field's connected components, and last their total."""
        return np.cumsum([0, *(own.components[0] for own in self.nodes)])

    @functools.cached_property
    def components(self) -> Array:
        """Each unknown's connected component, among those of all fields."""
        labels = [own.components[1][own.own] for own in self.nodes]
        return np.concatenate(labels) + self.spread(self.component_starts[:-1])

    def sums(self, vector: Array) -> Array:
        """The sum over each of the :attr:`components`."""
        sums = np.bincount(self.components, vector, self.component_starts[-1])
        return reduce(self.comm, sums.astype(np.float64))

    @functools.cached_property
    def component_sizes(self) -> Array:
        """The number of unknowns in each of the :attr:`components`."""
        return self.sums(np.ones(self.sizes[0]))

    @functools.cached_property
    def random_signs(self) -> Array:
        """A vector of ±1."""
        return np.random.default_rng(self.comm.rank).integers(2, size=self.sizes[0]) * 2.0 - 1
