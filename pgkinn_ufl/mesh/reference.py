"""The reference cells, and the equispaced Lagrange elements that map them to real ones."""

import atexit
from dataclasses import dataclass
from functools import cache
from typing import Any

import basix
import numpy as np

CELL_DIMS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}
SIMPLICES = ("point", "interval", "triangle", "tetrahedron")  # by dimension
MAX_ORDER = 12
EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class ReferenceCell:
    dim: int
    vertices: np.ndarray  # (vertices, dim)
    entities: list[list[list[int]]]  # the vertices of each entity of each dimension
    axes: list[int]  # the vertex at the end of each unit vector
    normals: np.ndarray  # (facets, dim), outward and of unit length
    levels: np.ndarray  # (facets,): the cell is where normals @ X <= levels
    sides: np.ndarray  # (vertices,): bit f is set if the vertex lies on facet f

    @property
    def centre(self) -> np.ndarray:
        return self.vertices.mean(axis=0)

    @property
    def facets(self) -> list[list[int]]:
        return self.entities[self.dim - 1]

    def excess(self, points: np.ndarray) -> np.ndarray:
        """How far points (n, dim) lie beyond each facet, (n, facets)."""
        return points @ self.normals.T - self.levels

    def depth(self, points: np.ndarray) -> np.ndarray:
        """The distance (n,) of points from the nearest facet's plane, negative outside."""
        return -self.excess(points).max(axis=-1)

    def clamp(self, points: np.ndarray) -> np.ndarray:
        """Points of the cell near the given ones (n, dim)."""
        rays = np.clip(points, 0, 1) - self.centre
        reach = (rays @ self.normals.T / -self.excess(self.centre)).max(axis=1, keepdims=True)
        return self.centre + rays / np.maximum(reach, 1)


@cache
def reference_cell(cell_type: str) -> ReferenceCell:
    kind = basix.CellType[cell_type]
    vertices, entities = np.array(basix.geometry(kind), dtype=np.float64), basix.topology(kind)
    dim = CELL_DIMS[cell_type]
    normals = np.array(basix.cell.facet_outward_normals(kind)) + 0.0  # no negative zeros
    sides = np.zeros(len(vertices), dtype=np.uint8)
    for number, facet in enumerate(entities[dim - 1]):
        sides[facet] |= 1 << number
    axes = [vertices.tolist().index(unit) for unit in np.eye(dim).tolist()]
    levels = (vertices @ normals.T).max(axis=0)
    return ReferenceCell(dim, vertices, entities, axes, normals, levels, sides)


@cache
def lagrange_element(cell_type: str, degree: int, equispaced: bool = True) -> Any:
    """Only this cache holds basix's elements: its bindings print a leak report for any that
    outlive the interpreter, as those do that sympy's cache can reach."""
    variant = basix.LagrangeVariant["equispaced" if equispaced else "gll_warped"]
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], degree, variant, discontinuous=degree == 0
    )


atexit.register(lagrange_element.cache_clear)


def reference_nodes(cell_type: str, order: int) -> np.ndarray:
    """The geometry nodes (nodes, dim), vertices first."""
    return np.array(lagrange_element(cell_type, order).points)


@cache
def lattice(cell_type: str, divisions: int) -> np.ndarray:
    """Equispaced points (q, dim) of the closed cell."""
    kind = basix.CellType[cell_type]
    return np.array(basix.create_lattice(kind, divisions, basix.LatticeType.equispaced, True))


def tabulate(cell_type: str, order: int, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """The geometry's shape functions at points (..., dim): (derivatives, ..., nodes)."""
    element = lagrange_element(cell_type, order)
    flat = np.ascontiguousarray(points, dtype=np.float64).reshape(-1, points.shape[-1])
    table = element.tabulate(derivatives, flat)[..., 0]
    if cell_type == "pyramid" and derivatives and (apex := abs(1 - flat[:, 2]) < 1e-10).any():
        # Derivatives at the apex depend on the direction: take the limit along the axis.
        below = np.array([[5e-11, 5e-11, 1 - 1e-10]])
        table[1:, apex] = element.tabulate(derivatives, below)[1:, :, :, 0]
    return table.reshape(len(table), *points.shape[:-1], element.dim)


def without_noise(table: np.ndarray) -> np.ndarray:
    """Exact zeros and ones in a table, so that a point of a facet in the plane x = 0 has x = 0."""
    whole = np.rint(table)
    return np.where(abs(table - whole) < 16 * EPSILON, whole, table)


def adjugate(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The adjugates (..., d, d) and determinants (...) for d <= 3; singular ones are fine."""
    dim = matrices.shape[-1]
    result = np.ones_like(matrices)
    if dim == 2:
        result[..., 0, 0], result[..., 1, 1] = matrices[..., 1, 1], matrices[..., 0, 0]
        result[..., 0, 1], result[..., 1, 0] = -matrices[..., 0, 1], -matrices[..., 1, 0]
    elif dim == 3:
        for i, j in np.ndindex(3, 3):
            a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
            result[..., j, i] = (
                matrices[..., a, c] * matrices[..., b, d]
                - matrices[..., a, d] * matrices[..., b, c]
            )
    return result, np.einsum("...i,...i->...", result[..., 0, :], matrices[..., :, 0])


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def chunks(count: int, cost: int = 1) -> list[slice]:
    """Slices of range(count) that keep temporaries small, for items of `cost` points each."""
    step = max(1, 2**16 // cost)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def point_text(point: np.ndarray, digits: int = 6) -> str:
    return "(" + ", ".join(f"{value:.{digits}g}" for value in point) + ")"
