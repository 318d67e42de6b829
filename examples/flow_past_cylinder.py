"""Steady flow past a cylinder at Reynolds number 20: Schaefer and Turek's benchmark 2D-1.

    (u . grad) u - 0.001 lap u + grad p = 0,  div u = 0

in a channel with a parabolic inflow, no slip on the walls and the cylinder, and a free outflow.
The reference values are drag 5.579535, lift 0.010619 and pressure difference 0.117520.
"""

import pgkinn_ufl as pg
from pgkinn_ufl import Identity, as_vector, ds, forms, grad, meshes


def main(quick: bool = False):
    mesh = pg.read_mesh(meshes.path("cylinder_channel"))
    W = pg.functionspace(mesh, pg.mixed_element([pg.KAN((2,)), pg.KAN()]))
    Z = pg.functionspace(mesh, pg.mixed_element([("Lagrange", 4, (2,)), ("Lagrange", 3)]))
    w, z, y = pg.Function(W), pg.TestFunction(Z), pg.SpatialCoordinate(mesh)[1]

    inflow = as_vector([1.2 * y * (0.41 - y) / 0.41**2, 0])
    bcs = [
        pg.dirichletbc(inflow, "inlet", W.sub(0)),
        pg.dirichletbc(0, ("walls", "cylinder"), W.sub(0)),
    ]
    equation = forms.navier_stokes(w, z, 1e-3) == 0
    if quick:  # the same form by finite elements, for the network takes minutes
        w = pg.solve_fem(equation, w, bcs=bcs, degree=3)
    else:
        print(pg.solve(equation, w, bcs=bcs, tol=3e-4).report)

    u, p = pg.split(w)
    traction = (p * Identity(2) - 1e-3 * (grad(u) + grad(u).T)) * pg.FacetNormal(mesh)
    drag, lift = (500 * pg.assemble_scalar(traction[i] * ds("cylinder")) for i in range(2))
    front, back = p([[0.15, 0.2], [0.25, 0.2]])
    print(f"drag {drag:.6f}, lift {lift:.6f}, pressure difference {front - back:.6f}")
    pg.write("cylinder.vtu", velocity=u, pressure=p)
    return drag, lift, front - back


if __name__ == "__main__":
    main()
