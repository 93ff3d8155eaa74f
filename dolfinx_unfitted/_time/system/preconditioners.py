"""Approximate inverses of a step's Jacobian. All calls are collective."""

from collections.abc import Hashable
from typing import Protocol

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..._problems.defaults import Options, algebraic_multigrid, has_package, in_database
from ..._problems.lifetime import Owned, destroy, owned_by
from ..._problems.scalar_matrices import regular_copy
from ..._support.parallel import offset, reduce
from ..._support.types import Array
from .jacobian import Jacobian

#: A field's own reactions join its scalar matrix where they outweigh its mass by this factor.
_STIFF_REACTION = 2.0

#: Multigrid earns its set-up if a scalar matrix's diagonal outweighs its mass by this factor.
_STIFF_DIFFUSION = 150.0

#: The factor at the nodes takes a residual for one of mass. It would hand the rough residual of a
#: fast diffuser to a slow one, magnified by the ratio of their stiffnesses; this bounds that.
_MISMATCH = 100.0


class Preconditioner(Protocol):
    """What the Krylov method needs."""

    def __call__(self, residual: Array) -> Array:
        """An approximation to the Jacobian's inverse times a vector."""


def _set_up(owned: Owned, key: Hashable, mat: PETSc.Mat, options: Options) -> PETSc.PC:
    """One of PETSc's preconditioners, which takes the matrix over."""
    owned[key] = pc = PETSc.PC().create(mat.comm)
    pc.setOptionsPrefix("unfitted_scalar_")
    pc.setOperators(mat)
    destroy(mat)
    with in_database("unfitted_scalar_", {}, options):
        pc.setFromOptions()
        pc.setUp()
        pc.setUpOnBlocks()
    return pc


class Factorised:
    """The Jacobian as a product: the reactions at each node, times each field's scalar matrix.

    This is approximate matrix factorisation. Its cost is linear in the number of fields, and those
    with one diffusivity and slow reactions share their scalar preconditioner.

    Args:
        jacobian: Its diagonal must not be negative.
        fill: The levels of fill of incomplete factorisations.
    """

    def __init__(self, jacobian: Jacobian, fill: int) -> None:
        self._incomplete: Options = {"pc_type": "bjacobi", "sub_pc_factor_levels": fill}
        self._layout = layout = jacobian.layout
        self._owned = owned_by(self, layout.comm)
        left = jacobian.left
        rows, columns, values = jacobian.lumped_reactions()
        is_diagonal = rows == columns
        own_rates = abs(np.bincount(rows[is_diagonal], values[is_diagonal], layout.sizes[0]))
        # On a sliver, the penalty stands in for the mass.
        masses = np.maximum(left.masses, left.storages)

        is_apart = layout.counts(own_rates > _STIFF_REACTION * masses) > 0
        is_apart |= ~left.evolves
        is_apart[[i for i, j in jacobian.rates.couplings if i == j]] = True
        in_scalar = layout.spread(is_apart)
        masses = masses + in_scalar * own_rates
        sums = [[jacobian.diagonal[part].sum(), masses[part].sum()] for part in layout.slices]
        diagonals, total_masses = reduce(layout.comm, sums).T
        stiffness = diagonals / np.maximum(total_masses, 1e-100 * diagonals)
        is_stiff = stiffness > _STIFF_DIFFUSION
        self._scalars = [
            self._scalar(jacobian, i, is_apart[i], is_stiff[i]) for i in range(len(layout.names))
        ]

        # With no time derivative, there is only the diagonal to stand for a scalar matrix.
        masses = np.where(layout.spread(left.evolves), masses, jacobian.diagonal)
        coupled = ~(is_diagonal & in_scalar[rows]) & (masses[columns] > 0) & (values != 0)
        rows, columns, values = rows[coupled], columns[coupled], values[coupled]
        self._has_reactions = len(values) > 0
        if self._has_reactions:
            stiffness = layout.spread(np.where(left.evolves, np.maximum(stiffness, 1), 1))
            damping = np.minimum(_MISMATCH * stiffness[rows] / stiffness[columns], 1)
            self._factorise_nodes(rows, columns, -damping * values / masses[columns])

    def _scalar(self, jacobian: Jacobian, field: int, is_apart: bool, is_stiff: bool) -> PETSc.PC:
        operator = jacobian.left.operators[field]
        key = ("field", field) if is_apart else ("shared", id(operator))
        if key not in self._owned:
            mat = jacobian.assembled([field]) if is_apart else regular_copy(operator)
            degree = jacobian.layout.nodes[field].space.ufl_element().degree
            _set_up(
                self._owned, key, mat, algebraic_multigrid(degree) if is_stiff else self._incomplete
            )
        return self._owned[key]

    def _factorise_nodes(self, rows: Array, columns: Array, values: Array) -> None:
        """The identity plus these entries has a small block for each node, so LU is cheap."""
        size = self._layout.sizes[0]
        csr = sparse.csr_array((values, (rows, columns)), (size, size))
        csr = csr + sparse.eye_array(size, format="csr")
        arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
        mat = PETSc.Mat().createAIJ((size, size), csr=arrays, comm=PETSc.COMM_SELF)
        self._local: Owned = {}
        self._local["x"], self._local["y"] = mat.createVecs()
        ordering = "amd" if has_package("suitesparse") else "rcm"
        options: Options = {"pc_type": "lu", "pc_factor_mat_ordering_type": ordering}
        _set_up(self._local, "nodes", mat, options | {"pc_factor_shift_type": "inblocks"})

    def __call__(self, residual: Array) -> Array:
        """As for any :class:`Preconditioner`."""
        if self._has_reactions:
            x, y = self._local["x"], self._local["y"]
            x.array[:] = residual
            self._local["nodes"].apply(x, y)
            residual = y.array_r.copy()
        result = np.empty(len(residual))
        for nodes, part, pc in zip(self._layout.nodes, self._layout.slices, self._scalars):
            nodes.apply(pc.apply, residual[part], result[part])
        return result


class Monolithic:
    """One of PETSc's preconditioners on the whole Jacobian. Its options must be in the database.

    Args:
        jacobian: It is assembled.
        prefix: Of the options.
    """

    def __init__(self, jacobian: Jacobian, prefix: str) -> None:
        layout = self._layout = jacobian.layout
        self._owned = owned = owned_by(self, layout.comm)
        self._dependence = jacobian.dependence()
        mat = jacobian.assembled(range(len(layout.names)))
        owned["x"], owned["y"] = mat.createVecs()
        owned["pc"] = pc = PETSc.PC().create(layout.comm)
        pc.setOptionsPrefix(prefix)
        pc.setOperators(mat)
        destroy(mat)
        pc.setFromOptions()
        if pc.getType() == "fieldsplit":
            self._split(pc)
        pc.setUp()
        pc.setUpOnBlocks()

    def _split(self, pc: PETSc.PC) -> None:
        """One part for each block of fields, or for each field if there is one block."""
        layout = self._layout
        blocks = list(dict.fromkeys(layout.nodes))
        parts = [blocks.index(own) if blocks[1:] else i for i, own in enumerate(layout.nodes)]
        first = offset(layout.comm, layout.sizes[0])
        for part in dict.fromkeys(parts):
            rows = first + np.flatnonzero(layout.spread(np.equal(parts, part)))
            indices = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), layout.comm)
            pc.setFieldSplitIS((str(part), indices))
            destroy(indices)

    def __call__(self, residual: Array) -> Array:
        """As for any :class:`Preconditioner`."""
        x, y = self._owned["x"], self._owned["y"]
        x.array[:] = residual
        self._owned["pc"].apply(x, y)
        # Pivoting leaves round-off in a field that nothing drives, which must stay at zero.
        driven = self._layout.counts(residual != 0) > 0
        while (reached := driven | (self._dependence @ driven)).sum() > driven.sum():
            driven = reached
        return y.array_r * self._layout.spread(driven)
