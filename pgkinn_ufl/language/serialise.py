"""Scalars to and from JSON-able data. Nothing in the data is ever evaluated as code.

The data is {"nodes": [...], "roots": [positions]}. Each node is a list that starts with its kind
and names its children by their earlier positions, so shared parts are stored once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import sympy
from sympy.logic.boolalg import Boolean

from pgkinn_ufl.errors import DataError, FormError, PGKinnError
from pgkinn_ufl.language import nodes
from pgkinn_ufl.language.calculus import fold, strip_all_variables
from pgkinn_ufl.language.conversion import check_numbers
from pgkinn_ufl.language.expression import is_integer
from pgkinn_ufl.language.symbols import AXIS_NAMES, Apply, Coordinate, Jet, Terminal, jet

_KINDS = {head: head.__name__ for head in nodes.ARITY} | {sympy.exp: "sympy.exp"}
_HEADS = {kind: head for head, kind in _KINDS.items()}
_LOGICAL = (nodes.LogicalAnd, nodes.LogicalOr, nodes.LogicalNot)


def to_json(scalars: Iterable[sympy.Expr], encode_terminal: Callable[[Any], Any]) -> dict[str, Any]:
    """Describe the scalars. `encode_terminal` gives JSON-able data for a symbol.

    It is not asked about coordinates. For an Apply it is given jet(field, component).
    """
    records: list[list[Any]] = []

    def record(node: Any, children: list[int]) -> int:
        if isinstance(node, Coordinate):
            records.append(["coordinate", node.axis])
        elif isinstance(node, Terminal):
            records.append(["terminal", encode_terminal(node)])
        elif isinstance(node, Apply):
            output = encode_terminal(jet(node.field, node.component))
            records.append(["apply", output, list(node.derivatives), children])
        elif node.is_Rational:
            records.append(["rational", int(node.p), int(node.q)])
        elif node.is_Float or node.is_NumberSymbol:
            records.append(["float", float(node).hex()])
        elif type(node) in _KINDS:
            records.append([_KINDS[type(node)], *children])
        else:
            raise DataError(
                f"Cannot save an expression that holds sympy's {type(node).__name__}. Write it "
                "with this library's operators."
            )
        return len(records) - 1

    roots = fold(strip_all_variables(scalars), record)
    return {"nodes": records, "roots": roots}


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _below(values: Any, limit: int) -> list[int]:
    valid = isinstance(values, list) and all(is_integer(i) and 0 <= i < limit for i in values)
    _require(valid, f"expected a list of whole numbers from 0 and below {limit}")
    return values


def _children(positions: Any, built: list[Any], conditions: int = 0) -> list[Any]:
    """The nodes at these positions: first `conditions` conditions, then scalars."""
    children = [built[position] for position in _below(positions, len(built))]
    for i, child in enumerate(children):
        is_condition = isinstance(child, Boolean) and not isinstance(child, Terminal)
        _require(is_condition == (i < conditions), "a condition and a value are confused")
    return children


def _node(record: Any, built: list[Any], decode: Callable[[Any], Any], mesh: Any) -> Any:
    match record:
        case ["coordinate", axis]:
            _below([axis], len(AXIS_NAMES) if mesh is None else mesh.dim)
            return Coordinate(axis, mesh)
        case ["terminal", data]:
            symbol = decode(data)
            _require(isinstance(symbol, sympy.Expr), "a terminal is unknown")
            return symbol
        case ["apply", data, derivatives, positions]:
            output, inputs = decode(data), _children(positions, built)
            _require(isinstance(output, Jet) and bool(inputs), "a network or its inputs are absent")
            return Apply(output.field, output.component, _below(derivatives, len(inputs)), inputs)
        case ["rational", p, q] if is_integer(p) and is_integer(q) and q > 0:
            return sympy.Rational(p, q)
        case ["float", str(text)]:
            return sympy.Float(float.fromhex(text), precision=53)
        case [str(kind), *positions] if kind in _HEADS:
            head = _HEADS[kind]
            expected = nodes.ARITY[head] or max(len(positions), 2)
            _require(len(positions) == expected, f"{kind} needs {expected} argument(s)")
            conditions = expected if head in _LOGICAL else int(head is nodes.Conditional)
            args = _children(positions, built, conditions)
            # Unevaluated, so that the terms keep their order and hence their rounding.
            return head(*args) if issubclass(head, nodes.Condition) else head(*args, evaluate=False)
    raise ValueError("a node is of no known kind")


def from_json(
    data: Any, decode_terminal: Callable[[Any], Any], mesh: Any = None
) -> list[sympy.Expr]:
    """The scalars that `to_json` described, with coordinates on `mesh`."""
    built: list[Any] = []
    try:
        valid = isinstance(data, dict) and isinstance(data.get("nodes"), list)
        _require(valid, "the list of nodes is missing")
        for record in data["nodes"]:
            built.append(_node(record, built, decode_terminal, mesh))
            hash(built[-1])  # cached from the leaves up, so that no later hash recurses
        check_numbers(built)
        return _children(data.get("roots"), built)
    except (
        ValueError,
        TypeError,
        LookupError,
        ArithmeticError,
        RecursionError,
        FormError,
    ) as error:
        problem = "a number or terminal is invalid" if isinstance(error, PGKinnError) else error
        raise DataError(
            f"A saved expression is malformed after {len(built)} node(s): {problem}. The file is "
            "damaged or from another program; save it again."
        ) from error
