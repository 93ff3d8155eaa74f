"""Vertices at which the level set is zero, where their values alone would mislead.

A zero counts as outside. That is wrong for a cell within a box's edge, whose vertices all lie on
the faces, and for a facet of zeros with the inside on both sides, as where two boxes abut. Such
vertices get a value of the size of round-off, whose sign puts each cell on its true side.
"""

import itertools
from typing import NamedTuple, NoReturn

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._support.inputs import level_values, position
from .._support.parallel import Route, anywhere, collective, hull, reduce
from .._support.types import Array, PointFunction
from .cells import add_over_ranks, cell_shape, owned_cells
from .connected import Graph
from .grid import Lattice

#: A new value, over the level set's values at the next vertices.
_NUDGE = 1e-15

#: How many zeros of a grid are settled at a time.
_BATCH = 4096


class _Cells(NamedTuple):
    """Cells that have a facet of zeros.

    Attributes:
        vertices: Their numbers, ``(n, vertices)``.
        zero: Which of these are zeros.
        inside: Whether each cell is inside.
    """

    vertices: Array
    zero: Array
    inside: Array


def settle_on_grid(lattice: Lattice, phi: PointFunction, index: Array) -> Array:
    """The values to cut with at vertices ``(dim, n)`` of a grid.

    They depend on the grid and on ``phi`` alone, so a band mesh and the search for it agree.
    """
    batches = np.split(index, range(_BATCH, index.shape[1], _BATCH), axis=1)
    return np.concatenate([_settle_batch(lattice, phi, batch) for batch in batches])


def _settle_batch(lattice: Lattice, phi: PointFunction, index: Array) -> Array:
    dim, count = index.shape
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=dim))).T
    around = np.clip(index[:, :, None] + steps[:, None], 0, lattice.n[:, None, None])
    x = lattice.coordinates(around).reshape(dim, -1)
    values = level_values(phi, x)
    zero = _on_surface(phi, x, values, lattice.grid.points, lattice.grid.h)

    # The cells around each vertex, in the numbers of its own copy of its neighbours.
    centres = 3**dim * np.arange(count) + 3**dim // 2
    stars = []
    for corner in lattice.corners:
        cubes = index - corner[:, None]
        exists = ((cubes >= 0) & (cubes < lattice.n[:, None])).all(axis=0)
        shifts = (lattice.corners - corner) @ 3 ** np.arange(dim)[::-1]
        cells = shifts[lattice.simplices ^ lattice.parity(cubes)[exists, None, None]]
        stars.append((cells + centres[exists, None, None])[(cells == 0).any(axis=2)])
    vertices = np.concatenate(stars)
    vertices = vertices[zero[vertices].sum(axis=1) >= dim]

    inside = _inside(phi, x, values, vertices, zero[vertices])
    facets = np.array(list(itertools.combinations(range(dim + 1), dim)))
    signs = _signs(_Cells(vertices, zero[vertices], inside), facets, centres)
    nearest = np.where(zero, np.inf, abs(values)).reshape(count, 3**dim).min(axis=1)
    sizes = np.where(np.isfinite(nearest), nearest, lattice.grid.h)
    return np.where(signs == 0, values[centres], _NUDGE * signs * sizes)


def settle_on_mesh(values: fem.Function, x: Array, phi: PointFunction | None) -> None:
    """Change a P1 level set in place to the values to cut with. Collective.

    Args:
        values: The interpolant.
        x: Its vertices, ``(gdim, n)``.
        phi: The level set between the vertices, if it is known there.
    """
    V, array = values.function_space, values.x.array
    mesh, comm, facets = V.mesh, V.mesh.comm, cell_shape(V.mesh).facets
    on_facet = facets.shape[1]
    suspects = array == 0 if phi is None else may_be_zero(array)
    if not anywhere(comm, suspects.sum() >= on_facet):
        return
    dofs = V.dofmap.list[: owned_cells(mesh)]
    vertices = dofs[suspects[dofs].sum(axis=1) >= on_facet]
    lengths = np.linalg.norm(x[:, vertices[:, 0]] - x[:, vertices[:, 1]], axis=0)
    h = reduce(comm, lengths.max(initial=0.0), MPI.MAX)
    if h == 0:
        return

    zero, box = suspects, hull(np.stack([x.T, x.T], axis=1))
    if phi is not None:
        marks = fem.Function(V)
        with collective(comm):
            marks.x.array[:] = _on_surface(phi, x, array, box, h)
        marks.x.scatter_forward()
        zero = marks.x.array > 0
        vertices = vertices[zero[vertices].sum(axis=1) >= on_facet]
        with collective(comm):
            inside = _inside(phi, x, array, vertices, zero[vertices])
    else:
        inside = _guess_inside(values, x, dofs, vertices)

    graph, owned = Graph(V), V.dofmap.index_map.size_local
    owners = np.concatenate([np.full(owned, comm.rank), V.dofmap.index_map.owners])
    wanted = np.unique(np.arange(len(vertices))[:, None] * comm.size + owners[vertices])
    rows, ranks = np.divmod(wanted, comm.size)
    route = Route(comm, ranks)
    mine = _Cells(graph.numbers[vertices], zero[vertices], inside)
    received = _Cells(*(route.send(column[rows]) for column in mine))
    signs = _signs(received, facets, graph.numbers[:owned])
    nearest = reduce(comm, abs(array[vertices][~zero[vertices]]).min(initial=np.inf), MPI.MIN)
    moved = np.flatnonzero(signs)
    array[moved] = _NUDGE * signs[moved] * (nearest if np.isfinite(nearest) else h)
    values.x.scatter_forward()


def may_be_zero(values: Array) -> Array:
    """A quick choice of values that holds all those that are zero up to round-off."""
    sizes = abs(values)
    return sizes <= 1e-8 * sizes.max(initial=0.0, where=sizes < np.inf)


def _on_surface(phi: PointFunction, x: Array, values: Array, box: Array, h: float) -> Array:
    """Which points are within about 1e-11 h of the surface, to judge by the slope there."""
    zero = values == 0
    doubtful = np.flatnonzero(may_be_zero(values) & ~zero)
    step = 1e-3 * h * np.array([[0.53], [0.31], [0.79]])[: len(x)]
    for shift in (step, -step):
        beside = np.clip(x[:, doubtful] + shift, box[0, :, None], box[1, :, None])
        rises = abs(level_values(phi, beside))
        zero[doubtful] |= np.isfinite(rises) & (abs(values[doubtful]) <= 1e-8 * rises)
    return zero


def _inside(phi: PointFunction, x: Array, values: Array, vertices: Array, zero: Array) -> Array:
    """Whether cells with a facet of zeros are inside, by their last vertex or else their centre."""
    inside = ((values[vertices] < 0) & ~zero).any(axis=1)
    full = zero.all(axis=1)
    centres = x[:, vertices[full]].mean(axis=2)
    at_centres = level_values(phi, centres)
    if (flat := at_centres == 0).any():
        _refuse_zero_cell(centres[:, flat.argmax()])
    inside[full] = at_centres < 0
    return inside


def _guess_inside(values: fem.Function, x: Array, dofs: Array, vertices: Array) -> Array:
    """:func:`_inside` from the vertices alone. Collective.

    A cell of zeros fills a sharp edge, so it is on the side that fewer cells around it are on,
    unless one of its vertices has but one side around it.
    """
    array, comm = values.x.array, values.function_space.mesh.comm
    full = ~array[vertices].any(axis=1)
    inside = (array[vertices] < 0).any(axis=1)
    if not anywhere(comm, full.any()):
        return inside
    around = []
    for side in (array < 0, array > 0):
        counts = fem.Function(values.function_space)
        counts.x.array[:] = np.bincount(dofs[side[dofs].any(axis=1)].ravel(), minlength=len(array))
        add_over_ranks(counts)
        around.append(counts.x.array[vertices[full]])
    one_sign = not (anywhere(comm, (array < 0).any()) and anywhere(comm, (array > 0).any()))
    with collective(comm):
        thick = (around[0] + around[1] == 0).any(axis=1) | one_sign
        if thick.any():
            _refuse_zero_cell(x[:, vertices[full][thick.argmax()]].mean(axis=1))
    on_wall, on_fin = ((count == 0).any(axis=1) for count in around[::-1])
    inside[full] = on_wall | (~on_fin & (around[0].sum(axis=1) < around[1].sum(axis=1)))
    return inside


def _signs(cells: _Cells, of_cell: Array, wanted: Array) -> Array:
    """The new value of each wanted vertex, in nudges; 0 if it keeps its own.

    ``of_cell`` has the numbers in a cell of each of its facets' vertices.
    """
    facets, sides = [], []
    for kept in of_cell:
        flat = cells.zero[:, kept].all(axis=1)
        facets.append(np.sort(cells.vertices[flat][:, kept], axis=1))
        sides.append(cells.inside[flat])
    distinct, which = np.unique(np.concatenate(facets), axis=0, return_inverse=True)
    neighbours = np.bincount(which, minlength=len(distinct))
    inside = np.bincount(which, np.concatenate(sides), len(distinct))

    full = cells.zero.all(axis=1)
    walled = np.isin(wanted, distinct[inside == 2])
    inward = walled | np.isin(wanted, cells.vertices[full & cells.inside])
    outward = np.isin(wanted, cells.vertices[full & ~cells.inside])
    # Moved inward, a facet with no cell beyond it would be lost, and one between two outside
    # cells would become surface.
    pinned = np.isin(wanted, distinct[(neighbours == 1) | (inside == 0)])
    # A vertex that both sides claim stays far nearer zero than the others, which then decide.
    contested = np.where(walled & ~pinned, -_NUDGE, _NUDGE)
    return np.select([inward & (outward | pinned), inward, outward], [contested, -1.0, 1.0], 0.0)


def _refuse_zero_cell(where: Array) -> NoReturn:
    raise ValueError(
        f"phi is zero on the whole cell at {position(where)}, so its zero set is no surface; "
        "use a function that changes sign, such as 0.5 - mask for a mask"
    )
