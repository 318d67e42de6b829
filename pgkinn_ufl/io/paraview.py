"""VTU and XDMF files and their time series. meshio's writers do not escape names."""

import base64
import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from pgkinn_ufl.io.atomic import replacing
from pgkinn_ufl.io.result_grid import ResultGrid

SUFFIXES = (".vtu", ".pvd", ".xdmf")
_CELL_CODES = {  # VTK's number, and XDMF's name and number
    "interval": (3, "Polyline", 2),
    "triangle": (5, "Triangle", 4),
    "quadrilateral": (9, "Quadrilateral", 5),
    "tetrahedron": (10, "Tetrahedron", 6),
    "hexahedron": (12, "Hexahedron", 9),
    "prism": (13, "Wedge", 8),
    "pyramid": (14, "Pyramid", 7),
}
_NUMBER_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_ATTRIBUTE_TYPES = {(): "Scalar", (3,): "Vector", (9,): "Tensor"}
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def printable(name: str) -> str:
    """The few characters that no XML file can hold are spelt out, as in Python."""
    return _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], name)


def write_grid(path: Path, grid: ResultGrid) -> None:
    if path.suffix.lower() == ".vtu":
        _write_vtu(path, grid)
    else:
        root, domain = _new_xdmf()
        domain.append(_write_hdf5(_beside(path, ".h5"), grid))
        _write_xml(path, root)


def series_path(path: Path) -> Path:
    return path.with_suffix(".pvd") if path.suffix.lower() == ".vtu" else path


def write_series(path: Path, steps: Iterable[tuple[float, ResultGrid]], append: bool) -> None:
    """Each step has a file of its own, and `path` lists them. A step drops those not before it."""
    is_pvd = path.suffix.lower() == ".pvd"
    suffix = ".vtu" if is_pvd else ".h5"
    listed = _listed_steps(path, is_pvd)
    kept = listed if append else []
    for time, grid in steps:
        kept = [(earlier, entry) for earlier, entry in kept if earlier < time]
        file = _beside(path, f"_{len(kept):06}{suffix}")
        if is_pvd:
            _write_vtu(file, grid)
            entry = Element("DataSet", timestep=repr(time), part="0", file=file.name)
        else:
            entry = _write_hdf5(file, grid)
            SubElement(entry, "Time", Value=repr(time))
        kept.append((time, entry))
    if is_pvd:
        root = Element("VTKFile", type="Collection", version="1.0")
        collection = SubElement(root, "Collection")
    else:
        root, domain = _new_xdmf()
        collection = SubElement(
            domain, "Grid", Name="series", GridType="Collection", CollectionType="Temporal"
        )
    collection.extend(entry for _, entry in kept)
    _write_xml(path, root)
    for number in range(len(kept), len(listed)):
        _beside(path, f"_{number:06}{suffix}").unlink(missing_ok=True)


def _beside(path: Path, ending: str) -> Path:
    # In XDMF a colon ends the name of a file.
    return path.with_name(printable(path.stem).strip().replace(":", "_") + ending)


def _listed_steps(path: Path, is_pvd: bool) -> list[tuple[float, Element]]:
    """The steps of an earlier series of ours. Any other file is simply replaced."""
    steps = []
    try:
        entries = ElementTree.parse(path).findall("Collection/*" if is_pvd else "Domain/Grid/Grid")
        for number, entry in enumerate(entries):
            time = entry.attrib["timestep"] if is_pvd else entry.findall("Time")[0].attrib["Value"]
            file = entry.attrib["file"] if is_pvd else entry.findtext("Geometry/DataItem", "")
            if not file.startswith(_beside(path, f"_{number:06}.").name):
                return []
            steps.append((float(time), entry))
    except (OSError, ElementTree.ParseError, LookupError, ValueError):
        return []
    return steps


def _write_xml(path: Path, root: Element) -> None:
    ElementTree.indent(root)
    with replacing(path) as file:
        ElementTree.ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)


def _write_vtu(path: Path, grid: ResultGrid) -> None:
    root = Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
        compressor="vtkZLibDataCompressor",
    )
    counts = [len(cells) for _, cells in grid.cells]
    sizes = {"NumberOfPoints": str(len(grid.points)), "NumberOfCells": str(sum(counts))}
    piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece", sizes)
    connectivity = {
        "connectivity": np.concatenate([cells.ravel() for _, cells in grid.cells]),
        "offsets": np.repeat([cells.shape[1] for _, cells in grid.cells], counts).cumsum(),
        "types": np.repeat([_CELL_CODES[kind][0] for kind, _ in grid.cells], counts).astype("u1"),
    }
    for tag, arrays in (
        ("Points", {"Points": grid.points}),
        ("Cells", connectivity),
        ("PointData", grid.point_data),
        ("CellData", grid.cell_data),
    ):
        SubElement(piece, tag).extend(_vtk_array(*item) for item in arrays.items())
    _write_xml(path, root)


def _vtk_array(name: str, values: np.ndarray) -> Element:
    number_type = f"{_NUMBER_TYPES[values.dtype.kind]}{8 * values.itemsize}"
    array = Element("DataArray", type=number_type, Name=printable(name), format="binary")
    if values.ndim > 1:
        array.set("NumberOfComponents", str(values.shape[1]))
    raw = values.astype(values.dtype.newbyteorder("<")).tobytes()
    packed = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(packed)], dtype="<u8")  # of a single block
    array.text = (base64.b64encode(header.tobytes()) + base64.b64encode(packed)).decode()
    return array


def _new_xdmf() -> tuple[Element, Element]:
    root = Element("Xdmf", Version="3.0")
    return root, SubElement(root, "Domain")


def _write_hdf5(path: Path, grid: ResultGrid) -> Element:
    """Write the arrays, and return the XDMF Grid that points to them."""
    import h5py  # slow to import

    element = Element("Grid", Name="mesh", GridType="Uniform")
    topology = SubElement(element, "Topology")
    topology.set("NumberOfElements", str(sum(len(cells) for _, cells in grid.cells)))
    if len(kinds := {kind for kind, _ in grid.cells}) == 1:
        connectivity = np.concatenate([cells for _, cells in grid.cells])
        topology.set("TopologyType", _CELL_CODES[kinds.pop()][1])
        topology.set("NodesPerElement", str(connectivity.shape[1]))
    else:
        coded = [np.insert(cells, 0, _CELL_CODES[kind][2], axis=1) for kind, cells in grid.cells]
        connectivity = np.concatenate([cells.ravel() for cells in coded])
        topology.set("TopologyType", "Mixed")
    arrays = [(topology, connectivity)]
    arrays.append((SubElement(element, "Geometry", GeometryType="XYZ"), grid.points))
    for centre, data in (("Node", grid.point_data), ("Cell", grid.cell_data)):
        for name, values in data.items():
            kind = _ATTRIBUTE_TYPES.get(values.shape[1:], "Matrix")
            described = {"Name": printable(name), "AttributeType": kind, "Center": centre}
            shaped = values[:, None] if kind == "Matrix" else values  # VTK wants rows and columns
            arrays.append((SubElement(element, "Attribute", described), shaped))
    with replacing(path) as file, h5py.File(file, "w") as store:
        for number, (owner, values) in enumerate(arrays):
            store.create_dataset(f"data{number}", data=values, compression=1, track_times=False)
            item = SubElement(owner, "DataItem", Format="HDF", Precision=str(values.itemsize))
            item.set("DataType", _NUMBER_TYPES[values.dtype.kind])
            item.set("Dimensions", " ".join(map(str, values.shape)))
            item.text = f"{path.name}:/data{number}"
    return element
