"""Steady states, by pseudo-transient continuation: Euler steps that grow into Newton's method.

Each step keeps the totals that the equations conserve, so the steady state has them too. Long
implicit steps damp growing modes as well, so it may be an unstable one.
"""

import numpy as np

from ..._support.types import Array
from ..accuracy import TIGHT, Accuracy
from ..failures import NotConverged, StepRejected
from .stepper import Evolution, State

#: The first step, and the shortest that can show a state to be steady, in the fastest time scale.
_LONG = 1e4

#: Beyond this, the mass would be lost in the round-off of the other terms.
_LONGEST = 1e15

#: A step that changes a field by more than this part of its size may have left for another state.
_NEAR = 0.5

#: A field that decays counts as no smaller than this part of its size at the start.
_GONE = 1e-4

_MOST_STEPS = 200


def steady_state(evolution: Evolution, state: State, fastest: float) -> State:
    """A steady state near this one, with the rates of its time. Collective.

    Args:
        evolution: The model.
        state: Where to start.
        fastest: The model's fastest rate.
    """
    start = evolution.sizes(state)
    state = state._replace(history=state.history.newest(1))
    dt = _LONG / fastest
    last_change = np.inf
    cause = ""
    for _ in range(_MOST_STEPS):
        try:
            following, changes = _euler(evolution, state, dt, start)
        except StepRejected as error:
            dt, cause = dt / 4, str(error)
            continue
        before = np.maximum(evolution.sizes(state), start)
        # A field that is filled from nothing, or only just, has no size to stay near to.
        if (changes > _NEAR * before)[start > 0].any() and dt * fastest > 1:
            dt /= 4
            continue
        state = following
        sizes = np.maximum(evolution.sizes(state), _GONE * start)
        excess = np.maximum(changes - 100 * evolution.noise(state), 0)
        relative = np.divide(excess, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        change = relative.max()
        if change < 10 * TIGHT and dt * fastest >= _LONG * (1 - 1e-9):
            return state
        cause = f"{evolution.names[relative.argmax()]!r} still changes by {change:.2g} of its size"
        # Longer steps than are needed would only add round-off to the totals.
        if change > last_change / 30 or dt * fastest < _LONG:
            dt = min(dt * (2 if change > _NEAR / 4 else 10), _LONGEST / fastest)
        last_change = change
    raise NotConverged(
        f"no steady state was found near the present fields: {cause}. They are as they were. The "
        "model may have none, as with a source that nothing balances; or else run() nearer to it"
    )


def _euler(evolution: Evolution, state: State, dt: float, start: Array) -> tuple[State, Array]:
    """The state after an implicit step with the time held, and each field's change."""
    past = state.history.older_by(dt)
    accuracy = Accuracy(TIGHT, _GONE * start, start, insists=False)
    level = evolution.solve(state._replace(history=past), np.array([1 / dt]), past, accuracy)
    following = state._replace(history=past.with_newest(level).newest(1))
    return following, evolution.deviations(following, past, np.ones((1, 1)))[0]
