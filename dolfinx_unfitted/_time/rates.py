"""The user's rates, as a form whose numbers can change while its kernels stay."""

import zlib
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from .._compiler.integrands import with_operands
from .._forms.fields import PointField
from .._forms.level_set import LevelSet

#: ``rates(gamma, u, v, t)``.
Rates = Callable[
    [LevelSet, Mapping[str, Expr], Mapping[str, Expr], fem.Constant],
    ufl.Form | Sequence[ufl.Form] | None,
]


def integrals_of(given: object) -> list[ufl.Integral]:
    """The integrals in what the user's function returned."""
    integrals = []
    for form in given if isinstance(given, list | tuple) else [given]:
        if isinstance(form, ufl.Form):
            integrals += [item for item in form.integrals() if item.integrand() != 0]
        elif not (isinstance(form, int | float | classes.Zero | ufl.ZeroBaseForm) and form == 0):
            raise TypeError(
                f"rates must return a form, such as u['a'] * v['a'] * gamma.surface(), but it "
                f"returned {type(form).__name__}"
            )
    return integrals


class Outline:
    """Integrals taken apart into their structure and their data.

    ``rates`` is called for each step, so that it may depend on anything that Python can read.
    While the structure stays, only the data is copied into the form that was compiled.

    Attributes:
        structure: Equal for two sets of integrals that differ in nothing but the data.
    """

    def __init__(self, integrals: list[ufl.Integral]) -> None:
        self._integrals = integrals
        self._numbers: list[Expr] = []
        self._holders: list[Expr] = []
        places: dict[Expr, int] = {}
        self._names: dict[object, int] = {}
        self.structure: list[Hashable] = []
        for integral in integrals:
            for node in unique_post_traversal(integral.integrand()):
                if node not in places:
                    places[node] = len(places)
                    self.structure.append(self._describe(node, places))
            tags = integral.subdomain_id(), id(integral.subdomain_data())
            where = integral.integral_type(), tags, tuple(integral.metadata().items())
            self.structure.append((places[integral.integrand()], where))

    def _describe(self, node: Expr, places: dict[Expr, int]) -> Hashable:
        if isinstance(node, classes.RealValue):
            self._numbers.append(node)
            return "number"
        if isinstance(node, fem.Constant):
            self._holders.append(node)
            return "constant", node.ufl_shape
        if isinstance(node, PointField) and not isinstance(node.f, fem.Function | None):
            self._holders.append(node)
            return "callable", node.ufl_shape, node.cut.serial, node.projected
        if isinstance(node, PointField):
            return "function", node.f and node.f.count(), node.cut.serial, node.projected
        if isinstance(node, ufl.Coefficient):
            return "coefficient", node.count()
        if isinstance(node, classes.MultiIndex):
            return tuple(
                str(i) if isinstance(i, classes.FixedIndex) else self._name(i) for i in node
            )
        if isinstance(node, classes.Label):
            return "label", self._name(node)
        if isinstance(node, classes.Zero):
            return "zero", node.ufl_shape, node.ufl_index_dimensions
        if isinstance(node, classes.Terminal):
            return repr(node)
        literal = _literal_operand(node)
        fixed = None if literal is None else float(node.ufl_operands[literal])
        kind: object = type(node)
        return kind, fixed, tuple(places[operand] for operand in node.ufl_operands)

    def _name(self, counted: object) -> int:
        return self._names.setdefault(counted, len(self._names))

    def with_own_data(self, gamma: LevelSet) -> list[ufl.Integral]:
        """The integrals with stand-ins for their data, which :meth:`take` then fills."""
        self._table = fem.Constant(gamma.mesh, np.zeros(len(self._numbers) + 1))
        self._own = [_stand_in(holder, gamma) for holder in self._holders]
        new = dict(zip(self._holders, self._own))
        new |= {number: self._table[i] for i, number in enumerate(self._numbers)}
        for integral in self._integrals:
            for node in unique_post_traversal(integral.integrand()):
                if node in new:
                    continue
                operands = [new[operand] for operand in node.ufl_operands]
                if (literal := _literal_operand(node)) is not None:
                    operands[literal] = node.ufl_operands[literal]
                new[node] = with_operands(node, operands)
        self.take(self)
        return [item.reconstruct(integrand=new[item.integrand()]) for item in self._integrals]

    def figures(self) -> list[float]:
        """A digest of the operators, and the numbers and the constants' values in the stand-ins."""
        nodes = (node for i in self._integrals for node in unique_post_traversal(i.integrand()))
        digest = sum(zlib.crc32(type(node).__name__.encode()) for node in nodes) % 9973
        constants = [own for own in self._own if isinstance(own, fem.Constant)]
        return [digest, *(x for held in (self._table, *constants) for x in np.ravel(held.value))]

    def take(self, other: "Outline") -> None:
        """Copy the data of integrals with the same structure into the stand-ins."""
        self._table.value[:-1] = [float(number) for number in other._numbers]
        for own, holder in zip(self._own, other._holders):
            if isinstance(own, PointField):
                own.f = holder.f
            else:
                own.value = holder.value


def _literal_operand(node: Expr) -> int | None:
    """The place of an operand that is a number and must stay one."""
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        return 1
    return 0 if isinstance(node, classes.BesselFunction) else None


def _stand_in(holder: Expr, gamma: LevelSet) -> Expr:
    if isinstance(holder, PointField):
        return PointField(holder.ufl_function_space(), holder.cut, holder.f, holder.projected)
    return fem.Constant(gamma.mesh, np.zeros(holder.ufl_shape))
