"""Arithmetic on jets: tensors whose first axis lists a value and its derivatives.

The chain rule and the product rule are all a network needs. A change `dz` of the argument changes
`f(z)` by `multiply(compose(f', z), dz)`, so the same two rules also carry tangents and adjoints.
All trailing axes broadcast.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from pgkinn_ufl.errors import FormError


@dataclass(frozen=True)
class JetLayout:
    """Rows of a jet: the value, a derivative per direction, a second derivative per pair."""

    directions: int
    pairs: tuple[tuple[int, int], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "pairs", tuple((int(a), int(b)) for a, b in self.pairs))
        if self.directions < 0 or any(not 0 <= a < self.directions for p in self.pairs for a in p):
            raise FormError(
                f"Expected pairs among {self.directions} directions, got {self.pairs}. "
                "Number the directions from 0."
            )

    @cached_property
    def size(self) -> int:
        return 1 + self.directions + len(self.pairs)

    @cached_property
    def order(self) -> int:
        return 2 if self.pairs else min(self.directions, 1)

    @cached_property
    def second_rows(self) -> list[tuple[int, int, int]]:
        """The row of each second derivative, with the rows of its two first derivatives."""
        return [(1 + self.directions + i, 1 + a, 1 + b) for i, (a, b) in enumerate(self.pairs)]


def compose(layout: JetLayout, derivatives: Tensor | Sequence[Tensor], z: Tensor) -> Tensor:
    """The jet of f(z), from f, f', f'' at the value of z."""
    if layout.size == 1:
        return derivatives[0][None]
    result = z * derivatives[1]
    result[0] = derivatives[0]
    for row, a, b in layout.second_rows:
        result[row].addcmul_(derivatives[2], z[a] * z[b])
    return result


def compose_adjoint(layout: JetLayout, z: Tensor, weights: Tensor) -> list[Tensor]:
    """The weights on f, f', f'' that equal `weights` on the jet of f(z)."""
    result = [weights[0]]
    if layout.directions:
        result.append(dot(z[1:], weights[1:]))
    if layout.pairs:
        rows, a, b = map(list, zip(*layout.second_rows, strict=True))
        result.append(dot(z[a] * z[b], weights[rows]))
    return result


def multiply(layout: JetLayout, left: Tensor, right: Tensor) -> Tensor:
    """The jet of a product."""
    result = left * right[0]
    if layout.size > 1:
        result[1:].addcmul_(left[0], right[1:])
    for row, a, b in layout.second_rows:
        result[row].addcmul_(left[a], right[b]).addcmul_(left[b], right[a])
    return result


def multiply_adjoint(layout: JetLayout, factor: Tensor, weights: Tensor) -> Tensor:
    """The weights on the jet of y that equal `weights` on the jet of `factor` times y."""
    result = weights * factor[0]
    for row in range(1, layout.size):
        result[0].addcmul_(factor[row], weights[row])
    for row, a, b in layout.second_rows:
        result[a].addcmul_(factor[b], weights[row])
        result[b].addcmul_(factor[a], weights[row])
    return result


def contract(layout: JetLayout, left: Tensor, right: Tensor) -> Tensor:
    """The jet of a sum of products over the second axis, without storing the products."""
    result = dot(left.transpose(0, 1), right[0])
    if layout.size > 1:
        dot(left[0], right[1:].transpose(0, 1), result[1:])
    for row, a, b in layout.second_rows:
        dot(left[a], right[b], dot(left[b], right[a], result[row]))
    return result


def dot(left: Tensor, right: Tensor, total: Tensor | None = None) -> Tensor:
    """Sum of products over a short first axis, added in place to `total` if there is one."""
    for a, b in zip(left.unbind(), right.unbind(), strict=True):
        total = a * b if total is None else total.addcmul_(a, b)
    assert total is not None
    return total
