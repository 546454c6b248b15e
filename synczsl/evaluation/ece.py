"""The expected calibration error (ECE): how far a model's confidence is from how often it is right."""

import torch
from torch import Tensor

from synczsl.runtime import ranks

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
