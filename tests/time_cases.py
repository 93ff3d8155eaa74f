"""Problems in time with known solutions."""

import numpy as np
import ufl
from scipy.linalg import solve_banded

import dolfinx_unfitted as unfitted
from dolfinx_unfitted import Field, GeometricFlow, Grid, Motion, TimeProblem
from helpers import comm, grid, norm


def march(problem, until, steps):
    for _ in range(steps):
        problem.step(until / steps)
    return problem


def error(problem, name, exact, on="surface"):
    """The L² error of a field, for a solution exact(x, t)."""
    gamma = problem.gamma
    known = gamma.sample(lambda x: exact(x, problem.t))
    return norm(problem.u[name] - known, getattr(gamma, on)())


def extremes(problem, name):
    """The least and the largest value on Γ_h."""
    values = unfitted.Trace(problem.gamma, problem.u[name])._values
    comm = problem.gamma.mesh.comm
    least, largest = values.min(initial=np.inf), values.max(initial=-np.inf)
    return min(comm.allgather(least)), max(comm.allgather(largest))


class Ball:
    """A ball that drifts, swells and spins about the z axis, in these units of length."""

    def __init__(self, dim, drift=0.5, swell=0.3, spin=1.5, unit=1.0):
        self.dim, self.drift, self.swell, self.spin, self.unit = dim, drift, swell, spin, unit

    def radius(self, t):
        return 0.9 + self.swell * t

    def offset(self, x, t):
        centre = np.array([[self.drift * t - 0.21], [0.03], [0.02]])
        return x[: self.dim] / self.unit - centre[: self.dim]

    def phi(self, x, t):
        return self.unit * (np.linalg.norm(self.offset(x, t), axis=0) - self.radius(t))

    def velocity(self, x, t):
        y = self.offset(x, t)
        w = self.swell / self.radius(t) * y
        w[0] += self.drift - self.spin * y[1]
        w[1] += self.spin * y[0]
        return self.unit * w

    def motion(self, n, given=True):
        background = Grid([(-2 * self.unit,) * self.dim, (2 * self.unit,) * self.dim], n)
        return Motion(background, self.phi, self.velocity if given else None)

    def _mode(self, x, t):
        y, angle = self.offset(x, t), 2 * self.spin * t
        return (y[0] ** 2 - y[1] ** 2) * np.cos(angle) + 2 * y[0] * y[1] * np.sin(angle)

    def on_surface(self, diffusion):
        """A constant and a harmonic of degree 2, which are carried, thinned and damped."""

        def exact(x, t):
            R, first = self.radius(t), self.radius(0)
            decay = np.exp(-2 * self.dim * diffusion / self.unit**2 * t / (R * first))
            mode = self._mode(x, t) / (self.offset(x, t) ** 2).sum(axis=0)
            return (first / R) ** (self.dim - 1) * (1 + decay * mode)

        return exact

    def in_bulk(self, x, t):
        """With no diffusion."""
        R = self.radius(t)
        return (self.radius(0) / R) ** self.dim * (1 + np.sin(2 * self._mode(x, t) / R**2))


def start_of(exact):
    return lambda x: exact(x, 0.0)


def travelling_disc(n, degree=1, given=True):
    """A disc swings to and fro with u = cos²(πr) in it."""

    def distance(x, t):
        return np.hypot(x[0] - np.sin(2 * np.pi * t) / np.pi, x[1])

    def exact(x, t):
        return np.cos(np.pi * distance(x, t)) ** 2

    def source(x, t):
        r = distance(x, t)
        return 2 * np.pi**2 * (np.cos(2 * np.pi * r) + np.sinc(2 * r))

    def velocity(x, t):
        return np.outer([2 * np.cos(2 * np.pi * t), 0], np.ones(x.shape[1]))

    def heating(gamma, u, v, t):
        return gamma.sample(lambda x: source(x, float(t))) * v["u"] * gamma.inside()

    background = Grid([(-1, -1), (1, 1)], n)
    motion = Motion(background, lambda x, t: distance(x, t) - 0.5, velocity if given else None)
    field = Field("inside", start_of(exact), diffusion=1.0, degree=degree)
    return TimeProblem(motion, {"u": field}, heating), exact


def disc_and_rim(dim, n, degree=1):
    """A bulk field u and a surface field s = 3u exchange while the unit ball moves along x."""

    def exact(x, t):
        return np.exp(-t) * (x[0] - t + 0.3) * x[1]

    def on_rim(x, t):
        return 3 * exact(x, t)

    def exchange(gamma, u, v, t):
        x = ufl.SpatialCoordinate(gamma.mesh)
        known = ufl.exp(-t) * (x[0] - t + 0.3) * x[1]
        flux, source = u["u"] - u["s"], (6 * dim - 1) * known
        surface = (flux * (v["s"] - v["u"]) + source * v["s"]) * gamma.surface()
        return surface - known * v["u"] * gamma.inside()

    def phi(x, t):
        return np.sqrt((x[0] - t + 0.3) ** 2 + x[1] ** 2 + x[2] ** 2) - 1

    fields = {
        "u": Field("inside", start_of(exact), diffusion=1.0, degree=degree),
        "s": Field("surface", start_of(on_rim), diffusion=1.0, degree=degree),
    }
    return TimeProblem(Motion(grid(dim, n), phi, (1, 0, 0)[:dim]), fields, exchange), exact, on_rim


def surfactant_peak(peclet, until, cells=2000, steps=2000):
    """By finite volumes for u_t + (z (1 - z²) u)' = ((1 - z²) u')' / Pe."""
    faces = -np.cos(np.linspace(0, np.pi, cells + 1))
    inner, widths = faces[1:-1], np.diff(faces) * steps / until
    carried = inner * (1 - inner**2) / 2
    diffused = (1 - inner**2) / peclet / ((faces[2:] - faces[:-2]) / 2)
    bands = np.zeros((3, cells))
    bands[0, 1:], bands[2, :-1] = carried - diffused, -carried - diffused
    bands[1] = widths - bands[0] - bands[2]
    u = np.ones(cells)
    for _ in range(steps):
        u = solve_banded((1, 1), bands, widths * u)
    return u.max()


def ellipsoid(x):
    return (x[0] / 1.5) ** 2 + (x[1] / 0.7) ** 2 + x[2] ** 2 - 1


def rippled(size):
    """The unit circle or sphere with a ripple of the degree 2."""

    def phi(x):
        r = np.linalg.norm(x, axis=0) + 1e-30
        return r - 1 - size * (x[0] ** 2 - x[1] ** 2) / r**2

    return phi


def ripple(problem):
    """A multiple of that ripple's size: the integral of x² - y² within the surface."""
    gamma = problem.gamma
    x, n = ufl.SpatialCoordinate(gamma.mesh), gamma.normal
    return unfitted.integrate((x[0] ** 3 * n[0] - x[1] ** 3 * n[1]) / 3 * gamma.surface())


def growth(gamma, u, t):
    return u["c"]


def swimmer(side, comm=comm):
    fields = {
        "c": Field("surface", lambda x: 1 + x[0] / 3, diffusion=0.1),
        "b": Field(side, 1.0, diffusion=1.0),
    }

    def binding(gamma, u, v, t):
        return (u["b"] - u["c"]) * (v["c"] - v["b"]) * gamma.surface()

    law = {"speed": growth, "tension": 0.2, "keep_volume": True, "velocity": (0, 0.5)}
    return TimeProblem(GeometricFlow(grid(2, 24), ellipsoid, comm=comm, **law), fields, binding)
