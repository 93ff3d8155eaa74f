"""What the terms of the user's rates test, and how they depend on the fields."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from .._compiler.integrands import substitute
from .._forms.compiled import default_degree_of
from .._forms.integrals import region_of

#: The operators that are linear in their operands, once UFL has written its algebra out.
_LINEAR = (
    classes.Sum,
    classes.Grad,
    classes.Indexed,
    classes.IndexSum,
    classes.ListTensor,
    classes.ComponentTensor,
    classes.Restricted,
)


def split_by_test(
    integrals: list[ufl.Integral], tests: Mapping[ufl.Argument, ufl.Argument]
) -> list[list[ufl.Integral]]:
    """For each of the user's test functions, the terms that have it, with its value in ``tests``.

    Terms on one region get one rule for all, so that what cancels between them does so exactly.
    """
    zeros = {test: classes.Zero(test.ufl_shape) for test in tests}
    if any(expand_derivatives(substitute(i.integrand(), zeros.get)) != 0 for i in integrals):
        raise ValueError(
            "a term of rates has no test function as a factor; multiply it by v[name], for the "
            "field that it changes"
        )
    blocks = []
    for wanted in tests:
        rule = (zeros | {wanted: tests[wanted]}).get
        parts = [expand_derivatives(substitute(item.integrand(), rule)) for item in integrals]
        blocks.append([i.reconstruct(integrand=p) for i, p in zip(integrals, parts) if p != 0])

    degrees: dict[object, int] = {}
    open_ended = [i for block in blocks for i in block if "quadrature_degree" not in i.metadata()]
    for integral in open_ended:
        place = region_of(integral), integral.integral_type()
        degrees[place] = max(degrees.get(place, 0), _default_degree(integral))

    def with_degree(integral: ufl.Integral) -> ufl.Integral:
        degree = degrees.get((region_of(integral), integral.integral_type()))
        return integral.reconstruct(metadata={"quadrature_degree": degree} | integral.metadata())

    return [[with_degree(integral) for integral in block] for block in blocks]


def is_linear_in(integral: ufl.Integral, unknowns: Sequence[fem.Function]) -> bool:
    """Whether an integral surely has derivatives by the unknowns that do not depend on them."""
    degrees: dict[Expr, float] = {}
    for node in unique_post_traversal(integral.integrand()):
        operands = [degrees[operand] for operand in node.ufl_operands]
        if not any(operands):
            degrees[node] = any(node is u for u in unknowns)
        elif isinstance(node, classes.Product):
            degrees[node] = sum(operands)
        elif isinstance(node, _LINEAR) or (isinstance(node, classes.Division) and not operands[1]):
            degrees[node] = max(operands)
        else:
            degrees[node] = np.inf
    return degrees[integral.integrand()] <= 1


def _default_degree(integral: ufl.Integral) -> int:
    if region_of(integral) is None:
        return ufl.algorithms.estimate_total_polynomial_degree(integral)
    return default_degree_of(ufl.Form([integral]))
