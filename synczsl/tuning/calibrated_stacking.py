"""Calibrated stacking: the offset on seen classes' scores in generalized zero-shot learning (GZSL)."""

import numpy as np
import torch

from synczsl.evaluation.generalized import LABEL, SeenUnseenCurve, contests
from synczsl.runtime import ranks
from synczsl.runtime.progress import Progress
from synczsl.training.grid import Hyperparameters
from synczsl.training.method import Context, Method
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.folds import classwise, spare_samplewise

FOLDS = 5


def tune_calibrated_stacking(
    method: Method, seen: TrainingSet, hyper: Hyperparameters, context: Context
) -> float:
    """The offset with the best harmonic mean, when each fifth of the classes in turn is held out as unseen.

    A fifth of the other classes' samples is held out to stand for new images of seen classes.
    """
    labels, folds = seen.rows.labels, min(FOLDS, seen.class_count)
    class_fold, row_fold = (
        classwise(labels, folds, context.seed),
        spare_samplewise(labels, FOLDS, context.seed),
    )
    found = []
    for fold in range(folds):
        step = context.quietly_at(fold)
        if (state := step.checkpoint.load()) is None:
            held_out = (class_fold == fold) | (row_fold == fold)
            state = {"contests": _contests(method, seen, held_out, hyper, step.at("fit"))}
            step.checkpoint.save(state)
        rows = np.concatenate(ranks.gather(state["contests"].cpu().numpy()))
        rows[:, LABEL] += fold * seen.class_count  # A class is seen in one fold and unseen in another.
        found.append(rows)
        context.report(Progress("calibrate", fold + 1, folds))
    return SeenUnseenCurve.of(np.concatenate(found)).best_offset()


def _contests(
    method: Method, seen: TrainingSet, held_out: np.ndarray, hyper: Hyperparameters, context: Context
) -> torch.Tensor:
    scorer = method.fit(seen.subset(~held_out), hyper, context).scorer
    classifiers, rows = scorer.synthesize(seen.embeddings), seen.rows.subset(held_out)
    trained = torch.as_tensor(
        np.isin(range(seen.class_count), seen.rows.labels[~held_out]), device=rows.device
    )
    blocks = (rows.take(block) for block in rows.slices(seen.class_count))
    return torch.cat([contests(scorer.score(x, *classifiers), y, trained) for x, y in blocks])
