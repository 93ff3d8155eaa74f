"""The kernels, cell lists and packed data of a form with cut integrals."""

import dataclasses
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem
from ufl.algorithms.analysis import extract_type

from .._compiler.kernels import cut_kernel
from .._compiler.layout import Kind, Layout
from .._compiler.stock import stock_integrals
from .._compiler.versions import require_float64
from .._support.types import Array
from .cut import Cut
from .fields import PointField, refuse_extended
from .measures import Region, plain_metadata, region_of
from .ordinary import compile_ordinary, tagged_entities
from .sampling import Sampler


def cuts_of(F: ufl.Form) -> list[Cut]:
    """The level sets that a form depends on, in an order that all ranks share."""
    regions = (region_of(integral) for integral in F.integrals())
    fields = (f for f in F.coefficients() if isinstance(f, PointField))
    return list(dict.fromkeys(item.cut for item in (*regions, *fields) if item is not None))


@dataclasses.dataclass
class _Packed:
    """The coefficients or the constants of a form, in the order in which dolfinx packs them."""

    objects: list[Any] = dataclasses.field(default_factory=list)
    offsets: list[int] = dataclasses.field(default_factory=lambda: [0])

    def index(self, item: Any) -> int:
        """The position of a C++ function or constant, which is appended if it is new."""
        for position, known in enumerate(self.objects):
            if known is item:
                return position
        space = getattr(item, "function_space", None)
        self.objects.append(item)
        self.offsets.append(
            self.offsets[-1] + (space.element.space_dimension if space else item.value.size)
        )
        return len(self.objects) - 1

    def offset(self, item: Any) -> int:
        """Where its values start."""
        return self.offsets[self.index(item)]


class Builder:
    """Gathers the kernels, cells and data of a form. Collective."""

    def __init__(self, F: ufl.Form, options: dict[str, Any]) -> None:
        self.arguments, self.options = F.arguments(), options
        self.domain = F.integrals()[0].ufl_domain()
        self.mesh = self.domain.ufl_cargo()
        self.coefficients, self.constants = _Packed(), _Packed()
        self.integrals: dict[Any, list[tuple[int, int, Array, Array]]] = {}
        self._on_cells: dict[int, tuple[Any, int, Array, list[int]]] = {}
        self._sampled: list[tuple[Sampler, fem.Function, Array]] = []
        for terminal in (*F.coefficients(), *F.constants()):
            if not isinstance(terminal, PointField):
                require_float64(f"the coefficient {terminal}", terminal.dtype)
        for terminal in () if options.get("entity_maps") else (*self.arguments, *F.coefficients()):
            if terminal.ufl_function_space().ufl_domain() != self.domain:
                raise ValueError(
                    f"the function {terminal} is on another mesh than the measure; after a step of "
                    "an EvolvingProblem or after curve_mesh, take both from the new gamma"
                )

        if any(isinstance(field, PointField) for field in F.coefficients()):
            for derivative in extract_type(F, ufl.classes.CoefficientDerivative):
                variables = extract_type(derivative.ufl_operands[1], ufl.Coefficient)
                refuse_extended(F.coefficients(), variables)

        groups: dict[tuple[Any, ...], list[Any]] = {}
        ordinary = []
        for integral in F.integrals():
            uncut = region_of(integral) is None and not cuts_of(ufl.Form([integral]))
            if uncut or integral.integral_type() != "cell":
                ordinary.append(integral)
                continue
            where = (integral.subdomain_id(), id(integral.subdomain_data()))
            groups.setdefault((region_of(integral), _degree(integral), where), []).append(integral)

        # Stock kernels expect their data at the start, so they come first.
        self.stock: fem.Form | None = None
        if ordinary:
            self._add_stock(ordinary)
        for (region, degree, _), integrals in groups.items():
            self._add_cut(region, degree, integrals)
        for merged in self._on_cells.values():
            self._add(*merged)

        self.samplers, total = [], 0
        for sampler, starts, cells in self._sampled:
            dofs = starts.function_space.dofmap.list[cells, 0]
            starts.x.array[dofs] = self.constants.offsets[-1] + total + sampler.starts[:-1]
            self.samplers.append((sampler, total))
            total += sampler.starts[-1]
        self.samples = cpp.fem.Constant_float64(np.zeros(total + 1))
        self.constants.index(self.samples)

    def _add(self, kind: Any, address: int, entities: Array, used: Any) -> None:
        if len(self.coefficients.objects) > 127:
            raise NotImplementedError("a form with cut measures can have at most 127 coefficients")
        same_kind = self.integrals.setdefault(kind, [])
        same_kind.append((len(same_kind), address, entities, np.unique(used).astype(np.int8)))

    def _add_stock(self, integrals: list[ufl.Integral]) -> None:
        if len(ufl.Form(integrals).arguments()) != len(self.arguments):
            raise ValueError("the form's integrals differ in their test and trial functions")
        stock, subdomains = compile_ordinary(integrals, self.mesh, self.options)
        self.stock = stock
        for function in stock._cpp_object.coefficients:
            self.coefficients.index(function)
        for constant in stock._cpp_object.constants:
            self.constants.index(constant)
        for integral in stock_integrals(stock, subdomains):
            self._add(*integral)

    def _add_cut(self, region: Region | None, degree: int | None, integrals: list[Any]) -> None:
        summed = sum((item.integrand() for item in integrals[1:]), integrals[0].integrand())
        single = ufl.Form([ufl.Integral(summed, "cell", self.domain, "everywhere", {}, None)])
        if region is None:  # A sampled field on an ordinary dx.
            region = Region(cuts_of(single)[0], Kind.VOLUME, -np.inf, np.inf, "cells")
            cells = np.arange(region.cut.owned, dtype=np.int32)
        else:
            cells = region.cells()
        if any(cut.mesh._cpp_object is not self.mesh for cut in (region.cut, *cuts_of(single))):
            raise ValueError("a measure and an extension in one integral are on different meshes")
        if (tagged := tagged_entities(integrals[0])) is not None:
            cells = np.intersect1d(cells, tagged).astype(np.int32)

        fields = single.coefficients()
        functions = [f for f in fields if not isinstance(f, PointField)] + [region.cut.values]
        starts = None
        if len(functions) <= len(fields):
            starts = fem.Function(fem.functionspace(region.cut.mesh, ("DG", 0)))
            functions.append(starts)
        used = [self.coefficients.index(f._cpp_object) for f in functions]
        offsets = {f: self.coefficients.offsets[i] for f, i in zip(functions, used)}
        levels = cpp.fem.Constant_float64(np.array([*region.levels(), 0.0]))
        layout = Layout(
            tuple(offsets.get(f) for f in fields),
            tuple(self.constants.offset(c._cpp_object) for c in single.constants()),
            offsets[region.cut.values],
            self.constants.offset(levels),
            offsets.get(starts),
        )
        options = self.options["form_compiler_options"], self.options.get("jit_options") or {}
        comm = self.options.get("jit_comm") or self.mesh.comm
        kernel = cut_kernel(comm, single, self.arguments, region.kind, degree, layout, options)
        if kernel is None:
            return
        # A level set gives the same array for the same cells. A double holds any address exactly.
        _, levels.value[2], _, others = self._on_cells.get(id(cells), (None, 0, None, []))
        self._on_cells[id(cells)] = (fem.IntegralType.cell, kernel.address, cells, used + others)
        if starts is not None and kernel.samples:
            samples = [(fields[position], order) for position, order in kernel.samples]
            self._sampled.append((Sampler(region, cells, kernel.degree, samples), starts, cells))

    def finish(self) -> Any:
        """The C++ form."""
        return cpp.fem.Form_float64(
            [argument.ufl_function_space()._cpp_object for argument in self.arguments],
            self.integrals,
            self.coefficients.objects,
            self.constants.objects,
            self.stock is not None and self.stock._cpp_object.needs_facet_permutations,
            [entity_map._cpp_object for entity_map in self.options.get("entity_maps") or ()],
            self.mesh,
        )


def _degree(integral: Any) -> int | None:
    """The degree that a cut integral asks for. It may ask for nothing else."""
    metadata = plain_metadata(integral)
    if metadata.get("quadrature_rule", "default") != "default":
        raise NotImplementedError(
            f"the quadrature rule {metadata['quadrature_rule']!r} is not supported on a cut "
            "measure; give a degree instead"
        )
    degree = int(metadata.get("quadrature_degree", -1))
    return degree if degree >= 0 else None
