"""The derivatives of a kernel's outputs by unknown coefficients: Constants, fields and laws."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from pgkinn_ufl.compiler.discretisation import Batch, Discretisation
from pgkinn_ufl.compiler.graph import Call, Graph
from pgkinn_ufl.compiler.jets import JetRows
from pgkinn_ufl.compiler.kernel import Kernel, owner, prepared, prepared_call
from pgkinn_ufl.compiler.points import Points
from pgkinn_ufl.compiler.system import Slot
from pgkinn_ufl.compiler.variation import Entries, Matrix, network_variation, nodal_variation
from pgkinn_ufl.language.symbols import ConstantSymbol
from pgkinn_ufl.spaces.field import Field, NetworkTerm, NodalTerm


@dataclass
class Dependence:
    """How the outputs at some points depend on the jets of one term or Constant."""

    source: Any  # the term or the Constant
    points: Points
    rows: JetRows
    slots: list[Slot]
    slopes: list[tuple[int, int, np.ndarray]]  # output, position in `slots`, (count,)
    inputs: Tensor | None  # (inputs, count), where a network is applied to expressions

    def variation(self, explicit: bool = True) -> Matrix:
        """The derivative of those jets by the source's parameters."""
        source, points = self.source, self.points
        if isinstance(source, NodalTerm):
            components = len(source.components)
            return nodal_variation(source.numbering, components, points, self.rows, self.slots)
        if isinstance(source, NetworkTerm):
            tables = (
                prepared(source, points, self.rows)
                if self.inputs is None
                else prepared_call(source, self.inputs, self.rows)
            )
            return network_variation(source.network, tables, self.slots, explicit)
        picks = np.eye(source.value.size)[[component for _, component in self.slots]]
        return picks.repeat(points.count, axis=0)

    def strengths(self) -> np.ndarray:
        """(slots, count): the sum over the outputs of the squared slopes."""
        squares = np.zeros((len(self.slots), self.points.count))
        for _, slot, slope in self.slopes:
            squares[slot] += slope**2
        return squares

    def at_points(self, first_rows: np.ndarray, scales: np.ndarray, size: int) -> sparse.coo_array:
        """Weights on the jets for rows that are the outputs, times `scales` (count, outputs)."""
        count = self.points.count
        entries = Entries((size, len(self.slots) * count))
        for output, slot, slope in self.slopes:
            columns = slot * count + np.arange(count)
            entries.add(first_rows + output, columns, slope * scales[:, output])
        return entries.matrix()

    def tested(self, grid: Discretisation, batch: Batch) -> sparse.coo_array:
        """Weights on the jets for the weak residuals, if the outputs are the batch's fluxes."""
        points, weights = self.points, self.points.weights.numpy(force=True)
        tests = batch.integrand.tests
        tables = {
            component: points.table(grid.layout.bases[component], grid.rows).numpy(force=True)
            for component in {tests[output].component for output, _, _ in self.slopes}
        }
        local: dict[tuple[int, int], Any] = defaultdict(float)  # (cells, test functions, q)
        for output, slot, slope in self.slopes:
            row, component = tests[output]
            scale = weights * slope.reshape(points.shape)
            local[component, slot] += tables[component][:, :, row] * scale[:, None]
        entries = Entries((grid.layout.size, len(self.slots) * points.count))
        positions = np.arange(points.count).reshape(points.shape)[:, None]
        for (component, slot), values in local.items():
            dofs = batch.dofs[component].numpy(force=True)[:, :, None]
            entries.add(dofs, slot * points.count + positions, values)
        return entries.matrix()


class Sensitivity:
    """The slopes of graph outputs by everything that they read of some Fields and Constants."""

    def __init__(
        self, graph: Graph, outputs: Sequence[int], owners: Sequence[Any], varying: Sequence[Any]
    ) -> None:
        wanted = set(map(id, owners))
        # By owner and call arguments: (the symbol or call, output, place among the kernel's values)
        self._groups: dict[tuple[int, tuple[int, ...]], list[tuple[Any, int, int]]] = {}
        self._owners = {id(each): each for each in owners}
        nodes: list[int] = []
        for node in graph.ancestors(outputs):
            if (key := id(owner(graph, node))) not in wanted:
                continue
            _, args, data = graph.nodes[node]
            for output, slope in enumerate(graph.derivatives(outputs, node)):
                if slope != graph.zero:
                    self._groups.setdefault((key, args), []).append((data, output, len(nodes)))
                    nodes.append(slope)
        arguments = sorted({arg for _, args in self._groups for arg in args})
        self._places = {arg: len(nodes) + i for i, arg in enumerate(arguments)}
        self._kernel = Kernel(graph, [*nodes, *arguments], varying)

    @property
    def owners(self) -> list[Any]:
        """Those that the outputs do depend on."""
        return [self._owners[key] for key in dict.fromkeys(key for key, _ in self._groups)]

    def reads_value(self, field: Field) -> bool:
        """False for an energy, of which only derivatives matter."""
        groups = (group for (key, _), group in self._groups.items() if key == id(field))
        return any(not data.derivatives for group in groups for data, _, _ in group)

    def __call__(
        self, points: Points, given: Mapping[Any, Tensor] | None = None
    ) -> Iterator[Dependence]:
        if not self._groups:
            return
        values = self._kernel.stacked(points, given)
        slopes = values.numpy(force=True)
        for (key, args), group in self._groups.items():
            unknown = self._owners[key]
            inputs = torch.stack([values[self._places[arg]] for arg in args]) if args else None
            derivatives = [_derivatives(data) for data, _, _ in group]
            rows = JetRows.covering(derivatives, len(args) or points.mesh.dim)
            for source, components in _sources(unknown):
                own = [
                    (Slot(rows.row(_derivatives(data)), data.component - components.start), out, at)
                    for data, out, at in group
                    if data.component in components
                ]
                slots = list(dict.fromkeys(slot for slot, _, _ in own))
                entries = [(output, slots.index(slot), slopes[at]) for slot, output, at in own]
                if entries:
                    yield Dependence(source, points, rows, slots, entries, inputs)


def _derivatives(data: Call | Any) -> tuple[Any, ...]:
    return () if isinstance(data, ConstantSymbol) else data.derivatives


def _sources(unknown: Any) -> list[tuple[Any, range]]:
    if isinstance(unknown, Field):
        return [(term, term.components) for term in unknown.terms]
    return [(unknown, range(unknown.value.size))]
