"""Temperature scaling on held-out seen classes, and carrying it over from the folds to the final model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from synczsl.evaluation.likelihood import best_inverse_temperature
from synczsl.model.scorer import Scorer
from synczsl.training.training_set import TrainingSet

MOST_ROWS = 3000  # of one fold
REACH = 2.0  # how far, as a factor, the Brier score may move t from the cross-entropy's choice
# Scores shrink by up to this factor from a fold to all the classes, and the best t stays as it is.
ORDINARY_DRIFT = 1.25


class HeldOutScores(NamedTuple):
    """One fold's held-out samples, scored among their own classes."""

    scores: Tensor  # (n, C)
    labels: Tensor  # (n,)

    @classmethod
    def of(cls, scorer: Scorer, classes: TrainingSet) -> "HeldOutScores":
        most = max(MOST_ROWS // classes.class_count, 1)
        chosen = np.concatenate([own[:most] for own in classes.rows.shuffled_by_class(seed=0)])
        features = classes.rows.gathered(chosen)
        labels = torch.as_tensor(classes.rows.labels[chosen], device=features.device)
        return cls(scorer.score(features, *scorer.synthesize(classes.embeddings)), labels)

    def brier_score(self, inverse_temperature: float) -> float:
        """The mean of ‖p − one-hot‖², less one, with every class counting the same."""
        probabilities = (inverse_temperature * self.scores).softmax(1)
        by_row = probabilities.square().sum(1) - 2 * probabilities.gather(1, self.labels[:, None])[:, 0]
        weights = 1 / self.labels.bincount()[self.labels]
        return float(weights @ by_row / weights.sum())


def score_spread(scorer: Scorer, seen: TrainingSet) -> float:
    """The typical standard deviation of a training sample's scores: the scale of a model's scores."""
    return float(HeldOutScores.of(scorer, seen).scores.var(1).mean().sqrt())


def fit_inverse_temperature(folds: Sequence[HeldOutScores]) -> float:
    """The t with the least Brier score over the folds.

    Under the cross-entropy a few hopeless samples flatten every probability. Its own t only bounds the
    search, as the Brier score of folds with no mistake falls for ever.
    """
    start = math.log(np.median([best_inverse_temperature([fold], whole=True)[0] for fold in folds]))
    best = minimize_scalar(
        lambda log_t: sum(fold.brier_score(math.exp(log_t)) for fold in folds),
        bounds=(start - math.log(REACH), start + math.log(REACH)),
        options={"xatol": 1e-3},
    )
    return math.exp(best.x)


def carried_over(inverse_temperature: float, fold_spread: float, final_spread: float) -> float:
    """The folds' t for the final model, making up for any change of scale beyond the ordinary."""
    if not (fold_spread > 0 and final_spread > 0):
        return inverse_temperature
    drift = fold_spread / final_spread
    return inverse_temperature * drift / min(max(drift, 1), ORDINARY_DRIFT)
