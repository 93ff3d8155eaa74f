"""The two sides of a tissue's walls, in an integrand."""

from collections.abc import Callable

import ufl
from ufl import classes
from ufl.core.expr import Expr

from .._compiler.integrands import substitute
from .confined import home_of
from .fields import PointField
from .integrals import region_of
from .partition import Selection

#: The operators within which nothing needs a side. The list holds a derivative's variables.
_SETTLED = (classes.Restricted, classes.ExprList)


def side_of(home: ufl.Measure | None, walls: Selection) -> str | None:
    """The side of some walls that a region is on, if it is on just one."""
    region = region_of(home) if home is not None else None
    if region is None or region.selection is None:
        return None
    own = region.selection.labels_on("+")
    sides = [side for side in "+-" if walls.labels_on(side) <= own]
    return sides[0] if len(sides) == 1 else None


def with_sides(
    integrand: Expr, walls: Selection, known: Callable[[Expr], str | None] = lambda _: None
) -> Expr:
    """The integrand with a side for each function, and the walls' normal for the facets'.

    Args:
        integrand: The user's.
        walls: What it is integrated over.
        known: Gives the side of a function that has none. Otherwise it must be confined to one.
    """
    gradient = ufl.grad(walls.partition.score)
    across = gradient("+") - gradient("-")
    normal = across / ufl.sqrt(ufl.dot(across, across))

    def on_side(node: Expr, side: str | None) -> Expr | None:
        if isinstance(node, classes.FacetNormal):
            return -normal if side == "-" else normal
        if isinstance(node, classes.GeometricQuantity | PointField):
            return node(side or "+")
        if isinstance(node, classes.FormArgument):
            side = side or known(node) or side_of(home_of(node), walls)
            return node(side) if side else node
        return None

    def rule(node: Expr) -> Expr | None:
        if isinstance(node, classes.Restricted):
            return substitute(node.ufl_operands[0], lambda inner: on_side(inner, node.side()))
        return node if isinstance(node, classes.ExprList) else on_side(node, None)

    integrand = substitute(integrand, rule)
    _require_sides(integrand)
    return integrand


def _require_sides(integrand: Expr) -> None:
    """Stock UFL would take the "+" side of a continuous function, silently."""
    pending = [integrand]
    seen = set(pending)
    while pending:
        node = pending.pop()
        if isinstance(node, classes.FormArgument):
            name = repr(node.name) if hasattr(node, "name") else "a test or trial function"
            raise ValueError(
                f"{name} has no single value on these walls, or none at all; take a side on which "
                "it lives, as u('+') or u('-'), or use ufl.jump or ufl.avg"
            )
        if not isinstance(node, _SETTLED):
            pending += [operand for operand in node.ufl_operands if operand not in seen]
            seen.update(node.ufl_operands)
