"""The functions in which users see a solution, and may change it."""

from typing import Protocol

import numpy as np
from dolfinx import fem

from .._support.types import Array
from .evolution import values_of
from .integrator.stepper import State


class View(Protocol):
    """Shows states to the user."""

    def show(self, state: State) -> None:
        """Make the functions of a state. Collective."""

    def read(self, state: State) -> list[Array]:
        """Each block's values, as the functions of this state have them now. Not collective."""


class NamedFunctions:
    """A scalar function for each field. While the surface stays, so do they.

    Args:
        names: In the user's order.
    """

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.functions: dict[str, fem.Function] = {}
        self._geometry: object = None

    def show(self, state: State) -> None:
        """As for any view."""
        system = state.space.discretisation.system
        if state.space.geometry is not self._geometry:
            self.functions = {name: system.unknowns[name].copy() for name in self.names}
            self._spaces = {name: u.function_space for name, u in self.functions.items()}
            self._geometry = state.space.geometry
        columns = [column for own in values_of(state.history.levels[0]) for column in own.T]
        for name, column in zip(system.unknowns, columns):
            self.functions[name].name = name
            self.functions[name].x.array[:] = column

    def read(self, state: State) -> list[Array]:
        """As for any view."""
        found = []
        for block, support in zip(state.space.discretisation.system.blocks, state.space.supports):
            values = np.column_stack([self._array(name) for name in block.fields])
            values[~support.nodes.mask] = 0
            if not (is_finite := np.isfinite(values)).all():
                name = list(block.fields)[is_finite.all(axis=0).argmin()]
                raise ValueError(f"u[{name!r}] was set to NaN or infinite values")
            found.append(values)
        return found

    def _array(self, name: str) -> Array:
        function = self.functions.get(name)
        if not isinstance(function, fem.Function) or function.function_space != self._spaces[name]:
            raise TypeError(f"u[{name!r}] was replaced; change its values in place instead")
        return function.x.array


class SpeciesFunction:
    """One function of this shape for all fields of one block."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self.function: fem.Function

    def show(self, state: State) -> None:
        """As for any view."""
        space = state.space.geometry.gamma.phi.function_space
        if self._shape:
            space = fem.functionspace(space.mesh, ("Lagrange", 1, self._shape))
        self.function = fem.Function(space, name="u")
        self.function.x.array[:] = values_of(state.history.levels[0])[0].ravel()

    def read(self, state: State) -> list[Array]:
        """As for any view."""
        return [self.function.x.array.reshape(-1, np.prod(self._shape, dtype=int)).copy()]
