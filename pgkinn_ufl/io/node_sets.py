"""Groups from sets of nodes.

A condition on a node set is meant to hold between its nodes too, so the set becomes the facets
that it spans, and only where it spans none, edges or single points.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from pgkinn_ufl.io.draft import Draft, FileNumbering, Integers
from pgkinn_ufl.io.node_order import CORNERS, entities


def tag_node_sets(draft: Draft, node_sets: Mapping[str, Integers]) -> None:
    if not node_sets or not draft.node_numbers or draft.dim == 0:
        return
    numbers, dim = np.concatenate(draft.node_numbers), draft.dim
    numbering = FileNumbering(numbers, "node", draft.source)
    blocks = {  # the vertices of the cells, as rows of `numbers`
        block: numbering.rows(cells.nodes[:, : len(CORNERS[cells.layout.cell_type])])
        for block, cells in enumerate(draft.cells)
        if cells.layout.dim == dim
    }
    is_vertex = np.zeros(len(numbers), dtype=bool)
    for vertices in blocks.values():
        is_vertex[vertices] = True

    for name, nodes in node_sets.items():
        inside = np.zeros(len(numbers), dtype=bool)
        inside[numbering.rows(np.asarray(nodes, dtype=np.int64))] = True
        inside &= is_vertex
        of_namesake = np.zeros_like(inside)
        for block, rows in draft.sets.get((dim, name), []):
            of_namesake[blocks[block][rows]] = True
        if (inside == of_namesake).all():
            continue  # the nodes of the cell set of that name, which says the same
        if (inside == is_vertex).all() and (dim, name) not in draft.sets:
            for block in blocks:
                draft.tag_by_name(block, name)
            continue
        touching = [
            (draft.cells[block].layout.cell_type, vertices[inside[vertices].any(axis=1)])
            for block, vertices in blocks.items()
        ]
        uncovered = inside.copy()
        for candidates in _spanned(touching, inside, dim):
            chosen = [corners[uncovered[corners].any(axis=1)] for corners in candidates]
            for corners in chosen:
                if len(corners):
                    uncovered[corners] = False
                    draft.add_entities(name, numbers[corners])
            if not uncovered.any():
                break


def _spanned(
    cells: list[tuple[str, Integers]], inside: NDArray[np.bool_], dim: int
) -> Iterator[list[Integers]]:
    """What has all its vertices inside: exterior facets, interior facets, edges, then points."""
    for entity_dim in reversed(range(dim)):
        by_size = defaultdict(list)
        for cell_type, vertices in cells:
            for entity in entities(cell_type, entity_dim):
                corners = vertices[:, entity]
                by_size[len(entity)].append(corners[inside[corners].all(axis=1)])
        unshared, shared = [], []
        for parts in by_size.values():
            corners = np.concatenate(parts)
            _, first, counts = np.unique(
                np.sort(corners, axis=1), axis=0, return_index=True, return_counts=True
            )
            unshared.append(corners[first[counts == 1]])
            shared.append(corners[first[counts > 1]])
        if entity_dim == dim - 1:
            yield from (unshared, shared)
        else:
            yield unshared + shared
