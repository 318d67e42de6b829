"""Rewrites of an integrand before it is lowered."""

from collections.abc import Sequence

import sympy

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.language.calculus import partial, substitute, terminals
from pgkinn_ufl.language.symbols import Apply, Coordinate, Jet, jet
from pgkinn_ufl.language.terminals import FacetNormal
from pgkinn_ufl.spaces.field import Field


def fold_calls(integrand: sympy.Expr, states: Sequence[Field]) -> sympy.Expr:
    """Write a state whose inputs hold other fields in terms of its own jets.

    The language has expanded its gradient by the chain rule. With the coordinates among the
    inputs, their slots can carry the whole derivative and the other slots none.
    """
    folded = {}
    for call in terminals(integrand):
        if isinstance(call, Apply) and call.field in states:
            axes = {i: z.axis for i, z in enumerate(call.inputs) if isinstance(z, Coordinate)}
            if sorted(axes.values()) != list(range(call.field.mesh.dim)):
                raise FormError(
                    f"The unknown {call.field.name} has other fields among its inputs, but not "
                    "each coordinate once. Add the coordinates to `inputs`."
                )
            spatial = tuple(sorted(axes[i] for i in call.derivatives if i in axes))
            whole = len(spatial) == len(call.derivatives)
            folded[call] = jet(call.field, call.component, spatial) if whole else sympy.S.Zero
    return substitute(integrand, folded) if folded else integrand


def skeleton_integrand(integrand: sympy.Expr, test: Field, states: Sequence[Field]) -> sympy.Expr:
    """What the state's second derivatives leave on the facets, where they multiply a test value.

    The two sides of a facet cancel for a smooth network. For a finite element function they
    are the jump in its slope, without which a strong form has no stable discretisation.
    """
    jets = sorted((s for s in terminals(integrand) if isinstance(s, Jet)), key=str)
    second = [
        s
        for s in jets
        if s.field in states and [isinstance(axis, int) for axis in s.derivatives] == [True, True]
    ]
    if not second:
        return sympy.S.Zero
    slopes = {s: sympy.S.Zero for s in jets if s.field is test and s.derivatives}
    by_value = substitute(integrand, slopes)
    normal = FacetNormal(test.mesh).components
    return -sympy.Add(
        *(
            partial(by_value, s) * normal[a] * jet(s.field, s.component, (b,)) / 2
            for s in second
            for a, b in (s.derivatives, s.derivatives[::-1])
        )
    )
