"""A surface as the zero set of a function, and the measures on and around it."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._compiler.layout import Kind
from .._support.inputs import CHUNK, pad, real
from .._support.parallel import alone, collective, hull
from .._support.types import Array
from .cut import Cut
from .fields import as_coefficient, projector, surroundings
from .measures import Region, cut_measure, require_region

#: The mean slopes of phi for which the band ``abs(phi) < h`` is about as thick as a cell.
_SLOPES = (0.25, 10.0)


class LevelSet:
    """The surface Γ_h: the zero set of the P1 interpolant of ``phi`` on a mesh.

    Negative is inside. A vertex where ``phi`` is zero counts as outside, so a surface that lies on
    a facet belongs to the cell inside it. The constructor and all methods are collective. In each
    measure, ``degree`` is the polynomial degree that the rule integrates exactly; by default it is
    exact for polynomial terms, and what the order of the elements needs for others.

    Args:
        mesh: Any mesh of triangles or tetrahedra.
        phi: A callable of points ``(3, n)``, a UFL expression, or a Lagrange ``Function`` of any
            degree. Later changes to it take effect with :meth:`update`.
    """

    def __init__(self, mesh: Mesh, phi: Any) -> None:
        self._cut = Cut(mesh, phi)

    @property
    def mesh(self) -> Mesh:
        """The background mesh."""
        return self._cut.mesh

    @property
    def phi(self) -> fem.Function:
        """The P1 interpolant φ_h."""
        return self._cut.phi

    @property
    def h(self) -> float:
        """The largest diameter of a cut cell, over all ranks. It is zero if no cell is cut."""
        if self._cut.has_moved():
            if self.mesh.comm.size == 1:
                self._cut.follow_mesh()
            else:  # Scripts read this on one rank, so it must not communicate.
                warnings.warn(
                    "the mesh has moved, and h is still that of its old shape; "
                    "call gamma.update(gamma.phi) on all ranks",
                    stacklevel=2,
                )
        return self._cut.h

    @property
    def normal(self) -> Any:
        """The outward unit normal ``∇φ_h/|∇φ_h|``, as UFL. It is zero where φ_h is constant."""
        gradient = ufl.grad(self.phi)
        length = ufl.sqrt(ufl.dot(gradient, gradient))
        return gradient / ufl.conditional(ufl.gt(length, 0), length, 1)

    def update(self, phi: Any) -> None:
        """Move the surface. If that raises, it stays where it was.

        Measures, UFL forms and problems follow. A form that :func:`form` compiled before raises
        when it is used; calling :func:`form` again compiles nothing.
        """
        self._cut.update(phi)

    def surface(self, *, width: float = 0.0, degree: int | None = None) -> ufl.Measure:
        """The measure on Γ_h or, with a width, ``|∇φ_h| / (2 width) dx`` on ``|φ_h| < width``."""
        width = real("width", width, zero=True)
        if width == 0:
            return cut_measure(Region(self._cut, Kind.SURFACE, 0.0, 0.0), degree)
        result = cut_measure(Region(self._cut, Kind.SHELL, -width, width), degree)
        if complaint := band_complaint(self, width):
            warnings.warn(complaint, stacklevel=2)
        return result

    def band(self, width: float, *, degree: int | None = None) -> ufl.Measure:
        """The volume measure on ``|φ_h| < width``."""
        width = real("width", width)
        return cut_measure(Region(self._cut, Kind.VOLUME, -width, width), degree)

    def inside(self, *, degree: int | None = None) -> ufl.Measure:
        """The volume measure on ``φ_h < 0``."""
        return cut_measure(Region(self._cut, Kind.VOLUME, -np.inf, 0.0), degree)

    def outside(self, *, degree: int | None = None) -> ufl.Measure:
        """The volume measure on ``φ_h > 0``."""
        return cut_measure(Region(self._cut, Kind.VOLUME, 0.0, np.inf), degree)

    def cells(
        self, measure: ufl.Measure | None = None, *, degree: int | None = None
    ) -> ufl.Measure:
        """The volume measure on the whole cells that a measure meets; by default Γ_h."""
        return self._around(measure, "cells", degree)

    def facets(
        self, measure: ufl.Measure | None = None, *, degree: int | None = None
    ) -> ufl.Measure:
        """``dS`` on the facets between two of the :meth:`cells`, of which at least one is cut."""
        return self._around(measure, "facets", degree)

    def _around(self, measure: ufl.Measure | None, over: str, degree: int | None) -> ufl.Measure:
        region = require_region(self.surface() if measure is None else measure, self._cut)
        return cut_measure(dataclasses.replace(region, kind=Kind.VOLUME, over=over), degree)

    def extend(self, f: Any) -> Any:
        """The extension f∘p, as UFL, with p the projection along the gradient flow of ``phi``.

        The flow is followed from each quadrature point, so ``f`` is needed on Γ alone. The result
        can be differentiated once. Callables and functions in ``f`` are read whenever
        :func:`form`, :func:`integrate` or a problem's ``solve`` is called.

        Args:
            f: A callable of points ``(3, n)``, a ``Function``, a UFL expression or a number, of any
                shape.
        """
        return as_coefficient(self._cut, f, True)

    def sample(self, f: Any) -> Any:
        """``f`` as UFL, evaluated at the quadrature points as it is given, with no projection."""
        return as_coefficient(self._cut, f, False)

    def project(self, x: Array) -> Array:
        """The projection p of this rank's points ``(3, n)`` onto Γ, in the same shape."""
        cut, gdim = self._cut, self.mesh.geometry.dim
        with collective(cut.comm):
            x = np.asarray(x, dtype=np.float64)
            if x.ndim != 2 or len(x) not in (gdim, 3):
                raise ValueError(f"x must have shape (3, n), not {x.shape}")
        box = np.empty(0)
        if isinstance(cut.source, fem.Function):
            if alone():
                raise RuntimeError(
                    "with phi on a mesh, project() communicates, so a callable that this library "
                    "evaluates cannot use it; use extend() instead"
                )
            mine = surroundings(cut, np.arange(cut.owned))
            box = hull(np.stack([mine, hull(np.stack([x[:gdim].T] * 2, axis=1), 4 * cut.h)]))
        projection, result = projector(cut, box), pad(x)
        with collective(cut.comm):
            for i in range(0, x.shape[1], CHUNK):
                result[:gdim, i : i + CHUNK] = projection(x[:gdim, i : i + CHUNK])
        return result


def band_complaint(gamma: LevelSet, width: float) -> str:
    """What is wrong with ``|phi_h| < width`` as a narrow band, if ``phi`` is why. Collective."""
    slope, (least, most) = gamma._cut.slope(), _SLOPES
    if least <= slope <= most or gamma.h == 0 or least <= slope * gamma.h / width <= most:
        return ""
    return (
        f"phi is far from a distance: its gradient is about {slope:.3g} long on the surface, so "
        f"the band abs(phi) < {width:.3g} is too {'thin' if slope > 1 else 'thick'}, "
        f"{width / slope / gamma.h:.3g} cells on each side. Divide phi by that slope, or make it a "
        "signed distance with redistance()"
    )


def require_surface(gamma: LevelSet) -> None:
    """Raise if no cell is cut. Collective."""
    gamma._cut.follow_mesh()
    if gamma.h == 0:
        raise ValueError(
            "there is no surface in the box: phi has one sign at all vertices; "
            "check phi, or use a finer or a larger grid"
        )


def require_on_mesh(gamma: LevelSet, function: fem.Function) -> None:
    """Raise unless the function is on the level set's mesh."""
    if function.function_space.mesh._cpp_object is not gamma.mesh._cpp_object:
        raise ValueError(f"the function {function.name!r} is not on the level set's mesh")
