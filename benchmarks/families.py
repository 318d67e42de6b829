"""Train the two example surrogates, check them at unseen values, and time a query.

    OMP_NUM_THREADS=1 python benchmarks/families.py [diffusion] [plate]

Times are CPU seconds. A query gives the solution at 1000 points and values that are new each time.
Its rival is the quickest `solve_fem` whose worst H1 error over ten values is within the
surrogate's, evaluated at as many points; the last rows allow it the larger error `tol`.
"""

import runpy
import sys
import time
from pathlib import Path

import numpy as np

import pgkinn_ufl as pg
from pgkinn_ufl import forms

EXAMPLES = Path(__file__).parents[1] / "examples"
RANDOM = np.random.default_rng(1)
FAMILIES = {
    "diffusion": ({"m1": (-1, 1), "m2": (-1, 1), "m3": (-1, 1)}, 50, {"degree": 6, "refine": 2}),
    "plate": ({"radius": (2, 8), "top": (-100, 100)}, 20, {"degree": 7}),
}


def draw(ranges):
    return {name: RANDOM.uniform(*ends) for name, ends in ranges.items()}


def points_at(values):
    if "radius" not in values:
        return RANDOM.random((1000, 2))
    points = 20 * RANDOM.random((2000, 2))
    return points[np.hypot(*points.T) > values["radius"]][:1000]


def seconds(work, ranges, repeats):
    """The median, after two calls to warm up."""
    times = []
    for _ in range(repeats + 2):
        values = draw(ranges)
        points, started = points_at(values), time.process_time()
        work(points, values)
        times.append(time.process_time() - started)
    return float(np.median(times[2:]))


def measure(name):
    ranges, count, finest = FAMILIES[name]
    example = runpy.run_path(str(EXAMPLES / f"{name}_family.py"))
    equation, bcs = example["posed"]()

    def fem(values, **elements):
        return pg.solve_fem(equation, bcs=bcs, parameters=values, **elements)

    started = time.process_time()
    uh = pg.solve(equation, bcs=bcs, progress=False)
    training = time.process_time() - started

    unseen = [draw(ranges) for _ in range(count)]
    references = [fem(values, **finest) for values in unseen]
    pairs = list(zip(unseen, references, strict=True))
    h1, l2 = ([pg.relative_error(uh, f, norm, at) for at, f in pairs] for norm in ("H1", "L2"))
    peak = "-"
    if name == "plate":
        ours, *theirs = (forms.von_mises(w, 1000, 0.3, True) for w in (uh, *references))
        ratios = [
            example["peak"](ours, **at) / example["peak"](stress, **at)
            for at, stress in zip(unseen, theirs, strict=True)
        ]
        peak = f"{np.abs(np.subtract(ratios, 1)).max():.2%}"

    def rival(allowed):
        """The cells of the table for the quickest elements with errors within `allowed`."""
        times = {}
        for refine in (0, 1):
            for degree in range(2, 11):
                chosen = {"degree": degree, "refine": refine}
                errors = (pg.relative_error(fem(at, **chosen), f, "H1") for at, f in pairs[:10])
                if all(error <= allowed for error in errors):
                    work = lambda x, at, chosen=chosen: fem(at, **chosen)(x)  # noqa: E731
                    times[f"degree {degree}, refine {refine}"] = seconds(work, ranges, 7)
                    break
        name = min(times, key=times.get)
        queries = training / (times[name] - query)
        return f"{1e3 * times[name]:.0f} ms ({name})", f"{times[name] / query:.0f} x, {queries:.0f}"

    query = seconds(uh, ranges, 200)
    equal, tolerated = rival(max(h1[:10])), rival(uh.report.tol)
    return {
        "weights": f"{uh.num_parameters:,}",
        "training": f"{training:.0f} s, {uh.report.iterations} iterations",
        "error estimate": f"{uh.report.error_estimate:.1e}",
        "unseen values": count,
        "worst H1 error": f"{max(h1):.1e}",
        "worst L2 error": f"{max(l2):.1e}",
        "worst error of the peak stress": peak,
        "query": f"{1e3 * query:.2f} ms",
        "solve_fem at the same error": equal[0],
        "ratio, and queries that pay for training": equal[1],
        "solve_fem at an error of tol": tolerated[0],
        "ratio, and queries, at tol": tolerated[1],
    }


if __name__ == "__main__":
    columns = {name: measure(name) for name in sys.argv[1:] or FAMILIES}
    print("| |", " | ".join(columns), "|\n" + "|---" * (len(columns) + 1) + "|")
    for row in next(iter(columns.values())):
        print(f"| {row} |", " | ".join(str(column[row]) for column in columns.values()), "|")
