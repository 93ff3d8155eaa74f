"""The kernels, entities and packed data of a form with cut integrals."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from .._compiler.internals import FormParts, mesh_of, same_mesh
from .._compiler.kernels import Kernel, cut_kernel
from .._compiler.layout import Layout, Plan
from .._compiler.stock import stock_integrals
from .._compiler.versions import require_float64
from .._meshes import cells as meshcells
from .._support.types import Array
from .cut import Cut
from .cutouts import cells_of, cutout
from .fields import PointField, refuse_extended
from .holding import require_usable
from .integrals import ALONG_NORMAL, plain_metadata, region_of
from .ordinary import compile_ordinary, tagged_entities
from .points import CutPoints, Points, StoredPoints, records
from .regions import Constraint, Region
from .sampling import Sampler


def cuts_of(F: ufl.Form) -> list[Cut]:
    """The level sets that a form depends on, in an order that all ranks share."""
    regions = filter(None, map(region_of, F.integrals()))
    cuts = [cut for region in regions for cut in region.cuts]
    cuts += [field.cut for field in F.coefficients() if isinstance(field, PointField)]
    return list(dict.fromkeys(cuts))


def plan_for(region: Region, along_normal: bool = False) -> Plan:
    """How a kernel integrates over a region. Collective."""
    uncut_cells = region.entity == "cell" and region.is_whole
    by_itself = meshcells.cell_shape(region.mesh).is_simplex and (region.single or uncut_cells)
    smeared, affine = bool(by_itself and region.smeared), meshcells.is_affine(region.mesh)
    return Plan(region.entity, region.dim, not by_itself, smeared, affine, along_normal)


class _Group(NamedTuple):
    """What the integrals that share a kernel have in common."""

    region: Region
    degree: int | None
    subdomain: tuple[object, int]
    along_normal: bool


@dataclasses.dataclass
class _Chain:
    """Kernels on the same cells. The last calls the one before it, and so on."""

    cells: Array
    last: int = 0
    used: list[int] = dataclasses.field(default_factory=list)


class _Table(NamedTuple):
    """Data for each entity of an integral, which goes among the form's constants.

    Attributes:
        source: The records, or what fills in the samples.
        slots: The function that tells the kernel where an entity's data starts.
        entries: Each entity's entry in that function.
        starts: Where its data starts in the table.
        size: Of the table.
    """

    source: Array | Sampler
    slots: fem.Function
    entries: Array
    starts: Array
    size: int


class Builder:
    """Gathers the kernels, entities and data of a form. Collective.

    Attributes:
        stock: The form of the integrals that stock dolfinx compiled, if there are any.
        data: The constant that holds all records and samples.
        samplers: Each with the place of its first sample in that constant.
    """

    def __init__(self, F: ufl.Form, options: dict[str, Any]) -> None:
        self._arguments, self._options = F.arguments(), options
        self._domain = F.integrals()[0].ufl_domain()
        self._mesh, self._parts = mesh_of(self._domain), FormParts()
        self._chains: dict[int, _Chain] = {}
        self._tables: list[_Table] = []
        self._check_terminals(F)

        groups: dict[_Group, list[ufl.Integral]] = {}
        ordinary = []
        for integral in F.integrals():
            if group := self._group_of(integral):
                groups.setdefault(group, []).append(integral)
            else:
                ordinary.append(integral)
        # Stock kernels expect their data at the start, so they come first.
        self.stock = self._add_stock(ordinary) if ordinary else None
        for group, integrals in groups.items():
            self._add_cut(group, integrals)
        for chain in self._chains.values():
            self._parts.add(fem.IntegralType.cell, chain.last, chain.cells, np.array(chain.used))

        self._add_tables()

    def _add_tables(self) -> None:
        """Their sizes vary, so they come last: the other constants' offsets are part of kernels."""
        totals = np.cumsum([0, *(table.size for table in self._tables)])
        self.data = fem.Constant(self._domain, np.zeros(totals[-1] + 1))
        self.samplers: list[tuple[Sampler, int]] = []
        first = self._parts.constant(self.data)
        for table, total in zip(self._tables, totals):
            table.slots.x.array[table.entries] = first + total + table.starts
            if isinstance(table.source, Sampler):
                self.samplers.append((table.source, total))
            else:
                self.data.value[total : total + table.size] = table.source

    def _check_terminals(self, F: ufl.Form) -> None:
        for terminal in (*F.coefficients(), *F.constants()):
            if not isinstance(terminal, PointField):
                require_float64(f"the coefficient {terminal}", terminal.dtype)
        functions = () if self._options.get("entity_maps") else (*F.arguments(), *F.coefficients())
        for terminal in functions:
            if terminal.ufl_function_space().ufl_domain() != self._domain:
                raise ValueError(
                    f"the function {terminal} is on another mesh than the measure; after a step of "
                    "an EvolvingProblem or after curve_mesh, take both from the new gamma"
                )
        if any(isinstance(field, PointField) for field in F.coefficients()):
            for derivative in extract_type(F, ufl.classes.CoefficientDerivative):
                variables = extract_type(derivative.ufl_operands[1], ufl.Coefficient)
                refuse_extended(F.coefficients(), variables)

    def _group_of(self, integral: ufl.Integral) -> _Group | None:
        """None for an integral that stock dolfinx can compile."""
        region, entity = region_of(integral), integral.integral_type()
        if region is not None:
            require_usable(region)
        fields = ufl.algorithms.extract_coefficients(integral)
        sampled = any(isinstance(field, PointField) for field in fields)
        turned = ALONG_NORMAL in integral.metadata() and not self._options.get("entity_maps")
        if not (sampled or turned) and (region is None or (region.is_whole and entity != "cell")):
            return None
        if entity not in ("cell", "exterior_facet", "interior_facet"):
            raise NotImplementedError(
                f"extend() and sample() are not supported in {entity} integrals; "
                "interpolate the function into a finite element space"
            )
        subdomain = integral.subdomain_id(), id(integral.subdomain_data())
        return _Group(region or Region(self._mesh, entity), _degree(integral), subdomain, turned)

    def _add_stock(self, integrals: list[ufl.Integral]) -> fem.Form:
        if len(ufl.Form(integrals).arguments()) != len(self._arguments):
            raise ValueError("the form's integrals differ in their test and trial functions")
        stock, subdomains = compile_ordinary(integrals, self._mesh, self._options)
        self._parts.start_with(stock)
        for integral in stock_integrals(stock, subdomains):
            self._parts.add(*integral)
        return stock

    def _add_cut(self, group: _Group, integrals: list[ufl.Integral]) -> None:
        region = group.region
        summed = sum((item.integrand() for item in integrals[1:]), integrals[0].integrand())
        plan = plan_for(region, group.along_normal)
        if plan.stored:
            for cut, low, high, _ in region.smeared:
                slope = ufl.sqrt(ufl.dot(ufl.grad(cut.values), ufl.grad(cut.values)))
                summed *= slope / fem.Constant(self._domain, high - low)
        single = ufl.Form([ufl.Integral(summed, plan.entity, self._domain, "everywhere", {}, None)])
        cuts = region.cuts + cuts_of(single)
        if not all(same_mesh(cut.mesh, self._mesh) for cut in cuts):
            raise ValueError("a measure and an extension in one integral are on different meshes")
        tagged = tagged_entities(integrals[0])
        if plan.stored:
            self._add_stored(single, group, plan, tagged)
            return
        cells = cells_of(region)
        if tagged is not None:
            cells = np.intersect1d(cells, tagged).astype(np.int32)
        constraint = region.single or Constraint(cuts[0], -np.inf, np.inf)
        self._add_cutting(single, group, plan, constraint, cells)

    def _add_cutting(
        self, single: ufl.Form, group: _Group, plan: Plan, constraint: Constraint, cells: Array
    ) -> None:
        """Add a kernel that cuts each cell itself."""
        slots = None
        if any(isinstance(field, PointField) for field in single.coefficients()):
            slots = fem.Function(fem.functionspace(self._mesh, ("DG", 0)))
        layout, used = self._place(single, plan, slots)
        index, phi = self._parts.coefficient(constraint.cut.values)
        levels = fem.Constant(self._domain, np.array([constraint.low, constraint.high, 0.0]))
        layout = layout._replace(phi=phi, levels=self._parts.constant(levels))
        if (kernel := self._compile(single, group, plan, layout)) is None:
            return
        # A level set gives the same array for the same cells. A double holds any address exactly.
        chain = self._chains.setdefault(id(cells), _Chain(cells))
        levels.value[2], chain.last = chain.last, kernel.address
        chain.used += [*used, index]
        if slots is not None and kernel.samples:
            entries = slots.function_space.dofmap.list[cells, 0]
            points = CutPoints(constraint, cells, kernel.degrees)
            self._sample(single, kernel, points, slots, entries)

    def _add_stored(
        self, single: ufl.Form, group: _Group, plan: Plan, tagged: Array | None
    ) -> None:
        """Add a kernel that reads each entity's pieces from a record."""
        functions = (*single.arguments(), *single.coefficients())
        domains = {function.ufl_function_space().ufl_domain() for function in functions}
        if plan.entity != "cell" and domains - {self._domain}:
            raise NotImplementedError(
                "functions on another mesh are not supported on cut facets; interpolate them"
            )
        cell = meshcells.cell_shape(self._mesh)
        width = 2 if plan.entity == "cell" else 2 * len(cell.facets)
        slots = fem.Function(fem.functionspace(self._mesh, ("DG", 0, (width,))))
        layout, used = self._place(single, plan, slots)
        if (kernel := self._compile(single, group, plan, layout)) is None:
            return
        found = cutout(group.region, tagged)
        entries = width * slots.function_space.dofmap.list[found.entities[:, 0], 0].astype(np.int64)
        if plan.entity != "cell":
            entries += 2 * found.entities[:, 1]
        values, starts = records(cell, found)
        self._tables.append(_Table(values, slots, entries + 1, starts, len(values)))
        self._parts.add(
            fem.IntegralType[plan.entity], kernel.address, found.entities, np.array(used)
        )
        if kernel.samples:
            self._sample(single, kernel, StoredPoints(cell, found, kernel.degrees), slots, entries)

    def _place(
        self, single: ufl.Form, plan: Plan, slots: fem.Function | None
    ) -> tuple[Layout, list[int]]:
        """Where an integrand's data will be, and the positions of its functions."""
        functions = [f for f in single.coefficients() if not isinstance(f, PointField)]
        places = {f: self._parts.coefficient(f) for f in (*functions, slots) if f is not None}
        # On an interior facet, each function has its values for one cell and then the other.
        offsets = {function: plan.sides * offset for function, (_, offset) in places.items()}
        layout = Layout(
            tuple(offsets.get(function) for function in single.coefficients()),
            tuple(self._parts.constant(constant) for constant in single.constants()),
            offsets.get(slots),
        )
        return layout, [index for index, _ in places.values()]

    def _compile(
        self, single: ufl.Form, group: _Group, plan: Plan, layout: Layout
    ) -> Kernel | None:
        options = self._options["form_compiler_options"], self._options.get("jit_options") or {}
        comm = self._options.get("jit_comm") or self._mesh.comm
        return cut_kernel(comm, single, self._arguments, plan, group.degree, layout, options)

    def _sample(
        self, single: ufl.Form, kernel: Kernel, points: Points, slots: fem.Function, entries: Array
    ) -> None:
        fields = single.coefficients()
        samples = [(fields[position], order) for position, order in kernel.samples]
        sampler = Sampler(points, samples)
        self._tables.append(
            _Table(sampler, slots, entries, sampler.starts[:-1], sampler.starts[-1])
        )

    def finish(self) -> object:
        """What ``fem.Form`` takes first."""
        spaces = [argument.ufl_function_space() for argument in self._arguments]
        return self._parts.finish(self._mesh, spaces, self._options.get("entity_maps") or ())


def _degree(integral: ufl.Integral) -> int | None:
    """The degree that a cut integral asks for. It may ask for nothing else."""
    metadata = plain_metadata(integral)
    if metadata.get("quadrature_rule", "default") != "default":
        raise NotImplementedError(
            f"the quadrature rule {metadata['quadrature_rule']!r} is not supported on a cut "
            "measure; give a degree instead"
        )
    degree = int(metadata.get("quadrature_degree", -1))  # type: ignore[call-overload]
    return degree if degree >= 0 else None
