"""The refusals that guard measures and forms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy
from sympy.logic.boolalg import Boolean

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.language.calculus import terminals
from pgkinn_ufl.language.conversion import check_numbers
from pgkinn_ufl.language.expression import Expr, describe, is_integer
from pgkinn_ufl.language.linearity import NONLINEAR, degrees
from pgkinn_ufl.language.symbols import Coordinate, FieldLike, Normal


def place(where: Any) -> Any:
    """A hashable place. Whether the mesh has it is known only at assembly."""
    if isinstance(where, np.ndarray):
        where = where.tolist()
    if isinstance(where, set | frozenset):
        where = sorted(where, key=str)
    if isinstance(where, tuple | list | range) and len(where):
        return tuple(map(place, where))
    if is_integer(where):
        return int(where)
    is_predicate = callable(where) and not isinstance(where, Expr | Boolean)
    if isinstance(where, str) or is_predicate or hasattr(where, "id"):
        return where
    raise FormError(
        "A place is a group's name or number, a tuple of these, or a predicate such as "
        f"lambda x: np.isclose(x[0], 0); got {describe(where)}."
    )


def quadrature(degree: Any, scheme: Any, metadata: Any) -> tuple[int | None, str | None]:
    """The degree and scheme, given directly or as UFL's metadata."""
    options = {"quadrature_degree": degree, "quadrature_rule": scheme}
    if metadata is not None and not isinstance(metadata, Mapping):
        raise FormError(f"Expected a dict as metadata, got {describe(metadata)}.")
    for key, value in (metadata or {}).items():
        if key not in options:
            raise FormError(f"Expected the metadata keys {list(options)}, got {describe(key)}.")
        if options[key] not in (None, value):
            raise FormError(f"Got both {options[key]!r} and {value!r} for {key}. Give it once.")
        options[key] = value
    degree, scheme = options.values()
    if degree is not None and not (is_integer(degree) and degree >= 0):
        raise FormError(f"A quadrature degree is a whole number from 0, got {describe(degree)}.")
    if scheme is not None and not isinstance(scheme, str):
        raise FormError(f"A quadrature scheme is given by its name, got {describe(scheme)}.")
    return None if degree is None else int(degree), scheme


def only_argument(fields: Iterable[FieldLike], role: str) -> FieldLike | None:
    """The one test or trial function among the fields, if there is any."""
    found = list(dict.fromkeys(field for field in fields if field.role == role))
    if len(found) > 1:
        raise FormError(
            f"Expected one {role} function, got {len(found)} different {role} functions, of "
            f"shapes {', '.join(str(field.shape) for field in found)}. Use the same one in every "
            f"term; for several fields take {role.title()}Functions of a mixed_element space."
        )
    return found[0] if found else None


def only_mesh(meshes: Iterable[Any]) -> Any:
    found = list(dict.fromkeys(mesh for mesh in meshes if mesh is not None))
    if len(found) > 1:
        raise FormError(
            f"A form is integrated over one mesh, but its terms are on {len(found)}. Name the "
            "same one in each measure, as in dx(mesh), or assemble the terms separately."
        )
    return found[0] if found else None


def integrand(scalar: sympy.Expr, kind: str, mesh: Any) -> None:
    """Refuse what has no value on this mesh under this kind of measure."""
    check_numbers([scalar])
    leaves = terminals(scalar)
    if kind == "dx" and any(isinstance(leaf, Normal) for leaf in leaves):
        raise FormError(
            "FacetNormal exists only on the boundary, but it appears in a dx integral. Integrate "
            "this term with ds."
        )
    axis = max((leaf.axis for leaf in leaves if isinstance(leaf, Coordinate | Normal)), default=0)
    if mesh is not None and axis >= mesh.dim:
        raise FormError(
            f"The integrand uses the axis {Coordinate(axis)}, but the mesh is {mesh.dim}D. Use "
            "the components of SpatialCoordinate(mesh)."
        )


def linearity(scalar: sympy.Expr, test: FieldLike | None, trial: FieldLike | None) -> None:
    """Refuse an integrand that is not linear in `test` and affine in `trial`."""
    in_test = set() if test is None else degrees(scalar, test)
    if NONLINEAR in in_test:
        raise FormError(
            "A form must be linear in the test function, but here it is multiplied by itself or "
            "is inside a power, function or condition. Each term needs it as a factor, once."
        )
    if 0 in in_test:
        raise FormError(
            "A form must be linear in the test function, but this one has terms with it and "
            "terms without it. Multiply every term by the test function."
        )
    if trial is not None and NONLINEAR in degrees(scalar, trial):
        raise FormError(
            "A TrialFunction must appear linearly, but this form is nonlinear in it. For a "
            "nonlinear problem write the form with u = Function(U) and solve F == 0 for u."
        )
