"""A model on one mesh: its compartments, and the equations that couple them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from .._forms.compiled import refreshed, unsampled_form
from .._forms.cutouts import cells_of
from .._forms.integrals import region_of
from .._forms.level_set import LevelSet, cut_of
from .._forms.ordinary import tagged_entities
from .._forms.regions import Region, Tagged
from .._meshes.matching import node_names
from .._problems.defaults import Options
from .._problems.implicit import Diverged, ImplicitStep
from .._support.parallel import anywhere, collective
from .._support.types import Array
from .compartment import Compartment
from .field import Field
from .rates import Outline, Rates, integrals_of
from .terms import is_linear_in, split_by_test


class Model(NamedTuple):
    """What is the same on every mesh.

    Attributes:
        groups: The fields of each compartment.
        rates: The user's.
        petsc_options: The user's.
    """

    groups: list[dict[str, Field]]
    rates: Rates | None
    petsc_options: Options | None

    @property
    def names(self) -> list[str]:
        """Of all fields, in the order of the unknowns."""
        return [name for group in self.groups for name in group]

    @property
    def degree(self) -> int:
        """The highest of any field."""
        return max((field.degree for group in self.groups for field in group.values()), default=1)


class _ByName(dict[str, Expr]):
    def __missing__(self, name: str) -> Expr:
        raise KeyError(f"the field {name!r} is asked for, but the fields are {list(self)}")


class Scene:
    """The forms, matrices and solvers of a model. All calls are collective.

    Args:
        model: The model.
        gamma: The surface. If it is updated, the scene follows.
        kinds: The class of each compartment.
    """

    def __init__(self, model: Model, gamma: LevelSet, kinds: Sequence[type[Compartment]]) -> None:
        self.model, self.gamma, self._time = model, gamma, fem.Constant(gamma.mesh, 0.0)
        self.compartments = [
            kind(gamma, group, self._time) for kind, group in zip(kinds, model.groups)
        ]
        self._left = [compartment.left_side() for compartment in self.compartments]
        # UFL tells test functions apart by their parts, and compiles only those without one.
        self._tests = {
            ufl.Argument(compartment.u.function_space, 0, part): compartment.test
            for part, compartment in enumerate(self.compartments)
        }
        self._u, self._v = _ByName(), _ByName()
        for compartment, test in zip(self.compartments, self._tests):
            for i, name in enumerate(compartment.fields):
                self._u[name], self._v[name] = compartment.u[i], test[i]
        self.outline: Outline | None = None
        self._step: ImplicitStep
        self._responses: dict[int, tuple[fem.Function, fem.Form]] = {}
        self._assembled_for: tuple[float, ...] = ()

    @property
    def noise(self) -> Array:
        """For each field, the size of the values that round-off can explain."""
        return self._step.noise if self.compartments else np.empty(0)

    def unknowns_at(self, t: float) -> tuple[Mapping[str, Expr], fem.Constant]:
        """The fields and the time, as the user's functions get them."""
        self._time.value[...] = t
        return self._u, self._time

    def solve(
        self, t: float, levels: Sequence[list[Array]], weights: Array, floors: Array, robust: bool
    ) -> None:
        """Solve one implicit step for the compartments' unknowns, which hold the first guess.

        Args:
            t: The new time.
            levels: The earlier levels, each with an array for each compartment.
            weights: The time derivative is the sum of ``weights[j] * (u - levels[j])``.
            floors: For each field, a size below which it is negligible.
            robust: Whether to go on with a slower method if the first fails.

        Raises:
            RuntimeError: If there is no convergence.
        """
        by_compartment = list(zip(self.compartments, map(list, zip(*levels))))
        loads = [c.prepare(own, weights)[: c.owned].ravel() for c, own in by_compartment]
        load, diffusions = np.concatenate(loads), self._read_data(t)
        # The Jacobian may lag in the rates, which cancel in conserved totals, but not in the mass.
        setting = cut_of(self.gamma).version, weights.sum()
        if len(self._assembled_for) == 0 or not np.allclose(setting, self._assembled_for, 1e-12, 0):
            self._step.outdated, self._assembled_for = True, setting
        stiffness = diffusions.max() / weights.sum() / self._spacing() ** 2
        try:
            try:
                self._step.solve(load, floors, stiffness, None)
            except RuntimeError:
                if not robust:
                    raise
                for compartment, own in by_compartment:
                    compartment.values[:] = own[0][:, : len(compartment.fields)]
                self._step.search(load)
        except Diverged as error:
            raise RuntimeError(error.naming(self.model.names)) from None

    def _spacing(self) -> float:
        return (self.gamma.h or np.inf) / np.sqrt(self.gamma.mesh.topology.dim)

    def start(self, t: float) -> None:
        """Check the model, and solve for the fields with no time derivative, given the others."""
        self._read_data(t)
        if all(compartment.evolves.all() for compartment in self.compartments):
            return
        fixed = np.concatenate([np.tile(c.evolves, c.owned) for c in self.compartments])
        given = [compartment.values.copy() for compartment in self.compartments]
        try:
            self._step.solve(np.zeros(len(fixed)), np.zeros(len(self._u)), np.inf, fixed)
        except RuntimeError:
            for compartment, values in zip(self.compartments, given):
                compartment.values[:] = values
            names = [n for group in self.model.groups for n in group if group[n].initial is None]
            warnings.warn(
                f"the equations of {names} do not determine them from the initial values alone, "
                "so they are zero until the first step",
                stacklevel=4,
            )
        self.outline = None  # Other unknowns may need another solver.

    def figures(self, t: float) -> list[float]:
        """The mean diffusivities at this time, and the numbers in the rates."""
        diffusions = self._read_data(t)
        return [*diffusions, *(self.outline.figures() if self.outline else ())]

    def _read_data(self, t: float) -> Array:
        """Bring the forms to this time, and return each field's mean diffusivity."""
        self._time.value[...] = t
        diffusions = []
        for compartment in self.compartments:
            size = float(compartment.total(compartment.support.weights))
            diffusions += [D.read(compartment.measure, size) for D in compartment.diffusivities]
        if self.compartments:
            self._read_rates()
        self._find_restoring()
        return np.array(diffusions)

    def _read_rates(self) -> None:
        given: object = 0
        if self.model.rates is not None:
            try:
                given = self.model.rates(self.gamma, self._u, self._v, self._time)
            except (TypeError, ValueError) as error:
                error.add_note(
                    "This was raised by rates(gamma, u, v, t). It gets each field as a UFL scalar, "
                    "so use ufl.exp and the like in it, not NumPy's."
                )
                raise
        outline = Outline(integrals_of(given))
        is_new = self.outline is None or outline.structure != self.outline.structure
        if anywhere(self.gamma.mesh.comm, is_new):
            self._build(outline)
        elif self.outline is not None:
            self.outline.take(outline)

    def _build(self, outline: Outline) -> None:
        self.outline = None
        blocks = split_by_test(outline.with_own_data(self.gamma), self._tests)
        residuals, self._responses = [], {}
        for index, (compartment, block) in enumerate(zip(self.compartments, blocks)):
            for integral in block:
                self._require_fields_on(integral, compartment)
            residuals.append(self._left[index] - ufl.Form(block) if block else self._left[index])
            if not compartment.evolves.all():
                self._watch_response(index, block)
        unknowns = [compartment.u for compartment in self.compartments]
        is_linear = all(is_linear_in(item, unknowns) for block in blocks for item in block)
        self._step = ImplicitStep(residuals, unknowns, self.model.petsc_options, is_linear)
        self.outline = outline

    def _require_fields_on(self, integral: ufl.Integral, tested: Compartment) -> None:
        """Raise if a term reads or tests a field where it has no values."""
        mesh, tags = self.gamma.mesh, tagged_entities(integral)
        if integral.ufl_domain() != mesh.ufl_domain():
            raise ValueError("rates has a measure on another mesh; take it from the gamma it gets")
        region = region_of(integral) or Region(mesh, integral.integral_type())
        if tags is not None:
            region = Region(mesh, region.entity, region.terms, region.around, None, Tagged(tags))
        cells, read = cells_of(region), ufl.algorithms.extract_coefficients(integral)
        for compartment in self.compartments:
            with collective(mesh.comm):
                used = compartment is tested or any(f is compartment.u for f in read)
                if used and not np.isin(cells, compartment.support.cells).all():
                    where = compartment.on if isinstance(compartment.on, str) else "region"
                    raise ValueError(
                        f"rates integrates {' or '.join(map(repr, compartment.fields))} beyond "
                        f"the {where}, where it lives; use a measure within that, such as "
                        "gamma.surface() for an exchange with the bulk"
                    )

    def _watch_response(self, index: int, block: list[ufl.Integral]) -> None:
        compartment = self.compartments[index]
        probe = compartment.u.copy()
        response = ufl.derivative(ufl.Form(block), compartment.u, probe) if block else None
        if response is not None:
            self._responses[index] = probe, unsampled_form(response)

    def _find_restoring(self) -> None:
        """Give the penalty of a field with no time derivative the size and sign of its equation.

        Nothing else tells them. They show in how the rates respond to a rough change of the field.
        """
        for index, (probe, response) in self._responses.items():
            compartment, response = self.compartments[index], refreshed(response)
            self._responses[index] = probe, response
            support, columns = compartment.support, probe.x.array.reshape(compartment.values.shape)
            signs = (node_names(compartment.nodes)[:, 1] % 2 * 2 - 1) * support.active
            for i in np.flatnonzero(~compartment.evolves):
                columns[:], columns[:, i] = 0, signs
                answer = np.zeros(columns.shape)
                fem.assemble_vector(answer.reshape(-1), response)
                compartment.graph.share_sum(answer)
                work = compartment.total(answer[:, i] * signs)
                size = compartment.total(compartment.loads(columns)[:, i] * signs)
                compartment.restoring.value[i] = np.nan_to_num(-work / size)
