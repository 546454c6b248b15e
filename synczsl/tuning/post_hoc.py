"""Post-hoc fits on held-out seen classes: the inverse temperature, and the updates' settings."""

import logging
from collections.abc import Sequence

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
from synczsl.tuning.validation_episodes import ValidationEpisode, choose_update_settings

log = logging.getLogger(__name__)

FOLDS = 5
# Once so many classes and samples have been held out, more folds only cost time.
ENOUGH_CLASSES = 80
ENOUGH_ROWS = 1500


def on_held_out_classes(
    method: Method, seen: TrainingSet, hyper: Hyperparameters, tuned: CrossValidation | None, context: Context
) -> tuple[float | None, UpdateSettings]:
    """The inverse temperature, which is None if no classes can be held out, and the updates' settings.

    `tuned` is the class-wise cross-validation that chose `hyper`, if there was one; its work is used again.
    """
    if saved := context.checkpoint.load():
        inverse_temperature, update_settings = as_plain(saved["plain"])
        return inverse_temperature, UpdateSettings.from_plain(update_settings)
    validation = tuned or _own_validation(method, seen, hyper, context.at("folds"))
    if validation is None:
        return None, UpdateSettings()
    inverse_temperature, update_settings = validation.inverse_temperature_of(hyper), UpdateSettings()
    if isinstance(method, PrototypeMethod):
        episodes = _episodes(method, _enough(validation.folds), hyper, context)
        update_settings = ranks.agreed(choose_update_settings(episodes, inverse_temperature, context.seed))
    context.checkpoint.save({"plain": as_tensor([inverse_temperature, update_settings])})
    return inverse_temperature, update_settings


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


def _own_validation(
    method: Method, seen: TrainingSet, hyper: Hyperparameters, context: Context
) -> CrossValidation | None:
    count = min(FOLDS, seen.class_count // 2)
    if count < 2:
        return None
    fold_of_row = classwise(seen.rows.labels, count, context.seed)
    needed = -(-ENOUGH_CLASSES * count // seen.class_count)
    fold_of_row = np.where(fold_of_row < needed, fold_of_row, -1)
    validation = CrossValidation(seen, [fold_of_row], "likelihood", context)
    try:
        validation.scores(method, [hyper])
    except InputError:  # A user's loss may need every class. If it is at fault, the final fit says so.
        return None
    return validation


def _enough(folds: Sequence[Fold]) -> Sequence[Fold]:
    classes = np.cumsum([len(fold.classes) for fold in folds])
    rows = np.cumsum([len(fold.validation.rows) for fold in folds])
    return folds[: max(np.searchsorted(classes, ENOUGH_CLASSES), np.searchsorted(rows, ENOUGH_ROWS)) + 1]


def _episodes(
    method: PrototypeMethod, folds: Sequence[Fold], hyper: Hyperparameters, context: Context
) -> list[ValidationEpisode]:
    episodes = []
    for number, fold in enumerate(folds):
        own = context.quietly_at(number).starting_from(fold.warm)
        scorer = method.fit(fold.training, hyper, own).scorer
        space = method.prototype_space(fold.training, hyper, scorer)
        episodes.append(ValidationEpisode.of(fold.validation, scorer, space, context.seed))
        context.report(Progress("episodes", number + 1, len(folds)))
    return episodes
