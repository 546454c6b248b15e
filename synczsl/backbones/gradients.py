"""Histograms of oriented gradients, after Dalal and Triggs (2005): features that need no weights."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from synczsl.backbones.adapter import Adapter, Spec, require
from synczsl.runtime.progress import Report

CELLS = 7
DIRECTIONS = 8


class GradientsAdapter(Adapter):
    choice = name_pattern = "gradients"
    needs_float32 = True  # Rounding would move gradients between the histograms' bins.
    has_local_feature_map = True

    def check(self, spec: Spec) -> None:
        require(spec.weights is None, "weights", spec.weights, "left out, since gradients have none")
        require(not spec.args, "args", spec.args, "left out, since gradients have none")

    def load(self, spec: Spec, report: Report) -> nn.Module:
        return GradientHistograms()


class GradientHistograms(nn.Module):
    """(B, 3, H, W) pictures to (B, 392) unit vectors: 8 directions in each of 7 × 7 overlapping cells."""

    def __init__(self) -> None:
        super().__init__()
        self.histograms = _Histograms()  # A layer of its own, so that a heat map can be taken there.

    def forward(self, pictures: Tensor) -> Tensor:
        cells = F.avg_pool2d(self.histograms(pictures), kernel_size=2, stride=1)
        # The root keeps a few strong edges from drowning the rest.
        return F.normalize(cells.flatten(1).sqrt(), dim=1)


class _Histograms(nn.Module):
    """(B, 3, H, W) pictures to (B, 8, 8, 8): the directions' strengths on a grid."""

    def forward(self, pictures: Tensor) -> Tensor:
        grey = F.pad(pictures.mean(dim=1, keepdim=True), (1, 1, 1, 1), mode="replicate")
        across = grey[..., 1:-1, 2:] - grey[..., 1:-1, :-2]
        down = grey[..., 2:, 1:-1] - grey[..., :-2, 1:-1]

        # Each pixel's gradient is shared between the two nearest directions.
        # ONNX has no hypot, and its atan2 gives NaN where there is no gradient.
        strength = (down.square() + across.square()).sqrt()
        direction = torch.atan2(down, across).where(strength > 0, 0) * (DIRECTIONS / (2 * math.pi))
        below = direction.floor()
        votes = grey.new_zeros(pictures.shape[0], DIRECTIONS, *pictures.shape[2:])
        votes.scatter_(1, below.long() % DIRECTIONS, strength * (below + 1 - direction))
        votes.scatter_(1, (below.long() + 1) % DIRECTIONS, strength * (direction - below))
        return F.adaptive_avg_pool2d(votes, CELLS + 1)
