"""The same problems by `solve` with its defaults, for comparison."""

import time
import warnings
from functools import partial
from typing import Any

import pgkinn_ufl as pg
from benchmarks import problems
from benchmarks.inverse_pictures import EXAMPLE, NETWORK
from benchmarks.paper.pictures import PICTURES, distance, picture, pixel_values
from benchmarks.paper.training import rounded

TOLERANCES = {"default solver": 1e-3, "default solver, tol=1e-5": 1e-5}
CASES = [
    *((name, how) for name in ("crack", "plate", "beam", "koch", "flower") for how in TOLERANCES),
    *((name, "default solver") for name in PICTURES),
]


def by_default_solver(problem: str, how: str, budget: float) -> dict[str, Any]:
    posed = picture(problem) if problem in PICTURES else getattr(problems, problem)()
    solve = partial(EXAMPLE["identify"], posed, NETWORK) if problem in PICTURES else posed.solve
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.ConvergenceWarning)  # the result records it
        u = solve(tol=TOLERANCES[how], time_limit=budget, progress=False)
    seconds = round(time.process_time() - started, 2)
    if problem in PICTURES:
        errors = distance(pixel_values(u), pixel_values(posed))
    else:
        reference = posed.reference()
        measures = {"L2": pg.relative_error, **posed.extras}
        errors = {name: measure(u, reference) for name, measure in measures.items()}
    return {
        "errors": {name: rounded(error) for name, error in errors.items()},
        "budget": budget,
        "converged": u.report.converged,
        "parameters": u.num_parameters,
        "trace": [[seconds, rounded(errors["L2"])]],
    }
