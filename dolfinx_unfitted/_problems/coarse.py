"""P1 as the coarse space of a Lagrange space of higher degree."""

from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._meshes.cells import add_over_ranks, cell_shape
from .._support.parallel import offset, reduce
from .._support.types import Array


def has_coarse_space(V: fem.FunctionSpace) -> bool:
    """Whether ``V`` is a continuous scalar Lagrange space above degree 1, on simplices."""
    element = V.ufl_element()
    if element.is_mixed or element.reference_value_shape or element.is_quadrature:
        return False
    if not cell_shape(V.mesh).is_simplex:
        return False
    return element.family_name == "P" and not element.discontinuous and element.degree > 1


def prolongation(V: fem.FunctionSpace, active: Array) -> Any:
    """The PETSc matrix from values at the active vertices to the active unknowns. Collective.

    Args:
        V: A space that :func:`has_coarse_space`.
        active: Which of this rank's own unknowns are active.
    """
    comm, dofs, points = V.mesh.comm, V.dofmap.list, V.element.interpolation_points
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    vertices, numbers = dofs[:, : barycentric.shape[1]], fem.Function(V)
    # A vertex's coarse unknown is its fine one, renumbered from 1 so that 0 means none.
    numbers.x.array[vertices] = 1
    coarse = np.flatnonzero(active & (numbers.x.array[: len(active)] > 0))
    numbers.x.array[:] = 0
    numbers.x.array[coarse] = offset(comm, len(coarse)) + 1 + np.arange(len(coarse))
    add_over_ranks(numbers)

    place = np.empty(len(numbers.x.array), np.int64)
    place[dofs.ravel()] = np.arange(dofs.size)
    cell, node = np.divmod(place[np.flatnonzero(active)], dofs.shape[1])
    columns, weights = numbers.x.array[vertices[cell]] - 1, barycentric[node]
    kept = (columns >= 0) & (weights > 1e-9)
    starts = np.pad(np.cumsum(kept.sum(axis=1)), (1, 0)).astype(PETSc.IntType)
    sizes = [(n, reduce(comm, n)) for n in (len(cell), len(coarse))]
    rows = (starts, columns[kept].astype(PETSc.IntType), weights[kept])
    return PETSc.Mat().createAIJ(sizes, csr=rows, comm=comm)
