# # Marangoni flow
#
# A surfactant $c$ lowers the tension of a viscous film to $\sigma = \sigma_0 - \mathrm{Ma} \, c$.
# The film flows toward high tension, against a drag, and takes the surfactant along:
#
# $$-2 P \operatorname{div}_\Gamma E(w) + w = \nabla_\Gamma \sigma, \qquad
#   \partial_t c + \operatorname{div}_\Gamma (c w) = D \Delta_\Gamma c.$$
#
# The film can stretch; in one that cannot, the pressure would balance the tension. On the unit
# sphere a small ripple on $c = 1$, a harmonic of the eigenvalue $\lambda$, decays at the rate
# $\lambda (D + \mathrm{Ma} / (2\lambda - 1))$.

# +
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, inner

import dolfinx_unfitted as unfitted
from common import Expr, Fields, Form, comm, parser, require, save, say

DIFFUSION, DT = 0.01, 0.02


def sphere(x: np.ndarray) -> np.ndarray:
    """Of radius 1."""
    return np.linalg.norm(x, axis=0) - 1


def spread(
    gamma: unfitted.LevelSet, initial: Callable, marangoni: float, until: float
) -> tuple[fem.Function, fem.Function]:
    """The surfactant and the flow at the end."""
    V = fem.functionspace(gamma.mesh, ("Lagrange", 2, (3,)))
    flow, change = fem.Function(V, name="w"), fem.Function(V)
    ds, start = gamma.surface(degree=4), fem.Constant(gamma.mesh, 0.0)

    def transport(gamma: unfitted.LevelSet, u: Fields, v: Fields, t: Expr) -> Form:
        w = flow + (t - start) / DT * change  # Extrapolated through the step.
        return u["c"] * dot(w, unfitted.tangential_grad(gamma, v["c"])) * ds

    field = unfitted.Field("surface", initial, diffusion=DIFFUSION, degree=2)
    surfactant = unfitted.TimeProblem(gamma, {"c": field}, transport)

    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain_w, strain_v = unfitted.surface_strain(gamma, w), unfitted.surface_strain(gamma, v)
    a = (2 * inner(strain_w, strain_v) + dot(w, v)) * ds
    a += unfitted.tangential_penalty(gamma, w, v, ds) + unfitted.normal_penalty(gamma, w, v)
    pull = -marangoni * unfitted.tangential_grad(gamma, surfactant.u["c"])
    film = unfitted.LinearProblem(a, dot(pull, v) * ds, u=flow)
    film.solve()
    for _ in range(round(until / DT)):
        start.value, before = surfactant.t, flow.x.array.copy()
        surfactant.step(DT)
        film.solve()
        change.x.array[:] = flow.x.array - before
    return surfactant.u["c"], flow


def ripple_rate(gamma: unfitted.LevelSet, marangoni: float) -> float:
    """How fast a small multiple of the harmonic xy decays, for which λ = 6."""

    def ripple(x: np.ndarray) -> np.ndarray:
        return 0.01 * x[0] * x[1] / (x**2).sum(axis=0)

    c, _ = spread(gamma, lambda x: 1 + ripple(x), marangoni, 5 * DT)
    first, ds = gamma.sample(ripple), gamma.surface()
    left = unfitted.integrate((c - 1) * first * ds) / unfitted.integrate(first**2 * ds)
    return -np.log(left) / (5 * DT)


def patches(x: np.ndarray) -> np.ndarray:
    """Two spots of surfactant on a thin coat."""
    n = x / np.linalg.norm(x, axis=0)
    spots = np.array([[-0.1, -0.9, 0.42], [0.9, -0.3, 0.32]])
    return 0.2 + 2 * np.exp(16 * (spots @ n - 1)).sum(axis=0)


if __name__ == "__main__":
    args = parser(
        "A surfactant spreads by the flow that it drives.",
        n=(20, "cubes a side"),
        marangoni=(4.0, "the Marangoni number"),
        until=(0.5, "the end"),
    ).parse_args()
    mesh = unfitted.create_band_mesh(comm, unfitted.Grid([(-1.2,) * 3, (1.2,) * 3], args.n), sphere)
    gamma = unfitted.LevelSet(unfitted.curve_mesh(mesh, sphere, 2), sphere)
    rate, known = ripple_rate(gamma, args.marangoni), 6 * (DIFFUSION + args.marangoni / 11)
    say(f"a ripple decays at the rate {rate:.4f}; by theory {known:.4f}")
    require(abs(rate / known - 1) < 0.02, "the flow flattens a ripple at the known rate")
    c, w = spread(gamma, patches, args.marangoni, args.until)
    save(args.output, "marangoni", gamma, c, w, arrows=w, title="Surfactant and flow", cmap="magma")
# -
