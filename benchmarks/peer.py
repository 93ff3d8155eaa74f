"""The benchmark's cases in ngsxfem. compare.py runs this in an environment of its own.

Wherever NumPy beats ngsxfem's own helpers, at making meshes, interpolating and marking cells, it is
used. The quadrature degrees are our defaults. The solver stops at 1e-8, ours at 1e-10.
"""

import itertools
from collections.abc import Callable
from typing import Any

import netgen.meshing
import ngsolve as ngs
import numpy as np
import xfem
from xfem.lsetcurv import LevelSetMeshAdaptation

from stopwatch import Stopwatch, work

ngs.SetNumThreads(1)
ngs.ngsglobals.msg_level = 0


def torus(x: Any, y: Any, z: Any, root: Callable = np.sqrt) -> Any:
    """The signed distance, for arrays or for NGSolve's coefficients."""
    ring = root(x * x + y * y) - 1
    return root(ring * ring + z * z) - 0.6


def torus_data() -> tuple[Any, Any]:
    """u and f, as in demos/paper_problems.py."""
    alpha = ngs.atan2(ngs.y, ngs.x)
    theta = ngs.atan2(ngs.z, ngs.sqrt(ngs.x * ngs.x + ngs.y * ngs.y) - 1)
    rho, wave, turned = 1 + 0.6 * ngs.cos(theta), ngs.cos(3 * alpha), ngs.cos(3 * theta + alpha)
    u = wave * ngs.sin(3 * theta + alpha)
    around = (10 * u + 6 * ngs.sin(3 * alpha) * turned) / (rho * rho)
    return u, 26 * u + 5 * ngs.sin(theta) * wave * turned / rho + around


def cube_mesh(n: int, wanted: Callable | None = None, reflected: bool = True) -> Any:
    """Tetrahedra in the cubes whose centres are ``wanted``, with the diagonals of our grid."""
    centres = np.meshgrid(*[(np.arange(n) + 0.5) * 4 / n - 2] * 3, indexing="ij", sparse=True)
    cubes = np.argwhere(wanted(*centres) if wanted else np.ones((n,) * 3, bool)).astype(np.int32)
    strides = np.array([(n + 1) ** 2, n + 1, 1], np.int32)
    odd = cubes % 2 * reflected
    first, moves = ((cubes + odd) * strides).sum(axis=1), (1 - 2 * odd) * strides
    walks = moves[:, list(itertools.permutations(range(3)))].cumsum(axis=2)
    keys = (first[:, None, None] + np.pad(walks, ((0, 0), (0, 0), (1, 0)))).reshape(-1, 4)
    number = np.zeros((n + 1) ** 3, np.int32)
    number[keys] = 1
    used = np.flatnonzero(number)
    number[used] = np.arange(len(used))
    mesh = netgen.meshing.Mesh(dim=3)
    mesh.AddPoints(np.column_stack(np.unravel_index(used, (n + 1,) * 3)) * 4 / n - 2)
    mesh.AddElements(dim=3, index=mesh.AddRegion("all", dim=3), data=number[keys], base=0)
    return ngs.Mesh(mesh)


class Interpolant:
    """A P1 level set, with the range of its values on each cell."""

    def __init__(self, mesh: Any) -> None:
        self.mesh, self.function = mesh, ngs.GridFunction(ngs.H1(mesh, order=1))
        self.x = mesh.ngmesh.Coordinates().T.copy()

    def set(self, f: Callable) -> Any:
        """Interpolate. ngsxfem needs values that are not exactly zero."""
        values = f(*self.x)
        self.function.vec.FV().NumPy()[:] = np.where(abs(values) < 1e-14, 1e-14, values)
        return self.function

    def survey(self) -> None:
        """Find the ranges."""
        if not hasattr(self, "vertices"):
            self.vertices = self.mesh.ngmesh.Elements3D().NumPy()["nodes"][:, :4].T.copy() - 1
        values = self.function.vec.FV().NumPy()[self.vertices]
        self.least, self.most = values.min(axis=0), values.max(axis=0)

    def meeting(self, low: float, high: float) -> Any:
        """The cells that meet the levels from low to high."""
        marks = ngs.BitArray(self.mesh.ne)
        marks.Clear()
        for cell in np.flatnonzero((self.least < high) & (self.most > low)).tolist():
            marks.Set(cell)
        return marks


def stationary(
    watch: Stopwatch, n: int, method: str = "sif", degree: int = 1, mesh: str = "shell"
) -> float:
    """The torus problem, on a shell built by hand or by the library's adaptive refinement."""
    h = 4 / n * 3**0.5
    width = h if method == "nbm" else 0.0
    if mesh == "shell":
        grid = cube_mesh(n, lambda *x: abs(torus(*x)) <= width + h / 2)
    else:
        # Three bisections of these tetrahedra give reflected diagonals.
        grid = cube_mesh(8, reflected=False)
        for _ in range((n // 8).bit_length() - 1):
            xfem.RefineAtLevelSet(Interpolant(grid).set(torus), -width, width)
            grid.Refine()
    watch.lap("mesh")

    level, curved = Interpolant(grid), {}
    phi = level.set(torus)
    level.survey()
    cut = active = level.meeting(0, 0)
    if degree > 1:
        adaptation = LevelSetMeshAdaptation(
            grid, order=degree, threshold=1000, discontinuous_qn=True
        )
        formula = torus(ngs.x, ngs.y, ngs.z, ngs.sqrt).Compile()
        curved, phi = {"deformation": adaptation.CalcDeformation(formula)}, adaptation.lset_p1

    def surface(order: int) -> Any:
        return xfem.dCut(phi, xfem.IF, order=order, definedonelements=cut, **curved)

    measures, weight = [surface(2 * degree)], 1
    if width:
        # Cells that one wall cuts take the fast path for a single level set.
        walls = [Interpolant(grid).set(lambda *x, s=s: torus(*x) + s) for s in (width, -width)]
        active, lower, upper = (
            level.meeting(a * width, b * width) for a, b in ((-1, 1), (-1, -1), (1, 1))
        )
        parts = [
            (walls[0], xfem.POS, active & ~upper),
            (walls[1], xfem.NEG, upper & ~lower),
            (tuple(walls), (xfem.POS, xfem.NEG), upper & lower),
        ]
        measures = [
            xfem.dCut(*p[:2], order=2, definedonelements=p[2]) for p in parts if p[2].NumSet()
        ]
        weight = ngs.Norm(ngs.grad(phi)) / (2 * width)
    watch.lap("cut")

    V = xfem.Restrict(phi.space if degree == 1 else ngs.H1(grid, order=degree), active)
    (u, v), (exact, f) = V.TnT(), torus_data()
    a = xfem.RestrictedBilinearForm(V, element_restriction=active, check_unused=False)
    b, integrand = ngs.LinearForm(V), ngs.grad(u) * ngs.grad(v) + u * v
    if degree > 1:
        normal = ngs.Normalize(ngs.grad(phi))
        across = (ngs.grad(u) * normal) * (ngs.grad(v) * normal)
        integrand -= across
        a += (n / 4 * across).Compile() * ngs.dx(definedonelements=cut, **curved)
    for measure in measures:
        a += (weight * integrand).Compile() * measure
        b += (weight * f * v).Compile() * measure
    a.Assemble()
    b.Assemble()
    watch.lap("assembly")

    uh, jacobi = ngs.GridFunction(V), a.mat.CreateSmoother(V.FreeDofs())
    uh.vec.data = ngs.la.CGSolver(a.mat, jacobi, printrates=False, tol=1e-8, maxiter=10**5) * b.vec
    watch.lap("solve")
    error = ngs.Integrate(((uh - exact) ** 2).Compile() * surface(2 * degree + 2), grid) ** 0.5
    watch.lap("error")
    return error


def moving(watch: Stopwatch, n: int, steps: int = 8, mesh: str = "box") -> float:
    """The mean step of the method of Lehrenfeld, Olshanskii and Xu (2018) for the moving sphere.

    A shell mesh needs the whole motion to be known beforehand. Making the mesh is not timed.
    """
    spacing, t = 4 / n, ngs.Parameter(0)
    dt = spacing / 10

    def distance(x: Any, y: Any, z: Any) -> Any:
        return np.sqrt((x - t.Get() / 2) ** 2 + y * y + z * z) - 1

    swept = (lambda *x: abs(distance(*x)) < spacing + steps * dt) if mesh == "shell" else None
    level = Interpolant(grid := cube_mesh(n, swept))
    old = Interpolant(grid).set(lambda x, y, z: 1 + x / np.maximum(distance(x, y, z) + 1, 1e-9))
    level.survey()
    watch.lap(None)
    for step in range(1, steps + 1):
        t.Set(step * dt)
        phi = level.set(distance)
        level.survey()
        cut, band = level.meeting(0, 0), level.meeting(-1.25 * dt, 1.25 * dt)
        V, ds = (
            xfem.Restrict(phi.space, band),
            xfem.dCut(phi, xfem.IF, order=2, definedonelements=cut),
        )
        (u, v), normal = V.TnT(), ngs.Normalize(ngs.grad(phi))
        du, dv = ngs.grad(u), ngs.grad(v)
        across = (du * normal) * (dv * normal)
        a = xfem.RestrictedBilinearForm(V, element_restriction=band, check_unused=False)
        a += ((u / dt + du[0] / 2) * v + du * dv - across).Compile() * ds
        a += (across / spacing).Compile() * ngs.dx(definedonelements=band)
        a.Assemble()
        b = ngs.LinearForm((old / dt * v).Compile() * ds).Assemble()
        smoother, old = a.mat.CreateSmoother(V.FreeDofs(), GS=True), ngs.GridFunction(V)
        old.vec.data = ngs.la.GMRESSolver(a.mat, smoother, printrates=False, tol=1e-9) * b.vec
    watch.lap("step", 1 / steps)
    x = ngs.CF((ngs.x - t / 2, ngs.y, ngs.z))
    return ngs.Integrate((old - 1 - ngs.exp(-2 * t) * x[0] / ngs.Norm(x)) ** 2 * ds, grid) ** 0.5


if __name__ == "__main__":
    work({"stationary": stationary, "moving": moving})
