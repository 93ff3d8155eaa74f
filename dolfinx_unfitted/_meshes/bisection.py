"""A grid's simplices, halved again and again at their oldest edge, as by Maubach's rule.

Coordinates are in cubes, so every vertex is exact, and a hash of it names it on all ranks. A mesh
is conforming once no simplex has an edge whose middle is a vertex.
"""

import itertools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._cutting.simplices import edges, inverses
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
        return Simplices(*(part[chosen] for part in self))

    def middles(self) -> Array:
        """Of all edges, ``(n, edges, dim)``."""
        first, second = edge_ends(self.x.shape[2])
        return (self.x[:, first] + self.x[:, second]) / 2


def edge_ends(dim: int) -> Array:
    """The two vertices of each edge of a simplex, ``(2, edges)``."""
    return np.transpose(list(itertools.combinations(range(dim + 1), 2)))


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
        self._comm, self.own = comm, np.empty(0, np.uint64)

    def route(self, names: Array) -> Route:
        """To their keepers."""
        return Route(self._comm, (names % np.uint64(self._comm.size)).astype(np.int64))

    def add(self, names: Array) -> None:
        """Put these in the set."""
        self.own = np.union1d(self.own, self.route(names).send(names))

    def have(self, points: Array) -> Array:
        """Which points ``(..., dim)`` are in it."""
        names = hashes(points.reshape(-1, points.shape[-1]))
        route = self.route(names)
        return route.reply(lookup(self.own, route.send(names))[1]).reshape(points.shape[:-1])
