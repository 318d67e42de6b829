"""One network for a plate with any hole radius in [2, 8] and any top traction in [-100, 100].

-div sigma(u) = 0 in plane stress on a quarter of the plate, with a traction of 100 on the right.
The mesh has a hole of radius 5, and a map moves it. The picture is the stress concentration.
"""

import matplotlib.pyplot as plt
import numpy as np

import pgkinn_ufl as pg
from pgkinn_ufl import dot, ds, forms, meshes, sqrt

E, NU, PULL = 1000, 0.3, 100


def posed():
    radius, top = pg.Parameter("radius", (2, 8)), pg.Parameter("top", (-100, 100))
    unmoved = pg.read_mesh(meshes.path("plate_with_hole"))
    x = pg.SpatialCoordinate(unmoved)
    r, inside = sqrt(dot(x, x)), (1 - x[0] ** 2 / 400) * (1 - x[1] ** 2 / 400)
    follows = inside / (inside + (r - 5) / 15)  # one at the hole, zero at the outer edges
    mesh = unmoved.mapped(x * (1 + (radius - 5) * follows / r))

    U = pg.functionspace(mesh, pg.KAN(shape=(2,)))
    u, v = pg.TrialFunction(U), pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 4, (2,))))
    a = forms.linear_elasticity(u, v, E, NU, plane_stress=True)
    load = PULL * v[0] * ds("right") + top * v[1] * ds("top")
    return a == load, [pg.dirichletbc(0, "left", U.sub(0)), pg.dirichletbc(0, "bottom", U.sub(1))]


def peak(mises, radius, top):
    """The largest stress around the hole, where it is highest."""
    angle = np.linspace(0, np.pi / 2, 91)
    hole = radius * np.column_stack([np.cos(angle), np.sin(angle)])
    return pg.evaluate(mises, hole, {"radius": radius, "top": top}).max()


def main(quick: bool = False):
    equation, bcs = posed()
    uh = pg.solve(equation, bcs=bcs, tol=0.1 if quick else 1e-3)
    print(uh.report)
    mises = forms.von_mises(uh, E, NU, plane_stress=True)

    radii = np.linspace(2, 8, 7 if quick else 61)
    figure, axes = plt.subplots()
    for top in (-100, 0, 100):
        axes.plot(radii, [peak(mises, r, top) / PULL for r in radii], label=f"top traction {top}")
    axes.set(xlabel="hole radius", ylabel="peak Mises stress / pull")
    axes.legend()
    figure.savefig("stress_concentration.png")
    plt.close(figure)

    values = {"radius": 6.7, "top": -35.0}
    fem = pg.solve_fem(equation, bcs=bcs, parameters=values)
    error = abs(peak(mises, **values) / peak(forms.von_mises(fem, E, NU, True), **values) - 1)
    print(f"peak stress at {values}, against finite elements: {error:.1e}")
    return error


if __name__ == "__main__":
    main()
