"""The multi-class hinge of Crammer and Singer (JMLR 2001), plain and with semantic margins."""

import copy

import torch
from torch import Tensor

from synczsl.errors import InputError
from synczsl.model.losses.base import Loss
from synczsl.solvers.active_set import ActiveSets
from synczsl.solvers.objective import Tangent
from synczsl.solvers.simplex import project_on_simplex


class CrammerSinger(Loss):
    """max_c Δ(c, y) + z_c − z_y, with Δ = 1 for every class but the sample's own, y."""

    smooth = False
    stiffness = 10.0

    def with_margins(self, scores: Tensor, labels: Tensor) -> Tensor:
        """z + Δ(·, y), (n, S)."""
        return (scores + 1).scatter_(1, labels[:, None], scores.gather(1, labels[:, None]))

    def forward(self, scores: Tensor, labels: Tensor) -> Tensor:
        return (self.with_margins(scores, labels).amax(1) - scores.gather(1, labels[:, None])[:, 0]).mean()

    def tangent(self, scores: Tensor, labels: Tensor, anchor: Tensor | None, dual_step: float) -> Tangent:
        assert anchor is not None
        violations = self.with_margins(scores, labels).sub_(scores.gather(1, labels[:, None]))
        return _smoothed(violations, violations.amax(1), labels, anchor, dual_step)

    def listed_tangent(self, active: ActiveSets, dual_step: float) -> Tangent:
        """As `tangent`, with a gradient (n, k) for each sample's active classes only."""
        own_places = torch.zeros_like(active.classes[:, 0])
        return _smoothed(active.violations, active.losses, own_places, active.anchor, dual_step)


def _smoothed(
    violations: Tensor, losses: Tensor, labels: Tensor, anchor: Tensor, dual_step: float
) -> Tangent:
    """max over the simplex of ⟨p, z + Δ − z_y⟩ − ‖G − anchor‖² / 2·dual_step, where G = p − e_y."""
    own, one = labels[:, None], violations.new_ones(len(violations), 1)
    shares = project_on_simplex(anchor.add(violations, alpha=dual_step).scatter_add_(1, own, one))
    gradient = shares.scatter_add_(1, own, -one)
    linear = (gradient * violations).sum(1)
    smoothed = linear - (gradient - anchor).square_().sum(1) / (2 * dual_step)
    sums = torch.stack([losses, smoothed, losses - linear]).sum(1, keepdim=True, dtype=torch.float64)
    return Tangent(sums[0], sums[1], sums[2], gradient)


class StructuredCrammerSinger(CrammerSinger):
    """Δ(c, y) = ‖a_c − a_y‖ / m, or its square: the paper's text has the first, and its formula the second.

    Dividing by the median distance m is not in the paper. It keeps the margins near 1 in any semantic space.
    """

    margins: Tensor

    def __init__(self, squared: bool = False) -> None:
        super().__init__()
        if not isinstance(squared, bool):
            raise InputError(f"loss.squared must be true or false, not {squared!r}.")
        self.squared = squared

    def for_classes(self, distances: Tensor) -> Loss:
        bound = copy.copy(self)
        bound.margins = distances.square() if self.squared else distances
        return bound

    def with_margins(self, scores: Tensor, labels: Tensor) -> Tensor:
        return self.margins.to(scores.dtype).index_select(0, labels).add_(scores)
