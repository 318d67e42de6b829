"""Fields and meshes drawn on matplotlib axes. Import this module lazily."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from pgkinn_ufl.compiler.points import Setting
from pgkinn_ufl.io.figures import literal
from pgkinn_ufl.io.sampling import Samples, divisions_for, group_rows, is_cellwise_constant
from pgkinn_ufl.mesh.mesh import Mesh
from pgkinn_ufl.mesh.reference import reference_cell
from pgkinn_ufl.mesh.summary import group_label
from pgkinn_ufl.mesh.topology import incidence_keys

_SURFACE_CELLS = 12_000  # matplotlib sorts and paints 3D faces one by one
_MOST_LINES = 60_000  # more edges than these would only blacken the picture
_MOST_LABELS = 20
_PEAK_AREA = 1e-3  # a peak on less of the area than this does not set the colours
_LIGHT = np.array([0.35, -0.55, 0.76])
_PLAIN = "#e8e8e8"


@dataclass(frozen=True, eq=False)
class Scene:
    """A mesh at some values of the Parameters, moved by a displacement if there is one."""

    mesh: Mesh
    setting: Setting
    displacement: Sequence[sympy.Expr] = ()

    def positions(self, samples: Samples) -> np.ndarray:
        x = samples.coordinates(self.setting)
        return x + samples.values(self.displacement, self.setting) if self.displacement else x

    def visible(self) -> Samples:
        """The cells, or the boundary of a solid."""
        if self.mesh.dim < 3:
            return Samples(self.mesh)
        facets = self.mesh.topology.exterior_facets
        return Samples(self.mesh, 2, facets, divisions_for(len(facets), 2, _SURFACE_CELLS))

    def shapes(self, dim: int, rows: np.ndarray, usual: int = 4000) -> Any:
        """The corners (n, dim + 1, mesh.dim) of small simplices on rows [cell, local entity]."""
        mesh = self.mesh
        bent = self.displacement or mesh.mapping or any(block.order > 1 for block in mesh.blocks)
        samples = Samples(
            mesh, dim, rows, min(divisions_for(len(rows), dim, usual), 12 if bent else 1)
        )
        return self.positions(samples)[samples.simplices()[0]]

    def aspect(self) -> float:
        """The height of its picture over the width."""
        if self.mesh.dim != 2:
            return 0.7 if self.mesh.dim == 1 else 0.9
        outline = self.shapes(1, self.mesh.topology.exterior_facets)
        width, height = np.ptp(np.nan_to_num(outline), axis=(0, 1))
        return float(height / width) if width else 1.0


def draw_curves(ax: Any, scene: Scene, scalars: Sequence[sympy.Expr], labels: list[str]) -> None:
    """On a 1D mesh. A jump or a gap between cells breaks the line."""
    samples = scene.visible()
    x = scene.positions(samples).reshape(scene.mesh.num_cells, -1)
    y = samples.values(scalars, scene.setting).reshape(*x.shape, -1)
    order = np.argsort(x, axis=1) + x.shape[1] * np.arange(len(x))[:, None]
    order = order[np.argsort(x.mean(axis=1))].ravel()
    ends = x.shape[1] * np.arange(1, len(x))
    x, y = x.ravel()[order], y.reshape(x.size, -1)[order]
    for values, label in zip(y.T, labels, strict=True):
        steps = [abs(v[ends] - v[ends - 1]) > 1e-6 * np.ptp(np.nan_to_num(v)) for v in (x, values)]
        breaks = ends[steps[0] | steps[1] & (np.ptp(values) > 1e-12 * abs(values).max())]
        ax.plot(np.insert(x, breaks, np.nan), np.insert(values, breaks, np.nan), label=label)
    ax.set_xlabel("x")
    ax.grid(True, alpha=0.3)


def draw_field(
    ax: Any, scene: Scene, scalars: Sequence[sympy.Expr], scale: Any = None, signed: bool = False
) -> Any:
    """Colour a 2D mesh or a 3D boundary by a scalar or a magnitude; return the colour scale."""
    samples, flat = scene.visible(), is_cellwise_constant(scalars)
    values = samples.values(scalars, scene.setting, centres=flat)
    values = values[:, 0] if len(scalars) == 1 else np.linalg.norm(values, axis=1)
    x, (triangles, small) = scene.positions(samples), samples.simplices()
    at_corners = values[small, None] if flat else values[triangles]
    shown = np.isfinite(at_corners).all(axis=1) & np.isfinite(x[triangles]).all(axis=(1, 2))
    triangles, at_corners = triangles[shown], at_corners[shown]
    if scale is None:
        low, high = _colour_range(at_corners, np.linalg.norm(_normals(x[triangles]), axis=1))
        low, high = (-max(-low, high), max(-low, high)) if signed else (low, high)
        scale = ScalarMappable(Normalize(low, high), "RdBu_r" if signed else "viridis")
    style = {"cmap": scale.cmap, "norm": scale.norm, "rasterized": True}
    if scene.mesh.dim == 3:
        _draw_surface(ax, x[triangles], scale.to_rgba(at_corners.mean(axis=1)))
    else:
        if len(triangles):  # smooth shading is also the fastest way to paint cell data
            corners, numbers = x[triangles].reshape(-1, 2).T, np.arange(triangles.size)
            colours = np.broadcast_to(at_corners, triangles.shape).ravel()
            ax.tripcolor(*corners, numbers.reshape(-1, 3), colours, shading="gouraud", **style)
        _draw_outline(ax, scene)
    shades = scale.norm(at_corners)
    below, above = bool((shades < -0.01).any()), bool((shades > 1.01).any())
    extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    place = [1.12, 0.15, 0.04, 0.7] if scene.mesh.dim == 3 else [1.03, 0, 0.04, 1]
    bar = ax.get_figure().colorbar(scale, cax=ax.inset_axes(place), extend=extend)
    bar.formatter.set_powerlimits((-3, 4))
    bar.ax.yaxis.set_offset_position("left")
    return scale


def _colour_range(values: np.ndarray, areas: np.ndarray) -> tuple[float, float]:
    """The extremes, unless a singularity would leave all the rest in one colour."""
    if not len(values):
        return 0.0, 1.0
    means = values.mean(axis=1)
    order = np.argsort(means)
    covered = np.cumsum(areas[order])
    shares = np.array([_PEAK_AREA, 1 - _PEAK_AREA]) * covered[-1]
    inner_low, inner_high = means[order[np.searchsorted(covered, shares)]]
    low, high, reach = values.min(), values.max(), 3 * (inner_high - inner_low)
    if reach > 0:
        low = inner_low if low < inner_low - reach else low
        high = inner_high if high > inner_high + reach else high
    if high - low <= 1e-12 * abs(high):  # a constant, whose rounding is not worth colours
        return low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(low) or 1)
    return low, high


def _normals(corners: np.ndarray) -> np.ndarray:
    sides = np.pad(corners[:, 1:] - corners[:, :1], ((0, 0), (0, 0), (0, 3 - corners.shape[2])))
    return np.cross(sides[:, 0], sides[:, 1])


def _draw_outline(ax: Any, scene: Scene) -> None:
    facets = scene.mesh.topology.exterior_facets
    if scene.displacement:
        before = Scene(scene.mesh, scene.setting).shapes(1, facets)
        ax.add_collection(LineCollection(before, colors="0.6", linewidths=0.7, zorder=0))
    ax.add_collection(LineCollection(scene.shapes(1, facets), colors="0.15", linewidths=0.6))
    ax.set_aspect("equal")
    ax.use_sticky_edges = False
    ax.margins(0.02)
    ax.autoscale_view()


def _draw_surface(ax: Any, corners: Any, colours: np.ndarray, edges: Any = None) -> None:
    """Lit faces. Triangles, or polygons whose first, second and last corners span them."""
    normals = _normals(np.array([face[[0, len(face) // 3, -(len(face) // 3)]] for face in corners]))
    facing = abs(normals @ _LIGHT) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    colours[:, :3] *= 0.7 + 0.3 * facing[:, None]
    lines = {"edgecolors": colours if edges is None else edges, "linewidths": 0.3}
    ax.add_collection3d(Poly3DCollection(corners, facecolors=colours, rasterized=True, **lines))
    points = np.concatenate(corners)
    low, high = points.min(axis=0), points.max(axis=0)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    ax.set(xlabel="x", ylabel="y", zlabel="z")
    ax.set_box_aspect(high - low, zoom=0.85)
    for axis, share in zip("xyz", (high - low) / (high - low).max(), strict=True):
        ax.locator_params(axis=axis, nbins=max(1, round(4 * share)))


def draw_mesh(ax: Any, scene: Scene) -> None:
    """The cells' edges, and each group in a colour of its own."""
    mesh, palette = scene.mesh, colormaps["tab10"]
    drawn = sorted(
        (i for i, g in enumerate(mesh.groups) if g.size), key=lambda i: -mesh.groups[i].dim
    )
    colours: dict[int, Any] = {index: np.array(palette(n % 10)) for n, index in enumerate(drawn)}
    for index in drawn:
        if mesh.groups[index].dim == mesh.dim > 1:  # pale, so that lines show on top
            colours[index] = 0.35 * colours[index] + 0.65
    if mesh.dim == 3:
        _draw_solid_mesh(ax, scene, colours)
    else:
        edges = mesh.topology.once(1, mesh.topology.rows(1))
        if len(edges) <= _MOST_LINES:
            _draw_entities(ax, scene, 1, edges, "0.45", 0.4)
    handles, labels = [], []
    for index, colour in colours.items():
        group = mesh.groups[index]
        if group.dim < 2 or mesh.dim == 2:
            _draw_entities(ax, scene, group.dim, group_rows(mesh, index), colour, 2.5)
        marker = {0: "o", 1: ""}.get(group.dim, "s")
        handles.append(Line2D([], [], color=colour, marker=marker, lw=2.5 * (group.dim == 1), ms=8))
        labels.append(literal(group_label(group)))
    if mesh.dim == 2:
        _draw_outline(ax, scene)
    elif mesh.dim == 1:
        ends = mesh.topology.rows(0)
        ax.plot(x := scene.shapes(0, ends).ravel(), 0 * x, "|", color="0.2")
        ax.set_yticks([])
    if handles:
        more = f"{_MOST_LABELS} of {len(handles)} groups" if len(handles) > _MOST_LABELS else None
        place = {"loc": "upper left", "bbox_to_anchor": (1.1 if mesh.dim == 3 else 1.01, 1)}
        ax.legend(handles[:_MOST_LABELS], labels[:_MOST_LABELS], title=more, frameon=False, **place)


def _draw_entities(
    ax: Any, scene: Scene, dim: int, rows: np.ndarray, colour: Any, width: float
) -> None:
    shapes = scene.shapes(dim, rows, 20_000)
    shapes = np.pad(shapes, ((0, 0), (0, 0), (0, int(scene.mesh.dim == 1))))
    if dim == 2:
        ax.add_collection(
            PolyCollection([*shapes], facecolors=[colour], antialiased=False, zorder=0)
        )
    else:
        line = np.pad(shapes, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        style = {"color": colour, "lw": width, "solid_capstyle": "round", "zorder": 6 - dim}
        ax.plot(*line.reshape(-1, shapes.shape[2]).T, "-" if dim else "o", **style)


def _draw_solid_mesh(ax: Any, scene: Scene, colours: dict[int, np.ndarray]) -> None:
    mesh, facets = scene.mesh, scene.mesh.topology.exterior_facets
    painted = np.tile(to_rgba_array(_PLAIN), (len(facets), 1))
    for index, colour in colours.items():
        rows = group_rows(mesh, index)
        if mesh.groups[index].dim == 3:
            painted[np.isin(facets[:, 0], rows[:, 0])] = colour
        elif mesh.groups[index].dim == 2:
            painted[np.isin(incidence_keys(facets), incidence_keys(rows))] = colour
    polygons, order = [], []
    for block, own, _ in mesh.by_block(facets[:, 0]):
        for local in np.unique(facets[own, 1]).tolist():
            rows = own[facets[own, 1] == local]
            is_triangle = len(reference_cell(block.cell_type).facets[local]) == 3
            # The rim of a face's lattice of two divisions, which shows curved edges.
            rim = [0, 3, 5, 4, 2, 1] if is_triangle else [0, 3, 6, 7, 8, 5, 2, 1]
            x = scene.positions(Samples(mesh, 2, facets[rows], 2))
            polygons += list(x.reshape(len(rows), -1, 3)[:, rim])
            order += rows.tolist()
    _draw_surface(ax, polygons, painted[order], "0.25" if len(facets) < _MOST_LINES else None)
