"""Cross-entropy at its best temperature: a measure of scores that, unlike accuracy, moves smoothly."""

import math
from collections.abc import Iterable, Sequence

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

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
    class_weights = 1 / (sizes * sizes.count_nonzero())
    row_weights = [class_weights[labels] for _, labels in blocks]

    def mean(by_block: Iterable[Tensor]) -> float:
        sums = [weights @ own.double() for weights, own in zip(row_weights, by_block, strict=True)]
        return float(total(torch.stack(sums).sum()))

    # (C, n), and at most zero. Sums over the first axis are several times faster where classes are few.
    gaps = [(scores - scores.amax(1, keepdim=True)).T.contiguous() for scores, _ in blocks]
    spread = math.sqrt(mean((own - own.mean(0)).square().mean(0) for own in gaps))
    if not 0 < spread < math.inf:
        return 1.0, math.log(classes)
    smoothing = 1 / (float(sizes.sum()) + 1)
    of_truth = mean(own.gather(0, labels[None])[0] for own, (_, labels) in zip(gaps, blocks, strict=True))
    of_target = (1 - smoothing) * of_truth + smoothing * mean(own.mean(0) for own in gaps)

    def cross_entropy(log_sharpness: float) -> float:
        sharpness = math.exp(log_sharpness) / spread
        # Far below this, exp is slow on a CPU, and adds nothing.
        normalisers = ((sharpness * own).clamp_(min=-40).exp_().sum(0).log_() for own in gaps)
        return mean(normalisers) - sharpness * of_target

    best = minimize_scalar(cross_entropy, bounds=LOG_SHARPNESS_RANGE, options={"xatol": 5e-3})
    return math.exp(best.x) / spread, float(best.fun)
