"""Tensor algebra, with UFL's index conventions."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.language.expression import (
    Expr,
    as_expr,
    contract,
    derived,
    describe,
    is_integer,
    shape_error,
    tensor,
)
from pgkinn_ufl.language.nodes import ONE, ZERO


def as_tensor(entries: Any) -> Expr:
    """A tensor from nested lists of expressions or numbers."""
    return as_expr(entries)


def _of_rank(entries: Any, rank: int, operation: str) -> Expr:
    result = as_expr(entries)
    if len(result.shape) != rank:
        expected = "a list of scalars" if rank == 1 else "a list of rows of scalars"
        raise FormError(
            f"{operation} needs {expected}, got shape {result.shape}. as_tensor takes any shape."
        )
    return result


def as_vector(entries: Any) -> Expr:
    """A vector from a list of scalars."""
    if isinstance(entries, sympy.MatrixBase) and entries.rows == 1:
        entries = entries.T
    return _of_rank(entries, 1, "as_vector")


def as_matrix(rows: Any) -> Expr:
    """A matrix from a list of rows."""
    return _of_rank(rows.tolist() if isinstance(rows, sympy.MatrixBase) else rows, 2, "as_matrix")


def Identity(dim: int) -> Expr:
    """The dim by dim identity matrix."""
    if not is_integer(dim) or dim < 1:
        raise FormError(f"Identity needs a positive whole number, got {describe(dim)}.")
    return Expr([[ONE if i == j else ZERO for j in range(dim)] for i in range(dim)], ())


def inner(a: Any, b: Any) -> Expr:
    """The sum of a * b over all indices."""
    a, b = as_expr(a), as_expr(b)
    if a.shape != b.shape:
        raise shape_error("inner", a, b, "It needs equal shapes; dot contracts one index only.")
    return derived(contract(a.components, b.components, len(a.shape)), a, b)


def dot(a: Any, b: Any) -> Expr:
    """The sum over the last index of a and the first of b."""
    a, b = as_expr(a), as_expr(b)
    if a.shape[-1:] != b.shape[:1]:
        remedy = "The last axis of the first must match the first of the second; * scales."
        raise shape_error("dot", a, b, remedy)
    return derived(contract(a.components, b.components, 1 if a.shape else 0), a, b)


def outer(first: Any, *others: Any) -> Expr:
    """The tensor product: outer(a, b)[i, j] = a[i] * b[j]."""
    result = as_expr(first)
    for other in map(as_expr, others):
        result = derived(contract(result.components, other.components, 0), result, other)
    return result


def cross(a: Any, b: Any) -> Expr:
    """The cross product of two vectors of three components."""
    a, b = as_expr(a), as_expr(b)
    if a.shape != (3,) or b.shape != (3,):
        raise FormError(
            f"cross needs two vectors of shape (3,), got shapes {a.shape} and {b.shape}. In 2D "
            "write a[0] * b[1] - a[1] * b[0]."
        )
    p, q = a.components, b.components
    return derived([p[i] * q[j] - p[j] * q[i] for i, j in ((1, 2), (2, 0), (0, 1))], a, b)


def transpose(A: Any) -> Expr:
    """The transpose of a matrix."""
    return as_expr(A).T


def _square(value: Any, operation: str) -> Expr:
    A = as_expr(value)
    if len(A.shape) != 2 or A.shape[0] != A.shape[1]:
        raise FormError(
            f"{operation} needs a square matrix, got shape {A.shape}. The gradient of a field is "
            "square when the field has one component for each axis of the mesh."
        )
    return A


def tr(A: Any) -> Expr:
    """The trace."""
    A = _square(A, "tr")
    return derived(sympy.Add(*A.components.diagonal()), A)


def sym(A: Any) -> Expr:
    """The symmetric part, (A + A.T) / 2."""
    A = _square(A, "sym")
    return (A + A.T) / 2


def skew(A: Any) -> Expr:
    """The skew-symmetric part, (A - A.T) / 2."""
    A = _square(A, "skew")
    return (A - A.T) / 2


def dev(A: Any) -> Expr:
    """The trace-free part, A - tr(A) I / n for an n by n matrix."""
    A = _square(A, "dev")
    return A - tr(A) / len(A) * Identity(len(A))


def _cofactor(A: np.ndarray, row: int, column: int) -> sympy.Expr:
    minor = _determinant(np.delete(np.delete(A, row, axis=0), column, axis=1))
    return -minor if (row + column) % 2 else minor


def _determinant(A: np.ndarray) -> sympy.Expr:
    # Expansion by cofactors has no divisions, and shares its minors with cofac and inv.
    if not A.size:
        return ONE
    return sympy.Add(*(a * _cofactor(A, 0, j) for j, a in enumerate(A[0]) if a is not ZERO))


def det(A: Any) -> Expr:
    """The determinant; a scalar is its own."""
    A = as_expr(A)
    return derived(_determinant(_square(A, "det").components), A) if A.shape else A


def cofac(A: Any) -> Expr:
    """The matrix of cofactors, det(A) inv(A).T."""
    A = _square(A, "cofac")
    entries = [_cofactor(A.components, i, j) for i, j in np.ndindex(A.shape)]
    return derived(tensor(entries, A.shape), A)


def inv(A: Any) -> Expr:
    """The inverse of a matrix or scalar."""
    A = as_expr(A)
    if not A.shape:
        return 1 / A
    determinant = det(_square(A, "inv"))
    if determinant.components[()] is ZERO:
        raise FormError("inv needs a regular matrix, got one whose determinant is zero.")
    return cofac(A).T / determinant
