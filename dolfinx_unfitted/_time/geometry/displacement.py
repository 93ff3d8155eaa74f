"""How far a surface that moves by itself goes along its normals in one step.

The displacement D of a step τ follows from BDF2, with the speed V extrapolated to its end:

    c₀ D + c₁ (D + D_old) = V* + σ Δ_Γ (D - ω D_old).

Here c are BDF's weights, and ω is the ratio of the step to the last. All of it is on the present
surface. The last term is of second order, and makes the motion stable. Its σ is the tension, plus
the most that the user's speed falls for each unit of curvature.
"""

import itertools
import numbers

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..._forms.compiled import refreshed, unsampled_form
from ..._forms.level_set import LevelSet, copy_of, cut_of, functions_of, move_to
from ..._forms.outline import UFL_HINT, Outline, Template
from ..._meshes.connected import Graph
from ..._meshes.evaluation import evaluate
from ..._meshes.table import VertexTable
from ..._methods.calculus import cell_size, normal_penalty, tangential_grad, weighted
from ..._motion.flow import Law
from ..._motion.motion import StepInterval, at_time, is_formula, with_time
from ..._problems.inverse import solve_for
from ..._problems.nodes import NodeSet
from ..._problems.scalar_matrices import Multiple, ScalarMatrix
from ..._support.guard import guarded
from ..._support.inputs import finite, position
from ..._support.parallel import anywhere, collective, reduce
from ..._support.types import Array
from ..bdf import backward_differences, extrapolation
from .base import Arguments, Feedback

#: The implicit term must outweigh the response of the curvature to any rough displacement.
_SAFETY = 1.5

#: The weight of the normal penalty beside the mass, over h².
_PENALTY = 0.1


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


class NormalDisplacement:
    """The forms and solvers of a law on one mesh. All calls are collective.

    Attributes:
        expressions: The UFL of the speed, as it was last given.
    """

    def __init__(self, law: Law, gamma: LevelSet) -> None:
        self.mesh = gamma.mesh
        self.expressions: list[Expr] = []
        self._law = law
        self._shown = gamma
        self._gamma = gamma = copy_of(gamma)
        self._space = V = gamma.phi.function_space
        self._graph = Graph(V)
        self._owned = V.dofmap.index_map.size_local
        self._given = fem.Function(V)
        self._spread = fem.Constant(gamma.mesh, 0.0)
        u, v, ds = ufl.TrialFunction(V), ufl.TestFunction(V), gamma.surface()
        weight = self._spread + _PENALTY * cell_size(gamma) ** 2
        a = (u * v + self._spread * dot(tangential_grad(gamma, u), grad(v))) * ds
        self._smoother = ScalarMatrix(a + weighted(weight, normal_penalty(gamma, u, v)), True)
        self._nodes: NodeSet | None = None
        self._loads = unsampled_form(self._given * v * ds)
        self._last_loads = np.empty(0)
        self._speed: tuple[Template, fem.Form] | None = None

    def move_to(self, gamma: LevelSet) -> None:
        """Put the forms on another surface of the same mesh."""
        if gamma is not self._shown:
            move_to(self._gamma, gamma)
            self._shown = gamma
            self._nodes = None

    def solve(
        self, table: VertexTable, interval: StepInterval, feedback: Feedback
    ) -> tuple[Array, float]:
        """At each vertex the displacement and the speed, ``(n, 2)``; and the step's relative error.

        Args:
            table: The surface, with the last step's displacement and speed.
            interval: The step, at whose start the forms must be.
            feedback: The fields then.
        """
        cut = cut_of(self._gamma)
        tension, dt = self._law.tension, interval.dt
        near = cut.active(0.0, 0.0)
        keys = table.lattice.nearest(cut.points()[:, near])
        weights = self._integrals(near * 1.0)
        area = self._total(weights)
        bends, slopes = curvatures(table, keys)
        speed = self.speed(interval.start.t, feedback)
        surprise = self._surprise(interval, feedback, speed, near)
        speed[near] -= tension * bends
        if self._law.keep_volume:
            speed -= self._total(weights * speed) / area

        # The flow that has flattened the level set since then has stretched these as much.
        most = 1 + table.extent.strain
        slopes = np.clip(slopes, 1 / most, most)  # On a ridge they say nothing.
        before = np.zeros((len(near), 2))
        before[near] = table.at(keys)[:, 1:] / slopes[:, None]
        last_displacement, last_speed = before.T

        has_past = feedback.last_step > 0
        ages = [dt, dt + feedback.last_step][: 1 + has_past]
        differences = backward_differences(ages)
        inertia = differences.sum()
        new_speed = extrapolation(ages) @ np.array([speed, last_speed])[: len(ages)]
        predicted = dt / feedback.last_step * last_displacement if has_past else 0.0
        change = (new_speed - differences[1:].sum() * last_displacement) / inertia - predicted
        stiffness = tension + self._response_to_curvature(interval.start.t, feedback, weights)
        if stiffness:
            change = self._smoothed(self._integrals(change), _SAFETY * stiffness / inertia)

        # Both are about twice the error that a method of first order would make.
        squares = has_past * self._integrals(change) * change + weights * (dt * surprise) ** 2
        radius = area / (2 * np.pi) if table.lattice.dim == 2 else np.sqrt(area / (4 * np.pi))
        error = np.sqrt(max(self._total(squares), 0.0) / area) / (2 * radius)
        return np.column_stack([predicted + change, speed]), error

    def _response_to_curvature(self, t: float, feedback: Feedback, weights: Array) -> float:
        """The largest ``-∂V/∂H`` of the user's speed, by a difference."""
        _, *fitted = functions_of(self._shown)
        read = {f for speed in self.expressions for f in extract_coefficients(speed)}
        if not fitted or fitted[-1] not in read:
            return 0.0
        dim = self.mesh.geometry.dim
        maps = fitted[-1].x.array.reshape(-1, dim, dim)
        kept = maps.copy()
        bend = 1e-4 / self._gamma.h
        loads = self._loads_of(self._given_speed(t, feedback.settled_arguments))
        try:
            maps += bend / dim * np.eye(dim)
            loads -= self._loads_of(self._given_speed(t, feedback.settled_arguments))
        finally:
            maps[:] = kept
        held = weights > 1e-3 * self._gamma.h ** (dim - 1)
        responses = np.nan_to_num(loads[held] / (bend * weights[held]))
        return reduce(self._graph.comm, responses.max(initial=0.0), MPI.MAX)

    def _given_speed(self, t: float, arguments: Arguments) -> Expr | float:
        speed = self._law.speed
        if not callable(speed):
            return speed
        u, time = arguments(t)
        with guarded(self._graph.comm, "speed(gamma, u, t)", UFL_HINT):
            return _require_scalar(speed(self._shown, u, time))

    def _total(self, values: Array) -> float:
        return reduce(self._graph.comm, values[: self._owned].sum())

    def _surprise(
        self, interval: StepInterval, feedback: Feedback, speed: Array, near: Array
    ) -> Array:
        """How much the law itself changes during a step, unseen from its start, as a speed."""
        found = abs(self.speed(interval.end.t, feedback, like=speed) - speed)
        if is_formula(velocity := interval.motion.velocity):
            x = cut_of(self._gamma).points()[:, near]
            times = interval.start.t + interval.dt * np.array([0, 0.5, 1])
            formulas = [at_time(with_time(velocity), t) for t in times.tolist()]
            a, b, c = (evaluate(self._graph.comm, "velocity", w, x, (len(x),)) for w in formulas)
            found[near] += np.linalg.norm(a - 2 * b + c, axis=0)
        return found

    def speed(self, t: float, feedback: Feedback, like: Array | None = None) -> Array:
        """The user's speed at the vertices.

        It is ``like``, the last result, if the time makes no difference.
        """
        comm = self._graph.comm
        given = self._given_speed(t, feedback.arguments)
        self.expressions = [given] if isinstance(given, Expr) else []
        if isinstance(given, numbers.Real):
            return np.full(len(self._given.x.array), float(given))
        before = self._last_loads
        self._last_loads = self._loads_of(given)
        with collective(comm):
            if not (sound := np.isfinite(self._last_loads)).all():
                where = position(cut_of(self._gamma).points()[:, sound.argmin()])
                raise ValueError(f"the speed is NaN or infinite near {where} at t = {t:.6g}")
        changed = anywhere(comm, not np.array_equal(before, self._last_loads))
        return self._smoothed(self._last_loads, 0.0) if changed or like is None else like

    def _loads_of(self, speed: Expr | float) -> Array:
        L = speed * ufl.TestFunction(self._space) * self._shown.surface()
        outline = Outline(
            [i for i in L.integrals() if i.integrand() != 0], self._shown, self._gamma
        )
        if not outline.structure:
            return np.zeros(len(self._given.x.array))
        is_new = self._speed is None or outline.structure != self._speed[0].structure
        if anywhere(self._graph.comm, is_new) or self._speed is None:
            template = Template(outline)
            self._speed = template, unsampled_form(template.form(template.integrals))
        template, compiled = self._speed
        template.take(outline)
        self._speed = template, refreshed(compiled)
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
        if self._nodes is None:
            self._nodes = NodeSet(self._space, self._graph, cut_of(self._gamma).cells(0.0, 0.0))
        matrix = Multiple(1.0, self._smoother.update(self._nodes))
        is_mass = spread <= 10 * self._gamma.h**2
        return solve_for([matrix], loads[:, None], 1e-9, is_mass)[:, 0]


def _require_scalar(speed: object) -> Expr | float:
    if isinstance(speed, numbers.Real):
        return finite("the speed", speed)
    if not isinstance(speed, Expr) or speed.ufl_shape:
        raise TypeError(
            f"speed must return a number or a UFL scalar, not {speed!r:.60}; for a callable "
            "of points, return gamma.sample(f)"
        )
    return speed
