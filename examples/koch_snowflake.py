"""Laplace's equation on a Koch snowflake with 48 edges.

-lap u = 0, with u = sin x sinh y + cos x cosh y on the boundary.
"""

import pgkinn_ufl as pg
from pgkinn_ufl import cos, cosh, dx, grad, inner, meshes, sin, sinh


def main(quick: bool = False) -> float:
    mesh = pg.read_mesh(meshes.path("koch"))
    U = pg.functionspace(mesh, pg.KAN())
    u, v = pg.TrialFunction(U), pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 4)))
    x, y = pg.SpatialCoordinate(mesh)
    exact = sin(x) * sinh(y) + cos(x) * cosh(y)

    bcs = [pg.dirichletbc(exact, "boundary", U)]
    uh = pg.solve(inner(grad(u), grad(v)) * dx == 0, bcs=bcs, tol=1e-4 if quick else 1e-9)
    print(uh.report)
    print(comparison := pg.compare(uh, exact, "koch_snowflake.png"))
    return comparison.L2


if __name__ == "__main__":
    main()
