"""Why a modulus is found from the weak residual, and not by minimising the energy.

With the displacement u given, the energy is E times a positive number, less a constant: its
minimum is at E = 0. The weak residual keeps the load in every equation, and vanishes at the truth.
"""

import warnings

import pgkinn_ufl as pg
from pgkinn_ufl import as_vector, div, dot, ds, dx, forms, grad, inner, sin, sym


def main(quick: bool = False):
    mesh = pg.create_unit_square(6, 6)
    x, normal = pg.SpatialCoordinate(mesh), pg.FacetNormal(mesh)
    truth = 2 + sin(3 * x[0]) * x[1]
    u = 0.01 * as_vector([x[0] + x[1] ** 2 / 4, x[0] * x[1] / 5 - x[1] / 3])
    stress = forms.stress(u, truth, 0.3)

    def work(v):
        return -dot(div(stress), v) * dx + dot(stress * normal, v) * ds

    space = pg.functionspace(mesh, pg.KAN())
    E = pg.Function(space, bounds=(0, None), name="E").interpolate(2)
    energy = inner(forms.stress(u, E, 0.3), sym(grad(u))) / 2 * dx - work(u)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.ConvergenceWarning)  # it has no minimum above zero
        pg.minimize(energy, E, max_iterations=50)
    collapsed = pg.assemble_scalar(E * dx) / pg.assemble_scalar(truth * dx)

    E = pg.Function(space, bounds=(0, None), name="E").interpolate(2)
    v = pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 3, (2,))))
    pg.solve(forms.linear_elasticity(u, v, E, 0.3) - work(v) == 0, E)
    error = pg.relative_error(E, truth)
    print(f"the energy leaves {collapsed:.1e} of the modulus; the residual finds it to {error:.1e}")
    return collapsed, error


if __name__ == "__main__":
    main()
