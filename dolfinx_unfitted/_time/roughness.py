"""How sharp fields are, beside the cells that they are on."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.core.expr import Expr

from .._forms.compiled import refreshed, unsampled_form
from .._forms.level_set import LevelSet
from .._methods.calculus import cell_size
from .._support.parallel import reduce
from .._support.types import Array

#: The gradient along a region.
Slope = Callable[[Expr], Expr]

#: A vertex with less of the region than this, in cells, says little about the values on it.
_SLIVER = 0.15


class Roughness:
    """The change of a field's slope around a vertex, times h, over the field's peak.

    It is zero for a linear field, and about ``(h / width)**2`` for a layer. Calls are collective.

    Args:
        gamma: The surface.
        u: A function with a component for each field.
        dim: That of their region.
        integral: Gives the integral over the region of ``integrand(slope)``.
    """

    def __init__(
        self,
        gamma: LevelSet,
        u: fem.Function,
        dim: int,
        integral: Callable[[Callable[[Slope], Expr]], ufl.Form],
    ) -> None:
        mesh, h = gamma.mesh, cell_size(gamma)
        self._comm, self._shape = mesh.comm, (len(u), mesh.geometry.dim + 3)
        space = fem.functionspace(mesh, ("Lagrange", 1, (self._shape[0] * self._shape[1],)))

        def moments(slope: Slope) -> Expr:
            entries = []
            for field in u:
                rise = h * slope(field)
                entries += [1, field, ufl.dot(rise, rise), *rise]
            return ufl.dot(ufl.as_vector(entries), ufl.TestFunction(space)) / h**dim

        self._moments = unsampled_form(integral(moments))

    def __call__(self) -> Array:
        """Its largest value for each field."""
        self._moments = refreshed(self._moments)
        vector = fem.assemble_vector(self._moments)
        vector.scatter_reverse(la.InsertMode.add)
        sums = vector.array.reshape(-1, *self._shape)[: vector.index_map.size_local]
        sums = sums[sums[:, 0, 0] > _SLIVER]
        means = sums / sums[..., :1]
        variances = means[..., 2] - (means[..., 3:] ** 2).sum(axis=-1)
        largest = [part.max(axis=0, initial=0.0) for part in (variances, abs(means[..., 1]))]
        variance, peak = reduce(self._comm, largest, MPI.MAX)
        return np.sqrt(variance) / np.maximum(peak, np.finfo(float).tiny)
