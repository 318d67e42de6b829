"""Newton's method on a finite element correction to a state.

From zero, that solves the form by finite elements. From a network, it solves the error equation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pgkinn_ufl.compiler.discretisation import Discretisation, State
from pgkinn_ufl.compiler.tangent import Tangent
from pgkinn_ufl.errors import SolveError
from pgkinn_ufl.solvers.corrector import Corrector
from pgkinn_ufl.solvers.norm import Norm
from pgkinn_ufl.solvers.sparse.frontal import SingularMatrix

_ITERATIONS = 25
_SMALLEST_LOAD_STEP = 1e-3
_ROUNDING = 1e-7  # a step this small that fails to contract has met rounding


class NoConvergence(SolveError):
    """Newton's method found no solution."""


class Linearisation:
    """The equations to first order about a state.

    An `earlier` one on the same grid lends its factorisation if the derivative is unchanged.
    """

    def __init__(
        self, grid: Discretisation, state: State, earlier: "Linearisation | None" = None
    ) -> None:
        self.tangent = Tangent(grid, state)
        self.corrector: Corrector
        if earlier is not None and _same_slopes(self.tangent, earlier.tangent):
            self.corrector = earlier.corrector
            grid.means = self.corrector.means
        else:
            matrix = self.tangent.matrix()
            if not np.isfinite(matrix.data).all():
                raise NoConvergence(
                    "The derivative of the form is not finite at the initial guess."
                )
            self.corrector = Corrector(grid, matrix)
        self._offset = grid.residual(state) - self.tangent.apply(state)

    def residual(self, state: State) -> Tensor:
        return self._offset + self.tangent.apply(state)


def _same_slopes(first: Tangent, second: Tangent) -> bool:
    return first.discretisation is second.discretisation and all(
        torch.equal(mine, theirs)
        for batches in zip(first.slopes, second.slopes, strict=True)
        for mine, theirs in zip(*batches, strict=True)
    )


@dataclass
class Solution:
    """`state` is the start less the finite element function `error`."""

    state: State
    error: Tensor
    linearisation: Linearisation
    iterations: int = 1


def linear_solution(grid: Discretisation, linearisation: Linearisation, start: State) -> Solution:
    error = linearisation.corrector(linearisation.residual(start))
    return Solution(start.plus(grid.nodal_state(error), -1), error, linearisation)


class Newton:
    """`check` is called before each iteration, and may raise to end the solve."""

    def __init__(
        self, norm: Norm, tolerance: float, check: Callable[[], None] = lambda: None
    ) -> None:
        self.grid, self.norm, self.tolerance, self.check = norm.grid, norm, tolerance, check
        self.iterations = 0

    def solve(self, start: State, step_load: bool = True) -> Solution:
        failure: SolveError = NoConvergence(
            "The form is not finite at the initial guess. Give the unknown a first value with "
            "interpolate, at which roots and logarithms have positive arguments."
        )
        unbalanced = None
        for first in self._first_corrections(start) if step_load else [None]:
            state = start if first is None else start.plus(self.grid.nodal_state(first), -1)
            if not self.grid.residual(state).isfinite().all():
                continue
            try:
                solution = self._continue(state, step_load)
            except (NoConvergence, SingularMatrix) as error:
                failure = error
                continue
            solution.error = solution.error if first is None else solution.error + first
            solution.iterations = self.iterations
            if self._is_balanced(solution.linearisation):
                return solution
            unbalanced = unbalanced or solution
        if unbalanced is None:
            raise failure
        self.grid.means = unbalanced.linearisation.corrector.means
        return unbalanced

    def _is_balanced(self, linearisation: Linearisation) -> bool:
        """If not, another start may do: T^4 has no slope at zero, so there T only seems free."""
        corrector = linearisation.corrector
        return not corrector.means or corrector.balances(
            linearisation.residual(self.grid.zero_state())
        )

    def _first_corrections(self, start: State) -> Iterator[Tensor | None]:
        """Nothing; then the conditions, extended smoothly; then a smooth response to the load."""
        yield None
        grid, weak = self.grid, slice(0, self.grid.layout.size)
        smoother = Corrector(grid, self.norm.gram())
        mismatch = grid.with_ties(grid.setting.zeros(weak.stop), start, grid.constraints.values)
        lift = smoother(mismatch)
        if lift.any():
            yield lift
        grid.means = []
        lifted = start.plus(grid.nodal_state(lift), -1)
        direction = smoother(grid.residual(lifted))
        step = grid.nodal_state(direction)
        scales = np.logspace(-12, 12, 49)
        sizes = [float(smoother(grid.residual(lifted.plus(step, -s))).norm()) for s in scales]
        if np.isfinite(sizes).any():
            yield lift + float(scales[np.nanargmin(sizes)]) * direction

    def _continue(self, state: State, step_load: bool) -> Solution:
        """Remove the first residual in steps. From zero, that is stepping the load."""
        load = self.grid.residual(state)[: self.grid.size - len(self.grid.means)]
        linearisation = Linearisation(self.grid, state)
        solution = Solution(state, self.grid.setting.zeros(self.grid.layout.size), linearisation)
        reached, increment = 0.0, 1.0
        while reached < 1:
            goal = min(1.0, reached + increment)
            tolerance = self.tolerance if goal == 1 else max(self.tolerance, 1e-2)
            attempt = self._iterate(solution, (1 - goal) * load, tolerance, reached == 0)
            if attempt is not None:
                solution, reached = attempt, goal
                increment *= 2
            elif step_load and increment > _SMALLEST_LOAD_STEP:
                increment = (goal - reached) / 4
            else:
                raise NoConvergence(
                    f"Newton's method failed beyond {reached:.1%} of the load. There may be no "
                    "solution there (a limit point, buckling, or inverted material). Lower the "
                    "load, or start nearer to the solution with interpolate."
                )
        return solution

    def _iterate(
        self, start: Solution, remainder: Tensor, tolerance: float, linearised: bool
    ) -> Solution | None:
        grid, norm = self.grid, self.norm
        state, total, linearisation = start.state, start.error, start.linearisation

        def correction(at: State) -> Tensor | None:
            rows = grid.residual(at)
            rows[: len(remainder)] -= remainder
            return linearisation.corrector(rows) if rows.isfinite().all() else None

        for iteration in range(_ITERATIONS):
            self.check()
            self.iterations += 1
            if iteration or not linearised:
                try:
                    linearisation = Linearisation(grid, state)
                except (NoConvergence, SingularMatrix):
                    return None
            grid.means = linearisation.corrector.means
            if (error := correction(state)) is None:
                return None
            step = grid.nodal_state(error)
            sizes = norm.sizes(state.plus(step, -1), linearisation.tangent)
            length = norm.relative(step, sizes)
            for damping in (1.0, 0.5, 0.25, 0.125, 0.0625):
                trial = state.plus(step, -damping)
                # A step that inverts the material has no finite residual, and is shortened.
                if (following := correction(trial)) is None:
                    continue
                left = norm.relative(grid.nodal_state(following), sizes)
                settled = left <= min(tolerance, length / 4) and length**2 <= tolerance
                if damping == 1 and (settled or (length <= _ROUNDING and left >= length / 2)):
                    return Solution(trial, total + error, linearisation)
                if left <= (1 - damping / 4) * length:
                    break
            else:
                return None
            state, total = trial, torch.add(total, error, alpha=damping)
        return None
