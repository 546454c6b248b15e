"""Post-hoc fits on held-out seen classes: the inverse temperature, and the updates' settings."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from synczsl.errors import InputError
from synczsl.evaluation.likelihood import best_inverse_temperature
from synczsl.model.scorer import Scorer
from synczsl.model.updates import UpdateSettings
from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import as_plain, as_tensor
from synczsl.runtime.progress import Progress
from synczsl.training.grid import Hyperparameters
from synczsl.training.method import Context, Method, PrototypeMethod
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.cross_validation import CrossValidation, Fold
from synczsl.tuning.folds import classwise
from synczsl.tuning.temperature import HeldOutScores, carried_over, fit_inverse_temperature, score_spread
from synczsl.tuning.validation_episodes import ValidationEpisode, choose_update_settings

log = logging.getLogger(__name__)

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
