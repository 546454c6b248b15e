"""Measures of scores against labels.

    per-class accuracy    top-1, with every class counting the same, however many rows it has
    calibration error     how far a model's confidence is from how often it is right
    cross-entropy         at its best temperature; unlike accuracy, it moves smoothly with the scores
    seen-unseen curve     both accuracies as the seen classes' offset grows, for generalized zero-shot
                          learning (Chao, Changpinyo, Gong and Sha, ECCV 2016)

`components_for` measures classifiers instead: how many base classifiers they need (supplement E.9).
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from synczsl.data.task import ties
from synczsl.runtime import ranks

BINS = 15  # of confidence, equally wide
LABEL = 3  # the column of `contests`

FIRST_INVERSE_TEMPERATURE, INVERSE_TEMPERATURE_RANGE = 2.0, (0.007, 400.0)  # for scores of unit spread
PRECISION = 0.02  # The step after one so small would be a few parts in ten thousand.
MOST_STEPS = 40


def class_hits(predictions: Tensor, labels: Tensor, classes: int) -> Tensor:
    """(2, C): each class's correct rows, and all its rows. These add up over batches."""
    counts = torch.stack([(predictions == labels).long(), torch.ones_like(labels)])
    return counts.new_zeros(2, classes).index_add_(1, labels, counts)


def per_class_accuracy(hits: Tensor) -> Tensor:
    """In percent, over the classes that have rows."""
    correct, rows = hits.double()
    return 100 * (correct / rows).nanmean()


def accuracy_of(scores: Tensor, labels: Tensor) -> float:
    """The per-class accuracy of `scores` (n, C) against `labels` (n,), in percent."""
    return float(per_class_accuracy(class_hits(scores.argmax(1), labels, scores.shape[1])))


def tie_leaders(values: np.ndarray) -> np.ndarray:
    """(C,): for each row of `values` (C, A), the first that equals it. Classes that tie share each win."""
    leaders = np.arange(len(values))
    for group in ties([str(place) for place in leaders], values):
        places = [int(place) for place in group]
        leaders[places] = places[0]
    return leaders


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


def best_inverse_temperature(
    blocks: Sequence[tuple[Tensor, Tensor]], *, whole: bool = False
) -> tuple[float, float]:
    """Find the t that minimises the cross-entropy of softmax(t · scores).

    Every class counts the same. Labels are smoothed by one sample's worth, which keeps t finite where all
    are right.

    Parameters
    ----------
    blocks : list of ((n, C) Tensor, (n,) Tensor)
        Scores and labels of this rank's samples.
    whole : bool
        Whether they are all the samples, so that nothing is summed over ranks.

    Returns
    -------
    inverse_temperature : float
        t.
    cross_entropy : float
        At t.
    """
    total = (lambda tensor: tensor) if whole else ranks.total
    classes = blocks[0][0].shape[1]
    sizes = total(torch.stack([labels.bincount(minlength=classes) for _, labels in blocks]).sum(0)).double()
    class_weights = 1 / (sizes * sizes.count_nonzero())
    row_weights = [class_weights[labels] for _, labels in blocks]

    def mean(by_block: Iterable[Tensor]) -> float:
        sums = [weights @ values.double() for weights, values in zip(row_weights, by_block, strict=True)]
        return float(total(torch.stack(sums).sum()))

    # (C, n), and at most zero. Sums over the first axis are several times faster where classes are few.
    gaps = [(scores - scores.amax(1, keepdim=True)).T.contiguous() for scores, _ in blocks]
    spread = math.sqrt(mean((gap - gap.mean(0)).square().mean(0) for gap in gaps))
    if not 0 < spread < math.inf:
        return 1.0, math.log(classes)
    smoothing = 1 / (float(sizes.sum()) + 1)
    of_truth = mean(gap.gather(0, labels[None])[0] for gap, (_, labels) in zip(gaps, blocks, strict=True))
    of_target = (1 - smoothing) * of_truth + smoothing * mean(gap.mean(0) for gap in gaps)

    def moments(t: float) -> list[float]:
        """The mean over samples of log Σ exp(t · gaps), and of its first two derivatives in t."""
        sums = []  # Gaps are clamped, since far below zero exp is slow and adds nothing.
        for gap, weights in zip(gaps, row_weights, strict=True):
            shares = (t * gap).clamp_(min=-40).exp_()
            normaliser = shares.sum(0)
            first = shares.mul_(gap).sum(0) / normaliser
            second = shares.mul_(gap).sum(0) / normaliser
            sums.append(torch.stack([normaliser.log(), first, second - first.square()]).double() @ weights)
        return total(torch.stack(sums).sum(0)).tolist()

    # The cross-entropy is convex in t, so Newton's method finds its minimum in a few steps.
    t = FIRST_INVERSE_TEMPERATURE / spread
    least, most = (limit / spread for limit in INVERSE_TEMPERATURE_RANGE)
    for _ in range(MOST_STEPS):
        log_normaliser, expected, variance = moments(t)
        slope = expected - of_target
        proposal = t - slope / max(variance, 1e-30 * spread**2)
        step = min(max(proposal, t / 4, least), 4 * t, most) - t
        if abs(step) <= PRECISION * t:
            break
        t += step
    return t + step, log_normaliser - t * of_target + slope * step / 2


def contests(scores: Tensor, labels: Tensor, seen: Tensor) -> Tensor:
    """Reduce `scores` (n, C) to the (n, 4) that calibrated stacking needs. `seen` (C,) is a mask.

    The columns: the best seen score's lead over the best unseen; whether the sample is right when its own
    side wins; whether that side is the seen one; and its label.
    """
    best_seen = scores.masked_fill(~seen, -torch.inf).max(1)
    best_unseen = scores.masked_fill(seen, -torch.inf).max(1)
    right = torch.where(seen[labels], best_seen.indices, best_unseen.indices) == labels
    columns = best_seen.values - best_unseen.values, right, seen[labels], labels
    return torch.stack([column.double() for column in columns], dim=1)


class SeenUnseenCurve(NamedTuple):
    """Per-class accuracies in percent, once the offset has reached each of the rising `leads`."""

    leads: np.ndarray  # from −∞
    seen: np.ndarray
    unseen: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "SeenUnseenCurve":
        """Build the curve from every sample's `contests`, (N, 4)."""
        leads, right, is_seen, labels = rows[np.argsort(rows[:, 0], kind="stable")].T
        _, classes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        # As the offset passes a sample's lead, its prediction changes from a seen class to an unseen one.
        seen_lost = _running_accuracy(right, is_seen / sizes[classes])
        unseen_won = _running_accuracy(right, (1 - is_seen) / sizes[classes])
        seen_left = seen_lost[-1] - seen_lost
        distinct = np.r_[True, leads[:-1] < leads[1:], True]
        return cls(np.r_[-np.inf, leads][distinct], seen_left[distinct], unseen_won[distinct])

    def at(self, offset: float) -> dict[str, float]:
        """The two accuracies and their harmonic mean, with `offset` taken off the seen classes' scores."""
        place = np.searchsorted(self.leads, offset, side="right") - 1
        seen, unseen = float(self.seen[place]), float(self.unseen[place])
        return {"seen": seen, "unseen": unseen, "harmonic_mean": float(harmonic_mean(seen, unseen))}

    @property
    def ausuc(self) -> float:
        """The area under the seen-unseen curve, in percent. No offset can change it."""
        return float(np.trapezoid(self.seen, self.unseen) / 100)

    def best_offset(self) -> float:
        """The middle of the range of offsets with the highest harmonic mean."""
        place = int(np.clip(harmonic_mean(self.seen, self.unseen).argmax(), 1, len(self.leads) - 1))
        return float(self.leads[place : place + 2].mean())

    def central_offset(self, samples: int) -> float:
        """The middle of the offsets whose harmonic mean is within two standard errors of the highest.

        `samples` is the size of the smaller side. No single one of them can drag this offset far.
        """
        means = harmonic_mean(self.seen, self.unseen) / 100
        variance = max(means.max() * (1 - means.max()), 1 / samples) / samples
        near = np.flatnonzero(means >= means.max() - 2 * variance**0.5)
        ends = np.clip([near[0], near[-1] + 1], 1, len(self.leads) - 1)
        return float(self.leads[ends].mean())


def _running_accuracy(right: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The cumulative share of `weights` that is `right`, in percent, after 0, 1, …, n samples."""
    points = 100 * right * weights / (weights.sum() or 1)
    return np.r_[0, np.cumsum(points)]


def harmonic_mean(seen: np.ndarray | float, unseen: np.ndarray | float) -> np.ndarray:
    return 2 * seen * unseen / np.maximum(seen + unseen, 1e-300)


def components_for(weights: Tensor, share: float = 0.95) -> int:
    """The fewest principal components that hold `share` of the variance of the rows of `weights` (S, D)."""
    variances = torch.linalg.svdvals(weights - weights.mean(0)).square().cumsum(0)
    return int((variances < share * variances[-1]).sum()) + 1
