"""The rows of a jet: a field's value and the derivatives that an expression asks for."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.networks.base import JetLayout

Derivative = tuple[Any, ...]  # axes, then ParameterSymbols


@dataclass(frozen=True)
class JetRows:
    """The value, the first derivative in each direction, then some second derivatives."""

    directions: tuple[Any, ...] = ()
    pairs: tuple[Derivative, ...] = ()

    @classmethod
    def covering(cls, derivatives: Iterable[Derivative], dim: int) -> "JetRows":
        wanted = sorted(set(derivatives), key=str)
        if (order := max(map(len, wanted), default=0)) > 2:
            raise FormError(
                f"A derivative of order {order} of a field is needed, but order 2 is the highest. "
                "Integrate by parts, or make a lower derivative an unknown of its own."
            )
        if order == 0:
            return cls()
        parameters = dict.fromkeys(d for entry in wanted for d in entry if not isinstance(d, int))
        return cls((*range(dim), *parameters), tuple(d for d in wanted if len(d) == 2))

    @cached_property
    def _index(self) -> dict[Derivative, int]:
        rows = [(), *((direction,) for direction in self.directions), *self.pairs]
        return {derivative: row for row, derivative in enumerate(rows)}

    @property
    def order(self) -> int:
        return 2 if self.pairs else int(bool(self.directions))

    @cached_property
    def layout(self) -> JetLayout:
        position = self.directions.index
        pairs = tuple((position(a), position(b)) for a, b in self.pairs)
        return JetLayout(len(self.directions), pairs)

    def row(self, derivative: Derivative) -> int:
        return self._index[derivative]

    def __iter__(self) -> Iterator[Derivative]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)
