"""Numbers that tell one run's data from another's, on any ranks. All functions are collective."""

from mpi4py import MPI

import numpy as np

from .._forms.level_set import cut_of
from .._meshes.evaluation import evaluate
from .._support.parallel import reduce
from .._support.types import Array
from .movers import Frame


def _moments(comm: MPI.Comm, x: Array, values: Array, h: float) -> list[float]:
    """For each column, a sum that changes with its sign and its pattern, and is far from zero."""
    wave = 1 + np.sin(x @ np.array([0.131, 0.173, 0.219])[: x.shape[1]] / h + 1) / 2
    return list(reduce(comm, (2 * abs(values) + wave[:, None] * values).sum(axis=0)))


def fingerprints(frame: Frame) -> list[float]:
    """Of the fields that have initial values, and of the velocity."""
    cut, found = cut_of(frame.gamma), []
    for compartment, level in zip(frame.scene.compartments, frame.history.levels[0]):
        x = compartment.nodes.tabulate_dof_coordinates()[: compartment.owned]
        values = level[: compartment.owned, np.flatnonzero(compartment.evolves)]
        found += _moments(cut.comm, x, values, cut.h or 1.0)
    if frame.pose is not None and frame.pose.velocity is not None:
        x = cut.points()[:, cut.own_cut_vertices()]
        velocity = evaluate(cut.comm, "velocity", frame.pose.velocity, x, (len(x),))
        found += _moments(cut.comm, x.T, velocity.T, cut.h)
    return found
