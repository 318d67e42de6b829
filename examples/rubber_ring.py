"""A thick ring of nearly incompressible rubber under inner pressure, in plane strain.

    -div(2 mu sym(grad u) - p I) = 0,  div u + p / lambda = 0,  nu = 0.49999

Nothing holds the ring, so the solver removes its rigid motions. Lame's solution is exact.
"""

import numpy as np

import pgkinn_ufl as pg
from pgkinn_ufl import dot, ds, forms

E, NU, INNER, OUTER = 10.0, 0.49999, 1.0, 2.0
RING = f"""
SetFactory("OpenCASCADE");
Disk(1) = {{0, 0, 0, {OUTER}}};
Disk(2) = {{0, 0, 0, {INNER}}};
BooleanDifference(3) = {{ Surface{{1}}; Delete; }}{{ Surface{{2}}; Delete; }};
"""


def main(quick: bool = False):
    with open("ring.geo", "w") as file:
        file.write(RING)
    mesh = pg.read_mesh("ring.geo", size=0.8, order=6)
    W = pg.functionspace(mesh, pg.mixed_element([pg.KAN((2,)), pg.KAN()]))
    Z = pg.functionspace(mesh, pg.mixed_element([("Lagrange", 4, (2,)), ("Lagrange", 3)]))
    w, z, x = pg.TrialFunction(W), pg.TestFunction(Z), pg.SpatialCoordinate(mesh)

    bore = ds(lambda x: np.hypot(*x) < 1.01 * INNER)
    load = -dot(pg.FacetNormal(mesh), pg.split(z)[0]) * bore
    wh = pg.solve(forms.incompressible_elasticity(w, z, E, NU) == load, tol=0.1 if quick else 1e-5)
    print(wh.report)

    u, p = pg.split(wh)
    mean_stress = INNER**2 / (OUTER**2 - INNER**2)
    exact = (1 + NU) / E * mean_stress * (1 - 2 * NU + OUTER**2 / dot(x, x)) * x
    errors = pg.relative_error(u, exact, "H1"), pg.relative_error(p, -2 * NU * mean_stress)
    print(f"relative error: displacement {errors[0]:.1e} (H1), pressure {errors[1]:.1e} (L2)")
    pg.plot(forms.incompressible_stress(wh, E, NU)[0, 0], "ring.png", displacement=u)
    return errors


if __name__ == "__main__":
    main()
