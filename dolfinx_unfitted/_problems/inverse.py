"""A matrix that serves many right sides."""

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


class Inverse(System):
    """The inverse of a form's matrix on its active unknowns. All calls are collective.

    Args:
        a: A bilinear form.
        u: A function of its space.
        kind: What is known of the matrix.
    """

    _warns_of_leaks = False

    def __init__(self, a: ufl.Form, u: fem.Function, kind: Literal["mass", "stiffness"]) -> None:
        super().__init__(a, None, u, None, None, None, {}, names="aL")
        self._owned["solver"] = PETSc.KSP().create(self._unknowns.comm)
        self._solver = Solver(self.solver, self._unknowns, "unfitted_inverse_", None)
        self._solver.first_choice = _RELAXATION if kind == "mass" else None

    def update(self) -> None:
        """Assemble the matrix as the form is now."""
        active, reshaped = self._update(np.zeros(sum(self._unknowns.sizes), bool))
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
