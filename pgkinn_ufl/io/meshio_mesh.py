"""Cells and tags of meshio's meshes."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from pgkinn_ufl.errors import MeshError
from pgkinn_ufl.io.draft import Draft, Integers, split_by_value
from pgkinn_ufl.io.node_order import GMSH_LAYOUTS, Layout
from pgkinn_ufl.io.node_sets import tag_node_sets

MAX_TAG_VALUES = 1000

_CELL_TYPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "quadrilateral": "quadrilateral",
    "tetra": "tetrahedron",
    "tetrahedron": "tetrahedron",
    "hexahedron": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
# Names that writers give to their tags, best first.
_TAG_ARRAYS = (
    "gmsh:physical",
    "medit:ref",
    "cellentityids",
    "cell_tags",
    "facet_tags",
    "name_to_read",
    "mat_id",
    "materialids",
    "material",
    "attribute",
)
_BOOKKEEPING = re.compile(r"gmsh:(?!physical)|vtk")


def draft_from_meshio(grids: Sequence[Any], source: str) -> Draft:
    """One mesh from grids that share their points."""
    draft, first = Draft(source), grids[0]
    points = np.asarray(first.points)
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or points.dtype.kind not in "fiu":
        raise MeshError(
            f"{source} is not a mesh: expected points of shape (n, 1 to 3), got {points.shape}."
        )
    draft.add_nodes(np.arange(len(points)), points)
    arrays: dict[tuple[int, str], list[tuple[int, Integers]]] = defaultdict(list)
    for grid in grids:
        if not np.array_equal(grid.points, points, equal_nan=True):
            raise MeshError(
                f"{source} holds grids on different points; expected one mesh. "
                "Write each mesh to a file of its own."
            )
        # A file that meshio converted from MSH keeps both this mark and the wrong order.
        from_msh = any(name.startswith("gmsh:") for name in grid.cell_data)
        for index, cells in enumerate(grid.cells):
            layout = _layout(cells, from_msh, source)
            block = draft.add_cells(layout, cells.data)
            for name, data in grid.cell_data.items():
                if (values := _as_tags(name, data[index], len(cells.data))) is not None:
                    arrays[layout.dim, name].append((block, values))
    _tag_arrays(draft, arrays, first.field_data)
    _tag_cell_sets(draft, first.cell_sets)
    tag_node_sets(draft, {name: np.ravel(nodes) for name, nodes in first.point_sets.items()})
    return draft


def _layout(cells: Any, from_msh: bool, source: str) -> Layout:
    data = np.asarray(cells.data) if not cells.type.startswith("polyhedron") else np.zeros(0)
    count = data.shape[1] if data.ndim == 2 and data.dtype.kind in "iu" else 0
    stem = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    if stem == "polygon":
        stem = {3: "triangle", 4: "quad"}.get(count, stem)
    for layout in GMSH_LAYOUTS.values():  # complete cells come first
        if layout.cell_type != _CELL_TYPES.get(stem) or layout.num_nodes != count:
            continue
        if cells.type.startswith("VTK_"):
            # VTK has changed the node order of its other curved solids between versions.
            in_vtk_order = True
            if layout.dim == 3 and layout.order > (3 if stem == "tetrahedron" else 1):
                break
        else:
            # meshio turns gmsh's order into VTK's for quadratic cells only, and forgets two.
            forgotten = from_msh and cells.type in ("wedge18", "pyramid14")
            in_vtk_order = layout.order <= 2 and not forgotten
        convention = "vtk" if in_vtk_order else "gmsh"
        return Layout(layout.cell_type, layout.order, layout.serendipity, convention)
    raise MeshError(
        f"{source} has cells of type {cells.type} with connectivity of shape {data.shape} "
        f"({data.dtype}), which are not supported. Expected the node numbers of lines, triangles, "
        "quadrilaterals, tetrahedra, hexahedra, prisms or pyramids: convert the mesh to these."
    )


def _as_tags(name: str, data: Any, count: int) -> Integers | None:
    """Cell data as tags: integers, or whole numbers under a name that is used for tags."""
    values = np.asarray(data)
    if values.size != count or _BOOKKEEPING.match(name):
        return None
    if values.dtype.kind == "f" and name.lower() in _TAG_ARRAYS:
        usable = bool(((values == np.rint(values)) & (np.abs(values) < 2**53)).all())
    else:
        usable = values.dtype.kind in "iub"
    return values.ravel().astype(np.int64) if usable else None


def _tag_arrays(
    draft: Draft, arrays: dict[tuple[int, str], list[tuple[int, Integers]]], field_data: Any
) -> None:
    """In each dimension one array numbers the groups; the others give groups "array=value"."""
    numbering: dict[int, str] = {}
    candidates = defaultdict(list)
    for (dim, name), parts in arrays.items():
        distinct = np.unique(np.concatenate([values for _, values in parts]))
        if name.lower() in _TAG_ARRAYS or len(distinct) <= MAX_TAG_VALUES:
            candidates[dim].append(name)
    for dim, names in candidates.items():
        known = [name for tag in _TAG_ARRAYS for name in names if name.lower() == tag]
        if known or len(names) == 1:
            numbering[dim] = (known or names)[0]

    for dim, name in numbering.items():
        for block, values in arrays[dim, name]:
            from_gmsh = name == "gmsh:physical"
            for value, rows in split_by_value(np.abs(values) if from_gmsh else values):
                if value >= (1 if from_gmsh else 0):  # lower values mean "no group"
                    draft.tag(block, value, rows)
    for name, entry in field_data.items():  # meshio keeps gmsh's names as name: (number, dim)
        entry = np.asarray(entry)
        if entry.shape == (2,) and entry.dtype.kind in "iu":
            number, dim = entry.tolist()
            if (dim, number) in draft.members or numbering.get(dim) == "gmsh:physical":
                draft.names[dim, number] = str(name)

    for dim, names in candidates.items():
        for name in names:
            if name != numbering.get(dim):
                for block, values in arrays[dim, name]:
                    for value, rows in split_by_value(values):
                        draft.tag_by_name(block, f"{name}={value}", rows)


def _tag_cell_sets(draft: Draft, cell_sets: Any) -> None:
    """Sets hold what the tags cannot: a cell's second group."""
    for name, parts in cell_sets.items():
        if _BOOKKEEPING.match(name):
            continue
        if len(parts) != len(draft.cells):
            raise MeshError(
                f"The cell set {name!r} of {draft.source} has {len(parts)} parts for "
                f"{len(draft.cells)} cell blocks, so its cells are unknown. Give one list of "
                "rows for each block, or pass the file to read_mesh."
            )
        for block, part in enumerate(parts):
            rows = np.asarray([] if part is None else part, dtype=np.int64).ravel()
            if not len(rows):
                continue
            cells = draft.cells[block]
            if rows.min() < 0 or rows.max() >= len(cells.nodes):
                raise MeshError(
                    f"The cell set {name!r} of {draft.source} has rows {rows.min()} to "
                    f"{rows.max()} in a block of {len(cells.nodes)} cells. Count rows from 0 "
                    "within each block."
                )
            draft.tag_by_name(block, name, rows)
