"""What the networks that are nonlinear in their parameters share: units and a saved pass."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import sympy
import torch
from torch import Tensor

from pgkinn_ufl.networks.base import (
    JetLayout,
    Network,
    Prepared,
    checked_count,
    checked_ranges,
    normalized,
    normalized_symbols,
    number,
)

Grown = TypeVar("Grown", bound="NonlinearNetwork")

# Forward passes kept for the derivatives that follow, oldest first, with their parameters and
# sizes. Callers hold a Prepared for every chunk of a mesh, so the total has to be capped.
_PASSES: WeakKeyDictionary[Prepared, tuple[Tensor, int, Any]] = WeakKeyDictionary()
SAVED_NUMBERS = 1 << 24


class NonlinearNetwork(Network):
    """output_shift + output_scale * core(inputs scaled to [-1, 1]). Subclasses give the core."""

    output_scale: Tensor
    output_shift: Tensor

    def __init__(
        self, num_inputs: int, num_outputs: int, ranges: Iterable[Sequence[float]]
    ) -> None:
        super().__init__(num_inputs, num_outputs)
        self.ranges = checked_ranges(ranges, num_inputs)
        self.register_buffer("output_scale", torch.ones(num_outputs, dtype=torch.float64))
        self.register_buffer("output_shift", torch.zeros(num_outputs, dtype=torch.float64))

    @abstractmethod
    def linear_mask(self) -> Tensor:
        """(P,) bool: parameters in which, taken together, the core is linear."""

    @abstractmethod
    def _core_tables(self, z: Tensor, layout: JetLayout) -> Any:
        """What depends only on the scaled input jets."""

    @abstractmethod
    def _core(self, tables: Any, layout: JetLayout, save: bool) -> tuple[Tensor, Any]:
        """The jets and, with `save`, the intermediate results that the derivatives below need."""

    @abstractmethod
    def _core_vjp(self, saved: Any, layout: JetLayout, weights: Tensor) -> list[Tensor]: ...

    @abstractmethod
    def _core_jvp(self, saved: Any, layout: JetLayout, direction: list[Tensor]) -> Tensor: ...

    @abstractmethod
    def _core_pullback(self, saved: Any, layout: JetLayout, weights: Tensor) -> Tensor:
        """Unlike the others, this includes `output_scale`: scaling these weights would be slow."""

    @abstractmethod
    def _core_sympy(self, z: list[sympy.Expr]) -> list[sympy.Expr]: ...

    @property
    @abstractmethod
    def _saved_width(self) -> int:
        """Roughly how many jets per point a forward pass keeps."""

    def zero_output(self) -> None:
        """Make the function equal to `output_shift`, with a Jacobian that does not vanish."""
        self.set_vector(self.get_vector().masked_fill(self.linear_mask(), 0))

    def _tabulate(self, inputs: Tensor, layout: JetLayout) -> Any:
        return self._core_tables(normalized(inputs, self.ranges), layout)

    def _values(self, z: Tensor) -> Tensor:
        core, _ = self._core(self._tabulate(z[None], JetLayout(0)), JetLayout(0), save=False)
        return self.output_shift[:, None] + self.output_scale[:, None] * core[0]

    # Inference mode makes the many small calls cheaper; what callers get is made outside it.
    @torch.inference_mode()
    def _forward_pass(self, prepared: Prepared) -> tuple[Tensor, Any]:
        vector, entry = self.get_vector(), _PASSES.pop(prepared, None)
        if entry is None or not torch.equal(entry[0], vector):
            size = prepared.layout.size * prepared.inputs.shape[-1] * self._saved_width
            entry, total = None, size
            for other, (_, other_size, _) in reversed(list(_PASSES.items())):
                total += other_size
                if total > SAVED_NUMBERS:
                    _PASSES.pop(other, None)
            entry = (vector, size, self._core(prepared.tables, prepared.layout, save=True))
        _PASSES[prepared] = entry
        return entry[2]

    @torch.no_grad()
    def jets(self, prepared: Prepared) -> Tensor:
        result = self._forward_pass(prepared)[0] * self.output_scale[:, None]
        result[0] += self.output_shift[:, None]
        return result

    def vjp(self, prepared: Prepared, weights: Tensor) -> Tensor:
        saved = self._forward_pass(prepared)[1]
        with torch.inference_mode():
            parts = self._core_vjp(saved, prepared.layout, weights * self.output_scale[:, None])
        return torch.cat([part.flatten() for part in parts])

    @torch.no_grad()
    def jvp(self, prepared: Prepared, direction: Tensor) -> Tensor:
        saved = self._forward_pass(prepared)[1]
        tangent = self._core_jvp(saved, prepared.layout, self._split(direction))
        return tangent * self.output_scale[:, None]

    @torch.no_grad()
    def pullback(self, prepared: Prepared, weights: Tensor) -> Tensor:
        return self._core_pullback(self._forward_pass(prepared)[1], prepared.layout, weights)

    def to_sympy(self, symbols: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        core = self._core_sympy(normalized_symbols(symbols, self.ranges))
        return [
            number(shift) + number(scale) * y
            for shift, scale, y in zip(self.output_shift, self.output_scale, core, strict=True)
        ]

    def _with_my_units(self, other: Grown) -> Grown:
        other.to(self.output_scale.device)
        other.output_scale.copy_(self.output_scale)
        other.output_shift.copy_(self.output_shift)
        return other


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(checked_count("the seed", seed, 0) % 2**64)
