"""Small meshes of every cell type, and measures of them that use only their geometry."""

import basix
import numpy as np

from pgkinn_ufl.mesh.build import RawCells, RawGroup, build_mesh
from pgkinn_ufl.mesh.generators import create_interval, create_unit_cube, create_unit_square
from pgkinn_ufl.mesh.reference import reference_nodes, tabulate

TYPES = [
    *("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism", "pyramid"),
    *("mixed2", "mixed3"),
]


def cells_of(kind, n):
    """Points, and the vertices of cells by type, that fill the unit box."""
    if kind in ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"):
        if kind == "interval":
            mesh = create_interval(n)
        elif kind in ("triangle", "quadrilateral"):
            mesh = create_unit_square(n, n, kind)
        else:
            mesh = create_unit_cube(n, n, n, kind)
        return mesh.points, {kind: mesh.blocks[0].vertices}
    if kind == "mixed2":
        points, cells = cells_of("quadrilateral", n)
        quads = cells["quadrilateral"]
        triangles = quads[1::2][:, [[0, 1, 2], [1, 3, 2]]].reshape(-1, 3)
        return points, {"quadrilateral": quads[::2], "triangle": triangles}
    points, cells = cells_of("hexahedron", n)
    hexes = cells["hexahedron"]
    if kind == "prism":
        return points, {kind: hexes[:, [[0, 1, 2, 4, 5, 6], [1, 3, 2, 5, 7, 6]]].reshape(-1, 6)}
    cut, whole = (hexes, hexes[:0]) if kind == "pyramid" else (hexes[::2], hexes[1::2])
    faces = cut[:, basix.topology(basix.CellType.hexahedron)[2]].reshape(-1, 4)
    pyramids = np.column_stack([faces, len(points) + np.arange(len(cut)).repeat(6)])
    points = np.vstack([points, points[cut].mean(axis=1)])
    if kind == "pyramid":
        return points, {kind: pyramids}
    tetrahedra = pyramids[0, [[0, 1, 2, 4], [1, 3, 2, 4]]]  # its base is on the boundary
    return points, {"hexahedron": whole, "pyramid": pyramids[1:], "tetrahedron": tetrahedra}


def with_order(points, cells, order, warp=None, groups=(), extra=()):
    clouds, raw = [points], []
    for kind, vertices in cells.items():
        inner = reference_nodes(kind, order)[vertices.shape[1] :]
        added = np.empty((0, points.shape[1]))
        if len(inner):
            added = (tabulate(kind, 1, inner)[0] @ points[vertices]).reshape(-1, points.shape[1])
        numbers = sum(map(len, clouds)) + np.arange(len(added)).reshape(len(vertices), len(inner))
        raw.append(RawCells(kind, order, np.hstack([vertices, numbers])))
        clouds.append(added)
    cloud = np.vstack(clouds)
    return build_mesh(warp(cloud) if warp else cloud, [*raw, *extra], groups)


def bend(x):
    """A map of the unit box that keeps its sides x = 0 and y = 0 in place."""
    return x * (1 + 0.15 * np.roll(x, 1, axis=1) + 0.1 * np.sin(2 * x.sum(axis=1, keepdims=True)))


def sample(kind, n=2, order=1, warp=None, seed=0):
    """The unit box with shuffled vertex numbers; the group "origin" is that point."""
    points, cells = cells_of(kind, n)
    new = np.random.default_rng(seed).permutation(len(points))
    cells = {name: new[vertices] for name, vertices in cells.items()}
    group = RawGroup(0, 1, "origin", [(len(cells), np.array([0]))])
    origin = RawCells("point", 1, new[:1, None])
    return with_order(points[np.argsort(new)], cells, order, warp, [group], [origin])


def slit_square(n=4):
    """The square (-1, 1)^2, cut along y = 0 for x < 0."""
    points, cells = cells_of("triangle", n)
    points, vertices = 2 * points - 1, cells["triangle"].copy()
    on_slit = (points[:, 1] == 0) & (points[:, 0] < 0)
    below = points[vertices][:, :, 1].mean(axis=1) < 0
    vertices[below] += len(points) * on_slit[vertices[below]]
    return build_mesh(np.vstack([points, points]), [RawCells("triangle", 1, vertices)])


def disc(sides, order=1):
    """The unit disc as a fan, with its boundary nodes on the circle."""
    angles = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    rim = np.arange(sides)
    fan = np.column_stack([np.full(sides, sides), rim, np.roll(rim, -1)])

    def to_circle(x):
        radii = np.linalg.norm(x, axis=1, keepdims=True)
        return x / np.where(radii > 0.99 * np.cos(np.pi / sides), radii, 1)

    return with_order(points, {"triangle": fan}, order, to_circle)


def cell_measures(mesh):
    parts = []
    for index, block in enumerate(mesh.blocks):
        degree = mesh.dim * block.order + 2
        points, weights = basix.make_quadrature(basix.CellType[block.cell_type], degree)
        jacobians = mesh.geometry(index, np.arange(len(block)), points)[1]
        parts.append(abs(np.linalg.det(jacobians)) @ weights)
    return np.concatenate(parts)


def entity_centres(mesh, dim, rows):
    centres = np.empty((len(rows), mesh.dim))
    for block, own, cells in mesh.by_block(rows[:, 0]):
        kind = basix.CellType[block.cell_type]
        local = np.array([basix.geometry(kind)[e].mean(axis=0) for e in basix.topology(kind)[dim]])
        centres[own] = block.geometry(cells, local[rows[own, 1], None])[0][:, 0]
    return centres


def positions(mesh, cells, reference):
    x = np.full(reference.shape, np.nan)
    for block, rows, local in mesh.by_block(cells):
        x[rows] = block.geometry(local, reference[rows, None])[0][:, 0]
    return x


def random_points(mesh, count, seed=0):
    """Cells, and reference coordinates inside them."""
    rng = np.random.default_rng(seed)
    cells, reference = rng.integers(mesh.num_cells, size=count), np.empty((count, mesh.dim))
    for block, rows, _ in mesh.by_block(cells):
        corners = basix.geometry(basix.CellType[block.cell_type])
        reference[rows] = rng.dirichlet(np.full(len(corners), 0.7), len(rows)) @ corners
    return cells, reference


def count_entities(mesh, dim):
    return len(mesh.topology.once(dim, mesh.topology.rows(dim)))
