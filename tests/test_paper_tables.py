"""The baselines and the bookkeeping behind the rerun of the paper's tables."""

import json
import sys

import numpy as np
import pytest
from conftest import ROOT
from pgkinn_ufl.forms.elasticity import stress

import pgkinn_ufl as pg
from pgkinn_ufl import grad, meshes
from pgkinn_ufl.compiler.kernel import compile_scalars

sys.path.insert(0, str(ROOT))
from benchmarks.paper import boundary, methods, pictures
from benchmarks.paper.__main__ import main
from benchmarks.paper.rows import ROWS
from benchmarks.paper.summary import table


def on(edge, expression):
    values = compile_scalars(list(expression.components.flat)).stacked(edge.points)
    return values.numpy().T


def assert_representation(edge, u, flux, inside):
    values = on(edge, u)
    fluxes = np.einsum("nck,nk->nc", on(edge, flux).reshape(len(values), -1, 2), edge.normal)
    for targets, own, expected in ((edge.x, True, 0), (inside, False, pg.evaluate(u, inside))):
        G, H = edge.influence(np.array(targets), own)
        found = np.tensordot(G, fluxes, 2) - np.tensordot(H, values, 2)
        np.testing.assert_allclose(found.squeeze(), expected, atol=2e-6 * abs(values).max())


def test_a_harmonic_function_that_jumps_across_a_slit_meets_the_integral_equation():
    mesh = pg.read_mesh(meshes.path("crack"))
    x = pg.SpatialCoordinate(mesh)
    u = pg.dot(x, x) ** 2.25 * pg.sin(4.5 * pg.atan2(x[1], x[0])) + x[0] * x[1]
    edge = boundary.Boundary(mesh, ["boundary"], boundary.laplace(6))
    assert_representation(edge, u, grad(u), [[0.3, 0.2], [-0.5, 0.002], [-0.5, -0.002], [0.998, 0]])


def test_an_elastic_field_on_a_curved_boundary_meets_the_integral_equation():
    mesh = pg.read_mesh(meshes.path("plate_with_hole"))
    x = pg.SpatialCoordinate(mesh)
    # Lame's solution, and pure bending in plane stress.
    u = (
        100 * x / pg.dot(x, x)
        + pg.as_vector([2 * x[0] * x[1], -(x[0] ** 2) - 0.3 * x[1] ** 2]) / 50
    )
    edge = boundary.Boundary(mesh, ["boundary"], boundary.kelvin(60, 1000, 0.3))
    assert_representation(edge, u, stress(u, 1000, 0.3, True), [[10, 10], [0.05, 5.05], [19.9, 3]])


def test_the_true_conductivity_nearly_meets_the_picture_rows_residual():
    mesh = pg.create_unit_square(96, 96, "quadrilateral")
    x = pg.SpatialCoordinate(mesh)
    truth = pg.Function(pg.functionspace(mesh, ("DG", 0))).interpolate(1 + x[0] + 2 * x[1] ** 2)
    k = methods.network(mesh, pg.KAN(degree=2))
    loss = pictures.weak_residual(truth, k)
    at_zero, gradient = loss.evaluate()
    loss.set_vector(gradient)  # the loss is quadratic, so a wide difference is exact
    ahead = loss.evaluate()[0]
    loss.set_vector(-gradient)
    assert (ahead - loss.evaluate()[0]) / 2 == pytest.approx(float(gradient @ gradient))
    wrong = loss.matrix @ pictures.pixel_values(truth) - loss.load
    assert np.mean(wrong**2) < 1e-3 * at_zero


def test_the_gauge_agrees_with_relative_error():
    mesh = pg.read_mesh(meshes.path("flower"))
    x = pg.SpatialCoordinate(mesh)
    u, exact = x + pg.sin(x[0]) * x, 2 * x
    assert methods.Gauge(mesh).of(L2=(u, exact))()["L2"] == pytest.approx(
        pg.relative_error(u, exact), rel=1e-6
    )


def test_the_command_resumes_and_keeps_budgets_apart(tmp_path, capsys):
    path = tmp_path / "results.json"
    common = ["--results", str(path), "--seconds", "0.05"]
    main(["flower/PG-KAN", *common])
    first = json.loads(path.read_text())
    main(["flower/PG-KAN", "koch/DEM-KAN", *common, "--plot", str(tmp_path / "plot.png")])
    second = json.loads(path.read_text())
    assert list(second) == ["flower/PG-KAN", "koch/DEM-KAN"]
    assert second["flower/PG-KAN"] == first["flower/PG-KAN"]
    # [2, 5, 5, 5, 1] has 65 edges, each with 10 + 3 coefficients, a scaler and a base weight.
    assert first["flower/PG-KAN"]["parameters"] == 65 * 15
    assert capsys.readouterr().out.count("not run") == 2 * len(ROWS) - 3
    with pytest.raises(SystemExit):
        main(["flower/PG-KAN", "--results", str(path)])


def test_the_manual_shows_the_recorded_results():
    results = json.loads((ROOT / "benchmarks/paper/results.json").read_text())
    assert table(results) in (ROOT / "docs/paper.md").read_text()
