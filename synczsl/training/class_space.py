"""Fitting what a model needs beside its scorer: its class space, and what is familiar to it."""

import numpy as np
import torch
from torch.nn import functional

from synczsl.model.class_space import ClassSpace, whiten
from synczsl.model.familiarity import Familiarity
from synczsl.model.scorer import Scorer
from synczsl.runtime import ranks
from synczsl.solvers import products
from synczsl.training.moments import class_means
from synczsl.training.training_set import TrainingSet
from synczsl.training.whitening import scatter_of, shrunk_factor

UNSEEN_REACH = 0.7  # A held-out class's mean lies about this far along its classifier, next to a seen one's.
UNFAMILIAR_SHARE = 0.03  # of the rows of a new class of the same kind


def fit_class_space(seen: TrainingSet, scorer: Scorer, shrinkage: float, *, is_gaussian: bool) -> ClassSpace:
    """For a `scorer` that is linear in the features.

    If it `is_gaussian`, its scores are log-likelihoods, and its weights are the means. Any other gives their
    directions, and the seen classes tell how far along those a mean lies.
    """
    scatter, features = scatter_of(seen), seen.rows.features
    factor, centre = shrunk_factor(seen, shrinkage), scatter.centre.to(features)
    true_means = whiten((scatter.means - scatter.centre).to(features), factor)
    _, spreads, directions = torch.linalg.svd(true_means, full_matrices=False)
    span = directions[spreads > 1e-4 * spreads[0]]

    weights, biases = scorer.synthesize(seen.embeddings)
    one, zero = centre.new_ones(()), centre.new_zeros(())
    space = ClassSpace(centre, factor, span, gain=one, length=zero, blank_score=zero)
    if not is_gaussian:
        classifiers = space.means(weights)
        seen_length = torch.linalg.vecdot(functional.normalize(classifiers), true_means).mean()
        length = (UNSEEN_REACH * seen_length).clamp(min=1e-6)
        space = space._replace(length=length, gain=length / classifiers.norm(dim=1).mean().clamp(min=1e-12))
    at_centre = scorer.score(centre[None], weights, biases)[0]
    lost_to_distance = space.means(weights).square().sum(1) / (2 * space.gain)
    return space._replace(blank_score=(at_centre + lost_to_distance).mean())


def fit_familiarity(seen: TrainingSet) -> Familiarity:
    """The threshold is set with each row's own class left out, so that the row stands for a new class."""
    rows = seen.rows
    means = functional.normalize(class_means(rows, seen.class_count)[0]).to(rows.features)
    nearest_other = []
    for block in rows.slices(seen.class_count):
        features, labels = rows.take(block)
        cosines = products.scores(features, means).scatter(1, labels[:, None], -1)
        nearest_other.append(cosines.amax(1).cpu().numpy())
    of_all_ranks = np.concatenate(ranks.gather(np.concatenate(nearest_other)))
    return Familiarity(means, means.new_tensor(np.quantile(of_all_ranks, UNFAMILIAR_SHARE)))
