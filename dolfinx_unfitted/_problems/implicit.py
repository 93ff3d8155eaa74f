"""Newton's method for one time step after another."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from .._compiler.internals import derivative_block
from .._support.parallel import anywhere, reduce
from .._support.types import Array
from .assembly import diagonal, refreshed_blocks
from .defaults import Options
from .fields import field_labels
from .inverse import Inverse
from .nonlinear import NonlinearProblem

#: The error that Newton's method may leave in a field, relative to its size.
_TOLERANCE = 1e-10

#: What a linear solve gains within Newton's method.
_LOOSE = 1e-4

#: The last linear solve leaves this much of a field's size. Totals that the equations conserve are
#: linear in the unknowns, so they err by this and not by Newton's tolerance.
_ROUND_OFF = 1e-15

#: A Jacobian is renewed when an iteration with it gains less than this.
_SLOW = 0.03

_MOST_ITERATIONS = 16

#: The most that a step's diffusion may outweigh its mass, for multigrid to be a waste.
_MILD = 30.0


class Diverged(RuntimeError):
    """Newton's method has failed, most of all in one field."""

    def __init__(self, field: int, text: str) -> None:
        super().__init__(text.format(f"field {field}"))
        self._field, self._text = field, text

    def naming(self, names: Sequence[str]) -> str:
        """The message, with the field's name."""
        return self._text.format(repr(names[self._field]))


class ImplicitStep(Inverse):
    """The equations ``F(u) = load`` of one step after another, by simplified Newton iterations.

    A step starts near its solution, so a Jacobian and its preconditioner serve until they slow the
    iteration down. Each field is judged by its own size.

    Attributes:
        outdated: Set this when the time step or the geometry has changed.
        noise: For each field, the size of the values that round-off can explain.
    """

    def __init__(
        self,
        F: list[ufl.Form],
        u: list[fem.Function],
        petsc_options: Options | None,
        is_linear: bool,
    ) -> None:
        self._residual_forms, self._jacobian_forms = F, derivative_block(F, u)
        super().__init__(self._jacobian_forms, u, "jacobian", F, petsc_options)
        self._given = petsc_options
        self._is_linear = is_linear
        self.outdated = True
        self.noise = np.zeros(sum(V.dofmap.index_map_bs for V in self._unknowns.spaces))

    def solve(self, load: Array, floors: Array, stiffness: float, fixed: Array | None) -> None:
        """Solve from the present values.

        Args:
            load: On this rank's own unknowns.
            floors: For each field, a size below which it is negligible.
            stiffness: The most that diffusion outweighs mass on one cell.
            fixed: The unknowns that keep their values, if any.

        Raises:
            RuntimeError: If the iteration does not converge.
        """
        self._vector = refreshed_blocks(self._vector)
        guess, was_outdated = self._unknowns.get(), self.outdated
        if was_outdated:
            self._solver.skip_first_choice(stiffness > _MILD)
        try:
            try:
                self._iterate(guess, load, floors, fixed)
            except RuntimeError:
                if was_outdated:
                    raise
                self.outdated = True
                self._iterate(guess, load, floors, fixed)
        except BaseException:
            self.outdated = True
            raise

    def _iterate(self, x: Array, load: Array, floors: Array, fixed: Array | None) -> None:
        previous, rises = np.inf, 0
        patience = 3 if self.outdated else 0
        # With the very matrix of linear equations, a product gives the next residual.
        left: Array | None = None
        for _ in range(_MOST_ITERATIONS):
            self._unknowns.set(x)
            residual = self._residual(load) if left is None else left
            fresh = self.outdated and left is None
            if fresh:
                self._linearise(fixed)
            step = self.solve_for(residual, _LOOSE)
            changes, settled = self._changes(x, step, residual, floors)
            change, x = changes[~settled].max(initial=0.0), x - step
            # A Jacobian that has become too stiff gives short steps too, so the rate must be seen.
            rate = 0.5 if fresh else 1.0
            if previous < np.inf:
                rate = change / previous
            if change == 0 or (rate <= 0.5 and change * rate <= _TOLERANCE):
                self._unknowns.set(x - self._polish(step, residual, changes.max()))
                self.outdated = False
                return
            if self._is_linear and (fresh or left is not None):
                left = residual - self._matrices[0].times(step)
            rises += change >= previous
            if rises > patience:
                break
            self.outdated, previous = change > _SLOW * previous, change
        raise Diverged(
            int(np.argmax(changes * ~settled)),
            "Newton's method did not converge: "
            f"its last step changed {{}} by {change:.2g} of its size",
        )

    def _residual(self, load: Array) -> Array:
        residual = self._unknowns.assemble(self._vector) - load
        if anywhere(self._unknowns.comm, not np.isfinite(residual).all()):
            labels, count = field_labels(self._unknowns)
            faults = np.bincount(labels[~np.isfinite(residual)], minlength=count)
            field = int(reduce(self._unknowns.comm, faults).argmax())
            raise Diverged(field, "the rate of {} is NaN or infinite")
        return residual

    def _linearise(self, fixed: Array | None) -> None:
        try:
            self.update(fixed)
        except ValueError as error:
            empty = np.ones(sum(self._unknowns.sizes))
            labels, count = field_labels(self._unknowns)
            faults = np.bincount(labels, ~np.isfinite(self._matrices[0].times(empty)), count)
            if not (faults := reduce(self._unknowns.comm, faults * 1.0)).any():
                raise
            text = "the rate of {} has a derivative that is NaN or infinite, as sqrt has at zero"
            raise Diverged(int(faults.argmax()), text) from error

    def _changes(
        self, x: Array, step: Array, residual: Array, floors: Array
    ) -> tuple[Array, Array]:
        """Each field's step over its size, and whether its residual is mere round-off."""
        assert self._active is not None
        mask, fields = self._active.mask, self._active.fields
        (rows, columns), A = self._units, self._owned["A"]
        counts = fields.norms(np.ones(len(fields.labels)))
        sizes = np.maximum(fields.norms(x[mask]), fields.norms((x - step)[mask]))
        changes = _ratio(fields.norms(step[mask]), np.maximum(sizes, floors * counts))
        noise = fields.noise(A, x[mask] / columns[fields.labels])
        self.noise = columns * _ratio(noise, fields.norms(diagonal(A)))
        return changes, rows * fields.norms(residual[mask]) <= noise

    def _polish(self, step: Array, residual: Array, size: float) -> Array:
        """What a step of this relative size lacks to solve its linear problem to round-off."""
        if size * _LOOSE <= _ROUND_OFF:
            return np.zeros(len(step))
        left = residual - self._matrices[0].times(step)
        return self.solve_for(left, min(max(_ROUND_OFF / (size * _LOOSE), 1e-8), 1e-2))

    def search(self, load: Array) -> None:
        """Solve from afar, by Newton's full method with a line search."""
        self.outdated = True
        self._residual(load)
        self._linearise(None)
        u = self._unknowns.functions
        problem = _Loaded(
            self._residual_forms, u, J=self._jacobian_forms, petsc_options=self._given
        )
        problem.load = load
        problem.solve()


class _Loaded(NonlinearProblem):
    _warns_of_leaks = False
    load: Array

    def _assemble_residual(self) -> Array:
        return super()._assemble_residual() - self.load


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
