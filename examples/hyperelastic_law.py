"""Learn a strain energy psi(I1, J) from one deformed plate and its load: Div dpsi/dF = 0.

The displacements are those of a Neo-Hookean plate with a hole, by finite elements on a finer mesh.
Nothing is known of the reactions, so the test functions vanish where the plate is held.
"""

import sympy

import pgkinn_ufl as pg
from pgkinn_ufl import Identity, det, diff, ds, dx, forms, grad, inner, meshes, variable

E, NU, PULL = 1000, 0.3, 120


def held(space):
    return [pg.dirichletbc(0, "left", space.sub(0)), pg.dirichletbc(0, "bottom", space.sub(1))]


def main(quick: bool = False):
    mesh = pg.read_mesh(meshes.path("plate_with_hole"))
    V = pg.functionspace(mesh, ("Lagrange", 2, (2,)))
    w, v = pg.Function(V), pg.TestFunction(V)
    load = PULL * v[0] * ds("right")
    equation = forms.neo_hookean(w, v, E, NU) - load == 0
    u = pg.solve_fem(equation, w, bcs=held(V), degree=2 if quick else 3, refine=1)

    F = variable(Identity(2) + grad(u))
    psi = pg.Function(pg.functionspace(mesh, pg.KAN(inputs=[inner(F, F), det(F)])), name="psi")
    pg.solve(inner(diff(psi, F), grad(v)) * dx - load == 0, psi, bcs=held(V))
    print(psi.report)

    error = pg.relative_error(diff(psi, F), diff(forms.neo_hookean_energy(F, E, NU), F))
    print("psi =", sympy.expand(psi.to_sympy(*sympy.symbols("I1 J"))).evalf(6))
    print(f"relative L2 error of the stress: {error:.1e}")
    pg.plot(psi, "energy_edges.png", edges=True)
    return error


if __name__ == "__main__":
    main()
