"""The univariate bases against scipy, and their kinship with finite elements."""

import numpy as np
import pytest
import scipy.interpolate
import skfem
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pgkinn_ufl.networks.bases import BSpline, Chebyshev, Fourier, Radial, sample, transfer
from pgkinn_ufl.networks.kan import LayeredKAN
from pgkinn_ufl.networks.tensor import Branch, TensorKAN

X = np.linspace(-1.1, 1.1, 37) + 1e-3  # past both ends, and on no knot
QUICK = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def assert_table(basis, expected):
    for actual, reference in zip(basis.tabulate(torch.tensor(X), 3), expected, strict=True):
        assert np.abs(actual.numpy() - reference).max() <= 1e-11 * max(1, np.abs(reference).max())


def assert_matches_scipy(basis, breaks):
    steps, widths = np.arange(1, basis.degree + 1), np.diff(breaks)
    knots = np.r_[-1 - widths[0] * steps[::-1], breaks, 1 + widths[-1] * steps]
    spline = scipy.interpolate.BSpline(knots, np.eye(basis.size), basis.degree)
    assert_table(basis, [spline(X, order).T for order in range(4)])


@pytest.mark.parametrize("degree", [1, 2, 3, 5, 9])
@pytest.mark.parametrize("grid", [1, 4, 100])
def test_uniform_splines(grid, degree):
    assert_matches_scipy(BSpline(grid, degree), np.linspace(-1, 1, grid + 1))


@QUICK
@given(st.lists(st.floats(0.05, 1), min_size=1, max_size=8), st.integers(1, 6))
def test_graded_splines(widths, degree):
    breaks = 2 * np.cumsum([0, *widths]) / sum(widths) - 1
    assert_matches_scipy(BSpline(len(widths), degree, breaks), breaks)


@pytest.mark.parametrize("degree", [0, 1, 30])
def test_chebyshev(degree):
    polynomials = [np.polynomial.Chebyshev.basis(k) for k in range(degree + 1)]
    expected = [np.array([p.deriv(order)(X) for p in polynomials]) for order in range(4)]
    assert_table(Chebyshev(degree), expected)


def test_fourier_and_radial_values():
    waves = [wave(k * np.pi * X) for k in (1, 2) for wave in (np.cos, np.sin)]
    assert np.allclose(sample(Fourier(2), X), [np.ones_like(X), *waves], atol=1e-14)
    centres = np.linspace(-1, 1, 5)[:, None]
    assert np.allclose(sample(Radial(4), X), np.exp(-(((X - centres) / 0.5) ** 2)), atol=1e-14)


@QUICK
@given(st.integers(1, 6), st.integers(1, 7), st.integers(2, 4))
def test_refined_splines_contain_the_coarse_ones(grid, degree, factor):
    coarse, fine = BSpline(grid, degree), BSpline(factor * grid, degree)
    x = np.linspace(-1, 1, 50)
    assert np.abs(transfer(coarse, fine).T @ sample(fine, x) - sample(coarse, x)).max() < 1e-11


def edge_values(basis, coefficients, x):
    """A [1, 1] KAN without its SiLU path."""
    network = LayeredKAN([1, 1], basis, [(-1, 1)], 0)
    network.set_vector(torch.tensor([*coefficients, 1, 0], dtype=torch.float64))
    return network(torch.tensor(x)[:, None]).detach().numpy()[:, 0]


def test_a_first_order_edge_is_a_linear_finite_element_expansion():
    elements = skfem.Basis(skfem.MeshLine(np.linspace(-1, 1, 8)), skfem.ElementLineP1())
    nodal, x = np.random.default_rng(0).normal(size=8), np.linspace(-1, 1, 41)
    difference = edge_values(BSpline(7, 1), nodal, x) - elements.probes(x[None]) @ nodal
    assert np.abs(difference).max() < 1e-14


def test_a_quadratic_edge_contains_the_quadratic_element():
    matrix = np.array([[1.75, -1, 0.25], [0.25, 1, -0.25], [-0.25, 1, 0.25], [0.25, -1, 1.75]])
    x = np.linspace(-1, 1, 41)
    shapes = [x * (x - 1) / 2, 1 - x**2, x * (x + 1) / 2]
    for column, shape in zip(matrix.T, shapes, strict=True):
        assert np.abs(edge_values(BSpline(2, 2), column, x) - shape).max() < 1e-14


@pytest.mark.parametrize("grid", [3, 40])
def test_products_of_first_order_edges_are_bilinear_elements(grid):
    rng, axis = np.random.default_rng(0), np.linspace(0, 2, grid + 1)
    nodal, points = rng.normal(size=(grid + 1, grid + 1)), rng.uniform(0, 2, (50, 2))
    network = TensorKAN(2, 1, [Branch((0, 1), (BSpline(grid, 1),) * 2, ((0, 2),) * 2)])
    network.set_vector(torch.tensor(nodal.ravel()))
    expected = scipy.interpolate.interpn((axis, axis), nodal, points)
    assert np.abs(network(torch.tensor(points)).detach().numpy()[:, 0] - expected).max() < 1e-12
