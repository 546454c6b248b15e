"""Samples sharded over `torch.distributed` ranks. In a single process each function is the identity."""

from typing import TypeVar

import numpy as np
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


def count() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def index() -> int:
    return dist.get_rank() if count() > 1 else 0


def share(rows: np.ndarray) -> np.ndarray:
    """This rank's part of `rows`."""
    return rows[index() :: count()]


def total(tensor: Tensor) -> Tensor:
    """The sum of `tensor` over all ranks."""
    if count() > 1:
        tensor = tensor.clone().contiguous()
        dist.all_reduce(tensor)
    return tensor


def gather(value: T) -> list[T]:
    """Every rank's `value`, in rank order."""
    values = [value] * count()
    if count() > 1:
        dist.all_gather_object(values, value)
    return values


def wait() -> None:
    """Block until every rank is here. Unlike a barrier, this never touches a GPU."""
    gather(None)


def agreed(value: T) -> T:
    """The first rank's `value`: machines may round differently, but must all take the same branch."""
    return gather(value)[0]
