"""What was computed for one problem must not pass for the answer to the next."""

import copy

import numpy as np
import pytest
import torch

import pgkinn_ufl as pg
from pgkinn_ufl import as_vector, conditional, diff, dx, sin

MESH = pg.create_interval(4)
X = pg.SpatialCoordinate(MESH)[0]
U, V = pg.functionspace(MESH, pg.KAN()), pg.functionspace(MESH, ("Lagrange", 4))
CELLS = pg.functionspace(MESH, ("DG", 0))
v = pg.TestFunction(V)
ENDS = pg.dirichletbc(X, "boundary", U)
MU = pg.Parameter("mu", (1, 2))


def rod(u, k=1):
    return (k * u.dx(0) * v.dx(0) - v) * dx == 0


def stiffer_from(place):
    return conditional(place > X, 1, 10)


def solved(k=1, u=None, **settings):
    u = pg.Function(U, name="u") if u is None else u
    return pg.solve(rod(u, k), u, bcs=ENDS, progress=False, **settings)


def error(u, k=1, parameters=None):
    reference = pg.solve_fem(rod(u, k), u, bcs=ENDS, degree=8, parameters=parameters)
    return pg.relative_error(u, reference, "H1", parameters)


@pytest.fixture(scope="module")
def split():
    u = solved(stiffer_from(0.5))
    assert len(u.report.features) == 2
    return u


@pytest.fixture(scope="module")
def surrogate():
    return solved(MU)


def test_a_network_split_by_region_is_not_torn_by_other_regions(split):
    u = pg.Function(U)
    for k in (1, stiffer_from(0.25), stiffer_from(0.25) * (1 + u**2)):
        u.interpolate(split)
        assert solved(k, u).report.converged and error(u, k) < 2e-3
    assert error(solved(MU, split.copy()), MU, {"mu": 1.3}) < 2e-3


def test_the_same_regions_keep_the_network(split, tmp_path):
    split.save(tmp_path / "u.npz")
    u = pg.load(tmp_path / "u.npz", MESH)
    pg.Problem(rod(u, stiffer_from(0.5)), u, bcs=pg.dirichletbc(X, "boundary", u))
    assert u([0.3]) == split([0.3])


def test_other_formulations_do_not_tear_a_split_network(split):
    u, w, exact = split.copy(), split.copy(), X + X * (1 - X) / 2
    pg.minimize((u.dx(0) ** 2 / 2 - u) * dx, u, bcs=ENDS, progress=False)
    pg.collocate(w.dx(0).dx(0) + 1, w, bcs=ENDS, tol=1e-5, progress=False)
    assert max(pg.relative_error(each, exact) for each in (u, w)) < 1e-3


def test_a_problem_follows_an_interface_and_a_network_that_were_changed(split):
    u, place = pg.Function(U), pg.Constant(MESH, 2.0)
    k = stiffer_from(place)
    problem = pg.Problem(rod(u, k), u, bcs=ENDS, progress=False)
    for place.value, start in ((2.0, split), (0.25, u), (0.25, 0), (0.75, u)):
        u.interpolate(start)
        assert problem.solve().report.converged and error(u, k) < 2e-3


def test_a_problem_follows_a_switch_in_time():
    u, t, switch = pg.Function(U), pg.Parameter("t", (0, 1)), pg.Constant(MESH, 0.5)
    F = ((diff(u, t) - conditional(t < switch, 1, 0)) * v + u.dx(0) * v.dx(0)) * dx
    problem = pg.Problem(F == 0, u, bcs=pg.initial_condition(0, t, u), progress=False)
    for switch.value in (0.5, 0.499, 2.0):
        assert abs(problem.solve()([0.5], {"t": 1}) - min(switch.value, 1)) < 1e-5


def test_a_problem_in_time_follows_an_interface():
    u, t, k = pg.Function(U), pg.Parameter("t", (0, 1)), pg.Function(CELLS).interpolate(1)
    F = (diff(u, t) * v + k * u.dx(0) * v.dx(0) - t * v) * dx
    bcs = [pg.dirichletbc(0, "boundary", u), pg.initial_condition(0, t, u)]
    problem = pg.Problem(F == 0, u, bcs=bcs, tol=1e-2, max_iterations=6, progress=False)
    k.interpolate(stiffer_from(0.5))
    assert problem.solve().report.converged and len(u.report.features) == 2


def test_a_problem_refuses_an_input_that_has_come_to_jump():
    place = pg.Constant(MESH, 2.0)
    u = pg.Function(pg.functionspace(MESH, pg.KAN(inputs=[X * stiffer_from(place)])))
    problem = pg.Problem(rod(u), u, bcs=pg.dirichletbc(0, "boundary", u))
    place.value = 0.5
    with pytest.raises(pg.FormError, match="jumps"):
        problem.solve()


def test_a_coarse_mesh_integrates_fine_fields():
    u = solved().interpolate(sin(90 * X))
    assert pg.assemble_scalar(u**2 * dx) == pytest.approx(0.5 - np.sin(180) / 360, rel=1e-5)
    stripes = pg.Function(pg.functionspace(pg.create_interval(64), ("DG", 0)))
    stripes.interpolate(lambda x: np.floor(64 * x[0]) % 2)
    assert pg.assemble_scalar(stripes * dx(MESH)) == pytest.approx(0.5)


def test_a_torch_loop_outdates_the_report_and_the_correction():
    u = pg.Function(U)
    problem = pg.Problem(rod(u), u, bcs=ENDS, progress=False)
    kept = problem.solve().copy()
    with torch.no_grad():
        for weights in problem.parameters():
            weights *= 2
    assert u.copy().report is None and u.report is None and kept.report.converged
    with pytest.raises(pg.SolveError, match="until its values are changed"):
        u.corrected()
    u.interpolate(sin(30 * X))  # a larger network
    problem.loss().backward()
    assert all(weights.grad is not None for weights in u.module.parameters())


def test_a_fit_drops_the_correction_of_an_earlier_solve():
    u, points = solved(), np.linspace(0, 1, 60)
    pg.solve([], u, data=pg.Observation(u, points, points), progress=False)
    with pytest.raises(pg.SolveError, match="no error estimate"):
        u.corrected()


def test_copies_are_independent(split):
    point = torch.tensor([[0.3]], dtype=torch.float64)
    value = split([0.3])
    copy.copy(split).interpolate(0)
    module = copy.deepcopy(split.module)
    with torch.no_grad():
        for weights in module.parameters():
            weights *= 2
    assert split([0.3]) == value and module(point).item() == pytest.approx(2 * value[0])


def test_a_surrogate_is_not_trained_over_other_parameters(surrogate):
    for k in (1, MU * pg.Parameter("nu", (1, 2)), pg.Parameter("mu", (1, 5))):
        with pytest.raises(pg.FormError, match=r"was trained over mu in .* interpolate"):
            solved(k, surrogate)
    start = pg.Function(U).interpolate(surrogate, parameters={"mu": 2})
    assert start([0.5]) == pytest.approx(0.5625, rel=1e-3)


def test_interpolation_from_a_moving_mesh_reads_the_moved_points():
    moving = MESH.mapped(as_vector([MU * X]))
    unmoved = pg.Function(pg.functionspace(moving, ("Lagrange", 1))).interpolate(lambda x: x[0])
    assert pg.Function(V).interpolate(unmoved, {"mu": 2})([0.5]) == pytest.approx(0.25)


def test_interpolation_into_parts_and_from_nested_sequences():
    element = pg.mixed_element([("Lagrange", 1, (2, 2)), pg.KAN((2,))])
    w = pg.Function(pg.functionspace(MESH, element)).interpolate(lambda x: (1, 2, 3, 4, 5, 6))
    w.sub(0).interpolate(lambda x: [[x[0], 0], [7, -x[0]]])
    w.sub(1).sub(1).interpolate(X**2)
    expected = [[0.5, 0, 7, -0.5, 5, 0.25]]
    assert w([0.5]) == pytest.approx(np.array(expected))
    assert w.module(torch.tensor([[0.5]])).detach().numpy() == pytest.approx(np.array(expected))


def test_an_observation_cannot_be_changed_and_masked_points_are_gaps():
    points = np.ma.masked_equal([0.1, 0.0, 0.3], 0.0)
    data = pg.Observation(pg.Function(U), points, [1, 2, 3])
    assert data.values.tolist() == [1, 3] and not data.values.flags.writeable
    with pytest.raises(pg.DataError, match="new Observation"):
        data.values = 2 * data.values


APERIODIC = pg.functionspace(MESH, pg.KAN(inputs=[X]), periodic="x")
FAMILY = pg.functionspace(MESH, pg.KAN(inputs=[X, MU]))
REFUSALS = {
    "cannot cover its range": lambda _: pg.Function(FAMILY).interpolate(X * MU, {"mu": 1}),
    "holds a state": lambda u: pg.solve(rod(u), u, bcs=pg.dirichletbc(2 * u + 1, "left", u)),
    "differentiates": lambda _: pg.solve_fem(rod(d := pg.Function(CELLS)), d),
    "only by jumps": lambda _: pg.minimize((d := pg.Function(CELLS)).dx(0) ** 2 * dx, d),
    "opposite sides": lambda _: pg.collocate((w := pg.Function(APERIODIC)) - X, w),
    "no value at a point": lambda u: pg.Observation(u * pg.FacetNormal(MESH)[0], [1], [1]),
    "solution is not finite": lambda _: pg.relative_error(pg.ln(X - 0.5), X),
    "torch.stack": lambda u: u([torch.ones(1, requires_grad=True)]),
    "needs symbols": lambda u: u.to_sympy("x"),
    "real numbers": lambda u: u.interpolate(lambda x: [x[0], x[0][:1]]),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals(words):
    with pytest.raises(pg.PGKinnError, match=words):
        REFUSALS[words](pg.Function(U))


def test_parts_of_a_mixed_element_with_one_vector():
    mesh = pg.create_unit_square(2, 2)
    f = pg.Function(pg.functionspace(mesh, pg.mixed_element([("Lagrange", 1, (2,))])))
    (vector,) = f.interpolate([3, 4]).split()
    assert [part([[0.5, 0.5]])[0] for part in vector.split()] == pytest.approx([3, 4])
    assert pg.assemble_scalar(vector.sub(1) * pg.ds({"left", "top"})) == pytest.approx(8)


def test_finite_elements_keep_each_unknown_periodic_or_not():
    mesh = pg.create_interval(4, (0, 1))
    (x,), line = pg.SpatialCoordinate(mesh), ("Lagrange", 1)
    W = pg.functionspace(mesh, pg.mixed_element([line, line]), periodic="x")
    V = pg.functionspace(mesh, line)
    w, u, q, v = pg.Function(W), pg.Function(V), pg.TestFunction(W), pg.TestFunction(V)
    equations = [pg.inner(w - pg.as_vector([1, 2]), q) * pg.dx == 0, (u - x) * v * pg.dx == 0]
    _, uh = pg.solve_fem(equations, [w, u])
    assert uh.copy().interpolate(x)([0, 1]) == pytest.approx([0, 1])
