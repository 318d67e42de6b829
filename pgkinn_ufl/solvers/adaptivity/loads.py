"""Refining the partition until its quadrature resolves the loads.

A narrow source, or a load that ends inside a cell, can slip between the points of both training
and the estimate, and then no residual shows it. So the loads are first sampled far more densely.
"""

import numpy as np
import torch
from torch import Tensor

from pgkinn_ufl.compiler.discretisation import region_points
from pgkinn_ufl.compiler.graph import STEPS
from pgkinn_ufl.compiler.points import Points, Setting
from pgkinn_ufl.compiler.system import Integrand, System
from pgkinn_ufl.solvers.norm import legendre
from pgkinn_ufl.solvers.partition import Partition

_SAMPLES = 30_000
_MOST_ALONG_EDGE = 300
_ROUGH = 0.01  # the share of a load's variation in a cell that a polynomial may leave
_MATTERS = 0.1  # of tol: the share of the whole load that one cell may get wrong
_NOISE = 0.15
_MOST_TESTS, _MOST_PASSES = 20_000, 25


def resolving_loads(
    partition: Partition, system: System, setting: Setting, tol: float, kinks: bool
) -> Partition:
    """With `kinks`, also where a diffusivity jumps: elements cannot see the error in a cut cell."""
    loaded = [integrand for integrand in system.integrands if _varies(integrand)]
    most = max(_MOST_TESTS, 1.2 * partition.tests_per_component)
    for _ in range(_MOST_PASSES if loaded else 0):
        shares = np.max([_unresolved(partition, each, setting, kinks) for each in loaded], axis=0)
        rough = np.argsort(-shares, kind="stable")[: np.sum(shares > _MATTERS * tol)]
        if (finer := partition.refined_within(rough, most)) is None:
            break
        partition = finer
    return partition


def _varies(integrand: Integrand) -> bool:
    return integrand.region.kind != "skeleton" and not integrand.flux.has_uniform_coefficients


def _unresolved(
    partition: Partition, integrand: Integrand, setting: Setting, kinks: bool
) -> np.ndarray:
    """For each cell, the share of a load's integral that a polynomial misses there, if rough."""
    mesh, region = partition.mesh, integrand.region
    on_cells = region.kind == "dx"
    count = len((mesh.select_cells if on_cells else mesh.select_facets)(region.where))
    if not (dim := mesh.dim - (not on_cells)):
        return np.zeros(mesh.num_cells)
    along = int(np.clip((_SAMPLES / count) ** (1 / dim), 4, _MOST_ALONG_EDGE))
    degree = min(partition.degree + 2, along - 2)
    cells, missed, whole, flips = [], [], [], []
    for points in region_points(mesh, region, 2 * along - 1, "gauss", setting):
        loads, weights = _loads(integrand, points, kinks), points.weights
        smooth = _polynomials(points, degree)
        roots = setting.tensor(points.rule).sqrt()
        rest = loads - (loads * roots) @ smooth @ smooth.T / roots
        size, left = ((values.abs() * weights).sum(2) for values in (loads, rest))
        variation = ((loads - loads.mean(2, keepdim=True)).abs() * weights).sum(2)
        cells.append(points.global_cells)
        missed.append(left * (left > _ROUGH * variation + 1e-10 * size))
        whole.append(size.sum(1))
        flips.append(_sign_changes(loads))
    total = torch.stack(whole).sum(0).clamp(min=1e-300)
    # Terms that cancel leave rounding noise, which no cells resolve.
    total[torch.cat(flips, dim=1).mean(1) > _NOISE] = torch.inf
    shares = (torch.cat(missed, dim=1) / total[:, None]).amax(0).numpy(force=True)
    return np.bincount(np.concatenate(cells), shares, mesh.num_cells)


def _sign_changes(loads: Tensor) -> Tensor:
    """(loads, cells): the share of neighbouring samples that differ in sign."""
    signs = loads.sign() * (loads.abs() > 1e-9 * loads.abs().amax((1, 2), keepdim=True))
    return (signs.diff(dim=2) != 0).to(loads).mean(2)


def _loads(integrand: Integrand, points: Points, kinks: bool) -> Tensor:
    """(loads, cells, q): the fluxes at rest. Where the form has a step, also those of a state of
    one, which show a patch of reaction or of convection."""
    graph, kernel = integrand.system.graph, integrand.flux
    steps = any(graph.nodes[node].op in STEPS for node in graph.ancestors(kernel.outputs))
    fluxes = []
    for level in (0.0, 1.0)[: 1 + steps]:
        state = {
            s: points.setting.tensor(level * (kinks or not row))
            for s, (row, _) in integrand.state_slots.items()
        }
        fluxes.append(kernel.stacked(points, state))
    return torch.cat(fluxes).nan_to_num(0, 0, 0).unflatten(1, points.shape)


def _polynomials(points: Points, degree: int) -> Tensor:
    """(q, functions): orthonormal columns, times the roots of the weights. On a facet, some of the
    cell's polynomials coincide."""
    cell_type = points.mesh.blocks[points.block].cell_type
    tensor = points.setting.tensor
    table = (tensor(legendre(cell_type, degree, points.reference)) * tensor(points.rule).sqrt()).T
    if points.reference_normal is None:
        return table
    left, values, _ = torch.linalg.svd(table, full_matrices=False)
    return left[:, values > 1e-9 * values[0]]
