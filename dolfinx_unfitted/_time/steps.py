"""One step of a run: BDF, or a Runge-Kutta step where BDF lacks its earlier levels."""

from typing import NamedTuple

import numpy as np

from .._motion.history import History, backward_differences, extrapolation
from .._motion.motion import Leg
from .._support.types import Array
from .compartment import combination
from .movers import Frame, Mover, Rest

_G2, _G3 = 1 - np.sqrt(0.5), 0.43586652150845899942

#: Alexander's diagonally implicit methods of orders 2 and 3. Both are L-stable, and their last
#: stage is the result, so fields with no time derivative satisfy their equations.
_TABLEAUS = {
    2: np.array([[_G2, 0], [1 - _G2, _G2]]),
    3: np.array(
        [
            [_G3, 0, 0],
            [(1 - _G3) / 2, _G3, 0],
            [-(6 * _G3**2 - 16 * _G3 + 1) / 4, (6 * _G3**2 - 20 * _G3 + 5) / 4, _G3],
        ]
    ),
}


class Settings(NamedTuple):
    """How a step is taken.

    Attributes:
        order: Of the method.
        depth: How many levels the next step gets.
        floors: For each field, a size below which it is negligible.
        robust: Whether to try slower solvers before giving up.
    """

    order: int
    depth: int
    floors: Array
    robust: bool


class Outcome(NamedTuple):
    """A step that was solved.

    Attributes:
        frame: At its end.
        basis: The earlier levels there from which the solution was predicted.
        shape_error: Of a surface that moves by itself, relative to its size.
    """

    frame: Frame
    basis: History[list[Array]]
    shape_error: float = 0.0


def advance(mover: Rest | Mover, frame: Frame, t: float, dt: float, settings: Settings) -> Outcome:
    """The step to the time ``t``, of length ``dt``. Collective."""
    frame = frame._replace(history=frame.history.usable_for(dt))
    leg = mover.leg(frame, t, dt)
    if len(frame.history.levels) < settings.order and frame.scene.compartments:
        return _start(mover, frame, t, dt, leg, settings)
    frame = mover.arrive(frame, t, leg)
    past = frame.history.older_by(dt)
    weights = backward_differences(past.ages[: settings.order])
    history = past.with_newest(_solve(frame, past, weights, past, settings))
    return Outcome(
        frame._replace(history=history.newest(settings.depth)), past, leg.error if leg else 0.0
    )


def _start(
    mover: Rest | Mover, frame: Frame, t: float, dt: float, leg: Leg | None, settings: Settings
) -> Outcome:
    """Each stage is a step like one of BDF, from the first level and the stages before it."""
    tableau, start, given = _TABLEAUS[min(settings.order, 3)], frame.t, len(frame.history.levels)
    inverse, done, travel = np.linalg.inv(tableau) / dt, 0.0, 0.0
    for stage, fraction in enumerate([*tableau.sum(axis=1)[:-1], 1.0]):
        length, part = (fraction - done) * dt, None
        if leg is not None and frame.pose is not None:
            part = Leg(leg.motion, frame.pose, leg.at(fraction), length)
        frame = mover.arrive(frame, t if fraction == 1 else start + fraction * dt, part)
        past = frame.history.older_by(length)
        weights = np.append(-inverse[stage, :stage][::-1], inverse[stage].sum())
        basis = past.newest(2)
        history = past.with_newest(_solve(frame, past, weights, basis, settings))
        frame, done, travel = frame._replace(history=history), fraction, travel + frame.travel
    earlier = History(history.levels[-given:], history.ages[-given:])
    history = earlier.with_newest(history.levels[0])
    return Outcome(frame._replace(history=history, travel=travel), basis)


def prediction(basis: History[list[Array]], index: int, count: int) -> Array:
    """The values of one compartment, with this many fields, that earlier levels lead to."""
    values = [level[index][:, :count] for level in basis.levels]
    return combination(values, extrapolation(basis.ages))


def _solve(
    frame: Frame,
    past: History[list[Array]],
    weights: Array,
    basis: History[list[Array]],
    settings: Settings,
) -> list[Array]:
    compartments = frame.scene.compartments
    if not compartments:
        return []
    for index, compartment in enumerate(compartments):
        compartment.values[:] = prediction(basis, index, len(compartment.fields))
    levels = past.levels[: len(weights)]
    frame.scene.solve(frame.t, levels, weights, settings.floors, settings.robust)
    return [compartment.record(compartment.values) for compartment in compartments]
