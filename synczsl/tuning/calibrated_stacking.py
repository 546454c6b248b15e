"""Calibrated stacking: the offset on seen classes' scores in generalized zero-shot learning (GZSL)."""

import numpy as np
import torch

from synczsl.evaluation.generalized import LABEL, SeenUnseenCurve, contests
from synczsl.runtime import ranks
from synczsl.runtime.progress import Progress
from synczsl.training.grid import Hyperparameters
from synczsl.training.method import Context, Method
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.cross_validation import classwise, spare_samplewise

FOLDS = 5


def class_folds_like(seen_classes: int, unseen_classes: int) -> int:
    """So many class folds that a fold is about as large a share of the seen classes as the unseen are of all.

    The best offset falls as more unseen classes compete.
    """
    return int(np.clip(round(1 + seen_classes / max(unseen_classes, 1)), 2, FOLDS))


def tune_calibrated_stacking(
    method: Method, seen: TrainingSet, hyper: Hyperparameters, context: Context, class_folds: int = FOLDS
) -> tuple[Hyperparameters, float]:
    """The method's generalized candidate with the largest AUSUC, and its offset of best harmonic mean.

    Each of `class_folds` parts of the classes in turn is held out as unseen. A fifth of the other classes'
    samples is held out to stand for new images of seen classes.
    """
    candidates = method.generalized_candidates(hyper)
    labels, folds = seen.rows.labels, min(FOLDS, seen.class_count)
    parts = min(class_folds, folds)
    row_fold = spare_samplewise(labels, FOLDS, context.seed)
    found = []
    for fold in range(folds):
        step = context.quietly_at(fold)
        if (state := step.checkpoint.load()) is None:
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
    return candidates[best], curves[best].best_offset()


def _contests(
    method: Method,
    seen: TrainingSet,
    held_out: np.ndarray,
    candidates: list[Hyperparameters],
    context: Context,
) -> torch.Tensor:
    """The held-out samples' `contests`, side by side for each candidate: (n, 4 · candidates)."""
    training, rows = seen.subset(~held_out), seen.rows.subset(held_out)
    is_trained = np.isin(range(seen.class_count), seen.rows.labels[~held_out])
    trained = torch.as_tensor(is_trained, device=rows.device)
    columns = []
    for hyper in candidates:
        fit = method.fit(training, hyper, context)
        context = context.starting_from(fit.warm)
        classifiers = fit.scorer.synthesize(seen.embeddings)
        blocks = (rows.take(block) for block in rows.slices(seen.class_count))
        columns.append(
            torch.cat([contests(fit.scorer.score(x, *classifiers), y, trained) for x, y in blocks])
        )
    return torch.cat(columns, dim=1)
