"""Advection and diffusion on a moving surface, with the mass kept."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from .._forms.level_set import LevelSet, band_complaint, cut_of
from .._forms.sheets import leak_complaint
from .._io.checkpoint_files import Saved
from .._meshes.creating import create_band_mesh
from .._meshes.evaluation import evaluate
from .._meshes.grid import Grid
from .._methods.hybrid import Equation, hybrid_step
from .._motion.checks import Boundary, Slip
from .._motion.history import History, backward_differences
from .._motion.landing import LostMass
from .._motion.motion import Motion, at_time, is_formula, parts_of
from .._motion.trace import Trace, trace_from_rows, trace_rows
from .._problems.defaults import Options
from .._support.inputs import field_values, integer, pad, real
from .._support.parallel import anywhere, reduce
from .._support.types import Array, Data, TimeData
from .checkpoint import Identity, identity_of, restore, state_of, vertex_columns, vertex_rows

#: Above this cell Péclet number, the error of a transported constant is several percent.
_PECLET = 100


class _State(NamedTuple):
    """All that a step needs from the past, so that a step that fails changes nothing.

    Attributes:
        t: The time.
        gamma: The surface.
        u: The solution on it.
        previous: For BDF2, the solution one step earlier.
        dt: The length of that step.
        values: Of ``u`` as the step left them.
    """

    t: float
    gamma: LevelSet
    u: fem.Function
    previous: Trace | None = None
    dt: float = 0.0
    values: Array | None = None

    def history(self) -> History[Trace]:
        """The present, and ``previous`` unless the user has changed ``u`` since."""
        now = Trace(self.gamma, self.u)
        if self.previous is None or self.values is None:
            return History((now,))
        changed = anywhere(self.gamma.mesh.comm, not np.array_equal(self.u.x.array, self.values))
        return History((now,)) if changed else History((now, self.previous), (0.0, self.dt))


class EvolvingProblem:
    """The equation ``∂•u + u div_Γ v - diffusion Δ_Γ u = source + kinetics(u)`` on a moving Γ.

    It is solved by the hybrid scheme of Deckelnick, Elliott and Ranner, which keeps the mass to
    round-off. Surfaces may merge and split, but must stay within the background. All calls are
    collective.

    Args:
        background: A :class:`Grid`, of which a band is meshed anew at each step, or a mesh.
        phi: The level set ``phi(x, t)``. On a mesh it may also be a ``Function`` or UFL, which you
            set to the new time before each step.
        velocity: ``velocity(x, t)`` of shape ``(gdim, n)``, a constant vector, or a ``Function``
            that you update likewise. Its normal part must be that of the surface's motion.
        u0: The initial value ``u0(x)``, a number or a ``Function``. A list of them gives several
            species, and ``u`` is then a vector.
        comm: The ranks that share a grid. A mesh brings its own.
        source: ``source(x, t)``, a number, or on a mesh a ``Function`` or UFL. For several
            species, a list of these or one of the shape of ``u``.
        diffusion: A positive number, or one for each species.
        order: 1 for the paper's implicit Euler steps, 2 for BDF2.
        width: Of the band ``abs(phi_h) < width`` that carries the diffusion; by default ``h``.
        kinetics: A function from ``u`` to its reaction rate in UFL, a list for several species.
            It is treated implicitly, and every total that it conserves is kept.
        extend: Compose ``velocity``, ``source`` and ``u0`` with the projection onto the surface, as
            the paper does. By default they are used as given.
        lipschitz: As for :func:`create_band_mesh`, for all times.
        petsc_options: As for :class:`LinearProblem`.

    Example:
        >>> problem = unfitted.EvolvingProblem(grid, lambda x, t: circle(x), (0, 0), 1.0)
        >>> problem.step(0.1)
        >>> round(problem.mass(), 2)
        6.28
    """

    def __init__(
        self,
        background: Grid | Mesh,
        phi: TimeData,
        velocity: TimeData,
        u0: Data | Sequence[Data],
        *,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        source: TimeData | Sequence[TimeData] | None = None,
        diffusion: float | Sequence[float] = 1.0,
        order: int = 1,
        width: float | None = None,
        kinetics: Callable[[Expr], Expr] | None = None,
        extend: bool = False,
        lipschitz: float | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        if integer("order", order, 1) > 2:
            raise ValueError(f"order must be 1 or 2, not {order!r}")
        if kinetics is not None and not is_formula(kinetics):
            raise TypeError("kinetics must be a function of u, such as lambda u: u * (1 - u)")
        self._shape = (len(u0),) if isinstance(u0, list | tuple) else getattr(u0, "ufl_shape", ())
        if np.shape(diffusion) not in ((), self._shape):
            raise ValueError(f"diffusion must be one number, or one for each species: {diffusion}")
        rates = [real("diffusion", rate) for rate in np.ravel(diffusion).tolist()]
        diffusivities = np.broadcast_to(np.reshape(rates, np.shape(diffusion)), self._shape)
        self._equation = Equation(diffusivities, kinetics, petsc_options)
        self._order, self._source = order, source
        self._extend, self._warned, self._warned_of_leak = extend, False, False
        self._width = None if width is None else real("width", width)
        self._motion = parts_of(Motion(background, phi, velocity, comm=comm, lipschitz=lipschitz))
        self._boundary = Boundary(background)

        gamma = self._surface(0.0)
        if width is None and (complaint := band_complaint(gamma, gamma.h)):
            raise ValueError(f"{complaint}, or pass a width")
        self._state = _State(0.0, gamma, self._initial(gamma, u0))

    @property
    def t(self) -> float:
        """The time, from zero."""
        return self._state.t

    @property
    def gamma(self) -> LevelSet:
        """The surface at time ``t``. Each step makes a new one."""
        return self._state.gamma

    @property
    def u(self) -> fem.Function:
        """The solution on ``gamma.mesh``, zero off the band. Each step makes a new one.

        You may change its values between steps. BDF2 then starts afresh.
        """
        return self._state.u

    def mass(self) -> float | Array:
        """The integral of ``u`` over Γ_h: a float, or an array for several species."""
        return Trace(self.gamma, self.u).mass()

    def step(self, dt: float) -> None:
        """Advance by ``dt``, which may differ from step to step.

        If this raises, the problem is as it was, and the step can be tried again.

        Args:
            dt: The length of the step.

        Raises:
            ValueError: If mass would land outside the new band, if the surface leaves the box or
                vanishes, or if a callable gives NaN.
            RuntimeError: If a solver does not converge.
        """
        dt, old = real("dt", float(dt) if isinstance(dt, fem.Constant) else dt), self._state
        t, history = old.t + dt, old.history().usable_for(dt).older_by(dt)
        gamma, now = self._surface(t), history.levels[0]
        try:
            if len(history.levels) < self._order:
                u = self._start(gamma, dt, now)
            else:
                weights = dt * backward_differences(history.ages)
                u = self._solve(gamma, t, dt, list(zip(weights, history.levels, history.ages)))
        except LostMass as error:
            cause = self._mismatch(gamma, *self._probe(gamma, now, t), t, dt)
            detail = f". The likely cause is that {cause}" if cause else ""
            raise ValueError(
                f"in the step from t = {old.t:.6g} by dt = {dt:.6g}, {error}{detail}"
            ) from None
        if not self._warned and (doubt := self._doubt(gamma, now, t, dt)):
            self._warned = True
            warnings.warn(doubt, stacklevel=2)
        width = self._width or gamma.h
        if not self._warned_of_leak and (leak := leak_complaint(cut_of(gamma), -width, width)):
            self._warned_of_leak = True
            warnings.warn(f"at t = {t:.6g}, {leak}", stacklevel=2)
        self._state = _State(t, gamma, u, now if self._order == 2 else None, dt, u.x.array.copy())

    def _doubt(self, gamma: LevelSet, old: Trace, t: float, dt: float) -> str:
        """Why a step that kept the mass may still be wrong."""
        x, v = self._probe(gamma, old, t)
        total, count = reduce(gamma.mesh.comm, [np.linalg.norm(v, axis=0).sum(), x.shape[1]])
        peclet = total / count * gamma.h / self._equation.diffusion.min()
        if peclet > _PECLET:
            return (
                f"the cell Péclet number, speed times h over diffusion, is {peclet:.3g}. The "
                "scheme is stabilised by the diffusion alone, so u will oscillate; refine the "
                "grid, or use more diffusion"
            )
        return self._mismatch(gamma, x, v, t, dt)

    def _probe(self, gamma: LevelSet, old: Trace, t: float) -> tuple[Array, Array]:
        """At most 200 points of the old surface, and the velocity there."""
        x = old.points[:, :: old.points.shape[1] // 200 + 1]
        return x[: gamma.mesh.geometry.dim], self._velocity(gamma, x, t)

    def _mismatch(self, gamma: LevelSet, x: Array, v: Array, t: float, dt: float) -> str:
        """Say so if the velocity ``v`` does not move the points ``x`` with the level set."""
        phi, lag = self._motion.phi, 1e-3 * dt
        if not is_formula(phi):
            return ""
        phis = at_time(phi, t - lag), at_time(phi, t)
        slip = Slip(gamma.mesh.comm, phis, x - lag * v, x, gamma.h)
        # The points are off the surface by a step and by the error of Γ_h, which explains some.
        return slip.complaint(t, lag, tolerance=0.3, floor=1e-7 * gamma.h)

    def _surface(self, t: float) -> LevelSet:
        """The surface at time ``t``, on a band mesh of its own if the background is a grid."""
        comm, mesh, phi, _, lipschitz, _ = self._motion
        phi = at_time(phi, t)
        if isinstance(mesh, Grid):
            width = self._width or mesh.h
            mesh = create_band_mesh(comm, mesh, phi, width=width, lipschitz=lipschitz)
        gamma = LevelSet(mesh, phi)
        self._boundary.require_within(gamma, t)
        return gamma

    def _halfway(self, after: LevelSet, t: float) -> LevelSet:
        """The surface at the time ``t``, halfway between the present one and another."""
        if is_formula(self._motion.phi):
            return self._surface(t)
        mean = after.phi.copy()
        mean.x.array[:] = (self.gamma.phi.x.array + after.phi.x.array) / 2
        gamma = LevelSet(after.mesh, mean)
        self._boundary.require_within(gamma, t)
        return gamma

    def _values(
        self, name: str, f: Data, gamma: LevelSet, x: Array, shape: tuple[int, ...]
    ) -> Array:
        """A field ``(*shape, n)`` at points ``(3, n)``, extended from ``gamma`` if so asked."""
        if self._extend and callable(f):
            x = gamma.project(x)
        return evaluate(self._motion.comm, name, f, x[: gamma.mesh.geometry.dim], shape)

    def _velocity(self, gamma: LevelSet, x: Array, t: float) -> Array:
        shape = (gamma.mesh.geometry.dim,)
        return self._values("velocity", at_time(self._motion.velocity, t), gamma, x, shape)

    def _start(self, gamma: LevelSet, dt: float, now: Trace) -> fem.Function:
        """A first step of second order: Richardson's extrapolation of one and two Euler steps."""

        def euler(gamma: LevelSet, t: float, dt: float, old: Trace) -> fem.Function:
            # BDF2 with a ratio of zero, so that later steps have nothing left to compile.
            return self._solve(gamma, t, dt, [(1.0, old, dt), (0.0, old, dt)])

        t, half = self.t, dt / 2
        whole = euler(gamma, t + dt, dt, now)
        between = self._halfway(gamma, t + half)
        u = euler(gamma, t + dt, half, Trace(between, euler(between, t + half, half, now)))
        u.x.array[:] = 2 * u.x.array - whole.x.array
        return u

    def _solve(
        self, gamma: LevelSet, t: float, dt: float, history: list[tuple[float, Trace, float]]
    ) -> fem.Function:
        """The solution at time ``t``, from earlier ones with their weights and their ages."""
        moves = [
            (weight, old, age * self._velocity(gamma, old.points, t))
            for weight, old, age in history
        ]
        u, source = _species_function(gamma, self._shape), self._source_at(gamma, t)
        hybrid_step(self._equation, u, gamma, self._width or gamma.h, dt, moves, source)
        return u

    def _initial(self, gamma: LevelSet, u0: Data | Sequence[Data]) -> fem.Function:
        u, width = _species_function(gamma, self._shape), self._width or gamma.h
        active = cut_of(gamma).active(-width, width)
        x = pad(cut_of(gamma).points()[:, active])
        if isinstance(u0, list | tuple):
            given = np.array([self._values("u0", f, gamma, x, ()) for f in u0])
        else:
            given = np.atleast_2d(self._values("u0", u0, gamma, x, self._shape))
        u.x.array.reshape(-1, len(given))[active] = given.T
        u.x.scatter_forward()
        return u

    def _source_at(self, gamma: LevelSet, t: float) -> Any:
        def coefficient(f: Any, shape: tuple[int, ...]) -> Any:
            # No recursion: a closure that names itself is a cycle, and would keep the mesh alive.
            f = f.value if isinstance(f, fem.Constant) else f
            if not isinstance(f, ufl.core.expr.Expr):
                given = at_time(f, t)
                # Checked here, so that an error speaks of the source.
                return use(lambda x: field_values("source", given, x, shape))
            if ufl.domain.extract_domains(f) not in ((), (gamma.mesh.ufl_domain(),)):
                raise ValueError("this source lives on a mesh; pass that mesh as the background")
            return use(f)

        use = gamma.extend if self._extend else gamma.sample
        if self._source is None:
            return None
        if isinstance(self._source, list | tuple):
            source = ufl.as_vector([coefficient(f, ()) for f in self._source])
        else:
            source = coefficient(self._source, self._shape)
        if source.ufl_shape != self._shape and self._shape == (1,):
            source = ufl.as_vector([source])
        if source.ufl_shape != self._shape:
            raise ValueError(f"source has the shape {source.ufl_shape}, but u has {self._shape}")
        return source


@identity_of.register
def _identity(problem: EvolvingProblem) -> Identity:
    dim, shape = problem.gamma.mesh.geometry.dim, list(problem.u.ufl_shape)
    settings = {"kind": "EvolvingProblem", "dim": dim, "shape": shape, "order": problem._order}
    return Identity(problem._motion.comm, settings)


@state_of.register
def _saved(problem: EvolvingProblem) -> Saved:
    state, gamma = problem._state, problem.gamma
    values = state.u.x.array.reshape(-1, state.u.function_space.dofmap.bs)
    present = vertex_rows(gamma, problem._width or gamma.h, values)
    earlier = [trace_rows(trace) for trace in state.history().levels[1:]]
    return Saved({"t": state.t, "dt": state.dt, "h": gamma.h}, [present, *earlier])


@restore.register
def _restore(problem: EvolvingProblem, saved: Saved) -> None:
    t, dt = saved.header["t"], saved.header["dt"]
    gamma = problem._surface(t)
    u = _species_function(gamma, problem.u.ufl_shape)
    u.x.array[:] = vertex_columns(gamma, problem._width or gamma.h, saved).ravel()
    previous = trace_from_rows(gamma, u, saved.tables[1]) if saved.tables[1:] else None
    problem._state = _State(t, gamma, u, previous, dt, u.x.array.copy())


def _species_function(gamma: LevelSet, shape: tuple[int, ...]) -> fem.Function:
    """A P1 function for one species, or for several. Collective."""
    V = gamma.phi.function_space
    if shape:
        V = fem.functionspace(gamma.mesh, ("Lagrange", 1, shape))
    return fem.Function(V, name="u")
