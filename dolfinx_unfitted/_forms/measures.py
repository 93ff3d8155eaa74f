"""UFL measures on the parts of cells that a level set selects."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.classes import CoefficientDerivative

from .._compiler.layout import Kind
from .._meshes.cells import add_over_ranks
from .._support.inputs import integer
from .._support.types import Array
from .cut import Cut
from .fields import PointField, refuse_extended

_KEY = "level_set_region"

_MISSES_MOTION = (
    "misses the motion of the cut. Write Hadamard's formula: for f * gamma.inside(), the motion "
    "adds -f * dphi / |grad(phi)| * gamma.surface(). To hold the cut still, differentiate by a "
    "copy of the function"
)


@dataclasses.dataclass(frozen=True)
class Region:
    """The set ``low < phi_h < high``, or the surface if both are zero, as of the latest update.

    Attributes:
        cut: The level set.
        kind: How a kernel integrates over the set.
        low: The lower level.
        high: The upper level.
        over: ``"pieces"`` for the set itself, ``"cells"`` for the whole cells that meet it, and
            ``"facets"`` for the facets between two such cells of which one is cut.
        version: If given, the only version of the level set for which the integrand is valid.
    """

    cut: Cut
    kind: Kind
    low: float
    high: float
    over: str = "pieces"
    version: int | None = None

    @property
    def ufl_signature(self) -> str:
        """UFL asks for this when a form is compiled. ``form`` has removed the region by then."""
        raise TypeError(
            "this form has a cut measure, which stock dolfinx cannot compile; use "
            "dolfinx_unfitted.form, integrate, LinearProblem or NonlinearProblem"
        )

    def cells(self) -> Array:
        """This rank's own cells that meet the set. Collective."""
        if self.version not in (None, self.cut.version):
            raise RuntimeError(
                "this shifted term is stale: its level set was updated after it was made; "
                "call Trace.shifted again"
            )
        return self.cut.cells(self.low, self.high)

    def levels(self) -> tuple[float, float]:
        """The levels between which a kernel integrates."""
        return (self.low, self.high) if self.over == "pieces" else (-np.inf, np.inf)

    def facets(self) -> Array:
        """This rank's own facets between two of the cells, one of them cut. Collective."""
        mesh, cells = self.cut.mesh, self.cells()
        dim, values = mesh.topology.dim, self.cut.vertex_values(cells)
        # 1 marks a whole cell and 2 a cut one, so the facets wanted are those that sum to 3 or 4.
        marks = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        dofs = marks.function_space.dofmap.list[:, 0]
        marks.x.array[dofs[cells]] = 1 + ((values < self.low) | (values > self.high)).any(axis=0)
        add_over_ranks(marks)
        mesh.topology.create_connectivity(dim - 1, dim)
        sides = mesh.topology.connectivity(dim - 1, dim)
        owned = mesh.topology.index_map(dim - 1).size_local
        interior = np.flatnonzero(np.diff(sides.offsets[: owned + 1]) == 2)
        both = sides.array[sides.offsets[interior, None] + np.arange(2)]
        return interior[marks.x.array[dofs[both]].sum(axis=1) >= 3].astype(np.int32)


class CutIntegral(ufl.Integral):
    """An integral that refuses the derivatives that UFL would get wrong.

    It must do so as they are taken: ``ufl.action`` and the like expand a derivative at once, and
    leave no trace of it.
    """

    __slots__ = ()

    @classmethod
    def of(cls, plain: ufl.Integral) -> "CutIntegral":
        """The same integral, of this class."""
        where = plain.integral_type(), plain.ufl_domain(), plain.subdomain_id()
        return cls(plain.integrand(), *where, plain.metadata(), plain.subdomain_data())

    def reconstruct(self, *args: object, **kwargs: object) -> "CutIntegral":
        """As for UFL's integrals."""
        new = super().reconstruct(*args, **kwargs)
        integrand = new.integrand()
        if isinstance(integrand, CoefficientDerivative) and integrand is not self.integrand():
            inner, variables = integrand.ufl_operands[:2]
            self._check_derivative(inner, extract_coefficients(variables))
        return self.of(new)

    def _check_derivative(self, inner: ufl.core.expr.Expr, variables: list[fem.Function]) -> None:
        fields = [f for f in extract_coefficients(inner) if isinstance(f, PointField)]
        refuse_extended(fields, variables)
        region = region_of(self)
        if region is None or region.over != "pieces":
            return
        for variable in variables:
            if variable is region.cut.phi:
                raise NotImplementedError(f"the derivative by LevelSet.phi {_MISSES_MOTION}")
            # A residual may well be solved for the function that its surface was made from.
            if variable is region.cut.given and not extract_arguments(inner):
                warnings.warn(f"the derivative by {variable.name!r} {_MISSES_MOTION}", stacklevel=4)


class CutMeasure(ufl.Measure):
    """A measure that keeps its region when it is called with a degree or a subdomain."""

    __slots__ = ()

    def reconstruct(self, *args: Any, **kwargs: Any) -> "CutMeasure":
        """As for UFL's measures."""
        new = super().reconstruct(*args, **kwargs)
        metadata = {**self.metadata(), **new.metadata()}
        return CutMeasure(
            new.integral_type(),
            new.ufl_domain(),
            new.subdomain_id(),
            metadata,
            new.subdomain_data(),
        )

    def __rmul__(self, integrand: ufl.core.expr.Expr | float) -> ufl.Form:
        form = super().__rmul__(integrand)
        if not isinstance(form, ufl.Form):
            return form
        return ufl.Form([CutIntegral.of(integral) for integral in form.integrals()])


def cut_measure(region: Region, degree: int | None) -> CutMeasure:
    """The measure on a region. Collective, so that a region that the mesh lacks raises now."""
    metadata: dict[str, Any] = {_KEY: region}
    if degree is not None:
        metadata["quadrature_degree"] = integer("degree", degree, 0)
    region.cut.follow_mesh()
    region.cells()
    name = "dS" if region.over == "facets" else "dx"
    return CutMeasure(name, region.cut.mesh.ufl_domain(), metadata=metadata)


def region_of(item: Any) -> Region | None:
    """The region of a measure or of an integral, if it has one."""
    return item.metadata().get(_KEY)


def require_region(item: Any, cut: Cut | None = None) -> Region:
    """The region of a measure that must come from a level set, or from the given one."""
    region = region_of(item) if isinstance(item, ufl.Measure) else None
    if region is None or (cut is not None and region.cut is not cut):
        raise TypeError(
            "expected a measure of the level set, such as gamma.surface() or gamma.inside()"
        )
    return region


def plain_metadata(integral: Any) -> dict[str, Any]:
    """An integral's metadata without its region."""
    return {key: value for key, value in integral.metadata().items() if key != _KEY}
