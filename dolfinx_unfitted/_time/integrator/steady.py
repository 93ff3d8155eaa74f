"""Steady states, by pseudo-transient continuation: Euler steps that grow into Newton's method.

Each step keeps the totals that the equations conserve, so the steady state has them too. Long
implicit steps damp growing modes as well, so it may be an unstable one.
"""

import warnings

import numpy as np

from ..._support.types import Array
from ..accuracy import TIGHT, Accuracy
from ..failures import NotConverged, Overdrawn, StepRejected
from .stepper import Evolution, State

#: The first step, in units of the fastest time scale. A shorter one cannot show a steady state.
_LONG = 1e4

#: Beyond this, the mass would be lost in the round-off of the other terms.
_LONGEST = 1e15

#: A state that seems steady must stay so in a step of this length.
_PROBE = 1e11

#: A step that changes a field by more than this part of its size may have left for another state.
_NEAR = 0.5

#: A field that decays counts as no smaller than this part of its size at the start.
_GONE = 1e-4

#: Where a mode is nearly neutral, long steps magnify round-off into changes of up to this size.
#: The state is steady all the same, if they come at this part of the slowest rate.
_MAGNIFIED = 1e-4
_STANDSTILL = 1e-8

#: A pattern creeps if it moves at less than this part of the slowest rate, and its size changes by
#: less than this part of its values.
_CREEP = 0.1
_RIGID = 0.01

_MOST_STEPS = 200


def steady_state(evolution: Evolution, state: State, fastest: float, slowest: float) -> State:
    """A steady state near this one, with the rates of its time. Collective.

    Args:
        evolution: The model.
        state: Where to start.
        fastest: The model's fastest rate.
        slowest: A low rate that is typical of it.
    """
    start = sizes = evolution.sizes(state)
    state = state._replace(history=state.history.newest(1))
    dt = _LONG / fastest
    growth = 10.0
    last_change = np.inf
    creep = None
    cause = ""
    for _ in range(_MOST_STEPS):
        try:
            following, changes = _euler(evolution, state, dt, start)
        except StepRejected as error:
            dt /= 4
            growth = 1.5
            cause = str(error)
            continue
        before = sizes
        # A field that is filled from nothing, or only just, has no size to stay near to.
        if (changes > _NEAR * np.maximum(before, start))[start > 0].any() and dt * fastest > 1:
            dt /= 4
            continue
        state = following
        sizes = evolution.sizes(state)
        units = np.maximum(sizes, _GONE * start)
        excess = np.maximum(changes - 100 * evolution.noise(state), 0)
        relative = np.divide(excess, units, out=np.zeros(len(units)), where=units > 0)
        worst = relative.argmax()
        change = relative[worst]
        is_long = dt * fastest >= _LONG * (1 - 1e-9)
        stands_still = change < min(_MAGNIFIED, _STANDSTILL * slowest * dt)
        if stands_still or (is_long and change < 10 * TIGHT):
            probe = max(dt, _PROBE / fastest)
            if not _drifts(evolution, state, probe, start):
                return state
            dt = probe

        name = evolution.names[worst]
        cause = f"{name!r} still changes by {change:.2g} of its size"
        is_rigid = abs(sizes[worst] - before[worst]) < _RIGID * changes[worst]
        creep = (name, change / dt) if is_rigid and change / dt < _CREEP * slowest else None
        # Longer steps than are needed would only add round-off to the totals.
        if change > last_change / 30 or not is_long:
            dt = min(dt * (min(growth, 2) if change > _NEAR / 4 else growth), _LONGEST / fastest)
        growth = min(1.3 * growth, 10.0)
        last_change = change
    if creep is None:
        raise NotConverged(
            f"no steady state was found near the present fields: {cause}. They are as they were. "
            "The model may have none, as with a source that nothing balances; or else run() nearer "
            "to it"
        )
    warnings.warn(
        f"the pattern of {creep[0]!r} has settled, but it still creeps, by {creep[1]:.1g} of its "
        "size in a unit of time. On a symmetric shape the grid alone does that; on another, call "
        "steady() again to follow it",
        stacklevel=4,
    )
    return state


def _drifts(evolution: Evolution, state: State, dt: float, start: Array) -> bool:
    """Whether a step of this length shows a field to grow or shrink, too slowly for shorter ones.

    Raises:
        NotConverged: If only the limiter holds a field at zero.
    """
    try:
        following, changes = _euler(evolution, state, dt, start)
    except Overdrawn as error:
        raise NotConverged(f"no steady state was found, since {error}") from None
    except StepRejected:
        return False
    sizes = evolution.sizes(state)
    growths = abs(evolution.sizes(following) - sizes)
    least = _MAGNIFIED * np.maximum(sizes, start) + 100 * evolution.noise(following)
    # Magnified round-off shifts a pattern, which changes its values far more than its size.
    return bool(((growths > least) & (growths > changes / 2)).any())


def _euler(evolution: Evolution, state: State, dt: float, start: Array) -> tuple[State, Array]:
    """The state after an implicit step with the time held, and each field's change."""
    past = state.history.older_by(dt)
    accuracy = Accuracy(TIGHT, _GONE * start, start, insists=False)
    level = evolution.solve(state._replace(history=past), np.array([1 / dt]), past, accuracy)
    following = state._replace(history=past.with_newest(level).newest(1))
    return following, evolution.deviations(following, past, np.ones((1, 1)))[0]
