"""New forms from old: derivative, replace, lhs and rhs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.language.calculus import differentiate, substitute_all
from pgkinn_ufl.language.conversion import check_numbers
from pgkinn_ufl.language.expression import (
    Expr,
    as_expr,
    derived,
    describe,
    first_mesh,
    origins,
    tensor,
)
from pgkinn_ufl.language.forms import Form
from pgkinn_ufl.language.replacement import jet_rule, pair_components
from pgkinn_ufl.language.symbols import ConstantSymbol, Jet, jet


def _require_form(form: Any, operation: str) -> None:
    if not isinstance(form, Form):
        raise FormError(
            f"{operation} needs a form, got {describe(form)}. Multiply by a measure, as in f * dx."
        )


def lhs(form: Form) -> Form:
    """The terms of F with the trial function, so that F = lhs(F) - rhs(F)."""
    _require_form(form, "lhs")
    if form.trial is None:
        raise FormError(
            "lhs needs a form with a TrialFunction, but this one has none. For an unknown "
            "Function solve F == 0."
        )
    return form.sides()[0]


def rhs(form: Form) -> Form:
    """The terms of F without the trial function, negated."""
    _require_form(form, "rhs")
    return form.sides()[1]


def replace(target: Any, mapping: Mapping[Any, Any]) -> Any:
    """The form or expression with each key of `mapping` replaced by its value, all at once."""
    if not isinstance(mapping, Mapping):
        raise FormError(f"replace needs a dict {{old: new}}, got {describe(mapping)}.")
    pairs = [(as_expr(old), as_expr(new)) for old, new in mapping.items()]
    if isinstance(target, Form):
        return target.replaced(pairs, "replace")
    value = as_expr(target)
    rule = jet_rule(pair_components(pairs, "replace"), "replace")
    scalars = substitute_all(value.components.flat, rule)
    check_numbers(scalars)
    gone = {field for old, _ in pairs for field in old.fields}
    fields = [field for field in value.fields if field not in gone]
    fields += [field for _, new in pairs for field in new.fields]
    present, mesh = origins(scalars)
    return Expr(tensor(scalars, value.shape), present + fields, first_mesh([value.mesh, mesh]))


def _new_direction(target: Form | Expr, u: Expr) -> Expr:
    """The test function of u's space for a functional, its trial function for a residual."""
    symbols = list(u.components.flat)
    if not u.shape and isinstance(symbols[0], ConstantSymbol):
        return as_expr(1)
    roles = {field.role for field in target.fields}
    if "trial" in roles or not all(isinstance(symbol, Jet) for symbol in symbols):
        raise FormError(
            "derivative needs a direction for a form with a trial function, and for a vector or "
            "tensor Constant. Pass one: derivative(form, u, du)."
        )
    role = "trial" if "test" in roles else "test"
    arguments = {field: field.argument(role) for field in dict.fromkeys(s.field for s in symbols)}
    return Expr(tensor([jet(arguments[s.field], s.component) for s in symbols], u.shape))


def derivative(form: Any, u: Any, du: Any = None) -> Any:
    """The derivative of a form (or expression) by the Function or Constant u, in direction du."""
    target = form if isinstance(form, Form) else as_expr(form)
    u = as_expr(u)
    if not all(
        isinstance(symbol, ConstantSymbol) or (isinstance(symbol, Jet) and not symbol.derivatives)
        for symbol in u.components.flat
    ):
        raise FormError(
            "derivative differentiates by a Function or Constant, or components of one, but got "
            "another expression. For a variable, Parameter or coordinate use diff."
        )
    du = _new_direction(target, u) if du is None else as_expr(du)
    rule = jet_rule(pair_components([(u, du)], "derivative"), "derivative")
    if isinstance(target, Expr):
        scalars = differentiate(target.components.flat, rule)
        return derived(tensor(scalars, target.shape), target, du)
    scalars = differentiate((integral.integrand for integral in target.integrals), rule)
    return target.with_integrands(scalars, target.fields + du.fields)
