"""Forms as numbers, vectors and matrices.

Dofs are numbered component by component, and within one in the order of the scalar basis.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from pgkinn_ufl.api.evaluate import setting_for, single_valued
from pgkinn_ufl.compiler.discretisation import Discretisation
from pgkinn_ufl.compiler.evaluation import integrate, pulled_integrals
from pgkinn_ufl.compiler.points import Setting
from pgkinn_ufl.compiler.system import Region, Residual, System
from pgkinn_ufl.compiler.tangent import Tangent
from pgkinn_ufl.errors import FormError
from pgkinn_ufl.language.forms import Form
from pgkinn_ufl.spaces.elements import PolynomialElement
from pgkinn_ufl.spaces.layout import DofLayout

_ASSEMBLERS = ("assemble_scalar", "assemble_vector", "assemble_matrix")


def _check(form: Any, rank: int) -> None:
    if not isinstance(form, Form):
        raise FormError(
            f"{_ASSEMBLERS[rank]} needs a form, but got a {type(form).__name__}. Multiply by a "
            "measure, as in f * dx."
        )
    if form.trial is not None and form.test is None:
        raise FormError("The form has a trial function but no test function. Use a TestFunction.")
    found = (form.test is not None) + (form.trial is not None)
    if found != rank:
        raise FormError(
            f"{_ASSEMBLERS[rank]} needs a form with {rank} of a test and a trial function, but "
            f"this has {found}. Use {_ASSEMBLERS[found]}, or fill them in, as in a(uh, v)."
        )
    if form.mesh is None:
        raise FormError("The form belongs to no mesh. Write dx(mesh), or ds(where, domain=mesh).")


def _layout(argument: Any) -> DofLayout:
    bases = []
    for element, components in argument.space.parts:
        if not isinstance(element, PolynomialElement):
            raise FormError(
                f"The {argument.role} function is a network, which has no basis to assemble in. "
                'Use a space such as ("Lagrange", 2), or fill in a Function, as in a(uh, v).'
            )
        bases += [argument.space.basis(element)] * len(components)
    return DofLayout(bases)


def _setting(form: Form, parameters: Mapping[Any, Any] | None) -> Setting:
    scalars = [integral.integrand for integral in form.integrals]
    return single_valued(setting_for(scalars, parameters, form.mesh))


def _discretise(form: Form, parameters: Mapping[Any, Any] | None) -> Discretisation:
    test: Any = form.test
    trials: Any = [] if form.trial is None else [form.trial]
    system = System([Residual(pulled_integrals(form.integrals, test.mesh), test)], trials)
    setting = _setting(form, parameters)
    grid = Discretisation(
        system, _layout(test), [], setting, trial=next(map(_layout, trials), None)
    )
    grid.refuse_non_finite_coefficients(grid.zero_state())
    return grid


def assemble_scalar(form: Form, parameters: Mapping[Any, Any] | None = None) -> float:
    """The value of a form without test or trial function."""
    _check(form, 0)
    setting = _setting(form, parameters)
    return sum(
        float(integrate([i.integrand], form.mesh, Region.of(i.measure), setting))
        for i in form.integrals
    )


def assemble_vector(form: Form, parameters: Mapping[Any, Any] | None = None) -> np.ndarray:
    """The value of a linear form for each test function."""
    _check(form, 1)
    grid = _discretise(form, parameters)
    return grid.residual(grid.zero_state()).numpy(force=True)


def assemble_matrix(
    form: Form, parameters: Mapping[Any, Any] | None = None
) -> scipy.sparse.csr_array:
    """A bilinear form's matrix: a row for each test function, a column for each trial function."""
    _check(form, 2)
    grid = _discretise(form, parameters)
    if grid.residual(grid.zero_state()).any():
        raise FormError("The form has terms without the trial function. Assemble lhs(form).")
    return Tangent(grid, grid.zero_state()).matrix()
