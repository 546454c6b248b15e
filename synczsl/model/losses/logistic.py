"""Multinomial logistic regression's loss, for the methods that need probabilities."""

from torch import Tensor
from torch.nn import functional

from synczsl.model.losses.base import Loss


class Logistic(Loss):
    """log Σ_c exp z_c − z_y."""

    def forward(self, scores: Tensor, labels: Tensor) -> Tensor:
        return functional.cross_entropy(scores, labels)


LOGISTIC = Logistic()  # Fits share a solve only if they have the very same loss.
