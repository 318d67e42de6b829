"""Time and memory of reading a mesh, against its size and against meshio on the same file.

Run: python benchmarks/read_large_mesh.py [cells]
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import gmsh
import meshio

from pgkinn_ufl.io.read_mesh import read_mesh

FORMATS = {  # file name: (MSH version, binary)
    "text_41.msh": (4.1, 0),
    "binary_41.msh": (4.1, 1),
    "text_22.msh": (2.2, 0),
    "binary_22.msh": (2.2, 1),
    "abaqus.inp": (4.1, 0),
}


def write_squares(folder: Path, cells: int) -> None:
    """The unit square in about this many triangles, in each format."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    square = gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    sides = [tag for _, tag in gmsh.model.getEntities(1)]
    for side in sides:
        gmsh.model.mesh.setTransfiniteCurve(side, round((cells / 2) ** 0.5) + 1)
    gmsh.model.mesh.setTransfiniteSurface(square)
    gmsh.model.addPhysicalGroup(1, sides, name="walls")
    gmsh.model.addPhysicalGroup(2, [square], name="body")
    gmsh.model.mesh.generate(2)
    folder.mkdir()
    for name, (version, binary) in FORMATS.items():
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(folder / name))
    gmsh.finalize()


def seconds(read, path: Path) -> float:
    start = time.process_time()
    read(path)
    return time.process_time() - start


def peak_megabytes(path: Path) -> float:
    tracemalloc.start()
    read_mesh(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main(cells: int) -> None:
    print(f"{cells:,} triangles; growth is from a quarter of them, so 4 is linear")
    print(f"{'file':15} {'seconds':>8} {'growth':>7} {'peak MB':>8} {'growth':>7} {'/ meshio':>9}")
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small"), Path(folder, "large")
        write_squares(small, cells // 4)
        write_squares(large, cells)
        for name in FORMATS:
            times = [seconds(read_mesh, size / name) for size in (small, large)]
            peaks = [peak_megabytes(size / name) for size in (small, large)]
            parser = meshio.gmsh if name.endswith(".msh") else meshio.abaqus
            parsing_alone = seconds(parser.read, large / name)
            print(
                f"{name:15} {times[1]:8.1f} {times[1] / times[0]:7.1f} {peaks[1]:8.0f} "
                f"{peaks[1] / peaks[0]:7.1f} {times[1] / parsing_alone:9.2f}"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
