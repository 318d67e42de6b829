"""Function spaces: an element on a mesh."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.language.symbols import AXIS_NAMES
from pgkinn_ufl.mesh.mesh import Mesh
from pgkinn_ufl.spaces.basis import ScalarBasis, scalar_basis
from pgkinn_ufl.spaces.elements import (
    Element,
    MixedElement,
    PolynomialElement,
    SimpleElement,
    as_element,
)


class FunctionSpace:
    """A trial, test or coefficient space. Components are numbered flat, in row-major order."""

    def __init__(self, mesh: Mesh, element: Element, periodic: tuple[int, ...] = ()) -> None:
        self.mesh = mesh
        self.element = element
        self.periodic = periodic
        self.shape = element.shape
        self.size = element.size
        self.arguments: dict[str, Any] = {}  # its test and trial function, by role
        elements = element.elements if isinstance(element, MixedElement) else (element,)
        ends = np.cumsum([part.size for part in elements]).tolist()
        self.parts: tuple[tuple[SimpleElement, range], ...] = tuple(
            (part, range(end - part.size, end)) for part, end in zip(elements, ends, strict=True)
        )

    def sub(self, i: int) -> "SubSpace":
        """The i-th element of a mixed space, or the i-th component of a vector space."""
        if isinstance(self.element, MixedElement):
            element, components = self.parts[_checked_index(i, len(self.parts))]
            return SubSpace(self, components, element.shape)
        return SubSpace(self, range(self.size), self.shape).sub(i)

    def basis(self, element: PolynomialElement) -> ScalarBasis:
        """The scalar basis of one of this space's polynomial elements."""
        return periodic_basis(self.mesh, element, self.periodic)

    def __repr__(self) -> str:
        return f"functionspace({self.element!r} on {self.mesh.num_cells} cells)"


@dataclass(frozen=True)
class SubSpace:
    """Some consecutive components of a space."""

    space: FunctionSpace
    components: range
    shape: tuple[int, ...]

    def sub(self, i: int) -> "SubSpace":
        if not self.shape:
            raise FormError("A scalar space has no components. Use it without .sub().")
        index = _checked_index(i, self.shape[0])
        stride = len(self.components) // self.shape[0]
        components = self.components[index * stride : (index + 1) * stride]
        return SubSpace(self.space, components, self.shape[1:])


def _checked_index(index: Any, count: int) -> int:
    if not isinstance(index, Integral) or not 0 <= int(index) < count:
        raise FormError(f".sub() takes a number from 0 to {count - 1} here, but got {index!r}.")
    return int(index)


def periodic_basis(mesh: Mesh, element: PolynomialElement, axes: tuple[int, ...]) -> ScalarBasis:
    extent = np.diag(np.ptp(mesh.root.bounding_box, axis=0))
    translations = tuple(tuple(extent[axis].tolist()) for axis in axes)
    return scalar_basis(mesh, element.family, element.degree, translations)


def functionspace(mesh: Mesh, element: Any, periodic: Any = None) -> FunctionSpace:
    """A space of `element` on `mesh`; `periodic` lists axes, as 0, "x" or (0, 1)."""
    if not isinstance(mesh, Mesh):
        raise FormError(
            f"functionspace takes the mesh first, but got a {type(mesh).__name__}. "
            "Make one with read_mesh, from_gmsh, from_meshio or a create_ function."
        )
    return FunctionSpace(mesh, as_element(element), _periodic_axes(mesh, periodic))


def _periodic_axes(mesh: Mesh, periodic: Any) -> tuple[int, ...]:
    if periodic is None or periodic is False:
        return ()
    if periodic is True:
        return tuple(range(mesh.dim))
    listed = periodic if isinstance(periodic, list | tuple) else [periodic]
    axes = [AXIS_NAMES.index(a) if isinstance(a, str) and a in AXIS_NAMES else a for a in listed]
    if not all(
        isinstance(axis, Integral) and not isinstance(axis, bool) and 0 <= int(axis) < mesh.dim
        for axis in axes
    ):
        raise FormError(
            f'periodic lists axes of the {mesh.dim}D mesh, as 0, "x" or (0, 1), but is '
            f"{periodic!r}. The period is the mesh's extent along the axis."
        )
    return tuple(sorted({int(axis) for axis in axes}))
