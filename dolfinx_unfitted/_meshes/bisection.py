"""A grid's simplices, halved again and again at their oldest edge, as by Maubach's rule.

Coordinates are in cubes, so every vertex is exact, and a hash of it names it on all ranks. A mesh
is conforming once no simplex has an edge whose middle is a vertex.
"""

import itertools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._cutting.simplices import edges, inverses
from .._support.native import compiled
from .._support.parallel import Route
from .._support.types import Array
from .grid import Lattice
from .matching import hashes
from .partition import lookup


class Simplices(NamedTuple):
    """Some of a rank's.

    Attributes:
        x: Their vertices, in the order that the rule needs, ``(n, dim + 1, dim)``.
        values: The level set there.
        halvings: How often each has been halved. After ``dim`` times its edges are half as long.
    """

    x: Array
    values: Array
    halvings: Array

    def take(self, chosen: Array) -> "Simplices":
        """Those that a mask or indices choose."""
        places = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Simplices(*(part.take(places, axis=0) for part in self))

    def middles(self) -> Array:
        """Of all edges, ``(n, edges, dim)``."""
        first, second = edge_ends(self.x.shape[2])
        return (self.x.take(first, axis=1) + self.x.take(second, axis=1)) / 2

    def names_of_middles(self) -> Array:
        """Those of :meth:`middles`, ``(n, edges)``."""
        middles = self.middles()
        return hashes(middles.reshape(-1, middles.shape[2])).reshape(middles.shape[:2])


def edge_ends(dim: int) -> Array:
    """The two vertices of each edge of a simplex, ``(2, edges)``."""
    return np.transpose(list(itertools.combinations(range(dim + 1), 2)))


@compiled("(f8[:, :, :], f8[::1])")
def edge_lengths(x: Array, spacing: Array) -> Array:
    """Those of simplices in cubes of these sides, in the order of :func:`edge_ends`."""
    count = x.shape[1]
    # With the cells along the fast axis, NumPy finds each one's longest edge much sooner.
    lengths = np.empty((count * (count - 1) // 2, len(x)))
    for cell in range(len(x)):
        edge = 0
        for first in range(count):
            for second in range(first + 1, count):
                square = 0.0
                for axis in range(x.shape[2]):
                    square += ((x[cell, first, axis] - x[cell, second, axis]) * spacing[axis]) ** 2
                lengths[edge, cell] = np.sqrt(square)
                edge += 1
    return lengths.T


def joined(*parts: Simplices) -> Simplices:
    """All of them."""
    return Simplices(*map(np.concatenate, zip(*parts)))


def grid_simplices(lattice: Lattice, index: Array, simplex: Array) -> Array:
    """The vertices of these simplices of the cubes ``(dim, n)``."""
    corners = lattice.simplices[simplex] ^ lattice.parity(index)[:, None]
    return (index.T[:, None] + lattice.corners[corners]).astype(np.float64)


def next_vertices(x: Array, halvings: Array) -> Array:
    """Where each simplex would be halved."""
    dim = x.shape[2]
    return (x[:, 0] + x[np.arange(len(x)), dim - halvings % dim]) / 2


def halves(rows: Array, new: Array, halvings: Array) -> tuple[Array, Array]:
    """What the two halves have at their vertices, from that at the old ones and at the new one."""
    dim = rows.shape[1] - 1
    last, places = (dim - halvings % dim)[:, None], np.arange(dim + 1)
    both, each = np.concatenate([rows, new[:, None]], axis=1), np.arange(len(rows))[:, None]
    first = both[each, np.where(places == last, dim + 1, places)]
    second = both[each, np.where(places == last, dim + 1, places + (places < last))]
    return first, second


def ancestry(lattice: Lattice, centres: Array, halvings: Array) -> Array:
    """The names of the vertices that were added on the way to the simplices with these centres."""
    dim, index = lattice.dim, np.floor(centres).astype(np.int64).T
    mirrored = (lattice.parity(index)[:, None] >> np.arange(dim) & 1).astype(bool)
    within = np.where(mirrored, 1 - (centres - index.T), centres - index.T)
    order = np.argsort(-within, axis=1)
    x = grid_simplices(
        lattice, index, (order[:, None] == lattice.orders).all(axis=2).argmax(axis=1)
    )
    names = [np.empty(0, np.uint64)]
    for done in range(halvings.max(initial=0)):
        deeper = halvings > done
        x, centres, halvings = x[deeper], centres[deeper], halvings[deeper]
        steps = np.full(len(x), done)
        new = next_vertices(x, steps)
        names.append(np.unique(hashes(new)))
        weights = np.einsum("ni,nij->nj", centres - x[:, 0], inverses(edges(x)))
        is_first = 1 - weights.sum(axis=1) > weights[:, dim - 1 - done % dim]
        x = np.where(is_first[:, None, None], *halves(x, new, steps))
    return np.concatenate(names)


class Names:
    """A set of vertices' names. Each is kept by the rank it points to. Calls are collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.own = np.empty(0, np.uint64)
        self._recent = self.own

    def route(self, names: Array) -> Route:
        """To their keepers."""
        return Route(self._comm, (names % np.uint64(self._comm.size)).astype(np.int64))

    def add(self, names: Array) -> None:
        """Put these in the set."""
        names = np.sort(self.route(names).send(names))
        is_first = np.append(True, names[1:] != names[:-1])[: len(names)]
        new = names[is_first & ~lookup(self.own, names)[1]]
        self.own = np.insert(self.own, np.searchsorted(self.own, new), new)
        self._recent = np.append(self._recent, new)

    def take_recent(self) -> "Names":
        """The set of those that were added since the last call."""
        recent = Names(self._comm)
        recent.own = np.sort(self._recent)
        self._recent = self.own[:0]
        return recent

    def have(self, points: Array) -> Array:
        """Which points ``(..., dim)`` are in it."""
        names = hashes(points.reshape(-1, points.shape[-1]))
        return self.have_names(names).reshape(points.shape[:-1])

    def have_names(self, names: Array) -> Array:
        """Which of these are in it."""
        if self._comm.size == 1:
            return self._are_own(names.ravel()).reshape(names.shape)
        route = self.route(names.ravel())
        return route.reply(self._are_own(route.send(names.ravel()))).reshape(names.shape)

    def _are_own(self, names: Array) -> Array:
        """Most are not, which a table of the names' first bits shows faster than a search."""
        bits = len(self.own).bit_length() + 4
        shift = np.uint64(64 - bits)
        table = np.zeros(2**bits, bool)
        table[self.own >> shift] = True
        found = table.take((names >> shift).view(np.int64))
        found[found] = lookup(self.own, names[found])[1]
        return found
