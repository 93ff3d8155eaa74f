"""The connected components of a graph on unknowns that are spread over the ranks."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap

from .._support.native import compiled, helper
from .._support.parallel import Route, anywhere
from .._support.types import Array

#: Stands for no value among integers of which the least is wanted.
NOTHING = np.iinfo(np.int64).max


class Graph:
    """The unknowns of a scalar space, the nodes of a vector one, or any that an index map lists.

    All calls are collective.
    """

    def __init__(self, nodes: fem.FunctionSpace | IndexMap) -> None:
        is_map = isinstance(nodes, IndexMap)
        self.comm: MPI.Comm = nodes.comm if is_map else nodes.mesh.comm
        index_map = nodes if is_map else nodes.dofmap.index_map
        self._owned, self._first = index_map.size_local, index_map.local_range[0]
        #: The global number of each of this rank's unknowns, ghosts included.
        self.numbers = np.concatenate([self._first + np.arange(self._owned), index_map.ghosts])
        self._route = Route(self.comm, np.asarray(index_map.owners, np.int64))
        self._shared = self._route.send(self.numbers[self._owned :]) - self._first

    def share_least(self, values: Array) -> None:
        """Give every copy of each unknown the least of the copies' values, in place."""
        if self.comm.size > 1:
            np.minimum.at(values, self._shared, self._route.send(values[self._owned :]))
            self.share_owners(values)

    def share_sum(self, values: Array) -> None:
        """Give every copy of each unknown the sum of the copies' values, in place."""
        if self.comm.size > 1:
            np.add.at(values, self._shared, self._route.send(values[self._owned :]))
            self.share_owners(values)

    def share_owners(self, values: Array) -> None:
        """Give every copy of each unknown the value of its owner, in place."""
        if self.comm.size > 1:
            values[self._owned :] = self._route.reply(values[self._shared])

    def components(self, groups: Array) -> tuple[int, Array]:
        """The components into which groups of unknowns ``(n, k)`` join them.

        Returns:
            Their number, and each unknown's component. One in no group gets the number itself.
        """
        local = local_components(groups, len(self.numbers))
        # Each component takes its least global number, which spreads from rank to rank.
        is_used = np.zeros(len(local), bool)
        is_used[groups] = True
        labels = np.where(is_used, self.numbers, NOTHING)
        while True:
            labels = _least_of_components(local, labels)
            before = labels.copy()
            self.share_least(labels)
            if not anywhere(self.comm, (labels != before).any()):
                break
        own = (labels == self.numbers)[: self._owned]
        roots = np.concatenate(self.comm.allgather(self._first + np.flatnonzero(own)))
        return len(roots), np.searchsorted(roots, labels)


def _least_of_components(components: Array, labels: Array) -> Array:
    least = np.full(len(labels), NOTHING)
    np.minimum.at(least, components, labels)
    return least[components]


@helper
def _root(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


def local_components(groups: Array, size: int) -> Array:
    """The least node of each node's component, where the rows of ``groups`` join the nodes.

    SciPy would sort the links first, which takes a twentieth of a whole solve.
    """
    parents = np.arange(size)
    _join(groups, parents)
    return parents


@compiled("(i4[:, ::1], i8[::1])")
def _join(groups: Array, parents: Array) -> None:
    for row in range(len(groups)):
        a = _root(parents, groups[row, 0])
        for i in range(1, groups.shape[1]):
            b = _root(parents, groups[row, i])
            if b < a:
                a, b = b, a
            parents[b] = a
    for node in range(len(parents)):
        parents[node] = parents[parents[node]]
