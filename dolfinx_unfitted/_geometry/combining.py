"""Unions, intersections and differences of level sets."""

import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from .._meshes.formulas import as_callable
from .._motion.motion import with_time
from .._support.types import Array, PointFunction, TimeData


def union(*phis: TimeData) -> PointFunction | Expr:
    """The level set of what is inside any of the given ones.

    Callables give a callable, which passes a time on to those that take one, and has ``bounds``
    and ``lipschitz`` if they do. With a ``Function`` or UFL among them, the result is UFL.

    Args:
        *phis: Callables, ``Function`` objects or UFL.

    Example:
        >>> pair = unfitted.union(circle, lambda x: circle(x - [[1], [0], [0]]))
        >>> pair(np.array([[1.5], [0.0], [0.0]])).tolist()
        [-0.5]
    """
    return _combine(phis, [1] * len(phis), False)


def intersection(*phis: TimeData) -> PointFunction | Expr:
    """The level set of what is inside all of the given ones. See :func:`union`.

    Args:
        *phis: Callables, ``Function`` objects or UFL.

    Example:
        >>> half = unfitted.intersection(circle, lambda x: x[1])
        >>> half(np.array([[0.0], [0.25], [0.0]])).tolist()
        [0.25]
    """
    return _combine(phis, [1] * len(phis), True)


def difference(phi: TimeData, *others: TimeData) -> PointFunction | Expr:
    """The level set of what is inside ``phi`` and outside the others. See :func:`union`.

    Args:
        phi: What to take from.
        *others: What to take away.

    Example:
        >>> ring = unfitted.difference(circle, lambda x: circle(x) + 0.5)
        >>> ring(np.zeros((3, 1))).tolist()
        [0.5]
    """
    return _combine((phi, *others), [1] + [-1] * len(others), True)


def _combine(phis: tuple[Any, ...], signs: list[int], largest: bool) -> Any:
    if not phis or not all(map(callable, phis)):
        raise TypeError("expected one or more level sets: callables, Functions or UFL expressions")
    on_mesh = [phi for phi in phis if isinstance(phi, ufl.core.expr.Expr)]
    if not on_mesh:
        return _Combination(phis, signs, largest)
    functions = [f for phi in on_mesh for f in ufl.algorithms.extract_coefficients(phi)]
    if not functions and len(on_mesh) < len(phis):
        return _Combination(tuple(map(as_callable, phis)), signs, largest)
    terms = []
    for phi, sign in zip(phis, signs):
        if not isinstance(phi, ufl.core.expr.Expr):
            degree = max(1, *(f.ufl_element().embedded_superdegree for f in functions))
            space = fem.functionspace(functions[0].function_space.mesh, ("Lagrange", degree))
            given, phi = phi, fem.Function(space)
            phi.interpolate(given)
        terms.append(sign * phi)
    return functools.reduce(ufl.max_value if largest else ufl.min_value, terms)


class _Combination:
    """The largest or the least of several callables, each with a sign."""

    def __init__(self, phis: tuple[Any, ...], signs: list[int], largest: bool) -> None:
        self._terms, self._pick = list(zip(phis, signs)), np.maximum if largest else np.minimum
        self._in_time = [(with_time(phi), sign) for phi, sign in self._terms]
        if all(getattr(phi, "lipschitz", None) for phi in phis):
            self.lipschitz = max(phi.lipschitz for phi in phis)
        self.kink_spacing = max(getattr(phi, "kink_spacing", 0.0) for phi in phis)
        self.smoothing = max(getattr(phi, "smoothing", 0.0) for phi in phis)
        boxes = [phi.bounds for phi, sign in self._terms if sign > 0 and hasattr(phi, "bounds")]
        if boxes and largest:
            self.bounds = np.array([np.max(boxes, axis=0)[0], np.min(boxes, axis=0)[1]])
        elif len(boxes) == len(phis):
            self.bounds = np.array([np.min(boxes, axis=0)[0], np.max(boxes, axis=0)[1]])

    def __call__(self, x: Array, *t: float) -> Array:
        terms = self._in_time if t else self._terms
        values = (sign * np.asarray(phi(x.copy(), *t)) for phi, sign in terms)
        return functools.reduce(self._pick, values)
