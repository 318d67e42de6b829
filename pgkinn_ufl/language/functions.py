"""Elementary functions, conditions and conditionals. Plain numbers in give a float out."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import sympy
from sympy.logic.boolalg import Boolean

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.language import nodes
from pgkinn_ufl.language.conversion import from_sympy
from pgkinn_ufl.language.expression import (
    Expr,
    as_expr,
    compare,
    derived,
    describe,
    is_plain_zero,
    origins,
    scalar_of,
    shape_error,
    tensor,
)

pi = math.pi


def _call(head: Any, name: str, *values: Any) -> Any:
    operands = [as_expr(value) for value in values]
    scalars = [scalar_of(operand, name) for operand in operands]
    result = nodes.build(head, scalars)
    if result is sympy.nan:
        raise FormError(
            f"{name}({float(scalars[0])}) is non-finite or complex. Check the sign and size of "
            "the argument."
        )
    if all(
        isinstance(value, numbers.Real) and not isinstance(value, sympy.Basic) for value in values
    ):
        return float(result)
    return derived(result, *operands)


def sin(f: Any) -> Any:
    """The sine."""
    return _call(sympy.sin, "sin", f)


def cos(f: Any) -> Any:
    """The cosine."""
    return _call(sympy.cos, "cos", f)


def tan(f: Any) -> Any:
    """The tangent."""
    return _call(sympy.tan, "tan", f)


def sinh(f: Any) -> Any:
    """The hyperbolic sine."""
    return _call(sympy.sinh, "sinh", f)


def cosh(f: Any) -> Any:
    """The hyperbolic cosine."""
    return _call(sympy.cosh, "cosh", f)


def tanh(f: Any) -> Any:
    """The hyperbolic tangent."""
    return _call(sympy.tanh, "tanh", f)


def exp(f: Any) -> Any:
    """The exponential."""
    return _call(sympy.exp, "exp", f)


def ln(f: Any) -> Any:
    """The natural logarithm."""
    return _call(sympy.log, "ln", f)


def sqrt(f: Any) -> Any:
    """The square root."""
    return _call(lambda scalar: nodes.power(scalar, sympy.S.Half), "sqrt", f)


def erf(f: Any) -> Any:
    """The error function."""
    return _call(sympy.erf, "erf", f)


def sign(f: Any) -> Any:
    """-1, 0 or 1. Its derivative is taken to be zero."""
    return _call(sympy.sign, "sign", f)


def atan2(y: Any, x: Any) -> Any:
    """The angle of the point (x, y), from -pi to pi."""
    return _call(sympy.atan2, "atan2", y, x)


def max_value(a: Any, b: Any) -> Any:
    """The larger of two scalars; where they are equal, the derivative is that of b."""
    return _call(nodes.MaxValue, "max_value", a, b)


def min_value(a: Any, b: Any) -> Any:
    """The smaller of two scalars; where they are equal, the derivative is that of b."""
    return _call(nodes.MinValue, "min_value", a, b)


def lt(a: Any, b: Any) -> Boolean:
    """The condition a < b."""
    return compare(nodes.Less, as_expr(a), as_expr(b))


def le(a: Any, b: Any) -> Boolean:
    """The condition a <= b."""
    return compare(nodes.LessEqual, as_expr(a), as_expr(b))


def gt(a: Any, b: Any) -> Boolean:
    """The condition a > b."""
    return lt(b, a)


def ge(a: Any, b: Any) -> Boolean:
    """The condition a >= b."""
    return le(b, a)


def _as_condition(value: Any) -> Boolean:
    if isinstance(value, Boolean) and not isinstance(value, sympy.Symbol):
        return from_sympy([value])[0]
    remedy = "Compare with <, >, lt, le, gt or ge."
    if isinstance(value, bool | np.bool_):
        remedy += " Python's == and != compare objects, not values: write abs(a - b) < tolerance."
    raise FormError(f"Expected a condition, got {describe(value)}. {remedy}")


def And(a: Any, b: Any) -> Boolean:
    """The condition that both hold."""
    return nodes.LogicalAnd(_as_condition(a), _as_condition(b))


def Or(a: Any, b: Any) -> Boolean:
    """The condition that at least one holds."""
    return nodes.LogicalOr(_as_condition(a), _as_condition(b))


def Not(a: Any) -> Boolean:
    """The opposite condition."""
    return nodes.LogicalNot(_as_condition(a))


def conditional(condition: Any, true_value: Any, false_value: Any) -> Expr:
    """`true_value` where the condition holds and `false_value` elsewhere."""
    test, a, b = _as_condition(condition), as_expr(true_value), as_expr(false_value)
    if a.shape != b.shape and not (is_plain_zero(a) or is_plain_zero(b)):
        raise shape_error("conditional", a, b, "Both values must have the same shape.")
    pairs = np.broadcast(a.components, b.components)
    scalars = [nodes.Conditional(test, first, second) for first, second in pairs]
    return derived(tensor(scalars, pairs.shape), a, b, Expr(nodes.ZERO, *origins([test])))
