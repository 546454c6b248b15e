"""Generalized zero-shot learning (GZSL) metrics, after Chao, Changpinyo, Gong and Sha (ECCV 2016)."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

LABEL = 3  # the column of `contests`


def contests(scores: Tensor, labels: Tensor, seen: Tensor) -> Tensor:
    """Reduce `scores` (n, C) to the (n, 4) that calibrated stacking needs. `seen` (C,) is a mask.

    The columns: the best seen score's lead over the best unseen; whether the sample is right when its own
    side wins; whether that side is the seen one; and its label.
    """
    best_seen, best_unseen = (
        scores.masked_fill(~seen, -torch.inf).max(1),
        scores.masked_fill(seen, -torch.inf).max(1),
    )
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


def _running_accuracy(right: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The cumulative share of `weights` that is `right`, in percent, after 0, 1, …, n samples."""
    points = 100 * right * weights / (weights.sum() or 1)
    return np.r_[0, np.cumsum(points)]


def harmonic_mean(seen: np.ndarray | float, unseen: np.ndarray | float) -> np.ndarray:
    return 2 * seen * unseen / np.maximum(seen + unseen, 1e-300)
