"""Where the cells of a refined mesh lie in the cells of its root."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pgkinn_ufl.mesh.reference import reference_cell

if TYPE_CHECKING:
    from pgkinn_ufl.mesh.mesh import Mesh

PATCH_ARRAYS = ("vertices", "root_cells", "anchors", "origins", "corners", "sides")


@dataclass(frozen=True, eq=False, repr=False)
class Patch:
    """Cells of one type, each an affine image within the reference cell of its root cell.

    Corners are measured from a nearby vertex, the anchor, so that cells graded towards that
    vertex keep all their digits. `sides` tells without any tolerance what lies on a root facet.
    """

    cell_type: str
    vertices: np.ndarray  # (cells, vertices)
    root_cells: np.ndarray  # (cells,)
    anchors: np.ndarray  # (cells,): a vertex of the mesh, in the root cell
    origins: np.ndarray  # (cells, dim): the anchor's reference coordinates
    corners: np.ndarray  # (cells, vertices, dim): reference coordinates, less the origin
    sides: np.ndarray  # (cells, vertices): bit f is set if the vertex is on the root's facet f

    def __len__(self) -> int:
        return len(self.vertices)

    def __getitem__(self, rows: Any) -> Patch:
        return Patch(self.cell_type, *(getattr(self, name)[rows] for name in PATCH_ARRAYS))

    def edge_vectors(self, cells: Any) -> np.ndarray:
        """The images of the unit vectors, (n, dim, dim), one in each row."""
        corners = self.corners[cells]
        return corners[:, reference_cell(self.cell_type).axes] - corners[:, :1]

    def from_origin(self, cells: Any, reference: np.ndarray) -> np.ndarray:
        """Points (q, dim) or (n, q, dim) in the root's coordinates, less the origin."""
        return self.corners[cells, :1] + reference @ self.edge_vectors(cells)


@dataclass(frozen=True, eq=False, repr=False)
class Lineage:
    root: Mesh
    patches: tuple[Patch, ...]  # one for each block


def joined(patches: Sequence[Patch]) -> Patch:
    arrays = (np.concatenate([getattr(patch, name) for patch in patches]) for name in PATCH_ARRAYS)
    return Patch(patches[0].cell_type, *arrays)


def patches_of(mesh: Mesh) -> Sequence[Patch]:
    if mesh.lineage:
        return mesh.lineage.patches
    patches = []
    for block, start in zip(mesh.blocks, mesh.offsets, strict=False):
        cell, count = reference_cell(block.cell_type), len(block)
        patches.append(
            Patch(
                block.cell_type,
                block.vertices,
                start + np.arange(count),
                block.vertices[:, 0],
                np.zeros((count, mesh.dim)),
                np.broadcast_to(cell.vertices, (count, *cell.vertices.shape)),
                np.broadcast_to(cell.sides, block.vertices.shape),
            )
        )
    return patches


def inherit(mesh: Mesh, dim: int, rows: np.ndarray) -> np.ndarray:
    """The rows [cell, local entity] of the parts of some of the root's entities."""
    if mesh.lineage is None or not len(rows):
        return rows
    # An entity of a convex cell is known by the facets that it lies on.
    keys = rows[:, 0] * 64
    for block, own, _ in mesh.root.by_block(rows[:, 0]):
        cell = reference_cell(block.cell_type)
        keys[own] += _common_sides(cell.sides[None], cell.entities[dim])[0, rows[own, 1]]
    keys.sort()
    involved = np.zeros(mesh.root.num_cells, dtype=bool)
    involved[rows[:, 0]] = True
    parts = []
    for patch, start in zip(mesh.lineage.patches, mesh.offsets, strict=False):
        cells = np.flatnonzero(involved[patch.root_cells])
        sides = _common_sides(patch.sides[cells], reference_cell(patch.cell_type).entities[dim])
        wanted = patch.root_cells[cells, None] * 64 + sides
        hit, local = np.nonzero(keys.take(np.searchsorted(keys, wanted), mode="clip") == wanted)
        parts.append(np.column_stack([start + cells[hit], local]))
    return np.concatenate(parts)


def _common_sides(sides: np.ndarray, entities: list[list[int]]) -> np.ndarray:
    return np.stack([np.bitwise_and.reduce(sides.T[entity]) for entity in entities], axis=1)
