"""Branches that magnify a spot or a layer in which the error has gathered."""

from typing import NamedTuple

import numpy as np
import sympy

from pgkinn_ufl.language.nodes import build, number, power
from pgkinn_ufl.networks.bases import Chebyshev
from pgkinn_ufl.solvers.growth import Feature

_WIDTHS = 0.12 / 2.0 ** np.arange(20)  # as shares of the inputs' ranges
_THINNEST_LAYER = 1.5e-3  # a thinner one would need too many cells along its length
_CANDIDATES = 24


class Cluster(NamedTuple):
    """Where the error is, along some of the axes; it spreads out along the others."""

    axes: tuple[int, ...]
    centre: np.ndarray
    width: float


def find_cluster(
    places: np.ndarray, sizes: np.ndarray, indicators: np.ndarray, axes: list[int]
) -> Cluster | None:
    """Points' `places` (axes, n) and spacings `sizes` (n,) are in shares of the ranges."""
    every = tuple(range(len(places)))
    spot = [(every, 0.5)] if len(axes) == len(every) else []
    layers = [((axis,), 0.6) for axis in axes if len(every) > 1]
    for attempts in (spot, layers, [(along, 0.2) for along, _ in spot]):
        found = [_cluster(places, sizes, indicators, *attempt) for attempt in attempts]
        if any(found):
            return min(filter(None, found), key=lambda cluster: cluster.width)
    return None


def _cluster(
    places: np.ndarray,
    sizes: np.ndarray,
    indicators: np.ndarray,
    axes: tuple[int, ...],
    share: float,
) -> Cluster | None:
    """The narrowest neighbourhood of a bad point that holds this share of the squared error."""
    candidates = np.argsort(-indicators)[:_CANDIDATES]
    own = places[list(axes)]
    distances = np.linalg.norm(own[:, candidates, None] - own[:, None], axis=0)
    least = _THINNEST_LAYER if len(axes) < len(places) else 0.0
    cluster = None
    for width in _WIDTHS[least <= _WIDTHS]:
        held = ((distances <= width) @ indicators) * (sizes[candidates] <= 2 * width)
        if held.max() < share * indicators.sum():
            break
        near = distances[held.argmax()] <= width
        centre = np.average(places[:, near], axis=1, weights=indicators[near])
        cluster = Cluster(axes, centre, float(width))
    return cluster


def focus_feature(base: Feature, cluster: Cluster, label: str) -> Feature:
    """The base branch, with inputs that are stretched about the cluster."""
    inputs, ranges, bases = list(base.inputs), list(base.ranges), list(base.bases)
    offsets, ends = {}, {}
    for axis in cluster.axes:
        low, high = base.ranges[axis]
        middle, scale = low + cluster.centre[axis] * (high - low), 2 * cluster.width * (high - low)
        offsets[axis] = (inputs[axis] - number(middle)) * number(1 / scale)
        ends[axis] = (np.array([low, high]) - middle) / scale
    if len(cluster.axes) == 1:
        (axis,) = cluster.axes
        bases = [Chebyshev(6) if isinstance(basis, Chebyshev) else basis for basis in bases]
        inputs[axis], bases[axis] = build(sympy.asinh, [offsets[axis]]), Chebyshev(16)
        ranges[axis] = tuple(np.arcsinh(ends[axis]).tolist())
    else:  # along the rays from the centre, so that nothing is fine far from it
        shrink = power(1 + sympy.Add(*(z**2 for z in offsets.values())), number(-0.45))
        for axis, z in offsets.items():
            inputs[axis], bases[axis] = z * shrink, Chebyshev(12 if len(inputs) == 2 else 7)
            ranges[axis] = tuple((ends[axis] * (1 + ends[axis] ** 2) ** -0.45).tolist())
    return Feature(label, tuple(inputs), tuple(bases), tuple(ranges), base.envelope)
