"""Find k and h in -div(k grad T) = q, with k dT/dn = -h T on the right, from 50 noisy sensors.

The readings come from finite elements on a finer mesh, with noise of 1% of their root mean square.
"""

import numpy as np

import pgkinn_ufl as pg
from pgkinn_ufl import ds, dx, exp, grad, inner

TRUTH = (2.0, 5.0)


def heat(T, v, k, h):
    x = pg.SpatialCoordinate(v.mesh)
    source = 100 * exp(-4 * ((x[0] - 0.6) ** 2 + (x[1] - 0.3) ** 2))
    return k * inner(grad(T), grad(v)) * dx + h * T * v * ds("right") - source * v * dx == 0


def readings():
    V = pg.functionspace(pg.create_unit_square(23, 23), ("Lagrange", 3))
    T = pg.Function(V)
    exact = pg.solve_fem(heat(T, pg.TestFunction(V), *TRUTH), T, bcs=pg.dirichletbc(0, "left", V))
    points = np.random.default_rng(0).random((50, 2))
    return points, exact(points)


def identify(points, exact, seed, **settings):
    sigma = 0.01 * np.sqrt(np.mean(exact**2))
    values = exact + sigma * np.random.default_rng(seed).normal(size=len(exact))
    mesh = pg.create_unit_square(6, 6)
    T = pg.Function(pg.functionspace(mesh, pg.KAN()), name="T")
    k, h = (pg.Constant(mesh, 1.0, bounds=(0, None), name=name) for name in "kh")
    equation = heat(T, pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 3))), k, h)
    data = pg.Observation(T, points, values, sigma)
    pg.solve(equation, [T, k, h], bcs=pg.dirichletbc(0, "left", T), data=data, **settings)
    return np.array([k.value, h.value]), k.report


def main(quick: bool = False):
    found, report = identify(*readings(), seed=1)
    print(
        report, f"the truth is {TRUTH}; the correlation is {report.correlation[0, 1]:.2f}", sep="\n"
    )
    return np.abs(found / TRUTH - 1).max()


if __name__ == "__main__":
    main()
