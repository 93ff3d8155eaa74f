"""A matrix that serves many right sides."""

from collections.abc import Sequence
from typing import Literal

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from .._support.types import Array
from .defaults import Options
from .solvers import Solver
from .system import System

_RELAXATION: Options = {"pc_type": "sor", "ksp_max_it": 400}
_INCOMPLETE_LU: Options = {"pc_type": "bjacobi", "ksp_max_it": 90, "ksp_gmres_restart": 45}


class Inverse(System):
    """The inverse of a form's matrix on its active unknowns. All calls are collective.

    Args:
        a: A bilinear form, or rows of them.
        u: The functions of its spaces.
        kind: What is known of the matrix.
        L: Linear forms that go with it.
        petsc_options: The user's.
    """

    _warns_of_leaks = False

    def __init__(
        self,
        a: ufl.Form | Sequence[Sequence[ufl.Form]],
        u: fem.Function | list[fem.Function],
        kind: Literal["mass", "stiffness", "jacobian"],
        L: Sequence[ufl.Form] | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        super().__init__(a, L, u, None, None, None, {}, names="aL")
        self._owned["solver"] = PETSc.KSP().create(self._unknowns.comm)
        self._solver = Solver(
            self.solver, self._unknowns, "unfitted_", petsc_options, newton=kind == "jacobian"
        )
        self._solver.first_choice = {"mass": _RELAXATION, "jacobian": _INCOMPLETE_LU}.get(kind)

    def update(self, fixed: Array | None = None) -> None:
        """Assemble the matrix as the form is now, without the ``fixed`` unknowns."""
        free = np.zeros(sum(self._unknowns.sizes), bool)
        active, reshaped = self._update(free if fixed is None else fixed)
        if reshaped:
            self._configure(active)

    def solve_for(self, load: Array, rtol: float) -> Array:
        """The solution for a right side on this rank's own unknowns; zero at those not active."""
        assert self._active is not None
        mask, labels = self._active.mask, self._active.fields.labels
        self.solver.setTolerances(rtol=rtol)
        scaled = self._solver.solve(self._units.rows[labels] * load[mask], np.zeros(len(labels)))
        solution = np.zeros(len(load))
        solution[mask] = self._units.columns[labels] * scaled
        return solution
