"""Scoring hyper-parameters on held-out folds. It is handed the training set, and so cannot see a test row."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from synczsl.evaluation.accuracy import class_hits, per_class_accuracy
from synczsl.model.scorer import Scorer
from synczsl.runtime.checkpoint import nested, part
from synczsl.runtime.progress import Progress, silent
from synczsl.training.grid import Hyperparameters
from synczsl.training.method import Context, Method, WarmStart
from synczsl.training.training_set import TrainingSet


class Fold:
    """One split. Its checkpoint holds the scores that it has given, and the warm start that they left."""

    def __init__(self, seen: TrainingSet, held_out: np.ndarray, context: Context) -> None:
        self.training = seen.subset(~held_out)
        if np.isin(seen.rows.labels[held_out], seen.rows.labels[~held_out]).any():
            # Sample-wise: all classes compete, even those too small to have a row in this fold.
            self.validation = TrainingSet(seen.rows.subset(held_out), seen.embeddings, seen.masks)
        else:
            self.validation = seen.subset(held_out)
        saved = context.checkpoint.load() or {}
        self.scores: list[float] = saved["scores"].tolist() if saved else []
        self.warm: WarmStart = part(saved, "warm")
        self.context = replace(context, report=silent)
        self.asked = 0

    def accuracies(self, method: Method, candidates: list[Hyperparameters]) -> list[float]:
        first, self.asked = self.asked, self.asked + len(candidates)
        if self.asked > len(self.scores):
            for trial, hyper in enumerate(candidates, first):
                fit = method.fit(self.training, hyper, self.context.at(trial).starting_from(self.warm))
                self.warm = fit.warm
                self.scores.append(float(self._accuracy(fit.scorer)))
            self.warm = dict(self.warm)
            scores = self.training.embeddings.new_tensor(self.scores)
            self.context.checkpoint.save(nested("warm", self.warm) | {"scores": scores})
        return self.scores[first : self.asked]

    def _accuracy(self, scorer: Scorer) -> Tensor:
        classes, classifiers = self.validation.class_count, scorer.synthesize(self.validation.embeddings)
        hits = self.validation.rows.total(
            lambda x, y: class_hits(scorer.score(x, *classifiers).argmax(1), y, classes), classes
        )
        return per_class_accuracy(hits)


class CrossValidation:
    def __init__(self, seen: TrainingSet, fold_of_row: np.ndarray, context: Context) -> None:
        self.report = context.report
        self.folds = [Fold(seen, fold_of_row == fold, context.at(fold)) for fold in np.unique(fold_of_row)]
        self.steps, self.best = 0, 0.0

    def __call__(self, method: Method, candidates: list[Hyperparameters]) -> list[float]:
        """Each candidate's per-class accuracy in percent, averaged over the folds."""
        by_fold = []
        for fold in self.folds:
            by_fold.append(fold.accuracies(method, candidates))
            self.steps += 1
            self.report(Progress("tune", self.steps, None, {"best": self.best}))
        scores = np.mean(by_fold, axis=0).tolist()
        self.best = max(self.best, *scores)
        return scores
