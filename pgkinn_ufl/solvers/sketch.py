"""A small stand-in for the Jacobian: the norm of the error plus a step, at sampled points.

Where the test space resolves the network, the projection that the dual norm makes of a step is
nearly the step itself. The operator then drops out, and the components decouple.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pgkinn_ufl.compiler.discretisation import Discretisation, State
from pgkinn_ufl.compiler.kernel import prepared
from pgkinn_ufl.compiler.points import Points, scattered_points
from pgkinn_ufl.networks.base import Network
from pgkinn_ufl.networks.tensor import TensorKAN
from pgkinn_ufl.spaces.field import NetworkTerm

ROWS_PER_PARAMETER = 8


class Rows(NamedTuple):
    """Part of a least-squares problem: |matrix @ step[columns] + target|."""

    columns: Tensor
    matrix: Tensor
    target: Tensor


def sketch_rows(
    grid: Discretisation, term: NetworkTerm, error: State, components: slice, scale: Tensor
) -> Iterator[Rows]:
    """`scale` (jet rows, outputs) is the root of each jet's weight in the norm."""
    network = term.network
    errors = torch.cat([jets[:, components] for jets in error.jets[: len(grid.volume)]], dim=2)
    slots = torch.nonzero(scale).tolist()
    samples = list(_sample(grid, ROWS_PER_PARAMETER * network.num_parameters // len(slots) + 300))
    for outputs, columns in _independent_columns(network):
        own = [(row, output) for row, output in slots if output in outputs]
        matrices, targets = [], []
        for indices, weight, points in samples:
            weights = grid.setting.zeros(points.count, len(own), *scale.shape, 1)
            for position, slot in enumerate(own):
                weights[(slice(None), position, *slot, 0)] = scale[tuple(slot)] * weight
            local = network.pullback(prepared(term, points, grid.rows), weights)
            matrices.append(local.flatten(0, 1)[:, columns])
            values = errors[:, :, indices].permute(2, 0, 1)[:, None]
            targets.append((weights[..., 0] * values).sum((2, 3)).flatten())
        yield Rows(columns, torch.cat(matrices), torch.cat(targets))


def _independent_columns(network: Network) -> list[tuple[range, Tensor]]:
    """Groups of outputs, each with the parameters that only it depends on."""
    device = next(network.parameters()).device
    if not isinstance(network, TensorKAN):
        return [(range(network.num_outputs), torch.arange(network.num_parameters, device=device))]
    every = range(network.num_outputs)
    feeds = np.concatenate([np.repeat(b.outputs or every, b.size) for b in network.branches])
    return [
        (every[o : o + 1], torch.as_tensor(np.flatnonzero(feeds == o), device=device))
        for o in every
    ]


def _sample(grid: Discretisation, count: int) -> Iterator[tuple[Tensor, Tensor, Points]]:
    """Batches of (positions among the quadrature points, roots of their weights, the points)."""
    batches = [batch.points for batch in grid.volume]
    cells = np.concatenate([np.repeat(p.global_cells, p.shape[1]) for p in batches])
    weights = torch.cat([p.weights.flatten() for p in batches]).numpy(force=True)
    # A third each: by volume, by cell (the partition follows the network's detail), and at the
    # boundary, where high-degree functions do most of their varying.
    outer = np.isin(cells, grid.mesh.select_facets(None)[:, 0])
    density = (weights / weights.sum() + 1 / len(cells) + outer / outer.sum()) / 3
    chance = np.minimum(density * count, 1)
    # Systematic sampling: each cell gets its share to within one point.
    order = np.lexsort((np.random.default_rng(0).random(len(cells)), cells))
    chosen = order[np.flatnonzero(np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0))]
    reference = np.concatenate([np.tile(p.reference, (p.shape[0], 1)) for p in batches])[chosen]
    roots = np.sqrt(weights[chosen] / chance[chosen])
    for rows, points in scattered_points(grid.mesh, cells[chosen], reference, grid.setting):
        yield grid.setting.index(chosen[rows]), grid.setting.tensor(roots[rows]), points
