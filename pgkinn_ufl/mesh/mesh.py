"""The mesh: blocks of cells, their geometry and their groups."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np

from pgkinn_ufl.mesh import motion, selection, summary
from pgkinn_ufl.mesh.lineage import Lineage
from pgkinn_ufl.mesh.locate import Locator, invert
from pgkinn_ufl.mesh.reference import (
    EPSILON,
    SIMPLICES,
    chunks,
    lengths,
    reference_cell,
    reference_nodes,
    tabulate,
    without_noise,
)
from pgkinn_ufl.mesh.topology import Topology


@dataclass(frozen=True, eq=False, repr=False)
class CellBlock:
    """Cells of one type and geometry order, with vertices and nodes in basix's order."""

    cell_type: str
    order: int
    vertices: np.ndarray  # (cells, vertices)
    nodes: np.ndarray  # (cells, nodes, dim)
    # Cells far smaller than their coordinates would lose their shape in a difference of nodes.
    exact_spokes: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.vertices)

    @cached_property
    def spokes(self) -> np.ndarray:
        """The nodes relative to each cell's first vertex, (cells, nodes, dim)."""
        return self.nodes - self.nodes[:, :1] if self.exact_spokes is None else self.exact_spokes

    @cached_property
    def diameters(self) -> np.ndarray:
        """The largest distance between two vertices, (cells,)."""
        result = np.zeros(len(self))
        for rows in chunks(len(self), 4):
            spokes = self.spokes[rows]
            for a, b in itertools.combinations(range(self.vertices.shape[1]), 2):
                np.maximum(result[rows], lengths(spokes[:, a] - spokes[:, b]), out=result[rows])
        return result

    @cached_property
    def rounding(self) -> np.ndarray:
        """The length below which a cell's coordinates are noise, (cells,)."""
        return 8 * EPSILON * (lengths(self.nodes[:, 0]) + self.diameters)

    @cached_property
    def affine(self) -> np.ndarray:
        """Which cells have a constant Jacobian, (cells,)."""
        result = np.ones(len(self), dtype=bool)
        if self.order > 1 or self.cell_type not in SIMPLICES:
            axes = reference_cell(self.cell_type).axes
            nodes = reference_nodes(self.cell_type, self.order)
            for rows in chunks(len(self), len(nodes)):
                spokes = self.spokes[rows]
                gaps = abs(spokes - nodes @ spokes[:, axes]).reshape(len(spokes), -1)
                result[rows] = gaps.max(axis=1) <= self.rounding[rows]
        return result

    def geometry(self, cells: Any, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = without_noise(tabulate(self.cell_type, self.order, np.asarray(reference), 1))
        spokes = self.spokes[cells]
        jacobian = np.stack([derivative @ spokes for derivative in table[1:]], axis=-1)
        return table[0] @ self.nodes[cells], jacobian


@dataclass(frozen=True)
class Group:
    """A tagged set of `size` points, edges, faces or cells."""

    dim: int
    id: int
    name: str | None
    size: int


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A conforming mesh. Get one from `read_mesh` or from a generator such as `create_box`."""

    points: np.ndarray  # (vertices, dim)
    blocks: tuple[CellBlock, ...]
    groups: tuple[Group, ...] = ()
    # For each group, rows [cell, local entity]; and how many more of its entities are on no cell.
    members: tuple[np.ndarray, ...] = ()
    strays: tuple[int, ...] = ()
    mapping: tuple[Any, ...] | None = None  # where Parameters move the points to
    lineage: Lineage | None = None  # of a refined mesh, whose groups are those of its root

    def __post_init__(self) -> None:
        # Cells hold their own nodes, so a change to the points would silently move nothing.
        self.points.flags.writeable = False

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @cached_property
    def offsets(self) -> np.ndarray:
        """The first cell number of each block, then the number of cells."""
        return np.cumsum([0, *map(len, self.blocks)], dtype=np.int64)

    @property
    def num_cells(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def bounding_box(self) -> np.ndarray:
        """The lowest and the highest coordinates of the nodes, (2, dim)."""
        if self.lineage:
            return self.root.bounding_box
        clouds = [self.points, *(block.nodes for block in self.blocks if block.order > 1)]
        axes = [[cloud[..., axis] for cloud in clouds] for axis in range(self.dim)]
        return np.array([[min(map(np.min, axis)), max(map(np.max, axis))] for axis in axes]).T

    @property
    def diameter(self) -> float:
        return float(lengths(self.bounding_box[1] - self.bounding_box[0]))

    @cached_property
    def cell_diameters(self) -> np.ndarray:
        return np.concatenate([block.diameters for block in self.blocks])

    @cached_property
    def topology(self) -> Topology:
        return Topology(self.blocks)

    @cached_property
    def locator(self) -> Locator:
        return Locator(self)

    def by_block(self, cells: np.ndarray) -> Iterator[tuple[CellBlock, np.ndarray, np.ndarray]]:
        """Each block that holds some of `cells`, with their rows and their numbers within it."""
        for block, start in zip(self.blocks, self.offsets, strict=False):
            rows = np.flatnonzero((cells >= start) & (cells < start + len(block)))
            if len(rows):
                yield block, rows, cells[rows] - start

    def geometry(
        self, block: int, cells: Any, reference: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """x (n, q, dim) and dx_i/dX_j (n, q, dim, dim) at points X, (q, dim) or (n, q, dim)."""
        return self.blocks[block].geometry(cells, reference)

    def geometry_hessian(self, block: int, cells: Any, reference: np.ndarray) -> np.ndarray:
        """d2x_i / dX_j dX_k, (n, q, dim, dim, dim)."""
        own, units = self.blocks[block], np.eye(self.dim, dtype=int)
        table = without_noise(tabulate(own.cell_type, own.order, np.asarray(reference), 2))
        spokes = own.spokes[cells]
        second = [table[basix.index(*(j + k).tolist())] @ spokes for j in units for k in units]
        return np.stack(second, axis=-1).reshape(*second[0].shape, self.dim, self.dim)

    def select_cells(self, where: Any = None) -> np.ndarray:
        """The sorted numbers of the cells of a place."""
        return selection.select_cells(self, where)

    def select_facets(self, where: Any = None) -> np.ndarray:
        """The exterior facets of a place, as sorted rows [cell, local facet]."""
        return selection.select_facets(self, where)

    def select_constrained(self, where: Any) -> dict[int, np.ndarray]:
        """What a condition on a place holds on: rows [cell, local entity], by dimension."""
        return selection.select_constrained(self, where)

    def locate(self, points: Any, strict: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The cells (n,) and reference coordinates (n, dim) of points (n, dim).

        A point counts as inside up to the mesh's error in a curved boundary. One that is clearly
        outside raises a DataError or, if not `strict`, gets the cell -1.
        """
        return self.locator.locate(points, strict)

    @property
    def root(self) -> Mesh:
        """The mesh that this one was refined from, or itself."""
        return self.lineage.root if self.lineage else self

    @cached_property
    def root_cells(self) -> np.ndarray:
        if self.lineage is None:
            return np.arange(self.num_cells)
        return np.concatenate([patch.root_cells for patch in self.lineage.patches])

    def to_root(
        self, block: int, cells: Any, reference: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The root's cells (n,) and reference coordinates (n, q, dim) of the same points."""
        roots = self.root_cells[self.offsets[block] : self.offsets[block + 1]][cells]
        reference = np.asarray(reference, dtype=np.float64)
        if self.lineage is None:
            return roots, np.broadcast_to(reference, (len(roots), *reference.shape[-2:])).copy()
        patch = self.lineage.patches[block]
        result = patch.origins[cells][:, None] + patch.from_origin(cells, reference)
        for parent, rows, local in self.root.by_block(roots):
            # No tetrahedron has the rational map of a distorted pyramid, only the same faces.
            if parent.cell_type == "pyramid" and not parent.affine[local].all():
                x = self.geometry(block, cells, reference)[0][rows].reshape(-1, 3)
                start = result[rows].reshape(-1, 3)
                found = invert(parent, local.repeat(result.shape[1]), x, start)[0]
                result[rows] = found.reshape(len(rows), -1, 3)
        return roots, result

    def mapped(self, expr: Any) -> Mesh:
        """A new mesh with the same groups, whose nodes are moved to `expr`.

        `expr` is a vector expression of the coordinates, or a function of arrays (dim, n). If it
        holds Parameters, the result is a family of meshes, and `at` gives one of them.
        """
        return motion.mapped(self, expr)

    def at(self, parameters: Mapping[Any, float]) -> Mesh:
        """The ordinary mesh at these values of the Parameters, as in `{"length": 2.0}`."""
        return motion.at(self, parameters)

    def __str__(self) -> str:
        return summary.as_text(self)

    def __repr__(self) -> str:
        return f"<{summary.headline(self)}>"

    def _repr_html_(self) -> str:
        return summary.as_html(self)
