"""Rerun the rows that the results file lacks, and print the table. Ctrl-C loses one row at most."""

import argparse
import sys
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

import torch

from benchmarks.paper.default import CASES, by_default_solver
from benchmarks.paper.results import add_result, read_results
from benchmarks.paper.rows import ROWS
from benchmarks.paper.summary import plot, table
from benchmarks.paper.training import train


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument("rows", nargs="*", default=["*"], help="patterns, as 'plate/*' or '*/PG-*'")
    parser.add_argument("--seconds", type=float, default=100, help="CPU seconds for each row")
    parser.add_argument("--results", type=Path, default=Path(__file__).with_name("results.json"))
    parser.add_argument("--plot", type=Path, help="where to draw error against time")
    parser.add_argument("--show", action="store_true", help="run nothing")
    arguments = parser.parse_args(argv)
    budget, path = arguments.seconds, arguments.results

    jobs = {row.key: lambda row=row: train(row.build(), budget) for row in ROWS}
    jobs |= {"/".join(case): partial(by_default_solver, *case, budget) for case in CASES}
    if not 0 < budget < float("inf"):
        parser.error(f"--seconds must be a positive number, but is {budget:g}")
    if others := {result["budget"] for result in read_results(path).values()} - {budget}:
        parser.error(f"{path} holds rows of {min(others):g} s. Give another file with --results")
    for pattern in [] if arguments.show else arguments.rows:
        keys = [key for key in jobs if fnmatch(key, pattern)]
        if not keys:
            parser.error(f"no row matches {pattern!r}. They are: {'; '.join(jobs)}")
        for key in keys:
            if key not in read_results(path):
                add_result(path, key, result := jobs[key]())
                print(key, result["errors"], file=sys.stderr, flush=True)
    print(table(read_results(path)))
    if arguments.plot:
        plot(read_results(path), arguments.plot)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
