"""Files read through meshio, which by itself prints, exits, and drops parts of some files."""

import contextlib
import io
import math
import re
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import meshio
from meshio._mesh import topological_dimension
from meshio.xdmf.common import xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader

from pgkinn_ufl.errors import MeshError, PGKinnError
from pgkinn_ufl.io.mesh_text import decode, read_bytes

MESHIO_FORMATS = {
    ".vtk": "VTK",
    ".vtu": "VTU",
    ".xdmf": "XDMF",
    ".xmf": "XDMF",
    ".meshb": "Medit",
}
MAX_STRUCTURED_POINTS = 10**7

_REDIRECTION = threading.Lock()  # sys.stderr is shared by all threads
_VTK_COUNTS = re.compile(
    rb"\n(POINTS|CELLS|CELL_TYPES|POINT_DATA|CELL_DATA|DIMENSIONS)((?: +\d{1,30}){1,3})", re.I
)
_VTK_ARRAYS = re.compile(  # components, or components and tuples
    rb"\n(?:SCALARS \S{1,256} \w+ (\d{1,30})|\S{1,256} (\d{1,30}) (\d{1,30}) [a-z])"
)


def read_grids(
    path: Path, error_type: type[PGKinnError] = MeshError, step: int = -1
) -> list[meshio.Mesh]:
    """Every grid of a file with its data, or an `error_type`. Never prints and never exits.

    Only XDMF has more than one: FEniCS writes the mesh, each set of tags and each function as a
    grid of its own. Of a time series, this reads the grid at `step`.
    """
    file_format = MESHIO_FORMATS.get(path.suffix.lower())
    if file_format is None:
        raise error_type(f"Expected a file ending in {', '.join(MESHIO_FORMATS)}, but got {path}.")
    # meshio parses these two cell types, then fails to look up their dimension.
    topological_dimension.setdefault("wedge15", 3)
    topological_dimension.setdefault("pyramid13", 3)
    printed = io.StringIO()
    try:
        with _REDIRECTION, contextlib.redirect_stderr(printed):
            grids = _read(path, file_format, step)
        if skipped := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", printed.getvalue()):
            raise ValueError(f"it has cells of VTK type {skipped[1]}, which are not supported")
    except (Exception, SystemExit) as error:  # a bad file can trip meshio anywhere
        cause = " ".join(str(error).split())[:300].rstrip(".") or "it is not in that format"
        if isinstance(error, KeyError):
            cause = f"{cause} is missing or not supported"
        raise error_type(
            f"{path} is not a mesh that can be read as {file_format}: {cause}. Export it again "
            "as one unstructured grid."
        ) from error
    return grids


def _read(path: Path, file_format: str, step: int) -> list[meshio.Mesh]:
    if file_format == "XDMF":
        return _read_xdmf(path, step)
    if file_format == "Medit":
        return [meshio.medit.read(str(path))]
    if file_format == "VTK":
        return [_read_vtk(path)]
    # meshio would return the cells of the last piece alone.
    if (pieces := len(re.findall(rb"<Piece\s", path.read_bytes()))) > 1:
        raise ValueError(f"it has {pieces} pieces; ParaView's Clean to Grid filter joins them")
    return [meshio.vtu.read(str(path))]


def _read_vtk(path: Path) -> meshio.Mesh:
    """meshio wants UTF-8 without a byte-order mark, even in the title, and lines that end in LF."""
    data = read_bytes(path)
    lines = (data if b"\n" in data else data.replace(b"\r", b"\n")).split(b"\n", 2)
    lines[1:2] = [decode(title).encode() for title in lines[1:2]]
    data = b"\n".join(lines)
    _check_vtk_counts(data)
    if data == path.read_bytes():
        return meshio.vtk.read(str(path))
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, path.name)
        plain.write_bytes(data)
        return meshio.vtk.read(str(plain))


def _check_vtk_counts(data: bytes) -> None:
    """meshio allocates what a header announces before it looks at the data."""
    for match in _VTK_COUNTS.finditer(data):
        keyword, counts = match[1].decode().upper(), [int(word) for word in match[2].split()]
        if keyword == "DIMENSIONS":
            if math.prod(max(count, 1) for count in counts) > MAX_STRUCTURED_POINTS:
                raise ValueError(f"its structured grid exceeds {MAX_STRUCTURED_POINTS:,} points")
        elif max(counts) > len(data):
            raise ValueError(f"{keyword} announces {max(counts)} items in {len(data)} bytes")
    for match in _VTK_ARRAYS.finditer(data):
        if math.prod(int(count) for count in match.groups() if count) > len(data):
            raise ValueError(f"a data array announces more items than fit in {len(data)} bytes")


def _read_xdmf(path: Path, step: int) -> list[meshio.Mesh]:
    root = ElementTree.parse(path).getroot()
    grids = [grid for domain in root.findall("Domain") for grid in _uniform_grids(domain, step)]
    if not grids:
        raise ValueError("it holds no grid")
    spelling = {name.lower(): name for name in xdmf_to_meshio_type}
    for topology in root.iter("Topology"):
        for key in topology.attrib.keys() & {"Type", "TopologyType"}:
            topology.set(key, spelling.get(topology.attrib[key].lower(), topology.attrib[key]))
    for item in root.iter("DataItem"):
        item.attrib.setdefault("Format", "XML")
        # FEniCS declares no precision for its doubles, and meshio would round text to singles.
        if item.attrib["Format"] == "XML":
            item.set("Precision", "8")

    meshes = []
    for grid in grids:
        alone = ElementTree.Element("Xdmf")
        parts = ElementTree.SubElement(ElementTree.SubElement(alone, "Domain"), "Grid")
        for name in ("Topology", "Geometry"):
            parts.append(_own_or_shared(root, grid, name))
        parts.extend(grid.findall("Information[@Name='Information']"))
        parts.extend(a for a in grid.findall("Attribute") if a.get("Center") in ("Node", "Cell"))
        meshes.append(XdmfReader(path).read_xdmf3(alone))
    return meshes


def _uniform_grids(parent: ElementTree.Element, step: int) -> Iterator[ElementTree.Element]:
    grids = parent.findall("Grid")
    if parent.get("CollectionType") == "Temporal" and grids:
        grids = [grids[step]]
    for grid in grids:
        if grid.find("Grid") is None:
            yield grid
        else:
            yield from _uniform_grids(grid, step)


def _own_or_shared(
    root: ElementTree.Element, grid: ElementTree.Element, name: str
) -> ElementTree.Element:
    """A grid's Topology or Geometry; if it has none, that of the grid it includes, or the first."""
    pointers = " ".join(child.get("xpointer", "") for child in grid)
    included = re.findall(r"@Name=['\"]([^'\"]*)", pointers)
    named = [other for other in root.iter("Grid") if other.get("Name") in included]
    for owner in (grid, *named, root):
        if (part := owner.find(f".//{name}")) is not None:
            return part
    raise ValueError(f"it has no {name}")
