"""How a term's jets change with its parameters, and matrices that are sums of such changes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from pgkinn_ufl.compiler.jets import JetRows
from pgkinn_ufl.compiler.points import Points, scattered_points
from pgkinn_ufl.compiler.system import Slot
from pgkinn_ufl.networks.base import Network, Prepared
from pgkinn_ufl.networks.branch import GatheredTable
from pgkinn_ufl.networks.jets import multiply
from pgkinn_ufl.networks.tensor import TensorKAN
from pgkinn_ufl.spaces.layout import Numbering

DENSE_COLUMNS = 2500  # beyond this no dense matrix has a column for each parameter
# (slots * points, parameters), slot by slot: sparse, a dense array, or only its products.
Matrix = Any


def nodal_variation(
    numbering: Numbering, components: int, points: Points, rows: JetRows, slots: Sequence[Slot]
) -> sparse.csr_array:
    """For a finite element function whose dofs are numbered component by component."""
    entries = Entries((len(slots) * points.count, components * numbering.size))
    for positions, own in _on_mesh(numbering.basis.mesh, points):
        table = own.table(numbering.basis, rows).numpy(force=True)  # (cells, functions, rows, q)
        dofs = numbering.cell_dofs[own.block][own.cells][:, :, None]
        for index, (row, component) in enumerate(slots):
            at = index * points.count + positions.reshape(own.shape)[:, None]
            entries.add(at, dofs + component * numbering.size, table[:, :, row])
    return entries.matrix().tocsr()


def _on_mesh(mesh: Any, points: Points) -> Iterator[tuple[np.ndarray, Points]]:
    if mesh is points.mesh:
        yield np.arange(points.count), points
        return
    if mesh is points.mesh.root:
        cells, reference = points.mesh.to_root(points.block, points.cells, points.reference)
        cells, reference = np.repeat(cells, points.shape[1]), reference.reshape(points.count, -1)
    else:
        cells, reference = mesh.locate(points.x.numpy(force=True).T)
    yield from scattered_points(mesh, cells, reference, points.setting)


def network_variation(
    network: Network, prepared: Prepared, slots: Sequence[Slot], explicit: bool = True
) -> Matrix:
    """Sparse for a tensor spline. Otherwise dense, if that is wanted and there is room."""
    size, _, count = prepared.inputs.shape
    shape = (len(slots) * count, network.num_parameters)
    if _is_local(network, prepared):
        (table,) = prepared.tables
        products = multiply(table.layout, table.head[:, None], table.tail[:, :, None])
        products = products.flatten(1, 2).transpose(1, 2)  # (jet rows, count, active)
        positions = (table.offsets + table.first).flatten(0, 1).T
        values = torch.cat([products[row] for row, _ in slots])
        columns = torch.cat([positions + output * table.grid_size for _, output in slots])
        starts = np.arange(shape[0] + 1) * values.shape[1]
        return sparse.csr_array((_flat(values), _flat(columns), starts), shape)
    jet_rows, outputs = (list(axis) for axis in zip(*slots, strict=True))
    like = prepared.inputs
    if explicit and network.num_parameters <= DENSE_COLUMNS:
        picks = like.new_zeros(count, len(slots), size, network.num_outputs, 1)
        picks[:, list(range(len(slots))), jet_rows, outputs] = 1
        return network.pullback(prepared, picks).transpose(0, 1).reshape(shape).numpy(force=True)

    def forward(direction: np.ndarray) -> np.ndarray:
        return _flat(network.jvp(prepared, like.new_tensor(direction))[jet_rows, outputs])

    def backward(weights: np.ndarray) -> np.ndarray:
        jets = like.new_zeros(size, network.num_outputs, count)
        jets[jet_rows, outputs] = like.new_tensor(weights).view(len(slots), count)
        return _flat(network.vjp(prepared, jets))

    return LinearOperator(shape, forward, backward, dtype=float)


def _is_local(network: Network, prepared: Prepared) -> bool:
    if not isinstance(network, TensorKAN) or len(network.branches) > 1:
        return False
    (branch,) = network.branches
    whole = branch.indices is None and branch.outputs is None
    return whole and isinstance(prepared.tables[0], GatheredTable)


def _flat(values: torch.Tensor) -> np.ndarray:
    return values.numpy(force=True).ravel()


class Entries:
    """Collects the entries of a sparse matrix, from arrays that broadcast together."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._parts = [[np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)]]

    def add(self, rows: Any, columns: Any, values: Any) -> None:
        indices = (np.asarray(rows, np.int32), np.asarray(columns, np.int32))
        self._parts.append([a.ravel() for a in np.broadcast_arrays(*indices, values)])

    def matrix(self) -> sparse.coo_array:
        rows, columns, values = map(np.concatenate, zip(*self._parts, strict=True))
        return sparse.coo_array((values, (rows, columns)), self.shape)


@dataclass
class Columns:
    """Where the parameters of each unknown term or Constant stand, keyed by its id."""

    spans: Mapping[int, slice]
    size: int
    explicit: bool = True  # False where only products with vectors will be asked for


class Derivative:
    """A matrix with a column for each parameter, summed from weights times variations."""

    def __init__(self, rows: int, columns: Columns) -> None:
        self.shape, self.columns = (rows, columns.size), columns
        self._entries: Entries | None = Entries(self.shape)
        self._dense: dict[int, np.ndarray] = {}
        self._products: list[tuple[slice, sparse.coo_array, LinearOperator]] = []

    def add(self, key: int, weights: sparse.coo_array, variation: Matrix) -> None:
        span = self.columns.spans[key]
        if isinstance(variation, LinearOperator):
            self._products.append((span, weights, variation))
            return
        rows, within = np.unique(weights.row, return_inverse=True)
        packed = (weights.data, (within, weights.col))
        product = sparse.csr_array(packed, (len(rows), weights.shape[1])) @ variation
        if sparse.issparse(product):
            assert self._entries is not None
            product = product.tocoo()
            self._entries.add(rows[product.row], span.start + product.col, product.data)
            return
        if key not in self._dense:
            self._dense[key] = np.zeros((self.shape[0], span.stop - span.start))
        self._dense[key][rows] += product

    @property
    def sparse_part(self) -> sparse.csr_array:
        if self._entries is not None:
            self._sparse, self._entries = self._entries.matrix().tocsr(), None
        return self._sparse

    def dense(self) -> np.ndarray:
        assert not self._products
        matrix = self.sparse_part.toarray()
        for key, block in self._dense.items():
            matrix[:, self.columns.spans[key]] += block
        return matrix

    def normal(self) -> torch.Tensor:
        """The dense product of its transpose and itself."""
        if not self._dense:
            return torch.from_numpy((self.sparse_part.T @ self.sparse_part).toarray())
        matrix = torch.from_numpy(self.dense())
        return matrix.T @ matrix

    def times(self, direction: np.ndarray) -> np.ndarray:
        result = self.sparse_part @ direction
        for key, block in self._dense.items():
            result += block @ direction[self.columns.spans[key]]
        for span, weights, variation in self._products:
            result += weights @ variation.matvec(direction[span])
        return result

    def transposed_times(self, rows: np.ndarray) -> np.ndarray:
        result = self.sparse_part.T @ rows
        for key, block in self._dense.items():
            result[self.columns.spans[key]] += rows @ block
        for span, weights, variation in self._products:
            result[span] += variation.rmatvec(weights.T @ rows)
        return result
