"""A run from one result to the next, with its checkpoints and its progress bar."""

import math
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._support.parallel import anywhere, collective
from .._support.progress import ProgressBar
from .checkpoint import read_for, resume, save
from .run import Limits, Run

#: Between results, a checkpoint is written after this many seconds.
_SAVE_AFTER = 300.0


class Results(Iterator[float]):
    """The times of a run's results. It steps only as it is iterated over, so it warns if never."""

    def __init__(self, times: Iterator[float]) -> None:
        self._times, self._started = times, False

    def __next__(self) -> float:
        self._started = True
        return next(self._times)

    def __del__(self) -> None:
        if not self._started:
            warnings.warn(
                "run() took no step, since nothing iterated over it; write "
                "`for t in problem.run(...): ...`",
                stacklevel=2,
            )


def results(
    run: Run,
    until: float,
    every: float | None,
    limits: Limits,
    checkpoint: Path | None,
    progress: bool | None,
) -> Iterator[float]:
    """Step to each time at which a result is due, and yield it. Collective."""
    comm = run.mover.comm
    run.note_origin()
    if checkpoint and _resume(run, checkpoint, until):
        yield from _deliver(run, checkpoint)
    bar, saved = ProgressBar(comm, run.state.frame.t, until, progress), time.monotonic()
    while (target := _next_result(run.state.frame.t, until, every)) is not None:
        try:
            while run.state.frame.t < target:
                if checkpoint and anywhere(comm, time.monotonic() - saved > _SAVE_AFTER):
                    save(checkpoint, run, {})
                    saved = time.monotonic()
                dt = run.step_toward(target, limits)
                bar.show(run.state.frame.t, dt)
        finally:
            bar.clear()
        run.doubt_layers(run.state.frame)
        if checkpoint:
            save(checkpoint, run, {"due": True})
        yield from _deliver(run, checkpoint)
        saved = time.monotonic()


def _deliver(run: Run, checkpoint: Path | None) -> Iterator[float]:
    """The checkpoint says that a result is due until the user's loop has dealt with it."""
    yield run.state.frame.t
    if checkpoint:
        save(checkpoint, run, {})


def _next_result(t: float, until: float, every: float | None) -> float | None:
    """Times that differ by round-off count as one."""
    if until - t <= 1e-12 * until:
        return None
    if every is None:
        return until
    multiple = (math.floor(t / every + 1e-9) + 1) * every
    return multiple if multiple < until - 1e-9 * every else until


def _resume(run: Run, path: Path, until: float) -> bool:
    """Go on from the file, if it is ahead of the run. Say whether its result is still due."""
    comm = run.mover.comm
    with collective(comm):
        exists = path.exists()
    if not anywhere(comm, exists):
        save(path, run, {})  # A place that cannot be written to shows now, and not hours later.
        return False
    saved = read_for(path, run)
    if saved.header["t"] <= run.state.frame.t:
        return False
    if saved.header["t"] > until * (1 + 1e-12):
        raise ValueError(
            f"the checkpoint {path} is at t = {saved.header['t']:.6g}, beyond until = {until:.6g}. "
            "Give each call of run() a file of its own, or delete this one to start afresh"
        )
    ours, theirs = run.state.origin, saved.header["origin"]
    if len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=1e-6, atol=0):
        raise ValueError(
            f"the checkpoint {path} is of a run with other initial values, rates or motion. "
            "Delete it to start afresh, or call load_checkpoint to go on from it all the same"
        )
    resume(path, run, saved)
    if comm.rank == 0:
        print(f"continuing from {path} at t = {run.state.frame.t:.6g}", file=sys.stderr)
    return saved.header.get("due", False)
