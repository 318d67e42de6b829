import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_samples import (
    TYPES,
    bend,
    cell_measures,
    count_entities,
    disc,
    entity_centres,
    positions,
    random_points,
    sample,
    slit_square,
)
from scipy.spatial import KDTree

from pgkinn_ufl.errors import MeshError
from pgkinn_ufl.mesh.generators import create_interval, create_unit_cube, create_unit_square
from pgkinn_ufl.mesh.refine import refine, split_at, to_simplices
from pgkinn_ufl.mesh.validation import check_cells

WAYS = {
    "uniform": refine,
    "simplices": to_simplices,
    "local": lambda mesh: refine(refine(mesh, [0]), [0, 1]),
}


def assert_conforming(mesh):
    """No facet is exterior unless it is part of an exterior facet of the root."""
    np.testing.assert_array_equal(mesh.topology.exterior_facets, mesh.select_facets(None))
    check_cells(mesh, "the refined mesh")
    kept = len(mesh.root.points)
    np.testing.assert_array_equal(mesh.points[:kept], mesh.root.points)
    assert count_entities(mesh, 0) == len(mesh.points)


def quality(mesh):
    return (cell_measures(mesh) / mesh.cell_diameters**mesh.dim).min()


def vertex_at(mesh, point):
    return np.linalg.norm(mesh.points - point, axis=1).argmin()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", TYPES)
def test_children_follow_the_map_of_their_root(kind, order, way):
    small = order == 2 and kind in ("hexahedron", "prism", "pyramid")
    root = sample(kind, 1 if small else 2, order, bend)
    mesh = WAYS[way](root)
    assert mesh.root is root
    np.testing.assert_array_equal(mesh.topology.exterior_facets, mesh.select_facets(None))
    for index, block in enumerate(mesh.blocks):
        cells, reference = random_points(mesh, 200)
        own = (cells >= mesh.offsets[index]) & (cells < mesh.offsets[index] + len(block))
        roots, there = mesh.to_root(index, cells[own] - mesh.offsets[index], reference[own, None])
        x = positions(mesh, cells[own], reference[own])
        np.testing.assert_allclose(positions(root, roots, there[:, 0]), x, atol=1e-12)
        np.testing.assert_array_equal(roots, mesh.root_cells[cells[own]])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", TYPES)
def test_children_fill_their_root_and_inherit_its_places(kind, way):
    root = sample(kind, warp=bend)
    mesh = WAYS[way](root)
    assert_conforming(mesh)
    filled = np.bincount(mesh.root_cells, cell_measures(mesh))
    np.testing.assert_allclose(filled, cell_measures(root), rtol=1e-10)

    facets = mesh.topology.exterior_facets
    on_left = entity_centres(mesh, mesh.dim - 1, facets)[:, 0] == 0
    np.testing.assert_array_equal(mesh.select_facets(lambda x: x[0] == 0), facets[on_left])
    assert not entity_centres(mesh, 0, mesh.select_constrained("origin")[0]).any()


@pytest.mark.parametrize("kind", TYPES)
def test_uniform_refinement_keeps_order_one_and_periodic_sides(kind):
    root = sample(kind)
    mesh = refine(refine(root))
    assert {block.order for block in mesh.blocks} == {1}
    if kind not in ("pyramid", "mixed3"):
        assert mesh.num_cells == 4**mesh.dim * root.num_cells
        assert [b.cell_type for b in mesh.blocks] == [b.cell_type for b in root.blocks]
    for each in (mesh, to_simplices(root)):
        centres = entity_centres(each, each.dim - 1, each.topology.exterior_facets)
        left = centres[centres[:, 0] == 0]
        assert KDTree(centres).query(left + np.eye(each.dim)[0])[0].max() < 1e-14


def test_edges_and_cells_are_inherited():
    mesh = refine(refine(create_unit_cube(2, 2, 2, "hexahedron")))
    edges = mesh.select_constrained(lambda x: (x[0] == 0.5) & (x[1] == 0.5))[1]
    expected = [[0.5, 0.5, (k + 0.5) / 8] for k in range(8)]
    np.testing.assert_allclose(np.unique(entity_centres(mesh, 1, edges), axis=0), expected)
    # The predicate is judged on the root, where it is true on half of the cells.
    assert cell_measures(mesh)[mesh.select_cells(lambda x: x[0] < 0.8)].sum() == pytest.approx(0.5)


@given(st.sampled_from(["triangle", "mixed2", "tetrahedron"]), st.integers(0, 1000))
def test_random_bisection_conforms_and_halves_the_marked_cells(kind, seed):
    rng = np.random.default_rng(seed)
    mesh = sample(kind, seed=seed)
    for _ in range(3):
        marked = rng.integers(mesh.num_cells, size=2)
        centres = entity_centres(mesh, mesh.dim, np.column_stack([marked, 0 * marked]))
        before, mesh = cell_measures(mesh)[marked], refine(mesh, marked)
        assert (cell_measures(mesh)[mesh.locate(centres)[0]] <= 0.2501 * before).all()
    assert_conforming(mesh)
    assert cell_measures(mesh).sum() == pytest.approx(1)


@pytest.mark.parametrize("kind", ["triangle", "tetrahedron"])
def test_repeated_bisection_keeps_the_shapes_and_stays_local(kind):
    mesh = root = sample(kind, warp=bend)
    for _ in range(12):
        mesh = refine(mesh, mesh.locate(np.full((1, mesh.dim), 0.41))[0])
    assert mesh.cell_diameters.min() < 2e-3
    assert quality(mesh) > quality(root) / 8
    assert mesh.num_cells < 20**mesh.dim * 3


def test_uniform_refinement_keeps_the_shapes_of_tetrahedra():
    root = sample("tetrahedron", 1, warp=bend)
    assert quality(refine(refine(refine(root)))) > 0.9 * quality(refine(root))


@pytest.mark.parametrize("way", ["uniform", "local", "graded"])
def test_a_slit_stays_open(way):
    root = slit_square()
    graded = lambda mesh: split_at(mesh, [vertex_at(mesh, [0, 0])], [0.2] * 5)  # noqa: E731
    local = lambda mesh: refine(mesh, mesh.locate([[-0.3, 0.01]])[0])  # noqa: E731
    mesh = {"uniform": refine, "local": local, "graded": graded}[way](root)
    assert_conforming(mesh)
    ends = mesh.points[mesh.topology.vertices(1, mesh.topology.exterior_facets)]
    assert np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).sum() == pytest.approx(10)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["interval", "triangle", "mixed2"])
def test_thirty_levels_of_grading_keep_all_digits(kind, order):
    root = sample(kind, 2, order, bend)
    centre = vertex_at(root, 0)
    mesh = split_at(split_at(root, [centre], [0.15] * 20), [centre], [0.15] * 10)
    assert_conforming(mesh)
    measures = cell_measures(mesh)
    assert measures.sum() == pytest.approx(cell_measures(root).sum(), rel=1e-13)
    # The innermost cells are those of a level where the map is already affine, scaled.
    coarse = split_at(root, [centre], [0.15] * 17)
    expected = cell_measures(coarse).min() * 0.15 ** (13 * mesh.dim)
    assert measures.min() == pytest.approx(expected, rel=1e-11, abs=0)
    for each in (mesh, refine(mesh), refine(mesh, [measures.argmin()])):
        cells, reference = random_points(each, 300)
        found, there = each.locate(positions(each, cells, reference))
        np.testing.assert_array_equal(found, cells)
        np.testing.assert_allclose(there, reference, atol=1e-9)


def test_grading_away_from_the_origin():
    root = create_unit_square(2, 2).mapped(lambda x: x + 3)
    mesh = split_at(root, [vertex_at(root, [3.5, 3.5])], [0.5] * 30)
    assert mesh.num_cells == 8 + 6 * 2 * 30
    assert cell_measures(mesh).min() == pytest.approx(0.125 * 0.25**30, rel=1e-13, abs=0)
    deeper = split_at(root, [vertex_at(root, [3.5, 3.5])], [0.1] * 30)
    assert 1e-12 < deeper.cell_diameters.min() < 1e-10  # the coordinates resolve no more
    assert_conforming(deeper)


def test_grading_at_neighbouring_vertices():
    mesh = split_at(create_interval(1), [0, 1], [0.5, 0.1])
    np.testing.assert_allclose(np.sort(mesh.points[:, 0]), [0, 0.025, 0.25, 0.5, 0.75, 0.975, 1])
    root = disc(7, order=2)
    mesh = split_at(root, np.arange(8), [0.3] * 4)
    assert_conforming(mesh)
    assert cell_measures(mesh).sum() == pytest.approx(cell_measures(root).sum(), rel=1e-13)


def test_bad_requests_are_refused():
    mesh = create_unit_square(1, 1)
    assert refine(mesh, []) is mesh and to_simplices(mesh) is mesh
    for marked in ([2], [-1], [0.5], [True]):
        with pytest.raises(MeshError, match="cell numbers from 0 to 1"):
            refine(mesh, marked)
    with pytest.raises(MeshError, match="between 0 and 1"):
        split_at(mesh, [0], [1.0])
    with pytest.raises(MeshError, match="1D or 2D"):
        split_at(create_unit_cube(1, 1, 1), [0], [0.5])
