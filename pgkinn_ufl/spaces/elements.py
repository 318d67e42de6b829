"""Elements: immutable descriptions of what a space is made of."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.language.expression import as_expr

BASES = ("bspline", "chebyshev", "rbf")
_BASIS_ALIASES = {"spline": "bspline", "b-spline": "bspline", "radial": "rbf", "gaussian": "rbf"}
_FAMILIES = {
    "lagrange": "Lagrange",
    "p": "Lagrange",
    "q": "Lagrange",
    "cg": "Lagrange",
    "hatbubble": "HatBubble",
    "dg": "DG",
    "discontinuous lagrange": "DG",
}


def _count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise FormError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def _counts(name: str, values: Any) -> tuple[int, ...]:
    if not isinstance(values, Iterable):
        values = (values,)
    return tuple(_count(f"Each entry of {name}", value, 1) for value in values)


def _ranges(ranges: Any) -> tuple[tuple[float, float] | None, ...]:
    try:
        pairs = tuple(None if r is None else (float(r[0]), float(r[1])) for r in ranges)
        if all(r is None or (r[0] < r[1] and math.isfinite(r[1] - r[0])) for r in pairs):
            return pairs
    except (TypeError, ValueError, IndexError):
        pass
    raise FormError(
        f"ranges must hold one finite pair (low, high) with low < high for each input, as in "
        f"ranges=[(0, 1), (-1, 1)], but is {ranges!r}."
    )


@dataclass(frozen=True)
class NetworkElement:
    """What every network shares: its value shape, and the expressions it is a function of."""

    shape: tuple[int, ...] = ()
    _: KW_ONLY
    inputs: Sequence[Any] | None = None
    ranges: Sequence[tuple[float, float] | None] | None = None

    def __post_init__(self) -> None:
        self._set("shape", _counts("shape", self.shape))
        if self.inputs is not None:
            listed = self.inputs if isinstance(self.inputs, list | tuple) else [self.inputs]
            scalars = [s for entry in listed for s in as_expr(entry).components.flat]
            if not scalars:
                raise FormError("inputs is empty. List an expression, or leave it at None.")
            self._set("inputs", tuple(scalars))
        if self.ranges is not None:
            self._set("ranges", _ranges(self.ranges))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, kw_only=True)
class _EdgeElement(NetworkElement):
    """A network whose edges are expansions in a univariate basis."""

    grid: int | None = None
    degree: int | None = None
    basis: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("grid", "degree"):
            if getattr(self, name) is not None:
                self._set(name, _count(name, getattr(self, name), 1))
        if self.basis is not None:
            basis = str(self.basis).lower()
            basis = _BASIS_ALIASES.get(basis, basis)
            if basis not in BASES:
                raise FormError(f"basis must be one of {BASES}, but is {self.basis!r}.")
            self._set("basis", basis)
        if self.basis == "chebyshev" and self.grid is not None:
            raise FormError("A Chebyshev basis has no grid. Give its degree alone.")
        if self.basis == "rbf" and self.degree is not None:
            raise FormError("A radial basis has no degree. Give its grid alone.")


@dataclass(frozen=True, kw_only=True)
class KAN(_EdgeElement):
    """A Kolmogorov-Arnold network. What is left at None is the solver's to choose.

    With `hidden` it is the paper's layered network; without, a product network of full rank.
    """

    hidden: Sequence[int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hidden is not None:
            self._set("hidden", _counts("hidden", self.hidden))


@dataclass(frozen=True, kw_only=True)
class ProductKAN(_EdgeElement):
    """A sum of `rank` products of univariate functions, one for each input."""

    rank: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rank is not None:
            self._set("rank", _count("rank", self.rank, 1))


@dataclass(frozen=True, kw_only=True)
class MLP(NetworkElement):
    """A multilayer perceptron with tanh, for comparison."""

    hidden: Sequence[int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hidden is not None:
            self._set("hidden", _counts("hidden", self.hidden))


@dataclass(frozen=True)
class PolynomialElement:
    """Piecewise polynomials, which users write as a tuple (family, degree, shape)."""

    family: str
    degree: int
    shape: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __repr__(self) -> str:
        return repr((self.family, self.degree, self.shape)[: 3 if self.shape else 2])


SimpleElement = NetworkElement | PolynomialElement


@dataclass(frozen=True)
class MixedElement:
    """Several elements side by side. Its value is the vector of all their components."""

    elements: tuple[SimpleElement, ...]

    @property
    def size(self) -> int:
        return sum(element.size for element in self.elements)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)


Element = SimpleElement | MixedElement


def as_element(description: Any) -> Element:
    if isinstance(description, Element):
        return description
    if not (isinstance(description, tuple | list) and len(description) in (2, 3)):
        raise FormError(
            f'Expected an element such as KAN() or ("Lagrange", 2), but got {description!r}.'
        )
    family = _FAMILIES.get(str(description[0]).lower())
    if family is None:
        raise FormError(
            f"The element family {description[0]!r} is not supported. The families are "
            '"Lagrange", "HatBubble" and ("DG", 0); there is no H(div) or H(curl) element.'
        )
    degree = _count(f"The degree of {family}", description[1], int(family == "Lagrange"))
    if family == "DG" and degree > 0:
        raise FormError(
            f'("DG", {degree}) is not supported. Use ("DG", 0) for cell data, or "Lagrange".'
        )
    shape = _counts("shape", description[2]) if len(description) == 3 else ()
    return PolynomialElement(family, degree, shape)


def mixed_element(elements: Sequence[Any]) -> MixedElement:
    """Join elements into one, as for a velocity and a pressure."""
    if not isinstance(elements, list | tuple) or not elements:
        raise FormError(f"mixed_element takes a list of elements, but got {elements!r}.")
    simple = []
    for element in map(as_element, elements):
        if isinstance(element, MixedElement):
            raise FormError("Mixed elements do not nest. List all the elements in one call.")
        simple.append(element)
    return MixedElement(tuple(simple))
