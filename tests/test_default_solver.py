"""The default solver solves what a factorisation solves, and takes PETSc's options for Newton."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, grad, inner

from dolfinx_unfitted import LevelSet, LinearProblem, NonlinearProblem
from dolfinx_unfitted._problems import defaults
from helpers import arguments, box, comm, interpolate, norm, on_band, sphere

ranks = pytest.mark.ranks
LU = {"ksp_type": "preonly", "pc_type": "lu"}


def preconditioner(problem):
    ksp = problem.solver.getKSP() if isinstance(problem, NonlinearProblem) else problem.solver
    return ksp.getPC().getType()


@pytest.mark.parametrize("newton", [False, True])
@pytest.mark.parametrize(("dim", "n", "degree"), [(3, 16, 1), (2, 64, 1), (2, 24, 2)])
def test_a_sweep_against_lu(dim, n, degree, newton, draws=12):
    gamma = on_band(sphere, dim, n)
    old = interpolate(gamma.mesh, lambda x: 2 + x[0], ("Lagrange", degree))
    (w, v), x = arguments(gamma.mesh, ("Lagrange", degree)), ufl.SpatialCoordinate(gamma.mesh)
    u, ds = old.copy(), gamma.surface()
    D, speed, c, dt = (fem.Constant(gamma.mesh, 1.0) for _ in range(4))

    def residual(u):
        turning = speed * (x[0] * u.dx(1) - x[1] * u.dx(0))
        rate = c * u + (u**3 / 10 if newton else 0)
        return (((u - old) / dt + turning + rate) * v + D * inner(grad(u), grad(v))) * ds

    def make(options=None):
        if newton:
            return NonlinearProblem(residual(u), u, petsc_options=options)
        return LinearProblem(*ufl.system(residual(w)), u=u, petsc_options=options)

    random, reused, used, solved = np.random.default_rng(dim + degree), make(), set(), 0
    expected = old.copy()
    for _ in range(draws):
        D.value, dt.value = 10 ** random.uniform([-3, -6], [1, 2])
        speed.value = random.choice([0, 1, 1]) * 10 ** random.uniform(-1, 1.5)
        c.value = random.choice([-1, 1]) * 10 ** random.uniform(-1, 1.5)
        u.x.array[:] = old.x.array
        try:
            expected.x.array[:] = make(LU).solve().x.array
        except RuntimeError:
            continue
        solved += 1
        for problem in (make(), reused):
            u.x.array[:] = old.x.array
            assert norm(problem.solve() - expected, ds) < 1e-6 * norm(expected, ds)
            used.add(preconditioner(problem))
    assert solved > 0.7 * draws and used - {"lu"}


@ranks
def test_advection_that_multigrid_cannot_solve_changes_to_lu():
    gamma = on_band(sphere, 3, 24)
    (u, v), x, ds = arguments(gamma.mesh), ufl.SpatialCoordinate(gamma.mesh), gamma.surface()
    a = (0.01 * inner(grad(u), grad(v)) + (x[0] * u.dx(1) - x[1] * u.dx(0) + u) * v) * ds
    L, z = x[0] * v * ds, fem.Function(v.ufl_function_space())
    expected = LinearProblem(a, L, petsc_options=LU).solve()
    for problem in (LinearProblem(a, L), NonlinearProblem(ufl.action(a, z) - L, z)):
        for _ in range(2):
            z.x.array[:] = 0
            assert norm(problem.solve() - expected, ds) < 1e-8
        assert preconditioner(problem) == "lu"


def test_a_failure_that_is_not_the_solvers_leaves_multigrid_in_place():
    gamma = on_band(sphere, 2, 16)
    (u, v), ds, c = arguments(gamma.mesh), gamma.surface(), fem.Constant(gamma.mesh, 0.0)
    a, z = (inner(grad(u), grad(v)) + c * u * v) * ds, fem.Function(v.ufl_function_space())
    for problem in (LinearProblem(a, v * ds), NonlinearProblem(ufl.action(a, z) - v * ds, z)):
        c.value = 0
        with pytest.raises(RuntimeError, match="did not converge"):
            problem.solve()
        c.value = 2
        assert norm(problem.solve() - 0.5, ds) < 1e-8
        assert preconditioner(problem) == "hypre"


@ranks
@pytest.mark.parametrize("options", [None, {"ksp_type": "gmres"}, {"ksp_type": "bcgs"}])
def test_a_diagonal_that_becomes_zero(options):
    mesh = box(2, 8)
    (u, v), c = arguments(mesh, ("P", 1, (2,))), fem.Constant(mesh, 1.0)
    dx, z = LevelSet(mesh, -1.0).inside(), fem.Function(v.ufl_function_space())
    a, L = (c * dot(u, v) + (u[0] * v[1] + u[1] * v[0]) / 2) * dx, v[0] * dx
    linear = LinearProblem(a, L, petsc_options=options)
    for problem in (linear, NonlinearProblem(ufl.action(a, z) - L, z, petsc_options=options)):
        for c.value, exact in ((1.0, (4 / 3, -2 / 3)), (0.0, (0, 2)), (1.0, (4 / 3, -2 / 3))):
            assert norm(problem.solve() - ufl.as_vector(exact), dx) < 1e-7


@ranks
@pytest.mark.parametrize("shape", [None, (2,)])
@pytest.mark.parametrize(
    "option",
    [
        {"snes_ksp_ew": None},
        {"snes_mf_operator": None},
        {"snes_linesearch_type": "basic"},
        {"snes_type": "newtontr"},
    ],
    ids=lambda option: next(iter(option)),
)
def test_petscs_options_for_newton(option, shape):
    gamma = on_band(sphere, 2, 16)
    u = fem.Function(fem.functionspace(gamma.mesh, ("P", 1, shape)))
    v, ds = ufl.TestFunction(u.function_space), gamma.surface()
    x = ufl.SpatialCoordinate(gamma.mesh)
    f = x + ufl.as_vector([2, 1]) if shape else x[0] + 2
    F = (inner(grad(u), grad(v)) + inner((1 + inner(u, u)) * u - f, v)) * ds
    expected = NonlinearProblem(F, u).solve().copy()
    problem = NonlinearProblem(F, u, petsc_options=option)
    for _ in range(2):
        u.x.array[:] = 0
        assert norm(problem.solve() - expected, ds) < 1e-7


@ranks
@pytest.mark.parametrize("missing", [{"mumps"}, {"mumps", "superlu_dist"}], ids=len)
def test_a_saddle_point_without_mumps(missing, monkeypatch):
    present = defaults.has_package
    monkeypatch.setattr(defaults, "has_package", lambda name: name not in missing and present(name))
    mesh = box(2, 4)
    dx = LevelSet(mesh, -1.0).inside()
    (u, v), (p, q) = arguments(mesh, ("P", 2)), arguments(mesh)
    a = [[(inner(grad(u), grad(v)) + u * v) * dx, p * v * dx], [u * q * dx, None]]
    L = [3 * v * dx, q * dx]
    z = [fem.Function(w.ufl_function_space()) for w in (u, p)]
    F = [ufl.action(a[0][0], z[0]) + (z[1] - 3) * v * dx, (z[0] - 1) * q * dx]
    for problem in (LinearProblem(a, L), NonlinearProblem(F, z)):
        # On several ranks PETSc finds the packages that this test hides from us.
        if not defaults.factoriser() and comm.size == 1:
            with pytest.raises(RuntimeError, match="install a PETSc with MUMPS"):
                problem.solve()
        else:
            uh, ph = problem.solve()
            assert norm(uh - 1, dx) + norm(ph - 2, dx) < 1e-7


def test_the_users_own_check_of_a_step_stays():
    gamma = on_band(sphere, 2, 16)
    u, calls = fem.Function(fem.functionspace(gamma.mesh, ("P", 1, (2,)))), []
    v, ds = ufl.TestFunction(u.function_space), gamma.surface()
    F = (inner(grad(u), grad(v)) + inner(u, v) + (u[0] ** 3 - 2) * v[0]) * ds
    problem = NonlinearProblem(F, u)
    problem.solver.setLineSearchPreCheck(lambda *_: calls.append(1))
    assert norm(problem.solve() - ufl.as_vector([1, 0]), ds) < 1e-8
    assert len(calls) == problem.solver.getIterationNumber()
