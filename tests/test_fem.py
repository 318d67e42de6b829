"""Finite elements against theory, scikit-fem and published values."""

import json
import warnings

import meshio
import numpy as np
import pytest
import scipy.spatial
import skfem
from conftest import ROOT
from skfem import helpers

import pgkinn_ufl as pg
from pgkinn_ufl import cos, div, dot, ds, dx, exp, forms, grad, inner, meshes, sin
from pgkinn_ufl.mesh.refine import refine
from pgkinn_ufl.spaces.basis import scalar_basis


def arguments(mesh, element):
    V = pg.functionspace(mesh, element)
    return V, pg.TrialFunction(V), pg.TestFunction(V), pg.SpatialCoordinate(mesh)


def mixed_square():
    points = [(x, y) for y in (0, 0.5, 1) for x in (0, 0.5, 1)]
    cells = [
        ("quad", [[0, 1, 4, 3], [4, 5, 8, 7]]),
        ("triangle", [[1, 2, 5], [1, 5, 4], [3, 4, 7], [3, 7, 6]]),
    ]
    return pg.from_meshio(meshio.Mesh(np.array(points, float), cells))


def prisms():
    points = [(x, y, z) for z in (0, 1) for y in (0, 1) for x in (0, 1)]
    cells = [("wedge", [[0, 1, 2, 4, 5, 6], [1, 3, 2, 5, 7, 6]])]
    return refine(pg.from_meshio(meshio.Mesh(np.array(points, float), cells)))


def curved(mesh):
    """The same cells with quadratic geometry, bent."""
    (block,) = mesh.blocks
    edges, name = {
        "triangle": ([(0, 1), (1, 2), (2, 0)], "triangle6"),
        "quadrilateral": ([(0, 1), (1, 3), (3, 2), (2, 0)], "quad8"),
        "tetrahedron": ([(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)], "tetra10"),
    }[block.cell_type]
    corners = mesh.points[block.vertices]
    order = [0, 1, 3, 2] if name == "quad8" else slice(None)
    nodes = np.concatenate([corners[:, order], corners[:, edges].mean(axis=2)], axis=1)
    points, cells = np.unique(nodes.reshape(-1, mesh.dim).round(12), axis=0, return_inverse=True)
    points = points + 0.15 * np.sin(2 * np.roll(points, 1, axis=1))
    return pg.from_meshio(meshio.Mesh(points, [(name, cells.reshape(len(nodes), -1))]))


MESHES = {
    "interval": lambda: pg.create_interval(6, (0, 1)),
    "triangle": lambda: pg.create_unit_square(4, 4),
    "quadrilateral": lambda: pg.create_unit_square(4, 4, "quadrilateral"),
    "mixed": lambda: refine(mixed_square()),
    "tetrahedron": lambda: pg.create_unit_cube(2, 2, 2),
    "hexahedron": lambda: pg.create_unit_cube(2, 2, 2, "hexahedron"),
    "prism": prisms,
    "curved triangle": lambda: curved(pg.create_unit_square(4, 4)),
    "curved quadrilateral": lambda: curved(pg.create_unit_square(4, 4, "quadrilateral")),
    "curved tetrahedron": lambda: curved(pg.create_unit_cube(2, 2, 2)),
}
CASES = [(name, degree) for name in MESHES for degree in (1, 2, 3)]


@pytest.mark.parametrize(("name", "degree"), [*CASES, ("triangle", 6), ("quadrilateral", 5)])
def test_converges_at_the_theoretical_rate(name, degree):
    mesh = MESHES[name]()
    _, u, v, x = arguments(mesh, ("Lagrange", degree))
    exact = sin(1.3 * sum(x[i] * (1 + i / 3) for i in range(mesh.dim))) * exp(x[0] / 2)
    a = (inner(grad(u), grad(v)) + u * v) * dx + u * v * ds
    robin = dot(grad(exact), pg.FacetNormal(mesh)) + exact
    equation = a == (exact - div(grad(exact))) * v * dx + robin * v * ds
    levels = (2, 3) if (degree, mesh.dim) == (1, 3) else (0, 1)
    coarse, fine = (pg.solve_fem(equation, refine=level) for level in levels)
    for norm, order in (("L2", degree + 1), ("H1", degree)):
        rate = np.log2(
            pg.relative_error(coarse, exact, norm) / pg.relative_error(fine, exact, norm)
        )
        assert order - 0.35 < rate < order + 0.6


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("name", "kind", "elements"),
    [
        ("interval", skfem.MeshLine, ("LineP1", "LineP2")),
        ("triangle", skfem.MeshTri, ("TriP1", "TriP2")),
        ("quadrilateral", skfem.MeshQuad, ("Quad1", "Quad2")),
        ("tetrahedron", skfem.MeshTet, ("TetP1", "TetP2")),
        ("hexahedron", skfem.MeshHex, ("Hex1", "Hex2")),
    ],
)
def test_matrices_agree_with_scikit_fem(name, kind, elements, degree):
    mesh = MESHES[name]().mapped(lambda x: x + 0.3 * x**2)
    _, u, v, x = arguments(mesh, ("Lagrange", degree))
    ours = pg.assemble_matrix(
        ((1 + x[0]) * inner(grad(u), grad(v)) + u.dx(0) * v) * dx + u * v * ds
    )
    load = pg.assemble_vector(x[0] ** 2 * v * dx)

    order = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 2, 1, 4, 3, 6, 5, 7]}
    cells = mesh.blocks[0].vertices[:, order.get(name, slice(None))]
    element = getattr(skfem, f"Element{elements[degree - 1]}")()
    theirs = kind(np.array(mesh.points.T, order="C"), np.array(cells.T, order="C"))
    basis, facets = (
        skfem.Basis(theirs, element, intorder=6),
        skfem.FacetBasis(theirs, element, intorder=6),
    )
    matrix = skfem.BilinearForm(
        lambda u, v, w: (1 + w.x[0]) * helpers.dot(u.grad, v.grad) + u.grad[0] * v
    ).assemble(basis) + skfem.BilinearForm(lambda u, v, w: u * v).assemble(facets)
    vector = skfem.LinearForm(lambda v, w: w.x[0] ** 2 * v).assemble(basis)

    nodes = scalar_basis(mesh, "Lagrange", degree).coordinates
    _, same = scipy.spatial.KDTree(basis.doflocs.T).query(nodes)
    assert np.abs(ours.toarray() - matrix.toarray()[np.ix_(same, same)]).max() < 1e-12
    assert np.abs(load - vector[same]).max() < 1e-12


def test_plate_reproduces_the_reference_displacements():
    V, u, v, _ = arguments(pg.read_mesh(meshes.path("plate_with_hole")), ("Lagrange", 5, (2,)))
    load = 100 * v[0] * ds("right")
    bcs = [pg.dirichletbc(0, "left", V.sub(0)), pg.dirichletbc(0, "bottom", V.sub(1))]
    uh = pg.solve_fem(forms.linear_elasticity(u, v, 1000, 0.3, plane_stress=True) == load, bcs=bcs)
    found = uh([[20, 0], [5, 0], [0, 5], [0, 20]])[range(4), [0, 0, 1, 1]]
    assert found == pytest.approx([2.75514475, 1.81166016, -0.75018548, -1.08568759], rel=1e-6)
    assert pg.assemble_scalar(load(uh)) == pytest.approx(4709.332393, rel=1e-7)
    mises = pg.evaluate(forms.von_mises(uh, 1000, 0.3, plane_stress=True), [[0, 5]])
    assert mises == pytest.approx(358.3216, rel=1e-4)


def test_beam_reproduces_the_reference_displacements():
    def toward_corners(x):
        return [[4], [1]] * (0.01 * x + 0.99 * x**3 * (10 - 15 * x + 6 * x**2))

    mesh = pg.create_unit_square(22, 12, "quadrilateral").mapped(toward_corners)
    V, _, v, _ = arguments(mesh, ("Lagrange", 5, (2,)))
    u = pg.Function(V)
    F = forms.neo_hookean(u, v, 1000, 0.3) + 5 * v[1] * ds("right")
    uh = pg.solve_fem(F == 0, u, bcs=[pg.dirichletbc(0, "left", V)])
    expected = [(-0.182413, -1.130285), (0.017294, -1.174782), (-0.035177, -0.368041)]
    assert np.abs(uh([[4, 0.5], [4, 1], [2, 0.5]]) - expected).max() < 5e-6
    assert not u([[4, 1]]).any()


def test_a_strong_form_with_second_derivatives_is_stable():
    V, u, v, x = arguments(curved(pg.create_unit_square(4, 4)), ("Lagrange", 4))
    exact = sin(2 * x[0]) * cos(x[1])

    def operator(w):
        return -(2 + x[0]) * w.dx(0, 0) - w.dx(0, 1) - w.dx(1, 1)

    bcs = [pg.dirichletbc(exact, "boundary", V)]
    uh = pg.solve_fem(operator(u) * v * dx == operator(exact) * v * dx, bcs=bcs)
    assert pg.relative_error(uh, exact) < 1e-5


def test_newton_starts_where_the_tangent_is_singular():
    """The 4-Laplacian, whose derivative vanishes at zero."""
    V, _, v, x = arguments(pg.create_interval(16, (0, 1)), ("Lagrange", 4))
    u = pg.Function(V)
    F = u.dx(0) ** 3 * v.dx(0) * dx - v * dx - v * ds("right")
    uh = pg.solve_fem(F == 0, u, bcs=[pg.dirichletbc(0, "left", V)])
    assert pg.relative_error(uh, 0.75 * (2 ** (4 / 3) - (2 - x[0]) ** (4 / 3))) < 1e-8


def test_solve_takes_a_lagrange_unknown_and_estimates_its_error():
    V, u, v, x = arguments(pg.create_unit_square(6, 6), ("Lagrange", 2))
    exact = sin(3 * x[0]) * exp(x[1])
    equation = inner(grad(u), grad(v)) * dx == 8 * exact * v * dx
    with pytest.warns(pg.ConvergenceWarning, match="refine the mesh"):
        uh = pg.solve(equation, bcs=[pg.dirichletbc(exact, "boundary", V)], progress=False)
    assert uh.report.error_estimate == pytest.approx(pg.relative_error(uh, exact, "H1"), rel=0.05)


def test_a_quadrature_degree_in_the_form_is_used():
    x = pg.SpatialCoordinate(pg.create_interval(1, (0, 1)))[0]
    assert pg.assemble_scalar(x**9 * dx) == pytest.approx(0.1, rel=1e-14)
    assert pg.assemble_scalar(x**9 * dx(degree=1)) == pytest.approx(0.5**9)


def test_every_public_mesh_can_be_solved_on(public_meshes):
    """A linear field solves Laplace's equation exactly, if the cells fit together."""
    for mesh in public_meshes:
        degree = max(block.order for block in mesh.blocks)
        _, u, v, x = arguments(mesh, ("Lagrange", degree))
        exact = sum((i + 1) * x[i] for i in range(mesh.dim))
        a = inner(grad(u), grad(v)) * dx + u * v * ds
        load = (dot(grad(exact), pg.FacetNormal(mesh)) + exact) * v * ds
        assert pg.relative_error(pg.solve_fem(a == load), exact, "H1") < 1e-7, mesh


@pytest.fixture
def public_meshes():
    folder = ROOT.parent / "shared" / "meshes"
    if not folder.exists():
        pytest.skip("the public meshes are not here")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.PGKinnWarning)
        return [
            pg.read_mesh(folder / kind / entry["file"])
            for kind in ("public", "traps")
            for entry in json.loads((folder / kind / "expected.json").read_text())
            if not {"refuse", "may_refuse"} & set(entry)
        ]
