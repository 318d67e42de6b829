"""Accuracy of identified fields, constants and laws.

Usage: python benchmarks/inverse.py [row ...]
"""

import contextlib
import io
import runpy
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import pgkinn_ufl as pg
from pgkinn_ufl import cos, div, dot, ds, dx, grad, inner, sin


def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def run_example(name):
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        return example(name)["main"]()


def smooth():
    mesh = pg.create_unit_square(8, 8)
    x, v = pg.SpatialCoordinate(mesh), pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 3)))
    T, truth = x[0] + x[1] / 2 + sin(2 * x[0] * x[1]) / 5, 1 + sin(3 * x[0]) * cos(2 * x[1]) / 2
    load = -div(truth * grad(T)) * v * dx + truth * dot(grad(T), pg.FacetNormal(mesh)) * v * ds
    k = pg.Function(pg.functionspace(mesh, pg.KAN()))
    pg.solve(k * inner(grad(T), grad(v)) * dx - load == 0, k, progress=False)
    return f"relative L2 error {pg.relative_error(k, truth):.1e}"


def inclusion(element, **settings):
    def row():
        plate = example("stiff_inclusion")
        data = plate["measure"](100, seed=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pg.ConvergenceWarning)
            E = plate["identify"](*data, element, progress=False, **settings)
        off = plate["mean_in_disc"](E) / plate["DISC"] - 1
        short = "" if E.report.converged else f"; the state only to {E.report.error_estimate:.0e}"
        return f"mean modulus {off:+.1%}, misfit {E.report.misfit:.3f} sigma{short}"

    return row


def constants(draws=40):
    sensors = example("two_constants")
    points, exact = sensors["readings"]()
    fits = [sensors["identify"](points, exact, seed, progress=False) for seed in range(draws)]
    errors = np.array([found for found, _ in fits]) - sensors["TRUTH"]
    covered = np.abs(errors) <= 1.96 * np.array([report.standard_errors for _, report in fits])
    relative = np.abs(errors / sensors["TRUTH"])
    return (
        f"errors {np.sqrt((relative**2).mean()):.2%} rms and {relative.max():.2%} at most; the 95% "
        f"intervals cover k in {covered[:, 0].sum()} and h in {covered[:, 1].sum()} of {draws}"
    )


def collapse():
    left, error = run_example("modulus_collapse")
    return f"the energy leaves {left:.0e} of the modulus; the residual finds it to {error:.0e}"


ROWS = {
    "smooth field": smooth,
    "collapse": collapse,
    "two constants": constants,
    "k(T)": lambda: f"largest error {run_example('conductivity_law'):.2%}",
    "energy": lambda: f"relative L2 error of the stress {run_example('hyperelastic_law'):.1e}",
    "inclusion, spline, tv": inclusion(pg.KAN(grid=20, degree=1), regularization="tv"),
    "inclusion, KAN()": inclusion(pg.KAN()),
}


def main(names):
    print("| Problem | Result | CPU s |\n|---|---|---|")
    for name in names:
        started = time.process_time()
        print(f"| {name} | {ROWS[name]()} | {time.process_time() - started:.0f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ROWS)
