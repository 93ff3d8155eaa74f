"""The block preconditioner for saddle points, whose last unknown is the multiplier."""

from collections.abc import Mapping, Sequence

from petsc4py import PETSc

import numpy as np
import ufl

from .._support.parallel import anywhere, reduce
from .._support.types import Array
from .active import ActiveSet, submatrix
from .assembly import Matrix, Unknowns, as_list, compile_blocks, diagonal, product
from .coarse import use_coarse_space
from .defaults import Options, algebraic_multigrid, multigrid, prefixed
from .lifetime import destroy, owned_by
from .units import Units

#: What the Krylov method on P1 gains. One cycle would do for a Laplacian, but aggregates do not
#: follow a curved surface, and the outer iterations would grow by 60% from n = 16 to 64.
_COARSE_GAIN = 0.01


class Schur:
    """Forms whose inverses add up to about that of the Schur complement. All calls are collective.

    Args:
        forms: One or several, on the space of the last unknown.
        unknowns: Of the whole system.
        options: For compiling the forms.

    Attributes:
        matrices: Of the forms, on all unknowns.
    """

    def __init__(
        self, forms: ufl.Form | Sequence[ufl.Form], unknowns: Unknowns, options: Mapping
    ) -> None:
        if len(unknowns.spaces) < 2:
            raise ValueError(
                "schur needs a system in blocks, with the multiplier last; in place of a mixed "
                "element, use ufl.MixedFunctionSpace and ufl.extract_blocks"
            )
        compiled = compile_blocks(as_list(forms), 2, "schur", dict(options))
        multiplier = Unknowns(unknowns.functions[-1:])
        self.matrices = [Matrix(F, multiplier, "schur", None) for F in compiled if F is not None]
        if not self.matrices:
            raise ValueError("schur needs at least one form, such as the multiplier's mass")
        self._comm, self._spaces = unknowns.comm, unknowns.spaces[:-1]
        self._first = sum(unknowns.sizes[:-1])
        self._owned = owned_by(self, self._comm)

    def forget(self) -> None:
        """Drop the matrices on the active unknowns, whose shape is out of date."""
        destroy(*self._owned.values())
        self._owned.clear()

    def restrict(self, active: ActiveSet, units: Units) -> None:
        """Copy the active part of each matrix, in the solver's units."""
        mask = active.mask[self._first :]
        labels = active.fields.labels[self._is_multiplier(active)]
        for index, matrix in enumerate(self.matrices):
            part = self._owned[str(index)] = submatrix(
                matrix.mat, mask, self._owned.get(str(index))
            )
            if anywhere(self._comm, not (diagonal(part) > 0).all()):
                raise ValueError(
                    "each form of schur must be positive definite wherever the multiplier has an "
                    "equation; check its sign and its measure, and give it the same stabilisation"
                )
            units.apply(part, labels)

    def _is_multiplier(self, active: ActiveSet) -> Array:
        return np.flatnonzero(active.mask) >= self._first

    def options(self, A: PETSc.Mat, active: ActiveSet, method: object) -> Options:
        """Those of a block triangular preconditioner, for the user's Krylov method or for ours."""
        first = {"ksp_type": "preonly"} | multigrid(self._spaces)
        if first["pc_type"] == "mg" and method in (None, "fgmres", "gcr"):
            coarse: Options = {"ksp_type": "gmres", "ksp_rtol": _COARSE_GAIN, "ksp_max_it": 30}
            first |= prefixed("mg_coarse_", coarse | {"pc_mg_cycle_type": "w"})
        # One step of Richardson's method multiplies by a number, and by nothing else.
        last: Options = {"ksp_type": "richardson", "ksp_max_it": 1, "ksp_norm_type": "none"}
        last["ksp_richardson_scale"] = self._sign(A, active)
        cycle = algebraic_multigrid()
        last |= {"pc_type": "composite", "pc_composite_type": "additive"}
        last["pc_composite_pcs"] = ",".join(str(cycle["pc_type"]) for _ in self.matrices)
        for index in range(len(self.matrices)):
            last |= prefixed(f"sub_{index}_", cycle)
        outer: Options = {
            "ksp_gmres_restart": 100,
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_fact_type": "diag" if method == "minres" else "upper",
            "pc_fieldsplit_off_diag_use_amat": True,
        }
        return outer | prefixed("fieldsplit_0_", first) | prefixed("fieldsplit_1_", last)

    def _sign(self, A: PETSc.Mat, active: ActiveSet) -> float:
        """That of the Schur complement, which depends on how the constraint was written."""
        is_multiplier, entries = self._is_multiplier(active), diagonal(A)
        probe = np.random.default_rng(self._comm.rank).uniform(-1, 1, len(entries)) * is_multiplier
        usable = ~is_multiplier & (entries != 0)
        response = np.divide(product(A, probe), entries, out=np.zeros(len(probe)), where=usable)
        return 1.0 if reduce(self._comm, probe @ product(A, probe - response)) > 0 else -1.0

    def install(self, ksp: PETSc.KSP, active: ActiveSet) -> None:
        """Give a solver with :meth:`options` what no option can. They must be in the database."""
        pc = ksp.getPC()
        active.split(pc, self._is_multiplier(active), ["0", "1"])
        ksp.setUp()
        solvers = pc.getFieldSplitSubKSP()
        first, last = (solver.getPC() for solver in solvers)
        if first.getType() == "mg":
            use_coarse_space(first, self._spaces[0], active.mask[: self._first])
            first.setFromOptions()
        if last.getType() == "composite":
            for index, matrix in enumerate(self._owned.values()):
                term = last.getCompositePC(index)
                term.setOperators(matrix)
                term.destroy()
        destroy(first, last, *solvers)
