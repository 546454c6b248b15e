"""Features in the space where every class's spread is about a sphere."""

from dataclasses import dataclass

import torch
from torch import Tensor

from synczsl.training.memo import remembered
from synczsl.training.moments import class_means, within_class_covariance
from synczsl.training.training_set import TrainingSet


@dataclass(frozen=True)
class Scatter:
    """The class means, and the within-class covariance Σ = axes · diag(variances) · axesᵀ."""

    centre: Tensor  # (D,): the mean of the class means
    means: Tensor  # (S, D): centred, in the eigenbasis
    variances: Tensor  # (D,)
    axes: Tensor  # (D, D)

    def shrunk(self, shrinkage: float) -> Tensor:
        """The variances plus `shrinkage` times their mean. With one row a class, all of them are 0."""
        return self.variances + shrinkage * self.variances.mean() + 1e-12


@remembered
def scatter_of(seen: TrainingSet) -> Scatter:
    means, _ = class_means(seen.rows, seen.class_count)
    centre = means.mean(0)
    variances, axes = torch.linalg.eigh(within_class_covariance(seen.rows, means))
    return Scatter(centre, (means - centre) @ axes, variances.clamp(min=0), axes)
