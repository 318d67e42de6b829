"""One network for a diffusion problem with three Parameters, trained from the form alone.

-div(k grad u) = 1 on the unit square, with u = 0 on its boundary, and
k = exp(m1 sin(pi x) + m2 cos(pi y) + m3 x y) for each of m1, m2, m3 in [-1, 1].
"""

import torch

import pgkinn_ufl as pg
from pgkinn_ufl import cos, dx, exp, grad, inner, pi, sin


def posed(element=None):
    mesh = pg.create_unit_square(4, 4)
    x = pg.SpatialCoordinate(mesh)
    m1, m2, m3 = (pg.Parameter(name, (-1, 1)) for name in ("m1", "m2", "m3"))
    k = exp(m1 * sin(pi * x[0]) + m2 * cos(pi * x[1]) + m3 * x[0] * x[1])
    U = pg.functionspace(mesh, element or pg.KAN())
    u, v = pg.TrialFunction(U), pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 4)))
    return k * inner(grad(u), grad(v)) * dx == v * dx, [pg.dirichletbc(0, "boundary", U)]


def main(quick: bool = False):
    equation, bcs = posed()
    uh = pg.solve(equation, bcs=bcs, tol=0.1 if quick else 1e-3)
    print(uh.report)

    values = {"m1": 0.4, "m2": -0.8, "m3": 0.1}
    fem = pg.solve_fem(equation, bcs=bcs, parameters=values, degree=8, refine=0 if quick else 1)
    error = pg.relative_error(uh, fem, "H1", values)
    print(f"relative H1 error at {values}: {error:.1e}")

    m = torch.tensor(list(values.values()), dtype=torch.float64, requires_grad=True)
    uh([[0.5, 0.5]], dict(zip(values, m, strict=True))).sum().backward()
    print("derivatives of u(0.5, 0.5) by m1, m2, m3:", m.grad.numpy())
    pg.plot(uh, "diffusion_family.png", parameters=values)
    return error


if __name__ == "__main__":
    main()
