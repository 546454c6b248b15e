"""Comparing a tuned method with the nearest class vector, on the folds that tuned it."""

import logging

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from synczsl.evaluation.accuracy import class_hits, per_class_accuracy
from synczsl.solvers import products
from synczsl.training.method import Method, TextMethod
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.tuner import Selection, Tuner

log = logging.getLogger(__name__)


def compare_with_cosine(
    method: Method, tuner: Tuner, selection: Selection, seen: TrainingSet, seed: int
) -> float | None:
    """The cross-validation accuracy of the cosine to a source as wide as the features, if there is one.

    It warns where class vectors classify though they were given as plain descriptions, and the reverse.
    """
    masks = [mask > 0 for mask in seen.masks if int(mask.sum()) == seen.rows.width]
    if not masks or selection.validation is None:
        return None
    vectors, labels = functional.normalize(seen.embeddings[:, masks[-1]]), seen.rows.labels
    folds = [np.ones(len(labels), dtype=bool)]  # Among the seen classes, a cosine needs no fold.
    if not selection.among_seen:
        folds = [own == fold for own in tuner.partitions(labels, seed) for fold in range(tuner.folds)]
    score = float(np.mean([_accuracy(seen, vectors, held_out) for held_out in folds]))

    validation = selection.validation
    is_near_chance = score < validation.chance + 3 * validation.standard_error
    if (
        isinstance(method, TextMethod)
        and is_near_chance
        and score < validation.accuracy - validation.standard_error
    ):
        log.warning(
            "The text vectors alone score %.1f %% on seen classes, where chance is %.1f %%. Check that they "
            "and the features come from one model, and that the classes are in the same order.",
            *(score, validation.chance),
        )
    if not isinstance(method, TextMethod) and score > validation.accuracy and not is_near_chance:
        log.warning(
            "The nearest class vector scores %.1f %% on seen classes, and this model %.1f %%. "
            "The vectors lie in the features' own space: use semantic=clip method=exemplar.",
            *(score, validation.accuracy),
        )
    return score


def _accuracy(seen: TrainingSet, vectors: Tensor, held_out: np.ndarray) -> float:
    """Per class, of the samples `held_out` (N,) among their own classes."""
    classes = np.unique(seen.rows.labels[held_out])
    rows = seen.rows.subset(held_out, np.searchsorted(classes, seen.rows.labels))
    own = vectors[torch.as_tensor(classes, device=vectors.device)].to(rows.features)
    hits = rows.total(lambda x, y: class_hits(products.scores(x, own).argmax(1), y, len(own)), len(own))
    return float(per_class_accuracy(hits))
