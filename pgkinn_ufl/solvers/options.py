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
            if not optional and not (_is(Real, value) and 0 < float(value) < math.inf):
                raise SolveError(f"{name} must be a positive number, but is {value!r}.")
        for name in ("max_iterations", "seed"):
            value = getattr(self, name)
            optional = value is None and name == "max_iterations"
            if not optional and not (_is(Integral, value) and int(value) >= 0):
                raise SolveError(f"{name} must be a whole number from 0, but is {value!r}.")
        for name, known in (("loss", LOSSES), ("optimizer", OPTIMIZERS)):
            if getattr(self, name) not in known:
                raise SolveError(f"{name} must be one of {known}, but is {getattr(self, name)!r}.")
        if self.loss == "dual" and not (self.penalty is None and self.cell_weights is None):
            raise SolveError(
                'The dual norm takes no weights. Pass loss="euclidean" with penalty and '
                "cell_weights, or leave them out."
            )

    @property
    def is_default_method(self) -> bool:
        return (self.loss, self.optimizer) == ("dual", "gauss-newton")

    @property
    def unlimited(self) -> bool:
        return self.max_iterations is None and self.time_limit is None

    def newton_tolerance(self, expected_error: float = 0.0) -> float:
        """How well an error equation must be solved, for an error of about this size."""
        return min(0.02 * max(self.tol, expected_error), 1e-3)


def _is(kind: type, value: Any) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
