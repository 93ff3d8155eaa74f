"""Checkpoints of any problem in time. Each kind registers how its state is taken and put back."""

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI

import numpy as np

from .._forms.level_set import LevelSet, cut_of
from .._io.checkpoint_files import Saved, read_checkpoint, write_checkpoint
from .._meshes.matching import fetch
from .._support.parallel import anywhere
from .._support.types import Array

if TYPE_CHECKING:
    from .evolving import EvolvingProblem
    from .problem import TimeProblem


class Identity(NamedTuple):
    """A problem's ranks, and the settings that a checkpoint must share with it, fit for JSON."""

    comm: MPI.Intracomm
    settings: dict[str, object]


class Mismatch(ValueError):
    """A checkpoint is not of this problem. The message goes on from the file's name."""


@functools.singledispatch
def identity_of(problem: object) -> Identity:
    """What tells this problem's checkpoints from those of others."""
    raise TypeError(f"expected a TimeProblem or an EvolvingProblem, not {type(problem).__name__}")


@functools.singledispatch
def state_of(problem: object) -> Saved:
    """All that the next steps depend on, besides the problem's arguments. Collective."""
    raise NotImplementedError


@functools.singledispatch
def restore(problem: object, saved: Saved) -> None:
    """Put a problem into a saved state, or raise and leave it as it was. Collective."""
    raise NotImplementedError


def save_checkpoint(path: str | os.PathLike[str], problem: "TimeProblem | EvolvingProblem") -> None:
    """Save a problem's state in one file, which appears whole or not at all. Collective.

    Args:
        path: The file.
        problem: A :class:`TimeProblem` or an :class:`EvolvingProblem`.

    Example:
        >>> problem = unfitted.TimeProblem(gamma, {"a": unfitted.Field("surface", 1.0)})
        >>> unfitted.save_checkpoint("start.checkpoint", problem)
    """
    save(Path(path), problem, {})


def load_checkpoint(path: str | os.PathLike[str], problem: "TimeProblem | EvolvingProblem") -> None:
    """Continue from a checkpoint, on any number of ranks. Collective.

    The file holds the state, not the callables. If reading raises, the problem is as it was.

    Args:
        path: The file.
        problem: Made with the same geometry and fields as the one that was saved. A level set or
            a velocity given as a ``Function`` must have the values of the checkpoint's time.

    Example:
        >>> problem = unfitted.TimeProblem(gamma, {"a": unfitted.Field("surface", 1.0)})
        >>> unfitted.save_checkpoint("start.checkpoint", problem)
        >>> problem.step(0.1)
        >>> unfitted.load_checkpoint("start.checkpoint", problem)
        >>> problem.t
        0.0
    """
    resume(Path(path), problem, read_for(Path(path), problem))


def save(path: Path, problem: object, notes: dict[str, object]) -> None:
    """:func:`save_checkpoint`, with more entries in the header."""
    comm, settings = identity_of(problem)
    header, tables = state_of(problem)
    write_checkpoint(comm, path, Saved(settings | header | notes, tables))


def read_for(path: Path, problem: object) -> Saved:
    """The content of a checkpoint that has this problem's settings."""
    comm, settings = identity_of(problem)
    saved = read_checkpoint(comm, path)
    for name, value in settings.items():
        if saved.header.get(name) != value:
            raise ValueError(
                f"the checkpoint {path} has {name} = {saved.header.get(name)}, but this "
                f"problem has {value}; make the problem with the arguments of the saved one"
            )
    return saved


def resume(path: Path, problem: object, saved: Saved) -> None:
    """Put the content of a file into a problem."""
    try:
        restore(problem, saved)
    except Mismatch as error:
        raise ValueError(f"the checkpoint {path} {error}") from None


def another_surface(t: float) -> Mismatch:
    """The error for a checkpoint whose nodes are not those of the problem."""
    return Mismatch(
        f"is of another surface or mesh than this problem has at t = {t:.6g}; "
        "make the problem with the saved one's background and phi"
    )


def vertex_rows(gamma: LevelSet, width: float, *columns: Array) -> Array:
    """The coordinates, the level set and more columns, at this rank's own vertices of a band."""
    cut = cut_of(gamma)
    owned = gamma.phi.function_space.dofmap.index_map.size_local
    keep = np.flatnonzero(cut.active(-width, width)[:owned])
    return np.column_stack([cut.points().T, cut.values.x.array, *columns])[keep]


def vertex_columns(gamma: LevelSet, width: float, saved: Saved) -> Array:
    """The further columns that :func:`vertex_rows` put in the first table, for each vertex here.

    Raises:
        Mismatch: If the table is of another surface.
    """
    cut, dim = cut_of(gamma), gamma.mesh.geometry.dim
    active = np.flatnonzero(cut.active(-width, width))
    rows, found = fetch(cut.comm, saved.tables[0], cut.points().T[active])
    # Another machine's round-off may move a vertex into the band; it has no bearing on Γ_h.
    same = found & np.isclose(rows[:, dim], cut.values.x.array[active], 1e-9, 1e-9 * width)
    # A grid twice as fine has all our vertices too, so compare the cells' size.
    missing = anywhere(cut.comm, (cut.active(0.0, 0.0)[active] & ~same).any())
    if missing or not np.isclose(saved.header["h"], gamma.h, 1e-9, 0):
        raise another_surface(saved.header["t"])
    columns = np.zeros((len(cut.values.x.array), rows.shape[1] - dim - 1))
    columns[active] = rows[:, dim + 1 :]
    return columns
