"""PETSc matrices with room for a form's entries."""

from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem, la

from .._compiler.internals import form_entities
from .._support.native import compiled
from .._support.types import Array


def create_matrix(a: Any, kind: str | None) -> Any:
    """As ``dolfinx.fem.petsc.create_matrix``, but several times faster for cell integrals.

    PETSc needs only the length of each row, which dolfinx finds by sorting every entry of every
    cell. Counting them takes one pass. Collective.
    """
    if kind or not isinstance(a, fem.Form) or a.integral_types != {fem.IntegralType.cell}:
        return dolfinx.fem.petsc.create_matrix(a, kind)
    V, W = a.function_spaces
    if V is not W or V.mesh is not a.mesh:
        return dolfinx.fem.petsc.create_matrix(a, kind)

    dofmap: Any = V.dofmaps[0]
    index_map, bs, comm = dofmap.index_map, dofmap.index_map_bs, a.mesh.comm
    used = np.zeros(len(dofmap.map()), np.bool_)
    for i in range(a.num_integrals(fem.IntegralType.cell, 0)):
        used[form_entities(a, fem.IntegralType.cell, i)] = True
    owned, size = index_map.size_local, index_map.size_local + index_map.num_ghosts
    lengths = la.vector(index_map, 2)
    lengths.array[:] = _row_lengths(dofmap.map()[used], owned, size).ravel()
    lengths.scatter_reverse(la.InsertMode.add)
    most = np.minimum(lengths.array.reshape(-1, 2)[:owned], [owned, index_map.size_global - owned])
    own, other = np.repeat(bs * most, bs, axis=0).T.astype(PETSc.IntType, order="C")

    mat = PETSc.Mat().create(comm)
    mat.setSizes([(bs * owned, bs * index_map.size_global)] * 2, bs)
    mat.setType(PETSc.Mat.Type.AIJ)
    mat.setPreallocationNNZ((own, other) if owned else (0, 0))
    numbers = index_map.local_to_global(np.arange(size, dtype=np.int32)).astype(PETSc.IntType)
    local_to_global = PETSc.LGMap().create(numbers, bs, comm)
    mat.setLGMap(local_to_global, local_to_global)
    local_to_global.destroy()
    return mat


@compiled("(i4[:, ::1], i8, i8)")
def _row_lengths(dofs: Array, owned: int, size: int) -> Array:
    """The number of owned and of other columns in each row.

    The owner of a ghost row divides its columns differently, so they count as both.
    """
    starts = np.zeros(size + 2, np.int64)
    for dof in dofs.ravel():
        starts[dof + 2] += 1
    for row in range(size):
        starts[row + 2] += starts[row + 1]
    cells = np.empty(dofs.size, np.int32)
    for cell in range(len(dofs)):
        for i in range(dofs.shape[1]):
            cells[starts[dofs[cell, i] + 1]] = cell
            starts[dofs[cell, i] + 1] += 1
    lengths, seen = np.empty((size, 2), np.int32), np.empty(size, np.int32)
    seen[:] = -1
    for row in range(size):
        total = own = 0
        for place in range(starts[row], starts[row + 1]):
            for i in range(dofs.shape[1]):
                column = dofs[cells[place], i]
                new = seen[column] != row
                seen[column] = row
                total += new
                own += new & (column < owned)
        lengths[row, 0], lengths[row, 1] = (own, total - own) if row < owned else (total, total)
    return lengths
