"""Networks that have one value for all inputs."""

import numpy as np
import torch
from torch import Tensor

from pgkinn_ufl.networks.bases import Basis
from pgkinn_ufl.networks.nonlinear import NonlinearNetwork
from pgkinn_ufl.networks.tensor import TensorKAN
from pgkinn_ufl.spaces.field import NetworkTerm


def uniform_level(values: Tensor) -> Tensor | None:
    """The value of each component, if it is the same at all samples (components, n)."""
    spread = (values - values[:, :1]).abs().max()
    return values.mean(1) if spread <= 1e-7 * values.abs().max() else None


@torch.no_grad()
def fill_network(term: NetworkTerm, level: Tensor, scale: float | None = None) -> None:
    """`scale` is how much it is expected to vary later; by default, as much as its level."""
    network, term.blank = term.network, None
    if isinstance(network, NonlinearNetwork):
        network.zero_output()
        network.output_shift.copy_(level)
        network.output_scale.fill_(scale or float(level.abs().max()) or 1.0)
        return
    assert isinstance(network, TensorKAN)
    branch = network.branches[0]
    factors = [_one(basis)[branch.terms[:, i]] for i, basis in enumerate(branch.bases)]
    network.set_vector(torch.zeros_like(network.get_vector()))
    network.coefficients[0].copy_(level.cpu()[:, None] * torch.from_numpy(np.prod(factors, axis=0)))


def _one(basis: Basis) -> np.ndarray:
    """The coefficients of the function 1 in a univariate basis."""
    table = basis.tabulate(torch.linspace(-1, 1, 4 * basis.size, dtype=torch.float64))[0].numpy()
    coefficients = np.linalg.lstsq(table.T, np.ones(table.shape[1]), rcond=None)[0]
    return coefficients * (np.abs(coefficients) > 1e-12)
