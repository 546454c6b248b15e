"""Euclidean projection of each row on the probability simplex: max(v − t, 0), for the t that sums it to 1."""

import torch
from torch import Tensor


def project_on_simplex(rows: Tensor) -> Tensor:
    """(n, S) → (n, S). Sorting is slow on a CPU; iterating would make a GPU wait for the host."""
    return by_newton(rows) if rows.device.type == "cpu" else by_sorting(rows)


def by_sorting(rows: Tensor) -> Tensor:
    rows = rows - rows.amax(1, keepdim=True)  # Beside huge values the 1 would be rounded away.
    counts = torch.arange(1, rows.shape[1] + 1, device=rows.device)
    thresholds = (rows.sort(descending=True).values.cumsum(1) - 1) / counts
    return (rows - thresholds.amax(1, keepdim=True)).clamp_(min=0)


def by_newton(rows: Tensor) -> Tensor:
    """Raise t from below (Michelot, 1986). Each round drops an entry from the support, or is the last."""
    excess = (rows - rows.amax(1, keepdim=True)).add_(1).clamp_(min=0)
    signs = excess.sign()
    support = signs.sum(1, keepdim=True)
    for _ in range(rows.shape[1]):
        excess.addcmul_(signs, (1 - excess.sum(1, keepdim=True)) / support).clamp_(min=0)
        before, support = support, torch.sign(excess, out=signs).sum(1, keepdim=True)
        if torch.equal(before, support):
            break
    return excess
