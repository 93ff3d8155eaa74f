"""Moving fields whose earlier levels are projected onto each new geometry.

A step is then one at rest. Each level is moved by one step at a time, so all levels share the
paths, and the velocity is needed during the present step alone.
"""

import functools

import numpy as np
from dolfinx import fem

from ..._methods.calculus import cell_size, weighted
from ..._problems.inverse import solve_for
from ..._problems.scalar_matrices import Multiple, ScalarMatrix
from ..._support.types import Array
from ..system.block import FieldBlock
from ..system.limiter import admissible
from .stationary import NodalLevel, Stationary

#: Where nothing moves, this fraction of a cell counts as travelled. It keeps the matrix regular.
_LEAST_TRAVEL = 1e-4


class Projecting(Stationary):
    """The stabilised L² projection that both ways of moving a level end with.

    Args:
        block: The fields.
        degree: Of the rule that the loads are taken by, if not the block's own.
    """

    def __init__(self, block: FieldBlock, degree: int | None = None) -> None:
        super().__init__(block)
        self.measure = block.measure(degree=degree)
        h = cell_size(block.gamma)
        self._lengths = fem.Function(block.gamma.phi.function_space)
        weight = h * (self._lengths + _LEAST_TRAVEL * h)
        penalty = weighted(weight, self.penalty(block.trial, block.test))
        self._form = block.trial * block.test * self.measure + penalty

    @functools.cached_property
    def _projection(self) -> ScalarMatrix:
        return ScalarMatrix(self._form, has_data=True)

    def record_limited(self, values: Array, solved: Array) -> NodalLevel:
        """As for any transport."""
        clipped = values - solved if self.block.nonnegative.any() else None
        return self.record(values)._replace(clipped=clipped)

    def jitter(self, level: NodalLevel) -> Array | None:
        """The limiter bends a field across the surface, and each projection straightens it."""
        return level.clipped

    def project(self, loads: Array, lengths: Array | float) -> Array:
        """The values with these loads ``(nodes, levels * fields)``, and so with their mass.

        The weight of the penalty is h times the ``lengths``, of which each vertex has one.
        """
        evolves = self.block.evolves
        self._lengths.x.array[:] = lengths
        matrix = Multiple(1.0, self._projection.update(self.nodes))
        # The levels of a field with no time derivative are only a first guess.
        rtols = np.tile(np.where(evolves, 1e-14, 1e-4), loads.shape[1] // len(evolves))
        return solve_for([matrix], loads, rtols, is_mass=True)

    def levels_of(self, projected: Array) -> list[NodalLevel]:
        """The levels in what :meth:`project` gives."""
        by_level = np.hsplit(projected, projected.shape[1] // len(self.block.fields))
        # Were this left to the step, its effect would pass for an error in time.
        return [NodalLevel(admissible(self.block, own)) for own in by_level]
