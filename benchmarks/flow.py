"""Mixed problems by the default network alone. Seconds are CPU seconds.

Run: OMP_NUM_THREADS=1 python benchmarks/flow.py [kovasznay ring cavity cylinder]
"""

import sys
import time

import numpy as np
from time_dependent import example

import pgkinn_ufl as pg
from pgkinn_ufl import as_vector, cos, dx, exp, forms, pi, sin


def spaces(mesh):
    W = pg.functionspace(mesh, pg.mixed_element([pg.KAN((2,)), pg.KAN()]))
    Z = pg.functionspace(mesh, pg.mixed_element([("Lagrange", 4, (2,)), ("Lagrange", 3)]))
    return pg.Function(W), pg.TestFunction(Z)


def kovasznay():
    mesh = pg.create_rectangle(((-0.5, -0.5), (1, 1.5)), (4, 6))
    (w, z), x = spaces(mesh), pg.SpatialCoordinate(mesh)
    c = 20 - np.sqrt(400 + 4 * pi**2)
    decay, phase = exp(c * x[0]), 2 * pi * x[1]
    u = as_vector([1 - decay * cos(phase), c / (2 * pi) * decay * sin(phase)])
    p = (pg.assemble_scalar(decay**2 * dx) / 3 - decay**2) / 2
    bcs = [pg.dirichletbc(u, "boundary", w.sub(0))]
    pg.solve(forms.navier_stokes(w, z, 1 / 40) == 0, w, bcs=bcs, tol=1e-6, progress=False)
    return "velocity {:.1e} (H1), pressure {:.1e} (L2); {} parameters".format(
        pg.relative_error(w.sub(0), u, "H1"), pg.relative_error(w.sub(1), p), w.num_parameters
    )


def cavity():
    w, z = spaces(pg.create_unit_square(8, 8))
    lid = pg.dirichletbc(as_vector([1, 0]), "top", w.sub(0))
    bcs = [pg.dirichletbc(0, "boundary", w.sub(0)), lid]
    equation, centre = forms.stokes(w, z) == 0, [[0.5, 0.5]]
    pg.solve(equation, w, bcs=bcs, tol=5e-2, progress=False)
    estimate, size = w.report.error_estimate, w.num_parameters
    return f"u at the centre {w(centre)[0, 0]:.5f}; estimate {estimate:.1e}; {size} parameters"


CASES = {
    "kovasznay": kovasznay,
    "ring": lambda: "displacement {:.1e} (H1), pressure {:.1e} (L2)".format(
        *example("rubber_ring")
    ),
    "cavity": cavity,
    "cylinder": lambda: "drag {:.5f}, lift {:.6f}, pressure difference {:.6f}".format(
        *example("flow_past_cylinder")
    ),
}

if __name__ == "__main__":
    print("| Case | Result | Seconds |\n|---|---|---|")
    for name in sys.argv[1:] or CASES:
        started = time.process_time()
        print(f"| {name} | {CASES[name]()} | {time.process_time() - started:.1f} |", flush=True)
