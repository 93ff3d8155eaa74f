"""Gives up an iteration when a factorisation would reach the solution sooner."""

import math

from petsc4py import PETSc

import numpy as np

from .costs import DirectCost

#: The residual of a Krylov method may rest before it falls. So its rate is not judged until the
#: iterations have cost this share of a factorisation.
_TRIAL = 0.25

#: Repeated solves change to a factorisation when they have lost this share of its cost.
_REGRET = 0.5

#: A solve loses nothing unless it costs this many substitutions. Below that, the gain is within
#: the error of the estimate, and not worth the memory of the factors.
_MARGIN = 1.5


def iterations_left(norms: list[float], target: float) -> float:
    """How many more a residual needs if it keeps the rate of the later half of its history."""
    if norms[-1] <= target:
        return 0.0
    later = np.array(norms[len(norms) // 2 :])
    if len(later) < 2 or target <= 0 or not np.isfinite(later).all() or not later.all():
        return math.inf
    # The residual of CG zigzags, so the rate is the slope of a fitted line.
    steps = np.arange(len(later)) - (len(later) - 1) / 2
    rate = float(-steps @ np.log(later) / (steps @ steps))
    return math.log(norms[-1] / target) / rate if rate > 0 else math.inf


class Budget:
    """Weighs the iterations on one matrix against its factorisation. All calls are collective.

    Args:
        cost: Of that factorisation.

    Attributes:
        cost: As given.
        has_stopped: Whether it has cut an iteration short.
    """

    def __init__(self, cost: DirectCost) -> None:
        self.cost = cost
        self.has_stopped = False
        self._norms: list[float] = []
        self._limit: int | None = None
        self._solves = 0
        self._iterations = 0

    def monitor(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        """Follow a solve, and make this iteration its last if the rest would cost too much."""
        if iteration == 0 and self._limit is not None:
            ksp.setTolerances(max_it=self._limit)
            self._limit = None
        del self._norms[iteration:]
        self._norms.append(norm)
        if iteration < _TRIAL * self.cost.analysis or self._limit is not None:
            return
        rtol, atol, _, limit = ksp.getTolerances()
        left = iterations_left(self._norms, max(rtol * self._norms[0], atol))
        # The lower bound spares a solve that goes well the look at the mesh.
        if left <= self.cost.analysis:
            return
        if left > self.cost.factorisation and iteration >= _TRIAL * self.cost.factorisation:
            ksp.setTolerances(max_it=iteration)
            self._limit = limit
            self.has_stopped = True

    def record(self, iterations: int) -> None:
        """Count a finished solve."""
        self._solves += 1
        self._iterations += iterations

    def forget(self) -> None:
        """Start the count anew, since the matrix has changed."""
        self._solves = 0
        self._iterations = 0

    def is_spent(self) -> bool:
        """Whether so many solves have had one matrix that its factors would pay."""
        if self._iterations < _REGRET * self.cost.analysis:
            return False
        substitutions = self._solves * self.cost.substitution
        if self._iterations < _MARGIN * substitutions:
            return False
        return self._iterations - substitutions > _REGRET * self.cost.factorisation
