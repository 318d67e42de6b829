"""Generators, clean-up and validation, topology and places."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_samples import (
    TYPES,
    bend,
    cell_measures,
    cells_of,
    count_entities,
    entity_centres,
    random_points,
    sample,
    slit_square,
    with_order,
)

from pgkinn_ufl.errors import MeshError, PGKinnWarning
from pgkinn_ufl.mesh.build import RawCells, RawGroup, build_mesh
from pgkinn_ufl.mesh.generators import (
    create_box,
    create_interval,
    create_rectangle,
    create_unit_cube,
    create_unit_square,
)
from pgkinn_ufl.mesh.reference import reference_nodes
from pgkinn_ufl.mesh.topology import (
    connected_components,
    interior_facets,
    set_keys,
)

SQUARE = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
HALVES = np.array([[0, 1, 3], [0, 3, 2]])


def built(points, kind, cells, order=1, numbers=None):
    return build_mesh(np.array(points, float), [RawCells(kind, order, np.array(cells), numbers)])


@pytest.fixture(scope="module")
def tagged():
    cells = [
        RawCells("triangle", 1, HALVES),
        RawCells("triangle", 1, HALVES[:1, ::-1]),
        RawCells("interval", 1, np.array([[2, 0], [0, 1], [0, 3], [1, 2], [0, 2]])),
        RawCells("point", 1, np.array([[3], [4]])),
    ]
    groups = [
        RawGroup(2, 1, "steel", [(0, [0, 1])]),
        RawGroup(2, 7, None, [(1, [0])]),
        RawGroup(1, 1, "left", [(2, [0, 4])]),
        RawGroup(1, 2, "fixed", [(2, [0, 1])]),
        RawGroup(0, 7, "fixed", [(3, [0])]),
        RawGroup(1, 3, "seam", [(2, [2])]),
        RawGroup(1, 4, "<b>&", []),
        RawGroup(1, 5, "astray", [(2, [1, 3])]),
        RawGroup(0, 6, "loose", [(3, [1])]),
    ]
    return build_mesh(np.vstack([SQUARE, [3, 3]]), cells, groups)


@pytest.mark.parametrize("kind", TYPES[:5])
def test_generators_fill_the_box_and_tag_its_sides(kind):
    low, high, n = np.array([-1, 0.1, 2]), np.array([2, 0.7, 7]), (3, 2, 4)
    if kind == "interval":
        mesh = create_interval(3, (-1, 2))
    elif kind in ("triangle", "quadrilateral"):
        mesh = create_rectangle((low[:2], high[:2]), n[:2], kind)
    else:
        mesh = create_box((low, high), n, kind)
    dim = mesh.dim
    assert cell_measures(mesh).sum() == pytest.approx(np.prod((high - low)[:dim]))
    np.testing.assert_array_equal(mesh.bounding_box, [low[:dim], high[:dim]])
    names = ["left", "right", "bottom", "top", "back", "front"][: 2 * dim]
    for number, name in enumerate(names):
        centres = entity_centres(mesh, dim - 1, mesh.select_facets(name))
        np.testing.assert_allclose(centres[:, number // 2], (low, high)[number % 2][number // 2])
        np.testing.assert_array_equal(mesh.select_facets(number + 1), mesh.select_facets(name))
    np.testing.assert_array_equal(mesh.select_facets(names), mesh.select_facets("boundary"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: create_interval(0), "at least 1"),
        (lambda: create_unit_square(2.5, 2), "whole number"),
        (lambda: create_rectangle(((0, 0), (1, 1)), 3), "each axis"),
        (lambda: create_unit_square(2, 2, "quad"), "'quadrilateral'"),
        (lambda: create_unit_cube(10**4, 10**4, 10**4), "at most"),
        (lambda: create_interval(2, (1, 0)), "beyond the first"),
        (lambda: create_box(((0, 0), (1, 1)), (1, 1, 1)), "two finite corners"),
        (lambda: create_interval(2, (0, np.inf)), "two finite corners"),
    ],
)
def test_generators_refuse(call, message):
    with pytest.raises(MeshError, match=message):
        call()


@pytest.mark.parametrize("kind", TYPES)
def test_topology_has_the_euler_characteristic_of_a_ball(kind):
    mesh = sample(kind, 3, warp=bend)
    assert sum((-1) ** dim * count_entities(mesh, dim) for dim in range(mesh.dim + 1)) == 1
    inner = interior_facets(mesh)
    assert len(inner) + len(mesh.topology.exterior_facets) == count_entities(mesh, mesh.dim - 1)
    sides = [entity_centres(mesh, mesh.dim - 1, inner[:, side]) for side in (0, 1)]
    np.testing.assert_allclose(*sides, atol=1e-14)
    assert connected_components(mesh)[0] == connected_components(mesh, "facets")[0] == 1


def test_keys_of_large_numbers_do_not_overflow():
    rows = np.random.default_rng(0).integers(3, size=(300, 4)) * (2**32 - 1) - 1
    expected = np.unique(np.sort(rows), axis=0, return_inverse=True)[1]
    np.testing.assert_array_equal(np.unique(set_keys(rows), return_inverse=True)[1], expected)


@pytest.mark.parametrize("kind", TYPES[:7])
def test_derivatives_of_the_geometry_match_differences(kind):
    mesh = sample(kind, 1, 3, bend)
    cells, reference = random_points(mesh, 5)
    reference = reference[:, None]
    jacobian, hessian = (
        mesh.geometry(0, cells, reference)[1],
        mesh.geometry_hessian(0, cells, reference),
    )
    for axis, step in enumerate(1e-6 * np.eye(mesh.dim)):
        ahead, behind = (mesh.geometry(0, cells, reference + s) for s in (step, -step))
        np.testing.assert_allclose((ahead[0] - behind[0]) / 2e-6, jacobian[..., axis], atol=1e-7)
        np.testing.assert_allclose((ahead[1] - behind[1]) / 2e-6, hessian[..., axis], atol=1e-6)


def test_unused_nodes_and_repeated_cells_are_dropped(tagged):
    assert tagged.num_cells == 2
    np.testing.assert_array_equal(tagged.bounding_box, [[0, 0], [1, 1]])
    assert tagged.select_cells(7).tolist() == tagged.select_cells("7").tolist() == [0]
    assert tagged.select_cells(("steel", 7)).tolist() == [0, 1]
    assert built([*SQUARE, [np.nan, 0]], "triangle", HALVES).points.shape == (4, 2)


def test_constant_coordinates_are_dropped():
    assert built(np.column_stack([SQUARE, np.full(4, 2.5)]), "triangle", HALVES).dim == 2
    assert built([[0, 1, 2], [3, 1, 2]], "interval", [[1, 0]]).points.tolist() == [[0], [3]]


@given(st.sampled_from(["triangle", "tetrahedron"]), st.integers(-30, 30), st.integers(0, 99))
def test_any_orientation_at_any_scale_is_accepted(kind, exponent, seed):
    points, cells = cells_of(kind, 2)
    shuffled = np.random.default_rng(seed).permuted(cells[kind], axis=1)
    mesh = built((points + 1e6) * 10.0**exponent, kind, shuffled)
    assert cell_measures(mesh).sum() / 10.0 ** (exponent * mesh.dim) == pytest.approx(1)


def test_thin_cells_and_quarter_points_are_accepted():
    needles = create_unit_cube(2, 2, 2).mapped(lambda x: x * np.array([[1], [1e-8], [1e-8]]))
    assert cell_measures(needles).sum() / 1e-16 == pytest.approx(1)
    nodes = reference_nodes("triangle", 2)
    nodes[4:] /= 2
    assert cell_measures(built(nodes, "triangle", [range(6)], 2)) == pytest.approx(0.5)


def _bulged():
    nodes = reference_nodes("triangle", 2)
    nodes[5] = 0.5, 0.4
    return nodes


TETRAHEDRON = np.vstack([np.zeros(3), np.eye(3)])
FACES = [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("points", "kind", "cells", "message"),
    [
        ([*SQUARE, [2, 0]], "triangle", [[0, 1, 3], [0, 1, 4]], "Cell 41 of .* degenerate"),
        (SQUARE, "quadrilateral", [[0, 1, 3, 2]], "Cell 40 .* tangled"),
        ([*SQUARE[:3], [0.4, 0.4]], "quadrilateral", [range(4)], "Cell 40 .* tangled"),
        (SQUARE, "quadrilateral", [[0, 1, 2, 2]], "Cell 40 .* degenerate"),
        (SQUARE, "triangle", [[0, 0, 0]], "Cell 40 .* degenerate"),
        (_bulged(), "triangle", [range(6)], "Cell 40 .* tangled"),
        (SQUARE, "triangle", [[0, 1, 2], [0, 1, 3]], "Cells 40, 41 .* overlap"),
        ([*SQUARE, [0, -1]], "triangle", [[0, 1, 2], [0, 1, 4], [0, 1, 3]], "overlap"),
        ([[0], [1], [0.5]], "interval", [[0, 1], [1, 2]], "Cells 40, 41 .* overlap"),
        ([*TETRAHEDRON, [0.1] * 3], "tetrahedron", [range(4), range(1, 5)], "overlap"),
        ([*SQUARE[:3], [np.inf, 0]], "triangle", HALVES, "finite"),
        (SQUARE, "triangle", [[0, 1, 4]], "not among"),
        (SQUARE, "tetrahedron", [range(4)], "only 2 coordinates"),
        (SQUARE[:, [0, 1, 0]], "triangle", HALVES, "tilted plane"),
        (TETRAHEDRON, "triangle", FACES[:2], "curved surface"),
        (TETRAHEDRON, "triangle", FACES, "Only the boundary.*Physical Volume"),
        (SQUARE, "interval", [[0, 1], [1, 3]], "Only the boundary.*Physical Surface"),
        (SQUARE, "point", [[0]], "no cells"),
    ],
)
def test_bad_meshes_are_refused(points, kind, cells, message, scale):
    order = 2 if len(cells[0]) == 6 else 1
    with pytest.raises(MeshError, match=message):
        built(scale * np.array(points), kind, cells, order, 40 + np.arange(len(cells)))


@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron", "prism"])
def test_a_folded_layer_is_refused(kind):
    with pytest.raises(MeshError, match="overlap"):
        sample(kind, warp=lambda x: np.where(x == 1, [0.25, 1, 1][: x.shape[1]], x))


@pytest.mark.parametrize("kind", TYPES[:5])
@pytest.mark.parametrize("gap", [0, 0.01])
def test_bodies_that_touch_give_a_warning(kind, gap):
    (first, a), (second, b) = cells_of(kind, 2), cells_of(kind, 3)
    points = np.vstack([first, second + (1 + gap) * np.eye(first.shape[1])[0]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mesh = built(points, kind, np.vstack([a[kind], b[kind] + len(first)]))
    assert connected_components(mesh)[0] == 2
    assert ["share no nodes" in str(w.message) for w in caught] == [True] * (gap == 0)


@pytest.mark.filterwarnings("error")
def test_a_slit_gives_no_warning_and_has_two_faces():
    assert len(slit_square().select_facets(lambda x: x[1] == 0)) == 4


def test_triangles_against_a_quadrilateral_give_a_warning():
    points, cells = cells_of("hexahedron", 1)
    cells["tetrahedron"] = np.array([[4, 5, 6, 8], [5, 7, 6, 8]])
    with pytest.warns(PGKinnWarning) as caught:
        with_order(np.vstack([points, [0.5, 0.5, 2]]), cells, 1)
    assert "pyramids" in str(caught[0].message)


def test_a_tag_in_two_dimensions(tagged):
    assert tagged.select_cells(1).tolist() == [0, 1]
    assert entity_centres(tagged, 1, tagged.select_facets("1")).tolist() == [[0, 0.5]]
    sizes = {
        where: {dim: len(rows) for dim, rows in tagged.select_constrained(where).items()}
        for where in (1, "fixed", "seam", "steel", ("left", "fixed"), "boundary")
    }
    assert list(sizes.values()) == [{1: 1}, {1: 2, 0: 1}, {1: 1}, {2: 2}, {1: 2, 0: 1}, {1: 4}]


def test_a_record_of_the_groups_is_a_place(tagged):
    by_key = {(group.dim, group.id): group for group in tagged.groups}
    np.testing.assert_array_equal(tagged.select_cells(by_key[2, 7]), tagged.select_cells(7))
    np.testing.assert_array_equal(tagged.select_facets(by_key[1, 1]), tagged.select_facets("left"))
    assert list(tagged.select_constrained(by_key[0, 7])) == [0]  # its name has edges too
    with pytest.raises(MeshError, match="no group"):
        create_unit_square(1, 1).select_cells(by_key[2, 1])


def test_a_group_named_boundary_wins():
    cells = [RawCells("triangle", 1, HALVES), RawCells("interval", 1, np.array([[0, 1]]))]
    mesh = build_mesh(SQUARE, cells, [RawGroup(1, 1, "boundary", [(1, [0])])])
    assert (len(mesh.select_facets("boundary")), len(mesh.select_facets(None))) == (1, 4)


def test_a_predicate_constrains_the_largest_entities_that_it_spans():
    mesh = create_unit_cube(2, 2, 2, "hexahedron")
    for predicate, expected in [
        (lambda x: x[0] == 0, {2: 4}),
        (lambda x: x[0] == 0.5, {2: 4}),
        (lambda x: (x[0] == 0.5) & (x[1] == 0), {1: 2}),
        (lambda x: (x == 0.5).all(axis=0), {0: 1}),
    ]:
        found = mesh.select_constrained(predicate)
        assert {dim: len(rows) for dim, rows in found.items()} == expected
        assert all(predicate(entity_centres(mesh, d, rows).T).all() for d, rows in found.items())


@pytest.mark.parametrize(
    ("method", "where", "message"),
    [
        ("facets", "Left", r"'left' \(1\).*'steel' \(1\), 7. Did you mean 'left'"),
        ("facets", 99, "no group 99"),
        ("facets", "<b>&", "Mesh.SaveAll"),
        ("facets", "steel", "group of cells.*dx"),
        ("cells", "left", "group of edges.*ds"),
        ("cells", "boundary", "ds"),
        ("facets", "seam", "interior facet"),
        ("constrained", 7, "ambiguous"),
        ("constrained", "loose", "1 point that no cell"),
        ("facets", lambda x: x[0] == x[1], "selects no boundary facet"),
        ("cells", lambda x: x[0] < 0.5, "selects no cell"),
        ("constrained", lambda x: x[0] > 5, "true at 0 of 4"),
        ("facets", lambda x: x[0], "booleans"),
        ("facets", lambda x: x[:, 0] == 0, "booleans"),
        ("facets", lambda x: x[0] == 0 and x[1] == 0, "booleans"),
        ("facets", (), "empty"),
        ("facets", 1.5, "got a float"),
        ("facets", True, "got a bool"),
    ],
)
def test_bad_places_are_refused(tagged, method, where, message):
    with pytest.raises(MeshError, match=message):
        getattr(tagged, f"select_{method}")(where)


def test_a_group_partly_off_the_cells_warns(tagged):
    with pytest.warns(PGKinnWarning, match="1 edge that no cell"):
        assert len(tagged.select_facets("astray")) == 1


def test_display(tagged):
    assert "2 triangles" in str(tagged) and "steel" in str(tagged)
    assert "&lt;b&gt;&amp;" in tagged._repr_html_() and "<b>" not in tagged._repr_html_()
    assert "No groups" in str(slit_square())
