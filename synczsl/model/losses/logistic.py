"""Multinomial logistic regression's loss, for the methods that need probabilities."""

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.model.losses.base import Loss
from synczsl.solvers.objective import Tangent


class Logistic(Loss):
    """log Σ_c exp z_c − z_y."""

    stiffness = 1.0

    def forward(self, scores: Tensor, labels: Tensor) -> Tensor:
        return functional.cross_entropy(scores, labels)

    def tangent(self, scores: Tensor, labels: Tensor, anchor: Tensor | None, dual_step: float) -> Tangent:
        own, logs = labels[:, None], scores.log_softmax(1)
        value = -logs.gather(1, own).sum(0)
        # Far below this, exp is slow on a CPU, and so is every product of what it gives.
        gradient = logs.clamp_(min=-40).exp_().scatter_add_(1, own, scores.new_full(own.shape, -1))
        return Tangent(value, value, torch.zeros_like(value), gradient)


LOGISTIC = Logistic()  # One instance, since fits share a solve only if their loss is the same object.
