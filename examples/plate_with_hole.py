"""A quarter of a plate with a hole, pulled in plane stress.

-div sigma(u) = 0, with a traction of 100 on the right edge and symmetry on the left and bottom.
"""

import pgkinn_ufl as pg
from pgkinn_ufl import ds, forms, meshes


def main(quick: bool = False) -> tuple[float, float]:
    mesh = pg.read_mesh(meshes.path("plate_with_hole"))
    U = pg.functionspace(mesh, pg.KAN(shape=(2,)))
    V = pg.functionspace(mesh, ("Lagrange", 4, (2,)))
    u, v = pg.TrialFunction(U), pg.TestFunction(V)

    material = {"E": 1000, "nu": 0.3, "plane_stress": True}
    equation = forms.linear_elasticity(u, v, **material) == 100 * v[0] * ds("right")
    bcs = [pg.dirichletbc(0, "left", U.sub(0)), pg.dirichletbc(0, "bottom", U.sub(1))]
    uh = pg.solve(equation, bcs=bcs, tol=1e-3 if quick else 1e-5)
    print(uh.report)

    reference = pg.solve_fem(equation, bcs=bcs, degree=4 if quick else 7)
    mises, reference_mises = (forms.von_mises(w, **material) for w in (uh, reference))
    print(pg.compare(mises, reference_mises, "plate_with_hole.png"))
    peak = float(pg.evaluate(mises, [[0, 5]])[0])
    print(f"peak stress: {peak:.2f}")
    return pg.relative_error(uh, reference), peak


if __name__ == "__main__":
    main()
