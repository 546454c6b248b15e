"""Whitening features by their shrunk within-class covariance."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from synczsl.model.classifier import unit_rows
from synczsl.model.prototypes import on_raw_rows, whiten
from synczsl.solvers.rows import Rows
from synczsl.training.memo import last_memoized, memoized
from synczsl.training.moments import class_means, within_class_covariance
from synczsl.training.training_set import TrainingSet

WIDEST_IN_DOUBLE = 1024  # Past this the covariance is factored in float32, in half the time and memory.


@dataclass(frozen=True)
class Scatter:
    """The class means, and the within-class covariance Σ."""

    means: Tensor  # (S, D)
    counts: Tensor  # (S, 1)
    covariance: Tensor  # (D, D)
    mean_variance: float  # Σ's mean eigenvalue, which is the unit of shrinkage

    @cached_property
    def centre(self) -> Tensor:
        return self.means.mean(0)

    def factor(self, ridge: float) -> Tensor:
        """The lower triangular L with L Lᵀ = Σ + ridge · I. A ridge that rounding would swallow is raised."""
        ridge += 1e-12  # With one sample a class, Σ is 0.
        while True:
            shrunk = self.covariance.clone()
            shrunk.diagonal().add_(ridge)
            factor, failed = torch.linalg.cholesky_ex(shrunk)
            if not failed:
                return factor
            ridge = max(10 * ridge, 1e-7 * self.mean_variance)

    def solved(self, vectors: Tensor, ridge: float) -> Tensor:
        """`vectors` (k, D) times (Σ + ridge · I)⁻¹."""
        factor = self.factor(ridge)
        return on_raw_rows(whiten(vectors.to(factor), factor), factor).to(vectors)


@memoized
def scatter_of(seen: TrainingSet) -> Scatter:
    means, counts = class_means(seen.rows, seen.class_count)
    if seen.left_out is None:
        covariance = within_class_covariance(seen.rows, means)
    else:  # Scatter adds up over classes, so a fold's is the whole set's less that of a few.
        whole, is_left_out = seen.left_out
        of_whole, few = scatter_of(whole), whole.rows.subset(is_left_out)
        of_few = within_class_covariance(few, of_whole.means).mul_(-len(few) / len(seen.rows))
        covariance = of_few.add_(of_whole.covariance, alpha=len(whole.rows) / len(seen.rows))
    mean_variance = max(float(covariance.trace()), 0) / (seen.full_width or seen.rows.width)
    is_wide = seen.rows.width > WIDEST_IN_DOUBLE
    return Scatter(means, counts, covariance.to(seen.rows.features) if is_wide else covariance, mean_variance)


@dataclass(frozen=True, eq=False)
class Whitened:
    """The whitened samples L⁻¹ (x − centre) at unit length."""

    seen: TrainingSet
    centre: Tensor  # (D,): the mean of the class means
    factor: Tensor  # L (D, D)


@last_memoized
def shrunk_factor(seen: TrainingSet, shrinkage: float) -> Tensor:
    """L (D, D) of Σ plus `shrinkage` times its mean eigenvalue, in the features' precision."""
    scatter = scatter_of(seen)
    return scatter.factor(shrinkage * scatter.mean_variance).to(seen.rows.features)


@last_memoized
def whitened(seen: TrainingSet, shrinkage: float) -> Whitened:
    rows, factor, centre = seen.rows, shrunk_factor(seen, shrinkage), scatter_of(seen).centre
    features = rows.features.new_empty(len(rows.owned), rows.width)
    for block in rows.slices(rows.width // 4 + 1):
        raw, _ = rows.take(block)
        features[block] = unit_rows(whiten(raw - centre.to(raw), factor))
    return Whitened(replace(seen, rows=Rows(features, rows.labels, rows.owned)), centre, factor)
