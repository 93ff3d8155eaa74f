"""Fields under roots, logarithms and fraction bars, where a value below zero does harm."""

from collections.abc import Collection, Mapping

import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..._compiler.integrands import substitute, with_operands

#: A kernel takes a non-negative field as no smaller than this. At zero a root has no derivative.
_LEAST = 1e-40


def _is_root(node: Expr) -> bool:
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return not (isinstance(exponent, classes.RealValue) and float(exponent) % 1 == 0)
    return isinstance(node, classes.Sqrt | classes.Ln)


def fields_under_roots(term: Expr, fields: Mapping[Expr, int]) -> list[int]:
    """The numbers of the fields that a term takes a root, a fractional power or a logarithm of."""
    bases = [node.ufl_operands[0] for node in unique_post_traversal(term) if _is_root(node)]
    return [
        fields[node] for base in bases for node in unique_post_traversal(base) if node in fields
    ]


def with_nonnegative_arguments(term: Expr, nonnegative: Collection[Expr]) -> Expr:
    """The term with these fields cut off at zero, wherever they are under a root or a bar."""

    def cut_off(node: Expr) -> Expr | None:
        if isinstance(node, classes.Grad):
            return node
        return ufl.max_value(node, _LEAST) if node in nonnegative else None

    def guard(node: Expr) -> Expr | None:
        if _is_root(node):
            return substitute(node, cut_off)
        if isinstance(node, classes.Division):
            top, bottom = node.ufl_operands
            return with_operands(node, [substitute(top, guard), substitute(bottom, cut_off)])
        return None

    return substitute(term, guard) if nonnegative else term
