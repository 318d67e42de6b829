"""A crack in anti-plane shear: -lap u = 0 on a square that is slit from its centre to its left.

The faces are free, and u = sqrt(r) sin(theta / 2) on the outer boundary. The solver finds the tip.
"""

import pgkinn_ufl as pg
from pgkinn_ufl import atan2, dot, dx, grad, inner, meshes, sin


def main(quick: bool = False) -> float:
    mesh = pg.read_mesh(meshes.path("crack"))
    U = pg.functionspace(mesh, pg.KAN())
    u, v = pg.TrialFunction(U), pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 4)))
    x = pg.SpatialCoordinate(mesh)
    exact = dot(x, x) ** 0.25 * sin(atan2(x[1], x[0]) / 2)

    bcs = [pg.dirichletbc(exact, "outer", U)]
    uh = pg.solve(inner(grad(u), grad(v)) * dx == 0, bcs=bcs, tol=1e-3 if quick else 1e-5)
    print(uh.report)
    print(comparison := pg.compare(uh, exact, "crack.png"))
    return comparison.L2


if __name__ == "__main__":
    main()
