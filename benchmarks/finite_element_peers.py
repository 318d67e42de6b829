"""Seconds that other finite element codes need for a relative L2 error of 1e-6.

python finite_element_peers.py {poisson,square_source} {P1,P2,ngsolve}, in an environment that has
them. It finds the coarsest uniform mesh of the unit square that will do, and times only that run:
mesh, assembly and direct solve.
"""

import json
import math
import os
import sys
import time
from types import ModuleType
from typing import Any

import numpy as np

TARGET = 1e-6


def solution_and_load(problem: str, x: Any, y: Any, functions: ModuleType) -> tuple[Any, Any]:
    if problem == "poisson":
        exact = functions.sin(2 * math.pi * x) * functions.sin(2 * math.pi * y)
        return exact, 8 * math.pi**2 * exact
    return functions.log((x - 1.2) ** 2 + (y - 0.7) ** 2), 0 * x


def scikit_fem(problem: str, degree: int, n: int) -> tuple[float, float, int]:
    import skfem
    from skfem.models import laplace

    def data(x: Any) -> tuple[Any, Any]:
        return solution_and_load(problem, x[0], x[1], np)

    started = time.perf_counter()
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, n + 1)] * 2)
    element = skfem.ElementTriP1() if degree == 1 else skfem.ElementTriP2()
    basis = skfem.Basis(mesh, element)
    load = skfem.LinearForm(lambda v, w: data(w.x)[1] * v).assemble(basis)
    system = skfem.condense(
        laplace.assemble(basis), load, x=data(basis.doflocs)[0], D=basis.get_dofs()
    )
    dofs = skfem.solve(*system)
    seconds = time.perf_counter() - started
    fine = skfem.Basis(mesh, element, intorder=2 * degree + 2)
    exact, found = data(fine.global_coordinates().value)[0], fine.interpolate(dofs).value
    return (
        seconds,
        math.sqrt(np.sum((found - exact) ** 2 * fine.dx) / np.sum(exact**2 * fine.dx)),
        len(dofs),
    )


def ngsolve(problem: str, degree: int, n: int) -> tuple[float, float, int]:
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured2DMesh

    ng.SetNumThreads(int(os.environ.get("OMP_NUM_THREADS", os.cpu_count() or 1)))
    exact, source = solution_and_load(problem, ng.x, ng.y, ng)
    started = time.perf_counter()
    with ng.TaskManager():
        mesh = MakeStructured2DMesh(quads=False, nx=n, ny=n)
        space = ng.H1(mesh, order=degree, dirichlet=".*")
        u, v = space.TnT()
        matrix = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True).Assemble().mat
        load = ng.LinearForm(space)
        load += source * v * ng.dx(bonus_intorder=4)
        found = ng.GridFunction(space)
        found.Set(exact, ng.BND)
        rest = load.Assemble().vec - matrix * found.vec
        found.vec.data += matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky") * rest
    seconds = time.perf_counter() - started
    error, size = (ng.Integrate(f**2, mesh, order=2 * degree + 4) for f in (found - exact, exact))
    return seconds, math.sqrt(error / size), space.ndof


def main(problem: str, peer: str) -> None:
    solver, degree, n = {
        "P1": (scikit_fem, 1, 64),
        "P2": (scikit_fem, 2, 16),
        "ngsolve": (ngsolve, 6, 2),
    }[peer]
    while True:
        seconds, error, unknowns = solver(problem, degree, n)
        if error <= TARGET:
            break
        n = max(n + 1, math.ceil(1.005 * n * (error / TARGET) ** (1 / (degree + 1))))
    print(json.dumps({"seconds": seconds, "error": error, "unknowns": unknowns}))


if __name__ == "__main__":
    main(*sys.argv[1:])
