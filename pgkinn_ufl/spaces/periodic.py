"""Identification of the dofs on boundary facets that are a translation apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pgkinn_ufl.errors import FormError, MeshError
from pgkinn_ufl.mesh.mesh import Mesh
from pgkinn_ufl.mesh.reference import point_text, reference_cell
from pgkinn_ufl.spaces.shape_functions import ShapeFunctions

Translations = tuple[tuple[float, ...], ...]

_MATCH = 1e-5  # of a cell's diameter: mesh files round their coordinates
_REMEDY = (
    "Along a periodic axis the two sides must be a translation by the mesh's extent apart, and "
    "meshed alike (in gmsh: Periodic Curve or Periodic Surface)."
)


@dataclass(frozen=True)
class _Boundary:
    centres: np.ndarray  # (facets, dim)
    tolerances: np.ndarray  # (facets,)
    node_facets: np.ndarray  # (nodes,); a node is listed once for each of its facets
    node_dofs: np.ndarray  # (nodes,)
    nodes: np.ndarray  # (nodes, dim)


def as_translations(periodic: Sequence[Sequence[float]] | None, dim: int) -> Translations:
    """Check that these are non-zero vectors of the mesh's dimension."""
    try:
        vectors = np.array(() if periodic is None else periodic, dtype=np.float64)
    except (TypeError, ValueError):
        vectors = np.array(np.nan)
    if vectors.size and not (
        vectors.shape[1:] == (dim,) and np.isfinite(vectors).all() and vectors.any(axis=1).all()
    ):
        example = (1.0, 0.0, 0.0)[:dim]
        raise FormError(
            f"periodic must list non-zero translation vectors of length {dim}, as in "
            f"[{example}]; got {periodic!r}."
        )
    return tuple(tuple(vector) for vector in vectors.tolist() if vector)


def identify_periodic(
    mesh: Mesh,
    shapes: Sequence[ShapeFunctions],
    cell_dofs: Sequence[np.ndarray],
    size: int,
    translations: Translations,
) -> np.ndarray:
    """New consecutive numbers (size,) for the dofs, equal for those that are identified."""
    boundary = _boundary(mesh, shapes, cell_dofs)
    pairs = np.hstack([_matching_dofs(mesh, boundary, np.array(shift)) for shift in translations])
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(size, size))
    return connected_components(links, directed=False)[1].astype(np.int64)


def _boundary(
    mesh: Mesh, shapes: Sequence[ShapeFunctions], cell_dofs: Sequence[np.ndarray]
) -> _Boundary:
    facets = mesh.select_facets(None)
    blocks = np.searchsorted(mesh.offsets, facets[:, 0], side="right") - 1
    centres = np.empty((len(facets), mesh.dim))
    parts = []
    for block, shape in enumerate(shapes):
        corners = reference_cell(shape.cell_type).vertices
        for facet in np.unique(facets[blocks == block, 1]):
            rows = np.flatnonzero((blocks == block) & (facets[:, 1] == facet))
            cells, local = facets[rows, 0] - mesh.offsets[block], shape.closure_dofs[-2][facet]
            centre = corners[shape.entity_vertices[-2][facet]].mean(axis=0)
            x = mesh.geometry(block, cells, np.vstack([centre, shape.nodes[local]]))[0]
            centres[rows] = x[:, 0]
            dofs = cell_dofs[block][cells][:, local]
            parts.append((rows.repeat(len(local)), dofs.ravel(), x[:, 1:].reshape(-1, mesh.dim)))
    rounding = 1e-14 * np.abs(mesh.bounding_box).max()
    tolerances = _MATCH * mesh.cell_diameters[facets[:, 0]] + rounding
    return _Boundary(centres, tolerances, *map(np.concatenate, zip(*parts, strict=True)))


def _matching_dofs(mesh: Mesh, boundary: _Boundary, shift: np.ndarray) -> np.ndarray:
    """Pairs of dofs (2, n). Facets are paired first: equal nodes can belong to unequal faces."""
    distances, images = KDTree(boundary.centres).query(boundary.centres + shift)
    paired = (distances <= boundary.tolerances) & (images != np.arange(len(images)))
    is_image = np.isin(np.arange(len(images)), images[paired])
    for sign, matched in ((1, paired), (-1, is_image)):
        centres = boundary.centres[~matched]
        stray = centres[_in_mesh(mesh, centres + sign * shift)]
        if len(stray):
            raise _mismatch(shift, f"the facet at {_text(stray[0])} has no counterpart")
    if not paired.any():
        raise MeshError(
            f"No boundary facet lies {_text(shift)} from another, in a mesh that spans "
            f"{_text(mesh.bounding_box[0])} to {_text(mesh.bounding_box[1])}. {_REMEDY}"
        )

    # The facet's number is one more coordinate, which keeps the two faces of a slit apart.
    facets, spacing = boundary.node_facets, 2 * mesh.diameter
    sources = np.flatnonzero(paired[facets])
    wanted = np.column_stack([boundary.nodes[sources] + shift, spacing * images[facets[sources]]])
    distances, targets = KDTree(np.column_stack([boundary.nodes, spacing * facets])).query(wanted)
    stray = boundary.nodes[sources[distances > boundary.tolerances[facets[sources]]]]
    if len(stray):
        raise _mismatch(shift, f"the node at {_text(stray[0])} has no counterpart")
    return boundary.node_dofs[np.array([sources, targets])]


def _in_mesh(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Which points are in a cell, without the allowance that `locate` makes at the boundary."""
    inside = np.zeros(len(points), dtype=bool)
    if not len(points):
        return inside
    cells, reference = mesh.locate(points, strict=False)
    for block, rows, local in mesh.by_block(cells):
        x = block.geometry(local, reference[rows, None])[0][:, 0]
        gap = np.linalg.norm(x - points[rows], axis=1) / block.diameters[local]
        depth = reference_cell(block.cell_type).depth(reference[rows])
        inside[rows] = np.maximum(gap, -depth) < 1e-8
    return inside


def _mismatch(shift: np.ndarray, cause: str) -> MeshError:
    return MeshError(
        f"The mesh is not periodic under the translation {_text(shift)}: {cause} on the other "
        f"side. {_REMEDY}"
    )


def _text(point: np.ndarray) -> str:
    return point_text(point, 9)  # a mismatch may be slight
