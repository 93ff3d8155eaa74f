"""The benchmark's cases in dolfinx_unfitted. compare.py runs this."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import dolfinx_unfitted as unfitted
from stopwatch import Stopwatch, work

sys.path.append(str(Path(__file__).parents[1] / "demos"))
from paper_problems import BOX, torus, torus_f, torus_u


def stationary(watch: Stopwatch, n: int, method: str = "sif", degree: int = 1) -> float:
    """The torus problem by the plain call, from the level set's formula to the L² error.

    The data is constant along normals as it stands, so neither library extends it.
    """
    grid = unfitted.Grid(BOX, n)
    width = grid.h if method == "nbm" else 0.0
    mesh = unfitted.create_band_mesh(MPI.COMM_WORLD, grid, torus, width=width)
    watch.lap("mesh")
    gamma = unfitted.LevelSet(unfitted.curve_mesh(mesh, torus, degree), torus)
    watch.lap("cut")
    x = ufl.SpatialCoordinate(gamma.mesh)
    uh = unfitted.solve_elliptic(gamma, torus_f(x, ufl), method=method, degree=degree)
    watch.lap("assembly and solve")
    error = unfitted.integrate((uh - torus_u(x, ufl)) ** 2 * gamma.surface()) ** 0.5
    watch.lap("error")
    return error


def moving(watch: Stopwatch, n: int, steps: int = 8, cells: float = 0.25) -> float:
    """The mean Euler step of a unit sphere that moves at half speed, by a tenth of the spacing.

    A step moves it by 0.03 h, so a band of h/4 is ample. The peer's band is thinner still.
    """

    def centred(x: np.ndarray, t: float) -> np.ndarray:
        return x - [[t / 2], [0], [0]]

    def phi(x: np.ndarray, t: float) -> np.ndarray:
        return np.linalg.norm(centred(x, t), axis=0) - 1

    def exact(x: np.ndarray, t: float = 0.0) -> np.ndarray:
        return 1 + np.exp(-2 * t) * centred(x, t)[0] / (phi(x, t) + 1)

    grid = unfitted.Grid(BOX, n)
    problem = unfitted.EvolvingProblem(
        grid, phi, (0.5, 0, 0), exact, width=cells * grid.h, lipschitz=1
    )
    watch.lap(None)
    for _ in range(steps):
        problem.step(0.4 / n)
    watch.lap("step", 1 / steps)
    e = problem.u - problem.gamma.sample(lambda x: exact(x, problem.t))
    return unfitted.integrate(e**2 * problem.gamma.surface()) ** 0.5


if __name__ == "__main__":
    work({"stationary": stationary, "moving": moving})
