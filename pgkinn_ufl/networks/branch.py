"""One tensor-product expansion of a `TensorKAN`, and its tables at a set of points.

The factors are split into a head and a tail, and only the products within each are tabulated.
The coefficients then form a matrix between the two, so evaluation is a matrix product followed by
a short sum, and the (terms, points) array of all products is never needed.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.networks.base import (
    Ranges,
    blocks,
    blockwise,
    checked_count,
    checked_ranges,
    normalized,
)
from pgkinn_ufl.networks.bases import Basis, BSpline, checked_basis
from pgkinn_ufl.networks.jets import JetLayout, compose, contract, dot, multiply, multiply_adjoint

# A gathered term costs about as much as this many terms of a matrix product.
GATHER_COST = 24
# Gathering stores a coefficient for every point of the tensor grid, used or not.
LARGEST_GATHERED_GRID = 1 << 24
STORED_PRODUCTS = 48


@dataclass(frozen=True, eq=False)
class Branch:
    """envelope * sum_m c[o, m] * prod_f bases[f][indices[m, f]](scaled z[inputs[f]]).

    `indices` (terms, factors) is any subset of the tensor grid, or None for all of it in C order.
    `envelope` is an input whose raw value multiplies the sum. `outputs` is None for all of them.
    """

    inputs: tuple[int, ...]
    bases: tuple[Basis, ...]
    ranges: Ranges
    indices: np.ndarray | None = None
    envelope: int | None = None
    outputs: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        def store(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        store("inputs", tuple(checked_count("an input position", i, 0) for i in self.inputs))
        store("bases", tuple(map(checked_basis, self.bases)))
        if not self.inputs or len(self.bases) != len(self.inputs):
            raise FormError(
                f"Expected one basis for each of at least one input, got {len(self.bases)} for "
                f"{len(self.inputs)}. Give as many bases as inputs."
            )
        store("ranges", checked_ranges(self.ranges, len(self.inputs)))
        if self.envelope is not None:
            store("envelope", checked_count("the envelope's position", self.envelope, 0))
        if self.outputs is not None:
            store("outputs", tuple(checked_count("an output position", o, 0) for o in self.outputs))
        if self.indices is not None:
            indices = np.array(self.indices)
            if not (
                indices.dtype.kind in "iu"
                and indices.shape[1:] == (len(self.inputs),)
                and np.all((indices >= 0) & (indices < self.shape))
                and 0 < len(indices) == len(np.unique(indices, axis=0))
            ):
                raise FormError(
                    f"Expected distinct rows of {len(self.inputs)} whole numbers below {self.shape}"
                    f", got an array of shape {indices.shape} that is not. Correct the indices."
                )
            indices = indices.astype(np.int64)
            indices.flags.writeable = False
            store("indices", indices)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(basis.size for basis in self.bases)

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.indices is None else len(self.indices)

    @cached_property
    def terms(self) -> np.ndarray:
        """(size, factors): `indices`, written out if it is None."""
        if self.indices is not None:
            return self.indices
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    @cached_property
    def halves(self) -> list[tuple[list[int], np.ndarray, np.ndarray]]:
        """For head and tail: their factors, their distinct index rows, and each term's row."""
        every = list(range(len(self.inputs)))
        by_size = sorted(every, key=self.shape.__getitem__)
        splits = [self._halves(by_size[: len(every) // 2], by_size[len(every) // 2 :])]
        # Coordinates and Parameters multiply freely, so a cut between them may have fewer rows.
        for cut in every[1:] if self.indices is not None and len(every) > 2 else ():
            splits.append(sorted(self._halves(every[:cut], every[cut:]), key=lambda h: len(h[1])))
        return min(splits, key=lambda halves: sum(len(rows) for _, rows, _ in halves))

    def _halves(self, *halves: list[int]) -> list[tuple[list[int], np.ndarray, np.ndarray]]:
        result = []
        for half in halves:
            keys = np.zeros(self.size, dtype=np.int64)
            for factor in half:
                keys = keys * self.shape[factor] + self.terms[:, factor]
            _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
            result.append((half, self.terms[first][:, half], rows))
        return result

    def describe(self) -> dict[str, Any]:
        return {
            "inputs": list(self.inputs),
            "bases": [basis.describe() for basis in self.bases],
            "ranges": [list(pair) for pair in self.ranges],
            "indices": None if self.indices is None else self.indices.tolist(),
            "envelope": self.envelope,
            "outputs": None if self.outputs is None else list(self.outputs),
        }

    def tabulate(self, inputs: Tensor, layout: JetLayout) -> "BranchTable":
        active = math.prod(basis.support for basis in self.bases)
        sparse = GATHER_COST * active < self.size and math.prod(self.shape) <= LARGEST_GATHERED_GRID
        return (GatheredTable if sparse else DenseTable)(self, inputs, layout)


class BranchTable(ABC):
    """Jets of the products in the head, which includes the envelope, and in the tail."""

    def __init__(self, branch: Branch, inputs: Tensor, layout: JetLayout) -> None:
        self.branch, self.layout = branch, layout
        self.points = inputs.shape[-1]

    @abstractmethod
    def expand(self, coefficients: Tensor) -> Tensor:
        """(outputs, terms) -> jets (K, outputs, n)."""

    @abstractmethod
    def vjp(self, weights: Tensor) -> Tensor:
        """(K, outputs, n) -> (outputs, terms)."""

    @abstractmethod
    def pullback(self, weights: Tensor, out: Tensor) -> None:
        """Write (cells, T, outputs, terms) for weights (cells, T, K, outputs, Q)."""

    def _tabulated(self, jets: Callable[[slice], Tensor], rows: int) -> Tensor:
        # Larger blocks than usual: a recurrence makes many calls for each.
        return blockwise(jets, self.points, self.layout.size * rows // 4)

    def _enveloped(self, head: Tensor | None, inputs: Tensor) -> Tensor:
        """(K, rows, n). The head of a branch with one input has no factors."""
        if self.branch.envelope is not None:
            envelope = inputs[:, self.branch.envelope, None]
            return envelope if head is None else multiply(self.layout, head, envelope)
        if head is None:
            head = torch.zeros_like(inputs[:, :1])
            head[0] = 1
        return head


class _Products:
    """Products of one function from each factor. Many are formed block by block, as they are
    needed: in three dimensions, storing them would take 10 kB for each point."""

    def __init__(self, layout: JetLayout, factors: list[Tensor], rows: np.ndarray) -> None:
        self.layout, self.count = layout, len(rows)
        self._factors: list[tuple[Tensor, Tensor | None]] = []
        for jets, column in zip(factors, rows.T, strict=True):
            whole = np.array_equal(column, np.arange(jets.shape[1]))
            self._factors.append(
                (jets, None if whole else torch.tensor(column, device=jets.device))
            )
        if len(factors) == 1 or self.count <= STORED_PRODUCTS:
            self._factors = [(self[:], None)]
        self.formed = self.count * (len(self._factors) > 1)  # rows that each reading makes

    def __getitem__(self, points: slice) -> Tensor:
        """(K, count, points)"""
        chosen = (
            jets[..., points] if column is None else jets[..., points].index_select(1, column)
            for jets, column in self._factors
        )
        return reduce(partial(multiply, self.layout), chosen)


class DenseTable(BranchTable):
    """Every function of every factor, contracted by matrix products."""

    def __init__(self, branch: Branch, inputs: Tensor, layout: JetLayout) -> None:
        super().__init__(branch, inputs, layout)
        z = normalized(inputs[:, list(branch.inputs)], branch.ranges)

        def functions(factor: int, block: slice) -> Tensor:
            table = branch.bases[factor].tabulate(z[0, factor, block], layout.order)
            return compose(layout, table, z[:, factor, None, block])

        head, tail = (
            [self._tabulated(partial(functions, f), branch.shape[f]) for f in factors]
            for factors, _, _ in branch.halves
        )
        (_, heads, head_rows), (_, tails, tail_rows) = branch.halves
        first = self._enveloped(head[0] if head else None, inputs)
        self.head = _Products(layout, [first, *head[1:]], heads if head else np.zeros((1, 1), int))
        self.tail = _Products(layout, tail, tails)
        self.head_rows = torch.as_tensor(head_rows, device=z.device)
        self.tail_rows = torch.as_tensor(tail_rows, device=z.device)

    def _numbers_each(self, outputs: int) -> int:
        return self.layout.size * (outputs * self.head.count + self.tail.formed)

    def expand(self, coefficients: Tensor) -> Tensor:
        outputs, heads, tails = len(coefficients), self.head.count, self.tail.count
        matrix = coefficients.new_zeros(outputs, heads, tails)
        matrix[:, self.head_rows, self.tail_rows] = coefficients
        matrix = matrix.view(1, -1, tails).expand(self.layout.size, -1, -1)

        def evaluate(block: slice) -> Tensor:
            inner = torch.bmm(matrix, self.tail[block]).unflatten(1, (outputs, heads))
            return multiply(self.layout, inner, self.head[block][:, None]).sum(2)

        return blockwise(evaluate, self.points, self._numbers_each(outputs))

    def vjp(self, weights: Tensor) -> Tensor:
        outputs, heads, tails = weights.shape[1], self.head.count, self.tail.count
        matrix = weights.new_zeros(outputs * heads, tails)
        for block in blocks(self.points, self._numbers_each(outputs)):
            head = self.head[block][:, None]
            inner = multiply_adjoint(self.layout, head, weights[:, :, None, block])
            matrix.addbmm_(inner.flatten(1, 2), self.tail[block].mT)
        return matrix.view(outputs, heads, tails)[:, self.head_rows, self.tail_rows]

    def pullback(self, weights: Tensor, out: Tensor) -> None:
        cells, tests, size, outputs, points = weights.shape
        for block in blocks(cells, len(self.head_rows) * size * points):
            span = slice(block.start * points, block.stop * points)
            # (terms, cells, K, Q): a cell's K * Q numbers are adjacent, as the product needs.
            head, tail = (
                half[span].unflatten(2, (-1, points)).permute(1, 2, 0, 3).contiguous()
                for half in (self.head, self.tail)
            )
            left, right = head.index_select(0, self.head_rows), tail.index_select(0, self.tail_rows)
            products = multiply(self.layout, left.movedim(2, 0), right.movedim(2, 0))
            products = products.permute(2, 0, 3, 1).flatten(1, 2)  # (cells, K * Q, terms)
            rows = weights[block].transpose(2, 3).flatten(3).flatten(1, 2)
            out[block] = torch.bmm(rows, products).unflatten(1, (tests, outputs))


class GatheredTable(BranchTable):
    """Only the functions that are non-zero at each point: the cost ignores the grid's size."""

    def __init__(self, branch: Branch, inputs: Tensor, layout: JetLayout) -> None:
        super().__init__(branch, inputs, layout)
        z = normalized(inputs[:, list(branch.inputs)], branch.ranges)
        self.grid_size = math.prod(branch.shape)
        # Positions in the flattened tensor grid: of each point's first active term, of the other
        # active terms relative to it, and of the branch's terms.
        self.first = torch.zeros(self.points, dtype=torch.long, device=z.device)
        offsets = self.first.new_zeros(1)
        self.positions: Tensor | slice = slice(None)
        if branch.indices is not None:
            flat = np.ravel_multi_index(tuple(branch.indices.T), branch.shape)
            self.positions = torch.as_tensor(flat, device=z.device)
        rows = []
        for factors, _, _ in branch.halves:
            rows.append(math.prod(branch.bases[factor].support for factor in factors))
            for factor in factors:
                basis, stride = branch.bases[factor], math.prod(branch.shape[factor + 1 :])
                if isinstance(basis, BSpline):
                    self.first.add_(basis.locate(z[0, factor])[0], alpha=stride)
                steps = stride * torch.arange(basis.support, device=z.device)
                offsets = (offsets[:, None] + steps).flatten()
        self.offsets = offsets.view(*rows, 1).transpose(0, 1).contiguous()
        head, tail = (
            self._tabulated(partial(self._product, factors, z), count) if factors else None
            for (factors, _, _), count in zip(branch.halves, rows, strict=True)
        )
        assert tail is not None
        self.head, self.tail = self._enveloped(head, inputs), tail  # each (K, rows, n)

    def _product(self, factors: list[int], z: Tensor, block: slice) -> Tensor:
        jets, z = [], z[..., block]
        for factor in factors:
            table = self.branch.bases[factor].tabulate_active(z[0, factor], self.layout.order)[1]
            jets.append(compose(self.layout, table, z[:, factor, None]))
        return reduce(
            lambda a, b: multiply(self.layout, a[:, :, None], b[:, None]).flatten(1, 2), jets
        )

    def _active(self, block: slice) -> tuple[Tensor, Tensor, Tensor]:
        """Positions (tails, heads, n), head (K, 1, heads, n) and tail (K, tails, 1, 1, n)."""
        positions = self.offsets + self.first[block]
        return positions, self.head[:, None, :, block], self.tail[:, :, None, None, block]

    def expand(self, coefficients: Tensor) -> Tensor:
        outputs = len(coefficients)
        grid = coefficients.new_zeros(outputs, self.grid_size)
        grid[:, self.positions] = coefficients

        def evaluate(block: slice) -> Tensor:
            positions, head, tail = self._active(block)
            active = grid.gather(1, positions.view(1, -1).expand(outputs, -1))
            active = active.unflatten(1, positions.shape).transpose(0, 1)
            inner = dot(active, tail.transpose(0, 1))  # (K, outputs, heads, n)
            return contract(self.layout, inner.transpose(1, 2), head.transpose(1, 2))

        return blockwise(evaluate, self.points, outputs * self.offsets.numel())

    def vjp(self, weights: Tensor) -> Tensor:
        outputs = weights.shape[1]
        grid = weights.new_zeros(outputs, self.grid_size)
        for block in blocks(self.points, outputs * self.offsets.numel()):
            positions, head, tail = self._active(block)
            inner = multiply_adjoint(self.layout, head, weights[:, :, None, block])
            active = dot(inner[:, :, None], tail.transpose(1, 2))  # (outputs, tails, heads, n)
            grid.scatter_add_(1, positions.view(1, -1).expand(outputs, -1), active.flatten(1))
        return grid[:, self.positions]

    def pullback(self, weights: Tensor, out: Tensor) -> None:
        cells, tests, _, outputs, points = weights.shape
        for block in blocks(cells, tests * outputs * points * self.offsets.numel()):
            positions, head, tail = self._active(slice(block.start * points, block.stop * points))
            products = multiply(self.layout, head, tail[:, :, 0]).flatten(1, 2)
            products = products.unflatten(2, (-1, points)).transpose(1, 2)  # (K, cells, active, Q)
            rows = weights[block].movedim(2, 0).flatten(2, 3)  # (K, cells, T * outputs, Q)
            active = dot(rows[:, :, :, None], products[:, :, None]).flatten(2)
            positions = positions.flatten(0, 1).unflatten(1, (-1, points)).transpose(0, 1)
            grid = weights.new_zeros(*active.shape[:2], self.grid_size)
            grid.scatter_add_(2, positions.flatten(1)[:, None].expand_as(active), active)
            out[block] = grid[:, :, self.positions].unflatten(1, (tests, outputs))
