"""The rows for the plate and the beam. An ansatz meets their Dirichlet conditions exactly."""

from functools import cache
from typing import Any

import numpy as np
from pgkinn_ufl.forms.elasticity import stress
from pgkinn_ufl.forms.hyperelasticity import neo_hookean_energy

import pgkinn_ufl as pg
from benchmarks import problems
from benchmarks.paper import methods
from benchmarks.paper.boundary import Boundary, BoundaryLoss, kelvin
from benchmarks.paper.laplace import DEGREE, FINER, P_MAX
from benchmarks.paper.methods import Gauge, Network
from benchmarks.paper.training import Run
from pgkinn_ufl import div, ds, dx, forms, grad, inner, meshes

E, NU, PULL = 1000, 0.3, 100
RADIUS = 5  # of the hole; it gives the plate's strong residual the unit of a stress
SIDES = ("left", "bottom", "right", "top", "hole")


@cache
def _reference(name: str) -> Any:
    return getattr(problems, name)().reference()


def _mises(u: Any) -> Any:
    return forms.von_mises(u, E, NU, True)


def _plate(element: Network) -> tuple[Any, Any, Any, Any]:
    mesh, exact = pg.read_mesh(meshes.path("plate_with_hole")), _reference("plate")
    w, x = methods.network(mesh, element((2,))), pg.SpatialCoordinate(mesh)
    u = pg.as_vector([x[0] * w[0], x[1] * w[1]]) / 20
    return mesh, w, u, Gauge(mesh).of(L2=(u, exact), Mises=(_mises(u), _mises(exact)))


def plate_petrov_galerkin(element: Network) -> Run:
    mesh, w, u, errors = _plate(element)
    V = pg.functionspace(mesh, ("HatBubble", P_MAX, (2,)))
    v = pg.TestFunction(V)
    work = inner(stress(u, E, NU, True), grad(v)) * dx(degree=DEGREE) - PULL * v[0] * ds("right")
    bcs = [pg.dirichletbc(0, "left", V.sub(0)), pg.dirichletbc(0, "bottom", V.sub(1))]
    return Run(methods.petrov_galerkin(work, w, bcs), errors)


def plate_energy(element: Network) -> Run:
    """Simpson's rule has points on the loaded edge; a KAN hides strain outside Gauss's."""
    _, w, u, errors = _plate(element)
    density = inner(stress(u, E, NU, True), grad(u)) / 2
    loss, validation = (
        methods.energy(density * measure - PULL * u[0] * ds("right", 12), w)
        for measure in (dx(degree=6, scheme="simpson"), dx(degree=FINER))
    )
    return Run(loss, errors, validation)


def plate_strong(element: Network) -> Run:
    mesh, w, u, errors = _plate(element)
    sigma = stress(u, E, NU, True) / PULL
    traction = sigma * pg.FacetNormal(mesh)
    terms = [
        (RADIUS * div(sigma), dx(degree=DEGREE)),
        (traction - pg.as_vector([1, 0]), ds("right")),
        (traction, ds(("top", "hole"))),
        (sigma[0, 1], ds(("left", "bottom"))),
    ]
    return Run(methods.strong(terms, w), errors)


def plate_boundary_integral(element: Network) -> Run:
    mesh, exact = pg.read_mesh(meshes.path("plate_with_hole")), _reference("plate")
    w = methods.network(mesh, element((2,)))
    boundary = Boundary(mesh, SIDES, kelvin(2 * mesh.diameter, E, NU))
    fixed = np.column_stack([boundary.place == "left", boundary.place == "bottom"])
    known = np.outer(boundary.place == "right", [PULL, 0.0])
    loss = BoundaryLoss(boundary, methods.value_and_flux(w, stress(w, E, NU, True)), fixed, known)
    gauge, step = Gauge(mesh), 1e-20
    slopes = [loss.interior(gauge.x + 1j * step * axis) for axis in np.eye(2)]

    def mises() -> np.ndarray:
        (xx, yx), (xy, yy) = (slope().imag.T / step for slope in slopes)
        a, b = E / (1 - NU**2) * (xx + NU * yy), E / (1 - NU**2) * (yy + NU * xx)
        return np.sqrt(a**2 - a * b + b**2 + 3 * (E / (2 + 2 * NU) * (xy + yx)) ** 2)

    return Run(loss, gauge.of(L2=(lambda: slopes[0]().real, exact), Mises=(mises, _mises(exact))))


def _beam(element: Network, cells: tuple[int, int]) -> tuple[Any, Any, Any, Any]:
    mesh = pg.create_rectangle(((0, 0), (4, 1)), cells, "quadrilateral")
    w = methods.network(mesh, element((2,)))
    u = pg.SpatialCoordinate(mesh)[0] / 4 * w
    gauge = Gauge(pg.read_mesh(meshes.path("beam")))
    return mesh, w, u, gauge.of(L2=(u, _reference("beam")))


def beam_petrov_galerkin(element: Network) -> Run:
    mesh, w, u, errors = _beam(element, (32, 8))
    V = pg.functionspace(mesh, ("HatBubble", P_MAX, (2,)))
    v, F = pg.TestFunction(V), pg.variable(pg.Identity(2) + grad(u))
    piola = pg.diff(neo_hookean_energy(F, E, NU), F)
    work = inner(piola, grad(v)) * dx(degree=7) + 5 * v[1] * ds("right")
    return Run(methods.petrov_galerkin(work, w, [pg.dirichletbc(0, "left", V)]), errors)


def beam_energy(scheme: str, element: Network) -> Run:
    """64 x 64 random points, or a grid of 121 x 31."""
    cells, degree, finer = ((1, 1), 126, 199) if scheme == "monte_carlo" else ((4, 1), 30, 99)
    _, w, u, errors = _beam(element, cells)
    density = neo_hookean_energy(pg.Identity(2) + grad(u), E, NU)
    loss, validation = (
        methods.energy(density * dx(None, *rule) + 5 * u[1] * ds("right", *rule), w)
        for rule in ((degree, scheme), (finer, "gauss"))
    )
    return Run(loss, errors, validation)
