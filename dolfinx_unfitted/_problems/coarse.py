"""P1 as the coarse space of a Lagrange space of higher degree."""

from collections.abc import Sequence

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


def use_coarse_space(
    pc: PETSc.PC,
    spaces: Sequence[fem.FunctionSpace],
    active: Sequence[Array],
    units: Array | float = 1.0,
) -> None:
    """Make a preconditioner multigrid of two levels, of which P1 is the lower. Collective.

    Args:
        pc: The preconditioner.
        spaces: Of its blocks. Each :func:`has_coarse_space`, and all have one block size.
        active: For each space, which of this rank's own unknowns are active.
        units: The unit of each active unknown. P1 has the user's units, in which a constant is
            the same number in all blocks, as aggregation expects.
    """
    comm = spaces[0].mesh.comm
    width = spaces[0].dofmap.index_map_bs
    masks = [mask.reshape(-1, width) for mask in active]
    vertices = [_active_vertices(V, mask) for V, mask in zip(spaces, masks)]
    count = sum(map(len, vertices))

    first = offset(comm, count)
    stencils = []
    for V, mask, coarse in zip(spaces, masks, vertices):
        stencils.append(_stencils(V, mask, coarse, first))
        first += len(coarse)
    columns, weights = map(np.concatenate, zip(*stencils))

    kept = (columns >= 0) & (weights > 1e-9)
    weights = weights / np.reshape(units, (-1, 1))
    starts = np.pad(np.cumsum(kept.sum(axis=1)), (1, 0))
    sizes = [(n, reduce(comm, n)) for n in (len(columns), width * count)]
    rows = starts.astype(PETSc.IntType), columns[kept].astype(PETSc.IntType), weights[kept]
    prolongation = PETSc.Mat().createAIJ(sizes, csr=rows, comm=comm)
    prolongation.setBlockSizes(1, width)
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, prolongation)
    prolongation.destroy()


def _active_vertices(V: fem.FunctionSpace, active: Array) -> Array:
    """This rank's nodes that are vertices and have an active unknown ``(nodes, components)``.

    A vertex keeps all of its components or none, since aggregation needs whole blocks.
    """
    corners = V.dofmap.list[:, : V.mesh.topology.dim + 1]
    is_vertex = np.bincount(corners.ravel(), minlength=len(active)) > 0
    return np.flatnonzero(active.any(axis=1) & is_vertex[: len(active)])


def _stencils(
    V: fem.FunctionSpace, active: Array, coarse: Array, first: int
) -> tuple[Array, Array]:
    """How each active unknown is interpolated from the vertices of one of its cells. Collective.

    Args:
        V: The space.
        active: Which of this rank's own unknowns are active, ``(nodes, components)``.
        coarse: This rank's nodes that the coarse space has.
        first: The number of the first of them among the coarse nodes of all ranks.

    Returns:
        The coarse unknowns, negative where there is none, and their weights. Both have the shape
        ``(active unknowns, vertices of a cell)``.
    """
    dofs = V.dofmap.list
    points = V.element.interpolation_points
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    graph = Graph(V)
    numbers = np.full(len(graph.numbers), -1)
    numbers[coarse] = first + np.arange(len(coarse))
    graph.share_owners(numbers)

    place = np.empty(len(numbers), np.int64)
    place[dofs.ravel()] = np.arange(dofs.size)
    nodes, components = np.nonzero(active)
    cell, node_in_cell = np.divmod(place[nodes], dofs.shape[1])
    parents = numbers[dofs[cell, : barycentric.shape[1]]]
    return active.shape[1] * parents + components[:, None], barycentric[node_in_cell]
