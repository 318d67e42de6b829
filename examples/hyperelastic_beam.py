"""A Neo-Hookean cantilever in plane strain, bent far by a dead load on its end.

The equation is the derivative of the potential energy.
"""

import pgkinn_ufl as pg
from pgkinn_ufl import Identity, det, ds, dx, grad, inner, ln, meshes


def main(quick: bool = False) -> float:
    mesh = pg.read_mesh(meshes.path("beam"))
    u = pg.Function(pg.functionspace(mesh, pg.KAN(shape=(2,))))
    v = pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 4, (2,))))

    E, nu = 1000, 0.3
    mu, lam = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
    F = Identity(2) + grad(u)
    psi = mu / 2 * (inner(F, F) - 2) - mu * ln(det(F)) + lam / 2 * ln(det(F)) ** 2
    equation = pg.derivative(psi * dx + 5 * u[1] * ds("right"), u, v) == 0
    bcs = [pg.dirichletbc((0, 0), "left", u)]
    pg.solve(equation, u, bcs=bcs, tol=1e-2 if quick else 2e-4)
    print(u.report)

    reference = pg.solve_fem(equation, u, bcs=bcs, refine=0 if quick else 2)
    print(pg.compare(u, reference, "hyperelastic_beam.png"))
    deflection = float(u([[4, 0.5]])[0, 1])
    print(f"deflection of the tip: {deflection:.6f}")
    return deflection


if __name__ == "__main__":
    main()
