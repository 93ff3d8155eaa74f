"""The problems of one time step, and the balance of mass that their solution must keep."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from .._forms.cutouts import cells_of
from .._forms.level_set import LevelSet
from .._forms.regions import Region
from .._meshes.connected import Graph
from .._motion.trace import piece_masses
from .._support.parallel import reduce
from .._support.types import Array
from .assembly import diagonal
from .linear import LinearProblem
from .nonlinear import NonlinearProblem

#: Sums of many terms agree to about 1e-16 of the terms' size. This leaves a wide margin.
_ROUND_OFF = 1e-12


class Balance(NamedTuple):
    """The terms of a solved step, each with one entry for each of this rank's unknowns.

    Attributes:
        supplied: The mass that the past and the sources bring.
        residual: What the solver left.
        sizes: Of all terms before they cancel.
    """

    supplied: Array
    residual: Array
    sizes: Array


class LinearStep(LinearProblem):
    """A step's linear problem. Its time stepper warns of leaks, once in a run."""

    _warns_of_leaks = False

    def expect_mass_matrix(self) -> None:
        """On a matrix that is nearly one of mass, multigrid would not earn its set-up."""
        self._solver.first_choice = {"pc_type": "sor", "ksp_rtol": 1e-12, "ksp_max_it": 1000}

    def balance(self) -> Balance:
        """That of the last solve. Collective."""
        b, x = self.b.array_r, self.x.array_r
        residual = self._matrices[0].times(x) - b
        return Balance(b.copy(), residual, abs(b) + abs(diagonal(self.A) * x))


class NewtonStep(NonlinearProblem):
    """A step's nonlinear problem. Its time stepper warns of leaks, once in a run."""

    _warns_of_leaks = False

    def balance(self, supplied: fem.Form) -> Balance:
        """That of the last solve, for the linear form of all that brings mass. Collective."""
        b = self._unknowns.assemble(supplied)
        return Balance(b, self.b.array_r, abs(b) + abs(diagonal(self.A) * self.x.array_r))


def correct_on_constants(
    u: fem.Function, gamma: LevelSet, band: Region, weight: float, balance: Balance
) -> None:
    """Remove the solver's residual from the balance of mass. Collective.

    The scheme tested with the constant on one component of the band says that ``weight`` times the
    mass there is what was supplied. The Galerkin correction adds to each species on each component
    the constant that makes it so.

    Raises:
        RuntimeError: If the balance is off by more than the residual explains.
    """
    V, comm = u.function_space, gamma.mesh.comm
    species, dofs = V.dofmap.bs, V.dofmap.list
    count, labels = Graph(V).components(dofs[cells_of(band)])

    def totals(groups: Array, rows: Array) -> Array:
        """The sum of the rows in each component."""
        order = np.argsort(groups, kind="stable")
        present, starts = np.unique(groups[order], return_index=True)
        sums = np.zeros((count + 1, rows.shape[1]))
        # Along contiguous rows NumPy sums pairwise, which keeps the error near one rounding.
        sums[present] = np.add.reduceat(rows[order].T.copy(), starts, axis=1).T
        return reduce(comm, sums[:count])

    owned = labels[: V.dofmap.index_map.size_local]
    explained = abs(balance.residual) + _ROUND_OFF * balance.sizes
    supplied = totals(owned, balance.supplied.reshape(-1, species))
    allowed = totals(owned, explained.reshape(-1, species))
    cells, areas, masses = piece_masses(gamma, u)
    sums = totals(labels[dofs[cells, 0]], np.column_stack([areas, masses]))
    area, mass = sums[:, :1], sums[:, 1:]

    defect = supplied - weight * mass
    if (wrong := ~(abs(defect) <= allowed + np.finfo(float).tiny)).any():
        raise RuntimeError(
            f"the step's balance of mass is off by {defect[wrong][0] / weight:.3g} of "
            f"{mass[wrong][0]:.3g}, and the solver's residual explains only "
            f"{allowed[wrong][0] / weight:.3g}. This is a fault of the library; please report it"
        )
    shifts = np.zeros((count + 1, species))
    np.divide(defect, weight * area, out=shifts[:count], where=area > 0)
    u.x.array[:] += shifts[labels].ravel()
