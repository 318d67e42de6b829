"""Small meshes that come with the library, each beside the gmsh geometry it was made from."""

from pathlib import Path

from pgkinn_ufl.errors import MeshError

__all__ = ["path"]


def path(name: str) -> Path:
    """The file of a shipped mesh: "beam" or "beam.msh" for the mesh, "beam.geo" for its source."""
    files = {file.name: file for file in Path(__file__).parent.iterdir()}
    meshes = sorted(file.stem for file in files.values() if file.suffix == ".msh")
    wanted = str(name) if str(name).endswith((".msh", ".geo")) else f"{name}.msh"
    if wanted not in files:
        raise MeshError(f"No mesh called {name!r} is shipped. Choose from: {', '.join(meshes)}.")
    return files[wanted]
