"""How sharp a model's probabilities should be, and how it should learn on: both from held-out classes."""

import logging
from collections.abc import Sequence

import numpy as np

from synczsl.errors import InputError
from synczsl.evaluation.likelihood import best_sharpness
from synczsl.model.lessons import Recipes
from synczsl.model.scorer import Scorer
from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import as_plain, as_tensor
from synczsl.runtime.progress import Progress
from synczsl.training.grid import Hyperparameters
from synczsl.training.method import Context, Method, Teachable
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.cross_validation import CrossValidation, Fold
from synczsl.tuning.folds import classwise
from synczsl.tuning.recipes import Rehearsal, choose_recipes

log = logging.getLogger(__name__)

FOLDS = 5
ENOUGH_CLASSES = 80  # Once so many have been held out, more folds only cost time.


def on_held_out_classes(
    method: Method, seen: TrainingSet, hyper: Hyperparameters, tuned: CrossValidation | None, context: Context
) -> tuple[float | None, Recipes]:
    """The sharpness and the recipes. The sharpness is None if no classes can be held out.

    `tuned` is the class-wise cross-validation that chose `hyper`, if there was one; its work is used again.
    """
    if saved := context.checkpoint.load():
        sharpness, recipes = as_plain(saved["plain"])
        return sharpness, Recipes.from_plain(recipes)
    validation = tuned or _own_validation(method, seen, hyper, context.at("folds"))
    if validation is None:
        return None, Recipes()
    sharpness, recipes = validation.sharpness_of(hyper), Recipes()
    if isinstance(method, Teachable):
        rehearsals = _rehearsals(method, _enough(validation.folds), hyper, context)
        recipes = ranks.agreed(choose_recipes(rehearsals, sharpness, context.seed))
    context.checkpoint.save({"plain": as_tensor([sharpness, recipes])})
    return sharpness, recipes


def sharpness_on_training_rows(scorer: Scorer, seen: TrainingSet) -> float:
    log.warning(
        "No classes could be held out, so the probabilities are fitted on training rows, and too sure."
    )
    classifiers = scorer.synthesize(seen.embeddings)
    blocks = (seen.rows.take(block) for block in seen.rows.slices(seen.class_count))
    sharpness, _ = best_sharpness([(scorer.score(rows, *classifiers), labels) for rows, labels in blocks])
    return sharpness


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
    held_out = np.cumsum([len(fold.classes) for fold in folds])
    return folds[: int(np.searchsorted(held_out, ENOUGH_CLASSES)) + 1]


def _rehearsals(
    method: Teachable, folds: Sequence[Fold], hyper: Hyperparameters, context: Context
) -> list[Rehearsal]:
    rehearsals = []
    for number, fold in enumerate(folds):
        own = context.quietly_at(number).starting_from(fold.warm)
        scorer = method.fit(fold.training, hyper, own).scorer
        space = method.class_space(fold.training, hyper, scorer)
        rehearsals.append(Rehearsal.of(fold.validation, scorer, space, context.seed))
        context.report(Progress("rehearse", number + 1, len(folds)))
    return rehearsals
