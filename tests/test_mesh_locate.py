import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_samples import TYPES, bend, disc, positions, random_points, sample, slit_square

from pgkinn_ufl.errors import DataError
from pgkinn_ufl.mesh.generators import create_rectangle, create_unit_cube, create_unit_square
from pgkinn_ufl.mesh.refine import refine, split_at


def assert_finds(mesh, count=300, tolerance=1e-10):
    cells, reference = random_points(mesh, count)
    found, there = mesh.locate(positions(mesh, cells, reference))
    np.testing.assert_array_equal(found, cells)
    np.testing.assert_allclose(there, reference, atol=tolerance)


def inside(mesh, points):
    return mesh.locate(np.array(points, dtype=float), strict=False)[0] >= 0


def circle(count=500):
    angles = np.linspace(0, 2 * np.pi, count)
    return np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("kind", TYPES)
def test_locate_inverts_the_geometry(kind, order):
    mesh = sample(kind, 2, order, bend)
    assert_finds(mesh)
    nodes = np.vstack([block.nodes.reshape(-1, mesh.dim) for block in mesh.blocks])[:300]
    np.testing.assert_allclose(positions(mesh, *mesh.locate(nodes)), nodes, atol=1e-12)


@given(st.sampled_from(["triangle", "quadrilateral"]), st.integers(-9, 9), st.integers(0, 7))
def test_any_scale_and_distance_from_the_origin(kind, scale, distance):
    mesh = sample(kind, 3, 2, lambda x: (bend(x) + 10.0**distance) * 10.0**scale)
    assert_finds(mesh, 100, 1e-13 * 10.0**distance + 1e-12)
    assert inside(mesh, mesh.points).all()


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_graded_slanted_and_strongly_curved_meshes(kind):
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    assert_finds(create_unit_square(12, 12, kind).mapped(lambda x: turn @ x**6), tolerance=1e-7)

    def ring(x):
        return (1 + 0.3 * x[:, :1]) * np.column_stack([np.cos(3 * x[:, 1]), np.sin(3 * x[:, 1])])

    assert_finds(sample(kind, 2, 4, ring), 2000)


@pytest.mark.parametrize(
    ("sides", "order", "beyond"), [(7, 1, 1.25), (40, 1, 1.01), (4, 2, 1.02), (16, 2, 1.002)]
)
def test_the_true_circle_is_inside_and_a_larger_one_is_not(sides, order, beyond):
    root = disc(sides, order)
    for mesh in (root, refine(refine(root)), split_at(root, [0], [0.2] * 10)):
        assert inside(mesh, circle()).all()
        assert not inside(mesh, beyond * circle()).any()
    np.testing.assert_allclose(positions(root, *root.locate(circle())), circle(), atol=1e-12)


@pytest.mark.parametrize("kind", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("layers", [1, 3])
def test_a_long_cylinder_has_a_curved_side_and_flat_ends(kind, layers):
    def sector(x):
        return np.array([(1 + x[0]) * np.cos(x[1]), (1 + x[0]) * np.sin(x[1]), 30 * x[2]])

    mesh = create_unit_cube(2, 5, layers, kind).mapped(sector)
    x = np.random.default_rng(0).random((3, 300))
    one = np.ones(300)
    assert inside(mesh, sector([one, x[1], x[2]]).T).all()
    assert not inside(mesh, sector([1.05 * one, x[1], x[2]]).T).any()
    assert not inside(mesh, sector([0.9 * x[0], x[1], 1.0001 * one]).T).any()


@pytest.mark.parametrize("order", [1, 2])
def test_a_wavy_boundary_with_inflections(order):
    def wavy(x):
        return np.column_stack([x[:, 0], x[:, 1] * (1 + 0.1 * np.sin(2 * np.pi * x[:, 0]))])

    mesh = sample("triangle", 10, order, wavy)
    along = np.linspace(0, 1, 400)
    assert inside(mesh, wavy(np.column_stack([along, np.ones(400)]))).all()
    assert not inside(mesh, np.column_stack([along, np.full(400, -1e-5)])).any()


@pytest.mark.parametrize("kind", TYPES)
def test_a_straight_boundary_allows_only_rounding(kind):
    mesh = sample(kind)
    points = np.random.default_rng(0).random((50, mesh.dim))
    for offset, expected in ((0, True), (1e-8, True), (1e-5, False)):
        points[:, 0] = 1 + offset
        assert (inside(mesh, points) == expected).all()


def test_a_hole_allows_nothing_beyond_its_chords():
    def arch(x):
        return (1 + x[0]) * np.array([np.cos(3 * x[1]), np.sin(3 * x[1])])

    mesh = create_unit_square(2, 5).mapped(arch)
    along = np.linspace(0, 1, 100)
    assert inside(mesh, arch([0 * along, along]).T).all()
    assert not inside(mesh, 0.999 * np.cos(0.3) * arch([0 * along, along]).T).any()


def test_quadratic_edges_on_a_quickly_changing_curvature():
    mesh = disc(12, order=2).mapped(lambda x: x * (1 + 0.15 * x[0] * x[1] + 0.15 * x[0] ** 3))
    x, y = circle().T
    true = circle() * (1 + 0.15 * x * y + 0.15 * x**3)[:, None]
    assert inside(mesh, true).all()
    assert not inside(mesh, 1.05 * true).any()


def test_a_gentle_corner_is_no_curve():
    roof = create_rectangle(((-1, 0), (1, 1)), (6, 2))
    roof = roof.mapped(lambda x: [x[0], x[1] * (1 - 0.2 * abs(x[0]))])
    along = np.linspace(-1, 1, 101)
    assert not inside(roof, np.column_stack([along, 1.0001 - 0.2 * abs(along)])).any()


def test_the_sides_of_a_slit_are_told_apart():
    for mesh in (slit_square(), refine(slit_square())):
        for side in (1e-14, -1e-14):
            cells = mesh.locate(np.column_stack([np.linspace(-0.99, -0.01, 40), [side] * 40]))[0]
            assert (mesh.blocks[0].nodes[cells, :, 1].mean(axis=1) * side > 0).all()


def test_bad_points_are_named():
    mesh = create_unit_square(2, 2)
    with pytest.raises(DataError, match=r"2 of 3 outside it: row 1 at \(2, 0.5\), row 2 at \(nan"):
        mesh.locate([[0.5, 0.5], [2, 0.5], [np.nan, 0]])
    for points in ([0.5, 0.5], np.zeros((2, 3)), [["a", "b"]], [[1], [1, 2]]):
        with pytest.raises(DataError, match=r"shape \(n, 2\)"):
            mesh.locate(points)
    assert mesh.locate(np.empty((0, 2)))[1].shape == (0, 2)
