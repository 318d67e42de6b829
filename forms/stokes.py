"""-nu lap u + grad p = f, div u = 0"""

from typing import Any

from pgkinn_ufl import div, dx, grad, inner, split


def stokes(w: Any, z: Any, nu: Any = 1) -> Any:
    """The form a(w, z), for w = (u, p) and z = (v, q) on mixed spaces.

    The load is dot(f, v) * dx. A boundary without a condition is an outflow: nu du/dn = p n.
    """
    (u, p), (v, q) = split(w), split(z)
    return (nu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
