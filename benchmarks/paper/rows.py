"""Every row of the paper's tables: its printed architecture and figure, and how to rerun it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pgkinn_ufl as pg
from benchmarks.paper import laplace, pictures, solids
from benchmarks.paper.methods import Network
from benchmarks.paper.training import Run

MLP = partial(pg.MLP, hidden=[30] * 4)


def kan(layers: int, grid: int, degree: int = 3) -> Network:
    return partial(pg.KAN, hidden=[5] * layers, grid=grid, degree=degree)


class Row(NamedTuple):
    problem: str
    method: str
    printed: tuple[float, ...]  # the paper's errors
    build: Callable[[], Run]

    @property
    def key(self) -> str:
        return f"{self.problem}/{self.method}"


def _laplace(problem: str, method: str, printed: float, build: Callable, element: Network) -> Row:
    return Row(problem, method, (printed,), partial(build, problem, element))


def _plate(method: str, printed: tuple[float, float], build: Callable, element: Network) -> Row:
    return Row("plate", method, printed, partial(build, element))


def _beam(method: str, printed: float, scheme: str, element: Network) -> Row:
    return Row("beam", method, (printed,), partial(solids.beam_energy, scheme, element))


def _picture(name: str, by_mlp: float, by_kan: float, inverse: float) -> list[Row]:
    wide = partial(pg.MLP, hidden=[200, 200])
    fine = partial(pg.KAN, hidden=[15, 15], grid=100, degree=3)
    return [
        Row(name, "fit-MLP", (by_mlp,), partial(pictures.direct_fit, name, wide)),
        Row(name, "fit-KAN", (by_kan,), partial(pictures.direct_fit, name, fine)),
        Row(name, "PG-KAN", (inverse,), partial(pictures.from_temperature, name, fine)),
    ]


ROWS = [
    _laplace("crack", "PINN-MLP", 0.06254, laplace.two_halves, MLP),
    _laplace("crack", "DEM-MLP", 0.02429, laplace.energy, MLP),
    _laplace("crack", "PG-MLP", 0.01810, laplace.petrov_galerkin, MLP),
    _laplace("crack", "PINN-KAN", 0.02988, laplace.two_halves, kan(2, 10)),
    _laplace("crack", "DEM-KAN", 0.01117, laplace.energy, kan(2, 10)),
    _laplace("crack", "BINN-KAN", 0.00083, laplace.boundary_integral, kan(3, 10)),
    _laplace("crack", "PG-KAN", 0.00081, laplace.petrov_galerkin, kan(2, 10)),
    _plate("PINN-MLP", (0.00858, 0.00649), solids.plate_strong, MLP),
    _plate("DEM-MLP", (0.00154, 0.01150), solids.plate_energy, MLP),
    _plate("PG-MLP", (0.00110, 0.00350), solids.plate_petrov_galerkin, MLP),
    _plate("PINN-KAN", (0.00629, 0.00481), solids.plate_strong, kan(3, 15)),
    _plate("DEM-KAN", (0.00092, 0.00517), solids.plate_energy, kan(3, 15)),
    _plate("BINN-KAN", (0.00023, 0.00211), solids.plate_boundary_integral, kan(3, 10)),
    _plate("PG-KAN", (0.00035, 0.00160), solids.plate_petrov_galerkin, kan(3, 15)),
    _beam("DEM-MLP, Monte Carlo", 0.04756, "monte_carlo", MLP),
    _beam("DEM-MLP, Simpson", 0.01753, "simpson", MLP),
    _beam("DEM-KAN, Monte Carlo", 0.03334, "monte_carlo", kan(3, 15)),
    _beam("DEM-KAN, trapezoidal", 0.00254, "trapezoidal", kan(3, 15)),
    _beam("DEM-KAN, Simpson", 0.00218, "simpson", kan(3, 15)),
    Row("beam", "PG-KAN", (0.00192,), partial(solids.beam_petrov_galerkin, kan(3, 15))),
    _laplace("koch", "PINN-MLP", 0.01939, laplace.strong, MLP),
    _laplace("koch", "DEM-MLP", 0.01563, laplace.energy, MLP),
    _laplace("koch", "PINN-KAN", 0.01188, laplace.strong, kan(3, 10, 2)),
    _laplace("koch", "DEM-KAN", 0.01565, laplace.energy, kan(2, 3, 2)),
    _laplace("koch", "PG-KAN", 0.00950, laplace.petrov_galerkin, kan(3, 10, 2)),
    _laplace("flower", "BINN-KAN", 0.00473, laplace.boundary_integral, kan(3, 10)),
    _laplace("flower", "PG-KAN", 0.00473, laplace.petrov_galerkin, kan(3, 10)),
    *_picture("camera", 0.486, 0.211, 0.312),
    *_picture("astronaut", 0.215, 0.034, 0.055),
    *_picture("brick", 0.350, 0.129, 0.202),
]
