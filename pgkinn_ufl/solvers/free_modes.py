"""Constants and rigid motions that an operator and its conditions leave free."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pgkinn_ufl.compiler.discretisation import Discretisation
from pgkinn_ufl.compiler.parts import parts_of
from pgkinn_ufl.mesh.topology import connected_components

_NEGLIGIBLE = 2e-13  # of the terms that cancel in a row of the matrix


class FreeModes(NamedTuple):
    dofs: np.ndarray  # (dofs, modes)
    parts: list[int]  # the part that each belongs to


def free_modes(grid: Discretisation, matrix: scipy.sparse.csr_array) -> FreeModes:
    """The combinations of such motions that the matrix, or its transpose, maps to zero."""
    layout, fixed = grid.layout, grid.constraints.fixed
    body_of = _bodies(grid)
    modes, parts = [np.zeros((layout.size, 0))], []
    magnitude = abs(matrix)
    for index, part in enumerate(parts_of(grid.system)):
        for body in range(body_of.max() + 1):
            candidates = _motions(grid, part, body_of == body)
            candidates = candidates @ _null_combinations(candidates[fixed], 1e-9)
            if not candidates.shape[1]:
                continue
            for operator, bound in ((matrix, magnitude), (matrix.T, magnitude.T)):
                null = _null_modes(grid, operator, bound, candidates)
                if null.shape[1]:
                    modes.append(null)
                    parts += [index] * null.shape[1]
                    break
    return FreeModes(np.hstack(modes), parts)


def is_null(grid: Discretisation, operator: scipy.sparse.sparray, mode: np.ndarray) -> bool:
    """Whether the operator maps a mode to zero, but for rounding."""
    return bool(_null_modes(grid, operator, abs(operator), mode[:, None]).shape[1])


def _null_modes(
    grid: Discretisation,
    operator: scipy.sparse.sparray,
    magnitude: scipy.sparse.sparray,
    candidates: np.ndarray,
) -> np.ndarray:
    scale = _on_free_dofs(grid, magnitude @ np.abs(candidates)).sum(axis=1)
    image = _on_free_dofs(grid, operator @ candidates)[scale > 0]
    return candidates @ _null_combinations(image / scale[scale > 0, None], _NEGLIGIBLE)


def _on_free_dofs(grid: Discretisation, rows: np.ndarray) -> np.ndarray:
    summed = np.zeros_like(rows)
    np.add.at(summed, grid.layout.first_copy, rows)
    return summed[~grid.constraints.fixed]


def _bodies(grid: Discretisation) -> np.ndarray:
    """The connected piece of the mesh that each dof lies in."""
    of_cell = connected_components(grid.mesh.root)[1][grid.mesh.root_cells]
    if not of_cell.any():
        return np.zeros(grid.layout.size, dtype=np.int64)
    return np.concatenate([of_cell[numbering.owners()[0]] for numbering in grid.layout.numberings])


def _motions(grid: Discretisation, part: range, inside: np.ndarray) -> np.ndarray:
    """A unit constant in each component of a part, and its rotations if it is a vector."""
    layout, dim = grid.layout, grid.mesh.dim
    constants = np.zeros((layout.size, len(part)))
    for column, component in enumerate(part):
        constants[layout.span(component), column] = 1
    constants *= (inside & layout.nodal)[:, None]
    x = layout.coordinates - layout.coordinates[inside].mean(axis=0)
    x = x / np.abs(x[inside]).max(initial=1e-300)
    planes = combinations(range(dim), 2) if len(part) == dim else ()
    rotations = [constants[:, i] * x[:, j] - constants[:, j] * x[:, i] for i, j in planes]
    return np.column_stack([constants, *rotations])


def _null_combinations(rows: np.ndarray, level: float) -> np.ndarray:
    """The combinations of the columns whose root mean square is below `level`."""
    count = rows.shape[1]
    padded = np.vstack([rows, np.zeros((count, count))])
    _, values, directions = np.linalg.svd(padded, full_matrices=False)
    return directions[values <= level * np.sqrt(max(len(rows), 1))].T
