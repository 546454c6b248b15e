"""From stored feature rows to the rows that a method trains on, with no second copy on the way."""

import numpy as np
import torch

from synczsl.data.dataset import FeatureRows
from synczsl.data.streaming import stream
from synczsl.model.classifier import unit_rows
from synczsl.runtime import ranks
from synczsl.solvers.rows import Rows, block_rows


def load_rows(features: FeatureRows, rows: np.ndarray, labels: np.ndarray, device: torch.device) -> Rows:
    """This rank's share of `rows`, at unit length. `labels` are those of `rows`."""
    owned = ranks.share(np.arange(len(rows)))
    loaded, done = torch.empty(len(owned), features.shape[1], dtype=torch.float32, device=device), 0
    for _, block in stream(features, rows[owned], block_rows(features.shape[1], device), device):
        loaded[done : done + len(block)] = unit_rows(block)
        done += len(block)
    return Rows(loaded, labels, owned)
