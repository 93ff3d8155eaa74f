"""Γ_h as segments or triangles, with the values of functions at their points."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from .._cutting.pieces import cut_pieces, spread
from .._cutting.polynomials import CellPolynomials
from .._cutting.simplices import determinants, edges
from .._forms.level_set import LevelSet, require_on_mesh
from .._meshes import cells as meshcells
from .._support.rows import distinct_rows
from .._support.types import Array


class Surface(NamedTuple):
    """One rank's part of a surface.

    Attributes:
        points: ``(n, 3)``.
        cells: Segments ``(m, 2)`` or triangles ``(m, 3)``, turned so that normals point outward.
        fields: The values ``(n, components)`` of each function, by name.
    """

    points: Array
    cells: Array
    fields: dict[str, Array]


def extract_surface(gamma: LevelSet, functions: tuple[Any, ...]) -> Surface:
    """This rank's part of Γ_h. Pieces are subdivided to show degrees above one. Collective."""
    if not isinstance(gamma, LevelSet):
        raise TypeError(f"expected a LevelSet, and then functions, not {type(gamma).__name__}")
    cut, mesh = gamma._cut, gamma.mesh
    cut.require_current()
    named = _by_name(gamma, functions)
    elements = [meshcells.scalar_element(function) for function in named.values()]
    degree = max([meshcells.geometry_degree(mesh), *(element.degree for element in elements)])
    lattice, parts = _subdivision(mesh.topology.dim - 1, 2 * degree - 1)

    cells = cut.cells(0.0, 0.0)
    values = cut.vertex_values(cells)
    owners, nodes = cut_pieces(values, 0.0, 0.0)
    # With the innermost vertex as an apex, the determinant gives a piece's size and its turn.
    apex = np.eye(len(values))[values.argmin(axis=0)[owners], None]
    turn = determinants(np.concatenate([apex, nodes], axis=1))
    if mesh.geometry.dim == mesh.topology.dim:
        corners = meshcells.cell_vertices(mesh, cells)
        turn *= np.sign(determinants(edges(corners)))[owners]
    nodes[turn < 0] = nodes[turn < 0, ::-1]
    # A node is known by the ends of its edge, or twice by its vertex.
    dofs = cut.dofs[cells][owners, None].astype(np.int64)
    names = np.where(nodes > 0, dofs, 2**31).min(axis=2) << 32 | (dofs * (nodes > 0)).max(axis=2)
    ordered = np.sort(names, axis=1)
    proper = (ordered[:, 1:] != ordered[:, :-1]).all(axis=1)
    owners, nodes, names = owners[proper], nodes[proper], names[proper]

    reference = spread(nodes, lattice / lattice[0].sum())
    polynomials = [meshcells.cell_maps(mesh)(cells)] + [
        CellPolynomials(element, meshcells.nodal_values(function, cells))
        for element, function in zip(elements, named.values())
    ]
    kept = numbers = np.arange(len(owners) * len(lattice))
    if len(kept) and not any(element.discontinuous for element in elements):
        kept, numbers = _merge(names, lattice)
    points, *fields = (
        (values := p(owners, reference)).reshape(len(values), -1)[:, kept].T for p in polynomials
    )
    return Surface(
        _widen(points, points.shape[1:]),
        numbers.reshape(-1, len(lattice))[:, parts].reshape(-1, parts.shape[1]),
        {name: _widen(field, u.ufl_shape) for (name, u), field in zip(named.items(), fields)},
    )


def _by_name(gamma: LevelSet, functions: tuple[Any, ...]) -> dict[str, fem.Function]:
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
            require_on_mesh(gamma, function)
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
    """A segment or triangle cut ``n`` times along each edge: integer barycentric points, cells."""
    points = [p for p in itertools.product(range(n, -1, -1), repeat=dim + 1) if sum(p) == n]
    unit = np.eye(dim + 1, dtype=int)
    cells = []
    for base in itertools.product(range(n + 1), repeat=dim + 1):
        if sum(base) == n - 1:
            cells.append(base + unit)
        elif sum(base) == n + 1 and dim == 2 and min(base) > 0:
            cells.append(base - unit)
    return np.array(points), np.array([[points.index(tuple(p)) for p in cell] for cell in cells])


def _merge(names: Array, lattice: Array) -> tuple[Array, Array]:
    """Which lattice points of all pieces to keep, and the kept point that each one equals."""
    repeats = [np.repeat(np.arange(len(point)), point) for point in lattice]
    keys = np.sort(names[:, repeats], axis=2).reshape(-1, len(repeats[0]))
    return distinct_rows(keys)


def _widen(values: Array, shape: tuple[int, ...]) -> Array:
    """Plane vectors and tensors with three components an axis, as ParaView wants them."""
    if shape in ((2,), (2, 2)) and values.shape[1] == np.prod(shape):
        padding = [(0, 0)] + [(0, 1)] * len(shape)
        values = np.pad(values.reshape(-1, *shape), padding).reshape(-1, 3 ** len(shape))
    return np.ascontiguousarray(values)
