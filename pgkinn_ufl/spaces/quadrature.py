"""Quadrature rules on reference cells and their facets. Rules are cached: do not modify them."""

import itertools
import math
from functools import cache
from numbers import Integral

import basix
import numpy as np

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.mesh.reference import CELL_DIMS, reference_cell

Rule = tuple[np.ndarray, np.ndarray]  # points (q, dim), weights (q,)

SCHEMES = ("default", "gauss", "trapezoidal", "simpson", "monte_carlo")
_MAX_POINTS = 2_000_000
_MAX_DEGREE = 2000
_SIMPLEX_FACTORS = {
    "interval": (1,),
    "triangle": (2,),
    "quadrilateral": (1, 1),
    "tetrahedron": (3,),
    "hexahedron": (1, 1, 1),
    "prism": (2, 1),
}


def cell_rule(cell_type: str, degree: int, scheme: str | None = None) -> Rule:
    """Points (q, dim) and positive weights (q,) on a reference cell.

    "default" and "gauss" are exact for polynomials of `degree`, at interior points. "trapezoidal"
    and "simpson" are composite rules with about `degree + 1` points along each edge, the cell's
    boundary included. "monte_carlo" has as many points as "gauss", the same in every run.
    """
    _check(cell_type, degree, scheme)
    return _cell_rule(cell_type, int(degree), scheme or "default")


def facet_rule(
    cell_type: str, local_facet: int, degree: int, scheme: str | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points in the cell (q, dim), weights (q,) and the unit outward reference normal (dim,).

    The weights sum to the measure of that facet in the reference cell.
    """
    _check(cell_type, degree, scheme)
    return _facet_rule(cell_type, int(local_facet), int(degree), scheme or "default")


def _check(cell_type: str, degree: int, scheme: str | None) -> None:
    if scheme is not None and scheme not in SCHEMES:
        raise FormError(f"Unknown quadrature scheme {scheme!r}. Use one of: {', '.join(SCHEMES)}.")
    if isinstance(degree, bool) or not isinstance(degree, Integral) or degree < 0:
        raise FormError(f"A quadrature degree must be a whole number, 0 or more; got {degree!r}.")
    along_edge = int(degree) + 1 if scheme in ("trapezoidal", "simpson") else int(degree) // 2 + 1
    if degree > _MAX_DEGREE or along_edge ** CELL_DIMS[cell_type] > _MAX_POINTS:
        raise FormError(
            f"Quadrature degree {degree} is too high for a {cell_type}: the limits are degree "
            f"{_MAX_DEGREE} and {_MAX_POINTS:,} points per cell. Lower it and refine the mesh."
        )


@cache
def _cell_rule(cell_type: str, degree: int, scheme: str) -> Rule:
    if scheme == "default":
        points, weights = _efficient(cell_type, degree)
    elif scheme == "gauss":
        points, weights = _from_basix(cell_type, degree, "gauss_jacobi")
    elif scheme == "trapezoidal":
        points, weights = _composite(cell_type, max(degree, 1), centroids=False)
    elif scheme == "simpson":
        points, weights = _composite(cell_type, max((degree + 1) // 2, 1), centroids=True)
    else:
        points, weights = _monte_carlo(cell_type, degree)
    return np.array(points, order="C"), np.array(weights)


@cache
def _facet_rule(
    cell_type: str, facet: int, degree: int, scheme: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cell = reference_cell(cell_type)
    corners, normal, dim = cell.vertices[cell.facets[facet]], cell.normals[facet], cell.dim
    if dim == 1:
        return corners, np.ones(1), normal
    facet_type = basix.cell.subentity_types(basix.CellType[cell_type])[-2][facet].name
    points, weights = _cell_rule(facet_type, degree, scheme)
    tangents = corners[1:dim] - corners[0]  # reference facets are affine images
    stretch = math.sqrt(np.linalg.det(tangents @ tangents.T))
    return corners[0] + points @ tangents, weights * stretch, normal


def _from_basix(cell_type: str, degree: int, family: str) -> Rule:
    points, weights = basix.make_quadrature(
        basix.CellType[cell_type], degree, basix.QuadratureType[family]
    )
    return np.asarray(points), np.asarray(weights)


def _efficient(cell_type: str, degree: int) -> Rule:
    """The smallest rule with positive weights and interior points.

    Some tabulated rules have neither, and integrands may be singular on a cell's boundary.
    """
    if cell_type == "prism":
        return _product(_efficient("triangle", degree), _efficient("interval", degree))
    rules = [_from_basix(cell_type, degree, "default")]
    if 1 <= degree <= {"triangle": 30, "tetrahedron": 15}.get(cell_type, 0):
        rules.append(_from_basix(cell_type, degree, "xiao_gimbutas"))
    usable = [
        (points, weights)
        for points, weights in rules
        if weights.min() > 0 and reference_cell(cell_type).depth(points).min() > 1e-9
    ]
    usable.append(_from_basix(cell_type, degree, "gauss_jacobi"))
    return min(usable, key=lambda rule: len(rule[1]))


def _product(first: Rule, second: Rule) -> Rule:
    i, j = np.indices((len(first[1]), len(second[1]))).reshape(2, -1)
    return np.hstack([first[0][i], second[0][j]]), first[1][i] * second[1][j]


def _composite(cell_type: str, divisions: int, centroids: bool) -> Rule:
    if cell_type == "pyramid":  # two tetrahedra, mirror images in the plane x = y
        points, weights = _composite_simplex(3, divisions, centroids)
        half = points @ np.array([[1.0, 0, 0], [1, 1, 0], [0, 0, 1]])
        return _merged(np.vstack([half, half[:, [1, 0, 2]]]), np.tile(weights, 2))
    rule, *others = (
        _composite_simplex(dim, divisions, centroids) for dim in _SIMPLEX_FACTORS[cell_type]
    )
    for other in others:
        rule = _product(rule, other)
    return rule


def _composite_simplex(dim: int, divisions: int, centroids: bool) -> Rule:
    """The vertex rule on `divisions ** dim` equal simplices, or with their centroids Simpson's."""
    # Each cube of a grid is cut along the paths from its lowest corner to its highest. The pieces
    # with descending coordinates fill a simplex, which differences map to the reference one.
    cubes = np.indices((divisions,) * dim).reshape(dim, -1).T
    steps = np.tri(dim + 1, dim, -1)
    paths = np.array([steps[:, axes] for axes in itertools.permutations(range(dim))])
    pieces = (cubes[:, None, None] + paths).reshape(-1, dim + 1, dim)
    pieces = pieces[(np.diff(pieces.sum(axis=1), axis=1) < 0).all(axis=1)]
    pieces = -np.diff(pieces, axis=2, append=0) / divisions + 0.0  # (pieces, vertices, dim)
    shares = np.full(dim + 1, 1 / (dim + 1))
    if centroids:
        pieces = np.concatenate([pieces, pieces.mean(axis=1, keepdims=True)], axis=1)
        shares = np.append(shares, dim + 1) / (dim + 2)
    weights = np.tile(shares, len(pieces)) / (len(pieces) * math.factorial(dim))
    return _merged(pieces.reshape(-1, dim), weights)


def _merged(points: np.ndarray, weights: np.ndarray) -> Rule:
    _, first, inverse = np.unique(points.round(11), axis=0, return_index=True, return_inverse=True)
    return points[first], np.bincount(inverse.ravel(), weights)


def _monte_carlo(cell_type: str, degree: int) -> Rule:
    gauss_points, gauss_weights = _from_basix(cell_type, degree, "gauss_jacobi")
    count, dim = gauss_points.shape
    random = np.random.default_rng(0)
    points = np.empty((0, dim))
    while len(points) < count:
        drawn = random.random((count, dim))
        points = np.vstack([points, drawn[reference_cell(cell_type).depth(drawn) > 0]])
    return points[:count], np.full(count, gauss_weights.sum() / count)
