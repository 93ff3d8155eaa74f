"""Γ_h or any region as simplices, with the values of functions at their points."""

import functools
import itertools
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._compiler.internals import same_mesh
from .._cutting.pieces import spread
from .._cutting.polynomials import CellPolynomials
from .._cutting.simplices import determinants, edges, products
from .._forms.cutouts import Cutout, cutout
from .._forms.holding import require_held
from .._forms.integrals import region_of
from .._forms.level_set import LevelSet, cut_of
from .._forms.ordinary import tagged_entities
from .._forms.regions import Region
from .._meshes import cells as meshcells
from .._support.rows import distinct_rows
from .._support.types import Array

#: A surface, or a measure that level sets make.
Shown: TypeAlias = LevelSet | ufl.Measure

#: Points are merged if they agree to this fraction of a cell.
_SAME_POINT = 1e-7


class Surface(NamedTuple):
    """One rank's part of a surface or of another region.

    Attributes:
        points: ``(n, 3)``.
        cells: Simplices ``(m, dim + 1)``. Those of a surface have their normals pointing outward.
        fields: The values ``(n, components)`` of each function, by name.
    """

    points: Array
    cells: Array
    fields: dict[str, Array]


def region_shown(shown: Shown) -> Region:
    """The region that stands for a level set or a measure."""
    if isinstance(shown, LevelSet):
        return Region.of(cut_of(shown), 0.0, 0.0)
    if isinstance(shown, ufl.Measure) and (region := region_of(shown)):
        return region
    raise TypeError(
        f"expected a LevelSet or its measure, and then functions, not {type(shown).__name__}"
    )


def extract_surface(shown: Shown, functions: tuple[Any, ...]) -> Surface:
    """This rank's part of a region. Pieces are subdivided to show degrees above one. Collective."""
    region = region_shown(shown)
    mesh, cell = region.mesh, meshcells.cell_shape(region.mesh)
    for cut in region.cuts:
        cut.require_current()
    require_held(region)
    named = _by_name(mesh, functions)
    elements = [meshcells.scalar_element(function) for function in named.values()]
    degree = max([meshcells.geometry_degree(mesh), *(element.degree for element in elements)])
    lattice, parts = _subdivision(region.dim, 2 * degree - 1)

    found = cutout(region, None if isinstance(shown, LevelSet) else tagged_entities(shown))
    cells, (owners, weights) = found.entities[:, 0], found.all_pieces()
    nodes = products(weights, cell.vertices[found.corners[owners, 0]])
    if region.dim >= max(cell.dim - 1, 1):
        backward = _turns(region, found, nodes) < 0
        nodes[backward, :2] = nodes[backward, 1::-1]

    reference = spread(np.pad(nodes, ((0, 0), (0, 0), (1, 0))), lattice)
    polynomials = [meshcells.cell_maps(mesh)(cells)] + [
        CellPolynomials(element, meshcells.nodal_values(function, cells))
        for element, function in zip(elements, named.values())
    ]
    points, *fields = (
        (values := p(owners, reference)).reshape(len(values), -1).T for p in polynomials
    )
    size = mesh.h(cell.dim, cells.astype(np.int32)).min(initial=np.inf)
    merge = not any(element.discontinuous for element in elements)
    kept, simplices = _join(points / (_SAME_POINT * size), len(lattice), parts, merge)
    return Surface(
        _widen(points[kept], points.shape[1:]),
        simplices,
        {name: _widen(f[kept], u.ufl_shape) for (name, u), f in zip(named.items(), fields)},
    )


def _turns(region: Region, found: Cutout, nodes: Array) -> Array:
    """Positive for the pieces that fill their space the right way round, or face outward."""
    mesh, cell = region.mesh, meshcells.cell_shape(region.mesh)
    owners, weights = found.all_pieces()
    cells, frames = found.entities[owners, 0], edges(nodes)
    centred = cell.vertices - cell.vertices.mean(axis=0)
    if region.entity != "cell":
        outward = centred[found.corners[owners, 0]].mean(axis=1)
        frames = np.concatenate([outward[:, None], frames], axis=1)
    elif region.dim < cell.dim:
        # Each piece lies on the one of the surfaces whose level set is nearest zero there.
        levels = np.array(
            [c.cut.vertex_values(cells).T for c in region.constraints if c.is_surface]
        )
        levels /= np.maximum(abs(levels).max(axis=2, keepdims=True), np.finfo(float).tiny)
        nearest = abs(np.einsum("spv,pkv->spk", levels, weights)).max(axis=2).argmin(axis=0)
        outward = np.einsum("pv,va->pa", levels[nearest, np.arange(len(cells))], centred)
        frames = np.concatenate([outward[:, None], frames], axis=1)
    turns = determinants(frames)
    if mesh.geometry.dim == cell.dim:
        turns = turns * determinants(edges(meshcells.cell_vertices(mesh, cells)[:, cell.corner]))
    return turns


def _join(points: Array, count: int, parts: Array, merge: bool) -> tuple[Array, Array]:
    """Which points to keep, and the simplices in their numbers, without those of no size.

    Args:
        points: ``count`` for each piece, in units in which equal ones round alike.
        count: See ``points``.
        parts: The simplices of one piece.
        merge: Whether pieces share their points.
    """
    first, numbers = distinct_rows(np.rint(points))
    simplices = np.arange(len(points)).reshape(-1, count)[:, parts].reshape(-1, parts.shape[1])
    simplices = simplices[np.diff(np.sort(numbers[simplices], axis=1), axis=1).all(axis=1)]
    kept, simplices = np.unique(first[numbers[simplices]] if merge else simplices, False, True)
    return kept, simplices.reshape(-1, parts.shape[1])


def _by_name(mesh: Mesh, functions: tuple[Any, ...]) -> dict[str, fem.Function]:
    """The functions and the parts of mixed ones, under names that differ."""
    named: dict[str, fem.Function] = {}
    pending = list(functions)
    while pending:
        function = pending.pop(0)
        if isinstance(function, list | tuple):
            pending[:0] = function
        elif not isinstance(function, fem.Function):
            raise TypeError(
                f"expected a dolfinx Function, not {type(function).__name__}; interpolate it first"
            )
        elif function.ufl_element().is_mixed:
            pending[:0] = function.split()
        else:
            if not same_mesh(function.function_space.mesh, mesh):
                raise ValueError(f"the function {function.name!r} is not on the level set's mesh")
            stem = _readable(function.name)
            spares = (f"{stem}_{i}" for i in itertools.count(1))
            name = next(n for n in itertools.chain([stem], spares) if n not in named)
            named[name] = meshcells.standalone(function)
    return named


def _readable(name: str) -> str:
    """VTK reads no file in which a name is empty, or has a character that XML lacks."""
    return "".join(letter if letter.isprintable() else "_" for letter in name) or "f"


@functools.cache
def _subdivision(dim: int, n: int) -> tuple[Array, Array]:
    """A simplex cut ``n`` times along each edge: barycentric points, and cells turned as it is."""
    points = [p for p in itertools.product(range(n, -1, -1), repeat=dim + 1) if sum(p) == n]
    # Each cell is a walk that moves one unit from each coordinate to the next, in some order.
    moves, cells = np.diff(np.eye(dim + 1, dtype=int), axis=0), []
    for start, order in itertools.product(points, itertools.permutations(range(dim))):
        walk = np.cumsum([start, *moves[list(order)]], axis=0)
        if (walk >= 0).all():
            walk[:2] = walk[1::-1].copy() if np.linalg.det(walk) < 0 else walk[:2]
            cells.append([points.index(tuple(point)) for point in walk])
    return np.array(points) / n, np.array(cells)


def _widen(values: Array, shape: tuple[int, ...]) -> Array:
    """Plane vectors and tensors with three components an axis, as ParaView wants them."""
    if shape in ((2,), (2, 2)) and values.shape[1] == np.prod(shape):
        padding = [(0, 0)] + [(0, 1)] * len(shape)
        values = np.pad(values.reshape(-1, *shape), padding).reshape(-1, 3 ** len(shape))
    return np.ascontiguousarray(values)
