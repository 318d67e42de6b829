"""Find Young's modulus in a pulled plate from noisy displacements: -div sigma(u, E) = 0.

A disc is five times as stiff as the plate. The measurements come from finite elements on a mesh
that follows the disc, on a 100 x 100 grid, with 1% noise. The mesh that inverts them knows no disc.
"""

import numpy as np

import pgkinn_ufl as pg
from pgkinn_ufl import ds, dx, forms, meshes

PLATE, DISC, NU, PULL = 200.0, 1000.0, 0.3, 1.0


def supports(target):
    return [pg.dirichletbc(0, "left", target.sub(0)), pg.dirichletbc(0, "bottom", target.sub(1))]


def measure(side, seed):
    mesh = pg.read_mesh(meshes.path("inclusion"))
    V = pg.functionspace(mesh, ("Lagrange", 4, (2,)))
    u, v = pg.TrialFunction(V), pg.TestFunction(V)
    work = pg.inner(forms.stress(u, 1, NU, plane_stress=True), pg.sym(pg.grad(v)))
    a = PLATE * work * dx("matrix") + DISC * work * dx("inclusion")
    exact = pg.solve_fem(a == PULL * v[0] * ds("right"), bcs=supports(V), refine=1)
    points = np.stack(np.meshgrid(*[np.linspace(-1, 1, side)] * 2), axis=-1).reshape(-1, 2)
    values = exact(points)
    sigma = 0.01 * np.sqrt(np.mean(values**2))
    return points, values + sigma * np.random.default_rng(seed).normal(size=values.shape), sigma


def identify(points, values, sigma, element, cells=20, **settings):
    mesh = pg.create_rectangle(((-1, -1), (1, 1)), (cells, cells), "quadrilateral")
    u = pg.Function(pg.functionspace(mesh, pg.KAN(shape=(2,))), name="u")
    E = pg.Function(pg.functionspace(mesh, element), bounds=(0, None), name="E")
    v = pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 2, (2,))))
    F = forms.linear_elasticity(u, v, E, NU, plane_stress=True) - PULL * v[0] * ds("right")
    data = pg.Observation(u, points, values, sigma)
    return pg.solve(F == 0, [u, E], bcs=supports(u), data=data, **settings)[1]


def mean_in_disc(E):
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (100_000, 2))
    return E(points[np.linalg.norm(points, axis=1) < 0.5]).mean()


def main(quick: bool = False):
    """The disc's edge is a kink that a network resolves only slowly, hence the large tol."""
    cells = 10 if quick else 20
    network = pg.KAN(grid=cells, degree=1)
    E = identify(*measure(100, seed=0), network, cells, regularization="tv", tol=0.1)
    mean = mean_in_disc(E)
    print(E.report, f"mean modulus of the disc: {mean:.0f}, and in truth {DISC:.0f}", sep="\n")
    pg.plot(E, "modulus.png")
    return abs(mean / DISC - 1)


if __name__ == "__main__":
    main()
