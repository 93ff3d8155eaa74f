"""The surface of an evolving problem at each time, and what can go wrong with its motion."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from .._meshes import cells as meshcells
from .._meshes.band import create_band_mesh
from .._meshes.evaluation import evaluate
from .._meshes.grid import Grid
from .._support.inputs import level_values, position
from .._support.parallel import collective, reduce
from .._support.types import Array
from .level_set import LevelSet, cut_of


def at_time(f: Any, t: float) -> Any:
    """A callable ``f(x, t)`` as one of ``x``. Anything else stands for its present values."""
    return (lambda x: f(x, t)) if depends_on_time(f) else f


def depends_on_time(f: Any) -> bool:
    """Whether ``f`` is a callable that can be asked for any time."""
    return callable(f) and not isinstance(f, ufl.core.expr.Expr)


class Motion:
    """A level set and a velocity on a background. All methods are collective.

    The arguments are those of :class:`EvolvingProblem`.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        background: Grid | Mesh,
        phi: Any,
        velocity: Any,
        width: float | None,
        lipschitz: float | None,
        extend: bool,
    ) -> None:
        self._background, self._phi, self._velocity = background, phi, velocity
        self._width, self._lipschitz, self._extend = width, lipschitz, extend
        if isinstance(background, Grid):
            self.comm = comm
            if isinstance(phi, ufl.core.expr.Expr):
                raise TypeError("this phi lives on a mesh; pass that mesh as the background")
        else:
            meshcells.require_simplices(background, "a moving surface")
            self.comm, self._boundary = background.comm, meshcells.boundary_facets(background)

    def width(self, gamma: LevelSet) -> float:
        """The width of the band around a surface."""
        return self._width or gamma.h

    def surface(self, t: float) -> LevelSet:
        """The surface at time ``t``, on a band mesh of its own if the background is a grid."""
        phi, mesh = at_time(self._phi, t), self._background
        if isinstance(mesh, Grid):
            width = self._width or mesh.h
            mesh = create_band_mesh(self.comm, mesh, phi, width=width, lipschitz=self._lipschitz)
        return self._checked(LevelSet(mesh, phi), t)

    def surface_between(self, before: LevelSet, after: LevelSet, t: float) -> LevelSet:
        """The surface at the time ``t`` halfway between two others."""
        if depends_on_time(self._phi):
            return self.surface(t)
        mean = after.phi.copy()
        mean.x.array[:] = (before.phi.x.array + after.phi.x.array) / 2
        return self._checked(LevelSet(after.mesh, mean), t)

    def _checked(self, gamma: LevelSet, t: float) -> LevelSet:
        if gamma.h == 0:
            raise ValueError(
                f"there is no surface in the box at t = {t:.6g}: it has vanished, left the box, or "
                "become smaller than a cell; stop earlier, or use a finer or a larger grid"
            )
        x, values = gamma.mesh.geometry.x, cut_of(gamma).at_nodes()
        if isinstance(self._background, Grid):
            lower, upper = self._background.points
            margin, within = 0.1 * (upper - lower) / self._background.n, x[:, : len(lower)]
            nodes = np.flatnonzero((within < lower + margin) | (within > upper - margin))
            nodes //= len(lower)
            # The box's boundary is connected, so the surface meets it if it has both signs.
            signs = reduce(self.comm, [(values[nodes] < 0).sum(), (values[nodes] >= 0).sum()])
            nodes = nodes if signs.all() else nodes[:0]
        else:
            inside = values[self._boundary] < 0
            nodes = self._boundary[inside.any(axis=1) & ~inside.all(axis=1)].ravel()
        with collective(self.comm):
            if len(nodes):
                where = x[nodes[abs(values[nodes]).argmin()], : gamma.mesh.geometry.dim]
                raise ValueError(
                    f"the surface leaves the box at {position(where)}, t = {t:.6g}; "
                    "enlarge the grid or the mesh, or stop earlier"
                )
        return gamma

    def values(self, name: str, f: Any, gamma: LevelSet, x: Array, shape: tuple[int, ...]) -> Array:
        """A field ``(*shape, n)`` at points ``(3, n)``, extended from ``gamma`` if so asked."""
        if self._extend and callable(f):
            x = gamma.project(x)
        return evaluate(self.comm, name, f, x[: gamma.mesh.geometry.dim], shape)

    def velocity(self, gamma: LevelSet, x: Array, t: float) -> Array:
        """The velocity ``(gdim, n)`` at time ``t``, when the surface is ``gamma``."""
        shape = (gamma.mesh.geometry.dim,)
        return self.values("velocity", at_time(self._velocity, t), gamma, x, shape)

    def probe(self, gamma: LevelSet, x: Array, t: float) -> tuple[Array, Array]:
        """At most 200 of the points ``x``, and the velocity there."""
        x = x[:, :: x.shape[1] // 200 + 1]
        return x, self.velocity(gamma, x, t)

    def mismatch(self, gamma: LevelSet, x: Array, v: Array, t: float, dt: float) -> str:
        """Say so if the velocity ``v`` does not move the points ``x`` with the level set at ``t``.

        For a matching velocity, phi is constant along it: ``phi_t + v . grad(phi) = 0``.
        """
        if not depends_on_time(self._phi):
            return ""
        sums = np.zeros(3)
        x, lag, step = x[: len(v)], 1e-3 * dt, 1e-3 * gamma.h
        with collective(self.comm), np.errstate(all="ignore"):
            now, before = at_time(self._phi, t), at_time(self._phi, t - lag)
            here = level_values(now, x)
            gradient = np.array([level_values(now, x + step * e[:, None]) for e in np.eye(len(x))])
            slope = np.linalg.norm(gradient - here, axis=0) / step
            earlier = [level_values(before, x - lag * v), level_values(before, x)]
            slip, normal = abs(here - earlier) / (lag * slope)
            # The points are off the surface by a step and by the error of Γ_h, which explains a
            # little slip. Where surfaces touch there is much, but at few points.
            allowed = np.maximum(
                0.3 * np.fmax(normal, np.linalg.norm(v, axis=0)), 1e-4 * gamma.h / dt
            )
            wrong = np.isfinite(slip) & (slip > allowed)
            sums[:] = slip[wrong].sum(), wrong.sum(), len(wrong)
        total, count, tried = reduce(self.comm, sums)
        if count <= tried / 3:
            return ""
        return (
            f"the velocity does not match the motion of phi at t = {t:.6g}: on {count / tried:.0%} "
            f"of the surface their normal speeds differ, by {total / count:.3g} on average. It "
            "must satisfy phi_t + velocity . grad(phi) = 0"
        )
