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
from scipy.interpolate import BSpline

import pgkinn_ufl as pg

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "picture_conductivity.py"))
PIXELS, NETWORK = 256, pg.KAN(grid=165, degree=3)


def pixel_centres(truth):
    axis = (np.arange(PIXELS) + 0.5) / PIXELS
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    return points, truth(points)


def direct_fit(values):
    """The error of the network's best fit: the L2 projection on its splines, axis by axis."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    x = ((np.arange(PIXELS)[:, None] + (nodes + 1) / 2) / PIXELS).ravel()
    roots = np.sqrt(np.tile(weights, PIXELS))
    knots = np.arange(-NETWORK.degree, NETWORK.grid + NETWORK.degree + 1) / NETWORK.grid
    basis = np.linalg.qr(
        roots[:, None] * BSpline.design_matrix(x, knots, NETWORK.degree).toarray()
    )[0]
    picture = np.kron(values.reshape(PIXELS, PIXELS), np.ones((6, 6))) * roots * roots[:, None]
    return np.sqrt(1 - (np.linalg.norm(basis.T @ picture @ basis) / np.linalg.norm(picture)) ** 2)


def perceptron_fit(mesh, points, values, steps=4000, batch=256):
    """The error at the pixels of the paper's MLP, fitted to them by Adam in single precision."""
    module = pg.Function(pg.functionspace(mesh, pg.MLP(hidden=[200, 200]))).module.float()
    points, values = (torch.tensor(array, dtype=torch.float32) for array in (points, values))
    optimiser = torch.optim.Adam(module.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=steps)
    generator = torch.Generator().manual_seed(0)
    for _ in range(steps):
        rows = torch.randint(len(points), (batch,), generator=generator)
        optimiser.zero_grad()
        (module(points[rows])[:, 0] - values[rows]).square().mean().backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        return float((module(points)[:, 0] - values).norm() / values.norm())


def main(names):
    print("| Picture | From T | CPU s | Peak GB | Direct fit | Ratio | MLP, direct fit |")
    print("|---|---|---|---|---|---|---|")
    for name in names:
        truth = EXAMPLE["conductivity"](EXAMPLE["sample"](name), PIXELS)
        started = time.process_time()
        k = EXAMPLE["identify"](truth, NETWORK, progress=False)
        seconds, peak = (
            time.process_time() - started,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        )
        measure, (points, values) = pg.dx(truth.mesh, degree=5), pixel_centres(truth)
        found = np.sqrt(pg.assemble_scalar((k - truth) ** 2 * measure) / np.mean(values**2))
        direct = direct_fit(values)
        print(f"| {name} | {found:.1%} | {seconds:.0f} | {peak:.1f} | {direct:.1%} ", end="")
        print(f"| {found / direct:.2f} ", end="", flush=True)
        print(f"| {perceptron_fit(truth.mesh, points, values):.1%} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["camera", "astronaut", "brick"])
