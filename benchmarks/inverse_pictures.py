"""Pictures as conductivities, found from the temperature, beside direct fits to the pictures.

Usage: python benchmarks/inverse_pictures.py [camera astronaut brick]
"""

import resource
import runpy
import sys
import time
from pathlib import Path

import numpy as np
import torch

import pgkinn_ufl as pg

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "picture_conductivity.py"))
PIXELS, NETWORK = 256, pg.KAN(grid=165, degree=3)


def samples(truth, offsets):
    axis = ((np.arange(PIXELS)[:, None] + offsets) / PIXELS).ravel()
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    return points, truth(points)


def direct_fit(truth):
    """Least squares at 2 x 2 Gauss points in each pixel."""
    k = pg.Function(pg.functionspace(truth.mesh, NETWORK))
    data = pg.Observation(k, *samples(truth, 0.5 + np.array([-1, 1]) / 12**0.5))
    return pg.solve([], k, data=data, progress=False)


def perceptron_fit(truth, steps=5000, batch=512):
    """The paper's MLP, fitted to the pixels by Adam, as in the paper."""
    k = pg.Function(pg.functionspace(truth.mesh, pg.MLP(hidden=[200, 200])))
    points, values = map(torch.from_numpy, samples(truth, np.array([0.5])))
    optimiser = torch.optim.Adam(k.module.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=steps)
    generator = torch.Generator().manual_seed(0)
    for _ in range(steps):
        rows = torch.randint(len(points), (batch,), generator=generator)
        optimiser.zero_grad()
        (k.module(points[rows])[:, 0] - values[rows]).square().mean().backward()
        optimiser.step()
        schedule.step()
    return k


def error(k, truth):
    """By a rule of fixed size, for the perceptron is costly."""
    measure = pg.dx(truth.mesh, degree=5)
    return (
        pg.assemble_scalar((k - truth) ** 2 * measure) / pg.assemble_scalar(truth**2 * measure)
    ) ** 0.5


def main(names):
    print("| Picture | From T | CPU s | Direct fit | Ratio | MLP, direct fit | CPU s | Peak GB |")
    print("|---|---|---|---|---|---|---|---|")
    for name in names:
        truth = EXAMPLE["conductivity"](EXAMPLE["sample"](name), PIXELS)
        results = []
        for method in (
            lambda t: EXAMPLE["identify"](t, NETWORK, progress=False),
            direct_fit,
            perceptron_fit,
        ):
            started = time.process_time()
            k = method(truth)
            results.append((time.process_time() - started, error(k, truth)))
        (seconds, found), (_, direct), (mlp_seconds, mlp) = results
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"| {name} | {found:.1%} | {seconds:.0f} | {direct:.1%} | {found / direct:.2f} | "
            f"{mlp:.1%} | {mlp_seconds:.0f} | {peak:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or ["camera", "astronaut", "brick"])
