"""What the compartments of a moving geometry share."""

from typing import NamedTuple

import numpy as np

from .._motion.motion import Leg
from .._motion.paths import Paths
from .._support.parallel import reduce
from .._support.types import Array
from .compartment import Compartment, Support

#: A part of a field's mass that is below this is round-off.
NEGLIGIBLE = 1e-13

#: A neck that pinches off leaves crumbs of up to this many cells across.
_CRUMB = 3


class Move(NamedTuple):
    """One step of a geometry.

    Attributes:
        leg: The motion during it.
        paths: Of the old surface's pieces.
        width: Of the band ``abs(phi_h) < width`` in which they may land.
    """

    leg: Leg
    paths: Paths
    width: float


class Departure(NamedTuple):
    """A compartment before a step, with its support and its levels then."""

    compartment: Compartment
    support: Support
    levels: list[Array]


class MovingCompartment(Compartment):
    """Fields that move. Each step first brings their earlier levels to the new geometry."""

    def carry(self, old: Departure, move: Move) -> list[Array]:
        """Settle on the present geometry, and return the levels there. Collective.

        Raises:
            LostMass: If a wider band might hold what this one does not.
            ValueError: If a component has vanished with mass on it.
        """
        raise NotImplementedError

    def require_crumbs(self, shares: Array, dim: int, t: float) -> None:
        """Raise unless the components that have vanished were crumbs, which a neighbour absorbs.

        Args:
            shares: The part of each field's mass that each had, ``(components, fields)``.
            dim: That of the region.
            t: The time.
        """
        size = self.total(self.support.weights)
        large = shares * size > (_CRUMB * self.gamma.h) ** dim
        if large.any():
            raise self.vanished(shares * large, t)

    def vanished(self, shares: Array, t: float) -> ValueError:
        """The error for these parts ``(components, fields)`` of the mass, which have no place."""
        lost = shares.sum(axis=0)
        return ValueError(
            f"a drop has vanished by t = {t:.6g} with {100 * lost.max():.3g}% of the mass of "
            f"{list(self.fields)[lost.argmax()]!r} on it, or is smaller than a cell or than its "
            "move; take a shorter step, use a finer grid, or stop earlier"
        )

    def shares(self, masses: Array) -> Array:
        """Each row's part of each field's mass, from this rank's own ``(rows, levels, fields)``."""
        sizes = abs(masses).sum(axis=1) * self.evolves
        totals = reduce(self.gamma.mesh.comm, sizes.T.copy().sum(axis=1))
        return np.divide(sizes, totals, out=np.zeros(sizes.shape), where=totals > 0)

    def by_group(self, groups: Array, count: int, rows: Array) -> Array:
        """The sum of all ranks' rows in each group, ``(count, columns)``."""
        sums = [np.bincount(groups, column, count)[:count] * 1.0 for column in rows.T]
        return reduce(self.gamma.mesh.comm, sums).T
