"""Features in the space where every class's spread is about a sphere."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from synczsl.model.classifier import unit_rows
from synczsl.solvers import products
from synczsl.solvers.rows import Rows
from synczsl.training.memo import last_remembered, remembered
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


@dataclass(frozen=True, eq=False)
class Whitened:
    """The rows P (x − centre) at unit length, where P is the shrunk Σ to the power −1/2."""

    seen: TrainingSet
    centre: Tensor  # (D,)
    matrix: Tensor  # P (D, D). Symmetric, so eigenvectors' signs, which vary by machine, drop out.


@last_remembered
def whitening_matrix(seen: TrainingSet, shrinkage: float) -> Tensor:
    """P (D, D), in the features' precision."""
    scatter = scatter_of(seen)
    axes, gains = scatter.axes.to(seen.rows.features), scatter.shrunk(shrinkage).rsqrt()
    return products.scores(axes * gains.to(axes), axes)


@last_remembered
def whitened(seen: TrainingSet, shrinkage: float) -> Whitened:
    scatter, rows = scatter_of(seen), seen.rows
    matrix, centre = whitening_matrix(seen, shrinkage), scatter.centre.to(rows.features)
    features = rows.features.new_empty(len(rows.owned), rows.width)
    for block in rows.slices(rows.width):
        raw, _ = rows.take(block)
        features[block] = unit_rows(products.scores(raw - centre, matrix))
    return Whitened(replace(seen, rows=Rows(features, rows.labels, rows.owned)), scatter.centre, matrix)
