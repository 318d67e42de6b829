"""Reading what a user asks to solve: the equations, and the part that each unknown plays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from pgkinn_ufl.api.function import Function
from pgkinn_ufl.compiler.evaluation import reachable
from pgkinn_ufl.compiler.system import Residual
from pgkinn_ufl.errors import FormError
from pgkinn_ufl.language.calculus import postorder
from pgkinn_ufl.language.expression import field_expr
from pgkinn_ufl.language.forms import Equation, Form
from pgkinn_ufl.language.symbols import Apply, Coordinate, Jet, ParameterSymbol
from pgkinn_ufl.language.terminals import Constant
from pgkinn_ufl.spaces.conditions import DirichletBC
from pgkinn_ufl.spaces.field import Field
from pgkinn_ufl.spaces.initial import InitialCondition


@dataclass
class Statement:
    """The i-th residual determines `states[i]`; where that is None, it tests coefficients only."""

    residuals: list[Residual]
    states: list[Field | None]
    coefficients: list[Field | Constant]
    conditions: list[DirichletBC]
    initial_conditions: list[InitialCondition]
    data: list[Any]
    unknowns: list[Function | Constant]
    from_trial_functions: bool  # then the unknowns are ours, and the user gets copies
    single: bool  # whether the user gets one result rather than a list

    @property
    def is_inverse(self) -> bool:
        return bool(self.coefficients or self.data) or None in self.states

    @property
    def scalars(self) -> list[sympy.Expr]:
        integrands = [i.integrand for residual in self.residuals for i in residual.integrals]
        return [*integrands, *(value for bc in self.conditions for value in bc.values)]

    @property
    def parameters(self) -> list[ParameterSymbol]:
        return reachable([*self.scalars, *(self.residuals[0].test.mesh.mapping or ())])[1]


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def read_statement(equations: Any, unknowns: Any, bcs: Any, data: Any = ()) -> Statement:
    forms = [_residual_form(equation) for equation in listed(equations)]
    if not forms:
        raise FormError("The list of equations is empty. Give at least one.")
    every = [] if bcs is None else listed(bcs)
    conditions = [c for c in every if not isinstance(c, InitialCondition)]
    for condition in conditions:
        if not isinstance(condition, DirichletBC):
            raise FormError(
                f"bcs must hold what dirichletbc returns, but holds a {type(condition).__name__}."
            )
    linear = any(form.trial is not None for form in forms)
    if linear:
        forms, given = _with_functions_for_trials(forms, unknowns)
    else:
        given = _checked_unknowns(forms, unknowns)
    states = [
        _state(form, unknown, conditions, linear)
        for form, unknown in zip(forms, [*given, *[None] * len(forms)], strict=False)
    ]
    owners = [u.field if isinstance(u, Function) else u for u in given]
    tests: list[Any] = [form.test for form in forms]
    if any(test.mesh is not tests[0].mesh for test in tests):
        raise FormError("The equations' test functions lie on different meshes. Use one mesh.")
    return Statement(
        [Residual(form.integrals, test) for form, test in zip(forms, tests, strict=True)],
        states,
        [owner for owner in owners if not any(owner is state for state in states)],
        conditions,
        [c for c in every if isinstance(c, InitialCondition)],
        [] if data is None else listed(data),
        given,
        linear and unknowns is None,
        not isinstance(equations if unknowns is None else unknowns, list | tuple),
    )


def _residual_form(equation: Any) -> Form:
    if not isinstance(equation, Equation):
        raise FormError(
            f"Expected an equation, a == l or F == 0, but got a {type(equation).__name__}."
        )
    return equation.lhs if equation.rhs is None else equation.lhs - equation.rhs


def _with_functions_for_trials(
    forms: Sequence[Form], unknowns: Any
) -> tuple[list[Form], list[Any]]:
    trials: list[Any] = [form.trial for form in forms]
    if None in trials or len(set(trials)) < len(trials):
        raise FormError(
            "In a list of equations a == l, each needs a trial function of its own space. For "
            "coupled equations use a mixed_element, or Functions and F == 0."
        )
    given = [Function(t.space, name="u") for t in trials] if unknowns is None else listed(unknowns)
    if len(given) != len(trials) or not all(
        isinstance(u, Function) and u.field.space is t.space and u.field not in form.fields
        for u, t, form in zip(given, trials, forms, strict=True)
    ):
        raise FormError(
            "a == l finds its trial function, so `unknowns` can only be a Function of the trial "
            "space that the form does not hold. For other unknowns write F == 0 with Functions."
        )
    pairs = ([(field_expr(t), field_expr(u.field))] for t, u in zip(trials, given, strict=True))
    return [form.replaced(pair, "solve") for form, pair in zip(forms, pairs, strict=True)], given


def _checked_unknowns(forms: Sequence[Form], unknowns: Any) -> list[Any]:
    if unknowns is None:
        fields: list[Any] = [f for f in forms[0].fields if f.role == "coefficient"]
        if len(forms) > 1 or len(fields) != 1:
            raise FormError(
                f"F == 0 holds {len(fields)} Functions, so it is not clear what to solve for. "
                "Name the unknown: solve(F == 0, u)."
            )
        return [Function._of(fields[0])]
    given = listed(unknowns)
    for unknown in given:
        if not isinstance(unknown, Function | Constant):
            raise FormError(
                f"An unknown must be a whole Function or a Constant, but got a "
                f"{type(unknown).__name__}. Conditions go in bcs=."
            )
    if not given or len(set(map(id, given))) < len(given):
        raise FormError("List each unknown once, and at least one.")
    return given


def _state(
    form: Form, unknown: Any, conditions: Sequence[DirichletBC], linear: bool
) -> Field | None:
    """An unknown is its equation's state if the equation is a differential equation for it.

    It is a coefficient if the form differentiates the test function but only reads its value.
    """
    if not isinstance(unknown, Function):
        return None
    field, test = unknown.field, form.test
    assert isinstance(test, Field)
    nodes = [
        n for n in postorder(i.integrand for i in form.integrals) if isinstance(n, Jet | Apply)
    ]
    own = [node for node in nodes if node.field is field]
    if not own:
        raise FormError(
            f"The unknown {field.name} does not appear in its equation. In a list, the i-th "
            "equation tests the i-th unknown."
        )
    is_law = all(
        isinstance(n, Apply) and sum(isinstance(z, Coordinate) for z in n.inputs) < field.mesh.dim
        for n in own
    )
    held = any(
        bc.field is field
        or (bc.field is None and bc.target.space is field.space and field.space is not test.space)
        for bc in conditions
    )
    differentiated = any(node.derivatives for node in own)
    reads_only = any(node.derivatives for node in nodes if node.field is test)
    fits = [len(part) for _, part in field.space.parts] == [
        len(part) for _, part in test.space.parts
    ]
    if not linear and (is_law or not (held or (fits and (differentiated or not reads_only)))):
        if not (differentiated and not is_law and not fits and field.space.size >= test.space.size):
            return None
    if not fits:
        raise FormError(
            f"The unknown has shape {field.shape}, but the test function has shape {test.shape}. "
            "Their spaces must have the same shape, and mixed ones the same parts."
        )
    if field.mesh is not test.mesh:
        raise FormError("The unknown and its test function lie on different meshes. Use one mesh.")
    if field.bounds is not None:
        raise FormError(
            f"{field.name} is the state of a differential equation, which bounds would change. "
            "Remove them; they are for unknown coefficients."
        )
    return field
