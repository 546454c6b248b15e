"""Fitting out-of-distribution (OOD) detection on the seen classes."""

import numpy as np
from torch.nn import functional

from synczsl.model.ood import OODDetector
from synczsl.runtime import ranks
from synczsl.solvers import products
from synczsl.training.moments import class_means
from synczsl.training.training_set import TrainingSet

FALSE_POSITIVE_RATE = 0.03  # on samples of a new class of the same kind


def fit_ood_detector(seen: TrainingSet) -> OODDetector:
    """The seen classes' unit means, and a threshold on a sample's largest cosine to them.

    The threshold is a quantile over the training samples, each with its own class left out, so that it
    stands for a sample of a new class.
    """
    rows = seen.rows
    means = functional.normalize(class_means(rows, seen.class_count)[0]).to(rows.features)
    nearest_other = []
    for block in rows.slices(seen.class_count):
        features, labels = rows.take(block)
        cosines = products.scores(features, means).scatter(1, labels[:, None], -1)
        nearest_other.append(cosines.amax(1).cpu().numpy())
    of_all_ranks = np.concatenate(ranks.gather(np.concatenate(nearest_other)))
    return OODDetector(means, means.new_tensor(np.quantile(of_all_ranks, FALSE_POSITIVE_RATE)))
