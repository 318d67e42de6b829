"""Growing the default network: offer it more terms, and keep those that pay."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy
import torch
from torch import Tensor

from pgkinn_ufl.language.calculus import postorder
from pgkinn_ufl.networks.bases import Basis, Chebyshev, Fourier
from pgkinn_ufl.networks.branch import Branch
from pgkinn_ufl.networks.tensor import TensorKAN
from pgkinn_ufl.solvers.architecture import Range, degree_shares, index_set
from pgkinn_ufl.spaces.field import NetworkTerm

_SETTLED = -1


@dataclass(frozen=True)
class Feature:
    """A branch that a network might want: a product expansion in its own inputs."""

    label: str
    inputs: tuple[sympy.Expr, ...]
    bases: tuple[Basis, ...]
    ranges: tuple[Range, ...]
    envelope: sympy.Expr | None = None

    def index_set(self) -> np.ndarray:
        """In polar coordinates, what turns fast in the angle is also steep in the radius."""
        polar = any(isinstance(node, sympy.atan2) for node in postorder(self.inputs))
        return index_set(self.bases, 4.0) if polar else index_set(self.bases)


class Limb(NamedTuple):
    """A branch apart from any network, so that it can be edited."""

    feature: Feature
    indices: np.ndarray
    weights: Tensor  # (outputs, terms)


def limbs_of(term: NetworkTerm) -> list[Limb]:
    assert isinstance(term.network, TensorKAN)
    limbs = []
    network = term.network
    for label, branch, weights in zip(
        term.labels, network.branches, network.coefficients, strict=True
    ):
        envelope = None if branch.envelope is None else term.inputs[branch.envelope]
        inputs = tuple(term.inputs[i] for i in branch.inputs)
        feature = Feature(label, inputs, branch.bases, branch.ranges, envelope)
        limbs.append(Limb(feature, branch.terms, weights.detach()))
    return limbs


def new_limb(term: NetworkTerm, feature: Feature) -> Limb:
    indices = feature.index_set()
    zeros = next(term.network.parameters()).new_zeros(len(term.components), len(indices))
    return Limb(feature, indices, zeros)


def set_limbs(term: NetworkTerm, limbs: Sequence[Limb]) -> None:
    inputs = list(term.inputs[: term.declared])

    def position(expression: sympy.Expr) -> int:
        if expression not in inputs:
            inputs.append(expression)
        return inputs.index(expression)

    branches = []
    for feature, indices, _ in limbs:
        bases = tuple(map(_just_holding, feature.bases, indices.max(axis=0).tolist()))
        envelope = None if feature.envelope is None else position(feature.envelope)
        own = tuple(map(position, feature.inputs))
        branches.append(Branch(own, bases, feature.ranges, indices, envelope))
    network = TensorKAN(len(inputs), len(term.components), branches).to(limbs[0].weights.device)
    network.set_vector(torch.cat([limb.weights.flatten() for limb in limbs]))
    labels = tuple(limb.feature.label for limb in limbs)
    term.network, term.inputs, term.labels, term.blank = network, tuple(inputs), labels, None


def _just_holding(basis: Basis, index: int) -> Basis:
    return Fourier((index + 1) // 2) if isinstance(basis, Fourier) else Chebyshev(index)


class Offer:
    """Terms on trial in one network: higher degrees along each input, and whole new branches."""

    def __init__(
        self,
        term: NetworkTerm,
        features: Sequence[Feature],
        rate: float,
        resting: Collection[tuple[str, int]] = (),
    ) -> None:
        """`rate` is the share by which the degrees grow, but for the `resting` (label, input)."""
        self.term = term
        self._limbs: list[Limb] = []
        self._marks: list[np.ndarray] = []  # the block of each term of each limb
        self._axes: list[tuple[str, int]] = []  # of the blocks that raise a degree
        self.declined: set[tuple[str, int]] = set()
        count = 0
        for limb in limbs_of(term):
            grown, axes = _with_higher_degrees(limb, rate, resting)
            offered, blocks = np.unique(axes, return_inverse=True)
            self._limbs.append(grown)
            self._marks.append(np.r_[np.full(len(limb.indices), _SETTLED), count + blocks])
            self._axes += [(limb.feature.label, axis) for axis in offered.tolist()]
            count += len(offered)
        for feature in features:
            self._limbs.append(new_limb(term, feature))
            self._marks.append(np.full(len(self._limbs[-1].indices), count))
            count += 1
        self.num_blocks = count
        self.size = sum(limb.weights.numel() for limb in self._limbs)

    def install(self, first_column: int) -> list[Tensor]:
        """Put the terms into the network, at zero. Returns each block's columns."""
        set_limbs(self.term, self._limbs)
        marks = np.concatenate([np.tile(m, len(self.term.components)) for m in self._marks])
        device = self._limbs[0].weights.device
        return [
            torch.as_tensor(first_column + np.flatnonzero(marks == block), device=device)
            for block in range(self.num_blocks)
        ]

    def settle(self, used: Sequence[bool]) -> None:
        """Remove the blocks that stayed at zero."""
        self.declined = {axis for axis, u in zip(self._axes, used, strict=False) if not u}
        kept = []
        for limb, marks in zip(limbs_of(self.term), self._marks, strict=True):
            keep = np.array([*used, True])[marks]
            if keep.any():
                kept.append(Limb(limb.feature, limb.indices[keep], limb.weights[:, keep]))
        set_limbs(self.term, kept)


def _with_higher_degrees(
    limb: Limb, rate: float, resting: Collection[tuple[str, int]]
) -> tuple[Limb, np.ndarray]:
    """The limb with further terms after its own, and the input that each mostly varies along."""
    label, bases = limb.feature.label, list(limb.feature.bases)
    axes = np.array([i for i in range(len(bases)) if rate and (label, i) not in resting], dtype=int)
    if not len(axes):
        return limb, axes
    for axis in axes:
        basis = bases[axis]
        assert isinstance(basis, Chebyshev | Fourier)
        # At least two, or a solution with a symmetry would gain nothing.
        bases[axis] = replace(basis, degree=basis.degree + max(2, round(rate * basis.degree)))
    feature = replace(limb.feature, bases=tuple(bases))
    wanted, shape = feature.index_set(), [basis.size for basis in bases]
    present = np.isin(*(np.ravel_multi_index(tuple(i.T), shape) for i in (wanted, limb.indices)))
    added = wanted[~present]
    shares = [degree_shares(bases[axis])[added[:, axis]] for axis in axes]
    weights = torch.nn.functional.pad(limb.weights, (0, len(added)))
    return Limb(feature, np.vstack([limb.indices, added]), weights), axes[np.argmax(shares, axis=0)]
