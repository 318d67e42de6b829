"""-div sigma = f, with sigma = 2 mu sym(grad u) - p I and div u + p / lambda = 0"""

from typing import Any

from pgkinn_ufl import Identity, div, dx, grad, inner, split, sym


def incompressible_stress(w: Any, E: Any, nu: Any) -> Any:
    u, p = split(w)
    return E / (1 + nu) * sym(grad(u)) - p * Identity(len(u))


def incompressible_elasticity(w: Any, z: Any, E: Any, nu: Any) -> Any:
    """The form a(w, z), for w = (u, p) and z = (v, q) on mixed spaces; in 2D, plane strain.

    It does not lock, and holds for 0 < nu <= 0.5. Loads are those of `linear_elasticity`.
    """
    (u, p), (v, q) = split(w), split(z)
    compliance = (1 + nu) * (1 - 2 * nu) / (E * nu)  # 1 / lambda
    return (inner(incompressible_stress(w, E, nu), grad(v)) - q * (div(u) + compliance * p)) * dx
