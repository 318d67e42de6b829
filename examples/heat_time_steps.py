"""The heat equation by time steps: one Problem, solved again and again.

    u_t = lap u / 2 in the unit square,  u = 0 on its boundary,  u(0) = sin(pi x) sin(pi y)

The steps are Crank and Nicolson's. The exact solution is u(0) exp(-pi^2 t).
"""

import pgkinn_ufl as pg
from pgkinn_ufl import dx, exp, grad, inner, pi, sin


def main(quick: bool = False):
    mesh = pg.create_unit_square(4, 4)
    x, U = pg.SpatialCoordinate(mesh), pg.functionspace(mesh, pg.KAN())
    v = pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 4)))
    start = sin(pi * x[0]) * sin(pi * x[1])
    u, old = pg.Function(U), pg.Function(U).interpolate(start)

    end, steps = 0.1, 10 if quick else 100
    dt = end / steps
    F = ((u - old) / dt * v + inner(grad(u + old), grad(v)) / 4) * dx
    problem = pg.Problem(F == 0, u, bcs=[pg.dirichletbc(0, "boundary", U)], tol=1e-7)
    for step in range(1, steps + 1):
        problem.solve(progress=False)
        old.interpolate(u)
        if step % 5 == 0:
            pg.write("heat.pvd", u=u, time=step * dt)

    error = pg.relative_error(u, start * exp(-(pi**2) * end))
    print(f"relative L2 error after {steps} steps: {error:.1e}, with {u.num_parameters} parameters")
    return error


if __name__ == "__main__":
    main()
