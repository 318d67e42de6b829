"""A user's script, which the tests run on one process and on two."""

import os
import signal
import threading
import time
from pathlib import Path

import numpy as np

import pgkinn_ufl as pg
from pgkinn_ufl import dx, grad, inner

RANK = os.environ.get("RANK", "0")


def posed(element, load=1):
    mesh = pg.create_interval(3, (0, 1))
    a, b = pg.Parameter("a", (-1, 1)), pg.Parameter("b", (0.5, 2))
    U, x = pg.functionspace(mesh, element), pg.SpatialCoordinate(mesh)
    u, v = pg.TrialFunction(U), pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 4)))
    load = load(a, b) if callable(load) else load
    equation = (pg.exp(a * x[0]) * inner(grad(u), grad(v)) + b * u * v) * dx == load * v * dx
    return {"equations": equation, "bcs": [pg.dirichletbc(0, "boundary", U)]}


def results(progress):
    """The default network's values at convergence, and a layered one's weights after a step."""
    default = pg.solve(**posed(pg.KAN()), tol=1e-2, time_limit=3600, progress=progress)
    layered = pg.solve(**posed(pg.KAN(hidden=[2])), max_iterations=1, progress=False)
    values = default(np.linspace(0, 1, 9), {"a": 0.3, "b": np.linspace(0.5, 2, 9)})
    return default, {"values": values, "weights": layered.module.get_vector().numpy()}


def die_once_there_is(path):
    while not path.exists():
        time.sleep(0.01)
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    default, arrays = results(progress=True)
    np.savez(f"rank_{RANK}.npz", **arrays)
    default.save(f"saved_by_{RANK}.npz")
    pg.write(f"written_by_{RANK}.vtu", u=default, parameters={"a": 0.3, "b": 1})
    try:  # only some samples meet this, so one rank learns of it from the other
        pg.solve(**posed(pg.KAN(), lambda a, b: pg.sqrt(2.98 - a - b)), progress=False)
    except pg.FormError as error:
        Path(f"refusal_{RANK}.txt").write_text(str(error))
    try:
        pg.solve(**posed(pg.KAN(), 1 + int(RANK)), progress=False)
    except pg.SolveError as error:
        Path(f"mismatch_{RANK}.txt").write_text(str(error))
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # so that torchrun leaves the error to us
    if RANK == "1":
        threading.Thread(target=die_once_there_is, args=(Path("checkpoint.npz"),)).start()
    pg.solve(**posed(pg.KAN()), tol=1e-4, checkpoint="checkpoint.npz", progress=False)
