"""How far a surface that moves by itself goes along its normals in one step.

With the speed V and the ratio ω of the step τ to the last, the displacement D satisfies BDF2,

    (1 + 2ω)/(1 + ω) D - ω²/(1 + ω) D_old = τ ((1 + ω) V - ω V_old) + τ σ Δ_Γ (D - ω D_old).

All of it is on the present surface. The last term is of third order, and makes the tension stable.
"""

import itertools
import numbers

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad

from .._forms.compiled import refreshed, unsampled_form
from .._forms.level_set import cut_of
from .._meshes.connected import Graph
from .._meshes.evaluation import evaluate
from .._meshes.table import VertexTable
from .._methods.calculus import cell_size, normal_penalty, tangential_grad, weighted
from .._motion.flow import Law
from .._motion.motion import Leg, at_time, is_formula, with_time
from .._problems.inverse import Inverse
from .._support.inputs import finite, position
from .._support.parallel import anywhere, collective, reduce
from .._support.types import Array
from .compartment import STIFFNESS_PENALTY
from .rates import Outline
from .scene import Scene

#: The implicit term must outweigh the response of the curvature to any rough displacement.
_SAFETY = 1.5


def curvatures(table: VertexTable, keys: Array) -> tuple[Array, Array]:
    """The sum of the principal curvatures and the slope at vertices, by differences. Collective."""
    lattice, dim = table.lattice, table.lattice.dim
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=dim)))
    values = table.at((keys + (steps @ lattice.strides)[:, None]).ravel())[:, 0]
    values = values.reshape(len(steps), len(keys))

    def at(step: Array) -> Array:
        return values[(step + 1) @ 3 ** np.arange(dim)[::-1]]

    units, h = np.eye(dim, dtype=int), lattice.spacing
    slopes = np.array([(at(e) - at(-e)) / 2 for e in units]) / h[:, None]
    length = np.maximum(np.linalg.norm(slopes, axis=0), 0.1)
    normal, total = slopes / length, np.zeros(len(keys))
    for (i, a), (j, b) in itertools.product(enumerate(units), repeat=2):
        if i == j:
            bend = at(a) - 2 * at(0 * a) + at(-a)
        else:
            bend = (at(a + b) - at(a - b) - at(b - a) + at(-a - b)) / 4
        total += ((i == j) - normal[i] * normal[j]) * bend / (h[i] * h[j])
    # On the ridge of a thin part, the differences say no more than that it is thin.
    most = 2 * (dim - 1) / h.min()
    return np.clip(total / length, -most, most), length


class Driver:
    """The forms and solvers of a law on one scene's mesh. All calls are collective."""

    def __init__(self, law: Law, scene: Scene) -> None:
        self.scene, self._law = scene, law
        gamma = self._gamma = scene.gamma
        self._space = V = gamma.phi.function_space
        self._graph, self._owned = Graph(V), V.dofmap.index_map.size_local
        u, v, self._ds = ufl.TrialFunction(V), ufl.TestFunction(V), gamma.surface()
        self._given, self._spread = fem.Function(V), fem.Constant(gamma.mesh, 0.0)
        weight = self._spread + STIFFNESS_PENALTY * cell_size(gamma) ** 2
        a = (u * v + self._spread * dot(tangential_grad(gamma, u), grad(v))) * self._ds
        self._a = a + weighted(weight, normal_penalty(gamma, u, v))
        self._inverses: dict[bool, Inverse] = {}
        self._loads = unsampled_form(self._given * v * self._ds)
        self._last_loads = np.empty(0)
        self._speed: tuple[Outline, fem.Form] | None = None

    def displacement(self, table: VertexTable, leg: Leg, ratio: float) -> tuple[Array, float]:
        """At each vertex the displacement and the speed, ``(n, 2)``; and the step's relative error.

        Args:
            table: The surface, with the last step's displacement and speed.
            leg: The step. The scene must be at its start.
            ratio: Its length over that of the last, or zero if there is none.
        """
        cut, tension, dt = cut_of(self._gamma), self._law.tension, leg.dt
        near = cut.active(0.0, 0.0)
        keys, weights = table.lattice.nearest(cut.points()[:, near]), self._integrals(near * 1.0)
        area = self._total(weights)
        bends, slopes = curvatures(table, keys)
        speed, before = self.speed(leg.start.t), np.zeros((len(near), 2))
        surprise = self._surprise(leg, speed, near)
        speed[near] -= tension * bends
        if self._law.keep_volume:
            speed -= self._total(weights * speed) / area

        # The flow that has flattened the level set since then has stretched these as much.
        most = 1 + table.extent.strain
        slopes = np.clip(slopes, 1 / most, most)  # On a ridge they say nothing.
        before[near] = table.at(keys)[:, 1:] / slopes[:, None]
        last, earlier = before.T
        inertia = (1 + 2 * ratio) / (1 + ratio)
        change = (dt * ((1 + ratio) * speed - ratio * earlier) - ratio * last) / inertia
        if tension:
            change = self._smoothed(self._integrals(change), _SAFETY * dt * tension / inertia)

        # Both are about twice the error that a method of first order would make.
        squares = (ratio > 0) * self._integrals(change) * change + weights * (dt * surprise) ** 2
        radius = area / (2 * np.pi) if table.lattice.dim == 2 else np.sqrt(area / (4 * np.pi))
        error = np.sqrt(max(self._total(squares), 0.0) / area) / (2 * radius)
        return np.column_stack([ratio * last + change, speed]), error

    def _total(self, values: Array) -> float:
        return reduce(self._graph.comm, values[: self._owned].sum())

    def _surprise(self, leg: Leg, speed: Array, near: Array) -> Array:
        """How much the law itself changes during a step, unseen from its start, as a speed."""
        found = abs(self.speed(leg.end.t, like=speed) - speed)
        if is_formula(velocity := leg.motion.velocity):
            x = cut_of(self._gamma).points()[:, near]
            formulas = [at_time(with_time(velocity), leg.start.t + s * leg.dt) for s in (0, 0.5, 1)]
            a, b, c = (evaluate(self._graph.comm, "velocity", w, x, (len(x),)) for w in formulas)
            found[near] += np.linalg.norm(a - 2 * b + c, axis=0)
        return found

    def speed(self, t: float, like: Array | None = None) -> Array:
        """The user's speed at the vertices, from the values in the scene's unknowns.

        It is ``like``, the last result, if the time makes no difference.
        """
        given, count = self._law.speed, len(self._given.x.array)
        if callable(given):
            given = given(self._gamma, *self.scene.unknowns_at(t))
        if isinstance(given, numbers.Real):
            return np.full(count, finite("the speed", given))
        if not isinstance(given, ufl.core.expr.Expr) or given.ufl_shape:
            raise TypeError(
                f"speed must return a number or a UFL scalar, not {given!r:.60}; for a callable "
                "of points, return gamma.sample(f)"
            )
        before, self._last_loads = self._last_loads, self._loads_of(given)
        with collective(self._graph.comm):
            if not (sound := np.isfinite(self._last_loads)).all():
                where = position(cut_of(self._gamma).points()[:, sound.argmin()])
                raise ValueError(f"the speed is NaN or infinite near {where} at t = {t:.6g}")
        changed = anywhere(self._graph.comm, not np.array_equal(before, self._last_loads))
        return self._smoothed(self._last_loads, 0.0) if changed or like is None else like

    def _loads_of(self, speed: ufl.core.expr.Expr) -> Array:
        outline = Outline(list((speed * ufl.TestFunction(self._space) * self._ds).integrals()))
        if not outline.structure:
            return np.zeros(len(self._given.x.array))
        is_new = self._speed is None or outline.structure != self._speed[0].structure
        if anywhere(self._graph.comm, is_new) or self._speed is None:
            self._speed = outline, unsampled_form(ufl.Form(outline.with_own_data(self._gamma)))
        self._speed[0].take(outline)
        self._speed = self._speed[0], refreshed(self._speed[1])
        return self._assembled(self._speed[1])

    def _integrals(self, values: Array) -> Array:
        self._given.x.array[:] = values
        self._loads = refreshed(self._loads)
        return self._assembled(self._loads)

    def _assembled(self, compiled: fem.Form) -> Array:
        loads = np.zeros(len(self._given.x.array))
        fem.assemble_vector(loads, compiled)  # type: ignore[arg-type]
        self._graph.share_sum(loads)
        return loads

    def _smoothed(self, loads: Array, spread: float) -> Array:
        """The solution of ``u - spread Δ_Γ u = f``, from the integrals of f against the basis."""
        self._spread.value[...] = spread
        is_stiff = spread > 10 * self._gamma.h**2
        if is_stiff not in self._inverses:
            u = fem.Function(self._space)
            self._inverses[is_stiff] = Inverse(self._a, u, "stiffness" if is_stiff else "mass")
        inverse, values = self._inverses[is_stiff], np.zeros(len(loads))
        inverse.update()
        values[: self._owned] = inverse.solve_for(loads[: self._owned], 1e-9)
        self._graph.share_owners(values)
        return values
