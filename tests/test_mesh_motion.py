"""Mapped meshes, and meshes as arrays."""

import copy
import json

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_samples import TYPES, bend, cell_measures, entity_centres, sample

from pgkinn_ufl.errors import DataError, MeshError
from pgkinn_ufl.language.algebra import as_vector
from pgkinn_ufl.language.functions import conditional, exp, max_value
from pgkinn_ufl.language.terminals import Constant, FacetNormal, Parameter, SpatialCoordinate
from pgkinn_ufl.mesh.generators import create_interval, create_unit_square
from pgkinn_ufl.mesh.refine import refine, split_at
from pgkinn_ufl.mesh.storage import from_arrays, to_arrays


def test_expressions_and_functions_move_all_nodes():
    mesh = sample("mixed2", order=2)
    x, c = SpatialCoordinate(mesh), Constant(mesh, [5, 1 / 3])
    a, b = sympy.symbols("x y")
    for expr in (
        as_vector([x[0], x[1] + c[1] * x[0] ** 2 * x[1].dx(1)]),
        (a, b + a**2 / 3),
        lambda p: [p[0], p[1] + p[0] ** 2 / 3],
    ):
        moved = mesh.mapped(expr)
        assert moved.groups == mesh.groups and moved.mapping is None and moved.root is moved
        for old, new in zip(mesh.blocks, moved.blocks, strict=True):
            expected = old.nodes[..., 1] + old.nodes[..., 0] ** 2 / 3
            np.testing.assert_allclose(new.nodes[..., 1], expected, rtol=0, atol=3e-16)


def test_a_scalar_maps_an_interval():
    mesh = create_interval(2)
    t = SpatialCoordinate(mesh)[0]
    expr = conditional(t < 0.2, t, exp(t)) + max_value(t, 0.75)
    np.testing.assert_allclose(mesh.mapped(expr).points[:, 0], [0.75, np.e**0.5 + 0.75, np.e + 1])
    assert mesh.mapped(lambda x: x[0] ** 2).points[:, 0].tolist() == [0, 0.25, 1]


def test_parameters_give_a_family_of_meshes():
    mesh = create_unit_square(2, 2)
    x, length = SpatialCoordinate(mesh), Parameter("the length", (1, 3))
    family = mesh.mapped(as_vector([length * x[0], x[1]]))
    np.testing.assert_array_equal(family.points, mesh.points)
    assert refine(family).mapping == family.mapping is not None
    twice = family.mapped(2 * SpatialCoordinate(family))
    for each, scale in ((family, 1), (refine(family), 1), (twice, 2)):
        moved = each.at({"the length": 2.5})
        assert moved.mapping is None
        assert cell_measures(moved).sum() == pytest.approx(2.5 * scale**2)
        right = entity_centres(moved, 1, moved.select_facets("right"))
        np.testing.assert_allclose(right[:, 0], 2.5 * scale)
        assert moved.groups[1].size == len(right)
    with pytest.raises(MeshError, match="'the length'"):
        family.at({"width": 2})


def test_bad_maps_are_refused():
    mesh = create_unit_square(4, 4)
    x, mu = SpatialCoordinate(mesh), Parameter("mu", (0, 2))
    for expr, message in [
        (x[0], "length 2"),
        ("xy", "length 2"),
        (x + FacetNormal(mesh), r"holds n\["),
        (as_vector([x[0], 0]), "degenerate"),
        (as_vector([abs(x[0] - 0.5), x[1]]), "overlap"),
        (as_vector([1 / x[0], x[1]]), "finite"),
        (as_vector([x[0] - mu * x[0] ** 2, x[1]]), "mu = "),
        (lambda p: p.T, r"shape \(2, n\)"),
        (lambda p: 1j * p, "real"),
    ]:
        with pytest.raises(MeshError, match=message):
            mesh.mapped(expr)


def assert_same(mesh, other):
    assert mesh.groups == other.groups
    np.testing.assert_array_equal(mesh.points, other.points)
    np.testing.assert_array_equal(mesh.root_cells, other.root_cells)
    np.testing.assert_array_equal(cell_measures(mesh), cell_measures(other))
    for a, b in zip(mesh.blocks, other.blocks, strict=True):
        np.testing.assert_array_equal(a.nodes, b.nodes)
    np.testing.assert_array_equal(*(m.select_constrained("origin")[0] for m in (mesh, other)))


@pytest.mark.parametrize("kind", TYPES)
def test_arrays_restore_a_mesh_to_the_last_bit(kind, tmp_path):
    root = sample(kind, 2, 2 if kind in TYPES[:4] else 1, bend)
    for mesh in (root, split_at(root, [0], [0.3] * 12) if root.dim < 3 else refine(root)):
        arrays, metadata = to_arrays(mesh)
        np.savez(tmp_path / "mesh.npz", **arrays)
        with np.load(tmp_path / "mesh.npz", allow_pickle=False) as stored:
            restored = from_arrays(stored, json.loads(json.dumps(metadata)))
        assert_same(mesh, restored)
        assert_same(mesh.root, restored.root)


SAVED = to_arrays(refine(sample("mixed2", order=2, warp=bend)))
DAMAGE = [
    lambda array: array[1:],
    lambda array: array[..., None],
    lambda array: array.astype(str),
    lambda array: np.full(array.shape, np.nan),
    lambda array: np.full(array.shape, -1),
    lambda array: np.full(array.shape, 10**9),
]


@settings(max_examples=60)
@given(st.sampled_from(sorted(SAVED[0])), st.sampled_from([*DAMAGE, None]))
def test_damaged_arrays_are_refused(name, damage):
    arrays = dict(SAVED[0])
    array = arrays.pop(name)
    if damage:
        arrays[name] = damage(array)
    with pytest.raises(DataError, match="damaged"):
        from_arrays(arrays, SAVED[1])


@pytest.mark.parametrize("junk", [None, 10**6, "x", [[]], {}, 1.5])
def test_damaged_metadata_is_refused(junk):
    for path in (["blocks"], ["blocks", 0, 1], ["root"], ["root", "groups", 0, "size"]):
        metadata = owner = copy.deepcopy(SAVED[1])
        for key in path[:-1]:
            owner = owner[key]
        owner[path[-1]] = junk
        with pytest.raises(DataError, match="damaged"):
            from_arrays(SAVED[0], metadata)
