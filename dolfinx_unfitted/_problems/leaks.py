"""Warns if a field of a problem leaks between separate sheets of a surface."""

import warnings
from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem

from .._compiler.layout import Kind
from .._forms.compiled import CutForm
from .._forms.cut import Cut
from .._forms.measures import region_of
from .._forms.sheets import leak_complaint
from .assembly import Matrix, as_list

#: A level set, and the levels between which a field lives.
_Extent = tuple[Cut, float, float]


def warn_of_leaks(matrix: Matrix, spaces: list[fem.FunctionSpace], stacklevel: int) -> None:
    """Warn once if two sheets share unknowns of any field. Collective."""
    extents: list[_Extent] = []
    for index, (row, V) in enumerate(zip(as_list(matrix.form), spaces)):
        block = as_list(row)[index]
        if isinstance(block, CutForm) and not V.ufl_element().discontinuous:
            extents += [extent for part in _parts(block.source, V) for extent in _extents(part)]
    for extent in dict.fromkeys(extents):
        if complaint := leak_complaint(*extent):
            warnings.warn(complaint, stacklevel=stacklevel + 1)
            return


def _parts(a: ufl.Form, V: fem.FunctionSpace) -> Iterator[ufl.Form]:
    """The diagonal blocks of a form on a mixed space, whose fields may live on different sets."""
    regions = {region_of(integral) for integral in a.integrals()}
    if not V.ufl_element().is_mixed or len(regions) == 1:
        yield a
        return
    expanded = ufl.algorithms.expand_derivatives(a)
    for i in range(V.num_sub_spaces):
        # Only the second expansion drops the derivatives of the other fields, which are now zero.
        yield ufl.algorithms.expand_derivatives(ufl.extract_blocks(expanded, i, i))


def _extents(a: ufl.Form) -> list[_Extent]:
    """The sets that one field lives on, if it lives on a surface or on one side of it."""
    integrals = a.integrals_by_type("cell")
    regions = [region for integral in integrals if (region := region_of(integral))]
    if len(regions) < len(integrals):
        return []
    bulk = [region for region in regions if np.isinf([region.low, region.high]).any()]
    surfaces = [region for region in regions if region.kind is not Kind.VOLUME]
    extents = []
    for cut in dict.fromkeys(region.cut for region in bulk or surfaces):
        low = min(region.low for region in regions if region.cut is cut)
        high = max(region.high for region in regions if region.cut is cut)
        if np.isfinite([low, high]).any():
            extents.append((cut, low, high))
    return extents
