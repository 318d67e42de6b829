"""Whether points lie in a mesh, mostly without finding their cells."""

import weakref

import numpy as np

from pgkinn_ufl.compiler.points import Setting, facet_points
from pgkinn_ufl.mesh.mesh import Mesh

_BOXES_PER_AXIS = {1: 256, 2: 64, 3: 16}
_WORTH_A_GRID = 2000  # points asked about in all
_asked: weakref.WeakKeyDictionary[Mesh, int] = weakref.WeakKeyDictionary()
_grids: weakref.WeakKeyDictionary[Mesh, np.ndarray] = weakref.WeakKeyDictionary()


def contains(mesh: Mesh, x: np.ndarray) -> np.ndarray:
    """For points (dim, n), what `locate` would accept."""
    inside = np.zeros(x.shape[1], dtype=bool)
    _asked[mesh] = _asked.get(mesh, 0) + x.shape[1]
    if _asked[mesh] >= _WORTH_A_GRID:
        if mesh not in _grids:
            _grids[mesh] = _inner_boxes(mesh)
        shares = _shares(mesh, x)
        inside = (np.abs(shares - 0.5) <= 0.5 + 1e-12).all(axis=0)
        inside &= _grids[mesh][tuple(_box_numbers(np.where(inside, shares, 0.0)))]
    if not inside.all():
        inside[~inside] = mesh.locate(x.T[~inside], strict=False)[0] >= 0
    return inside


def _shares(mesh: Mesh, x: np.ndarray) -> np.ndarray:
    low, high = mesh.bounding_box[:, :, None]
    return (x - low) / (high - low)


def _box_numbers(shares: np.ndarray) -> np.ndarray:
    count = _BOXES_PER_AXIS[len(shares)]
    return np.clip((shares * count).astype(np.int64), 0, count - 1)


def _inner_boxes(mesh: Mesh) -> np.ndarray:
    """Which boxes of a grid over the bounding box lie wholly in the mesh."""
    dim, count = mesh.dim, _BOXES_PER_AXIS[mesh.dim]
    low, high = mesh.bounding_box
    centres = low + (high - low) * (np.indices((count,) * dim).reshape(dim, -1).T + 0.5) / count
    inner = (mesh.locate(centres, strict=False)[0] >= 0).reshape((count,) * dim)
    for points in facet_points(mesh, mesh.select_facets(None), 6, "simpson", Setting()):
        shares = _shares(mesh, points.x.numpy()).reshape(dim, *points.shape)
        least, most = shares.min(axis=2), shares.max(axis=2)  # (dim, facets)
        crossing = ~((most < 1e-12) | (least > 1 - 1e-12)).any(axis=0)  # not on the box itself
        # A curved facet bulges between its points, and `locate` accepts a little beyond it.
        extent = ((most - least) * (high - low)[:, None]).max(axis=0) / (high - low)[:, None]
        first, last = _box_numbers(least - extent / 2), _box_numbers(most + extent / 2)
        for start, stop in zip(first.T[crossing], last.T[crossing] + 1, strict=True):
            inner[tuple(map(slice, start, stop))] = False
    return inner
