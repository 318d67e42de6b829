"""Dirichlet conditions."""

from dataclasses import dataclass
from typing import Any

import sympy

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.language.calculus import strip_variables, terminals
from pgkinn_ufl.language.expression import as_expr
from pgkinn_ufl.language.symbols import Jet, Normal
from pgkinn_ufl.spaces.field import Field
from pgkinn_ufl.spaces.space import SubSpace


class Targeted:
    """A condition on some components of every field in a space, or of one `field` alone."""

    target: SubSpace
    field: Field | None

    def applies_to(self, state: Field) -> bool:
        return state is self.field if self.field else state.space is self.target.space


@dataclass(frozen=True, eq=False)
class DirichletBC(Targeted):
    """Values for some components of a space, or of one field in it, at a place."""

    values: tuple[sympy.Expr, ...]  # one for each component of the target
    where: Any
    target: SubSpace
    field: Field | None = None

    def __repr__(self) -> str:
        return f"dirichletbc({', '.join(map(str, self.values))} on {self.where!r})"


def make_condition(value: Any, where: Any, target: SubSpace, field: Field | None) -> DirichletBC:
    expression = as_expr(value)
    if expression.shape not in ((), target.shape):
        raise FormError(
            f"The condition's value has shape {expression.shape}, but its target has shape "
            f"{target.shape}. Give a value of that shape, or pick a component with .sub(i)."
        )
    values = [strip_variables(scalar) for scalar in expression.components.flat]
    for symbol in set().union(*map(terminals, values)):
        if isinstance(symbol, Jet) and symbol.field.role != "coefficient":
            raise FormError(
                f"The condition's value holds the {symbol.field.role} function. It must be "
                "known; write a condition that involves the unknown as a ds term of the form."
            )
        if isinstance(symbol, Normal):
            raise FormError(
                "The condition's value holds FacetNormal, which has no single value at a node. "
                "Write the normal in terms of SpatialCoordinate."
            )
    target.space.mesh.select_constrained(where)  # refuses a bad place where the user wrote it
    repeats = len(target.components) // len(values)
    return DirichletBC(tuple(values * repeats), where, target, field)
