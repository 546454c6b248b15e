"""Stored feature rows as tensors, a block at a time."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from synczsl.data.dataset import FeatureRows


def stream(
    features: FeatureRows, rows: np.ndarray | range, size: int, device: torch.device
) -> Iterator[tuple[np.ndarray, Tensor]]:
    """Up to `size` of `rows` at a time, with their float32 features (n, D) on `device`."""
    for start in range(0, len(rows), size):
        block = np.asarray(rows[start : start + size])
        yield block, torch.as_tensor(features[block], dtype=torch.float32, device=device)
