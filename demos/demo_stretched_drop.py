# # A drop with surfactant in a straining flow
#
# The flow $w = (x, -y/2, -z/2)$ stretches a drop, and sweeps its surfactant $c$ to the tips. The
# tension $\sigma (1 - \beta c)$ pulls it back, least where there is most surfactant:
#
# $$V = w \cdot n - \sigma (1 - \beta c) H + \lambda,$$
#
# with the constant $\lambda$ that keeps the volume. The flow is given, and does not feel the drop.

# +
import numpy as np
import ufl

import dolfinx_unfitted as unfitted
from common import Expr, Fields, film, parser, require, say, volume

TENSION, BETA = 1.6, 0.15
BOX = (-2.4, -1.4, -1.4), (2.4, 1.4, 1.4)


def weakening(gamma: unfitted.LevelSet, u: Fields, t: Expr) -> Expr:
    """The part of the clean drop's tension that the surfactant takes away."""
    return TENSION * BETA * u["c"] * gamma.curvature


def stretched_drop(n: int) -> unfitted.TimeProblem:
    """The unit sphere with an even coat."""
    flow = unfitted.GeometricFlow(
        unfitted.Grid(BOX, (12 * n // 7, n, n)),
        lambda x: np.linalg.norm(x, axis=0) - 1,
        velocity=lambda x, t: x * [[1], [-0.5], [-0.5]],
        speed=weakening,
        tension=TENSION,
        keep_volume=True,
    )
    return unfitted.TimeProblem(flow, {"c": unfitted.Field("surface", 1.0, diffusion=0.5)})


if __name__ == "__main__":
    args = parser(
        "A flow stretches a drop that is coated with surfactant.",
        n=(21, "cubes across"),
        until=(1.2, "the end"),
    ).parse_args()
    problem = stretched_drop(args.n)
    before = np.array([problem.mass()["c"], volume(problem.gamma)])
    times = problem.run(args.until, every=0.08, rtol=1e-2)
    film(
        args.output / "stretched_drop.gif",
        problem,
        times,
        bounds=BOX,
        limits=(0.5, 1.8),
        view=(-80, 20),
    )
    mass, size = [problem.mass()["c"], volume(problem.gamma)] / before - 1
    say(f"relative changes: mass {mass:.1e}, volume {size:.1e}")
    x, ds = ufl.SpatialCoordinate(problem.gamma.mesh), problem.gamma.surface()
    mean = problem.mass()["c"] / unfitted.integrate(1 * ds)
    require(unfitted.integrate((problem.u["c"] - mean) * x[0] ** 2 * ds) > 0, "the tips gain")
    require(abs(size) < 5e-3, "the volume is kept")
# -
