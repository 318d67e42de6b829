"""Coefficients from a field that is known everywhere."""

import numpy as np
import pytest
import sympy
from conftest import run_example

import pgkinn_ufl as pg
from pgkinn_ufl import conditional, cos, div, dot, ds, dx, exp, grad, inner, sin

pytestmark = pytest.mark.filterwarnings("error::pgkinn_ufl.errors.PGKinnWarning")


class Conduction:
    def __init__(self, cells=6, degree=3, unit=1.0):
        self.mesh = mesh = pg.create_unit_square(cells, cells)
        self.x = x = pg.SpatialCoordinate(mesh)
        self.V = pg.functionspace(mesh, ("Lagrange", degree))
        self.v = pg.TestFunction(self.V)
        self.T = x[0] + x[1] / 2 + sin(2 * x[0] * x[1]) / 5
        self.truth = unit * (1 + sin(3 * x[0]) * cos(2 * x[1]) / 2)

    def unknown(self, element=None, bounds=None):
        return pg.Function(pg.functionspace(self.mesh, element or pg.KAN()), bounds, name="k")

    def equation(self, k, T=None, measured=None):
        T, v = self.T if T is None else T, self.v
        flux = self.truth * grad(T)
        load = -div(flux) * v * dx + dot(flux, pg.FacetNormal(self.mesh)) * v * ds
        return k * inner(grad(T if measured is None else measured), grad(v)) * dx - load == 0


def solve(*arguments, **settings):
    return pg.solve(*arguments, progress=False, **settings)


@pytest.mark.parametrize(
    ("element", "bounds", "unit"),
    [
        (pg.KAN(), None, 1.0),
        (pg.KAN(), (0, None), 2e11),
        (pg.KAN(), (0, None), 1e-9),
        (pg.KAN(), (0.2, 3), 1.0),
        (pg.KAN(grid=6, degree=3), None, 1e-9),
        (pg.ProductKAN(rank=2, degree=7), None, 50.0),
        (("Lagrange", 2), None, 1.0),
    ],
)
def test_smooth_field(element, bounds, unit):
    problem = Conduction(unit=unit)
    k = problem.unknown(element, bounds)
    solve(problem.equation(k), k)
    assert pg.relative_error(k, problem.truth) < 1e-3
    assert k.report.converged and k.report.error_estimate is None
    assert "nothing of the accuracy of k" in repr(k.report)


def test_nodal_data_from_another_mesh():
    problem = Conduction(degree=2)
    other = pg.functionspace(pg.create_unit_square(37, 41), ("Lagrange", 1))
    measured = pg.Function(other).interpolate(lambda x: pg.evaluate(problem.T, x.T))
    k = problem.unknown()
    solve(problem.equation(k, measured=measured), k)
    assert pg.relative_error(k, problem.truth) < 5e-3


def test_a_rough_measured_field_gets_a_weight_from_its_own_residual():
    problem, rng = Conduction(12, degree=1), np.random.default_rng(0)
    grid = pg.functionspace(pg.create_unit_square(19, 19, "quadrilateral"), ("Lagrange", 1))
    measured = pg.Function(grid).interpolate(
        lambda x: pg.evaluate(problem.T, x.T) + 1e-3 * rng.normal(size=x.shape[1])
    )
    errors = []
    for regularization in (None, "smooth"):
        k = problem.unknown(pg.KAN(grid=6, degree=3))
        solve(problem.equation(k, measured=measured), k, regularization=regularization)
        errors.append(pg.relative_error(k, problem.truth))
    assert errors[1] < min(errors[0], 0.02)


def test_growth_stops_before_it_explains_the_error_of_the_data():
    """T depends on x alone, so a law of high degree has far too few equations."""
    V = pg.functionspace(pg.create_unit_square(19, 19), ("Lagrange", 2))
    T, v = pg.Function(V), pg.TestFunction(V)
    F = (2 + sin(3 * T)) * inner(grad(T), grad(v)) * dx - 3 * v * dx
    T = pg.solve_fem(F - v * ds("right") == 0, T, bcs=pg.dirichletbc(0, "left", V))
    W = pg.functionspace(pg.create_unit_square(6, 6, "quadrilateral"), ("Lagrange", 2))
    k, w = pg.Function(pg.functionspace(W.mesh, pg.KAN(inputs=[T]))), pg.TestFunction(W)
    F = k * inner(grad(T), grad(w)) * dx - 3 * w * dx - w * ds("right")
    solve(F == 0, k, bcs=pg.dirichletbc(0, "left", W))
    t = np.linspace(0, T([[1, 0]])[0], 50)
    assert k.apply(t) == pytest.approx(2 + np.sin(3 * t), rel=1e-2)


def test_the_papers_algorithm():
    problem = Conduction(4)
    k = problem.unknown(pg.KAN(hidden=[5], grid=5, degree=3))
    paper = {"loss": "euclidean", "optimizer": "adam+lbfgs", "adapt": False}
    solve(problem.equation(k), k, tol=1e-2, max_iterations=240, **paper)
    assert pg.relative_error(k, problem.truth) < 1e-2


def test_constants_without_a_state_get_no_standard_error():
    problem = Conduction(4)
    x, c = problem.x, pg.Constant(problem.mesh, [0.0, 0.0])
    solve(problem.equation(c[0] + c[1] * sin(3 * x[0]) * cos(2 * x[1])), c)
    assert c.value == pytest.approx([1, 0.5], rel=1e-6)
    assert c.report.covariance is None and c.report.correlation.shape == (2, 2)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_without_a_load_the_shape_is_found_and_the_scale_is_doubted(bounds):
    problem = Conduction()
    x, v, k = problem.x, problem.v, problem.unknown(bounds=bounds)
    # Both are solutions for k = exp(x), and together they fix its shape.
    equations = [k * inner(grad(T), grad(v)) * dx == 0 for T in (exp(-x[0]), x[1])]
    with pytest.warns(pg.PGKinnWarning, match="scale of k"):
        solve(equations, k, bcs=pg.dirichletbc(0, "boundary", problem.V))
    ratio = pg.evaluate(k / exp(x[0]), np.random.default_rng(0).random((20, 2)))
    assert ratio == pytest.approx(ratio[0], rel=1e-3) and 0.3 < ratio[0] < 1


def test_a_region_without_a_gradient_is_named():
    problem = Conduction()
    x, k = problem.x, problem.unknown()
    T = conditional(x[0] < 0.5, 0, (x[0] - 0.5) ** 2)
    with pytest.warns(pg.PGKinnWarning, match=r"k on 50% of its domain, between \(0.05"):
        solve(problem.equation(k, T), k)


def test_an_unknown_inflow_flux_leaves_modes_open():
    problem = Conduction()
    k, problem.truth = problem.unknown(), 1 + problem.x[0] ** 2
    with pytest.warns(pg.PGKinnWarning, match="independent changes"):
        solve(problem.equation(k, problem.x[0]), k, bcs=pg.dirichletbc(0, "boundary", problem.V))


def test_a_forgotten_flux_is_doubted():
    problem = Conduction(4)
    x, v, c = problem.x, problem.v, pg.Constant(problem.mesh, 1.0)
    with pytest.warns(pg.PGKinnWarning, match="still misses the data"):
        solve(c * inner(grad(x[0] ** 2), grad(v)) * dx + 2 * v * dx == 0, c)


def test_limits_end_with_the_best_so_far():
    problem = Conduction()
    k = problem.unknown()
    with pytest.warns(pg.ConvergenceWarning, match="max_iterations = 2"):
        solve(problem.equation(k), k, max_iterations=2)
    assert k.report.iterations == 2 and pg.relative_error(k, problem.truth) < 0.1


def test_a_problem_follows_its_known_constants():
    problem = Conduction()
    k, factor = problem.unknown(), pg.Constant(problem.mesh, 1.0)
    compiled = pg.Problem(problem.equation(factor * k), k, progress=False)
    compiled.solve()
    factor.value = 4.0
    assert pg.relative_error(4 * compiled.solve(), problem.truth) < 1e-3


@pytest.mark.parametrize("element", [pg.KAN(grid=40, degree=1), ("DG", 0), ("Lagrange", 1)])
def test_total_variation_keeps_a_jump_that_smoothing_blurs(element):
    mesh = pg.create_interval(40, (0, 1))
    points = np.linspace(0.003, 0.997, 160)
    truth = 1.0 + (points > 0.5)
    values = truth + 0.1 * np.random.default_rng(0).normal(size=len(points))
    errors = []
    for regularization in ("tv", None, ("smooth", 0)):
        k = pg.Function(pg.functionspace(mesh, element))
        solve([], k, data=pg.Observation(k, points, values, 0.1), regularization=regularization)
        errors.append(np.abs(k(points) - truth).mean())
    assert errors[0] < errors[1] < 1.05 * errors[2]


def test_a_given_weight_has_its_documented_meaning():
    """A line a + b x, with the penalty weight * b^2 / mean(k^2)."""
    mesh, points, weight = pg.create_interval(1, (0, 1)), np.array([0.0, 1.0]), 300.0
    k = pg.Function(pg.functionspace(mesh, ("Lagrange", 1)))
    data = pg.Observation(k, points, [9.0, 11.0], sigma=0.5)
    solve([], k, data=data, regularization=("smooth", weight))
    low, high = k(points)
    assert high - low == pytest.approx(4 / (2 + weight / ((low**2 + high**2) / 2)), rel=2e-2)


def test_a_large_field_is_regularised_without_dense_matrices():
    mesh, rng = pg.create_unit_square(51, 51, "quadrilateral"), np.random.default_rng(0)
    x, points = pg.SpatialCoordinate(mesh), rng.random((1500, 2))
    truth = 2 + sin(3 * x[0]) * x[1]
    k = pg.Function(pg.functionspace(mesh, ("DG", 0)))
    values = pg.evaluate(truth, points) + 0.2 * rng.normal(size=len(points))
    solve([], k, data=pg.Observation(k, points, values, 0.2))
    assert pg.relative_error(k, truth) < 0.3 * 0.2 / 2.3
    assert k.report.misfit == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("network", [{}, {"grid": 4, "degree": 3}, {"hidden": [3], "degree": 4}])
def test_a_law_of_two_load_cases_is_an_exact_expression(network):
    problem = Conduction(4)
    v, normal = problem.v, pg.FacetNormal(problem.mesh)
    fields = [300 + 60 * problem.T, 380 + 70 * problem.x[1]]
    k = problem.unknown(pg.KAN(inputs=[fields[0]], **network), (0, None))
    equations = []
    for T in fields:
        flux = (20 + 8 * sin(T / 50)) * grad(T)
        load = -div(flux) * v * dx + dot(flux, normal) * v * ds
        equations.append(k.apply(T) * inner(grad(T), grad(v)) * dx - load == 0)
    solve(equations, k, tol=1e-2)
    t, symbol = np.linspace(300, 450, 31), sympy.Symbol("T")
    assert k.apply(t) == pytest.approx(20 + 8 * np.sin(t / 50), rel=1e-2)
    assert float(k.to_sympy(symbol).subs(symbol, t[7])) == pytest.approx(k.apply(t)[7], rel=1e-10)


def test_the_energy_collapses_and_the_residual_does_not(tmp_path):
    left, error = run_example("modulus_collapse", tmp_path)
    assert left < 1e-6 and error < 1e-3


@pytest.mark.parametrize(
    ("name", "limit"),
    [("conductivity_law", 1e-2), ("hyperelastic_law", 2e-2), ("picture_conductivity", 0.11)],
)
def test_example(name, limit, tmp_path):
    if name == "picture_conductivity":
        pytest.importorskip("skimage")
    assert run_example(name, tmp_path) < limit
