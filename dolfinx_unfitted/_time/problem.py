"""Any model in time, on a surface and in the bulk, at rest or moving."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from dolfinx import fem

from .._forms.level_set import LevelSet
from .._io.checkpoint_files import Saved
from .._motion.flow import GeometricFlow, law_of
from .._motion.motion import Motion, is_formula, parts_of
from .._problems.defaults import Options
from .._support.inputs import real
from . import saving  # noqa: F401  It registers the checkpoints of a run.
from .checkpoint import Identity, identity_of, restore, state_of
from .control import NEGLIGIBLE, Tolerance
from .field import Field, grouped
from .flowing import FlowMover
from .movers import Mover, Rest
from .rates import Rates
from .run import Limits, Run
from .scene import Model
from .schedule import Results, results


class TimeProblem:
    """For each field, ``d/dt ∫ u v + ∫ D ∇u·∇v = rates``, with ``v`` carried by the material.

    The library supplies the left side and its stabilisation. All calls are collective, and one
    that raises leaves the problem as it was after its last step.

    Args:
        geometry: A :class:`LevelSet`, which is at rest; a :class:`Motion`; or a
            :class:`GeometricFlow`.
        fields: Each :class:`Field` by its name. A flow needs none.
        rates: ``rates(gamma, u, v, t)`` gives any form that is linear in the test functions.
            ``u`` and ``v`` are dicts of UFL scalars, and ``t`` is a ``Constant``. It is called for
            each step, and only a change of the form's structure compiles anything.
        petsc_options: For the linear solves of Newton's method, as in :class:`LinearProblem`.

    Example:
        >>> motion = unfitted.Motion(grid, lambda x, t: circle(x) - t)
        >>> def decay(gamma, u, v, t):
        ...     return -u["a"] * v["a"] * gamma.surface()
        >>> problem = unfitted.TimeProblem(motion, {"a": unfitted.Field("surface", 1.0)}, decay)
        >>> list(problem.run(0.5, every=0.25))
        [0.25, 0.5]
    """

    def __init__(
        self,
        geometry: LevelSet | Motion | GeometricFlow,
        fields: Mapping[str, Field],
        rates: Rates | None = None,
        *,
        petsc_options: Options | None = None,
    ) -> None:
        if not isinstance(fields, Mapping) or not (fields or isinstance(geometry, GeometricFlow)):
            raise TypeError("fields must be a dict such as {'a': Field('surface', 1.0)}")
        for name, field in fields.items():
            if not (isinstance(name, str) and isinstance(field, Field)):
                raise TypeError(f"fields[{name!r}] must be a Field, and its name a string")
        if rates is not None and not is_formula(rates):
            raise TypeError("rates must be a function rates(gamma, u, v, t) that returns a form")
        model = Model(grouped(fields), rates, petsc_options)
        if isinstance(geometry, Motion):
            self._run = Run(Mover(model, parts_of(geometry)), list(fields))
        elif isinstance(geometry, GeometricFlow):
            self._run = Run(FlowMover(model, law_of(geometry)), list(fields))
        elif isinstance(geometry, LevelSet):
            self._run = Run(Rest(model, geometry), list(fields))
        else:
            kind = type(geometry).__name__
            raise TypeError(f"expected a LevelSet, a Motion or a GeometricFlow, not {kind}")

    @property
    def t(self) -> float:
        """The time, from zero."""
        return self._run.state.frame.t

    @property
    def gamma(self) -> LevelSet:
        """The surface at time ``t``. In motion each step makes a new one."""
        return self._run.state.frame.gamma

    @property
    def u(self) -> dict[str, fem.Function]:
        """Each field on ``gamma.mesh``, zero off its cells. In motion each step makes new ones.

        You may change their values between steps. The time stepping then starts afresh.
        """
        return self._run.u

    def mass(self) -> dict[str, float]:
        """The integral of each field over its region."""
        return self._run.masses()

    def step(self, dt: float) -> None:
        """Advance by ``dt``, at the order of the highest degree plus one.

        Args:
            dt: The length of the step.

        Raises:
            ValueError: If the data is NaN, the velocity does not match, the surface leaves the
                box, or a drop vanishes with mass on it.
            RuntimeError: If a solver does not converge.
        """
        self._run.step(real("dt", float(dt) if isinstance(dt, fem.Constant) else dt))

    def run(
        self,
        until: float,
        *,
        every: float | None = None,
        rtol: float = 1e-3,
        checkpoint: str | os.PathLike[str] | None = None,
        atol: float | Mapping[str, float] | None = None,
        max_step: float | None = None,
        progress: bool | None = None,
    ) -> Iterator[float]:
        """Choose the steps, and yield the time at each multiple of ``every`` and at the end.

        Args:
            until: The end.
            every: The time between results.
            rtol: Bounds the error of each step in each field, relative to that field's size.
            checkpoint: A file that is saved at each result. If it is there already and ahead of
                the problem, the run goes on from it.
            atol: An error that is allowed in any case, for all fields or by their names. Without
                one, a field counts as no smaller than ``1e-7`` of its largest size.
            max_step: By default ``every``, or a tenth of ``until``. A shorter event may be missed.
            progress: Whether to show a bar; by default, on a terminal.

        Raises:
            ValueError: As for :meth:`step`, if shorter steps do not help.
            RuntimeError: If the step shrinks to nothing.
        """
        until = real("until", until, zero=True)
        if until < self.t * (1 - 1e-12):
            raise ValueError(f"until = {until} is before the problem's time, t = {self.t}")
        if not 1e-10 <= real("rtol", rtol) < 1:
            raise ValueError(f"rtol must be between 1e-10 and 1, not {rtol}")
        if not self._run.mover.is_prescribed:
            raise TypeError(
                "run() needs phi at times of its own choice, but this one is a Function or UFL; "
                "set it and call step(dt) in a loop of your own, or pass a callable phi(x, t)"
            )
        every = None if every is None else real("every", every)
        longest = (every or until / 10) if max_step is None else real("max_step", max_step)
        limits = Limits(self._tolerance(rtol, atol), min(every or until, until), longest, until)
        path = None if checkpoint is None else Path(checkpoint)
        return Results(results(self._run, until, every, limits, path, progress))

    def _tolerance(self, rtol: float, atol: float | Mapping[str, float] | None) -> Tolerance:
        names = self._run.state.frame.scene.model.names
        given = atol if isinstance(atol, Mapping) else {n: atol for n in names if atol is not None}
        if unknown := set(given) - set(names):
            raise ValueError(f"atol names {sorted(unknown)}, but the fields are {names}")
        allowed = np.array([real("atol", given.get(name, 0.0), zero=True) for name in names])
        # PETSc takes a residual of 1e-50 for zero.
        return Tolerance(
            rtol, allowed, np.array([1e-30 if n in given else NEGLIGIBLE for n in names])
        )


@identity_of.register
def _identity(problem: TimeProblem) -> Identity:
    return identity_of(problem._run)


@state_of.register
def _saved(problem: TimeProblem) -> Saved:
    return state_of(problem._run)


@restore.register
def _restore(problem: TimeProblem, saved: Saved) -> None:
    restore(problem._run, saved)
