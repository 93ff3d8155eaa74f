"""Shapes, meshes and norms that many tests use."""

import functools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_unfitted as unfitted

comm = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
REFERENCE = json.loads((ROOT / "tests/data/reference.json").read_text())


def ball(radius=1.0, centre=(0, 0, 0)):
    return lambda x: np.linalg.norm(x - np.reshape(centre, (3, 1)), axis=0) - radius


sphere = ball()


def plane(normal, offset):
    """Negative where normal . x < offset."""
    return lambda x: np.tensordot(np.array(normal, float), x[: len(normal)], 1) - offset


def grid(dim, n, **options):
    return unfitted.Grid([(-2,) * dim, (2,) * dim], n, **options)


def box(dim, n, lower=-2.0, upper=2.0, comm=comm, **options):
    """A stock mesh of the whole box."""
    create = dolfinx.mesh.create_box if dim == 3 else dolfinx.mesh.create_rectangle
    return create(comm, [[lower] * dim, [upper] * dim], [n] * dim, **options)


#: For each kind of cell, the box with n cells a side.
MESHES = {
    name: functools.partial(box, dim, cell_type=dolfinx.mesh.CellType[name])
    for name, dim in {"triangle": 2, "tetrahedron": 3, "quadrilateral": 2, "hexahedron": 3}.items()
}


def unstructured(cell, n, bend=0.15):
    """The box with its inner vertices moved at random, and each cell numbered in its own way."""
    regular, random = MESHES[cell](n, comm=MPI.COMM_SELF), np.random.default_rng(n)
    dim, reference = regular.topology.dim, basix.geometry(basix.CellType[cell])
    x, cells = regular.geometry.x[:, :dim].copy(), regular.geometry.dofmaps[0].astype(np.int64)
    x += bend * 4 / n * random.uniform(-1, 1, x.shape) * (abs(x) < 1.999)
    if len(reference) == dim + 1:
        cells = random.permuted(cells, axis=1)
    else:
        axes = np.array([random.permutation(dim) for _ in cells])
        turned = reference.astype(int)[:, axes].transpose(1, 0, 2)
        turned ^= random.integers(2, size=(len(cells), 1, dim))
        cells = np.take_along_axis(cells, turned @ 2 ** np.arange(dim), axis=1)
    domain = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(dim,)))
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    mine = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(comm, cells[mine], domain, x[mine], partitioner)


def on_band(phi, dim, n, cells=0.0, comm=comm, **options):
    """A level set on a band mesh whose width is ``cells`` times h."""
    g = grid(dim, n)
    mesh = unfitted.create_band_mesh(comm, g, phi, width=cells * g.h, **options)
    return unfitted.LevelSet(mesh, phi)


def arguments(mesh, element=("Lagrange", 1)):
    V = fem.functionspace(mesh, element)
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def interpolate(mesh, f, element=("Lagrange", 1), name="f"):
    function = fem.Function(fem.functionspace(mesh, element), name=name)
    function.interpolate(f)
    return function


def norm(e, measure):
    return unfitted.integrate(ufl.inner(e, e) * measure) ** 0.5


def errors(gamma, exact, uh):
    """The L² error and the tangential H¹ error on Γ_h."""
    e, ds = gamma.extend(exact) - uh, gamma.surface()
    return norm(e, ds), norm(unfitted.tangential_grad(gamma, e), ds)


def rates(sizes, values):
    """The order of convergence that fits the grids best.

    An error's constant moves by up to 40% with how the surface falls on the grid, so two grids
    alone can be far off.
    """
    return -np.polyfit(np.log(sizes), np.log(np.abs(values)), 1)[0]


def matrix(a):
    A = dolfinx.fem.petsc.assemble_matrix(unfitted.form(a))
    A.assemble()
    return A


def distance(A, B):
    """The relative difference of two PETSc matrices."""
    return (A - B).norm() / B.norm()


def cell_count(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.S)


def run(*command, ranks=1, cwd=None, **variables):
    """Run Python in new processes, and return what it printed."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    result = subprocess.run(
        [*launcher, sys.executable, *map(str, command)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": path} | {k: str(v) for k, v in variables.items()},
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def translating(dim, n, speed=0.2, **options):
    """The unit sphere, moving along x."""
    arguments = {
        "background": grid(dim, n),
        "phi": lambda x, t: ball(1.0, (speed * t, 0, 0))(x),
        "velocity": (speed, 0, 0)[:dim],
        "u0": lambda x: 1 + x.sum(axis=0),
    }
    return unfitted.EvolvingProblem(**arguments | options)
