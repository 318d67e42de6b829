"""Layers with tanh between them, and the chain rule through the stack."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import sympy
import torch
from torch import Tensor

from pgkinn_ufl.errors import FormError
from pgkinn_ufl.networks.base import blocks, checked_count, parameter_list
from pgkinn_ufl.networks.jets import JetLayout, compose, multiply, multiply_adjoint
from pgkinn_ufl.networks.nonlinear import NonlinearNetwork


class Layer(torch.nn.Module, ABC):
    """J units, each a linear combination of F fixed functions (features) of the I inputs.

    The weights (J, F) of that combination are a function of the layer's parameters.
    """

    @abstractmethod
    def tabulate(self, z: Tensor, layout: JetLayout, slopes: bool) -> Any:
        """Tables for the input jets (K, I, n); with `slopes`, of one derivative more."""

    @abstractmethod
    def weights(self) -> Tensor:
        """(J, F)."""

    @abstractmethod
    def weights_jvp(self, direction: Iterator[Tensor]) -> Tensor:
        """The change of `weights`; takes one tensor per parameter from `direction`."""

    @abstractmethod
    def weights_vjp(self, gradient: Tensor, out: Iterator[Tensor]) -> None:
        """Write gradients (..., *shape) by each parameter, from those (..., J, F) by `weights`."""

    @abstractmethod
    def combine(self, table: Any, weights: Tensor) -> tuple[Tensor, Any]:
        """Jets (K, J, n) of the units, and the edges' derivatives in a form of the layer's own."""

    @abstractmethod
    def backward(self, table: Any, edges: Any, adjoint: Tensor) -> tuple[Tensor, Tensor | None]:
        """From (K, J, n): the gradient by `weights` and, given `edges`, by the input jets."""

    @abstractmethod
    def chain(self, table: Any, edges: Any, jets: Tensor, reverse: bool) -> Tensor:
        """Jets times d unit / d input: (K, I, m, n) -> (K, J, m, n), or the other way."""

    @abstractmethod
    def features(self, table: Any) -> Tensor:
        """(K, F, n)."""

    @abstractmethod
    def linear_parameters(self) -> list[Tensor]:
        """The parameters in which, taken together, the weights are linear."""

    @abstractmethod
    def to_sympy(self, z: list[sympy.Expr]) -> list[sympy.Expr]: ...


# Per layer: its table, its edges' derivatives, and the jets of the slope of the tanh before it.
Saved = list[tuple[Any, Any, Any]]


class LayeredNetwork(NonlinearNetwork):
    """Subclasses fill `layers`."""

    def __init__(self, widths: Iterable[int], ranges: Iterable[Sequence[float]]) -> None:
        widths = tuple(checked_count("a layer's width", width) for width in widths)
        if len(widths) < 2:
            raise FormError(
                f"Expected at least two widths, got {list(widths)}. "
                "List the inputs, the hidden layers and the outputs."
            )
        super().__init__(widths[0], widths[-1], ranges)
        self.widths = widths
        self.layers: Any = torch.nn.ModuleList()

    @property
    def _saved_width(self) -> int:
        return sum(i * (j + self._features_per_input) for i, j in itertools.pairwise(self.widths))

    @property
    def _features_per_input(self) -> int:
        return 4

    def linear_mask(self) -> Tensor:
        linear = set(self.layers[-1].linear_parameters())
        masks = [torch.full_like(p, p in linear, dtype=torch.bool) for p in self.parameters()]
        return torch.cat([mask.flatten() for mask in masks])

    def _core_tables(self, z: Tensor, layout: JetLayout) -> Any:
        return self.layers[0].tabulate(z, layout, slopes=False)

    def _core(self, tables: Any, layout: JetLayout, save: bool) -> tuple[Tensor, Saved]:
        first, *others = self.layers
        y, _ = first.combine(tables, first.weights())
        saved: Saved = [(tables, None, None)]
        for layer in others:
            tanh = tanh_derivatives(y[0], layout.order + save)
            table = layer.tabulate(compose(layout, tanh, y), layout, slopes=save)
            units, edges = layer.combine(table, layer.weights())
            if save:
                saved.append((table, edges, compose(layout, tanh[1:], y)))
            y = units
        return y, saved

    def _core_vjp(self, saved: Saved, layout: JetLayout, weights: Tensor) -> list[Tensor]:
        gradients = []
        for layer, (table, edges, tanh_slope) in zip(
            reversed(self.layers), saved[::-1], strict=True
        ):
            gradient, by_input = layer.backward(table, edges, weights)
            gradients.append(gradient)
            if by_input is not None:
                weights = multiply_adjoint(layout, tanh_slope, by_input)
        result = [torch.empty_like(parameter) for parameter in parameter_list(self)]
        parts = iter(result)
        for layer, gradient in zip(self.layers, reversed(gradients), strict=True):
            layer.weights_vjp(gradient, parts)
        return result

    def _core_jvp(self, saved: Saved, layout: JetLayout, direction: list[Tensor]) -> Tensor:
        parts, tangent = iter(direction), direction[0]
        for layer, (table, edges, tanh_slope) in zip(self.layers, saved, strict=True):
            own, _ = layer.combine(table, layer.weights_jvp(parts))
            if edges is not None:
                incoming = multiply(layout, tanh_slope, tangent)[:, :, None]
                own += layer.chain(table, edges, incoming, reverse=False)[:, :, 0]
            tangent = own
        return tangent

    def _sensitivities(self, saved: Saved, layout: JetLayout, points: int) -> list[Tensor]:
        """Per layer, the jets (K, J, outputs, n) of d output / d unit."""
        last = self.output_scale.new_zeros(layout.size, self.num_outputs, self.num_outputs, 1)
        last[0, :, :, 0] = self.output_scale.diag()
        result = [last.expand(-1, -1, -1, points)]
        for depth, (table, edges, tanh_slope) in reversed(list(enumerate(saved))[1:]):
            by_input = self.layers[depth].chain(table, edges, result[0], reverse=True)
            result.insert(0, multiply(layout, by_input, tanh_slope[:, :, None]))
        return result

    def _core_pullback(self, saved: Saved, layout: JetLayout, weights: Tensor) -> Tensor:
        cells, tests, size, outputs, points = weights.shape
        result = weights.new_empty(cells, tests, self.num_parameters)
        shapes = [parameter.shape for parameter in self.parameters()]
        parts = result.split([shape.numel() for shape in shapes], 2)
        parts = tuple(part.unflatten(2, shape) for part, shape in zip(parts, shapes, strict=True))
        sensitivities = torch.cat(self._sensitivities(saved, layout, cells * points), 1)
        # Per point, the matrix that takes weights on the outputs' jets to those on all units'.
        unit = torch.eye(size, dtype=weights.dtype, device=weights.device)[:, None, :, None, None]
        adjoint = multiply_adjoint(layout, sensitivities[:, :, None], unit)
        adjoint = (
            adjoint.flatten(2, 3).flatten(0, 1).permute(2, 0, 1)
        )  # (n, K * units, K * outputs)
        features = [
            layer.features(table).permute(2, 0, 1)  # (n, K, F)
            for layer, (table, _, _) in zip(self.layers, saved, strict=True)
        ]
        columns = [units * tests for units in self.widths[1:]]
        # Blocks several times the usual size: each costs a few dozen calls per layer.
        for block in blocks(cells, size * points * sum(columns) // 4):
            span = slice(block.start * points, block.stop * points)
            rows = weights[block].permute(0, 4, 2, 3, 1).reshape(-1, size * outputs, tests)
            on_units = torch.bmm(adjoint[span].contiguous(), rows)
            on_layers = on_units.view(-1, points * size, sum(columns)).split(columns, 2)
            out = (part[block] for part in parts)
            for layer, on_layer, feature in zip(self.layers, on_layers, features, strict=True):
                functions = feature[span].reshape(-1, points * size, feature.shape[2])
                gradient = torch.bmm(on_layer.mT, functions).unflatten(1, (-1, tests))
                layer.weights_vjp(gradient.transpose(1, 2), out)
        return result

    def _core_sympy(self, z: list[sympy.Expr]) -> list[sympy.Expr]:
        y = self.layers[0].to_sympy(z)
        for layer in self.layers[1:]:
            y = layer.to_sympy([sympy.tanh(unit, evaluate=False) for unit in y])
        return y

    def _wider(self, width: int | Sequence[int] | None) -> tuple[int, ...]:
        """The widths after growth: `width` is one for all hidden layers, or one for each."""
        old = self.widths[1:-1]
        if width is None:
            return self.widths
        if not isinstance(width, Sequence):
            width = [max(checked_count("the width", width), units) for units in old]
        if len(width) != len(old) or any(a < b for a, b in zip(width, old, strict=True)):
            raise FormError(
                f"Expected hidden widths of at least {list(old)}, got {list(width)}. "
                "A network can only grow wider."
            )
        return (self.num_inputs, *width, self.num_outputs)


def tanh_derivatives(x: Tensor, order: int) -> list[Tensor]:
    """Derivatives 0 to `order` (at most 3)."""
    # Twice as fast as torch's tanh in float64.
    one = x.new_ones(())
    result = [torch.add(-one, (x + x).sigmoid_(), alpha=2)]
    if order > 0:
        result.append(torch.addcmul(one, result[0], result[0], value=-1))
    if order > 1:
        result.append(-2 * result[0] * result[1])
    if order > 2:
        result.append(result[1] * (4 - 6 * result[1]))
    return result
