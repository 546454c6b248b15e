"""The one-versus-other squared hinge (the paper's equation 5)."""

import torch
from torch import Tensor

from synczsl.model.losses.base import Loss
from synczsl.solvers.objective import Tangent


class OneVersusOther(Loss):
    """mean_c max(0, 1 − t_c z_c)², where t_c is +1 for the sample's own class and −1 for the others."""

    separable = True
    stiffness = 1.0
    follows_trend = False  # Its solves are too short to correct an extrapolation's errors.

    def forward(self, scores: Tensor, labels: Tensor) -> Tensor:
        return _signed_shortfall(scores, labels).square().mean()

    def tangent(self, scores: Tensor, labels: Tensor, anchor: Tensor | None, dual_step: float) -> Tangent:
        shortfall, classes = _signed_shortfall(scores, labels), scores.shape[1]
        value = shortfall.square().sum(0) / classes
        return Tangent(value, value, torch.zeros_like(value), shortfall.mul_(2 / classes))


def _signed_shortfall(scores: Tensor, labels: Tensor) -> Tensor:
    """−t · max(0, 1 − t z), (n, S)."""
    own = labels[:, None]
    return (scores + 1).clamp_(min=0).scatter_(1, own, (scores.gather(1, own) - 1).clamp(max=0))
