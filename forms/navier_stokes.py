"""(u . grad) u - nu lap u + grad p = f, div u = 0"""

from typing import Any

from pgkinn_ufl.forms.stokes import stokes

from pgkinn_ufl import dot, dx, grad, split


def navier_stokes(w: Any, z: Any, nu: Any) -> Any:
    """The steady residual of the Function w = (u, p), tested with z = (v, q).

    Subtract dot(f, v) * dx, and solve F == 0. The pressure is per unit density. A boundary
    without a condition is an outflow: nu du/dn = p n.
    """
    u, v = split(w)[0], split(z)[0]
    return stokes(w, z, nu) + dot(grad(u) * u, v) * dx
