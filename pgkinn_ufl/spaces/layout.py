"""The numbering of the test functions of a whole system."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pgkinn_ufl.spaces.basis import ScalarBasis


class Numbering:
    """A scalar basis whose functions are cut in two along the borders between regions.

    A network with a branch for each region is smooth only inside them. Its error lives in
    this larger space, where the jump between the copies of a node can be measured.
    """

    def __init__(self, basis: ScalarBasis, regions: np.ndarray | None = None) -> None:
        self.basis, self.regions = basis, regions
        self.cell_dofs = list(basis.cell_dofs)
        self.conforming = np.arange(basis.size)  # the uncut dof behind each dof
        if regions is not None:
            count = int(regions.max()) + 1
            per_block = np.split(regions, basis.mesh.offsets[1:-1])
            keys = [
                dofs.astype(np.int64) * count + region[:, None]
                for dofs, region in zip(basis.cell_dofs, per_block, strict=True)
            ]
            distinct = np.unique(np.concatenate([key.ravel() for key in keys]))
            self.cell_dofs = [np.searchsorted(distinct, key) for key in keys]
            self.conforming = distinct // count
        self.size = len(self.conforming)

    def owners(self) -> tuple[np.ndarray, np.ndarray]:
        """A cell for each dof, and the reference coordinates of the dof's node in it."""
        mesh = self.basis.mesh
        cells = np.empty(self.size, dtype=np.int64)
        reference = np.empty((self.size, mesh.dim))
        for block, dofs in enumerate(self.cell_dofs):
            cells[dofs] = mesh.offsets[block] + np.arange(len(dofs))[:, None]
            reference[dofs] = self.basis.reference_nodes[block]
        return cells, reference


class DofLayout:
    """One scalar basis for each component; dofs are numbered component by component."""

    def __init__(self, bases: Sequence[ScalarBasis], regions: np.ndarray | None = None) -> None:
        numberings = {id(basis): Numbering(basis, regions) for basis in bases}
        self.bases = tuple(bases)
        self.numberings = tuple(numberings[id(basis)] for basis in bases)
        self.offsets = np.cumsum([0, *(numbering.size for numbering in self.numberings)])
        self.size = int(self.offsets[-1])

    def span(self, component: int) -> slice:
        return slice(int(self.offsets[component]), int(self.offsets[component + 1]))

    def cell_dofs(self, component: int, block: int, cells: np.ndarray) -> np.ndarray:
        return self.offsets[component] + self.numberings[component].cell_dofs[block][cells]

    @cached_property
    def coordinates(self) -> np.ndarray:
        return np.concatenate([n.basis.coordinates[n.conforming] for n in self.numberings])

    @cached_property
    def nodal(self) -> np.ndarray:
        """False for the bubbles, which take no part in representing a linear function."""
        return np.concatenate([n.basis.nodal[n.conforming] for n in self.numberings])

    @cached_property
    def first_copy(self) -> np.ndarray:
        """For each dof, the first of the copies of its node."""
        return np.concatenate(
            [
                offset + np.searchsorted(numbering.conforming, numbering.conforming)
                for offset, numbering in zip(self.offsets[:-1], self.numberings, strict=True)
            ]
        )
