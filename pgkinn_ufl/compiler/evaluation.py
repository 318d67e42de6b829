"""Values and integrals of expressions."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from pgkinn_ufl.compiler.degree import quadrature_degree
from pgkinn_ufl.compiler.discretisation import as_written, region_points
from pgkinn_ufl.compiler.kernel import Kernel, compile_scalars
from pgkinn_ufl.compiler.points import Points, Setting, scattered_points
from pgkinn_ufl.compiler.system import Region
from pgkinn_ufl.errors import DataError, PGKinnWarning
from pgkinn_ufl.language.calculus import postorder
from pgkinn_ufl.language.symbols import Apply, Jet, ParameterSymbol
from pgkinn_ufl.mesh.mesh import Mesh
from pgkinn_ufl.spaces.field import Field, NodalTerm


def reachable(scalars: Iterable[sympy.Expr]) -> tuple[list[Field], list[ParameterSymbol]]:
    """The fields and Parameters that some scalars need, through networks' inputs too."""
    fields: dict[Field, None] = {}
    parameters: dict[ParameterSymbol, None] = {}
    pending = list(scalars)
    while pending:
        nodes, pending = postorder(pending), []
        for node in nodes:
            if isinstance(node, ParameterSymbol):
                parameters[node] = None
            elif isinstance(node, Jet | Apply):
                parameters.update({d: None for d in node.derivatives if not isinstance(d, int)})
                if node.field not in fields:
                    fields[node.field] = None
                    if isinstance(node, Jet):
                        pending += [z for term in node.field.networks for z in term.inputs]
    return list(fields), list(parameters)


def bind_parameters(
    symbols: Sequence[ParameterSymbol], given: Mapping[Any, Any] | None, warn: bool = True
) -> dict[ParameterSymbol, Tensor]:
    """Match values, keyed by name or by Parameter, to the symbols that need them."""
    if not isinstance(given, Mapping | None):
        raise DataError(f'Expected parameters={{"name": value}}, but got {given!r}.')
    by_name = {getattr(key, "name", key): value for key, value in (given or {}).items()}
    names = [symbol.parameter.name for symbol in symbols]
    if missing := [name for name in names if name not in by_name]:
        raise DataError(
            f"This depends on the Parameters {names}, but got values for {list(by_name)}. Add "
            f'parameters={{"{missing[0]}": ...}}.'
        )
    bound = {}
    for symbol, name in zip(symbols, names, strict=True):
        value = bound[symbol] = real_tensor(by_name[name], f"The value of {name}")
        low, high = symbol.parameter.range
        slack = 1e-9 * (high - low)
        if not value.isfinite().all():
            raise DataError(f"The value of the Parameter {name} is not finite.")
        if warn and ((value < low - slack) | (value > high + slack)).any():
            warnings.warn(
                f"{name} is outside its range ({low:g}, {high:g}), where nothing was trained.",
                PGKinnWarning,
                stacklevel=4,
            )
    return bound


def real_tensor(values: Any, what: str) -> Tensor:
    try:
        if isinstance(values, Tensor) and not values.is_complex():
            return values.to(torch.float64)
        if not isinstance(values, Tensor) and not np.iscomplexobj(values):
            return torch.as_tensor(np.array(values, dtype=np.float64))
    except (TypeError, ValueError):
        pass
    raise DataError(f"{what} must be real numbers, but got a {type(values).__name__} that is not.")


def as_coordinates(points: Any, dim: int) -> Tensor:
    """(n, dim), also from one point, from a flat array in 1D, or padded with zeros to 3D."""
    x = real_tensor(points, "The points")
    if x.ndim < 2:
        x = x.reshape(-1, 1) if dim == 1 else x.reshape(1, -1)
    if x.ndim == 2 and dim < x.shape[1] <= 3 and not x[:, dim:].any():
        x = x[:, :dim]
    if x.ndim != 2 or x.shape[1] != dim:
        raise DataError(
            f"Expected points of shape (n, {dim}), one in each row, but got {tuple(x.shape)}."
            + (" Transpose them." if x.shape[0] == dim else "")
        )
    return x


def device_of(fields: Sequence[Field]) -> torch.device:
    networks = [term.network for field in fields for term in field.networks]
    return next(networks[0].parameters()).device if networks else torch.device("cpu")


def located(mesh: Mesh, x: Tensor, setting: Setting) -> Iterator[tuple[np.ndarray, Points]]:
    """Batches of a user's points (n, dim). A Parameter may have a value for each point."""
    cells, reference = mesh.locate(x.numpy(force=True))
    for rows, points in scattered_points(mesh, cells, reference, setting):
        own = {p: v[rows] if np.ndim(v) else v for p, v in setting.parameters.items()}
        given = x[rows].T.to(setting.device)
        yield rows, replace(points, given=given, setting=replace(setting, parameters=own))


def evaluate_at(kernel: Kernel, mesh: Mesh, x: Tensor, setting: Setting) -> Tensor:
    """(n, outputs)"""
    values = setting.zeros(len(x), len(kernel.outputs))
    for rows, points in located(mesh, x, setting):
        values[rows] = kernel.stacked(points).T
    return values


def resolving_mesh(mesh: Mesh, fields: Sequence[Field]) -> Mesh:
    """The finest refinement of a mesh that any of the fields was computed on."""
    meshes = [field.partition for field in fields if field.partition is not None]
    meshes += [t.basis.mesh for field in fields for t in field.terms if isinstance(t, NodalTerm)]
    return max([mesh, *(m for m in meshes if m.root is mesh.root)], key=lambda m: m.num_cells)


def integrate(
    scalars: Sequence[sympy.Expr], mesh: Mesh, region: Region, setting: Setting
) -> Tensor:
    """(scalars,). Unless the region sets a rule, the cells are those that resolve the fields."""
    kernel = compile_scalars(scalars)
    if region.degree is None and region.scheme is None:
        mesh = resolving_mesh(mesh, reachable(scalars)[0])
    degree, scheme = as_written(region, quadrature_degree(kernel.graph, kernel.outputs, mesh, {}))
    total = setting.zeros(len(scalars))
    for points in region_points(mesh, region, degree, scheme, setting):
        total = total + kernel.stacked(points) @ points.weights.flatten()
    return total
