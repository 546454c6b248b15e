"""How many base classifiers the seen classes need, by PCA of their classifiers (supplement E.9)."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from synczsl.runtime import ranks

# MERGED:
# Per-class top-1 accuracy: every class counts the same, however many rows it has.


def class_hits(predictions: Tensor, labels: Tensor, classes: int) -> Tensor:
    """(2, C): each class's correct rows, and all its rows. These add up over batches."""
    counts = torch.stack([(predictions == labels).long(), torch.ones_like(labels)])
    return counts.new_zeros(2, classes).index_add_(1, labels, counts)


def per_class_accuracy(hits: Tensor) -> Tensor:
    """In percent, over the classes that have rows."""
    correct, rows = hits.double()
    return 100 * (correct / rows).nanmean()


# MERGED:
# The expected calibration error (ECE): how far a model's confidence is from how often it is right.

BINS = 15  # of confidence, equally wide


class ExpectedCalibrationError:
    """The expected calibration error (Guo, Pleiss, Sun and Weinberger, ICML 2017)."""

    def __init__(self, device: torch.device) -> None:
        self.sums = torch.zeros(2, BINS, dtype=torch.float64, device=device)  # overconfidence, and rows

    def update(self, probabilities: Tensor, labels: Tensor) -> None:
        confidence, predictions = probabilities.max(1)
        self.add(confidence, predictions == labels)

    def add(self, confidence: Tensor, is_right: Tensor) -> None:
        """Count n predictions, by the probability (n,) of each one's best class."""
        confidence = confidence.double()
        bins = (confidence * BINS).long().clamp(0, BINS - 1)
        overconfidence = confidence - is_right.double()
        self.sums.index_add_(1, bins, torch.stack([overconfidence, torch.ones_like(confidence)]))

    def error(self) -> float:
        """In points."""
        overconfidence, rows = ranks.total(self.sums)
        return 100 * float(overconfidence.abs().sum() / rows.sum())


# MERGED:
# Cross-entropy at its best temperature: a measure of scores that, unlike accuracy, moves smoothly.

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


def components_for(weights: Tensor, share: float = 0.95) -> int:
    """The fewest principal components that hold `share` of the variance of the rows of `weights` (S, D)."""
    variances = torch.linalg.svdvals(weights - weights.mean(0)).square().cumsum(0)
    return int((variances < share * variances[-1]).sum()) + 1
