"""Cross-entropy at its best temperature: a measure of scores that, unlike accuracy, moves smoothly."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor
from torch.nn import functional

from synczsl.runtime import ranks

LOG_SHARPNESS_RANGE = (-5.0, 6.0)  # for scores of unit spread


def best_sharpness(blocks: Sequence[tuple[Tensor, Tensor]], *, whole: bool = False) -> tuple[float, float]:
    """The t that minimises the cross-entropy of softmax(t · scores), and that cross-entropy.

    `blocks` hold scores (n, C) and labels (n,): this rank's share of the rows, or if `whole` all of them.
    Every class counts the same. Labels are smoothed by one row's worth, which keeps t finite where all rows
    are right.
    """
    total = (lambda tensor: tensor) if whole else ranks.total
    classes = blocks[0][0].shape[1]
    sizes = total(torch.stack([labels.bincount(minlength=classes) for _, labels in blocks]).sum(0)).double()
    row_weights = 1 / (sizes * sizes.count_nonzero())
    smoothing = 1 / (float(sizes.sum()) + 1)

    def mean(by_block: list[Tensor]) -> float:
        sums = [row_weights[labels] @ own.double() for own, (_, labels) in zip(by_block, blocks, strict=True)]
        return float(total(torch.stack(sums).sum()))

    def cross_entropy(sharpness: float) -> float:
        by_row = partial(functional.cross_entropy, reduction="none", label_smoothing=smoothing)
        return mean([by_row(sharpness * scores, labels) for scores, labels in blocks])

    spread = math.sqrt(mean([(z - z.mean(1, keepdim=True)).square().mean(1) for z, _ in blocks]))
    if not 0 < spread < math.inf:
        return 1.0, math.log(classes)
    best = minimize_scalar(
        lambda log: cross_entropy(math.exp(log) / spread), bounds=LOG_SHARPNESS_RANGE, options={"xatol": 5e-3}
    )
    return math.exp(best.x) / spread, float(best.fun)
