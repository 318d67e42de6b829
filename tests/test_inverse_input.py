"""What an inverse problem refuses, and how it is shared among processes."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pgkinn_ufl as pg
from pgkinn_ufl import dx, grad, inner

MESH = pg.create_unit_square(2, 2)
U, V = pg.functionspace(MESH, pg.KAN()), pg.functionspace(MESH, ("Lagrange", 2))
POINTS = np.random.default_rng(0).random((8, 2))


@given(st.integers(0, 7), st.sampled_from(["outside", "point", "value", "sigma"]), st.booleans())
def test_a_bad_row_is_named_as_the_user_counts_it(row, fault, gap):
    points, values, sigma = POINTS.copy(), np.ma.ones((8, 2)), np.ones(8)
    if gap:
        values[row - 1] = np.ma.masked
    if fault == "value":
        values[row, 1] = np.inf
    elif fault == "sigma":
        sigma[row] = 0
    else:
        points[row, 0] = 1.5 if fault == "outside" else np.nan
    with pytest.raises(pg.DataError, match=rf"row {row}\b"):
        pg.Observation(grad(pg.Function(U)), points, values, sigma)


@pytest.mark.parametrize(
    ("points", "values", "sigma", "message"),
    [
        (POINTS, np.ones((5, 2)), None, "Rows 5 to 7 have no value"),
        (POINTS, np.ones((9, 2)), None, "Row 8 has no point"),
        (POINTS, np.ones((2, 8)), None, "Transpose"),
        (POINTS.T, np.ones((8, 2)), None, "Transpose"),
        (POINTS, np.ones((8, 2)), np.ones(3), "sigma"),
        (POINTS[:2], np.ones((2, 2)), np.ones(2), "each point or for each component"),
        (POINTS[:0], np.ones((0, 2)), None, "at least one"),
        (POINTS, "warm", None, "real numbers"),
    ],
)
def test_shapes(points, values, sigma, message):
    with pytest.raises(pg.DataError, match=message):
        pg.Observation(grad(pg.Function(U)), points, values, sigma)


def test_refusals():
    u, w, k, v = pg.Function(U), pg.Function(U), pg.Function(U, name="k"), pg.TestFunction(V)
    c, mu = pg.Constant(MESH, 1.0, name="spare"), pg.Parameter("mu", (1, 2))
    F, G = (k * inner(grad(state), grad(v)) * dx - v * dx for state in (u, w))
    data = pg.Observation(u, POINTS, np.ones(8), 0.1)
    usual = {"bcs": pg.dirichletbc(0, "left", u), "data": data, "progress": False}
    for equations, unknowns, changes, message in [
        (F == 0, [u, k], {"data": ()}, "nothing is left to determine k"),
        (F == 0, u, {}, "the data can change nothing"),
        (F == 0, [u, k, c], {}, "spare appears in no equation"),
        (F == 0, [u, k], {"data": [(POINTS, 1)]}, "must hold Observations"),
        (F == 0, [u, k], {"regularization": "l2"}, "regularization must be"),
        (F == 0, [u, k], {"regularization": ("tv", -1)}, "regularization must be"),
        (F == 0, [u, c], {"regularization": "tv"}, "there is none"),
        (F == 0, [u, k], {"optimizer": "lbfgs"}, "choose the weight"),
        (F + mu * v * dx == 0, [u, k], {}, "Parameter"),
        ([F == 0, G == 0], [k, w, u], {}, "List the states first"),
        (F == 0, k, {"data": ()}, "condition on the test space"),
    ]:
        with pytest.raises(pg.PGKinnError, match=message):
            pg.solve(equations, unknowns, **usual | changes)
    with pytest.raises(pg.FormError, match="trial function"):
        pg.Observation(pg.TrialFunction(U), POINTS, np.ones(8))


LOAD_CASES = """
import sys
import numpy as np
import pgkinn_ufl as pg
from pgkinn_ufl import dx, grad, inner

mesh, points = pg.create_interval(8, (0, 1)), np.linspace(0.05, 0.95, 20)
U, v = pg.functionspace(mesh, pg.KAN()), pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 3)))
states, k, c = [pg.Function(U) for _ in range(3)], pg.Function(U, (0, None)), pg.Constant(mesh, 1.0)
x, rng = pg.SpatialCoordinate(mesh)[0], np.random.default_rng(0)
equations, data = [], []
for n, u in enumerate(states, 1):
    exact = pg.sin(n * pg.pi * x)
    load = 5 * exact - pg.div((2 + x**2) * grad(exact))
    equations.append(k * inner(grad(u), grad(v)) * dx + (c * u - load) * v * dx == 0)
    values = pg.evaluate(exact, points) + rng.normal(0, 1e-3, 20)
    data.append(pg.Observation(u, points, values, 1e-3))
held = pg.dirichletbc(0, "boundary", U)
pg.solve(equations, [*states, k, c], bcs=held, data=data, progress=False)
losses = [entry.loss for entry in k.report.history]
np.save(sys.argv[1], np.r_[c.value, k(points), states[1](points), k.report.standard_errors, losses])
"""


def test_two_ranks_take_the_steps_of_one(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    shared = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    if sys.platform == "linux":
        shared["GLOO_SOCKET_IFNAME"] = "lo"
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", LOAD_CASES, tmp_path / f"{rank}.npy"],
            env=os.environ | shared | {"RANK": str(rank), "OMP_NUM_THREADS": "1"},
        )
        for rank in range(2)
    ]
    try:
        monkeypatch.setattr(sys, "argv", ["", tmp_path / "alone.npy"])
        exec(LOAD_CASES, {})
        assert [process.wait(300) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
    alone = np.load(tmp_path / "alone.npy")
    assert alone[0] == pytest.approx(5, rel=0.02)
    for rank in range(2):
        assert np.load(tmp_path / f"{rank}.npy") == pytest.approx(alone, rel=1e-7, abs=1e-9)
