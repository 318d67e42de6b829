"""Conditionals of the coordinates that switch where the mesh has no group: inside cells, or at a
point of the boundary."""

from dataclasses import replace

import numpy as np
import sympy

from pgkinn_ufl.compiler.kernel import Kernel, compile_scalars
from pgkinn_ufl.compiler.points import Points, Setting, cell_points, facet_points
from pgkinn_ufl.compiler.system import System
from pgkinn_ufl.language.calculus import postorder, strip_variables, terminals
from pgkinn_ufl.language.nodes import ZERO, Conditional, Extremum, Less, LessEqual, MaxValue, number
from pgkinn_ufl.language.symbols import Coordinate
from pgkinn_ufl.networks.bases import Chebyshev
from pgkinn_ufl.solvers.adaptivity.growth import Feature

_MOST = 8
_JUMPS = (Conditional, sympy.atan2, sympy.sign, sympy.floor)


def _level_sets(system: System, kind: str) -> list[tuple[sympy.Expr, object]]:
    """Continuous functions of x whose sign a conditional reads, each with its integral's place."""
    found: dict[tuple[sympy.Expr, object], None] = {}
    for residual in system.residuals:
        for integral in (i for i in residual.integrals if i.measure.kind == kind):
            for node in postorder([integral.integrand]):
                if isinstance(node, Less | LessEqual | Extremum):
                    level = _difference(*map(strip_variables, node.args))
                    fixed = all(isinstance(t, Coordinate) for t in terminals(level))
                    if fixed and not any(isinstance(n, _JUMPS) for n in postorder([level])):
                        found[level, integral.measure.where] = None
    return list(found)[:_MOST]


def _difference(first: sympy.Expr, second: sympy.Expr) -> sympy.Expr:
    """A distance is squared, for it has a kink of its own, where its slope is not even defined."""
    for distance, limit in ((first, second), (second, first)):
        if (
            limit.is_Number
            and limit > 0
            and (isinstance(distance, sympy.Abs) or _is_root(distance))
        ):
            square = distance.args[0] if _is_root(distance) else distance.args[0] ** 2
            return limit**2 - square
    return second - first


def _is_root(node: sympy.Basic) -> bool:
    return isinstance(node, sympy.Pow) and node.exp == sympy.S.Half


def kinks(system: System, setting: Setting, base: Feature) -> list[Feature]:
    """For each switch that cuts cells, a branch on either side which vanishes on it."""
    mesh, features = system.mesh, {}
    bases = tuple(Chebyshev(4) if isinstance(b, Chebyshev) else b for b in base.bases)
    for level, where in _level_sets(system, "dx"):
        if any(map(_is_root, postorder([level]))):
            continue
        kernel = compile_scalars([level])
        batches = cell_points(mesh, mesh.select_cells(where), 2, "simpson", setting)
        values = [_at(kernel, points) for points in batches]
        size = max(np.abs(v).max() for v in values)
        # Curved cells follow a curved interface only so far.
        cut = [np.minimum(v.max(1), -v.min(1)) > 0.01 * np.ptp(v, axis=1) for v in values]
        for sign in (1, -1) if np.isfinite(size) and np.concatenate(cut).any() else ():
            label = f"kink inside cells, where {sympy.N(sign * level, 6)} > 0"
            envelope = MaxValue(level * number(sign / size), ZERO)
            features[label] = replace(base, label=label, bases=bases, envelope=envelope)
    return list(features.values())


def load_ends(system: System, setting: Setting) -> list[complex]:
    """The points of a plane boundary at which a term switches."""
    mesh, found = system.mesh, []
    for level, where in _level_sets(system, "ds"):
        kernel = compile_scalars([level])
        for points in facet_points(mesh, mesh.select_facets(where), 32, "trapezoidal", setting):
            order = np.lexsort(points.reference.T)
            values = _at(kernel, points)[:, order]
            signs = np.sign(values) * (np.abs(values) > 1e-9 * np.abs(values).max(1)[:, None])
            cells, steps = np.nonzero(signs[:, 1:] != signs[:, :-1])
            if 0 < len(cells) <= 4 * _MOST:
                ends = points.reference[order][steps[:, None] + np.arange(2)]  # (brackets, 2, dim)
                within = replace(points, cells=points.cells[cells], reference=ends, rule=None)
                found += _roots(kernel, within)
    apart = 1e-6 * mesh.diameter
    return [z for i, z in enumerate(found) if all(abs(z - w) > apart for w in found[:i])]


def _at(kernel: Kernel, points: Points) -> np.ndarray:
    (values,) = kernel.stacked(replace(points, on_boundary=False))
    return values.view(points.shape).numpy(force=True)


def _roots(kernel: Kernel, brackets: Points) -> list[complex]:
    """Bisect between the two points in each cell."""
    rows, ends = np.arange(len(brackets.cells)), brackets.reference.copy()
    first, last = _at(kernel, brackets).T
    for _ in range(45):
        middle = replace(brackets, reference=ends.mean(axis=1, keepdims=True))
        beyond = (_at(kernel, middle)[:, 0] > 0) == (last > first)
        ends[rows, beyond.astype(int)] = middle.reference[:, 0]
    return [complex(*x) for x in middle.x.T.tolist()]
