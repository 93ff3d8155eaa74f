"""Moving fields whose earlier levels are projected onto each new geometry.

A step is then one at rest. Each level is moved by one step at a time, so all levels share the
paths, and the velocity is needed during the present step alone.
"""

import numpy as np
from dolfinx import fem

from ..._methods.calculus import cell_size, weighted
from ..._problems.inverse import Inverse
from ..._support.types import Array
from ..system.block import FieldBlock
from .stationary import NodalLevel, Stationary

#: Where nothing moves, this fraction of a cell counts as travelled. It keeps the matrix regular.
_LEAST_TRAVEL = 1e-4


class Projecting(Stationary):
    """The stabilised L² projection that both ways of moving a level end with."""

    def __init__(self, block: FieldBlock) -> None:
        super().__init__(block)
        h = cell_size(block.gamma)
        self._lengths = fem.Function(block.gamma.phi.function_space)
        weight = h * (self._lengths + _LEAST_TRAVEL * h)
        self._projection = block.mass_form() + weighted(
            weight, self.penalty(block.trial, block.test)
        )
        self._inverse: Inverse | None = None

    def project(self, loads: Array, lengths: Array | float) -> list[NodalLevel]:
        """The levels with these loads ``(nodes, levels * fields)``, and so with their mass.

        The weight of the penalty is h times the ``lengths``, of which each vertex has one.
        """
        block = self.block
        count = len(block.fields)
        self._lengths.x.array[:] = lengths
        if self._inverse is None:
            self._inverse = Inverse(self._projection, fem.Function(block.space), "mass")
        self._inverse.update()
        values = np.zeros(loads.shape)
        for column, load in enumerate(loads[: block.owned].T):
            # The levels of a field with no time derivative are only a first guess.
            rtol = 1e-14 if block.evolves[column % count] else 1e-4
            values[: block.owned, column] = self._inverse.solve_for(load, rtol)
        block.graph.share_owners(values)
        return [NodalLevel(own) for own in np.hsplit(values, loads.shape[1] // count)]
