"""Rebuild a network from what its `describe` returned."""

from typing import Any

from pgkinn_ufl.errors import DataError, FormError
from pgkinn_ufl.networks.base import Network
from pgkinn_ufl.networks.bases import Basis, BSpline, Chebyshev, Fourier, Radial
from pgkinn_ufl.networks.kan import LayeredKAN
from pgkinn_ufl.networks.mlp import MLP
from pgkinn_ufl.networks.product import ProductKAN
from pgkinn_ufl.networks.tensor import Branch, TensorKAN

BASES = {kind.__name__: kind for kind in (BSpline, Chebyshev, Radial, Fourier)}
NETWORKS = {kind.__name__: kind for kind in (TensorKAN, LayeredKAN, ProductKAN, MLP)}


def from_description(description: dict[str, Any]) -> Network:
    """An untrained network of that architecture, ready for `load_state_dict`."""
    try:
        arguments = dict(description)
        if "basis" in arguments:
            arguments["basis"] = _basis(arguments["basis"])
        if "branches" in arguments:
            arguments["branches"] = [
                Branch(**branch | {"bases": tuple(map(_basis, branch["bases"]))})
                for branch in arguments["branches"]
            ]
        return NETWORKS[arguments.pop("kind")](**arguments)
    except (KeyError, TypeError, ValueError, FormError) as error:
        raise DataError(
            f"Expected the description of a network ({', '.join(NETWORKS)}), got one that cannot "
            f"be read ({type(error).__name__}: {error}). Save the network again with this version."
        ) from error


def _basis(description: dict[str, Any]) -> Basis:
    arguments = dict(description)
    return BASES[arguments.pop("kind")](**arguments)
