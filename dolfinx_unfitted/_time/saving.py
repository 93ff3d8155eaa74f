"""The state of a run as the tables of a checkpoint. docs/formats.md describes them."""

import numpy as np

from .._io.checkpoint_files import Saved
from .._meshes.matching import fetch, node_names
from .._motion.history import History
from .._support.parallel import anywhere, reduce
from .checkpoint import (
    Identity,
    another_surface,
    identity_of,
    restore,
    state_of,
    vertex_columns,
    vertex_rows,
)
from .doubts import Doubts
from .run import Run, State


@identity_of.register
def _identity(run: Run) -> Identity:
    frame = run.state.frame
    fields = [
        [name, field.on if isinstance(field.on, str) else "region", field.degree]
        for group in frame.scene.model.groups
        for name, field in group.items()
    ]
    dim, moving = frame.gamma.mesh.geometry.dim, frame.pose is not None
    settings = {"kind": "TimeProblem", "dim": dim, "moving": moving, "fields": fields}
    return Identity(run.mover.comm, settings | run.mover.settings())


@state_of.register
def _saved(run: Run) -> Saved:
    frame, proposal, peaks, origin, foreseen = run.present()
    tables = [vertex_rows(frame.gamma, 0.0)]
    for index, compartment in enumerate(frame.scene.compartments):
        levels = np.hstack([level[index] for level in frame.history.levels])
        used = (frame.supports[index].active | levels.any(axis=1))[: compartment.owned]
        tables.append(np.hstack([node_names(compartment.nodes), levels])[np.flatnonzero(used)])
    header = {
        "t": frame.t,
        "h": frame.gamma.h,
        "ages": list(frame.history.ages),
        "band": [float(level) if np.isfinite(level) else None for level in frame.band],
        "proposal": proposal,
        "peaks": peaks.tolist(),
        "origin": origin,
        "foreseen": foreseen,
    }
    shape = run.mover.saved(frame)
    return Saved(header | shape.header, tables + shape.tables)


@restore.register
def _restore(run: Run, saved: Saved) -> None:
    header, comm = saved.header, run.mover.comm
    low, high = header["band"]
    band = -np.inf if low is None else low, np.inf if high is None else high
    frame = run.mover.open(header["t"], band, saved)
    vertex_columns(frame.gamma, 0.0, saved)
    by_compartment = []
    for compartment, table in zip(frame.scene.compartments, saved.tables[1:]):
        rows, found = fetch(comm, table, node_names(compartment.nodes))
        unused = reduce(comm, len(table) - found[: compartment.owned].sum())
        if anywhere(comm, (compartment.support.active & ~found).any()) or unused:
            raise another_surface(header["t"])
        by_compartment.append(np.hsplit(rows[:, 2:], len(header["ages"])))
    levels = tuple([part[j] for part in by_compartment] for j in range(len(header["ages"])))
    frame = frame._replace(history=History(levels, tuple(header["ages"])))
    peaks = np.array(header["peaks"])
    run.commit(State(frame, header["proposal"], peaks, header["origin"], header["foreseen"]))
    run.doubts = Doubts(frame)
