"""The projection onto a level set along its gradient flow (section 2.1 of the paper)."""

import numpy as np

from .._support.inputs import level_values, position
from .._support.types import Array, PointFunction

# Bounds on the relative change of the flow's velocity over half a step. Below the first the
# midpoint rule is used, below the second Runge-Kutta's rule of order four. Either then errs by
# a few millionths of the step.
_MIDPOINT, _RUNGE_KUTTA = 2e-3, 0.04

# Lengths, as fractions of h: of a difference quotient; of the last correction; and of the step
# that is taken whatever the change, as at a kink of phi or where its gradient vanishes.
_DIFFERENCE, _ARRIVED, _SHORTEST = 1e-6, 1e-5, 1 / 128

_MAX_STEPS = 1000


def project(phi: PointFunction, x: Array, h: float, kink_spacing: float = 0.0) -> Array:
    """Follow ``dx/ds = grad(phi)/|grad(phi)|^2`` from the points ``x`` to ``phi = 0``.

    Args:
        phi: The level set.
        x: Points, ``(gdim, n)``.
        h: The mesh size, which sets the scale of lengths.
        kink_spacing: Below this length the gradient is noise, and its turns are not followed.
    """
    y = x.copy()
    if not y.size:
        return y
    # Far from the origin, the coordinates' last digits limit how short a length can be.
    noise = 1e-16 * float(abs(x).max())
    delta = max(_DIFFERENCE * h, np.sqrt(noise * h))
    shortest = max(_SHORTEST * h, kink_spacing / 2)
    with np.errstate(all="ignore"):
        value = level_values(phi, y)
        result, todo = np.empty_like(x), np.arange(x.shape[1])
        reach = np.full(len(todo), 2 * h)
        for _ in range(_MAX_STEPS):
            y, velocity, reach = _step(phi, y, value, reach, delta, shortest)
            value = level_values(phi, y)
            going = ~(abs(value) * _norm(velocity) <= _ARRIVED * h + 8 * noise)
            if len(todo) == x.shape[1]:
                result = y - value * velocity
            else:
                result[:, todo] = y - value * velocity
            if not going.any():
                return result
            todo, y, value, reach = todo[going], y[:, going], value[going], reach[going]
    raise ValueError(
        f"the gradient flow of phi from {position(x[:, todo[0]])} does not reach the surface: it "
        f"stalls at {position(y[:, 0])}, where phi = {value[0]:.3g}. Use a narrower band or a "
        "finer grid, or make phi a signed distance with redistance()"
    )


def _norm(vectors: Array) -> Array:
    return np.sqrt(np.einsum("in,in->n", vectors, vectors))


def _velocity(phi: PointFunction, y: Array, delta: float, value: Array | None = None) -> Array:
    """``grad(phi)/|grad(phi)|^2`` by one-sided differences, which also break symmetries."""
    if value is None:
        value = level_values(phi, y)
    gradient = np.empty_like(y)
    for axis in range(len(y)):
        moved = y.copy()
        moved[axis] += delta
        gradient[axis] = (level_values(phi, moved) - value) / (moved[axis] - y[axis])
    square = np.einsum("in,in->n", gradient, gradient)
    # Where phi is flat or infinite there is no direction; any will do to get away.
    lost = ~((square > 0) & (square < np.inf))
    if lost.any():
        gradient[:, lost] = 1e-50 * np.array([[0.8], [0.5], [0.33]])[: len(y)]
        square[lost] = 1e-100
    gradient /= square
    return gradient


def _step(
    phi: PointFunction, y: Array, value: Array, reach: Array, delta: float, shortest: float
) -> tuple[Array, Array, Array]:
    """One step no longer than ``reach``: the new points, a velocity there and the next reach."""
    k1 = _velocity(phi, y, delta, value)
    speed = _norm(k1)
    ds = -np.clip(value, -reach / speed, reach / speed)
    k2 = _velocity(phi, y + 0.5 * ds * k1, delta)
    change = _norm(k2 - k1) / speed
    end, last = y + ds * k2, k2
    if change.max() <= _MIDPOINT:
        return end, last, 2 * reach

    curved = np.flatnonzero((change > _MIDPOINT) & (change <= _RUNGE_KUTTA))
    start, s = y.take(curved, axis=1), ds[curved]
    a, b = k1.take(curved, axis=1), k2.take(curved, axis=1)
    c = _velocity(phi, start + 0.5 * s * b, delta)
    d = _velocity(phi, start + s * c, delta)
    end[:, curved], last[:, curved] = start + s / 6 * (a + 2 * b + 2 * c + d), d
    # An inflection, or a kink in the second half, shows only in the second difference.
    change[curved] = np.maximum(change[curved], np.sqrt(_norm(a - b - c + d) / speed[curved]) / 2)

    length = abs(ds) * speed
    rough = np.flatnonzero(~(change <= _RUNGE_KUTTA))
    forced = length[rough] <= 1.01 * shortest
    end[:, rough] = y[:, rough] + forced * ds[rough] * k1[:, rough]
    last[:, rough] = k1[:, rough]
    growth = np.clip(0.8 * _RUNGE_KUTTA / change, 0.25, 2.0)
    return end, last, np.fmax(length * growth, shortest)
