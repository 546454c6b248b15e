"""How many base classifiers the seen classes need, by PCA of their classifiers (supplement E.9)."""

import torch
from torch import Tensor


def components_for(weights: Tensor, share: float = 0.95) -> int:
    """The fewest principal components that hold `share` of the variance of the rows of `weights` (S, D)."""
    variances = torch.linalg.svdvals(weights - weights.mean(0)).square().cumsum(0)
    return int((variances < share * variances[-1]).sum()) + 1
