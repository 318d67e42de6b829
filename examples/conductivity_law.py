"""Learn a conductivity k(T) from one temperature field: -div(k(T) grad T) = q.

The field is nodal data on another mesh. The source q is known, and the flux through the
held sides is not.
"""

import numpy as np

import pgkinn_ufl as pg
from pgkinn_ufl import cos, dx, exp, grad, inner, pi

SOURCE = 1e4


def law(T, exp=exp):
    return 15 + 0.02 * T + 12 * exp(-(((T - 400) / 80) ** 2))


def measure(cells):
    mesh = pg.create_unit_square(cells, cells)
    V = pg.functionspace(mesh, ("Lagrange", 2))
    T, v = pg.Function(V).interpolate(300), pg.TestFunction(V)
    F = law(T) * inner(grad(T), grad(v)) * dx - SOURCE * v * dx
    y = pg.SpatialCoordinate(mesh)[1]
    bcs = [pg.dirichletbc(300, "left", V), pg.dirichletbc(525 + 25 * cos(pi * y), "right", V)]
    return pg.solve_fem(F == 0, T, bcs=bcs)


def main(quick: bool = False):
    T = measure(31 if quick else 61)
    mesh = pg.create_unit_square(12, 12)
    V = pg.functionspace(mesh, ("Lagrange", 2))
    k, v = pg.Function(pg.functionspace(mesh, pg.KAN(inputs=[T])), name="k"), pg.TestFunction(V)
    F = k * inner(grad(T), grad(v)) * dx - SOURCE * v * dx
    pg.solve(F == 0, k, bcs=pg.dirichletbc(0, ("left", "right"), V))
    print(k.report)

    measured = T(np.column_stack([np.linspace(0, 1, 201), np.zeros(201)]))
    error = np.abs(k.apply(measured) / law(measured, np.exp) - 1).max()
    print(f"largest error of k from {measured.min():.0f} to {measured.max():.0f} K: {error:.1e}")
    pg.plot(k, "conductivity_law.png", edges=True)
    return error


if __name__ == "__main__":
    main()
