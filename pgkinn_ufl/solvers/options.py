"""The settings of a solve, checked once."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from pgkinn_ufl.errors import SolveError

LOSSES = ("dual", "euclidean")
OPTIMIZERS = ("gauss-newton", "adam", "lbfgs", "adam+lbfgs")


@dataclass(frozen=True)
class Options:
    tol: float = 1e-3
    time_limit: float | None = None
    max_iterations: int | None = None
    seed: int = 0
    adapt: bool = True
    progress: bool = True
    loss: str = "dual"
    optimizer: str = "gauss-newton"
    penalty: float | None = None
    cell_weights: Any = None
    learning_rate: float = 1e-3

    def __post_init__(self) -> None:
        for name in ("tol", "time_limit", "penalty", "learning_rate"):
            value = getattr(self, name)
            optional = value is None and name in ("time_limit", "penalty")
            if not optional and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise SolveError(f"{name} must be a positive number, but is {value!r}.")
        for name in ("max_iterations", "seed"):
            value = getattr(self, name)
            optional = value is None and name == "max_iterations"
            if not optional and not (isinstance(value, Integral) and int(value) >= 0):
                raise SolveError(f"{name} must be a whole number from 0, but is {value!r}.")
        for name, known in (("loss", LOSSES), ("optimizer", OPTIMIZERS)):
            if getattr(self, name) not in known:
                raise SolveError(f"{name} must be one of {known}, but is {getattr(self, name)!r}.")
        if self.loss == "dual" and not (self.penalty is None and self.cell_weights is None):
            raise SolveError(
                'The dual norm takes no weights. Pass loss="euclidean" with penalty and '
                "cell_weights, or leave them out."
            )
