"""The terms of the rates that need compiled kernels: a scalar form for each field that has any."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..._forms.compiled import refreshed, unsampled_form
from ..._problems.scalar_matrices import ScalarMatrix
from ..._support.types import Array
from .layout import Layout


class QuadratureTerms:
    """Linear forms in the fields, and a matrix for each field that each depends on. Collective.

    Args:
        forms: By the number of the field that they change.
        unknowns: The function of each field.
    """

    def __init__(self, forms: dict[int, ufl.Form], unknowns: Sequence[fem.Function]) -> None:
        self._unknowns = unknowns
        self._forms = {i: unsampled_form(F) for i, F in forms.items()}
        self._derivatives: dict[tuple[int, int], ScalarMatrix] = {}
        self._sources: dict[int, Array] = {}
        self._reads: dict[int, list[int]] = {}
        for i, F in forms.items():
            coefficients = set(F.coefficients())
            self._reads[i] = [j for j, u in enumerate(unknowns) if u in coefficients]
            for j in self._reads[i]:
                trial = ufl.TrialFunction(unknowns[j].function_space)
                derivative = expand_derivatives(ufl.derivative(F, unknowns[j], trial))
                if not derivative.empty():
                    self._derivatives[i, j] = ScalarMatrix(derivative, has_data=True)
        self._read = sorted({j for read in self._reads.values() for j in read})
        self._assembled_for: tuple[Layout, list[fem.Form]] | None = None

    @property
    def has_derivatives(self) -> bool:
        """Whether any term depends on the fields."""
        return bool(self._derivatives)

    def refresh(self) -> None:
        """Follow the level sets and the sampled data, for a new step."""
        self._forms = {i: refreshed(form) for i, form in self._forms.items()}
        self._sources = {}

    def _set(self, layout: Layout, x: Array) -> None:
        for j in self._read:
            values = x[None, layout.slices[j]]
            self._unknowns[j].x.array[:] = layout.nodes[j].nodal(values)[:, 0]

    def add_loads(self, layout: Layout, x: Array, loads: Array) -> None:
        """Add the vector of the terms at the unknowns ``x``."""
        self._set(layout, x)
        for i, form in self._forms.items():
            load = self._sources.get(i)
            if load is None:
                nodes = layout.nodes[i]
                nodal = np.zeros(len(nodes.mask))
                fem.assemble_vector(nodal, form)
                nodes.graph.share_sum(nodal)
                load = nodal[nodes.own]
            if not self._reads[i]:
                self._sources[i] = load
            loads[layout.slices[i]] += load

    def is_assembled(self, layout: Layout) -> bool:
        """Whether there are derivatives on these unknowns and this geometry, from any values."""
        if self._assembled_for is None or self._assembled_for[0] is not layout:
            return False
        return all(a is b for a, b in zip(self._assembled_for[1], self._forms.values()))

    def linearised(
        self, layout: Layout, x: Array, renewed: Array
    ) -> dict[tuple[int, int], ScalarMatrix]:
        """The derivatives. Those of the equations that are not ``renewed`` may be from before."""
        renewed = renewed | (not self.is_assembled(layout))
        self._assembled_for = None
        self._set(layout, x)
        for (i, j), matrix in self._derivatives.items():
            if renewed[i]:
                matrix.update(layout.nodes[i], layout.nodes[j])
        self._assembled_for = layout, list(self._forms.values())
        return self._derivatives
