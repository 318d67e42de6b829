"""Meshes that Parameters move: the points stay, and the expressions are pulled back to them."""

from torch import Tensor

from pgkinn_ufl.compiler.kernel import compile_scalars
from pgkinn_ufl.compiler.points import Points


def moved_coordinates(points: Points) -> Tensor:
    """Where the points are at their setting's Parameters, (dim, count)."""
    mapping = points.mesh.mapping
    return points.x if mapping is None else compile_scalars(mapping).stacked(points)
