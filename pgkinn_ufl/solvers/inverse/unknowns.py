"""The unknown Constants, fields and laws of an inverse problem, as one vector."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgkinn_ufl.compiler.points import Setting
from pgkinn_ufl.compiler.variation import Columns
from pgkinn_ufl.solvers.inverse.coefficient_network import NetworkUnknown
from pgkinn_ufl.solvers.inverse.coefficients import (
    ConstantUnknown,
    FieldUnknown,
    NodalUnknown,
    Unknown,
)
from pgkinn_ufl.spaces.field import Field, NodalTerm


class Unknowns:
    """All of them, side by side. The vector stays on the CPU."""

    def __init__(self, owners: Sequence[Any], auxiliary: Sequence[Field], setting: Setting) -> None:
        self.blocks: list[Unknown] = []
        for owner in [*owners, *auxiliary]:
            if not isinstance(owner, Field):
                self.blocks.append(ConstantUnknown(owner))
                continue
            for term in owner.terms:
                kind: Any = NodalUnknown if isinstance(term, NodalTerm) else NetworkUnknown
                self.blocks.append(block := kind(owner, term, setting))
                block.auxiliary = any(owner is field for field in auxiliary)
        self.constants = [b for b in self.blocks if isinstance(b, ConstantUnknown)]
        self.fields = [b for b in self.blocks if isinstance(b, FieldUnknown)]
        self.networks = [b for b in self.blocks if isinstance(b, NetworkUnknown)]

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def columns(self, explicit: bool = True) -> Columns:
        ends = np.cumsum([0, *(block.size for block in self.blocks)]).tolist()
        spans = {id(b.source): slice(*ends[i : i + 2]) for i, b in enumerate(self.blocks)}
        return Columns(spans, ends[-1], explicit)

    def span(self, block: Unknown) -> slice:
        return self.columns().spans[id(block.source)]

    def get(self) -> Tensor:
        return torch.cat([block.get() for block in self.blocks])

    def set(self, vector: Tensor) -> None:
        parts = vector.split([block.size for block in self.blocks])
        for block, part in zip(self.blocks, parts, strict=True):
            block.set(part)

    def limits(self) -> tuple[Tensor, Tensor]:
        high = torch.full((self.size,), math.inf, dtype=torch.float64)
        low = -high
        for block in self.constants:
            low[self.span(block)], high[self.span(block)] = block.low, block.high
        return low, high

    def snapshot(self) -> list[Any]:
        """The networks' shapes too."""
        return [b.source.copy() if isinstance(b, NetworkUnknown) else b.get() for b in self.blocks]

    def restore(self, snapshot: Sequence[Any]) -> None:
        for block, kept in zip(self.blocks, snapshot, strict=True):
            if isinstance(block, NetworkUnknown):
                block.source.adopt(kept)
            else:
                block.set(kept)
