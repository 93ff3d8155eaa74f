"""Problems that fix their solution only up to a constant on each component."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._forms.compiled import form
from .._forms.level_set import LevelSet
from .components import Components
from .linear import LinearProblem


def solve_for_zero_mean(
    gamma: LevelSet, a: ufl.Form, f: Any, ds: ufl.Measure, uh: fem.Function, options: Any
) -> fem.Function:
    """Solve ``a(u, v) = (f, v)``, where ``a`` is zero for the constants on each component."""
    V, surface = uh.function_space, gamma.surface(degree=2 * uh.ufl_element().degree)
    v, parts = ufl.TestFunction(V), Components(V, ds)
    if parts.count != Components(V, surface).count:
        raise ValueError(
            "with reaction=0 each component of the surface needs a band of its own, but the bands "
            "and the components do not match; refine the grid, or use method='sif'"
        )
    weights = form(v * surface)
    areas = parts.integrals(weights)
    means, sizes = (parts.integrals(form(g * v * surface)) / areas for g in (f, abs(f)))
    # On Γ_h even a compatible f has a mean of the order of (h / radius)^2.
    dim = gamma.mesh.topology.dim - 1
    radii = (areas / (2 * dim * np.pi)) ** (1 / dim)
    excess = abs(means) - np.minimum(0.01 + (gamma.h / radii) ** 2, 0.5) * sizes
    if excess.max() > 0:
        raise ValueError(
            f"with reaction=0 there is a solution only if f has zero mean on each component of the "
            f"surface, but on one its mean is {means[excess.argmax()]:.4g}; subtract the mean, or "
            "add a reaction"
        )
    shift = parts.function(parts.integrals(form(f * v * ds)) / parts.integrals(form(v * ds)))
    bcs = [parts.pins(weights)]
    LinearProblem(a, (f - shift) * v * ds, u=uh, bcs=bcs, petsc_options=options).solve()
    uh.x.array[:] -= parts.function(parts.integrals(form(uh * v * surface)) / areas).x.array
    return uh
