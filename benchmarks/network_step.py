"""Time the value, spatial gradient and backward pass of a KAN, beside pykan in speed mode.

The network is [2, 5, 5, 1] with cubic splines, on 4096 points in float64, and the loss is
mean(u^2) + mean(|grad u|^2) / 2. Nothing is reused between steps: each one tabulates the first
layer again. pykan runs in an environment of its own, at the same thread count:

    python benchmarks/network_step.py PEERS_PYTHON PEERS_SCRIPTS [--threads 1]
"""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import torch

from pgkinn_ufl.networks.base import JetLayout
from pgkinn_ufl.networks.bases import BSpline
from pgkinn_ufl.networks.kan import LayeredKAN

POINTS = 4096
GRIDS = (10, 100)


def step(network: LayeredKAN, points: torch.Tensor) -> torch.Tensor:
    """The gradient of the loss by the parameters, for points (2, n)."""
    directions = torch.eye(2, dtype=torch.float64)[:, :, None].expand(-1, -1, POINTS)
    prepared = network.prepare(torch.cat([points[None], directions]), JetLayout(2))
    weights = network.jets(prepared) / POINTS
    weights[0] *= 2
    return network.vjp(prepared, weights)


def time_ours(seconds: float) -> dict[int, dict[str, float]]:
    generator = torch.Generator().manual_seed(1)
    points = 2 * torch.rand(2, POINTS, generator=generator, dtype=torch.float64) - 1
    networks = {grid: LayeredKAN([2, 5, 5, 1], BSpline(grid, 3), [(-1, 1)] * 2) for grid in GRIDS}
    laps: dict[int, list[float]] = {grid: [] for grid in GRIDS}
    end = time.perf_counter() + seconds
    while len(laps[GRIDS[0]]) < 8 or time.perf_counter() < end:
        for grid, network in networks.items():  # in turns, so that both see the same machine
            start = time.perf_counter()
            step(network, points)
            laps[grid].append(1e3 * (time.perf_counter() - start))
    return {
        grid: {"median_ms": statistics.median(times[2:]), "min_ms": min(times)}
        for grid, times in laps.items()
    }


def time_pykan(python: str, scripts: Path, seconds: float, threads: int) -> dict[str, float]:
    # The script shares its budget between three settings.
    command = [python, str(scripts.resolve() / "run_pykan.py"), str(3 * seconds), "--step-time"]
    limits = {"OMP_NUM_THREADS": str(threads), "MKL_NUM_THREADS": str(threads)}
    with tempfile.TemporaryDirectory() as folder:
        output = subprocess.check_output(command, cwd=folder, env=os.environ | limits, text=True)
    return json.loads(output.splitlines()[-1])["step"]["torch.float64 speed"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", help="the interpreter of an environment that has pykan")
    parser.add_argument("scripts", type=Path, help="the folder that holds run_pykan.py")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=3, help="time spent on each side")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)

    pykan = time_pykan(os.path.abspath(args.python), args.scripts, args.seconds, args.threads)
    coarse, fine = time_ours(args.seconds).values()
    columns = ("median_ms", "min_ms")
    rows = {
        "pykan, grid 10 (ms)": [pykan[c] for c in columns],
        "pgkinn_ufl, grid 10 (ms)": [coarse[c] for c in columns],
        "pgkinn_ufl, grid 100 (ms)": [fine[c] for c in columns],
        "speed-up (target: at least 20)": [pykan[c] / coarse[c] for c in columns],
        "grid 100 / grid 10 (target: at most 1.5)": [fine[c] / coarse[c] for c in columns],
    }
    print(f"{f'threads: {args.threads}':<42}{'median':>9}{'minimum':>9}")
    for label, (median, least) in rows.items():
        print(f"{label:<42}{median:9.2f}{least:9.2f}")


if __name__ == "__main__":
    main()
