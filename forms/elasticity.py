"""-div sigma = f, with sigma = 2 mu eps + lambda tr(eps) I and eps = sym(grad u)"""

from typing import Any

from pgkinn_ufl import Identity, dx, grad, inner, sqrt, sym, tr


def lame(E: Any, nu: Any, plane_stress: bool = False) -> tuple[Any, Any]:
    """mu and lambda. In 2D the default is plane strain."""
    return E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - nu if plane_stress else 1 - 2 * nu))


def stress(u: Any, E: Any, nu: Any, plane_stress: bool = False) -> Any:
    mu, lam = lame(E, nu, plane_stress)
    strain = sym(grad(u))
    return 2 * mu * strain + lam * tr(strain) * Identity(len(u))


def von_mises(u: Any, E: Any, nu: Any, plane_stress: bool = False) -> Any:
    """In plane strain it includes the stress across the plane."""
    sigma = stress(u, E, nu, plane_stress)
    across = nu * tr(sigma) if len(u) == 2 and not plane_stress else 0
    return sqrt(1.5 * (inner(sigma, sigma) + across**2) - 0.5 * (tr(sigma) + across) ** 2)


def linear_elasticity(u: Any, v: Any, E: Any, nu: Any, plane_stress: bool = False) -> Any:
    """The form a(u, v). The load is dot(f, v) * dx, plus dot(t, v) * ds(where) for a traction."""
    return inner(stress(u, E, nu, plane_stress), sym(grad(v))) * dx
