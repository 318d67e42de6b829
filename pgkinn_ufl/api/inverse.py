"""From a statement with unknown coefficients or data to the cases that identify them."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import sympy
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pgkinn_ufl.api.function import Function
from pgkinn_ufl.api.observation import Observation
from pgkinn_ufl.api.statement import Statement
from pgkinn_ufl.compiler.constraints import match_conditions
from pgkinn_ufl.compiler.evaluation import reachable
from pgkinn_ufl.compiler.points import Setting
from pgkinn_ufl.compiler.system import System
from pgkinn_ufl.errors import DataError, FormError, SolveError
from pgkinn_ufl.language.calculus import strip_variables, terminals
from pgkinn_ufl.language.symbols import ConstantSymbol, Jet
from pgkinn_ufl.solvers.inverse.cases import Case, EquationCase, is_among
from pgkinn_ufl.solvers.inverse.measurements import Measurement, Sensors
from pgkinn_ufl.solvers.inverse.regularisation import KINDS
from pgkinn_ufl.solvers.inverse.solver import InverseSolver
from pgkinn_ufl.solvers.inverse.state_case import StateCase
from pgkinn_ufl.solvers.options import Options
from pgkinn_ufl.spaces.conditions import DirichletBC, make_condition
from pgkinn_ufl.spaces.elements import KAN
from pgkinn_ufl.spaces.field import Field
from pgkinn_ufl.spaces.space import FunctionSpace, SubSpace


def inverse_solver(
    statement: Statement, regularization: Any, setting: Setting, options: Options
) -> InverseSolver:
    regularisation = _read_regularization(regularization, statement)
    _refuse_unsupported(statement)
    groups, direct = _independent_groups(statement)
    cases: list[Case] = []
    auxiliary: list[Field] = []
    used: set[DirichletBC] = set()
    for equations, data in groups:
        residuals = [statement.residuals[i] for i in equations]
        states = [state for i in equations if (state := statement.states[i]) is not None]
        tests = [residual.test for residual in residuals]
        conditions = [bc for bc in statement.conditions if _concerns(bc, states, tests)]
        used.update(conditions)
        free, conditions = (
            _with_free_values(conditions, states, tests) if data else ([], conditions)
        )
        auxiliary += free
        coefficients = [*statement.coefficients, *free]
        system = System(residuals, states, coefficients)
        sensors = Sensors(list(map(_measurement, data)), states, coefficients, setting)
        kind = StateCase if states else EquationCase
        cases.append(kind(system, match_conditions(system, conditions), sensors, setting, options))
    if direct:
        measurements = list(map(_measurement, direct))
        cases.append(Case(Sensors(measurements, [], statement.coefficients, setting)))
    for condition in (bc for bc in statement.conditions if bc not in used):
        raise FormError(
            f"{condition} is for {condition.field or condition.target.space}, which is neither a "
            "state of these equations nor a test space. Where the flux is unknown, put the "
            "condition on the test space; a known value of a coefficient is an Observation."
        )
    if not statement.coefficients and not auxiliary:
        raise FormError(
            "The equations and conditions determine the state, so the data can change nothing. "
            "List an unknown Constant or Function after the state, or leave boundary values open "
            "with a condition on the test space."
        )
    return InverseSolver(cases, statement.coefficients, auxiliary, regularisation, setting, options)


def _read_regularization(given: Any, statement: Statement) -> tuple[str | None, float | None]:
    if given is None:
        return None, None
    kind, weight = given if isinstance(given, tuple | list) and len(given) == 2 else (given, None)
    usable = weight is None or (isinstance(weight, Real) and 0 <= float(weight) < math.inf)
    if not (isinstance(kind, str) and kind in KINDS and usable):
        raise SolveError(
            'regularization must be None, "smooth", "tv", or one of these with a weight of at '
            f'least 0, as in ("tv", 1.0), but is {given!r}.'
        )
    if not any(isinstance(owner, Field) for owner in statement.coefficients):
        raise SolveError(
            "regularization smooths an unknown coefficient field, and there is none among the "
            "unknowns. Leave it out."
        )
    return kind, None if weight is None else float(weight)


def _refuse_unsupported(statement: Statement) -> None:
    if statement.parameters or any(each.mesh.mapping for each in statement.data):
        raise FormError(
            "An inverse problem cannot hold a Parameter. Use a Constant for an unknown number, and "
            "one equation for each load case."
        )
    states = statement.fields
    if states and not statement.data and None not in statement.states:
        names = ", ".join(owner.name for owner in statement.coefficients)
        raise DataError(
            f"The equations determine their states, so nothing is left to determine {names}. Pass "
            "data=Observation(...), or list only the coefficients if the state is known."
        )
    unknown = [*states, *statement.coefficients]
    jets: set[Any] = {
        s.field for scalar in statement.scalars for s in terminals(scalar) if isinstance(s, Jet)
    }
    for field in jets | set(states):
        inputs = [z for term in field.networks for z in term.inputs]
        constants = [
            s.constant for z in inputs for s in terminals(z) if isinstance(s, ConstantSymbol)
        ]
        if any(is_among(constant, unknown) for constant in constants):
            raise FormError(
                f"An unknown Constant is among the inputs of {field.name}. Leave it out of them, "
                f"or write {field.name}.apply(...) in the form."
            )


def _states_in(scalars: Iterable[sympy.Expr], states: Sequence[Field | None]) -> list[int]:
    fields = reachable(scalars)[0]
    return [i for i, state in enumerate(states) if state in fields]


def _independent_groups(
    statement: Statement,
) -> tuple[list[tuple[list[int], list[Observation]]], list[Observation]]:
    """The equations that share states, each with its data; and the data that read no state."""
    states, count = statement.states, len(statement.states)
    links = [(i, i) for i in range(count)]
    for index, residual in enumerate(statement.residuals):
        read = _states_in((integral.integrand for integral in residual.integrals), states)
        if read and states[index] is None:
            raise FormError(
                f"Equation {index + 1} has no state of its own, but holds another equation's. "
                "Give each such equation an unknown, or state what is known as an Observation."
            )
        links += [(index, other) for other in read]
    observed = [_states_in(each.expr.components.flat, states) for each in statement.data]
    links += [(read[0], other) for read in observed for other in read]
    direct = [each for each, read in zip(statement.data, observed, strict=True) if not read]
    if not count:
        return [], direct
    graph = coo_array(([1] * len(links), tuple(zip(*links, strict=True))), (count, count))
    size, group_of = connected_components(graph, directed=False)
    groups: list[tuple[list[int], list[Observation]]] = [([], []) for _ in range(size)]
    for index, group in enumerate(group_of):
        groups[group][0].append(index)
    for each, read in zip(statement.data, observed, strict=True):
        if read:
            groups[group_of[read[0]]][1].append(each)
    return groups, direct


def _concerns(condition: DirichletBC, states: Sequence[Field], tests: Sequence[Field]) -> bool:
    return any(map(condition.applies_to, (*states, *tests)))


def _with_free_values(
    conditions: Sequence[DirichletBC], states: Sequence[Field], tests: Sequence[Field]
) -> tuple[list[Field], list[DirichletBC]]:
    """A condition on the test space alone says that nothing is known there. The state's values
    there become one more unknown; any real condition wins over them."""
    fields, added = [], []
    for state, test in zip(states, tests, strict=True):
        own = [bc for bc in conditions if bc.field is None and bc.target.space is test.space]
        if not own or any(each.space is test.space for each in states):
            continue
        components = sorted({component for bc in own for component in bc.target.components})
        space = FunctionSpace(state.mesh, KAN((len(components),)), state.space.periodic)
        values = Function(space, name=f"the boundary values of {state.name}")
        fields.append(values.field)
        for bc in own:
            for component in bc.target.components:
                target = SubSpace(state.space, range(component, component + 1), ())
                added.append(
                    make_condition(values[components.index(component)], bc.where, target, state)
                )
    return fields, [*added, *conditions]


def _measurement(observation: Observation) -> Measurement:
    count, sigma = len(observation.points), observation.sigma
    return Measurement(
        [strip_variables(scalar) for scalar in observation.expr.components.flat],
        observation.mesh,
        torch.tensor(observation.points),
        observation.values.reshape(count, -1),
        None if sigma is None else sigma.reshape(count, -1),
    )
