"""The same problems by `solve` with its defaults, for comparison."""

import time
import warnings
from typing import Any

import pgkinn_ufl as pg
from benchmarks import problems
from benchmarks.paper.training import rounded

PROBLEMS = ("crack", "plate", "beam", "koch", "flower")
TOLERANCES = {"default solver": 1e-3, "default solver, tol=1e-5": 1e-5}


def by_default_solver(problem: str, tol: float, budget: float) -> dict[str, Any]:
    case, started = getattr(problems, problem)(), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.ConvergenceWarning)  # the result records it
        u = case.solve(tol=tol, time_limit=budget, progress=False)
    seconds, reference = round(time.process_time() - started, 2), case.reference()
    errors = {"L2": rounded(pg.relative_error(u, reference))}
    errors |= {name: rounded(error(u, reference)) for name, error in case.extras.items()}
    return {
        "errors": errors,
        "budget": budget,
        "converged": u.report.converged,
        "parameters": u.num_parameters,
        "trace": [[seconds, errors["L2"]]],
    }
