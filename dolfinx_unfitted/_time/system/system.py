"""A model on one mesh: its blocks of fields, the rates that couple them, and their solver."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..._forms.level_set import LevelSet
from ..._forms.outline import UFL_HINT, Outline
from ..._problems.defaults import Options
from ..._problems.scalar_matrices import MatrixSums
from ..._support.guard import guarded
from ..._support.parallel import anywhere
from ..._support.types import Array
from ..accuracy import TIGHT, Accuracy
from ..failures import NotConverged
from ..field import Field
from .block import FieldBlock
from .equations import Equations, LinearTerms
from .krylov import LinearSolver
from .layout import Layout
from .newton import Newton
from .rates import Rates, SortedRates, integrals_of


class Model(NamedTuple):
    """What is the same on every mesh.

    Attributes:
        groups: The fields of each block.
        rates: The user's.
        petsc_options: The user's.
    """

    groups: list[dict[str, Field]]
    rates: Rates | None
    petsc_options: Options | None

    @property
    def fields(self) -> dict[str, Field]:
        """All of them, in the order of the unknowns."""
        return {name: field for group in self.groups for name, field in group.items()}

    @property
    def names(self) -> list[str]:
        """Of all fields, in the order of the unknowns."""
        return list(self.fields)

    @property
    def degree(self) -> int:
        """The highest of any field."""
        return max((field.degree for field in self.fields.values()), default=1)


class ByName(dict[str, Expr]):
    """Fields or test functions, as the user gets them."""

    def __missing__(self, name: str) -> Expr:
        raise KeyError(f"the field {name!r} is asked for, but the fields are {list(self)}")


class System:
    """The semi-discrete equations of a model. All calls are collective.

    Values are a list with a nodal array for each block.

    Args:
        model: The model.
        gamma: The surface that its forms are on. It may move, and the blocks then settle anew.

    Attributes:
        unknowns: The function of each field, which stands for it in the rates.
        tests: The test function of each.
        noise: For each, the size of the values that round-off explained in the last solve.
    """

    def __init__(self, model: Model, gamma: LevelSet) -> None:
        self.model = model
        self.gamma = gamma
        self.time = fem.Constant(gamma.mesh, 0.0)
        self.blocks = [FieldBlock(gamma, group, self.time) for group in model.groups]
        self._block_of = [block for block in self.blocks for _ in block.fields]
        self.unknowns, self.tests = ByName(), ByName()
        for block in self.blocks:
            zero = fem.Function(block.space)
            for name in block.fields:
                # A copy shares its communicators, of which MPI has few.
                self.unknowns[name] = zero.copy()
                self.unknowns[name].name = name
                self.tests[name] = ufl.Argument(block.space, 0, len(self.tests))
        self.noise = np.zeros(len(self.unknowns))
        self._rates: SortedRates | None = None
        self._layout: Layout | None = None
        self._solver: LinearSolver | None = None

    def arguments(self, t: float, values: Sequence[Array]) -> tuple[Mapping[str, Expr], Expr]:
        """The fields with these values and the time, as the user's functions get them."""
        self.time.value[...] = t
        columns = [column for own in values for column in own.T]
        for function, column in zip(self.unknowns.values(), columns):
            function.x.array[:] = column
        return self.unknowns, self.time

    def outline(self, gamma: LevelSet, t: float, values: Sequence[Array]) -> Outline:
        """Call the user's rates, with a surface that the user may keep."""
        u, time = self.arguments(t, values)
        integrals = []
        if self.model.rates is not None:
            with guarded(gamma.mesh.comm, "rates(gamma, u, v, t)", UFL_HINT):
                integrals = integrals_of(self.model.rates(gamma, u, self.tests, time))
        return Outline(integrals, gamma, self.gamma)

    def read_diffusion(self, t: float) -> None:
        """Bring the diffusivities to this time."""
        self.time.value[...] = t
        for block in self.blocks:
            for diffusivity in block.diffusivities:
                diffusivity.read(block.measure, block.support.size)

    def read_rates(self, gamma: LevelSet, t: float, values: Sequence[Array]) -> None:
        """Bring the rates to this time. They are prepared anew only if their structure changes."""
        outline = self.outline(gamma, t, values)
        is_new = self._rates is None or outline.structure != self._rates.template.structure
        if anywhere(gamma.mesh.comm, is_new) or self._rates is None:
            self._rates = None
            unknowns, tests = list(self.unknowns.values()), list(self.tests.values())
            self._rates = SortedRates(outline, self._block_of, unknowns, tests)
        self._rates.template.take(outline)

    def solve(
        self,
        terms: Sequence[LinearTerms],
        guess: Sequence[Array],
        fallback: Sequence[Array],
        accuracy: Accuracy,
    ) -> list[Array]:
        """The values at the end of a step, with the rates that were read last.

        Args:
            terms: The left sides.
            guess: Where Newton's method starts.
            fallback: Where it starts again, if it fails and the step must be taken.
            accuracy: How well to solve.

        Raises:
            NotConverged: If no solution is found.
        """
        everything = np.ones(len(self.unknowns), bool)
        return self._solve(terms, self._rates, everything, guess, fallback, accuracy)

    def solve_without_rates(self, terms: Sequence[LinearTerms], accuracy: Accuracy) -> list[Array]:
        """The values that transport and diffusion alone lead to, which needs no guess."""
        everything = np.ones(len(self.unknowns), bool)
        zeros = [own.nodes.nodal(0 * own.load) for own in terms]
        return self._solve(terms, None, everything, zeros, zeros, accuracy)

    def consistent(self, terms: Sequence[LinearTerms], values: list[Array]) -> list[Array]:
        """The values, with the fields that have no time derivative solved for from the others."""
        is_free = ~np.concatenate([block.evolves for block in self.blocks])
        accuracy = Accuracy(TIGHT, np.zeros(len(is_free)), insists=False)
        try:
            return self._solve(terms, self._rates, is_free, values, values, accuracy)
        except NotConverged:
            names = np.array(self.model.names)[is_free].tolist()
            warnings.warn(
                f"the equations of {names} do not determine them from the initial values alone, "
                "so they are zero until the first step",
                stacklevel=5,
            )
            return values
        finally:
            self._solver = None  # A step's equations may need another method.

    def _solve(
        self,
        terms: Sequence[LinearTerms],
        rates: SortedRates | None,
        is_free: Array,
        guess: Sequence[Array],
        fallback: Sequence[Array],
        accuracy: Accuracy,
    ) -> list[Array]:
        nodes = [own.nodes for own, block in zip(terms, self.blocks) for _ in block.fields]
        if self._layout is None or self._layout.nodes != nodes:
            self._layout = Layout(self.model.names, nodes)
        layout = self._layout
        if self._solver is None:
            self._solver = LinearSolver(layout, self.model.petsc_options)
            self._sums = MatrixSums(nodes[0])

        def as_vector(values: Sequence[Array]) -> Array:
            return np.concatenate([own.nodes.compact(v).ravel() for own, v in zip(terms, values)])

        equations = Equations(layout, self.blocks, terms, rates, self._sums, is_free)
        newton = Newton(equations, self._solver, accuracy)
        x, self.noise = newton.solve(as_vector(guess), as_vector(fallback))
        parts = np.split(x, np.cumsum([own.load.size for own in terms])[:-1])
        return [own.nodes.nodal(part.reshape(own.load.shape)) for own, part in zip(terms, parts)]
