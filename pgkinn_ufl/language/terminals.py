"""Geometric quantities, Constants and Parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.language.absent import AS_REAL_VECTOR
from pgkinn_ufl.language.expression import Expr, describe, is_integer, tensor
from pgkinn_ufl.language.symbols import (
    ConstantSymbol,
    Coordinate,
    Diameter,
    Normal,
    ParameterSymbol,
)


def is_mesh(value: Any) -> bool:
    # A mesh's groups have a dimension too, but also an id.
    return is_integer(getattr(value, "dim", None)) and not hasattr(value, "id")


def check_mesh(mesh: Any, owner: str) -> None:
    if not is_mesh(mesh):
        raise FormError(
            f"{owner} needs a mesh, got {describe(mesh)}. Pass what read_mesh or a create_ "
            "function returned."
        )


class SpatialCoordinate(Expr):
    """The position vector x."""

    def __init__(self, mesh: Any) -> None:
        check_mesh(mesh, "SpatialCoordinate")
        super().__init__([Coordinate(axis, mesh) for axis in range(mesh.dim)], (), mesh)


class FacetNormal(Expr):
    """The outward unit normal; it exists only on the boundary."""

    def __init__(self, mesh: Any) -> None:
        check_mesh(mesh, "FacetNormal")
        super().__init__([Normal(axis, mesh) for axis in range(mesh.dim)], (), mesh)


class CellDiameter(Expr):
    """The diameter of each cell."""

    def __init__(self, mesh: Any) -> None:
        check_mesh(mesh, "CellDiameter")
        super().__init__(Diameter(mesh), (), mesh)


def _real_array(value: Any, what: str) -> np.ndarray:
    """A float64 copy of real numbers."""
    if isinstance(value, Constant):
        return value.value.copy()
    remedy = ""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "iufO" and array.size and all(v is not None for v in array.flat):
            return array.astype(np.float64)
        if array.dtype.kind == "c":
            remedy = f" There are no complex values. {AS_REAL_VECTOR}"
    except (TypeError, ValueError, OverflowError, RuntimeError):
        pass
    raise FormError(
        f"{what} must be a real number or a regular array of real numbers, got {describe(value)}."
        + remedy
    )


def _checked_name(name: Any, owner: str) -> str:
    if not isinstance(name, str) or not name.strip():
        raise FormError(f"The name of a {owner} must be a non-empty string, got {describe(name)}.")
    return name


def _checked_bounds(bounds: Any, shape: tuple[int, ...]) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    sized = isinstance(bounds, tuple | list) or (isinstance(bounds, np.ndarray) and bounds.ndim)
    if not sized or len(bounds) != 2:
        raise FormError(
            f"Expected bounds=(low, high), got {describe(bounds)}. Use None for an open side."
        )
    low, high = (
        _real_array(default if bound is None else bound, "A bound")
        for bound, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if not {low.shape, high.shape} <= {(), shape}:
        raise FormError(
            f"Each bound must be a number or have the Constant's shape {shape}, got shapes "
            f"{low.shape} and {high.shape}."
        )
    if not np.all(low < high):
        raise FormError(f"Expected bounds with low < high, got ({low}, {high}).")
    return low if low.ndim else float(low), high if high.ndim else float(high)


class Constant(Expr):
    """A scalar or tensor that is the same everywhere, and can change without recompiling.

    `bounds` is None or (low, high), with infinity for an open side. It confines `value`, also
    while the Constant is trained as an unknown.
    """

    def __init__(self, mesh: Any, value: Any, bounds: Any = None, *, name: str = "c") -> None:
        check_mesh(mesh, "Constant(mesh, value)")
        self.name = _checked_name(name, "Constant")
        self.report: Any = None
        self._value = _real_array(value, "A Constant's value")
        self._bounds = _checked_bounds(bounds, self._value.shape)
        self.value = self._value
        symbols = [ConstantSymbol(self, component) for component in range(self._value.size)]
        super().__init__(tensor(symbols, self._value.shape), (), mesh)

    @property
    def value(self) -> np.ndarray:
        return self._value

    @value.setter
    def value(self, value: Any) -> None:
        array = _real_array(value, "A Constant's value")
        if array.shape != self._value.shape:
            raise FormError(
                f"This Constant has shape {self._value.shape}, got a value of shape "
                f"{array.shape}. Make a new Constant for another shape."
            )
        if not np.isfinite(array).all():
            raise FormError(f"A Constant's value must be finite, got {array}.")
        self._check_inside(array, self._bounds)
        self._value = array

    @property
    def bounds(self) -> tuple[Any, Any] | None:
        return self._bounds

    @bounds.setter
    def bounds(self, bounds: Any) -> None:
        checked = _checked_bounds(bounds, self._value.shape)
        self._check_inside(self._value, checked)
        self._bounds = checked

    @staticmethod
    def _check_inside(value: np.ndarray, bounds: tuple[Any, Any] | None) -> None:
        if bounds is not None and np.any((value < bounds[0]) | (value > bounds[1])):
            raise FormError(
                f"A Constant's value must lie within its bounds ({bounds[0]}, {bounds[1]}), got "
                f"{value}. Change the value or widen the bounds."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy needs symbols of its own, or forms built from it would read the original.
        return _restore_constant, (self.mesh, self.value, self.bounds, self.name)


def _restore_constant(mesh: Any, value: Any, bounds: Any, name: str) -> Constant:
    return Constant(mesh, value, bounds, name=name)


class Parameter(Expr):
    """A scalar, such as time or a material value, over whose whole range a solution is sought."""

    def __init__(self, name: str, range: tuple[float, float], log: bool = False) -> None:
        self.name = _checked_name(name, "Parameter")
        ends = _real_array(range, f"The range of Parameter '{name}'")
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
            raise FormError(
                f"Parameter '{name}' needs a finite range (low, high) with low < high, got "
                f"{ends.tolist()}. For one fixed value use a Constant."
            )
        if not isinstance(log, bool | np.bool_):
            raise FormError(f"Expected log=True or log=False, got {describe(log)}.")
        if log and ends[0] <= 0:
            raise FormError(
                f"Parameter '{name}' with log=True needs a positive range, got {ends.tolist()}. "
                "Raise the lower end or use log=False."
            )
        self.range = (float(ends[0]), float(ends[1]))
        self.log = bool(log)
        self.symbol = ParameterSymbol(self)
        super().__init__(self.symbol, ())

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameter, (self.name, self.range, self.log)
