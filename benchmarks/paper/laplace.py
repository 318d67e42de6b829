"""The rows for Laplace's equation: the crack, the Koch snowflake and the flower."""

from typing import Any

import numpy as np

import pgkinn_ufl as pg
from benchmarks import problems
from benchmarks.paper import methods
from benchmarks.paper.boundary import Boundary, BoundaryLoss, laplace
from benchmarks.paper.methods import Gauge, Network
from benchmarks.paper.training import Run
from pgkinn_ufl import div, ds, dx, grad, inner, meshes
from pgkinn_ufl.compiler.kernel import compile_scalars
from pgkinn_ufl.mesh.refine import split_at

DEGREE, FINER = 8, 13  # of the rules on triangles: 16 points to train on, 37 to validate
P_MAX = 2
# The paper omits these; docs/paper.md says how they were chosen.
PENALTIES = {"strong": 500.0, "energy": 1e4, "weak": 0.01}


def _posed(name: str, element: Network, graded: bool = True) -> tuple[Any, Any, Any, list[Any]]:
    """The crack's network has the angle as a third input, and its cells shrink toward the tip."""
    mesh = pg.read_mesh(meshes.path(name))
    if name == "crack" and graded:
        mesh = split_at(mesh, np.linalg.norm(mesh.points, axis=1).argmin(keepdims=True), [0.3] * 3)
    x = pg.SpatialCoordinate(mesh)
    exact = (problems._opening if name == "crack" else problems._low_rank)(x)
    inputs = [x[0], x[1], pg.atan2(x[1], x[0])] if name == "crack" else None
    u = methods.network(mesh, element(inputs=inputs))
    return mesh, u, exact, [pg.dirichletbc(exact, "boundary", u)]


def petrov_galerkin(name: str, element: Network) -> Run:
    mesh, u, exact, bcs = _posed(name, element)
    v = pg.TestFunction(pg.functionspace(mesh, ("HatBubble", P_MAX)))
    residual = inner(grad(u), grad(v)) * dx(degree=DEGREE)
    loss = methods.petrov_galerkin(residual, u, bcs, PENALTIES["weak"])
    return Run(loss, Gauge(mesh).of(L2=(u, exact)))


def energy(name: str, element: Network) -> Run:
    mesh, u, exact, bcs = _posed(name, element)
    loss, validation = (
        methods.energy(inner(grad(u), grad(u)) / 2 * dx(degree=d), u, bcs, PENALTIES["energy"])
        for d in (DEGREE, FINER)
    )
    return Run(loss, Gauge(mesh).of(L2=(u, exact)), validation)


def strong(name: str, element: Network) -> Run:
    mesh, u, exact, bcs = _posed(name, element)
    loss = methods.strong((div(grad(u)), dx(degree=DEGREE)), u, bcs, PENALTIES["strong"])
    return Run(loss, Gauge(mesh).of(L2=(u, exact)))


def boundary_integral(name: str, element: Network) -> Run:
    mesh, u, exact, _ = _posed(name, element, graded=False)
    boundary = Boundary(mesh, ["boundary"], laplace(2 * mesh.diameter))
    known = compile_scalars(list(exact.components.flat)).stacked(boundary.points).numpy().T
    fixed = np.ones(known.shape, dtype=bool)
    loss = BoundaryLoss(boundary, methods.value_and_flux(u, grad(u)), fixed, known)
    gauge = Gauge(mesh)
    return Run(loss, gauge.of(L2=(loss.interior(gauge.x), exact)))


def two_halves(name: str, element: Network) -> Run:
    """The crack's CPINN, with the paper's six weights. The lower half is mirrored upward."""
    whole = getattr(problems, name)().reference()
    half = pg.create_rectangle(((-1, 0), (1, 1)), (16, 8), "quadrilateral")
    exact = problems._opening(pg.SpatialCoordinate(half))
    upper, lower = (methods.network(half, element()) for _ in range(2))

    def is_ligament(p: np.ndarray) -> np.ndarray:
        return (p[1] < 1e-9) & (p[0] > -1e-9)

    def is_held(p: np.ndarray) -> np.ndarray:
        return (p[1] > 1 - 1e-9) | (abs(p[0]) > 1 - 1e-9) | ((p[1] < 1e-9) & (p[0] < 1e-9))

    joint = pg.as_vector([upper - lower, upper.dx(1) + lower.dx(1)])
    terms = [
        (pg.as_vector([div(grad(upper)), div(grad(lower))]), dx(degree=7)),
        (10**0.5 * joint, ds(is_ligament, degree=7)),
    ]
    bcs = [pg.dirichletbc(exact, is_held, upper), pg.dirichletbc(-exact, is_held, lower)]
    loss = methods.strong(terms, [upper, lower], bcs, 50.0)
    gauge = Gauge(whole.mesh)
    folded = np.column_stack([gauge.x[:, 0], abs(gauge.x[:, 1])])
    values = lambda: np.where(gauge.x[:, 1] > 0, upper(folded), lower(folded))  # noqa: E731
    return Run(loss, gauge.of(L2=(values, whole)))
