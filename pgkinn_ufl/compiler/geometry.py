"""Meshes that Parameters move: the points stay, and the expressions are pulled back to them.

Users speak of the moved domain. Kernels, networks and bases see only the unmoved coordinates.
"""

import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
import torch
from scipy.spatial import KDTree
from torch import Tensor

from pgkinn_ufl.compiler.kernel import Kernel, compile_scalars
from pgkinn_ufl.compiler.points import Points, Setting
from pgkinn_ufl.errors import DataError
from pgkinn_ufl.language.algebra import cofac, det
from pgkinn_ufl.language.calculus import (
    postorder,
    strip_all_variables,
    substitute_all,
    total_derivative,
    total_derivatives,
)
from pgkinn_ufl.language.conversion import from_sympy
from pgkinn_ufl.language.expression import Expr, tensor
from pgkinn_ufl.language.nodes import ONE, build, number, power
from pgkinn_ufl.language.symbols import Coordinate, Diameter, Jet, Normal, ParameterSymbol, jet
from pgkinn_ufl.mesh.mesh import Mesh
from pgkinn_ufl.mesh.reference import point_text, reference_cell, reference_nodes

_NEWTON_STEPS = 30
_STARTS = 6  # nearby cells from which a point is sought before it counts as outside
_HIGHEST_ORDER = 5  # of the cells that follow a curved map
_motions: weakref.WeakKeyDictionary[Mesh, "Motion"] = weakref.WeakKeyDictionary()


class Motion:
    """The map from unmoved to moved coordinates, and its derivatives."""

    def __init__(self, mesh: Mesh) -> None:
        assert mesh.mapping is not None
        self.dim = dim = mesh.dim
        self.mapping = strip_all_variables(from_sympy(mesh.mapping))
        self.parameters = [s for s in postorder(self.mapping) if isinstance(s, ParameterSymbol)]
        columns = [total_derivatives(self.mapping, axis) for axis in range(dim)]
        self._slopes = [columns[a][i] for i in range(dim) for a in range(dim)]
        jacobian = Expr(tensor(self._slopes, (dim, dim)))
        determinant = det(jacobian).components.item()
        self._volume = build(sympy.Abs, [determinant])
        # [a, i] is the derivative of the unmoved coordinate a by the moved coordinate i.
        self._inverse = cofac(jacobian).components.T * power(determinant, -ONE)
        self._centres = np.concatenate(
            [
                block.geometry(slice(None), reference_cell(block.cell_type).centre[None])[0][:, 0]
                for block in mesh.blocks
            ]
        )

    @cached_property
    def positions(self) -> Kernel:
        return compile_scalars(self.mapping)

    @cached_property
    def _with_slopes(self) -> Kernel:
        return compile_scalars([*self.mapping, *self._slopes])

    def linearised(self, points: Points) -> tuple[Tensor, Tensor]:
        """The moved points (count, dim), and the Jacobians (count, moved axis, unmoved axis)."""
        values = self._with_slopes.stacked(points).T
        return values[:, : self.dim], values[:, self.dim :].unflatten(1, (self.dim, self.dim))

    def _conormal(self, mesh: Mesh) -> tuple[np.ndarray, sympy.Expr]:
        conormal = np.array([Normal(axis, mesh) for axis in range(self.dim)]) @ self._inverse
        return conormal, power(sympy.Add(*conormal**2), sympy.S.Half)

    def stretch(self, kind: str, mesh: Mesh) -> sympy.Expr:
        """The moved measure, "dx" or "ds", over the unmoved one."""
        return self._volume * (ONE if kind == "dx" else self._conormal(mesh)[1])

    def _derivative(self, scalar: sympy.Expr, direction: Any) -> sympy.Expr:
        """Along a moved axis, or by a Parameter at a point that stays where it is in space."""
        gradient = np.array([total_derivative(scalar, axis) for axis in range(self.dim)])
        if isinstance(direction, int):
            return gradient @ self._inverse[:, direction]
        velocity = np.array(total_derivatives(self.mapping, direction))
        return total_derivative(scalar, direction) - gradient @ self._inverse @ velocity

    def rule(self, mesh: Mesh) -> Callable[[Any], Any]:
        """What each terminal of the moved domain is in unmoved coordinates."""

        def pulled(node: Any) -> sympy.Expr | None:
            if isinstance(node, Coordinate) and node.axis < self.dim:
                return self.mapping[node.axis]
            if isinstance(node, Normal):
                conormal, length = self._conormal(mesh)
                return conormal[node.axis] * power(length, -ONE)
            if isinstance(node, Diameter):
                return node * power(self._volume, number(1 / self.dim))
            if isinstance(node, Jet):
                scalar: sympy.Expr = jet(node.field, node.component)
                for direction in node.derivatives:
                    scalar = self._derivative(scalar, direction)
                return scalar
            return None

        return pulled

    def pull(self, scalars: Sequence[sympy.Expr], mesh: Mesh) -> list[sympy.Expr]:
        return substitute_all(scalars, self.rule(mesh))

    def unmoved(
        self, mesh: Mesh, x: Tensor, setting: Setting
    ) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """Where moved points (n, dim) came from, with their cells and reference coordinates."""
        values = {p: setting.tensor(setting.parameters[p]).cpu() for p in self.parameters}
        with torch.no_grad():
            origins, cells, reference = self._search(mesh, x.cpu(), values)
        if setting.differentiable:  # each step makes more orders of autograd's derivatives exact
            for _ in range(2):
                moved, slopes = self.linearised(_loose(mesh, origins, values))
                origins = origins - torch.linalg.solve(slopes, moved - x.cpu())
        return origins.to(x.device), cells, reference

    def _search(
        self, mesh: Mesh, x: Tensor, values: Mapping[Any, Tensor]
    ) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """Outside the mesh the map need not be one to one, so one start may not be enough."""
        origins = torch.zeros_like(x)
        cells, reference = np.full(len(x), -1), np.zeros(x.shape)

        def attempt(rows: np.ndarray, typical: Mapping[Any, Tensor], nearest: int) -> np.ndarray:
            centres = torch.as_tensor(self._centres)
            moved = self.positions.stacked(_loose(mesh, centres, typical)).T.nan_to_num()
            tree = KDTree(moved.numpy(force=True))
            starts = centres[
                tree.query(x[rows].nan_to_num().numpy(force=True), k=[nearest])[1][:, 0]
            ]
            own = {p: v[rows] if v.ndim else v for p, v in values.items()}
            origins[rows] = self._newton(mesh, x[rows], starts, own, float(np.ptp(tree.data)))
            cells[rows], reference[rows] = mesh.locate(origins[rows].numpy(), strict=False)
            return rows[cells[rows] < 0]

        lost = np.arange(len(x))
        if len(x):
            lost = attempt(lost, {p: v.median() for p, v in values.items()}, 1)
        if len(lost):
            table = np.stack([v.expand(len(x))[lost].numpy(force=True) for v in values.values()], 1)
            distinct, group = np.unique(table, axis=0, return_inverse=True)
            for index, row in enumerate(torch.as_tensor(distinct)):
                rows, own = lost[group.ravel() == index], dict(zip(values, row, strict=True))
                for nearest in range(1, min(_STARTS, len(self._centres)) + 1):
                    rows = attempt(rows, own, nearest) if len(rows) else rows
                if len(rows):
                    raise _outside(x, rows, own)
        return origins, cells, reference

    def _newton(
        self, mesh: Mesh, x: Tensor, origins: Tensor, values: Mapping[Any, Tensor], extent: float
    ) -> Tensor:
        """The points that move to x; not a number where none is found."""
        rounding = 1e-14 * (extent + x.abs().amax(dim=1))
        for step in range(_NEWTON_STEPS):
            moved, slopes = self.linearised(_loose(mesh, origins, values))
            miss = (moved - x).abs().amax(dim=1)
            if not (miss > rounding).any():
                break
            change = torch.linalg.solve_ex(slopes, moved - x)[0]
            reach = 0.5 * mesh.diameter * 0.8**step  # shrinking, so that no cycle lasts
            origins = origins - change * (reach / change.norm(dim=1, keepdim=True)).clamp(max=1)
        return torch.where((miss <= 1e4 * rounding)[:, None], origins, torch.nan)


def _loose(mesh: Mesh, x: Tensor, values: Mapping[Any, Any]) -> Points:
    """Points (n, dim) in no particular cell, for expressions of coordinates and Parameters."""
    setting = Setting(x.device, values)
    return Points(mesh, 0, np.zeros(len(x), np.int64), np.zeros((1, mesh.dim)), setting, given=x.T)


def _outside(x: Tensor, rows: np.ndarray, values: Mapping[Any, Tensor]) -> DataError:
    listed = ", ".join(f"row {row} at {point_text(x[row].numpy(force=True))}" for row in rows[:5])
    setting = ", ".join(f"{symbol} = {float(value):g}" for symbol, value in values.items())
    return DataError(
        f"Expected points in the mesh as it is at {setting}, got some outside it: "
        f"{listed}{', ...' * (len(rows) > 5)}. Give points of the moved domain; mesh.at shows it."
    )


def motion_of(mesh: Mesh) -> Motion | None:
    if mesh.mapping is None:
        return None
    if mesh.root not in _motions:
        _motions[mesh.root] = Motion(mesh.root)
    return _motions[mesh.root]


def moved_coordinates(points: Points) -> Tensor:
    """Where the points are at their setting's Parameters, (dim, count)."""
    motion = motion_of(points.mesh)
    return points.x if motion is None else motion.positions.stacked(points)


def _moved(mesh: Mesh, x: np.ndarray, values: Mapping[Any, Any]) -> np.ndarray:
    flat = torch.tensor(x.reshape(-1, mesh.dim))
    return moved_coordinates(_loose(mesh, flat, values)).T.numpy(force=True).reshape(x.shape)


def moved_diameter(mesh: Mesh, values: Mapping[Any, Any]) -> float:
    """The diagonal of the bounding box at some values of the Parameters."""
    if mesh.mapping is None:
        return mesh.diameter
    nodes = np.concatenate([block.nodes.reshape(-1, mesh.dim) for block in mesh.root.blocks])
    return float(np.linalg.norm(np.ptp(_moved(mesh, nodes, values), axis=0)))


def frozen(mesh: Mesh, values: Mapping[Any, Any]) -> Mesh:
    """Like `mesh.at`, with cells of the order that it takes to follow the map between the nodes."""
    blocks = []
    for block in mesh.blocks:
        kind = block.cell_type
        probes = reference_nodes(kind, 2) * 0.8 + 0.2 * reference_cell(kind).centre
        exact = _moved(mesh, block.geometry(slice(None), probes)[0], values)
        for order in range(block.order, max(block.order, _HIGHEST_ORDER) + 1):
            nodes = block.geometry(slice(None), reference_nodes(kind, order))[0]
            raised = replace(block, order=order, nodes=nodes, exact_spokes=None)
            moved = replace(raised, nodes=_moved(mesh, nodes, values))
            if np.abs(moved.geometry(slice(None), probes)[0] - exact).max() <= 1e-12 * np.ptp(
                exact
            ):
                break
        blocks.append(raised)
    named = {symbol.name: float(value) for symbol, value in values.items()}
    result = mesh.at(named)  # which settles the groups of a refined mesh
    moved_blocks = (replace(b, nodes=_moved(mesh, b.nodes, values)) for b in blocks)
    return replace(result, blocks=tuple(moved_blocks))
