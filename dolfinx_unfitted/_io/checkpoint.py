"""Checkpoints of evolving problems. docs/formats.md describes the format."""

import json
import os
import struct
import zlib
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from .._forms.level_set import cut_of
from .._forms.trace import trace_from_rows, trace_rows
from .._meshes.partition import lookup
from .._methods.evolving import EvolvingProblem, State, resume, run_of, species_function
from .._support.parallel import Route, anywhere, collective, reduce
from .._support.types import Array
from .files import write_together

VERSION = 1

_MAGIC = b"dolfinx_unfitted checkpoint\n"
_PREFIX = struct.Struct(f"<{len(_MAGIC)}sIII")  # Magic, version, header length, header CRC-32.


def save_checkpoint(path: str | os.PathLike[str], problem: EvolvingProblem) -> None:
    """Save a problem's state in one file, which appears whole or not at all. Collective."""
    state, motion, _ = run_of(problem)
    comm, cut, width = motion.comm, cut_of(state.gamma), motion.width(state.gamma)
    owned = state.u.function_space.dofmap.index_map.size_local
    keep = np.flatnonzero(cut.active(-width, width)[:owned])
    values = state.u.x.array.reshape(-1, state.u.function_space.dofmap.bs)
    tables = [np.column_stack([cut.points().T[keep], cut.values.x.array[keep], values[keep]])]
    if (previous := state.history()) is not None:
        tables.append(trace_rows(previous))
    header = _settings(problem) | {
        "t": state.t,
        "dt": state.dt,
        "h": state.gamma.h,
        "tables": [[reduce(comm, len(table)), table.shape[1]] for table in tables],
        "checksum": _checksum(comm, tables),
    }
    text = json.dumps(header).encode()
    prefix = _PREFIX.pack(_MAGIC, VERSION, len(text), zlib.crc32(text))
    sections: list[Any] = [prefix + text, *(table.astype("<f8", copy=False) for table in tables)]
    write_together(comm, Path(path), sections, durable=True)


def load_checkpoint(path: str | os.PathLike[str], problem: EvolvingProblem) -> None:
    """Continue from a checkpoint, on any number of ranks. Collective.

    The file holds the state, not the callables. If reading raises, the problem is as it was.

    Args:
        path: The file.
        problem: Made with the same arguments as the one that was saved. A level set given as a
            ``Function`` must have the values of the checkpoint's time.
    """
    path, motion = Path(path), run_of(problem).motion
    comm = motion.comm
    with collective(comm):
        header, tables = _read(path, comm)
    if _checksum(comm, tables) != header["checksum"]:
        raise ValueError(f"the checkpoint {path} is damaged: its checksum is wrong; use another")
    for name, value in _settings(problem).items():
        if header[name] != value:
            raise ValueError(
                f"the checkpoint {path} has {name} = {header[name]}, but this problem has {value}; "
                "make the problem with the arguments of the saved one"
            )

    gamma = motion.surface(header["t"])
    cut, width, dim = cut_of(gamma), motion.width(gamma), header["dim"]
    active = np.flatnonzero(cut.active(-width, width))
    rows, found = _fetch(comm, tables[0], cut.points().T[active])
    # Another machine's round-off may move a vertex into the band; it has no bearing on Γ_h.
    same = found & np.isclose(rows[:, dim], cut.values.x.array[active], 1e-9, 1e-9 * width)
    # A grid twice as fine has all our vertices too, so compare the cells' size.
    missing = anywhere(comm, (cut.active(0.0, 0.0)[active] & ~same).any())
    if missing or not np.isclose(header["h"], gamma.h, 1e-9, 0):
        raise ValueError(
            f"the checkpoint {path} is of another surface or mesh than this problem has at "
            f"t = {header['t']:.6g}; make the problem with the saved one's background and phi"
        )
    u = species_function(gamma, problem.u.ufl_shape)
    u.x.array.reshape(-1, rows.shape[1] - dim - 1)[active[found]] = rows[found, dim + 1 :]
    previous = trace_from_rows(gamma, u, tables[1]) if tables[1:] else None
    resume(problem, State(header["t"], gamma, u, previous, header["dt"], u.x.array.copy()))


def _settings(problem: EvolvingProblem) -> dict[str, Any]:
    dim = problem.gamma.mesh.geometry.dim
    return {"dim": dim, "shape": list(problem.u.ufl_shape), "order": run_of(problem).order}


def _checksum(comm: MPI.Comm, tables: list[Array]) -> int:
    """The sum of all numbers' bit patterns modulo ``2**64``, which no partition changes."""
    sums = np.array([np.ascontiguousarray(table).view(np.uint64).sum() for table in tables])
    return int(reduce(comm, sums).sum())


def _read(path: Path, comm: MPI.Comm) -> tuple[dict[str, Any], list[Array]]:
    """The header, and this rank's slice of each table."""
    truncated = ValueError(f"the checkpoint {path} is truncated or damaged; use another")
    with path.open("rb") as file:
        size, prefix = os.fstat(file.fileno()).st_size, file.read(_PREFIX.size)
        if not _MAGIC.startswith(prefix[: len(_MAGIC)]):
            raise ValueError(f"{path} is not a checkpoint; save_checkpoint makes them")
        if len(prefix) < _PREFIX.size:
            raise truncated
        _, version, length, crc = _PREFIX.unpack(prefix)
        if version != VERSION:
            raise ValueError(
                f"the checkpoint {path} has format version {version}, and this dolfinx_unfitted "
                f"reads version {VERSION}; install a newer one"
            )
        text = file.read(min(length, size))
        if zlib.crc32(text) != crc:
            raise truncated
        header, start, tables = json.loads(text), file.tell(), []
        if size != start + 8 * sum(rows * columns for rows, columns in header["tables"]):
            raise truncated
        for rows, columns in header["tables"]:
            first, last = (rows * (comm.rank + i) // comm.size for i in range(2))
            file.seek(start + 8 * first * columns)
            tables.append(np.fromfile(file, "<f8", (last - first) * columns).reshape(-1, columns))
            start += 8 * rows * columns
    return header, tables


def _fetch(comm: MPI.Comm, table: Array, points: Array) -> tuple[Array, Array]:
    """The rows of a distributed table that start with these points, and which were found.

    Rows and requests meet on a rank that a hash of the coordinates names.
    """

    def post(rows: Array) -> tuple[Route, Array]:
        x = np.ascontiguousarray(rows[:, : points.shape[1]] + 0.0)  # Adding zero turns -0 into 0.
        mixed = np.zeros(len(x), np.uint64)
        for bits in x.view(np.uint64).T:
            mixed = (mixed ^ bits ^ bits >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
        route = Route(comm, (mixed >> np.uint64(33)).astype(np.int64) % comm.size)
        return route, route.send(x).view(f"V{8 * x.shape[1]}").ravel()

    route, keys = post(table)
    order = np.argsort(keys)
    rows = np.vstack([route.send(table)[order], np.zeros(table.shape[1])])
    route, asked = post(points)
    places, found = lookup(keys[order], asked)
    return route.reply(rows[places]), route.reply(found)
