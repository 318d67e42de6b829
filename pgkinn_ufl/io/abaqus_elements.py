"""The shapes and faces of Abaqus's element types."""

import re

from pgkinn_ufl.io.abaqus_cards import Card
from pgkinn_ufl.io.draft import Integers
from pgkinn_ufl.io.node_order import GMSH_LAYOUTS, Layout

# A type's name is a family, the number of nodes, and letters for the formulation.
_FAMILIES = {
    3: r"(?:C|DC|DCC|AC|EMC|Q|COH)3D|SC",
    2: r"CPS|CPEG?|CG?AX|(?:DC|DCC|AC|EMC|COH)(?:2D|AX)|D?S|STRI(?=3)|M3D|SFM3D|R3D",
    1: r"T[23]D|(?:DC|DCC|AC)1D|R2D|RB[23]D|RAX",
}
_BY_SHAPE = {r"STRI65": (2, 6), r"(?:B|PIPE)[23][13]\D*": (1, 2), r"(?:B|PIPE)[23]2\D*": (1, 3)}
_NOT_CELLS = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|GAP|JOINT")

# The vertices of the faces S1, S2, ...
_FACES = {
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
    "prism": "012 354 0341 1452 2530",
    "pyramid": "0123 041 142 243 340",
}


def element_layout(card: Card) -> Layout | None:
    """None for springs, masses and connectors, which fill no space."""
    name = card.option("type").upper()
    if _NOT_CELLS.match(name):
        return None
    shapes = [shape for pattern, shape in _BY_SHAPE.items() if re.fullmatch(pattern, name)]
    for dim, family in _FAMILIES.items():
        if match := re.fullmatch(rf"(?:{family})([0-9]{{1,2}})(?:[A-Z]+5?)?", name):
            shapes.append((dim, int(match[1])))
    for layout in GMSH_LAYOUTS.values():
        # The face nodes of C3D27 are optional and follow an order of their own.
        usable = layout.order <= 2 and layout.cell_type != "point" and layout.num_nodes <= 20
        if usable and (layout.dim, layout.num_nodes) in shapes:
            return Layout(layout.cell_type, layout.order, layout.serendipity, "vtk")
    raise card.refuse(
        f"the element type {name} is not supported. Expected a continuum, shell or truss element "
        "of order 1 or 2, such as CPS3, CPE8R, C3D10 or C3D20R"
    )


def in_vtk_order(layout: Layout, nodes: Integers) -> Integers:
    """Abaqus differs from VTK in quadratic lines alone, whose middle node it lists second."""
    return nodes[:, [0, 2, 1]] if (layout.dim, layout.order) == (1, 2) else nodes


def face_vertices(card: Card, layout: Layout, face: str) -> list[int] | None:
    """The vertices of a face such as S2; None where the label means the whole element."""
    if face in ("SPOS", "SNEG") or layout.dim == 1:
        return None
    faces = _FACES[layout.cell_type].split()
    if not re.fullmatch(rf"[SE][1-{len(faces)}]", face):
        raise card.refuse(
            f"expected a face from S1 to S{len(faces)} after each {layout.cell_type} or set of "
            f"them, but found {face!r}"
        )
    return [int(vertex) for vertex in faces[int(face[1]) - 1]]
