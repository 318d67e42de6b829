"""A mesh swept along one further axis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pgkinn_ufl.mesh.mesh import CellBlock, Group, Mesh
from pgkinn_ufl.mesh.reference import reference_cell, reference_nodes

_SWEPT = {"interval": "quadrilateral", "triangle": "prism", "quadrilateral": "hexahedron"}


class Sweep(NamedTuple):
    """A group to make from entities of the base: through all layers, or on the first level."""

    name: str
    dim: int
    entities: np.ndarray  # rows [cell, local entity]
    first_level: bool = False


def extrude(base: Mesh, levels: np.ndarray, sweeps: Sequence[Sweep] = ()) -> Mesh:
    """A 1D or 2D mesh times the intervals between `levels`.

    Cell `c` of the base gives cell `c * layers + layer`, and vertices are numbered likewise.
    """
    count = len(levels)
    points = np.column_stack([base.points.repeat(count, axis=0), np.tile(levels, len(base.points))])
    blocks = tuple(_swept_block(block, levels) for block in base.blocks)
    members = tuple(_members(base, count - 1, sweep) for sweep in sweeps)
    groups = tuple(
        Group(sweep.dim + (not sweep.first_level), number, sweep.name, len(rows))
        for number, (sweep, rows) in enumerate(zip(sweeps, members, strict=True), 1)
    )
    return Mesh(points, blocks, groups, members, (0,) * len(groups))


def _swept_block(block: CellBlock, levels: np.ndarray) -> CellBlock:
    cell_type, layers = _SWEPT[block.cell_type], len(levels) - 1
    below = block.vertices[:, None] * len(levels) + np.arange(layers)[:, None]
    vertices = np.concatenate([below, below + 1], axis=2).reshape(len(block) * layers, -1)
    reference = reference_nodes(cell_type, block.order)
    x = block.geometry(slice(None), reference[:, :-1])[0]  # (cells, nodes, dim)
    heights = np.outer(levels[:-1], 1 - reference[:, -1]) + np.outer(levels[1:], reference[:, -1])
    nodes = np.dstack([x.repeat(layers, axis=0), np.tile(heights, (len(block), 1))])
    return CellBlock(cell_type, block.order, vertices, nodes)


def _members(base: Mesh, layers: int, sweep: Sweep) -> np.ndarray:
    cells, local = sweep.entities[:, 0], sweep.entities[:, 1].copy()
    for block, rows, _ in base.by_block(cells):
        cell, swept = reference_cell(block.cell_type), reference_cell(_SWEPT[block.cell_type])
        shifts = (0,) if sweep.first_level else (0, len(cell.vertices))
        known = [sorted(entity) for entity in swept.entities[sweep.dim + len(shifts) - 1]]
        images = [
            known.index(sorted(vertex + shift for vertex in entity for shift in shifts))
            for entity in cell.entities[sweep.dim]
        ]
        local[rows] = np.array(images)[local[rows]]
    own = np.arange(1 if sweep.first_level else layers)
    return np.column_stack([(cells[:, None] * layers + own).ravel(), local.repeat(len(own))])
