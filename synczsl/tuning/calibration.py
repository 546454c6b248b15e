"""What is fitted once the hyper-parameters are chosen, on seen classes that stand in for new ones.

    on_held_out_classes         the t of softmax(t · scores), and the settings of updates
    tune_calibrated_stacking    the offset on seen classes' scores, where they compete with unseen ones
    fit_ood_detector            the cosine under which an input is out of distribution (OOD)

The t is fitted on the folds' models, and then carried over to the final one, whose scores may be smaller.
"""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn import functional

from synczsl.errors import InputError
from synczsl.evaluation.metrics import LABEL, SeenUnseenCurve, best_inverse_temperature, contests
from synczsl.model.ood import OODDetector
from synczsl.model.prototypes import UpdateSettings
from synczsl.model.scorer import Scorer
from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import as_plain, as_tensor
from synczsl.runtime.progress import Progress
from synczsl.solvers import products
from synczsl.training.grid import Hyperparameters
from synczsl.training.method import Context, Method, PrototypeMethod, TextMethod
from synczsl.training.moments import class_means
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.cross_validation import CrossValidation, Fold, classwise, spare_samplewise
from synczsl.tuning.validation_episodes import ValidationEpisode, choose_update_settings

log = logging.getLogger(__name__)


FOLDS = 5
# Once so many classes and samples have been held out, more folds only cost time.
ENOUGH_CLASSES = 80
ENOUGH_ROWS = 1500
FEW_FOR_STACKING = 20  # With fewer seen classes, the folds' best offset overshoots.
MOST_ROWS = 3000  # of one fold
REACH = 2.0  # how far, as a factor, the Brier score may move t from the cross-entropy's choice
# Scores shrink by up to this factor from a fold to all the classes, and the best t stays as it is.
ORDINARY_DRIFT = 1.25

FALSE_POSITIVE_RATE = 0.03  # on samples of a new class of the same kind


class HeldOutScores(NamedTuple):
    """One fold's held-out samples, scored among their own classes."""

    scores: Tensor  # (n, C)
    labels: Tensor  # (n,)

    @classmethod
    def of(cls, scorer: Scorer, classes: TrainingSet) -> "HeldOutScores":
        features, labels = classes.rows.sample(max(MOST_ROWS // classes.class_count, 1), seed=0)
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
    best = scipy.optimize.minimize_scalar(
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


class PostHoc(NamedTuple):
    """What `on_held_out_classes` found."""

    inverse_temperature: float | None = None  # of the folds' models; None if no classes can be held out
    update_settings: UpdateSettings = UpdateSettings()
    score_spread: float = 0.0  # of the folds' models; 0 if it is not known

    def inverse_temperature_for(self, scorer: Scorer, seen: TrainingSet) -> float | None:
        """The folds' t, carried over to the final `scorer`, which was fitted on `seen`."""
        if self.inverse_temperature is None:
            return None
        final_spread = score_spread(scorer, seen)
        return ranks.agreed(carried_over(self.inverse_temperature, self.score_spread, final_spread))


def on_held_out_classes(
    method: Method, seen: TrainingSet, hyper: Hyperparameters, tuned: CrossValidation | None, context: Context
) -> PostHoc:
    """Fit the inverse temperature and the updates' settings on class-wise folds.

    Parameters
    ----------
    method : Method
        What is fitted on each fold.
    seen : TrainingSet
        What is split into folds.
    hyper : dict of str to float
        The tuned hyper-parameters.
    tuned : CrossValidation or None
        The class-wise cross-validation that chose `hyper`, if any; its folds are used again.
    context : Context
        The seed, progress reports and checkpoint.

    Returns
    -------
    PostHoc
        It holds only defaults if no classes can be held out.
    """
    if saved := context.checkpoint.load():
        inverse_temperature, update_settings, spread = as_plain(saved["plain"])
        return PostHoc(inverse_temperature, UpdateSettings.from_plain(update_settings), spread)
    folds = tuned.folds if tuned else _new_folds(seen, context.at("folds"))
    held_out, spreads, episodes = [], [], []
    for number, fold in enumerate(folds):
        try:
            fold_context = context.quietly_at(number).starting_from(fold.warm)
            scorer = method.fit(fold.training, hyper, fold_context).scorer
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
    if isinstance(method, PrototypeMethod):
        settings = choose_update_settings(episodes, inverse_temperature, context.seed, not scorer.is_fusion)
        settings = ranks.agreed(settings)
    found = PostHoc(inverse_temperature, settings, float(np.median(spreads)))
    context.checkpoint.save({"plain": as_tensor(found)})
    return found


def inverse_temperature_on_training_set(scorer: Scorer, seen: TrainingSet) -> float:
    """The last resort, where no classes can be held out."""
    log.warning(
        "No classes could be held out, so the probabilities are fitted on training rows, and too sure."
    )
    inverse_temperature, _ = best_inverse_temperature(list(scorer.score_rows(seen.rows, seen.embeddings)))
    return inverse_temperature


def _new_folds(seen: TrainingSet, context: Context) -> list[Fold]:
    count = min(FOLDS, seen.class_count // 2)
    if count < 2:
        return []
    fold_of_row = classwise(seen.rows.labels, count, context.seed)
    needed = min(math.ceil(ENOUGH_CLASSES * count / seen.class_count), count)
    return [Fold(seen, fold_of_row == fold, context.at(fold)) for fold in range(needed)]


def _enough(folds: Sequence[Fold]) -> int:
    """How many of the folds the validation episodes need."""
    classes = np.cumsum([len(fold.classes) for fold in folds])
    rows = np.cumsum([len(fold.validation.rows) for fold in folds])
    return int(max(np.searchsorted(classes, ENOUGH_CLASSES), np.searchsorted(rows, ENOUGH_ROWS))) + 1


def class_folds_like(seen_classes: int, unseen_classes: int) -> int:
    """So many class folds that a fold is about as large a share of the seen classes as the unseen are of all.

    The best offset falls as more unseen classes compete.
    """
    return int(np.clip(round(1 + seen_classes / max(unseen_classes, 1)), 2, FOLDS))


def tune_calibrated_stacking(
    method: Method, seen: TrainingSet, hyper: Hyperparameters, context: Context, class_folds: int = FOLDS
) -> tuple[Hyperparameters, float]:
    """Choose the offset on seen classes' scores, for generalized zero-shot learning.

    Each part of the classes in turn is held out as unseen. A fifth of the other classes' samples is held out
    to stand for new images of seen classes.

    Parameters
    ----------
    method : Method
        What is fitted on each fold.
    seen : TrainingSet
        What is split into folds.
    hyper : dict of str to float
        The tuned hyper-parameters.
    context : Context
        The seed, progress reports and checkpoint.
    class_folds : int
        Into how many parts the classes are split; see `class_folds_like`.

    Returns
    -------
    hyper : dict of str to float
        Of the method's generalized candidates, that with the largest area under its seen-unseen curve.
    offset : float
        Its offset of best harmonic mean; with few classes, a more cautious one.
    """
    candidates = method.generalized_candidates(hyper)
    labels, folds = seen.rows.labels, min(FOLDS, seen.class_count)
    parts = min(class_folds, folds)
    row_fold = spare_samplewise(labels, FOLDS, context.seed)
    found = []
    for fold in range(folds):
        step = context.quietly_at(fold)
        state = step.checkpoint.load()
        if state is None:
            repeat, part = divmod(fold, parts)
            held_out = (classwise(labels, parts, context.seed + repeat) == part) | (row_fold == fold)
            state = {"contests": _contests(method, seen, held_out, candidates, step.at("fit"))}
            step.checkpoint.save(state)
        rows = np.concatenate(ranks.gather(state["contests"].cpu().numpy()))
        rows = rows.reshape(len(rows), len(candidates), -1)
        rows[..., LABEL] += fold * seen.class_count  # A class is seen in one fold and unseen in another.
        found.append(rows)
        context.report(Progress("calibrate", fold + 1, folds))
    curves = [SeenUnseenCurve.of(rows) for rows in np.concatenate(found).swapaxes(0, 1)]
    best = int(np.argmax([curve.ausuc for curve in curves]))
    hyper, curve = candidates[best], curves[best]
    offset = curve.best_offset()
    if seen.class_count >= FEW_FOR_STACKING:
        return hyper, offset
    # Where mistakes are few or none, a single sample would decide the offset.
    if isinstance(method, TextMethod) or math.isclose(curve.at(offset)["harmonic_mean"], 100):
        return hyper, curve.central_offset(sum(len(rows) for rows in found) // 2)
    # A fold's model lacks classes that it can ill spare, so it favours the seen ones more than the final one.
    return hyper, offset * (1 - 1 / parts)


def _contests(
    method: Method,
    seen: TrainingSet,
    held_out: np.ndarray,
    candidates: list[Hyperparameters],
    context: Context,
) -> Tensor:
    """The held-out samples' `contests`, side by side for each candidate: (n, 4 · candidates)."""
    training, rows = seen.subset(~held_out), seen.rows.subset(held_out)
    is_trained = np.isin(range(seen.class_count), seen.rows.labels[~held_out])
    trained = torch.as_tensor(is_trained, device=rows.device)
    columns = []
    for hyper in candidates:
        fit = method.fit(training, hyper, context)
        context = context.starting_from(fit.warm)
        blocks = fit.scorer.score_rows(rows, seen.embeddings)
        columns.append(torch.cat([contests(scores, labels, trained) for scores, labels in blocks]))
    return torch.cat(columns, dim=1)


def fit_ood_detector(seen: TrainingSet) -> OODDetector:
    """The seen classes' unit means, and a threshold on a sample's largest cosine to them.

    The threshold is a quantile over the training samples, each with its own class left out, so that it
    stands for a sample of a new class.
    """
    rows = seen.rows
    means = functional.normalize(class_means(rows, seen.class_count)[0]).to(rows.features)
    nearest_other = []
    for features, labels in rows.blocks(seen.class_count):
        cosines = products.scores(features, means).scatter(1, labels[:, None], -1)
        nearest_other.append(cosines.amax(1).cpu().numpy())
    of_all_ranks = np.concatenate(ranks.gather(np.concatenate(nearest_other)))
    return OODDetector(means, means.new_tensor(np.quantile(of_all_ranks, FALSE_POSITIVE_RATE)))
