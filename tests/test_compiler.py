"""Kernels and Jacobians against sympy, autograd and finite differences."""

import numpy as np
import pytest
import sympy
import torch
from hypothesis import given
from hypothesis import strategies as st

import pgkinn_ufl as pg
from pgkinn_ufl import dot, ds, dx, grad, inner
from pgkinn_ufl.compiler.graph import UNARY, Graph
from pgkinn_ufl.compiler.kernel import Kernel
from pgkinn_ufl.compiler.lowering import lower
from pgkinn_ufl.compiler.points import Setting, cell_points

MESH = pg.create_unit_square(2, 2).mapped(lambda x: x + 0.2 * x[::-1] ** 2)
X = pg.SpatialCoordinate(MESH)
(POINTS,) = cell_points(MESH, np.arange(MESH.num_cells), 2, None, Setting())
PLAIN = sympy.symbols("x y", real=True)


@pytest.mark.parametrize("name", sorted(UNARY - {"sign", "floor", "abs"}))
def test_graph_derivatives_agree_with_sympy(name):
    def expression(x, y):
        argument = 0.2 + 0.3 * x * y + int(name in ("acosh", "log"))
        return getattr(sympy, name)(argument) ** (1 + y) * sympy.atan2(x, 1 + y)

    graph, (x, y) = Graph(), X.components
    slopes = graph.derivatives(lower(graph, [expression(x, y)]), graph.leaf(x))
    (found,) = Kernel(graph, graph.derivatives(slopes, graph.leaf(y)))(POINTS)
    expected = sympy.lambdify(PLAIN, expression(*PLAIN).diff(*PLAIN), "scipy")(*POINTS.x.numpy())
    assert found.numpy() == pytest.approx(expected, rel=1e-11)


OPERATIONS = [
    (lambda a, b: a + b, np.add),
    (lambda a, b: a * b - 2, lambda a, b: a * b - 2),
    (lambda a, b: a / (2 + b**2), lambda a, b: a / (2 + b**2)),
    (lambda a, b: pg.sin(a) * abs(b), lambda a, b: np.sin(a) * abs(b)),
    (pg.max_value, np.maximum),
    (pg.min_value, np.minimum),
    (
        lambda a, b: pg.conditional(pg.Or(a < 0.31, pg.Not(b < 0.77)), a, -b),
        lambda a, b: np.where((a < 0.31) | ~(b < 0.77), a, -b),
    ),
]


@given(
    st.lists(
        st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 9), st.integers(0, 9)), max_size=6
    )
)
def test_random_expressions_evaluate_as_in_numpy(steps):
    points = np.random.default_rng(0).uniform(0.3, 0.9, (20, 2))
    ours, theirs = list(X), list(points.T)
    for (symbolic, numeric), i, j in steps:
        i, j = i % len(ours), j % len(ours)
        ours.append(symbolic(ours[i], ours[j]))
        theirs.append(numeric(theirs[i], theirs[j]))
    assert pg.evaluate(ours[-1], points) == pytest.approx(theirs[-1], rel=1e-10, abs=1e-12)


NETWORKS = [
    pg.KAN(),
    pg.KAN(grid=2, degree=3),
    pg.KAN(basis="rbf", grid=3),
    pg.KAN(hidden=[3, 2], grid=3, degree=3),
    pg.KAN(hidden=[3], basis="chebyshev", degree=3),
    pg.KAN(hidden=[3], basis="rbf", grid=3),
    pg.ProductKAN(rank=2, degree=3),
    pg.ProductKAN(rank=2, grid=2, degree=3),
    pg.ProductKAN(rank=2, basis="rbf", grid=3),
    pg.MLP(hidden=[4, 3]),
    pg.KAN(hidden=[2], degree=3, inputs=[X[0] * X[1], pg.sin(X[0]), X[1]]),
]


def randomised(element):
    u = pg.Function(pg.functionspace(MESH, element))
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for weight in u.module.parameters():
            weight += 0.1 * torch.randn(weight.shape, generator=generator, dtype=weight.dtype)
    return u


@pytest.mark.parametrize("element", NETWORKS, ids=lambda e: f"{type(e).__name__}")
def test_analytic_jacobian_agrees_with_autograd(element):
    """The reference integrates the residual point by point, with autograd for every derivative."""
    u, V = randomised(element), pg.functionspace(MESH, ("Lagrange", 1))
    v = pg.TestFunction(V)
    F = ((1 + u**2) * inner(grad(u), grad(v)) + u.dx(0, 1) * v.dx(0) - X[0] * v) * dx(degree=2)
    problem = pg.Problem(F == 0, u, loss="euclidean", adapt=False)
    objective = problem._own_objective()
    assert not objective.grid.means

    x = POINTS.x.T.clone().requires_grad_()
    inputs = x if element.inputs is None else torch.stack([x.prod(1), x[:, 0].sin(), x[:, 1]], 1)
    value = u.module(inputs)[:, 0]
    (slope,) = torch.autograd.grad(value.sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope[:, 0].sum(), x, create_graph=True)
    hat, weights, rows = pg.Function(V), POINTS.weights.flatten(), []
    for dof in range(hat.num_parameters):
        hat.field.terms[0].values = torch.eye(hat.num_parameters, dtype=torch.float64)[dof][None]
        phi, dphi = (torch.tensor(pg.evaluate(e, x.detach().numpy())) for e in (hat, grad(hat)))
        integrand = (1 + value**2) * (slope * dphi).sum(1) + bend[:, 1] * dphi[:, 0] - x[:, 0] * phi
        rows.append(integrand @ weights / hat.num_parameters**0.5)
    parameters = list(u.module.parameters())
    expected = torch.stack(
        [
            torch.cat(
                [g.flatten() for g in torch.autograd.grad(row, parameters, retain_graph=True)]
            )
            for row in rows
        ]
    )
    assert (objective.residual() - torch.stack(rows)).abs().max() < 1e-12
    assert (objective.jacobian() - expected).abs().max() < 1e-10 * expected.abs().max()


@pytest.mark.parametrize("held", [True, False])
def test_products_with_the_dual_norm_jacobian_are_consistent(held):
    u = randomised(pg.KAN((2,), hidden=[3], degree=3))
    v = pg.TestFunction(pg.functionspace(MESH, ("Lagrange", 3, (2,))))
    F = (inner(grad(u), grad(v)) + inner(grad(u).T, grad(v)) / 3 + u[0].dx(1) * v[1].dx(1) / 4) * dx
    bcs = [pg.dirichletbc(X[1], "left", u.sub(0))] if held else []
    objective = pg.Problem(F == 0, u, bcs=bcs)._own_objective()
    generator = torch.Generator().manual_seed(1)
    jacobian, start = objective.jacobian(), objective.get_vector()
    rows, direction = (
        torch.randn(n, generator=generator, dtype=torch.float64) for n in jacobian.shape
    )
    assert torch.allclose(objective.jvp(direction), jacobian @ direction, atol=1e-10)
    assert torch.allclose(objective.vjp(rows), rows @ jacobian, atol=1e-10)
    sides = []
    for step in (1e-6, -1e-6):
        objective.set_vector(start + step * direction)
        sides.append(objective.residual())
    assert torch.allclose((sides[0] - sides[1]) / 2e-6, jacobian @ direction, rtol=1e-6, atol=1e-6)


def test_derivative_of_a_residual_is_its_finite_difference():
    V = pg.functionspace(MESH, ("Lagrange", 2, (2,)))
    u, w, v = pg.Function(V), pg.Function(V), pg.TestFunction(V)
    u.interpolate(0.1 * pg.as_vector([X[0] * X[1], pg.sin(X[0])]))
    w.interpolate(lambda x: (x[1] ** 2, x[0]))
    F = pg.variable(pg.Identity(2) + grad(u))
    energy = (inner(F, F) ** 1.5 - pg.ln(pg.det(F))) * dx(degree=4) + dot(u, u) ** 2 * ds(degree=4)
    residual = pg.derivative(energy, u, v)
    sides = [pg.assemble_vector(pg.replace(residual, {u: u + h * w})) for h in (1e-6, -1e-6)]
    exact = (
        pg.assemble_matrix(pg.derivative(residual, u)) @ w.field.terms[0].values.flatten().numpy()
    )
    assert (sides[0] - sides[1]) / 2e-6 == pytest.approx(exact, abs=1e-7)


def test_values_in_torch_are_differentiable():
    u = randomised(pg.KAN(hidden=[3], degree=4))
    x = torch.tensor([[0.4, 0.5], [0.7, 0.6]], dtype=torch.float64, requires_grad=True)
    for expression in (u, u.dx(0) * X[1]):
        (slope,) = torch.autograd.grad(pg.evaluate(expression, x).sum(), x)
        assert slope.numpy() == pytest.approx(pg.evaluate(grad(expression), x.detach().numpy()))
    u(x).sum().backward()
    assert all(weight.grad is not None for weight in u.module.parameters())


def test_torch_sees_the_curvature_of_a_finite_element_function():
    mesh = pg.create_unit_square(2, 2)
    x = pg.SpatialCoordinate(mesh)
    u = pg.Function(pg.functionspace(mesh, ("Lagrange", 3))).interpolate(x[0] ** 2 * x[1])
    point = torch.tensor([[0.3, 0.6]], dtype=torch.float64)
    hessian = torch.autograd.functional.hessian(lambda p: u(p).sum(), point).reshape(2, 2)
    assert hessian.numpy() == pytest.approx(np.array([[1.2, 0.6], [0.6, 0]]), abs=1e-10)
