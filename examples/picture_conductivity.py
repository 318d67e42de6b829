"""Recover a picture that serves as the conductivity k of -div(k grad T) = f, from T alone.

T = cos(15 pi x y) on the unit square. The load is made weakly from the picture, pixel by pixel,
with a finer rule than the one that inverts it. Usage: python picture_conductivity.py [picture]
"""

import sys

import numpy as np
from PIL import Image

import pgkinn_ufl as pg
from pgkinn_ufl import cos, dx, grad, inner, pi


def sample(name):
    from skimage import data

    return Image.fromarray(getattr(data, name)())


def conductivity(picture, pixels):
    """The picture's brightness, constant on each cell of a mesh with one cell for each pixel."""
    grey = np.asarray(picture.convert("L").resize((pixels, pixels), Image.Resampling.BOX)) / 255
    mesh = pg.create_unit_square(pixels, pixels, "quadrilateral")
    k = pg.Function(pg.functionspace(mesh, ("DG", 0)))
    return k.interpolate(
        lambda x: grey[::-1][(x[1] * pixels).astype(int), (x[0] * pixels).astype(int)]
    )


def identify(truth, network, **settings):
    mesh = truth.mesh
    x, v = pg.SpatialCoordinate(mesh), pg.TestFunction(pg.functionspace(mesh, ("Lagrange", 1)))
    T = cos(15 * pi * x[0] * x[1])
    k = pg.Function(pg.functionspace(mesh, network), name="k")
    load = truth * inner(grad(T), grad(v)) * dx(degree=9)
    return pg.solve(k * inner(grad(T), grad(v)) * dx(degree=5) - load == 0, k, **settings)


def main(quick: bool = False, path=None):
    truth = conductivity(Image.open(path) if path else sample("camera"), 80 if quick else 256)
    k = identify(truth, pg.KAN(grid=50 if quick else 165, degree=3))
    error = pg.relative_error(k, truth)
    print(k.report, f"relative L2 error of k: {error:.1%}", sep="\n")
    pg.plot(k, "conductivity.png")
    return error


if __name__ == "__main__":
    main(path=sys.argv[1] if len(sys.argv) > 1 else None)
