"""Penalties on the roughness of the unknown fields."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from pgkinn_ufl.compiler.points import facet_points
from pgkinn_ufl.compiler.variation import Columns, Derivative, Entries, Matrix
from pgkinn_ufl.mesh.topology import interior_facets
from pgkinn_ufl.solvers.inverse.coefficients import FieldUnknown, NodalUnknown

KINDS = ("smooth", "tv")
_ROUNDING_OF_TV = 0.1  # below this relative change across the domain, the penalty is quadratic


@dataclass
class Regularisation:
    """`weight` times the mean of |g|^2, or for "tv" of 2|g|, where g is a field's gradient times
    the domain's size. A bounded field's is that of its logarithm or logit; any other's is
    relative to the field's root mean square."""

    kind: str
    blocks: Sequence[FieldUnknown]
    weight: float | None = None
    automatic: bool = True


class Penalty:
    """A sum of squares that equals the regularisation to first order at the present fields."""

    def __init__(self, regularisation: Regularisation, columns: Columns) -> None:
        self.blocks, self._columns = regularisation.blocks, columns
        self._scales: list[Tensor] = []
        self._parts: list[tuple[int, Matrix]] = []
        self.value, rows = 0.0, []
        for block in self.blocks:
            unit = 1.0 if block.owner.bounds else float(block.raw_values().square().mean().sqrt())
            batches = list(_gradients(block, columns.explicit))
            volume = 1.0 if _is_cellwise(block) else sum(w.sum() for w, _, _ in batches)
            for weights, slopes, variation in batches:
                squares = torch.from_numpy(weights / volume) / (unit or 1.0) ** 2
                density = slopes.square().sum(0) / (unit or 1.0) ** 2
                if regularisation.kind == "tv":
                    length = (density + _ROUNDING_OF_TV**2).sqrt()
                    squares, density = squares / length, 2 * (length - _ROUNDING_OF_TV)
                self.value += float(weights @ density.numpy()) / volume
                self._scales.append(squares.sqrt().expand_as(slopes).flatten())
                self._parts.append((id(block.source), variation))
                rows.append(self._scales[-1] * slopes.flatten())
        self.rows = torch.cat([torch.zeros(0, dtype=torch.float64), *rows])

    def moved(self) -> Tensor:
        """The rows at the fields as they are now."""
        slopes = [s for block in self.blocks for _, s, _ in _gradients(block, False)]
        rows = [scale * s.flatten() for scale, s in zip(self._scales, slopes, strict=True)]
        return torch.cat([self.rows[:0], *rows])

    @cached_property
    def derivative(self) -> Derivative:
        derivative, start = Derivative(len(self.rows), self._columns), 0
        for (key, variation), scales in zip(self._parts, self._scales, strict=True):
            own = np.arange(len(scales))
            shape = (len(self.rows), len(scales))
            derivative.add(
                key, sparse.coo_array((scales.numpy(), (start + own, own)), shape), variation
            )
            start += len(scales)
        self._parts = []
        return derivative


def _is_cellwise(block: FieldUnknown) -> bool:
    return isinstance(block, NodalUnknown) and block.source.basis.family == "DG"


def _gradients(block: FieldUnknown, explicit: bool) -> Iterator[tuple[np.ndarray, Tensor, Matrix]]:
    return _differences(block) if _is_cellwise(block) else block.gradients(explicit)


def _differences(block: FieldUnknown) -> Iterator[tuple[np.ndarray, Tensor, Matrix]]:
    """For cell data: the jump over each facet, divided by the distance between the centres."""
    basis = block.source.basis
    mesh, sides = basis.mesh, interior_facets(basis.mesh)
    if not len(sides):
        return
    dof_of = np.concatenate([dofs[:, 0] for dofs in basis.cell_dofs])
    first, second = dof_of[sides[:, :, 0]].T
    distances = np.linalg.norm(basis.coordinates[first] - basis.coordinates[second], axis=1)
    areas = np.zeros(len(sides))
    for local in np.unique(sides[:, 0, 1]):
        own, by_cell = sides[:, 0, 1] == local, np.zeros(mesh.num_cells)
        for points in facet_points(mesh, sides[own, 0], 1, None, block.setting):
            by_cell[points.global_cells] = points.weights.sum(1).numpy(force=True)
        areas[own] = by_cell[sides[own, 0, 0]]
    entries = Entries((block.components * len(sides), block.size))
    for component in range(block.components):
        rows = component * len(sides) + np.arange(len(sides))
        for dofs, sign in ((first, 1), (second, -1)):
            entries.add(rows, component * basis.size + dofs, sign * mesh.diameter / distances)
    matrix = entries.matrix().tocsr()
    slopes = torch.from_numpy(matrix @ block.get().numpy()).view(block.components, -1)
    yield mesh.dim * areas * distances / (areas @ distances), slopes, matrix
