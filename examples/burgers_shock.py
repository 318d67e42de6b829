"""Viscous Burgers by one network over space and time.

    u_t + u u_x = nu u_xx on [-1, 1], nu = 0.01 / pi,  u(x, 0) = -sin(pi x),  u(-1) = u(1) = 0

A shock of width about 0.01 forms at x = 0. The Cole-Hopf transform gives the exact solution.
"""

import numpy as np

import pgkinn_ufl as pg
from pgkinn_ufl import diff, dx, pi, sin

NU = 0.01 / pi


def cole_hopf(x, t):
    y = x[:, None] - np.sqrt(4 * NU * t) * (z := np.linspace(-14, 14, 561))
    exponent = -np.cos(pi * y) / (2 * pi * NU) - z**2
    weights = np.exp(exponent - exponent.max(axis=1, keepdims=True))
    return -np.average(np.sin(pi * y), axis=1, weights=weights)


def main(quick: bool = False):
    mesh = pg.create_interval(16, (-1, 1))
    x, t = pg.SpatialCoordinate(mesh)[0], pg.Parameter("t", (0, 1))
    u = pg.Function(pg.functionspace(mesh, pg.KAN()))
    v = pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 4)))

    F = ((diff(u, t) + u * u.dx(0)) * v + NU * u.dx(0) * v.dx(0)) * dx
    bcs = [pg.dirichletbc(0, "boundary", u), pg.initial_condition(-sin(pi * x), t, u)]
    pg.solve(F == 0, u, bcs=bcs, tol=3e-2 if quick else 1e-3)
    print(u.report)

    points, times = np.linspace(-1, 1, 2001), np.linspace(0, 1, 51)
    exact = np.array([cole_hopf(points, time) for time in times])
    errors = np.array([u(points, {"t": time}) for time in times]) - exact
    error = np.linalg.norm(errors) / np.linalg.norm(exact)
    by_time = np.linalg.norm(errors, axis=1) / np.linalg.norm(exact, axis=1)
    print(f"relative L2 error {error:.1e}; at t = 1 {by_time[-1]:.1e}; worst {by_time.max():.1e}")
    pg.plot(u, "burgers.png", parameters={"t": [0, 0.25, 0.5, 1]})
    return error, by_time[-1], by_time.max()


if __name__ == "__main__":
    main()
