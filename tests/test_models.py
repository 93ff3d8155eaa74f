"""The model demos, on small grids."""

import demo_bulk_surface
import demo_cahn_hilliard
import demo_eigenvalues
import demo_growing_surface
import demo_membrane
import demo_nitsche
import demo_receptors
import demo_stl
import demo_turing
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_unfitted as unfitted
from dolfinx_unfitted import integrate
from helpers import arguments, ball, box, grid, interpolate, norm, on_band, rates, translating


@pytest.mark.parametrize(
    ("degree", "radius", "sizes", "order"),
    [(1, 1.0, (20, 40), 2), (1, 1.4, (16, 32), 2), (2, 1.0, (12, 24), 3), (3, 1.4, (8, 16), 4)],
)
def test_the_spectrum_of_a_sphere(degree, radius, sizes, order):
    errors = []
    for n in sizes:
        gamma, values, modes = demo_eigenvalues.spectrum(n, degree, radius)
        errors.append(abs(values - demo_eigenvalues.exact(radius)))
    # All 16 converge to their own values, so none is spurious or missing.
    assert errors[-1][0] < 1e-8
    assert rates(sizes, np.max(errors, axis=1)) > order - 0.2
    products = [
        integrate(modes[2] * other * gamma.surface(degree=2 * degree)) for other in modes[:4]
    ]
    assert products == pytest.approx([0, 0, 1, 0], abs=1e-7)


@pytest.mark.ranks
def test_eigenvalues_of_an_open_curve_and_of_equal_components():
    def lines(x):
        return np.sin(np.pi * (x[1] - 0.03))

    gamma = unfitted.LevelSet(box(2, 32), lines)
    (u, v), ds = arguments(gamma.mesh), gamma.surface()
    V = u.ufl_function_space()
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0]), 2)), V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ds
    values, _ = unfitted.solve_eigenproblem(a, u * v * ds, 6, bcs=[bc])
    assert values == pytest.approx((np.pi / 4 * np.array([1, 1, 1, 1, 2, 2])) ** 2, rel=0.01)
    with pytest.raises(ValueError, match="symmetric"):
        unfitted.solve_eigenproblem(a + u.dx(0) * v * ds, u * v * ds, 2)


@pytest.mark.ranks
@pytest.mark.parametrize("count", [9, 30])
def test_eigenvalues_of_many_components(count):
    """Nine circles, of which the large one diffuses slowly, and so has most of the least."""
    radii = np.array([0.2] * 8 + [0.6])
    centres = 1.3 * (np.indices((3, 3, 1)).reshape(3, -1).T - [1, 1, 0])
    gamma = on_band(unfitted.union(*map(ball, radii, centres)), 2, 320)
    (u, v), ds = arguments(gamma.mesh), gamma.surface()
    x, y = ufl.SpatialCoordinate(gamma.mesh)
    large = ufl.conditional(ufl.And(x > 0.5, y > 0.5), 1, 0)
    a = (1 - 0.96 * large) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ds
    values, modes = unfitted.solve_eigenproblem(a, u * v * ds, count)
    spectra = np.array([1] * 8 + [0.04]) * (np.arange(-20, 21)[:, None] / radii) ** 2
    assert values == pytest.approx(np.sort(spectra.ravel())[:count], rel=0.01, abs=1e-6)
    total = modes[0].copy()
    total.x.array[:] = sum(mode.x.array for mode in modes)
    assert unfitted.integrate(total**2 * ds) == pytest.approx(count)
    assert unfitted.integrate(ufl.action(ufl.action(a, total), total)) == pytest.approx(
        values.sum(), abs=1e-6
    )
    # With mass on the large circle alone, the others have no eigenvalues.
    values, _ = unfitted.solve_eigenproblem(a + u * v * ds, large * u * v * ds, 3)
    assert values == pytest.approx(1 + 0.04 * np.array([0, 1, 1]) / 0.6**2, rel=1e-3)


def test_turing_patterns():
    assert demo_turing.growth_rate(24) == pytest.approx(0.32458, rel=0.03)
    problem = demo_turing.spots(20, 40.0, 2.0)
    gamma, u = problem.gamma, problem.u["activator"]
    area = integrate(1 * gamma.surface())
    mean = integrate(u * gamma.surface()) / area
    # Twice the largest value of the noise that it grew from.
    assert norm(u - fem.Constant(gamma.mesh, mean), gamma.surface()) > 0.2 * area**0.5


def test_cahn_hilliard():
    _, masses, energies = demo_cahn_hilliard.separate(16, 0.25, 2.0)
    assert abs(masses / masses[0] - 1).max() < 1e-10
    assert (np.diff(energies) < 0).all()


@pytest.mark.parametrize(
    ("degree", "radius", "sizes"),
    [
        (1, 1.0, (18, 26, 38, 54)),
        (1, 1.3, (16, 32)),
        (2, 1.3, (10, 20)),
        (3, 1.0, (12, 16, 20)),
    ],
)
def test_bulk_and_surface_fields_converge(degree, radius, sizes):
    errors = [demo_bulk_surface.solve(n, degree, radius)[3] for n in sizes]
    assert rates(sizes, errors).min() > degree + 0.8


@pytest.mark.filterwarnings("ignore:.*too thin")
def test_receptor_binding_keeps_its_totals():
    problem, drift = demo_receptors.bind(12, 0.1)
    assert drift.max() < 1e-12
    assert problem.mass()["bound"] > 0.2 * demo_receptors.totals(problem)[0]


@pytest.mark.parametrize(("dim", "radius", "sizes"), [(2, 1.0, (32, 128)), (3, 1.4, (12, 24))])
def test_nitsche_s_method_converges(dim, radius, sizes):
    assert rates(sizes, [demo_nitsche.solve(dim, n, radius)[2] for n in sizes]) > 1.9


@pytest.mark.serial
def test_the_ghost_penalty_bounds_the_condition_number():
    def conditions(ghost):
        for shift in (1e-9, 1e-4, 0.01, *np.linspace(0.03, 0.25, 6)):
            problem = demo_nitsche.create_problem(2, 16, shift=shift, ghost=ghost)[1]
            problem.solve()
            yield np.linalg.cond(
                problem.solver.getOperators()[0].copy().convert("dense").getDenseArray()
            )

    with_it, without = list(conditions(0.2)), list(conditions(0.0))
    assert max(with_it) < 10 * min(with_it)
    assert max(without) > 1e4 * max(with_it)


def test_species_on_a_growing_surface_keep_their_masses():
    problem, masses = demo_growing_surface.grow(12, 10, None)
    assert problem.mass() == pytest.approx(masses, rel=1e-13)


@pytest.mark.ranks
@pytest.mark.parametrize("order", [1, 2])
def test_reactions_keep_the_totals_that_they_conserve(order):
    def binding(w):
        rate = 5 * w[0] * w[1] - ufl.sqrt(1 + w[2] ** 2)
        return [-rate, -rate, rate]

    options = {"diffusion": (1, 0.1, 3), "kinetics": binding, "order": order}
    problem = translating(2, 16, u0=[lambda x: 2 + x[0], 1.0, 0.0], **options)
    before = problem.mass()
    for _ in range(10):
        problem.step(0.05)
    after = problem.mass()
    assert after[:2] + after[2] == pytest.approx(before[:2] + before[2], rel=1e-13)
    assert after[2] > 1


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("given", ["callables", "functions"])
def test_manufactured_species_on_a_growing_circle(order, given):
    """With R = 1 + t/2, u = (2 + cos θ, 2 + sin 2θ) e^-t, and the reactions (-uv, uv)."""

    def exact(x, t):
        angle = np.arctan2(x[1], x[0])
        return (2 + np.array([np.cos(angle), np.sin(2 * angle)])) * np.exp(-t)

    def source(x, t):
        u, radius = exact(x, t), 1 + t / 2
        diffused = [[1 * 1], [0.3 * 4]] * (u - 2 * np.exp(-t)) / radius**2
        return (0.5 / radius - 1) * u + diffused + np.array([[1], [-1]]) * u[0] * u[1]

    def phi(x, t):
        return ball(1 + t / 2)(x)

    def velocity(x, t):
        return x[:2] / (2 + t)

    def error(n):
        background, data = grid(2, n), [phi, velocity]
        if given == "functions":
            background = box(2, n)
            data = [
                interpolate(background, lambda x: phi(x, 0)),
                interpolate(background, lambda x: velocity(x, 0), ("Lagrange", 1, (2,))),
            ]
        problem = unfitted.EvolvingProblem(
            background,
            *data,
            [lambda x, i=i: exact(x, 0)[i] for i in range(2)],
            source=source,
            diffusion=[1, 0.3],
            kinetics=lambda w: [-w[0] * w[1], w[0] * w[1]],
            order=order,
        )
        steps = n // 4 if order == 2 else (n // 16) ** 2 * 2
        for t in np.arange(1, steps + 1) * 0.5 / steps:
            if given == "functions":
                for function, f in zip(data, (phi, velocity)):
                    function.interpolate(lambda x, f=f, t=t: f(x, t))
            problem.step(0.5 / steps)
        return norm(
            problem.u - problem.gamma.sample(lambda x: exact(x, 0.5)), problem.gamma.surface()
        )

    sizes = (32, 64) if order == 1 else (32, 64, 128)
    assert rates(sizes, [error(n) for n in sizes]) > 1.8


def test_diffusion_on_an_stl(folder):
    demo_stl.make_washer(folder / "washer.stl")
    gamma, _, balance = demo_stl.solve(folder / "washer.stl", 48)
    assert balance == pytest.approx(1, abs=1e-8)
    area = 2 * np.pi * (20**2 - 8**2 + 8 * 28)
    assert integrate(1 * gamma.surface()) == pytest.approx(area, rel=0.03)


def test_diffusion_on_a_membrane(folder):
    demo_membrane.make_stack(folder / "cell.tif")
    history = demo_membrane.recover(folder / "cell.tif", None, 32, 10)[2]
    assert np.ptp(history[:, 0]) < 1e-8 * history[0, 0]
    assert (np.diff(history[:, 1]) > 0).all()
