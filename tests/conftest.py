"""One suite for any number of ranks."""

import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest

comm = MPI.COMM_WORLD


def pytest_collection_modifyitems(items):
    if comm.size > 1:
        for item in items:
            if item.get_closest_marker("serial"):
                item.add_marker(pytest.mark.skip(reason="runs without mpirun"))


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)
