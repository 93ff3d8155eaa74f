"""Differential operators on a surface, and the terms that stabilise unfitted methods."""

from typing import Any

import ufl
from ufl import avg, div, dot, grad, inner, jump, outer

from .._forms.level_set import LevelSet


def tangential_grad(gamma: LevelSet, u: Any) -> Any:
    """The gradient of ``u`` without its part along the normal of Γ_h, for ``u`` of any shape."""
    n = gamma.normal
    return grad(u) - outer(dot(grad(u), n), n)


def tangential_div(gamma: LevelSet, u: Any) -> Any:
    """The trace of the tangential gradient of a vector, or of each row of a tensor."""
    n = gamma.normal
    return div(u) - dot(dot(grad(u), n), n)


def normal_penalty(gamma: LevelSet, u: Any, v: Any, measure: ufl.Measure | None = None) -> ufl.Form:
    """The normal-derivative stabilisation ``∫ (1/h) ∂ₙu · ∂ₙv dx`` over whole active cells.

    It scales like the stiffness on Γ_h. Surface problems of degree 2 and more need it, and so do
    those written with the tangential gradient. Collective.

    Args:
        gamma: The surface, whose normal is used.
        u: The trial function, or the unknown of a nonlinear problem.
        v: The test function.
        measure: The measure whose cells are active; by default Γ_h.
    """
    n, dx = gamma.normal, gamma.cells(measure, degree=2 * _degree(v) - 2)
    return inner(dot(grad(u), n), dot(grad(v), n)) / _size(gamma) * dx


def ghost_penalty(gamma: LevelSet, u: Any, v: Any, measure: ufl.Measure | None = None) -> ufl.Form:
    """The ghost penalty ``Σⱼ ∫ h^(2j-1)/j!² [∂ₙʲu] · [∂ₙʲv] dS`` on the facets of cut cells.

    The sum runs from 1 to the degree of ``v``. The term scales like the stiffness in a volume, so
    in a surface problem write ``(1 / gamma.h) * ghost_penalty(...)``. The mesh needs ghost cells.
    Collective.

    Args:
        gamma: The surface.
        u: The trial function, or the unknown of a nonlinear problem.
        v: The test function.
        measure: The measure whose cells are active, such as ``gamma.inside()``; by default Γ_h.
    """
    n, h, degree = ufl.FacetNormal(gamma.mesh)("+"), avg(_size(gamma)), _degree(v)
    total, weight = 0, h
    for j in range(1, degree + 1):
        u, v = grad(u), grad(v)
        du, dv = jump(u), jump(v)
        for _ in range(j):
            du, dv = dot(du, n), dot(dv, n)
        total += weight * inner(du, dv)
        weight *= (h / (j + 1)) ** 2
    return total * gamma.facets(measure, degree=2 * degree - 2)


def _size(gamma: LevelSet) -> Any:
    """A local mesh size that curved cells have too. On a grid of cubes it is the spacing."""
    return abs(ufl.JacobianDeterminant(gamma.mesh)) ** (1 / gamma.mesh.topology.dim)


def _degree(v: Any) -> int:
    return max(ufl.algorithms.estimate_total_polynomial_degree(v), 1)
