"""Cross-entropy at its best temperature: a measure of scores that, unlike accuracy, moves smoothly."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from synczsl.runtime import ranks

FIRST_INVERSE_TEMPERATURE, INVERSE_TEMPERATURE_RANGE = 2.0, (0.007, 400.0)  # for scores of unit spread
PRECISION = 0.02  # The step after one so small would be a few parts in ten thousand.
MOST_STEPS = 40


def best_inverse_temperature(
    blocks: Sequence[tuple[Tensor, Tensor]], *, whole: bool = False
) -> tuple[float, float]:
    """The t that minimises the cross-entropy of softmax(t · scores), and that cross-entropy.

    `blocks` hold scores (n, C) and labels (n,): this rank's samples, or if `whole` all of them.
    Every class counts the same. Labels are smoothed by one sample's worth, which keeps t finite where all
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

    def moments(t: float) -> list[float]:
        """The mean over samples of log Σ exp(t · gaps), and of its first two derivatives in t."""
        sums = []  # Gaps are clamped, since far below zero exp is slow and adds nothing.
        for own, weights in zip(gaps, row_weights, strict=True):
            shares = (t * own).clamp_(min=-40).exp_()
            normaliser = shares.sum(0)
            first = shares.mul_(own).sum(0) / normaliser
            second = shares.mul_(own).sum(0) / normaliser
            sums.append(torch.stack([normaliser.log(), first, second - first.square()]).double() @ weights)
        return total(torch.stack(sums).sum(0)).tolist()

    # The cross-entropy is convex in t, so Newton's method finds its minimum in a few steps.
    t, (least, most) = (
        FIRST_INVERSE_TEMPERATURE / spread,
        (limit / spread for limit in INVERSE_TEMPERATURE_RANGE),
    )
    for _ in range(MOST_STEPS):
        log_normaliser, expected, variance = moments(t)
        slope = expected - of_target
        proposal = t - slope / max(variance, 1e-30 * spread**2)
        step = min(max(proposal, t / 4, least), 4 * t, most) - t
        if abs(step) <= PRECISION * t:
            break
        t += step
    return t + step, log_normaliser - t * of_target + slope * step / 2
