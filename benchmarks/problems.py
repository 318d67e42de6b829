"""The forward benchmark problems. Each function builds one, on the element it is given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import pgkinn_ufl as pg
from pgkinn_ufl import (
    atan2,
    cos,
    cosh,
    div,
    dot,
    ds,
    dx,
    exp,
    forms,
    grad,
    inner,
    ln,
    meshes,
    pi,
    sin,
    sinh,
    sqrt,
)


@dataclass
class Case:
    equation: Any
    bcs: list[Any]
    reference: Callable[[], Any]  # the exact solution, or one by much finer finite elements
    unknown: Any = None
    # Further relative errors, of the solution and the reference.
    extras: dict[str, Callable[[Any, Any], float]] = field(default_factory=dict)

    def solve(self, **settings: Any) -> Any:
        return pg.solve(self.equation, self.unknown, bcs=self.bcs, **settings)


def _spaces(
    mesh: Any, element: Any, shape: tuple[int, ...] = (), degree: int = 4
) -> tuple[Any, ...]:
    mesh = pg.read_mesh(meshes.path(mesh)) if isinstance(mesh, str) else mesh
    U = pg.functionspace(mesh, element(shape))
    V = pg.functionspace(mesh, ("Lagrange", degree, shape))
    return U, pg.TrialFunction(U), pg.TestFunction(V), pg.SpatialCoordinate(mesh)


def _laplace(mesh: Any, element: Any, solution: Any, where: Any = "boundary") -> Case:
    U, u, v, x = _spaces(mesh, element)
    exact = solution(x)
    bcs = [pg.dirichletbc(exact, where, U)]
    return Case(inner(grad(u), grad(v)) * dx == 0, bcs, lambda: exact)


def _opening(x: Any) -> Any:
    return dot(x, x) ** 0.25 * sin(atan2(x[1], x[0]) / 2)


def _low_rank(x: Any) -> Any:
    return sin(x[0]) * sinh(x[1]) + cos(x[0]) * cosh(x[1])


def _source_at(a: float, b: float) -> Callable[[Any], Any]:
    return lambda x: ln((x[0] - a) ** 2 + (x[1] - b) ** 2)


def crack(element: Any = pg.KAN) -> Case:
    return _laplace("crack", element, _opening)


def crack_free_faces(element: Any = pg.KAN) -> Case:
    return _laplace("crack", element, _opening, "outer")


def koch(element: Any = pg.KAN) -> Case:
    return _laplace("koch", element, _low_rank)


def flower(element: Any = pg.KAN) -> Case:
    return _laplace("flower", element, _low_rank)


def koch_source(element: Any = pg.KAN) -> Case:
    return _laplace("koch", element, _source_at(1.9, 0.3))


def flower_source(element: Any = pg.KAN) -> Case:
    return _laplace("flower", element, _source_at(2.2, 1.9))


def square_source(element: Any = pg.KAN) -> Case:
    return _laplace(pg.create_unit_square(4, 4), element, _source_at(1.2, 0.7))


def poisson(element: Any = pg.KAN, cells: int = 4, degree: int = 4) -> Case:
    U, u, v, x = _spaces(pg.create_unit_square(cells, cells), element, degree=degree)
    exact = sin(2 * pi * x[0]) * sin(2 * pi * x[1])
    equation = inner(grad(u), grad(v)) * dx == 8 * pi**2 * exact * v * dx
    return Case(equation, [pg.dirichletbc(0, "boundary", U)], lambda: exact)


def plate(element: Any = pg.KAN) -> Case:
    U, u, v, _ = _spaces("plate_with_hole", element, (2,))
    equation = forms.linear_elasticity(u, v, 1000, 0.3, True) == 100 * v[0] * ds("right")
    bcs = [pg.dirichletbc(0, "left", U.sub(0)), pg.dirichletbc(0, "bottom", U.sub(1))]

    def mises(*fields: Any) -> float:
        return pg.relative_error(*(forms.von_mises(w, 1000, 0.3, True) for w in fields))

    reference = lambda: pg.solve_fem(equation, bcs=bcs, degree=6, refine=1)  # noqa: E731
    return Case(equation, bcs, reference, extras={"Mises": mises})


def beam(element: Any = pg.KAN) -> Case:
    def posed(mesh: Any, element: Any) -> tuple[Any, Any, Any]:
        U, _, v, _ = _spaces(mesh, element, (2,))
        u = pg.Function(U)
        equation = forms.neo_hookean(u, v, 1000, 0.3) + 5 * v[1] * ds("right") == 0
        return equation, u, [pg.dirichletbc(0, "left", U)]

    def reference() -> Any:
        # Graded toward the corners, but not so far that cells invert.
        mesh = pg.create_unit_square(24, 14, "quadrilateral").mapped(_toward_corners)
        equation, u, bcs = posed(mesh, lambda shape: ("Lagrange", 5, shape))
        return pg.solve_fem(equation, u, bcs=bcs)

    equation, u, bcs = posed("beam", element)
    return Case(equation, bcs, reference, u)


def _toward_corners(x: np.ndarray) -> np.ndarray:
    return [[4], [1]] * (0.01 * x + 0.99 * x**3 * (10 - 15 * x + 6 * x**2))


def nafems_t4(element: Any = pg.KAN) -> Case:
    U, u, v, _ = _spaces("nafems_t4", element)
    equation = 52 * inner(grad(u), grad(v)) * dx + 750 * u * v * ds(("right", "top")) == 0
    extras = {"T(0.6, 0.2)": lambda uh, _: abs(uh([[0.6, 0.2]])[0] / 18.2538 - 1)}
    return Case(equation, [pg.dirichletbc(100, "bottom", U)], lambda: None, extras=extras)


def l_shape(element: Any = pg.KAN) -> Case:
    U, u, v, _ = _spaces("l_shape", element)
    a = inner(grad(u), grad(v)) * dx
    extras = {"energy": lambda uh, _: abs(pg.assemble_scalar(a(uh, uh)) / 0.2140758 - 1)}
    return Case(a == v * dx, [pg.dirichletbc(0, "boundary", U)], lambda: None, extras=extras)


def eriksson_johnson(element: Any = pg.KAN, eps: float = 0.01) -> Case:
    U, u, v, x = _spaces(pg.create_unit_square(8, 8), element)
    r1, r2 = ((1 + sign * np.sqrt(1 + 4 * pi**2 * eps**2)) / (2 * eps) for sign in (1, -1))
    along = (exp(r1 * (x[0] - 1)) - exp(r2 * (x[0] - 1))) / (np.exp(-r1) - np.exp(-r2))
    bcs = [pg.dirichletbc(0, "boundary", U), pg.dirichletbc(sin(pi * x[1]), "left", U)]
    a = forms.diffusion_advection_reaction(u, v, eps, pg.as_vector([1, 0]))
    return Case(a == 0, bcs, lambda: sin(pi * x[1]) * along)


def inclusion(element: Any = pg.KAN, contrast: float = 1000) -> Case:
    """A disc of radius 0.5 in a uniform gradient."""
    U, u, v, x = _spaces("inclusion", element)
    outside = x[0] * (1 + (1 - contrast) / (1 + contrast) * 0.25 / dot(x, x))
    exact = pg.conditional(dot(x, x) < 0.25, 2 * x[0] / (1 + contrast), outside)
    flux = inner(grad(u), grad(v))
    a = flux * dx("matrix") + contrast * flux * dx("inclusion")
    return Case(a == 0, [pg.dirichletbc(outside, "boundary", U)], lambda: exact)


def general_operator(element: Any = pg.KAN) -> Case:
    U, u, v, x = _spaces("disc_with_hole", element)
    exact = sin(2 * x[0] + x[1]) * exp(x[0] * x[1] / 2) + 1 / (4 + x[0] + x[1] ** 2)
    kappa = pg.as_matrix([[2 + x[0] ** 2, 0.5 + 0.2 * x[1]], [-0.3, 1.5 + 0.5 * sin(x[0])]])
    b, c = pg.as_vector([3 - x[1], 1 + x[0]]), 2 + cos(x[1])
    flux = kappa * grad(exact)
    load = (-div(flux) + dot(b, grad(exact)) + c * exact) * v * dx
    load += dot(flux, pg.FacetNormal(U.mesh)) * v * ds("hole")
    a = forms.diffusion_advection_reaction(u, v, kappa, b, c)
    return Case(a == load, [pg.dirichletbc(exact, "outer", U)], lambda: exact)


def nonlinear_diffusion(element: Any = pg.KAN) -> Case:
    U, _, v, x = _spaces("disc_with_hole", element)
    u, exact = pg.Function(U), 2 * sin(x[0] + x[1] ** 2) + sqrt(3 + x[0] * x[1])

    def flux(w: Any) -> Any:
        return (1 + w**2) * grad(w)

    residual = dot(flux(u), grad(v)) * dx + div(flux(exact)) * v * dx
    return Case(residual == 0, [pg.dirichletbc(exact, "boundary", U)], lambda: exact, u)


def cube(element: Any = pg.KAN) -> Case:
    U, u, v, x = _spaces(pg.create_unit_cube(3, 3, 3), element, degree=3)
    exact = sin(pi * x[0] * x[1] + 2 * x[2]) + 1 / sqrt(
        dot(x + 0.5 * pg.as_vector([1, 1, 1]), x) + 1
    )
    equation = inner(grad(u), grad(v)) * dx == -div(grad(exact)) * v * dx
    return Case(equation, [pg.dirichletbc(exact, "boundary", U)], lambda: exact)
