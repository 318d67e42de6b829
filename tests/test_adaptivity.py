"""What the default solver finds by itself, and whether its estimate is true."""

import warnings

import meshio
import numpy as np
import pytest

import pgkinn_ufl as pg
from pgkinn_ufl import atan2, cos, div, dot, ds, dx, exp, forms, grad, inner, meshes, pi, sin, sqrt


def arguments(mesh, shape=(), element=pg.KAN):
    U = pg.functionspace(mesh, element(shape))
    V = pg.functionspace(mesh, ("Lagrange", 3, shape))
    return U, pg.TrialFunction(U), pg.TestFunction(V), pg.SpatialCoordinate(mesh)


def solve(*problem, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.ConvergenceWarning)
        return pg.solve(*problem, progress=False, **settings)


def check(uh, exact, tol):
    error = pg.relative_error(uh, exact, "H1")
    assert uh.report.converged
    assert error < 2 * tol
    assert 0.5 < uh.report.error_estimate / error < 2


def grid_mesh(n, keep=lambda centre: True, slit=lambda point: False):
    """Triangles on [-1, 1]^2. Cells above y = 0 get their own copies of the `slit` points."""
    square = pg.create_rectangle(((-1, -1), (1, 1)), (n, n))
    points, cells = np.array(square.points), np.array(square.blocks[0].vertices)
    cells = cells[[keep(centre) for centre in points[cells].mean(axis=1)]]
    above = points[cells].mean(axis=1)[:, 1:] > 0
    doubled = np.array([slit(point) for point in points])
    cells = np.where(above & doubled[cells], cells + len(points), cells)
    return pg.from_meshio(meshio.Mesh(np.vstack([points, points]), [("triangle", cells)]))


def turned(mesh, angle):
    return mesh.mapped(
        lambda x: np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) @ x
    )


def laplace(mesh, exact_at, where="boundary", **settings):
    U, u, v, x = arguments(mesh)
    exact = exact_at(x)
    a = inner(grad(u), grad(v)) * dx
    return solve(a == 0, bcs=[pg.dirichletbc(exact, where, U)], **settings), exact


def power_of_r(x, exponent, start=0.0):
    """r^exponent sin(exponent * angle), with the angle from 0 to 2 pi, counted from `start`."""
    a, b = cos(start) * x[0] + sin(start) * x[1], cos(start) * x[1] - sin(start) * x[0]
    return dot(x, x) ** (exponent / 2) * sin(exponent * (atan2(-b, -a) + pi))


@pytest.mark.parametrize("angle", [0.0, 2.2])
def test_edge_crack_at_any_angle(angle):
    mesh = turned(grid_mesh(4, slit=lambda p: p[0] > 0 and p[1] == 0), angle)
    uh, exact = laplace(
        mesh, lambda x: power_of_r(x, 0.5, angle) + power_of_r(x, 1.5, angle), tol=1e-4
    )
    check(uh, exact, 1e-4)
    assert "slit tip at (0, 0)" in uh.report.features


@pytest.mark.parametrize("origin", [0.0, 1e4])
def test_the_estimate_holds_where_a_crack_is_resolved_to_rounding(origin):
    def opening(x):
        a, b = x[0] - origin, x[1] - origin
        return (a**2 + b**2) ** 0.25 * sin(atan2(b, a) / 2)

    mesh = pg.read_mesh(meshes.path("crack")).mapped(lambda x: x + origin)
    uh, exact = laplace(mesh, opening, tol=1e-5)
    assert pg.relative_error(uh, exact, "H1") / 2 < uh.report.error_estimate < 3e-7


def test_interior_crack_has_two_tips():
    """Flow past a plate: the real part of -i sqrt(z^2 - 1/4), with free faces."""
    mesh = turned(grid_mesh(8, slit=lambda p: abs(p[0]) < 0.5 and p[1] == 0), 0.7)

    def potential(x):
        a, b = cos(0.7) * x[0] + sin(0.7) * x[1], cos(0.7) * x[1] - sin(0.7) * x[0]
        size = (((a - 0.5) ** 2 + b**2) * ((a + 0.5) ** 2 + b**2)) ** 0.25
        return size * sin((atan2(b, a - 0.5) + atan2(b, a + 0.5)) / 2)

    uh, exact = laplace(mesh, potential, lambda x: np.hypot(*x) > 0.9, tol=1e-4)
    check(uh, exact, 1e-4)
    assert any(" and " in feature for feature in uh.report.features)


def test_re_entrant_corner():
    uh, exact = laplace(
        grid_mesh(4, lambda c: c[0] < 0 or c[1] > 0), lambda x: power_of_r(x, 2 / 3), tol=1e-4
    )
    check(uh, exact, 1e-4)
    assert "re-entrant corner at (0, 0)" in uh.report.features


def test_change_of_condition_on_a_straight_edge():
    mesh = pg.create_rectangle(((-1, 0), (1, 1)), (4, 2), "quadrilateral")
    U, u, v, x = arguments(mesh)
    exact = dot(x, x) ** 0.25 * sin(atan2(x[1], x[0]) / 2)
    held = ["left", "right", "top", lambda x: (x[1] == 0) & (x[0] >= 0)]
    uh = solve(
        inner(grad(u), grad(v)) * dx == 0, bcs=[pg.dirichletbc(exact, w, U) for w in held], tol=1e-4
    )
    check(uh, exact, 1e-4)
    assert "change of condition at (0, 0)" in uh.report.features


@pytest.mark.parametrize(
    "keep",
    [
        lambda c: max(abs(c)) > 1 / 3,
        lambda c: max(abs(c)) > 1 / 3 and not (c[0] > 0 and 0 < c[1] < 1 / 3),
    ],
    ids=["on a hole", "where no straight cut leaves the domain"],
)
def test_corners_whose_angle_needs_a_bent_cut(keep):
    mesh = grid_mesh(6, keep)
    U, u, v, _ = arguments(mesh)
    a, bcs = inner(grad(u), grad(v)) * dx, [pg.dirichletbc(0, "boundary", U)]
    uh = solve(a == v * dx, bcs=bcs, tol=5e-3)
    assert uh.report.converged
    # A jump along a cut would let the energy fall below the true minimum, which is extrapolated.
    coarse, fine = (
        pg.assemble_scalar(pg.solve_fem(a == v * dx, bcs=bcs, refine=r) * dx) for r in (2, 3)
    )
    limit = fine + (fine - coarse) / (2 ** (4 / 3) - 1)
    assert pg.assemble_scalar(2 * uh * dx - a(uh, uh)) == pytest.approx(limit, rel=2e-3)


def test_a_slender_elliptic_hole():
    def joukowski(x):
        w = 1.2 * 3 ** x[0] * np.exp(2j * pi * x[1])
        return np.stack([(w + 1 / w).real, (w + 1 / w).imag])

    square = pg.create_unit_square(4, 24)
    points, cells = joukowski(square.points.T).T, square.blocks[0].vertices
    first = np.unique(points.round(9) + 0.0, axis=0, return_index=True, return_inverse=True)[1:]
    ring = pg.from_meshio(meshio.Mesh(points, [("triangle", first[0][first[1]][cells])]))

    def potential(x):  # the real part of 1 / w, where z = w + 1 / w
        major = (sqrt((x[0] - 2) ** 2 + x[1] ** 2) + sqrt((x[0] + 2) ** 2 + x[1] ** 2)) / 4
        return x[0] / (2 * major) / (major + sqrt(major**2 - 1))

    uh, exact = laplace(ring, potential, tol=1e-3)
    check(uh, exact, 1e-3)
    assert any("elliptic" in feature for feature in uh.report.features)


@pytest.mark.parametrize("contrast", [1e4, 1e-4])
def test_circular_inclusion(contrast):
    U, u, v, x = arguments(pg.read_mesh(meshes.path("inclusion")))
    outside = x[0] * (1 + (1 - contrast) / (1 + contrast) * 0.25 / dot(x, x))
    flux = inner(grad(u), grad(v))
    a = flux * dx("matrix") + contrast * flux * dx("inclusion")
    uh = solve(a == 0, bcs=[pg.dirichletbc(outside, "boundary", U)], tol=1e-4)
    exact = pg.conditional(dot(x, x) < 0.25, 2 * x[0] / (1 + contrast), outside)
    assert uh.report.converged
    assert pg.relative_error(uh, exact, "H1") < 1e-4


@pytest.mark.parametrize("mesh", [pg.create_interval(4, (0, 1)), pg.create_unit_cube(2, 1, 1)])
def test_layers_given_by_cell_data(mesh):
    U, u, v, x = arguments(mesh)
    k = pg.Function(pg.functionspace(mesh, ("DG", 0))).interpolate(
        lambda x: np.where(x[0] < 0.5, 1, 1e4)
    )
    equation = k * inner(grad(u), grad(v)) * dx == v * ds("right")
    uh = solve(equation, bcs=[pg.dirichletbc(0, "left", U)], tol=1e-7)
    exact = pg.conditional(x[0] < 0.5, x[0], 0.5 + (x[0] - 0.5) / 1e4)
    assert pg.relative_error(uh, exact, "H1") < 1e-7


def slope_error(uh, exact):
    """On points far denser than any feature of the loads."""
    points = np.random.default_rng(0).random((100_000, uh.mesh.dim))
    wrong, right = pg.evaluate(grad(uh - exact), points), pg.evaluate(grad(exact), points)
    return np.linalg.norm(wrong) / np.linalg.norm(right)


@pytest.mark.parametrize("load", ["peak", "box"])
def test_a_load_narrower_than_the_quadrature_is_seen(load):
    U, u, v, (x,) = arguments(pg.create_interval(4, (0, 1)))
    if load == "peak":
        exact = x + exp(-(((x - 0.413) / 5e-4) ** 2))
    else:
        ramps = [pg.max_value(x - end, 0) ** 2 for end in (0.408, 0.418)]
        exact = x * (1 - x) - 50 * (ramps[0] - ramps[1])
    equation = u.dx(0) * v.dx(0) * dx == -exact.dx(0).dx(0) * v * dx
    uh = solve(equation, bcs=[pg.dirichletbc(exact, "boundary", U)])
    assert uh.report.converged
    assert slope_error(uh, exact) < 2e-3


@pytest.mark.parametrize("contrast", [1e-3, 1e3])
def test_an_interface_that_cuts_the_cells(contrast, tmp_path):
    U, u, v, x = arguments(pg.create_unit_square(4, 4))
    flux, k = (
        (sin(3 * x[0]) - np.sin(3 * 0.41)) * cos(2 * x[1]),
        pg.conditional(x[0] < 0.41, 1, contrast),
    )
    equation = k * inner(grad(u), grad(v)) * dx == -div(grad(flux)) * v * dx
    uh = solve(equation, bcs=[pg.dirichletbc(flux / k, "boundary", U)])
    assert uh.report.converged
    assert 0.7 < uh.report.error_estimate / slope_error(uh, flux / k) < 1.4
    uh.save(tmp_path / "u.npz")
    assert pg.load(tmp_path / "u.npz")([[0.4, 0.5]]) == uh([[0.4, 0.5]])


def test_a_round_source_whose_centre_is_a_quadrature_point():
    U, u, v, x = arguments(pg.create_rectangle(((-1, -1), (1, 1)), (3, 3), "quadrilateral"))
    inside = sqrt(dot(x, x)) < 0.6
    exact = pg.conditional(inside, 1 - dot(x, x) / 0.36, -pg.ln(dot(x, x) / 0.36))
    equation = inner(grad(u), grad(v)) * dx == pg.conditional(inside, 4 / 0.36, 0) * v * dx
    uh = solve(equation, bcs=[pg.dirichletbc(exact, "boundary", U)], tol=1e-2)
    assert uh.report.converged
    assert slope_error(uh, exact) < 2e-2
    assert pg.evaluate(grad(uh), [[0, 0]]) == pytest.approx(0, abs=0.05)


def test_a_load_that_is_only_rounding_needs_no_finer_cells():
    U, u, v, x = arguments(pg.create_unit_square(3, 3))
    exact = pg.ln((x[0] + 2) ** 2 + (x[1] + 1.3) ** 2)
    equation = inner(grad(u), grad(v)) * dx == -div(grad(exact)) * v * dx
    uh = solve(equation, bcs=[pg.dirichletbc(exact, "boundary", U)])
    assert uh.field.partition.num_cells == 18


@pytest.mark.parametrize("end", [0.5, 0.413])
def test_a_boundary_load_that_ends_by_a_conditional(end):
    U, u, v, x = arguments(pg.create_unit_square(4, 4))
    a, b = x[0] - end, x[1]
    exact = a * pg.ln(a**2 + b**2 + 1e-300) / 2 - b * atan2(b, a)  # the real part of z ln z
    bcs = [pg.dirichletbc(exact, ("left", "right", "top"), U)]
    load = pg.conditional(x[0] < end, pi, 0) * v * ds("bottom")
    uh = solve(inner(grad(u), grad(v)) * dx == load, bcs=bcs)
    assert uh.report.converged and uh.report.iterations <= 5
    assert slope_error(uh, exact) < 2e-3
    assert f"end of a load at ({end}, 0)" in uh.report.features


def test_a_thin_layer_is_found():
    U, u, v, x = arguments(pg.create_interval(4, (0, 1)))
    a = (1e-3 * u.dx(0) * v.dx(0) + u.dx(0) * v) * dx
    uh = solve(a == v * dx, bcs=[pg.dirichletbc(0, "boundary", U)], tol=1e-6)
    check(uh, x[0] - exp(1e3 * (x[0] - 1)), 1e-6)


OPERATORS = {
    "symmetric": lambda w: (grad(w), 0),
    "non-symmetric": lambda w: (grad(w) / 30, w.dx(0) + w.dx(1) / 2),
    "indefinite": lambda w: (grad(w), -70 * w),
    "nonlinear": lambda w: ((1 + w**2) * grad(w), w**3),
}


@pytest.mark.parametrize("iterations", [0, 1, 3])
@pytest.mark.parametrize(
    "element", [pg.KAN, lambda shape: pg.KAN(hidden=[3])], ids=["open", "layered"]
)
@pytest.mark.parametrize("name", OPERATORS)
def test_estimate_holds_when_training_is_cut_short(name, element, iterations):
    U, _, v, x = arguments(pg.create_unit_square(3, 3), element=element)
    u, exact = pg.Function(U), 2 * sin(5 * x[0] * x[1]) + 1 / (1.3 - x[0])
    (flux, source), (true_flux, true_source) = map(OPERATORS[name], (u, exact))
    F = (dot(flux, grad(v)) + (source + div(true_flux) - true_source) * v) * dx
    solve(
        F == 0, u, bcs=[pg.dirichletbc(exact, "boundary", u)], tol=1e-9, max_iterations=iterations
    )
    assert not u.report.converged
    assert u.report.error_estimate == pytest.approx(pg.relative_error(u, exact, "H1"), rel=0.3)


@pytest.mark.parametrize("iterations", [1, 2])
def test_estimate_sees_a_singularity_that_the_network_lacks(iterations):
    mesh = grid_mesh(2, lambda c: c[0] < 0 or c[1] > 0)
    uh, exact = laplace(mesh, lambda x: power_of_r(x, 2 / 3), max_iterations=iterations)
    assert 0.5 < uh.report.error_estimate / pg.relative_error(uh, exact, "H1") < 2


def test_units_and_origin_do_not_matter():
    def error(length, modulus, origin):
        mesh = pg.create_unit_square(2, 2).mapped(lambda x: origin + length * x)
        U, u, v, x = arguments(mesh, (2,))
        s = (x - pg.as_vector([origin, origin])) / length
        exact = 1e-3 * length * pg.as_vector([sin(3 * s[0] * s[1]), 1 / sqrt(1 + dot(s, s))])
        stress = forms.stress(exact, modulus, 0.3)
        load = -dot(div(stress), v) * dx + dot(stress * pg.FacetNormal(mesh), v) * ds
        a = forms.linear_elasticity(u, v, modulus, 0.3)
        uh = solve(a == load, bcs=[pg.dirichletbc(exact, "left", U)], tol=1e-4)
        return pg.relative_error(uh, exact, "H1")

    usual = error(1, 1, 0)
    assert usual < 1e-4
    for units in [(0.02, 2.1e11, 0), (20, 2.1e5, 0), (1e-6, 1e9, 0), (3, 1, 1e6)]:
        assert error(*units) == pytest.approx(usual, rel=0.02)


@pytest.mark.parametrize(
    "element", [pg.KAN, lambda shape: pg.ProductKAN()], ids=["open", "product"]
)
def test_one_kelvin_about_three_hundred(element):
    U, u, v, x = arguments(pg.create_unit_square(2, 2), element=element)
    variation = exp(x[0] - 1) * cos(x[1])
    bcs = [pg.dirichletbc(300 + variation, "boundary", U)]
    uh = solve(inner(grad(u), grad(v)) * dx == 0, bcs=bcs, tol=1e-5)
    assert pg.relative_error(uh - 300, variation, "H1") < 1e-5


def test_the_load_is_stepped_where_a_full_step_inverts_the_material():
    mesh = pg.create_unit_square(2, 2)
    U, _, v, x = arguments(mesh, (2,))
    u, (mu, _) = pg.Function(U), forms.lame(1, 0)
    F = forms.neo_hookean(u, v, 1, 0) + 5 * v[0] * ds("right")  # linearly, a strain of -5
    held = [("left", 0), ("bottom", 1), ("top", 1)]
    solve(F == 0, u, bcs=[pg.dirichletbc(0, w, u.sub(i)) for w, i in held], tol=1e-6)
    stretch = (-5 + np.sqrt(25 + 4 * mu**2)) / (2 * mu)
    assert pg.relative_error(u, pg.as_vector([(stretch - 1) * x[0], 0])) < 1e-6


def test_no_solution_beyond_a_limit_point():
    U, _, v, _ = arguments(pg.create_interval(4, (0, 1)))
    u = pg.Function(U)
    bratu = (u.dx(0) * v.dx(0) - 5 * exp(u) * v) * dx  # solvable up to 3.51
    with pytest.raises(pg.SolveError, match="of the load"):
        solve(bratu == 0, u, bcs=[pg.dirichletbc(0, "boundary", u)])
