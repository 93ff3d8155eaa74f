"""Integrals and functions on the connected components of a cut measure."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._forms.cutouts import cells_of
from .._forms.measures import require_region
from .._meshes.connected import Graph
from .._support.parallel import reduce
from .._support.types import Array
from .assembly import Unknowns


class Components:
    """The groups of unknowns that the cells of a cut measure join. All calls are collective.

    Args:
        V: A scalar function space.
        measure: The cut measure.

    Attributes:
        count: The number of components.
    """

    def __init__(self, V: fem.FunctionSpace, measure: object) -> None:
        self._V, self._comm = V, V.mesh.comm
        self._vector = Unknowns([fem.Function(V)])
        self.count, labels = Graph(V).components(V.dofmap.list[cells_of(require_region(measure))])
        self._labels = labels[: V.dofmap.index_map.size_local]

    def integrals(self, compiled: fem.Form) -> Array:
        """A linear form's value at the indicator function of each component."""
        sums = np.bincount(self._labels, self._vector.assemble(compiled), self.count + 1)
        return reduce(self._comm, sums[:-1].astype(np.float64))

    def function(self, values: Array) -> fem.Function:
        """The function that has one value on each component, and is zero off them."""
        result = fem.Function(self._V)
        result.x.array[: len(self._labels)] = np.append(values, 0.0)[self._labels]
        result.x.scatter_forward()
        return result

    def pins(self, weights: fem.Form) -> fem.DirichletBC:
        """The condition that fixes, in each component, the unknown of the largest weight."""
        values = self._vector.assemble(weights)
        largest = np.full(self.count + 1, -np.inf)
        np.maximum.at(largest, self._labels, values)
        best = np.flatnonzero(values == reduce(self._comm, largest, MPI.MAX)[self._labels])
        numbers = best + self._V.dofmap.index_map.local_range[0]
        first = np.full(self.count + 1, np.iinfo(np.int64).max)
        np.minimum.at(first, self._labels[best], numbers)
        chosen = best[np.isin(numbers, reduce(self._comm, first, MPI.MIN)[:-1])]
        return fem.dirichletbc(0.0, chosen.astype(np.int32), self._V)
