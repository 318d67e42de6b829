"""Where identification starts, and whether anything fixes the unknowns' scale."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from pgkinn_ufl.solvers.cases import Case, EquationCase
from pgkinn_ufl.solvers.misfit import Misfit, total
from pgkinn_ufl.solvers.unknowns import ConstantUnknown, FieldUnknown, Unknown, Unknowns

_MAGNITUDES = (1.0, 1e3, 1e3, 1e3, 1e3, 1e-15, 1e-3)  # successive factors, until one is solvable
_SHRINK = 1e-3


@contextmanager
def _restored(unknowns: Unknowns) -> Iterator[None]:
    snapshot = unknowns.snapshot()
    try:
        yield
    finally:
        unknowns.restore(snapshot)


def _level(block: Unknown) -> float:
    values = block.get() if isinstance(block, ConstantUnknown) else block.values()
    return float(values.abs().mean())


def _rescale(blocks: Sequence[Unknown], factor: float) -> None:
    for block in blocks:
        block.rescale(factor)


def blank_fields(cases: Sequence[Case], unknowns: Unknowns) -> list[FieldUnknown]:
    """Those that the user gave no value, and whose value matters."""
    sensitivities = [each for case in cases for each in case.sensitivities]
    return [
        block
        for block in unknowns.fields
        if block.is_blank
        and not block.auxiliary
        and any(each.reads_value(block.owner) for each in sensitivities)
    ]


def make_solvable(misfit: Misfit, blank: Sequence[FieldUnknown]) -> None:
    """Give blank fields a uniform value at which the equations have a solution."""
    for block in blank:
        values = block.values().mean(1)
        block.make_uniform(torch.where(values.abs() > 1e-14, values, _unit(block)))
    with _restored(misfit.unknowns):
        for factor in _MAGNITUDES if blank else ():
            _rescale(blank, factor)
            if misfit.evaluate() < math.inf:
                break
        found = misfit.unknowns.snapshot()
    if misfit.value < math.inf:
        misfit.unknowns.restore(found)
    misfit.settle()


def _unit(block: FieldUnknown) -> Tensor:
    """One, or the identity, which a matrix of ones is not a usable conductivity beside."""
    shape = block.owner.shape
    if len(shape) == 2 and shape[0] == shape[1]:
        return torch.eye(shape[0], dtype=torch.float64).flatten()
    return torch.ones(block.components, dtype=torch.float64)


def measure_loads(misfit: Misfit) -> None:
    """What each equation without a state has left when the unknowns are extrapolated to zero."""
    cases = [case for case in misfit.cases if isinstance(case, EquationCase)]
    with _restored(misfit.unknowns):
        _rescale(misfit.unknowns.blocks, 1.0)
        whole = [case.residual() / case.scale for case in cases]
        _rescale(misfit.unknowns.blocks, 0.5)
        for case, rows in zip(cases, whole, strict=True):
            load = float((2 * case.residual() / case.scale - rows).norm())
            case.load = (load if load > 1e-12 * rows.norm() else float(rows.norm())) or 1.0


def free_scales(misfit: Misfit) -> list[list[Unknown]]:
    """The groups of unknowns that can be multiplied by a number without any effect on the fit."""
    blocks = [b for b in misfit.unknowns.blocks if not getattr(b, "auxiliary", False)]
    groups = [[block] for block in blocks if _is_free(misfit, [block])]
    return groups or ([blocks] if len(blocks) > 1 and _is_free(misfit, blocks) else [])


def _is_free(misfit: Misfit, blocks: Sequence[Unknown]) -> bool:
    """Then the states stay as they are, and an equation without a state only scales."""
    with _restored(misfit.unknowns):
        _rescale(blocks, 1.0)
        level = _level(blocks[0])
        if not level or misfit.evaluate() == math.inf:
            return False
        first, evident = misfit.rows, []
        for case, rows in zip(misfit.cases, first, strict=True):
            data = torch.from_numpy(case.sensors.values * case.sensors.scales)
            evident.append(float((rows + data if len(data) else rows).norm()))
        _rescale(blocks, _SHRINK if len(blocks) == 1 else 0.9)
        ratio = _level(blocks[0]) / level
        if abs(ratio - 1) < 0.01 or misfit.evaluate() == math.inf:
            return False
        fixed = 0
        for case, before, after, size in zip(
            misfit.cases, first, misfit.rows, evident, strict=True
        ):
            ratios = (1.0, ratio) if isinstance(case, EquationCase) else (1.0,)
            fixed += all((after - r * before).norm() > 1e-9 * r * size for r in ratios)
        # A state that vanishes, until its boundary values are found, shows nothing.
        scale = total(sum(float(rows.norm()) for rows in first))
        return not total(fixed) and total(sum(evident)) > 1e-13 * scale


def scan(misfit: Misfit, blank: Sequence[FieldUnknown]) -> None:
    """Find the order of magnitude of blank fields."""
    unknowns, least = misfit.unknowns, misfit.settle()

    def improves(factor: float) -> bool:
        nonlocal least
        snapshot = unknowns.snapshot()
        if factor:
            _rescale(blank, factor)
        for block in () if factor else blank:
            block.fill(torch.zeros(block.components, dtype=torch.float64))
        if misfit.evaluate() < least * (1 - 1e-13 if factor else 1.001):
            misfit.accept()
            least = misfit.value
            return True
        unknowns.restore(snapshot)
        return False

    for factor in (30.0, 5.0, 2.0):
        for direction in (factor, 1 / factor):
            steps = 0
            while steps < (12 if factor == 30 else 1) and improves(direction):
                steps += 1
            if steps:
                break
    if all(block.owner.bounds is None for block in blank):
        improves(0.0)  # as for a source, or a correction to a known part
    misfit.settle()
