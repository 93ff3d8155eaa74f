"""Compilations that take over from one that was interrupted.

FFCx marks a module as being compiled by creating its C file, and a process that finds that file
waits for the result. After Ctrl-C or a kill, none comes. A lock, which ends with its process,
tells the two cases apart.
"""

import contextlib
import fcntl
import re
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

import ufl
from dolfinx import jit

Result = TypeVar("Result")

#: The options for the C compiler, as dolfinx takes them.
JitOptions = dict[str, object]

#: The seconds after which a compilation says what it is doing.
_PATIENCE = 10.0

_ABANDONED = re.compile(r"JIT compilation timed out.*remove (.+\.c)\) or increase")


def describe(F: ufl.Form) -> str:
    """A few words on a form."""
    kind = ("a functional", "a vector", "a matrix")[min(len(F.arguments()), 2)]
    entities = dict.fromkeys(f"{item.integral_type()}s".replace("_", " ") for item in F.integrals())
    elements = ufl.algorithms.extract_elements(F)
    degree = max((element.embedded_superdegree or 0 for element in elements), default=0)
    return f"{kind} on {' and '.join(entities)}, with elements of degree {degree}"


def compile_alone(
    comm: MPI.Comm,
    what: str,
    signature: str,
    options: JitOptions,
    run: Callable[[JitOptions], Result],
) -> Result:
    """Call ``run`` with these options while no other process compiles this form. Collective.

    ``what`` names the form to a user who has to wait.
    """
    settings = jit.get_options(options)
    # Without a lock, ranks on separate communicators wait for each other's compiler.
    patient = {"timeout": max(60, settings["timeout"])} | options
    # A rank that is still on its way here might need the same lock.
    comm.barrier()
    with contextlib.ExitStack() as stack:
        locked = False
        if comm.rank == 0:
            stack.enter_context(_notice(what, settings["cache_dir"]))
            locked = stack.enter_context(_lock(settings["cache_dir"], signature))
        try:
            return run(options | {"timeout": 1} if locked else patient)
        except (TimeoutError, RuntimeError) as error:
            # dolfinx tells the cause to the first rank alone.
            message, locked = comm.bcast((str(error), locked))
            abandoned = _ABANDONED.search(message) if locked else None
            if abandoned is None and comm.rank > 0:
                raise RuntimeError(message) from error
            if abandoned is None:
                raise
            if comm.rank == 0:
                Path(abandoned[1]).unlink(missing_ok=True)
        return run(patient)


@contextlib.contextmanager
def _notice(what: str, cache: Path) -> Iterator[None]:
    """Say what is going on if the block takes long."""
    text = (
        f"dolfinx_unfitted: still compiling {what}. This is done once, and kept in {cache}. "
        "High degrees, curved cells and high derivatives take longest."
    )
    timer = threading.Timer(_PATIENCE, print, [text], {"file": sys.stderr, "flush": True})
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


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
