"""Meshes one geometry file. Runs as a process of its own and imports nothing of the package.

The only argument is a JSON request. The mesh goes to `output`, and the cause of a failure to
`report`, since the geometry's script is free to print what it likes.
"""

import json
import sys
from pathlib import Path
from typing import Any


class Refusal(Exception):
    """A geometry that cannot be meshed as asked."""


def _load_script(gmsh: Any, path: str) -> None:
    last_line = Path(path).read_bytes().rpartition(b"\n")[2].partition(b"//")[0].strip()
    if b";" in last_line.rstrip(b";"):
        raise Refusal("its last line has no line break, so gmsh would run only part of it. Add one")
    # gmsh.open would also run a file `path + ".opt"`, if there is one.
    gmsh.parser.parse(path)
    gmsh.model.occ.synchronize()
    gmsh.model.geo.synchronize()


def _load_shapes(gmsh: Any, path: str, shape_format: str) -> None:
    # gmsh.open would run the file as a script if it did not recognise it.
    gmsh.model.occ.importShapes(path, highestDimOnly=False, format=shape_format)
    gmsh.model.occ.synchronize()
    dim = gmsh.model.getDimension()
    if dim > 0 and len(gmsh.model.getEntities(dim)) > 1:
        gmsh.model.occ.removeAllDuplicates()  # so that bodies which touch share their nodes
        gmsh.model.occ.synchronize()
    for entity_dim, tag in gmsh.model.getEntities():
        if entity_dim >= dim - 1:
            gmsh.model.addPhysicalGroup(entity_dim, [tag], tag)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)


def _set_options(gmsh: Any, size: float | None, order: int | None) -> None:
    if size is not None:
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        if gmsh.option.getNumber("Mesh.MeshSizeMin") > size:
            gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    if order is not None:
        gmsh.option.setNumber("Mesh.ElementOrder", order)


def _check_cell_count(gmsh: Any, dim: int, size: float, max_cells: int) -> None:
    """Refuse a size in the wrong units before gmsh fills the memory."""
    box = gmsh.model.getBoundingBox(-1, -1)
    sides = sorted((high - low for low, high in zip(box[:3], box[3:], strict=True)), reverse=True)
    cells = (1.0, 2.3, 4.5)[dim - 1]  # simplices in a cube whose side is the size
    for side in sides[:dim]:
        cells *= max(side / size, 1)
    if cells > max_cells:
        raise Refusal(
            f"size={size:g} would put about {cells:.0e} cells into its bounding box, which is "
            f"{sides[0]:g} long; the limit is {max_cells:.0e}. Give a larger size, in the "
            "geometry's units"
        )


def _mesh(gmsh: Any, request: dict[str, Any]) -> None:
    size, order = request["size"], request["order"]
    _set_options(gmsh, size, order)  # for a script that meshes by itself
    if request["format"] == "geo":
        _load_script(gmsh, request["path"])
    else:
        _load_shapes(gmsh, request["path"], request["format"])
    dim = gmsh.model.getDimension()
    if dim < 1:
        raise Refusal("it defines no curve, surface or volume")

    if len(gmsh.model.mesh.getElementTypes(dim)):
        # Meshing again would undo what the script did to its mesh, such as opening a crack.
        if size is not None and gmsh.option.getNumber("Mesh.MeshSizeMax") != size:
            raise Refusal(
                "it sets Mesh.MeshSizeMax and meshes by itself, so size= would have no effect. "
                "Leave size out, or remove that setting"
            )
        if order is not None:
            types = gmsh.model.mesh.getElementTypes(dim)
            if gmsh.model.mesh.getElementProperties(types[0])[2] != order:
                gmsh.model.mesh.setOrder(order)
        return

    _set_options(gmsh, size, order)
    if size is not None:
        _check_cell_count(gmsh, dim, size, request["max_cells"])
        # Without a size of its own, a point would keep cells below a tenth of the model's extent.
        points = gmsh.model.getEntities(0)
        sizes = gmsh.model.mesh.getSizes(points)
        gmsh.model.mesh.setSize([p for p, own in zip(points, sizes, strict=True) if not own], size)
    gmsh.model.mesh.generate(dim)


def main(request: dict[str, Any]) -> None:
    sys.path.append(request["gmsh_folder"])
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        _mesh(gmsh, request)
        report = {"save_all": bool(gmsh.option.getNumber("Mesh.SaveAll"))}
        for name, value in ("SaveAll", 1), ("Binary", 1), ("MshFileVersion", 4.1), ("Format", 1):
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.write(request["output"])
        Path(request["report"]).write_text(json.dumps(report))
    except Exception as error:  # gmsh raises nothing more specific
        Path(request["report"]).write_text(json.dumps({"error": str(error)}))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
