"""The results as a table and as a plot of error against time."""

from collections.abc import Iterable
from itertools import groupby
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.paper.default import TOLERANCES
from benchmarks.paper.results import Results
from benchmarks.paper.rows import ROWS

_COLOURS = {"PINN": "#E69F00", "DEM": "#009E73", "BINN": "#CC79A7", "PG": "#0072B2", "fit": "0.4"}
_RULE_MARKERS = {"Monte Carlo": "x", "trapezoidal": "^"}


def _figures(errors: Iterable[float]) -> str:
    return " / ".join(f"{error:.1e}".replace("e-0", "e-") for error in errors)


def _by_default(results: Results, problem: str, method: str) -> str:
    result = results.get(f"{problem}/{method}")
    if result is None:
        return ""
    short = "" if result["converged"] else ", short of tol"
    return f"{_figures(result['errors'].values())} in {result['trace'][-1][0]:.1f} s{short}"


def table(results: Results) -> str:
    lines = [
        "| Problem | Method | Paper | Rerun | Steps | Default solver | With `tol=1e-5` |",
        "|---|---|---|---|---|---|---|",
    ]
    for problem, group in groupby(ROWS, lambda row: row.problem):
        rows = list(group)
        for row in rows:
            result = results.get(row.key)
            cells = [problem * (row is rows[0]), row.method, _figures(row.printed)]
            cells += ["not run", ""] if result is None else [_figures(result["errors"].values())]
            cells += [] if result is None else [str(result["iterations"])]
            cells += [
                _by_default(results, problem, name) * (row is rows[-1]) for name in TOLERANCES
            ]
            lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines)


def plot(results: Results, path: Path) -> None:
    names = list(dict.fromkeys(row.problem for row in ROWS if row.key in results))
    height = -(-len(names) // 2)
    figure = Figure(figsize=(12, 3.1 * height), layout="constrained")
    for index, problem in enumerate(names):
        axes = figure.add_subplot(height, 2, index + 1, xscale="log", yscale="log", title=problem)
        for row in (row for row in ROWS if row.problem == problem and row.key in results):
            style = {
                "color": _COLOURS[row.method.split("-")[0]],
                "linestyle": "--" if "MLP" in row.method else "-",
                "marker": _RULE_MARKERS.get(row.method.split(", ")[-1], ""),
            }
            seconds, errors = zip(*results[row.key]["trace"], strict=True)
            axes.plot(seconds, errors, label=row.method, markersize=4, markevery=2, **style)
            if row.method == "PG-KAN":
                axes.axhline(row.printed[0], color=style["color"], ls=":", label="PG-KAN, paper")
        ends = [results[k]["trace"][-1] for m in TOLERANCES if (k := f"{problem}/{m}") in results]
        if ends:
            axes.plot(*zip(*ends, strict=True), "k*", markersize=10, label="default solver")
        axes.set(xlabel="CPU seconds", ylabel="relative L2 error")
        axes.grid(alpha=0.25)
        axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path, dpi=80)
