"""The times at which chosen steps must end, so that they miss no stimulus."""

from typing import NamedTuple

import numpy as np

from .._support.types import Array

#: Times that differ by less than this part are one.
SAME_TIME = 1e-12


class Stop(NamedTuple):
    """A time that no step may pass, and whether the data jumps there."""

    t: float
    is_jump: bool

    @property
    def data_time(self) -> float:
        """A step that ends at a jump has the data from before it."""
        return self.t * (1 - 2 * SAME_TIME * self.is_jump)


class Stops(NamedTuple):
    """Those up to some time.

    Attributes:
        jumps: Where the data or its slope jumps.
        turns: The peaks and troughs of the data, ``(n, 3)``: the earliest time at which a step's
            end sees one, the time itself, and the latest.
        end: Until when these are all.
    """

    jumps: Array
    turns: Array
    end: float

    def next_after(self, t: float, target: float) -> Stop:
        """The first on the way from one time to another, which may be that target."""
        now = t * (1 + SAME_TIME)
        jump = self.jumps[self.jumps > now].min(initial=np.inf)
        stop = Stop(float(jump), True)
        if jump >= target * (1 - SAME_TIME):
            stop = Stop(target, bool(jump <= target * (1 + SAME_TIME)))
        if self.end < stop.t * (1 - SAME_TIME):
            stop = Stop(self.end, False)
        earliest, times, latest = self.turns.T
        missed = times[(earliest > now) & (latest < stop.t * (1 - SAME_TIME))]
        return Stop(float(missed.min()), False) if len(missed) else stop
