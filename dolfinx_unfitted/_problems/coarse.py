"""P1 as the coarse space of a Lagrange space of higher degree."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .._meshes.cells import cell_shape
from .._meshes.connected import Graph
from .._support.parallel import offset, reduce
from .._support.types import Array


def has_coarse_space(V: fem.FunctionSpace) -> bool:
    """Whether ``V`` is a continuous Lagrange space above degree 1, on simplices."""
    element = V.ufl_element()
    if element.is_mixed or element.is_quadrature or not cell_shape(V.mesh).is_simplex:
        return False
    return element.family_name == "P" and not element.discontinuous and element.degree > 1


def use_coarse_space(pc: PETSc.PC, V: fem.FunctionSpace, active: Array) -> None:
    """Make a preconditioner multigrid of two levels, of which P1 is the lower. Collective.

    Args:
        pc: The preconditioner.
        V: A space that :func:`has_coarse_space`.
        active: Which of this rank's own unknowns are active.
    """
    matrix = _prolongation(V, active.reshape(-1, V.dofmap.index_map_bs))
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, matrix)
    matrix.destroy()


def _prolongation(V: fem.FunctionSpace, active: Array) -> PETSc.Mat:
    """The matrix from values at the vertices to the active unknowns ``(nodes, components)``.

    A vertex keeps all of its components or none, since aggregation needs whole blocks.
    """
    comm, dofs, points = V.mesh.comm, V.dofmap.list, V.element.interpolation_points
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    vertices, graph, width = dofs[:, : barycentric.shape[1]], Graph(V), active.shape[1]
    is_vertex = np.zeros(len(graph.numbers), bool)
    is_vertex[vertices] = True
    coarse = np.flatnonzero(active.any(axis=1) & is_vertex[: len(active)])
    numbers = np.full(len(is_vertex), -1)
    numbers[coarse] = offset(comm, len(coarse)) + np.arange(len(coarse))
    graph.share_owners(numbers)

    place = np.empty(len(numbers), np.int64)
    place[dofs.ravel()] = np.arange(dofs.size)
    nodes, components = np.nonzero(active)
    cell, node_in_cell = np.divmod(place[nodes], dofs.shape[1])
    parents, weights = numbers[vertices[cell]], barycentric[node_in_cell]
    kept = (parents >= 0) & (weights > 1e-9)
    columns = (width * parents + components[:, None])[kept]
    starts = np.pad(np.cumsum(kept.sum(axis=1)), (1, 0))
    sizes = [(n, reduce(comm, n)) for n in (len(nodes), width * len(coarse))]
    rows = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), weights[kept]
    matrix = PETSc.Mat().createAIJ(sizes, csr=rows, comm=comm)
    matrix.setBlockSizes(1, width)
    return matrix
