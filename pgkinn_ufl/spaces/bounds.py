"""A bounded Function is a smooth, increasing map of an unbounded field."""

import math
from typing import Any

import sympy
import torch
from torch import Tensor

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.language.nodes import build, number

Bounds = tuple[float, float]  # an open side is infinite


def checked_bounds(bounds: Any) -> Bounds | None:
    if bounds is None:
        return None
    try:
        low, high = (
            default if bound is None else float(bound)
            for bound, default in zip(bounds, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise FormError(
            f"Expected bounds=(low, high) with low < high, and None for an open side, but got "
            f"{bounds!r}."
        )
    return None if (low, high) == (-math.inf, math.inf) else (low, high)


def bounded(raw: sympy.Expr, bounds: Bounds | None) -> sympy.Expr:
    """A raw value of zero gives zero, if the bounds allow it."""
    if bounds is None:
        return raw
    low, high = bounds
    raw = raw + number(_offset(bounds))
    if math.isinf(high):
        return number(low) + build(sympy.exp, [raw])
    if math.isinf(low):
        return number(high) - build(sympy.exp, [-raw])
    return number((low + high) / 2) + number((high - low) / 2) * build(sympy.tanh, [raw])


def unbounded(values: Tensor, bounds: Bounds | None) -> Tensor:
    """The inverse of `bounded`."""
    if bounds is None:
        return values
    if not ((values > bounds[0]) & (values < bounds[1])).all():
        raise FormError(
            f"The values run from {float(values.min()):g} to {float(values.max()):g}, but must "
            f"lie strictly inside the Function's bounds {bounds}."
        )
    return _inverse(values, *bounds) - _offset(bounds)


def _inverse(values: Tensor, low: float, high: float) -> Tensor:
    if math.isinf(high):
        return torch.log(values - low)
    if math.isinf(low):
        return -torch.log(high - values)
    return torch.atanh((2 * values - low - high) / (high - low))


def _offset(bounds: Bounds) -> float:
    zero = torch.zeros((), dtype=torch.float64)
    return float(_inverse(zero, *bounds)) if bounds[0] < 0 < bounds[1] else 0.0


def bounded_values(raw: Tensor, bounds: Bounds | None) -> Tensor:
    """`bounded`, on numbers."""
    if bounds is None:
        return raw
    low, high = bounds
    raw = raw + _offset(bounds)
    if math.isinf(high):
        return low + torch.exp(raw)
    return (
        high - torch.exp(-raw) if math.isinf(low) else (low + high + (high - low) * raw.tanh()) / 2
    )
