"""Sharing work among the processes that `torchrun` starts. With one process, nothing happens."""

import atexit
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor

from pgkinn_ufl.errors import SolveError

Item = TypeVar("Item")
_LAUNCHER_VARIABLES = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
_groups: list[Any] = []  # ours, once it exists


class LostRank(SolveError):
    """Another process has ended, or cannot be reached."""


def _position() -> tuple[int, int]:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    if dist.is_available() and all(name in os.environ for name in _LAUNCHER_VARIABLES):
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return 0, 1


def own_rank() -> int:
    return _position()[0]


def world_size() -> int:
    return _position()[1]


def is_root() -> bool:
    """Whether this is the process that prints and writes."""
    return own_rank() == 0


def share(items: Sequence[Item]) -> list[Item]:
    """This rank's items. Item i belongs to rank i modulo the number of ranks."""
    return list(items[own_rank() :: world_size()])


@contextmanager
def _connection() -> Iterator[Any]:
    """A gloo group of all ranks, which is made at the first exchange."""
    try:
        if not (_groups and dist.is_initialized()):
            if dist.is_initialized():  # by the user, perhaps for another device
                _groups[:] = [dist.new_group(backend="gloo")]
            else:
                dist.init_process_group("gloo")
                _groups[:] = [dist.group.WORLD]
                atexit.register(_disconnect)
        yield _groups[0]
    except RuntimeError as error:
        raise LostRank(
            f"Rank {own_rank()} of {world_size()} lost contact with another rank, which has "
            "probably failed or been killed. See that rank's output, and run again; with "
            "checkpoint= the solve resumes."
        ) from error


def _disconnect() -> None:
    _groups.clear()
    if dist.is_initialized():
        dist.destroy_process_group()


def summed(tensor: Tensor) -> Tensor:
    """The sum over all ranks, the same on each. Every rank must call it."""
    if world_size() == 1:
        return tensor
    total = tensor.detach().to("cpu", copy=True).contiguous()
    with _connection() as group:
        dist.all_reduce(total, group=group)
    return total.to(tensor.device)


def broadcast(tensor: Tensor, rank: int = 0) -> Tensor:
    """That rank's tensor, on all. The others pass one of the same shape."""
    if world_size() == 1:
        return tensor
    received = tensor.detach().to("cpu", copy=True).contiguous()
    with _connection() as group:
        dist.broadcast(received, rank, group=group)
    return received.to(tensor.device)


def gathered(item: Item) -> list[Item]:
    """Each rank's item, in the order of the ranks. Items travel by pickle."""
    if world_size() == 1:
        return [item]
    items: list[Any] = [None] * world_size()
    with _connection() as group:
        dist.all_gather_object(items, item, group=group)
    return items
