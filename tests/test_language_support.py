"""Stand-ins for meshes and fields, and a pointwise evaluator, for the language's tests."""

from dataclasses import dataclass

import numpy as np
import sympy

from pgkinn_ufl.language.calculus import fold, strip_all_variables
from pgkinn_ufl.language.expression import as_expr, field_expr
from pgkinn_ufl.language.symbols import ConstantSymbol, Coordinate
from pgkinn_ufl.language.terminals import SpatialCoordinate


@dataclass(eq=False)
class FakeMesh:
    dim: int = 2


@dataclass(eq=False)
class FakeField:
    name: str
    shape: tuple
    mesh: FakeMesh
    role: str = "coefficient"
    space: None = None

    def argument(self, role):
        return FakeField({"test": "v", "trial": "du"}[role], self.shape, self.mesh, role)


def field(mesh, name, shape=(), role="coefficient"):
    return field_expr(FakeField(name, shape, mesh, role))


def value_at(expression, point=(), others=None):
    """The components at one point; `others` gives the values of any further symbols."""

    def leaf(node):
        if isinstance(node, Coordinate):
            return sympy.Float(point[node.axis])
        if isinstance(node, ConstantSymbol):
            return sympy.Float(node.constant.value.flat[node.component])
        return sympy.Float(others[node]) if others and node in others else None

    def combine(node, args):
        return node.func(*args) if args else node

    components = as_expr(expression).components
    scalars = strip_all_variables(components.flat)
    return np.array([float(v) for v in fold(scalars, combine, leaf)]).reshape(components.shape)


def test_the_evaluator_gives_known_values():
    x = SpatialCoordinate(FakeMesh())
    assert value_at([x[0] * x[1], 2 - x[1]], (3, 0.5)).tolist() == [1.5, 1.5]
