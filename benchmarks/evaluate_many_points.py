"""Time and memory of evaluating a solution at many points, per point."""

import resource
import sys
import time

import numpy as np

import pgkinn_ufl as pg
from pgkinn_ufl import dx, grad, inner, meshes


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    mesh = pg.read_mesh(meshes.path("l_shape"))
    U, V = pg.functionspace(mesh, pg.KAN()), pg.functionspace(mesh, ("Lagrange", 3))
    u, v = pg.TrialFunction(U), pg.TestFunction(V)
    bcs = [pg.dirichletbc(0, "boundary", U)]
    uh = pg.solve(inner(grad(u), grad(v)) * dx == 1 * v * dx, bcs=bcs, progress=False)
    before = peak_bytes()
    print("| Points | CPU µs per point | Peak memory added, MB |")
    print("|---|---|---|")
    for count in (250_000, 1_000_000, 4_000_000):
        points = np.random.default_rng(0).uniform((-1, 0), (1, 1), (count, 2))
        started = time.process_time()
        uh(points)
        each = 1e6 * (time.process_time() - started) / count
        print(f"| {count:,} | {each:.1f} | {(peak_bytes() - before) / 1e6:.0f} |")


if __name__ == "__main__":
    main()
