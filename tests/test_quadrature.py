"""Quadrature rules against exact integrals."""

import itertools
from math import factorial, prod

import basix
import numpy as np
import pytest

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.mesh.reference import reference_cell
from pgkinn_ufl.spaces.quadrature import SCHEMES, cell_rule, facet_rule

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism", "pyramid"]


def exact_integral(cell, powers):
    if cell in ("triangle", "tetrahedron"):
        return prod(map(factorial, powers)) / factorial(sum(powers) + len(powers))
    if cell == "prism":
        return exact_integral("triangle", powers[:2]) / (powers[2] + 1)
    if cell == "pyramid":
        a, b, c = powers
        return factorial(c) * factorial(a + b + 2) / factorial(a + b + c + 3) / (a + 1) / (b + 1)
    return 1 / prod(power + 1 for power in powers)


def monomials(dim, degree):
    return [p for p in itertools.product(range(degree + 1), repeat=dim) if sum(p) <= degree]


def assert_exact(cell, points, weights, degree):
    for powers in monomials(points.shape[1], degree):
        computed = weights @ np.prod(points**powers, axis=1)
        assert computed == pytest.approx(exact_integral(cell, powers), rel=1e-11)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("scheme", [None, "gauss"])
def test_gauss_rules_are_exact_positive_and_interior(cell, scheme):
    for degree in range(10):
        points, weights = cell_rule(cell, degree, scheme)
        assert weights.min() > 0 and reference_cell(cell).depth(points).min() > 0
        assert_exact(cell, points, weights, degree)


def test_default_on_a_square_is_gauss_legendre():
    nodes = (np.polynomial.legendre.leggauss(5)[0] + 1) / 2
    points, _ = cell_rule("quadrilateral", 9)
    np.testing.assert_allclose(np.sort(points[:, 0]), nodes.repeat(5))


def test_composite_rules_on_an_interval():
    np.testing.assert_allclose(cell_rule("interval", 4, "trapezoidal")[1] * 8, [1, 2, 2, 2, 1])
    np.testing.assert_allclose(cell_rule("interval", 4, "simpson")[1] * 12, [1, 4, 2, 4, 1])


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("scheme", "exact_to", "rate"), [("trapezoidal", 1, 2), ("simpson", 2, 4)])
def test_composite_rules_converge(cell, scheme, exact_to, rate):
    def integral(points, weights):
        return weights @ np.exp(points @ [1.0, 0.7, -0.4][: points.shape[1]])

    assert_exact(cell, *cell_rule(cell, 3, scheme), exact_to)
    exact = integral(*cell_rule(cell, 20))
    coarse, fine = (integral(*cell_rule(cell, degree, scheme)) - exact for degree in (8, 16))
    assert np.log2(coarse / fine) == pytest.approx(rate, abs=0.1)


@pytest.mark.parametrize("cell", CELLS)
def test_monte_carlo_is_uniform(cell):
    points, weights = cell_rule(cell, 30, "monte_carlo")
    gauss_points, gauss_weights = cell_rule(cell, 30, "gauss")
    assert points.shape == gauss_points.shape and reference_cell(cell).depth(points).min() > 0
    assert weights.sum() == pytest.approx(gauss_weights.sum())
    error = (weights @ points - gauss_weights @ gauss_points) / weights.sum()
    assert np.abs(error).max() < 1 / np.sqrt(len(weights))


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("scheme", [None, "simpson"])
def test_facet_rules_meet_the_divergence_theorem(cell, scheme):
    facets = range(len(basix.topology(basix.CellType[cell])[-2]))
    rules = [facet_rule(cell, facet, 2, scheme) for facet in facets]
    dim = len(rules[0][2])
    for powers in monomials(dim, 2):
        flux = sum(w @ np.prod(x**powers, axis=1) * normal for x, w, normal in rules)
        for axis, power in enumerate(powers):
            lower = [max(p - (i == axis), 0) for i, p in enumerate(powers)]
            assert flux[axis] == pytest.approx(power * exact_integral(cell, lower), abs=1e-13)


def test_refusals():
    with pytest.raises(FormError, match=", ".join(SCHEMES)):
        cell_rule("triangle", 2, "romberg")
    for degree in (-1, 2.5, True, None, 10**9):
        with pytest.raises(FormError, match="degree"):
            cell_rule("hexahedron", degree)
