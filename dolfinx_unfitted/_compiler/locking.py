"""Compilations that take over from one that was interrupted.

FFCx marks a module as being compiled by creating its C file, and a process that finds that file
waits for the result. After Ctrl-C or a kill, none comes. A lock, which ends with its process,
tells the two cases apart.
"""

import contextlib
import fcntl
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from dolfinx import jit

Result = TypeVar("Result")

#: The options for the C compiler, as dolfinx takes them.
JitOptions = dict[str, object]

_ABANDONED = re.compile(r"JIT compilation timed out.*remove (.+\.c)\) or increase")


def compile_alone(
    comm: MPI.Comm, signature: str, options: JitOptions, run: Callable[[JitOptions], Result]
) -> Result:
    """Call ``run`` with these options while no other process compiles this form. Collective."""
    settings = jit.get_options(options)
    # Without a lock, ranks on separate communicators wait for each other's compiler.
    patient = {"timeout": max(60, settings["timeout"])} | options
    # A rank that is still on its way here might need the same lock.
    comm.barrier()
    with _lock(settings["cache_dir"], signature) if comm.rank == 0 else _no_lock() as locked:
        try:
            return run(options | {"timeout": 1} if locked else patient)
        except (TimeoutError, RuntimeError) as error:
            abandoned = _ABANDONED.search(str(error)) if locked else None
            if not comm.bcast(abandoned is not None):
                raise
            if abandoned:
                Path(abandoned[1]).unlink(missing_ok=True)
        return run(patient)


def _no_lock() -> contextlib.AbstractContextManager[bool]:
    return contextlib.nullcontext(False)


@contextlib.contextmanager
def _lock(cache: Path, signature: str) -> Iterator[bool]:
    """Hold the lock for a signature, if the file system has locks and can be written to."""
    with contextlib.ExitStack() as stack:
        try:
            (cache / "locks").mkdir(parents=True, exist_ok=True)
            # Forms share 256 files, so that these do not pile up.
            file = stack.enter_context((cache / "locks" / signature[:2]).open("a"))
            fcntl.flock(file, fcntl.LOCK_EX)
            locked = True
        except OSError:
            locked = False
        yield locked
