"""Fitting out-of-distribution (OOD) detection on the seen classes."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor
from torch.nn import functional

from synczsl.errors import InputError
from synczsl.evaluation.metrics import best_inverse_temperature
from synczsl.model.ood import OODDetector
from synczsl.model.prototypes import UpdateSettings
from synczsl.model.scorer import Scorer
from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import as_plain, as_tensor
from synczsl.runtime.progress import Progress
from synczsl.solvers import products
from synczsl.training.grid import Hyperparameters
from synczsl.training.method import Context, Method, PrototypeMethod
from synczsl.training.moments import class_means
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.cross_validation import CrossValidation, Fold, classwise
from synczsl.tuning.validation_episodes import ValidationEpisode, choose_update_settings

log = logging.getLogger(__name__)


# MERGED:
# Temperature scaling on held-out seen classes, and carrying it over from the folds to the final model.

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


# MERGED:
# Post-hoc fits on held-out seen classes: the inverse temperature, and the updates' settings.


FOLDS = 5
# Once so many classes and samples have been held out, more folds only cost time.
ENOUGH_CLASSES = 80
ENOUGH_ROWS = 1500


class PostHoc(NamedTuple):
    inverse_temperature: float | None = None  # of the folds' models; None if no classes can be held out
    update_settings: UpdateSettings = UpdateSettings()
    score_spread: float = 0.0  # of the folds' models; 0 if it is not known

    def inverse_temperature_for(self, scorer: Scorer, seen: TrainingSet) -> float | None:
        if self.inverse_temperature is None:
            return None
        return ranks.agreed(
            carried_over(self.inverse_temperature, self.score_spread, score_spread(scorer, seen))
        )


def on_held_out_classes(
    method: Method, seen: TrainingSet, hyper: Hyperparameters, tuned: CrossValidation | None, context: Context
) -> PostHoc:
    """`tuned` is the class-wise cross-validation that chose `hyper`, if any; its folds are used again."""
    if saved := context.checkpoint.load():
        inverse_temperature, update_settings, spread = as_plain(saved["plain"])
        return PostHoc(inverse_temperature, UpdateSettings.from_plain(update_settings), spread)
    folds = tuned.folds if tuned else _own_folds(seen, context.at("folds"))
    held_out, spreads, episodes = [], [], []
    for number, fold in enumerate(folds):
        try:
            own = context.quietly_at(number).starting_from(fold.warm)
            scorer = method.fit(fold.training, hyper, own).scorer
        except InputError:  # A user's loss may need every class. If it is at fault, the final fit says so.
            return PostHoc()
        held_out.append(HeldOutScores.of(scorer, fold.validation))
        spreads.append(score_spread(scorer, fold.training))
        if isinstance(method, PrototypeMethod) and number < _enough(folds):
            space = method.prototype_space(fold.training, hyper, scorer)
            episodes.append(ValidationEpisode.of(fold.validation, scorer, space, context.seed))
        context.report(Progress("episodes", number + 1, len(folds)))
    if not folds:
        return PostHoc()

    inverse_temperature = ranks.agreed(fit_inverse_temperature(held_out))
    settings = UpdateSettings()
    if episodes:
        settings = ranks.agreed(choose_update_settings(episodes, inverse_temperature, context.seed))
    found = PostHoc(inverse_temperature, settings, float(np.median(spreads)))
    context.checkpoint.save({"plain": as_tensor(found)})
    return found


def inverse_temperature_on_training_set(scorer: Scorer, seen: TrainingSet) -> float:
    log.warning(
        "No classes could be held out, so the probabilities are fitted on training rows, and too sure."
    )
    classifiers = scorer.synthesize(seen.embeddings)
    blocks = (seen.rows.take(block) for block in seen.rows.slices(seen.class_count))
    inverse_temperature, _ = best_inverse_temperature(
        [(scorer.score(rows, *classifiers), labels) for rows, labels in blocks]
    )
    return inverse_temperature


def _own_folds(seen: TrainingSet, context: Context) -> list[Fold]:
    count = min(FOLDS, seen.class_count // 2)
    if count < 2:
        return []
    fold_of_row = classwise(seen.rows.labels, count, context.seed)
    needed = min(-(-ENOUGH_CLASSES * count // seen.class_count), count)
    return [Fold(seen, fold_of_row == fold, context.at(fold)) for fold in range(needed)]


def _enough(folds: Sequence[Fold]) -> int:
    """How many of the folds the validation episodes need."""
    classes = np.cumsum([len(fold.classes) for fold in folds])
    rows = np.cumsum([len(fold.validation.rows) for fold in folds])
    return int(max(np.searchsorted(classes, ENOUGH_CLASSES), np.searchsorted(rows, ENOUGH_ROWS))) + 1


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
