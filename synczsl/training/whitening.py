"""Whitening features by their shrunk within-class covariance.

    x̃ = L⁻¹ (x − centre),    L Lᵀ = Σ + shrinkage · (Σ's mean eigenvalue) · I

`scatter_of` measures Σ, `whitened` makes a training set of the x̃, and `fit_prototype_space` places a scorer's
classes among them, for few-shot and transductive updates.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.model.classifier import unit_rows
from synczsl.model.prototypes import PrototypeSpace, on_raw_rows, whiten
from synczsl.model.scorer import Scorer
from synczsl.solvers.rows import Rows
from synczsl.training.moments import class_means, within_class_covariance
from synczsl.training.training_set import TrainingSet, last_memoized, memoized

WIDEST_IN_DOUBLE = 1024  # Past this the covariance is factored in float32, in half the time and memory.
UNSEEN_REACH = 0.7  # A held-out class's mean lies about this far along its classifier, next to a seen one's.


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
    """The `Scatter` of a training set, over all ranks."""
    width = seen.full_width or seen.rows.width
    if seen.left_out is None:
        return _scatter_of_rows(seen.rows, seen.class_count, width)
    # Scatter adds up over classes, so a fold's is the whole set's less that of a few.
    whole, is_left_out = seen.left_out
    of_whole, few = scatter_of(whole), whole.rows.subset(is_left_out)
    of_few = within_class_covariance(few, of_whole.means).mul_(-len(few) / len(seen.rows))
    covariance = of_few.add_(of_whole.covariance, alpha=len(whole.rows) / len(seen.rows))
    return _as_scatter(seen.rows, *class_means(seen.rows, seen.class_count), covariance, width)


@memoized
def _scatter_of_rows(rows: Rows, classes: int, width: int) -> Scatter:
    """It is kept with the rows, which a fusion's training sets share."""
    means, counts = class_means(rows, classes)
    return _as_scatter(rows, means, counts, within_class_covariance(rows, means), width)


def _as_scatter(rows: Rows, means: Tensor, counts: Tensor, covariance: Tensor, width: int) -> Scatter:
    mean_variance = max(float(covariance.trace()), 0) / width
    is_wide = rows.width > WIDEST_IN_DOUBLE
    return Scatter(means, counts, covariance.to(rows.features) if is_wide else covariance, mean_variance)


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
    return Whitened(replace(seen, rows=rows.with_features(features)), centre, factor)


def fit_prototype_space(
    seen: TrainingSet, scorer: Scorer, factor: Tensor, *, is_gaussian: bool, scale: float = 1.0
) -> PrototypeSpace:
    """Fit the prototype space of a scorer that is linear in the features.

    Parameters
    ----------
    seen : TrainingSet
        What the scorer was fitted on.
    scorer : Scorer
        Its `learned_weights` (S, D) stand for the prototypes.
    factor : (D, D) Tensor
        L, which whitens the features; see `shrunk_factor`.
    is_gaussian : bool
        Whether the learned scores are `scale` times log-likelihoods, so that the weights give the means.
        Any other weights give their directions, and the distance along those is estimated from the seen
        classes.
    scale : float
        See `is_gaussian`.

    Returns
    -------
    PrototypeSpace
        The whitening, and the map from classifiers to prototypes.
    """
    scatter, features = scatter_of(seen), seen.rows.features
    factor, centre = factor.to(features), scatter.centre.to(features)
    true_means = whiten((scatter.means - scatter.centre).to(features), factor)
    _, spreads, directions = torch.linalg.svd(true_means, full_matrices=False)
    span = directions[spreads > 1e-4 * spreads[0]]

    weights, biases = scorer.synthesize(seen.embeddings)
    learned = scorer.learned_weights(seen.embeddings)
    one, zero = centre.new_ones(()), centre.new_zeros(())
    space = PrototypeSpace(centre, factor, span, gain=one / scale, length=zero, blank_score=zero)
    if not is_gaussian:
        classifiers = space.prototypes(learned)
        seen_length = torch.linalg.vecdot(functional.normalize(classifiers), true_means).mean()
        length = (UNSEEN_REACH * seen_length).clamp(min=1e-6)
        space = space._replace(length=length, gain=length / classifiers.norm(dim=1).mean().clamp(min=1e-12))
    at_centre = scorer.score(centre[None], weights, biases)[0]
    lost_to_distance = space.prototypes(learned).square().sum(1) / (2 * space.gain)
    return space._replace(blank_score=(at_centre + lost_to_distance).mean())
