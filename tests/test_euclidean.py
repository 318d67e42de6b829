"""The paper's Algorithm 1, against its loss written out by hand."""

import itertools

import numpy as np
import pytest
import torch
from numpy.polynomial import Legendre, Polynomial, legendre

import pgkinn_ufl as pg
from pgkinn_ufl import ds, dx, grad, inner

NX, NY, HX, HY = 3, 2, 0.5, 0.25
P_MAX, GAUSS = 2, 5
PAPER = {"loss": "euclidean", "optimizer": "adam+lbfgs", "adapt": False, "progress": False}


def posed():
    mesh = pg.create_rectangle(((0, 0), (NX * HX, NY * HY)), (NX, NY), "quadrilateral")
    w = pg.Function(pg.functionspace(mesh, pg.KAN(hidden=[3], grid=4, degree=3)))
    random = torch.Generator().manual_seed(1)
    w.module.set_vector(0.5 * torch.randn(w.num_parameters, generator=random, dtype=torch.float64))
    V = pg.functionspace(mesh, ("HatBubble", P_MAX))
    return w, V, pg.SpatialCoordinate(mesh)


def weak_form(u, V, x):
    """-div((1 + u^2) grad u) = x y, with a flux of 2 on the right."""
    v, degree = pg.TestFunction(V), 2 * GAUSS - 1
    cells = ((1 + u**2) * inner(grad(u), grad(v)) - x[0] * x[1] * v) * dx(degree=degree)
    return cells - 2 * v * ds("right")


def loss_by_hand(u, weight=lambda x, y: 1.0):
    """(1/M) sum of w_k R_k^2, without the hats on the left edge. `u` maps torch points."""
    t, w = legendre.leggauss(GAUSS)
    halves = [Polynomial([0.5, -0.5]), Polynomial([0.5, 0.5])]
    bubbles = [
        Polynomial([1, 0, -1]) * Legendre.basis(p).convert(kind=Polynomial)
        for p in range(P_MAX + 1)
    ]
    residuals, weights = {}, {}
    for i, j in np.ndindex(NX, NY):
        X, Y = np.meshgrid((i + (t + 1) / 2) * HX, (j + (t + 1) / 2) * HY, indexing="ij")
        points = torch.tensor(np.c_[X.ravel(), Y.ravel()], requires_grad=True)
        values = u(points)
        (slopes,) = torch.autograd.grad(values.sum(), points, create_graph=True)
        flux = (1 + values[:, None] ** 2) * slopes
        tests = {("hat", i + a, j + b): (halves[a], halves[b]) for a, b in np.ndindex(2, 2)}
        tests |= {(i, j, n): pair for n, pair in enumerate(itertools.product(bubbles, bubbles))}
        for key, (f, g) in tests.items():
            factors = [(f, g), (f.deriv() * 2 / HX, g), (f, g.deriv() * 2 / HY)]
            v = [np.outer(w * a(t), w * b(t)).ravel() * HX * HY / 4 for a, b in factors]
            load = (X * Y).ravel() @ v[0] + (i == NX - 1) * 2 * f(1) * (w @ g(t)) * HY / 2
            own = (flux * torch.tensor(np.c_[v[1], v[2]])).sum() - load
            residuals[key] = residuals.get(key, 0) + own
            weights.setdefault(key, []).append(weight((i + 0.5) * HX, (j + 0.5) * HY))
    kept = [key for key in residuals if key[:2] != ("hat", 0)]
    assert len(kept) == NX * (NY + 1) + NX * NY * (P_MAX + 1) ** 2
    return sum(float(np.mean(weights[k])) * residuals[k] ** 2 for k in kept) / len(kept)


def assert_same_loss_and_gradient(problem, by_hand, w):
    parameters, loss = list(w.module.parameters()), problem.loss()
    assert loss.item() == pytest.approx(by_hand.item(), rel=1e-11)
    pairs = (torch.autograd.grad(value, parameters) for value in (loss, by_hand))
    for ours, theirs in zip(*pairs, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("weights", ["none", "expression", "array"])
def test_the_loss_is_the_papers(weights):
    w, V, x = posed()
    given = {"none": None, "expression": 1 + x[0] + 3 * x[1]}.get(weights)
    if weights == "array":
        centres = V.mesh.points[V.mesh.blocks[0].vertices].mean(axis=1)
        given = 1 + centres @ [1, 3]
    bcs = [pg.dirichletbc(1 + x[1], "left", w)]
    problem = pg.Problem(
        weak_form(w, V, x) == 0, w, bcs=bcs, penalty=7, cell_weights=given, **PAPER
    )
    left = torch.tensor([[0, j * HY] for j in range(NY + 1)], dtype=torch.float64)
    boundary = (w.module(left)[:, 0] - 1 - left[:, 1]).square().mean()
    interior = loss_by_hand(
        lambda p: w.module(p)[:, 0], lambda x, y: 1.0 if given is None else 1 + x + 3 * y
    )
    assert_same_loss_and_gradient(problem, interior + 7 * boundary, w)


def test_an_ansatz_has_no_penalty():
    w, V, x = posed()
    residual = weak_form(1 + x[1] + x[0] * w, V, x)
    problem = pg.Problem(residual == 0, w, bcs=[pg.dirichletbc(0, "left", V)], **PAPER)
    by_hand = loss_by_hand(lambda p: 1 + p[:, 1] + p[:, 0] * w.module(p)[:, 0])
    assert_same_loss_and_gradient(problem, by_hand, w)


@pytest.mark.parametrize("ansatz", [False, True])
def test_the_algorithm_solves_a_problem(ansatz):
    mesh = pg.create_interval(6, (0, 1))
    x = pg.SpatialCoordinate(mesh)[0]
    w = pg.Function(pg.functionspace(mesh, pg.KAN(hidden=[2], grid=3, degree=3)))
    V = pg.functionspace(mesh, ("HatBubble", 2))
    u, v, exact = 1 + x * w if ansatz else w, pg.TestFunction(V), pg.exp(x)
    residual = (u.dx(0) * v.dx(0) + exact * v) * dx - np.e * v * ds("right")
    bcs = [pg.dirichletbc(0, "left", V) if ansatz else pg.dirichletbc(1, "left", w)]
    pg.solve(residual == 0, w, bcs=bcs, tol=5e-3, max_iterations=800, **PAPER)
    assert w.report.converged
    assert pg.relative_error(u, exact, "H1") < 6e-3


@pytest.mark.parametrize("weights", [[1.0], -np.ones(NX * NY), np.full(NX * NY, np.nan), "a"])
def test_bad_cell_weights_are_refused(weights):
    w, V, x = posed()
    with pytest.raises(pg.PGKinnError):
        pg.solve(weak_form(w, V, x) == 0, w, cell_weights=weights, **PAPER)


def test_weights_that_leave_no_residual_are_refused():
    w, V, x = posed()
    with pytest.raises(pg.SolveError, match="cell_weights"):
        pg.solve(weak_form(w, V, x) == 0, w, cell_weights=0, **PAPER)
