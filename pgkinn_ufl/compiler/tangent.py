"""The derivative of a residual by the state, kept as coefficients at the quadrature points."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from pgkinn_ufl.compiler.discretisation import Batch, Discretisation, State


class Tangent:
    """A linear map from states to the rows of a residual."""

    def __init__(self, discretisation: Discretisation, state: State) -> None:
        self.discretisation = discretisation
        self.slopes = [
            batch.integrand.tangent(batch.points, batch.given(jets))
            for batch, jets in zip(discretisation.batches, state.jets, strict=True)
        ]

    def apply(self, state: State) -> Tensor:
        grid = self.discretisation
        weak = grid.setting.zeros(grid.layout.size)
        for batch, slopes, jets in zip(grid.batches, self.slopes, state.jets, strict=True):
            pairs = zip(batch.integrand.pairs, slopes, strict=True)
            grid.scatter(weak, batch, ((test, a * jets[trial]) for (test, trial), a in pairs))
        return grid.with_ties(weak, state)

    def adjoint(self, rows: Tensor) -> State:
        """The weights on a state's jets that give the inner product of `apply` with `rows`."""
        grid = self.discretisation
        weak, nodes, means = rows.split(
            [grid.layout.size, len(grid.constraints.tied), len(grid.means)]
        )
        weights = []
        for batch, slopes in zip(grid.batches, self.slopes, strict=True):
            points = batch.points
            tests = {
                c: points.expand(grid.layout.bases[c], grid.rows, weak[batch.dofs[c]][None])
                for c in {test.component for test, _ in batch.integrand.pairs}
            }
            jets = grid.setting.zeros(len(grid.rows), grid.system.size, points.count)
            for (test, trial), slope in zip(batch.integrand.pairs, slopes, strict=True):
                jets[trial] += slope * tests[test.component][test.row, 0]
            weights.append(jets * points.weights.flatten())
        result = State(weights, nodes)
        for mean, factor in zip(grid.means, means.tolist(), strict=True):
            result = result.plus(mean, factor)
        return result

    def local(self) -> Iterator[tuple[Batch, dict[tuple[int, int], Tensor]]]:
        """For each batch and pair of test and state components, the weights on the state's jets
        that give the cell's residuals: (cells, test functions, jet rows, q)."""
        grid = self.discretisation
        for batch, slopes in zip(grid.batches, self.slopes, strict=True):
            points, blocks = batch.points, {}
            tables = {
                c: points.table(grid.layout.bases[c], grid.rows)
                for c in {test.component for test, _ in batch.integrand.pairs}
            }
            for (test, trial), slope in zip(batch.integrand.pairs, slopes, strict=True):
                table, key = tables[test.component], (test.component, trial.component)
                if key not in blocks:
                    blocks[key] = torch.zeros_like(table)
                scale = (points.weights.flatten() * slope).view(points.shape)
                blocks[key][:, :, trial.row].addcmul_(table[:, :, test.row], scale[:, None])
            if blocks:
                yield batch, blocks

    def matrix(self) -> scipy.sparse.csr_array:
        """The finite element matrix, without conditions."""
        grid = self.discretisation
        assembly = Assembly((grid.layout.size, grid.trial.size))
        for batch, blocks in self.local():
            columns = grid.cell_dofs(grid.trial, batch.points)
            tables = {c: batch.points.table(grid.trial.bases[c], grid.rows) for _, c in blocks}
            for (test, trial), weights in blocks.items():
                local = torch.bmm(weights.flatten(2), tables[trial].flatten(2).transpose(1, 2))
                assembly.add(batch.dofs[test], columns[trial], local)
        return assembly.matrix()


class Assembly:
    """Collects cell matrices, and sums them whenever they take much room."""

    _PENDING = 20_000_000

    def __init__(self, shape: tuple[int, int]) -> None:
        self._sum = scipy.sparse.csr_array(shape)
        self._pending: list[list[np.ndarray]] = []

    def add(self, rows: Tensor, columns: Tensor, local: Tensor) -> None:
        """(cells, m), (cells, n) and (cells, m, n)"""
        indices = (rows.int()[:, :, None], columns.int()[:, None, :])
        self._pending.append(
            [a.expand_as(local).numpy(force=True).ravel() for a in (local, *indices)]
        )
        if sum(len(entry[0]) for entry in self._pending) > self._PENDING:
            self.matrix()

    def matrix(self) -> scipy.sparse.csr_array:
        if self._pending:
            values, rows, columns = map(np.concatenate, zip(*self._pending, strict=True))
            self._pending = []
            added = scipy.sparse.csr_array((values, (rows, columns)), self._sum.shape)
            self._sum = self._sum + added if self._sum.nnz else added
        return self._sum
