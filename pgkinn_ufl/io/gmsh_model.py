"""Meshes that gmsh makes: from a geometry file, or from a model that the user has open."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pgkinn_ufl.errors import MeshError, PGKinnWarning
from pgkinn_ufl.io.byte_order import marked_encoding
from pgkinn_ufl.io.draft import Draft, DraftCells
from pgkinn_ufl.io.msh import read_msh

GEOMETRY_FORMATS = {
    ".geo": "geo",
    ".step": "step",
    ".stp": "step",
    ".brep": "brep",
}
MAX_CELLS = 10**8


def _import_gmsh(purpose: str) -> Any:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise MeshError(
            f"{purpose} needs gmsh, which cannot be imported ({error}). Install it with "
            "`pip install gmsh`; on Linux it also needs libGLU (`apt install libglu1-mesa`). "
            "A .msh file can be read without it."
        ) from error
    return gmsh


def mesh_geometry(path: Path, size: float | None, order: int | None) -> Draft:
    """Mesh a geometry file in another process.

    gmsh has one global state per process, and a script may change any of it, crash or exit.
    """
    gmsh = _import_gmsh(f"Meshing {path}")
    with tempfile.TemporaryDirectory() as folder:
        output, report_file = Path(folder, "mesh.msh"), Path(folder, "report.json")
        request = {
            "path": str(path.absolute()),
            "format": GEOMETRY_FORMATS[path.suffix.lower()],
            "size": size,
            "order": order,
            "max_cells": MAX_CELLS,
            "output": str(output),
            "report": str(report_file),
            "gmsh_folder": str(Path(gmsh.__file__).parent),
        }
        worker = Path(__file__).with_name("gmsh_worker.py")
        process = subprocess.run(
            [sys.executable, "-P", str(worker), json.dumps(request)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
        )
        if not report_file.exists():
            last_words = process.stderr.decode(errors="replace").strip()[-300:]
            raise MeshError(
                f"gmsh stopped with status {process.returncode} before it had meshed {path}. "
                f"Remove any Exit command, and check the file in gmsh. {last_words}".strip()
            )
        report = json.loads(report_file.read_text())
        if "error" in report:
            cause = report["error"].rstrip(".") or "open it in gmsh to see why"
            raise MeshError(f"gmsh cannot mesh {path}: {cause}.{_text_remedy(path)}")
        draft = read_msh(output, str(path))
    return draft if report["save_all"] else _keep_grouped_cells(draft)


def _text_remedy(path: Path) -> str:
    """gmsh does not say when it is the encoding or the line ends that it cannot read."""
    if not os.access(path, os.R_OK):
        return ""
    with open(path, "rb") as file:
        start = file.read(1 << 16)
    if (encoding := marked_encoding(start)) and encoding != "utf-8":
        return f" The file is in {encoding.upper()}: save it as UTF-8."
    if b"\r" in start and b"\n" not in start:
        return " Its lines end in CR alone: save it with LF or CRLF."
    return ""


def copy_model(model: Any) -> Draft:
    """The mesh of gmsh's current model. Only asks; changes nothing."""
    gmsh = _import_gmsh("from_gmsh")
    if not hasattr(model, "getPhysicalGroups"):
        raise MeshError(
            f"from_gmsh expects gmsh.model, but got a {type(model).__name__}. "
            "For a file, use read_mesh."
        )
    if not gmsh.isInitialized():
        raise MeshError("gmsh is not running. Call from_gmsh before gmsh.finalize().")
    draft = Draft("the gmsh model")
    numbers, coordinates, _ = model.mesh.getNodes()
    draft.add_nodes(numbers, np.reshape(coordinates, (-1, 3)))
    for dim, group in model.getPhysicalGroups():
        if name := model.getPhysicalName(dim, group):
            draft.names[dim, abs(group)] = name
    for dim, entity in model.getEntities():
        groups = {abs(int(group)) for group in model.getPhysicalGroupsForEntity(dim, entity)}
        for gmsh_type, numbers, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            layout = draft.gmsh_layout(int(gmsh_type))
            block = draft.add_cells(layout, np.reshape(nodes, (-1, layout.num_nodes)), numbers)
            for group in groups:
                draft.tag(block, group)
    if draft.dim < (dim := max(model.getDimension(), 1)):
        raise MeshError(
            f"The gmsh model has no cells of dimension {dim}. Synchronize its geometry and call "
            f"gmsh.model.mesh.generate({dim}) first."
        )
    return draft if gmsh.option.getNumber("Mesh.SaveAll") else _keep_grouped_cells(draft)


def _keep_grouped_cells(draft: Draft) -> Draft:
    """Where bodies have physical groups, leave out those with none, as gmsh does in a file."""
    dim = draft.dim
    if not any(group_dim == dim for group_dim, _ in draft.members):
        return draft
    grouped = {block for members in draft.members.values() for block, _ in members}
    left_out = 0
    for block, cells in enumerate(draft.cells):
        if block not in grouped:
            left_out += len(cells.nodes) if cells.layout.dim == dim else 0
            draft.cells[block] = DraftCells(cells.layout, cells.nodes[:0], None)
    if left_out:
        warnings.warn(
            f"{left_out} cells of {draft.source} are in no physical group and are left out, as "
            "in a file that gmsh saves. To keep them, give them a group or set Mesh.SaveAll = 1.",
            PGKinnWarning,
            stacklevel=4,
        )
    return draft
