"""Values of expressions at points, and their distance from a reference."""

import copy
import math
import operator
import threading
import weakref
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from pgkinn_ufl.compiler.evaluation import (
    as_coordinates,
    bind_parameters,
    device_of,
    evaluate_at,
    integrate,
    moving_parameters,
    pulled_back,
    reachable,
)
from pgkinn_ufl.compiler.geometry import moved_diameter
from pgkinn_ufl.compiler.kernel import Kernel, compile_scalars
from pgkinn_ufl.compiler.points import Setting, is_spatial
from pgkinn_ufl.compiler.separation import Factors, separated, set_spatial_weights, weight_blocks
from pgkinn_ufl.compiler.system import Region
from pgkinn_ufl.errors import DataError, FormError
from pgkinn_ufl.language.calculus import substitute_all, total_derivatives
from pgkinn_ufl.language.expression import Expr, as_expr, first_mesh
from pgkinn_ufl.language.nodes import ONE, number
from pgkinn_ufl.language.symbols import Jet, ParameterSymbol, jet
from pgkinn_ufl.mesh.mesh import Mesh
from pgkinn_ufl.solvers.norm import NEARLY_CONSTANT
from pgkinn_ufl.spaces.field import Field, NetworkTerm


def _needs(
    scalars: Sequence[sympy.Expr], mesh: Mesh | None
) -> tuple[list[Field], list[ParameterSymbol]]:
    fields, symbols = reachable(scalars)
    meshes = [] if mesh is None else [mesh, *(field.mesh for field in fields)]
    return fields, list(dict.fromkeys([*symbols, *moving_parameters(meshes)]))


def setting_for(
    scalars: Sequence[sympy.Expr], parameters: Mapping[Any, Any] | None, mesh: Mesh | None = None
) -> Setting:
    """With the mesh that the scalars are pulled back to, it holds the Parameters that move it."""
    fields, symbols = _needs(scalars, mesh)
    trained = any(field.networks for field in fields)
    return Setting(device_of(fields), bind_parameters(symbols, parameters, warn=trained))


def single_valued(setting: Setting) -> Setting:
    for symbol, value in setting.parameters.items():
        if np.ndim(value):
            raise DataError(
                f"Expected one number for the Parameter {symbol}, but got an array of shape "
                f"{tuple(value.shape)}. Loop over its values."
            )
    return setting


class _Query:
    """An expression compiled for evaluation. It lasts until one of its fields is rebuilt."""

    def __init__(self, expression: Expr) -> None:
        self.mesh, scalars = mesh_of(expression), list(expression.components.flat)
        self.fields, self.symbols = _needs(scalars, self.mesh)
        self.trained = any(field.networks for field in self.fields)
        self.device = device_of(self.fields)
        self._made_for = self._parts()
        self._scalars = pulled_back(scalars, self.mesh)
        self._slices: list[tuple[Any, Any, Factors]] = []
        self._slicing = threading.Lock()

    def _parts(self) -> list[Any]:
        terms = [term for field in self.fields for term in field.terms]
        networks = [term for field in self.fields for term in field.networks]
        return [*terms, *(part for term in networks for part in (term.network, term.inputs))]

    def is_current(self) -> bool:
        parts = self._parts()
        same = len(parts) == len(self._made_for) and all(map(operator.is_, parts, self._made_for))
        return same and device_of(self.fields) == self.device

    @cached_property
    def _whole(self) -> Kernel:
        return compile_scalars(self._scalars)

    @cached_property
    def _sliced(self) -> Kernel:
        """With each surrogate replaced by a network of the point alone, where that is possible."""
        twins: dict[Any, Field] = {}
        for field in self.fields:
            twins[field] = copy.copy(field)
            twins[field].terms = list(field.terms)
            for position, term in enumerate(field.terms):
                if isinstance(term, NetworkTerm) and (parts := separated(term)):
                    twins[field].terms[position] = parts[0]
                    self._slices.append((term.network, parts[0].network, parts[1]))
        if not self._slices:
            return self._whole

        def rule(node: Any) -> sympy.Expr | None:
            if isinstance(node, Jet) and is_spatial(node.derivatives) and node.field in twins:
                return jet(twins[node.field], node.component, node.derivatives)
            return None

        return compile_scalars(substitute_all(self._scalars, rule))

    def __call__(self, x: Tensor, setting: Setting) -> Tensor:
        values = setting.parameters
        if setting.differentiable or not values or any(v.ndim for v in values.values()):
            return evaluate_at(self._whole, self.mesh, x, setting)
        with self._slicing:
            kernel = self._sliced
            for whole, spatial, factors in self._slices:
                products = setting.tensor(factors.products(factors.scaled(self.mesh, values))[0])
                blocks = [products @ block for block in weight_blocks(whole, factors)]
                set_spatial_weights(spatial, torch.cat(blocks, dim=1))
            return evaluate_at(kernel, self.mesh, x, setting)


_queries: dict[int, _Query] = {}  # by the id of a living expression


def _query_of(expression: Expr) -> _Query:
    key = id(expression)
    query = _queries.get(key)
    if query is None or not query.is_current():
        _queries[key] = _Query(expression)
        if query is None:
            weakref.finalize(expression, _queries.pop, key)
    return _queries[key]


def mesh_of(*expressions: Expr) -> Mesh:
    mesh = first_mesh(expression.mesh for expression in expressions)
    if mesh is None:
        raise FormError(
            "The expression belongs to no mesh. Build it from a Function or from "
            "SpatialCoordinate(mesh)."
        )
    return mesh


def evaluate(expr: Any, points: Any, parameters: Mapping[Any, Any] | None = None) -> Any:
    """The values at points (n, d), as (n, *shape): numpy for numpy, and torch for torch.

    A Parameter's value is a number, or an array with one for each point. With torch, the result
    is differentiable by the points, the Parameters and the networks' weights.
    """
    expression = as_expr(expr)
    query = _query_of(expression)
    bound = bind_parameters(query.symbols, parameters, warn=query.trained)
    x = as_coordinates(points, query.mesh.dim)
    lengths = {tuple(value.shape) for value in bound.values()} - {()}
    if len(x) == 1 and len(lengths) == 1:
        x = x.expand(next(iter(lengths))[0], -1)
    if lengths - {(len(x),)}:
        raise DataError(
            f"Each Parameter needs one value, or one for each of the {len(x)} points, but got "
            f"arrays of shapes {sorted(lengths)}."
        )
    in_torch = any(isinstance(v, torch.Tensor) for v in (points, *(parameters or {}).values()))
    setting = Setting(query.device, bound, in_torch and torch.is_grad_enabled())
    values = query(x, setting).view(len(x), *expression.shape)
    return values.to(x.device) if in_torch else values.numpy(force=True)


def relative_error(
    uh: Any, reference: Any, norm: str = "L2", parameters: Mapping[Any, Any] | None = None
) -> float:
    """|uh - reference| / |reference| in "L2", or in the "H1" norm of `tol`."""
    if norm not in ("L2", "H1"):
        raise FormError(f'norm must be "L2" or "H1", but is {norm!r}.')
    approximate, exact = as_expr(uh), as_expr(reference)
    if approximate.shape != exact.shape:
        raise FormError(
            f"The solution has shape {approximate.shape}, but the reference has {exact.shape}."
        )
    mesh = mesh_of(approximate, exact)
    values = list(exact.components.flat)
    errors = [a - b for a, b in zip(approximate.components.flat, values, strict=True)]
    setting = single_valued(setting_for([*errors, *values], parameters, mesh))
    diameter = moved_diameter(mesh, setting.parameters)
    slopes = [
        [d for axis in range(mesh.dim * (norm == "H1")) for d in total_derivatives(scalars, axis)]
        for scalars in (errors, values)
    ]

    def integrals(*scalars: sympy.Expr) -> list[float]:
        return integrate(scalars, mesh, Region("dx"), setting).tolist()

    def square(scalars: Sequence[sympy.Expr], gradient: Sequence[sympy.Expr]) -> sympy.Expr:
        weight = number(diameter**-2)
        return sympy.Add(*(weight * s**2 for s in scalars), *(s**2 for s in gradient))

    error, size, volume, *sums = integrals(
        square(errors, slopes[0]), square(values, slopes[1]), ONE, *values
    )
    if norm == "H1" and math.isfinite(size):
        less_mean = [v - number(total / volume) for v, total in zip(values, sums, strict=True)]
        _, varying = integrals(errors[0], square(less_mean, slopes[1]))  # on the same points
        size = varying if varying > NEARLY_CONSTANT**2 * size else size
    if not 0 < size < math.inf:
        raise FormError(
            f"The reference is {'zero' if size == 0 else 'not finite'}, so a relative error has "
            "no meaning. For an absolute one use assemble_scalar(inner(e, e) * dx)."
        )
    return math.sqrt(error / size)
