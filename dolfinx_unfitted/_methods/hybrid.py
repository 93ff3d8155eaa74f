"""One implicit step of the hybrid scheme (section 5 of the paper), for one species or several."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner

from .._forms.compiled import default_degree_of, form
from .._forms.level_set import LevelSet
from .._forms.measures import require_region
from .._motion.trace import Trace
from .._problems.stepping import LinearStep, NewtonStep, correct_on_constants
from .._support.types import Array

#: The least step times diffusion, over h². The mass matrix on Γ_h is singular, so with less the
#: round-off in a step of 1e-16 would decide the values off the surface.
_LEAST_SPREAD = 1e-12


class Equation(NamedTuple):
    """What is the same at every step.

    Attributes:
        diffusion: Of the shape of ``u``.
        kinetics: Gives the reactions' rates from ``u``, if there are any.
        petsc_options: The user's, for the linear solves.
    """

    diffusion: Array
    kinetics: Callable[[Any], Any] | None
    petsc_options: dict[str, Any] | None


def hybrid_step(
    equation: Equation,
    u: fem.Function,
    gamma: LevelSet,
    width: float,
    dt: float,
    history: Sequence[tuple[float, Trace, Array]],
    source: Any,
) -> None:
    """Solve for ``u`` on the new surface ``gamma``, with a band of this width. Collective.

    ``history`` has for each earlier level its weight, its solution, and how far its points move.
    ``source`` is UFL of the shape of ``u``, or None.
    """
    mesh, V = gamma.mesh, u.function_space
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds, band = gamma.surface(), gamma.surface(width=width)
    alpha = fem.Constant(mesh, float(sum(weight for weight, *_ in history)))
    tau = fem.Constant(mesh, dt)
    spread = fem.Constant(mesh, np.maximum(dt * equation.diffusion, _LEAST_SPREAD * gamma.h**2))
    flux = ufl.dot(ufl.diag(spread), grad(w)) if u.ufl_shape else spread * grad(w)

    a = alpha * inner(w, v) * ds + inner(flux, grad(v)) * band
    L = sum(fem.Constant(mesh, c) * old.shifted(move, v, band) for c, old, move in history)
    if source is not None:
        L += tau * inner(source, v) * ds
    linear = LinearStep(a, L, u=u, petsc_options=equation.petsc_options)
    if dt * equation.diffusion.max() < 20 * gamma.h**2 and not equation.petsc_options:
        linear.expect_mass_matrix()
    linear.solve()
    balance = linear.balance()

    if equation.kinetics is not None:
        reactions = tau * inner(_rate(equation.kinetics, u), v)
        # One rule for all species and for their totals, so that what cancels does so exactly.
        L += reactions * gamma.surface(degree=default_degree_of(reactions * ds))
        newton = NewtonStep(ufl.action(a, u) - L, u, petsc_options=equation.petsc_options)
        newton.solve()
        balance = newton.balance(form(L))

    correct_on_constants(u, gamma, require_region(band), float(alpha), balance)


def _rate(kinetics: Callable[[Any], Any], u: fem.Function) -> Any:
    try:
        rate = kinetics(u)
    except TypeError as error:
        error.add_note("kinetics gets u as UFL, so use ufl.exp and the like in it, not NumPy's.")
        raise
    rate = ufl.as_vector(rate) if isinstance(rate, list | tuple) else ufl.as_ufl(rate)
    if rate.ufl_shape != u.ufl_shape:
        raise ValueError(f"kinetics gave the shape {rate.ufl_shape}, but u has {u.ufl_shape}")
    return rate
