"""The solver's speed and memory, each beside its baseline.

    python benchmarks/speed.py [ROW ...] [--peers PYTHON SCRIPTS]

PYTHON is an interpreter that has Scimba, scikit-fem and NGSolve, and SCRIPTS the folder that holds
run_scimba.py. Each row runs in a process of its own, at the thread count of OMP_NUM_THREADS.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import problems
import torch

import pgkinn_ufl as pg
from pgkinn_ufl import det, ds, dx, forms, grad, inner, ln, tr
from pgkinn_ufl.solvers.optimisers.linear_fit import linear_step

PEERS: list[str] = []


def output_of(*command: Any) -> Any:
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    return json.loads(result.stdout.splitlines()[-1])


def fastest(action: Callable[[], Any], repeats: int) -> float:
    laps = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        laps.append(time.perf_counter() - started)
    return min(laps)


def gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def seconds_per_iteration(report: Any) -> float:
    return float(np.median(np.diff([entry.seconds for entry in report.history])))


def iteration() -> str:
    mesh = pg.create_unit_square(8, 9).mapped(_quarter_plate)
    v = pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 4, (2,))))
    load = 100 * v[0] * ds(lambda x: np.isclose(x[0], 20))
    lines = []
    networks = {"a full-rank": {"degree": 16}, "a [2,7,6,2]": {"hidden": [7, 6], "degree": 5}}
    for label, settings in networks.items():
        u = pg.Function(pg.functionspace(mesh, pg.KAN((2,), **settings)))
        bcs = [pg.dirichletbc(0, "top", u.sub(0)), pg.dirichletbc(0, "bottom", u.sub(1))]
        equation = forms.linear_elasticity(u, v, 1000, 0.3, True) - load == 0
        problem = pg.Problem(equation, u, bcs=bcs, adapt=False, tol=1e-9, progress=False)
        if "hidden" in settings:
            ours = seconds_per_iteration(problem.solve(max_iterations=35).report)
        else:  # one step solves it, so a report would mostly time the estimate
            ours = fastest(partial(_exact_iteration, problem._own_objective()), 10)
        jacobian = torch.randn(len(pg.assemble_vector(load)), u.num_parameters, dtype=torch.float64)
        baseline = fastest(partial(_normal_equations, jacobian), 30)
        lines.append(
            f"One Gauss-Newton iteration of {label} KAN on the plate, {len(jacobian)} x "
            f"{u.num_parameters} | {1e3 * ours:.0f} ms | `J.T @ J` and Cholesky: "
            f"{1e3 * baseline:.0f} ms | {ours / baseline:.1f} x as long"
        )
    return " |\n| ".join(lines)


def _exact_iteration(objective: Any) -> None:
    with torch.no_grad():
        linear_step(objective)


def _normal_equations(jacobian: torch.Tensor) -> None:
    torch.linalg.cholesky(jacobian.T @ jacobian)


def _quarter_plate(x: np.ndarray) -> np.ndarray:
    angle = np.pi / 2 * np.interp(x[1], [0, 4 / 9, 1], [0, 0.5, 1])
    direction = np.stack([np.cos(angle), np.sin(angle)])
    return direction * (5 + x[0] * (20 / direction.max(axis=0) - 5))


def _whole_solve(name: str, tol: float) -> tuple[float, str]:
    """From the mesh to the result, in a process that has solved nothing yet."""
    started = time.perf_counter()
    case = getattr(problems, name)()
    uh = case.solve(tol=tol, progress=False)
    seconds = time.perf_counter() - started
    return seconds, f"{seconds:.2f} s, error {pg.relative_error(uh, case.reference()):.1e}"


def _element_peers(name: str, ours: float, peers: Sequence[str]) -> str:
    lines = []
    for peer in peers:
        run = output_of(PEERS[0], Path(__file__).with_name("finite_element_peers.py"), name, peer)
        label = "NGSolve, order 6" if peer == "ngsolve" else f"scikit-fem {peer}"
        ratio = run["seconds"] / ours
        verdict = f"{ratio:.1f} x sooner" if ratio > 1 else f"{1 / ratio:.1f} x later"
        lines.append(
            f"| | | {label}: {run['seconds']:.3g} s, {run['unknowns']:,} unknowns | {verdict}"
        )
    return " |\n".join(lines)


def poisson() -> str:
    seconds, ours = _whole_solve("poisson", 1e-6)
    run = output_of(PEERS[0], Path(PEERS[1], "run_scimba.py"), 60, "--hidden", 64)
    return (
        f"Whole solve of Poisson's equation, sin(2 pi x) sin(2 pi y) | {ours} | Scimba: "
        f"{run['seconds']:.0f} s, error {run['rel_l2']:.1e} | "
        f"{run['seconds'] / seconds:.0f} x sooner |\n"
    ) + _element_peers("poisson", seconds, ["P2", "ngsolve"])


def harmonic() -> str:
    seconds, ours = _whole_solve("square_source", 2e-5)
    title = "Whole solve for a source 0.2 outside the unit square"
    return f"{title} | {ours} | | |\n" + _element_peers(
        "square_source", seconds, ["P1", "P2", "ngsolve"]
    )


def compilation() -> str:
    mesh = pg.create_unit_cube(1, 1, 1)
    u = pg.Function(pg.functionspace(mesh, pg.KAN((3,))))
    v = pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 2, (3,))))

    def build() -> None:
        F = pg.Identity(3) + grad(u)
        C, J = F.T * F, det(F)
        second = (tr(C) ** 2 - tr(C * C)) / 2
        energy = J ** (-2 / 3) * tr(C) + 0.3 * J ** (-4 / 3) * second + 10 * ln(J) ** 2
        pg.Problem(pg.derivative(energy * dx, u, v) == 0, u, bcs=pg.dirichletbc(0, "left", u))

    return f"Compiling a 3D Mooney-Rivlin form with its tangent | {fastest(build, 1):.2f} s | |"


def scaling() -> str:
    laps = []
    for n in (50, 158):
        case = problems.poisson(lambda shape: pg.KAN(hidden=[5, 5], degree=6), n, degree=2)
        laps.append(
            seconds_per_iteration(case.solve(adapt=False, max_iterations=3, progress=False).report)
        )
    return (
        f"An iteration of a [2,5,5,1] KAN on 49,928 cells of degree 2 | {laps[1]:.1f} s, "
        f"{gigabytes():.1f} GB | on 5,000 cells: {laps[0]:.2f} s | "
        f"{laps[1] / laps[0]:.1f} x as long"
    )


def large_network() -> str:
    mesh = pg.create_unit_square(255, 255, "quadrilateral")
    U = pg.functionspace(mesh, pg.KAN(hidden=[15, 15], grid=100, degree=3))
    u, v = pg.TrialFunction(U), pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 1)))
    equation = inner(grad(u), grad(v)) * dx == v * dx
    bcs = [pg.dirichletbc(0, "boundary", U)]
    report = pg.solve(equation, bcs=bcs, max_iterations=3, progress=False).report
    losses = " to ".join(f"{report.history[i].loss:.1e}" for i in (0, -1))
    return (
        f"{report.parameters:,} parameters on {mesh.num_cells:,} cells, 3 iterations | "
        f"{report.seconds:.0f} s, {gigabytes():.1f} GB, loss {losses} | |"
    )


ROWS = {
    row.__name__: row for row in (iteration, poisson, harmonic, compilation, scaling, large_network)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS))
    parser.add_argument("--peers", nargs=2, default=[], metavar=("PYTHON", "SCRIPTS"))
    arguments = parser.parse_args()
    PEERS.extend(arguments.peers)
    if len(arguments.rows) == 1:
        if arguments.rows[0] in ("poisson", "harmonic") and not PEERS:
            sys.exit(f"The row {arguments.rows[0]} needs --peers.")
        warnings.simplefilter("ignore", pg.ConvergenceWarning)
        print(f"| {ROWS[arguments.rows[0]]()} |")
        return
    print("| What | Ours | Baseline | Ratio |\n|---|---|---|---|", flush=True)
    for name in arguments.rows:
        subprocess.run([sys.executable, __file__, name, *(["--peers", *PEERS] if PEERS else [])])


if __name__ == "__main__":
    main()
