"""The degree of quadrature that an integrand needs."""

from collections.abc import Mapping, Sequence
from typing import Any

from pgkinn_ufl.compiler.graph import Call, Graph
from pgkinn_ufl.language.symbols import Coordinate, Jet
from pgkinn_ufl.mesh.mesh import Mesh
from pgkinn_ufl.mesh.reference import SIMPLICES
from pgkinn_ufl.spaces.field import Field, NodalTerm

_NETWORK_DEGREE = 6  # a smooth function on one cell counts as a polynomial of this degree
_HIGHEST = 24


def quadrature_degree(
    graph: Graph, outputs: Sequence[int], mesh: Mesh, degrees: Mapping[Field, int]
) -> int:
    """Exact for a polynomial on straight cells; otherwise enough to keep the rate of convergence.

    `degrees` gives the polynomial degree of the test functions and the states.
    """
    simplicial = all(block.cell_type in SIMPLICES for block in mesh.blocks)
    degree: dict[int, int] = {}
    polynomial = True
    highest_field = max(degrees.values(), default=0)
    for node in graph.ancestors(outputs):
        op, args, data = graph.nodes[node]
        inner = [degree[arg] for arg in args]
        if isinstance(data, Jet | Call):
            field: Any = data.field
            own = degrees.get(field, _field_degree(field))
            polynomial &= field in degrees or not field.networks
            highest_field = max(highest_field, own)
            degree[node] = max(own - len(data.derivatives) * simplicial, 0)
        elif op in ("leaf", "number"):
            degree[node] = int(isinstance(data, Coordinate))
        elif op == "mul":
            degree[node] = sum(inner)
        elif op in ("add", "where"):
            degree[node] = max(inner[-2:])
        elif op == "power" and data > 0 and data.is_integer():
            degree[node] = inner[0] * int(data)
        else:
            polynomial &= max(inner) == 0
            degree[node] = max(inner) + 3 if max(inner) else 0
    estimate = max((degree[node] for node in outputs), default=0)
    if not polynomial:
        estimate = min(estimate, 2 * (highest_field or _NETWORK_DEGREE) + 4)
    order = max(block.order for block in mesh.blocks)
    curvature = min(mesh.dim * (order - 1), 6) + (0 if simplicial else mesh.dim - 1)
    return max(min(estimate + curvature, max(_HIGHEST, 2 * highest_field + 4)), 1)


def _field_degree(field: Field) -> int:
    return max(
        (
            term.basis.polynomial_degree if isinstance(term, NodalTerm) else _NETWORK_DEGREE
            for term in field.terms
        ),
        default=0,
    )
