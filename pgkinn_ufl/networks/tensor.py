"""The product KAN at full rank, in the gauge where its weights enter linearly."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.networks.base import Edge, JetLayout, Network, Prepared, normalized_symbols, number
from pgkinn_ufl.networks.bases import sample, transfer
from pgkinn_ufl.networks.branch import Branch, BranchTable

__all__ = ["Branch", "TensorKAN"]


class TensorKAN(Network):
    """A sum of branches, each a linear combination of products of univariate functions."""

    linear = True

    def __init__(self, num_inputs: int, num_outputs: int, branches: Sequence[Branch]) -> None:
        super().__init__(num_inputs, num_outputs)
        self.branches = tuple(branches)
        if not self.branches:
            raise FormError("Expected at least one branch, got none. Give a list of branches.")
        every = range(self.num_outputs)
        self._outputs = [list(every if b.outputs is None else b.outputs) for b in self.branches]
        for branch, outputs in zip(self.branches, self._outputs, strict=True):
            last_input = max(*branch.inputs, branch.envelope or 0)
            distinct = 0 < len(outputs) == len(set(outputs) & set(every))
            if last_input >= num_inputs or not distinct:
                raise FormError(
                    f"Expected inputs below {num_inputs} and distinct outputs below {num_outputs}, "
                    f"got input {last_input} and outputs {outputs}. Number both from 0."
                )
        self.coefficients = torch.nn.ParameterList(
            torch.zeros(len(outputs), branch.size, dtype=torch.float64)
            for branch, outputs in zip(self.branches, self._outputs, strict=True)
        )

    def _tabulate(self, inputs: Tensor, layout: JetLayout) -> list[BranchTable]:
        return [branch.tabulate(inputs, layout) for branch in self.branches]

    def _expand(self, tables: list[BranchTable], coefficients: Sequence[Tensor]) -> Tensor:
        first = tables[0]
        result = coefficients[0].new_zeros(first.layout.size, self.num_outputs, first.points)
        for table, matrix, outputs in zip(tables, coefficients, self._outputs, strict=True):
            result[:, self._selection(outputs)] += table.expand(matrix)
        return result

    def _selection(self, outputs: list[int]) -> slice | list[int]:
        """An index for these outputs: where it can be a slice, that saves a copy."""
        run = range(outputs[0], outputs[-1] + 1)
        return slice(run.start, run.stop) if outputs == list(run) else outputs

    def _values(self, z: Tensor) -> Tensor:
        return self._expand(self._tabulate(z[None], JetLayout(0)), list(self.coefficients))[0]

    @torch.no_grad()
    def jets(self, prepared: Prepared) -> Tensor:
        return self._expand(prepared.tables, list(self.coefficients))

    @torch.no_grad()
    def jvp(self, prepared: Prepared, direction: Tensor) -> Tensor:
        return self._expand(prepared.tables, self._split(direction))

    @torch.no_grad()
    def vjp(self, prepared: Prepared, weights: Tensor) -> Tensor:
        return torch.cat(
            [
                table.vjp(weights[:, self._selection(outputs)]).flatten()
                for table, outputs in zip(prepared.tables, self._outputs, strict=True)
            ]
        )

    @torch.no_grad()
    def pullback(self, prepared: Prepared, weights: Tensor) -> Tensor:
        result = weights.new_empty(*weights.shape[:2], self.num_parameters)
        parts = result.split([matrix.numel() for matrix in self.coefficients], 2)
        for table, outputs, part in zip(prepared.tables, self._outputs, parts, strict=True):
            selected = weights[:, :, :, self._selection(outputs)]
            table.pullback(selected, part.unflatten(2, (len(outputs), -1)))
        return result

    def linear_mask(self) -> Tensor:
        return torch.ones_like(self.get_vector(), dtype=torch.bool)

    def regrown(self, num_inputs: int, branches: Sequence[Branch]) -> "TensorKAN":
        """A network whose first branches continue these, and whose further ones start at zero.

        The function is kept if each new basis spans the old one, and fitted otherwise.
        """
        grown = TensorKAN(num_inputs, self.num_outputs, branches).to(self.coefficients[0].device)
        if len(grown.branches) < len(self.branches):
            raise FormError(
                f"Expected at least the {len(self.branches)} branches there are, "
                f"got {len(grown.branches)}. Keep every branch, in order."
            )
        for i, (old, new) in enumerate(zip(self.branches, grown.branches, strict=False)):
            same = (old.inputs, old.ranges, old.envelope) == (new.inputs, new.ranges, new.envelope)
            if not same or not set(self._outputs[i]) <= set(grown._outputs[i]):
                raise FormError(
                    f"Expected branch {i} to keep its inputs, ranges, envelope and outputs, but "
                    "they differ. Append a new branch instead."
                )
            values = _continued(old, new, self.coefficients[i].numpy(force=True))
            rows = [grown._outputs[i].index(output) for output in self._outputs[i]]
            with torch.no_grad():
                grown.coefficients[i][rows] = self.coefficients[i].new_tensor(values)
        return grown

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "TensorKAN",
            "num_inputs": self.num_inputs,
            "num_outputs": self.num_outputs,
            "branches": [branch.describe() for branch in self.branches],
        }

    def to_sympy(self, symbols: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        result = [sympy.S.Zero] * self.num_outputs
        for branch, matrix, outputs in zip(
            self.branches, self.coefficients, self._outputs, strict=True
        ):
            scaled = normalized_symbols([symbols[i] for i in branch.inputs], branch.ranges)
            functions = [
                [basis.to_sympy(x, unit) for unit in np.eye(basis.size).tolist()]
                for basis, x in zip(branch.bases, scaled, strict=True)
            ]
            products = [
                sympy.Mul(*(factor[i] for factor, i in zip(functions, term, strict=True)))
                for term in branch.terms
            ]
            envelope = 1 if branch.envelope is None else symbols[branch.envelope]
            for output, row in zip(outputs, matrix.tolist(), strict=True):
                terms = (number(c) * product for c, product in zip(row, products, strict=True))
                result[output] += envelope * sympy.Add(*terms)
        return result

    def edges(self, modes: int = 3) -> list[Edge]:
        """The leading univariate modes of each factor, weighted by their singular values."""
        result = []
        x = np.linspace(-1, 1, 201)
        for i, (branch, matrix) in enumerate(zip(self.branches, self.coefficients, strict=True)):
            for f, (basis, (low, high)) in enumerate(zip(branch.bases, branch.ranges, strict=True)):
                _, unfolded = _unfold(branch.terms, matrix.numpy(force=True), f, basis.size)
                reduced = np.linalg.qr(unfolded.reshape(-1, basis.size), mode="r")
                _, weights, shapes = np.linalg.svd(reduced @ sample(basis, x), full_matrices=False)
                for mode, y in enumerate((weights[:, None] * shapes)[:modes]):
                    label = f"branch {i}, factor {f} (input {branch.inputs[f]}), mode {mode}"
                    result.append((label, np.linspace(low, high, len(x)), y))
        return result


def _unfold(
    terms: np.ndarray, values: np.ndarray, factor: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct terms with `factor` set to 0, and the values as (outputs, those, size)."""
    others = terms.copy()
    others[:, factor] = 0
    others, rows = np.unique(others, axis=0, return_inverse=True)
    unfolded = np.zeros((len(values), len(others), size))
    unfolded[:, rows.ravel(), terms[:, factor]] = values
    return others, unfolded


def _continued(old: Branch, new: Branch, values: np.ndarray) -> np.ndarray:
    """Coefficients (outputs, old terms) re-expanded in the terms of `new`."""
    terms = old.terms
    for factor, (before, after) in enumerate(zip(old.bases, new.bases, strict=True)):
        matrix = transfer(before, after)
        if after.size >= before.size and np.array_equal(matrix, np.eye(*matrix.shape)):
            continue
        others, unfolded = _unfold(terms, values, factor, before.size)
        values = (unfolded @ matrix.T).reshape(len(values), -1)
        terms = np.repeat(others, after.size, axis=0)
        terms[:, factor] = np.tile(np.arange(after.size), len(others))
    keys, wanted = (np.ravel_multi_index(tuple(t.T), new.shape) for t in (terms, new.terms))
    _, source, target = np.intersect1d(keys, wanted, assume_unique=True, return_indices=True)
    if np.abs(np.delete(values, source, axis=1)).max(initial=0) > 1e-10 * np.abs(values).max():
        raise FormError(
            "Expected the new indices to cover the branch's function, but terms in use are "
            "missing. Keep every index of the old branch."
        )
    result = np.zeros((len(values), new.size))
    result[:, target] = values[:, source]
    return result
