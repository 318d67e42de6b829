"""Meshes that Parameters move, against exact values and against the mesh moved node by node."""

import gc
import weakref

import numpy as np
import pytest
import sympy
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pgkinn_ufl as pg
from pgkinn_ufl import as_vector, div, dot, ds, dx, grad, inner, meshes
from pgkinn_ufl.compiler.inside import contains

BULGE = pg.Parameter("bulge", (0, 0.5))


def bulging(cell_type="triangle"):
    """0 < x < 1 + bulge y^2 and 0 < y < 1."""
    square = pg.create_unit_square(3, 3, cell_type)
    x = pg.SpatialCoordinate(square)
    return square.mapped(as_vector([x[0] * (1 + BULGE * x[1] ** 2), x[1]]))


def unmoved_square(mesh):
    """(x / (1 + bulge y^2))^2, as a function that moves with the mesh."""
    return pg.Function(pg.functionspace(mesh, ("Lagrange", 2))).interpolate(lambda x: x[0] ** 2)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_measures_and_normals_are_those_of_the_moved_domain(cell_type):
    mesh, at = bulging(cell_type), {"bulge": 0.3}
    x, n = pg.SpatialCoordinate(mesh), pg.FacetNormal(mesh)
    arc = (0.6 * np.sqrt(1.36) + np.arcsinh(0.6)) / 1.2
    assert pg.assemble_scalar(1 * dx(mesh), at) == pytest.approx(1.1)
    assert pg.assemble_scalar(1 * ds("right", domain=mesh), at) == pytest.approx(arc, rel=1e-8)
    flux = as_vector([x[0] ** 2 * x[1], pg.sin(x[1])])
    through = pg.assemble_scalar(dot(flux, n) * ds, at)
    assert through == pytest.approx(pg.assemble_scalar(div(flux) * dx, at), rel=1e-8)


def test_volume_and_area_of_a_stretched_box():
    cube, length = pg.create_unit_cube(1, 1, 1), pg.Parameter("length", (1, 4))
    x = pg.SpatialCoordinate(cube)
    mesh = cube.mapped(as_vector([length * x[0], x[1], -2 * x[2]]))  # which also mirrors it
    assert pg.assemble_scalar(1 * dx(mesh), {"length": 3}) == pytest.approx(6)
    outward = dot(pg.SpatialCoordinate(mesh), pg.FacetNormal(mesh)) * ds
    assert pg.assemble_scalar(outward, {"length": 3}) == pytest.approx(18)
    assert pg.assemble_scalar(1 * ds(domain=mesh), {"length": 3}) == pytest.approx(22)


MESH = bulging()
SQUARE = unmoved_square(MESH)
JETS = as_vector([SQUARE, SQUARE.dx(0), SQUARE.dx(0).dx(1), pg.diff(SQUARE, BULGE)])


@settings(max_examples=10)
@given(st.floats(0, 0.5), st.floats(0, 1), st.floats(0, 1))
def test_values_and_derivatives_at_physical_points(bulge, share, y):
    width = 1 + bulge * y**2
    x = share * width
    exact = [share**2, 2 * x / width**2, -8 * x * bulge * y / width**3, -2 * x**2 * y**2 / width**3]
    assert pg.evaluate(JETS, [[x, y]], {"bulge": bulge})[0] == pytest.approx(exact, abs=1e-9)


def test_autograd_follows_the_inverse_of_the_map():
    points = torch.tensor([[1.2, 0.9], [0.3, 0.2]], dtype=torch.float64, requires_grad=True)
    bulge = torch.tensor([0.3, 0.1], dtype=torch.float64, requires_grad=True)
    found = torch.autograd.grad(SQUARE(points, {"bulge": bulge}).sum(), (points, bulge))
    exact = (points[:, 0] / (1 + bulge * points[:, 1] ** 2)).square().sum()
    for ours, theirs in zip(found, torch.autograd.grad(exact, (points, bulge)), strict=True):
        assert torch.allclose(ours, theirs, atol=1e-11)


def test_points_are_checked_against_the_moved_domain():
    assert SQUARE([[1.4, 1.0]], {"bulge": 0.4})[0] == pytest.approx(1)
    with pytest.raises(pg.DataError, match=r"bulge = 0.1.*row 1 at \(1.4, 1\)"):
        SQUARE([[1.4, 1.0], [1.4, 1.0]], {"bulge": [0.5, 0.1]})
    with pytest.raises(pg.DataError, match="bulge"):
        SQUARE([[0.5, 0.5]])
    with pytest.raises(pg.DataError, match="outside"):
        SQUARE([[np.nan, 0.5]], {"bulge": 0.1})
    with pytest.raises(pg.DataError, match="one number"):
        pg.assemble_scalar(SQUARE * dx, {"bulge": [0.1, 0.2]})
    assert SQUARE(np.empty((0, 2)), {"bulge": 0.1}).shape == (0,)


def test_functions_of_other_meshes_are_read_at_physical_points():
    wide = pg.create_rectangle(((0, 0), (2, 1)), (2, 2))
    known = pg.Function(pg.functionspace(wide, ("Lagrange", 2))).interpolate(lambda x: x[0] * x[1])
    x, at = pg.SpatialCoordinate(MESH), {"bulge": 0.4}
    assert pg.relative_error(x[0] * x[1], known, "H1", at) < 1e-12
    both = pg.evaluate(known + SQUARE, [[1.2, 1.0]], at)
    assert both[0] == pytest.approx(1.2 + (1.2 / 1.4) ** 2)


def robin(mesh, shift):
    V = pg.functionspace(mesh, ("Lagrange", 3))
    u, v, x = pg.TrialFunction(V), pg.TestFunction(V), pg.SpatialCoordinate(mesh)
    a = (1 + x[0]) * inner(grad(u), grad(v)) * dx + u.dx(1) * v * dx + u * v * ds("right")
    load = x[0] * v * dx + pg.FacetNormal(mesh)[1] * v * ds(("right", "top"))
    return a, load, [pg.dirichletbc(shift + x[0], "bottom", V)]


def test_forms_equal_those_on_the_moved_mesh():
    square, shear = pg.create_unit_square(2, 2), pg.Parameter("shear", (0, 1))
    x, at = pg.SpatialCoordinate(square), {"shear": 0.6}
    family = square.mapped(as_vector([(1 + shear) * x[0] + shear * x[1], x[1]]))
    (a, load, bcs), (a_moved, load_moved, bcs_moved) = (
        robin(family, shear),
        robin(family.at(at), 0.6),
    )
    assert abs(pg.assemble_matrix(a, at) - pg.assemble_matrix(a_moved)).max() < 1e-12
    assert pg.assemble_vector(load, at) == pytest.approx(pg.assemble_vector(load_moved), abs=1e-13)
    ours = pg.solve_fem(a == load, bcs=bcs, parameters=at, refine=1)
    theirs = pg.solve_fem(a_moved == load_moved, bcs=bcs_moved, refine=1)
    assert pg.relative_error(ours, theirs, "H1") < 1e-11


def test_solve_fem_follows_a_curved_map_between_the_nodes():
    V = pg.functionspace(MESH, ("Lagrange", 6))
    u, v, x = pg.TrialFunction(V), pg.TestFunction(V), pg.SpatialCoordinate(MESH)
    exact = x[0] ** 2 - x[1] ** 2  # of degree 6 in the unmoved coordinates
    bcs = [pg.dirichletbc(exact, "boundary", V)]
    fem = pg.solve_fem(inner(grad(u), grad(v)) * dx == 0, bcs=bcs, parameters={"bulge": 0.5})
    assert pg.assemble_scalar(1 * dx(fem.mesh)) == pytest.approx(7 / 6)
    assert fem([[1.12, 0.5]])[0] == pytest.approx(1.12**2 - 0.25, abs=1e-8)


def test_compiled_queries_see_new_values_and_keep_nothing_alive():
    f = unmoved_square(bulging())
    assert f([[0.5, 0]], {"bulge": 0.2})[0] == pytest.approx(0.25)
    assert f.interpolate(3)([[0.5, 0]], {"bulge": 0.2})[0] == pytest.approx(3)
    expression = weakref.ref(f)
    del f
    gc.collect()
    assert expression() is None


@pytest.mark.parametrize("name", ["plate_with_hole", "l_shape", "crack"])
def test_the_quick_test_of_points_agrees_with_locating_them(name):
    mesh = pg.read_mesh(meshes.path(name))
    low, high = mesh.bounding_box
    points = low + (high - low) * np.random.default_rng(0).uniform(-0.02, 1.02, (4000, 2))
    points = np.vstack([points, mesh.points, [[np.nan, 0]]])
    assert np.array_equal(contains(mesh, points.T), mesh.locate(points, strict=False)[0] >= 0)


def test_numpy_and_torch_evaluate_alike():
    mesh = pg.create_unit_square(1, 1)
    x, c = pg.SpatialCoordinate(mesh), pg.Constant(mesh, [0.3, 2.0])
    s = 0.1 + x[0] * x[1] / 2
    powers = [s**p for p in (-2, -0.5, 0.125, 0.3, 1.5, 7, c[1])]
    functions = [f(s) for f in (pg.erf, pg.tan, pg.ln, pg.sign, abs, sympy.asin, sympy.asinh)]
    others = [pg.atan2(x[0], x[1]), pg.max_value(x[0], c[0]), pg.conditional(s < 0.2, 1, s), 4]
    expression = as_vector([*powers, *functions, *others])
    points = np.random.default_rng(0).random((2100, 2))
    by_torch = pg.evaluate(expression, torch.tensor(points)).numpy()
    assert np.allclose(pg.evaluate(expression, points), by_torch, rtol=1e-13, atol=0)


def test_the_bare_network_is_not_mistaken_for_a_function_of_the_moved_points():
    u = pg.Function(pg.functionspace(bulging(), pg.KAN()))
    with pytest.raises(pg.FormError, match="unmoved"):
        u.to_sympy()
