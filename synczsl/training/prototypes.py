"""Fitting the whitened space of class prototypes, which few-shot and transductive updates work in."""

import torch
from torch.nn import functional

from synczsl.model.prototypes import PrototypeSpace, whiten
from synczsl.model.scorer import Scorer
from synczsl.training.training_set import TrainingSet
from synczsl.training.whitening import scatter_of, shrunk_factor

UNSEEN_REACH = 0.7  # A held-out class's mean lies about this far along its classifier, next to a seen one's.


def fit_prototype_space(
    seen: TrainingSet, scorer: Scorer, shrinkage: float, *, is_gaussian: bool, scale: float = 1.0
) -> PrototypeSpace:
    """Fit the prototype space of a `scorer` that is linear in the features.

    If it `is_gaussian`, its learned scores are `scale` times log-likelihoods, so its weights give the means.
    Any other gives their directions, and the distance along those is estimated from the seen classes.
    """
    scatter, features = scatter_of(seen), seen.rows.features
    factor, centre = shrunk_factor(seen, shrinkage), scatter.centre.to(features)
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
