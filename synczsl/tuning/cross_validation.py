"""Scoring hyper-parameters on held-out folds. It gets only the training set, never a test sample.

The seen classes' samples are split class-wise or sample-wise (supplement A), by the seed alone. A `Fold`
fits and scores candidates on one split, and `CrossValidation` averages the folds into a `Validation`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from synczsl.errors import InputError
from synczsl.evaluation.metrics import best_inverse_temperature, class_hits
from synczsl.model.scorer import Mixing, Scorer
from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import nested, part
from synczsl.runtime.progress import Progress, silent
from synczsl.solvers import products
from synczsl.training.grid import Hyperparameters
from synczsl.training.method import Context, Method, WarmStart
from synczsl.training.training_set import TrainingSet, last_memoized

CRITERIA = ("likelihood", "accuracy")
MOST_PROJECTED = 2**23  # numbers that a fold keeps


def classwise(labels: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Each sample's fold, (N,), such that no two folds share a class: validation then is zero-shot too."""
    return np.random.default_rng(seed).permutation(labels.max() + 1)[labels] % folds


def samplewise(labels: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Each sample's fold, (N,), with every class split evenly over the folds."""
    shuffled = np.random.default_rng(seed).permutation(len(labels))
    by_class = shuffled[np.argsort(labels[shuffled], kind="stable")]
    return np.argsort(by_class) % folds


def spare_samplewise(labels: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """As `samplewise`, but a class's only sample has the fold −1, and is never held out."""
    return np.where(np.bincount(labels)[labels] > 1, samplewise(labels, folds, seed), -1)


SCHEMES = {"classwise": classwise, "samplewise": samplewise}


def check_folds(scheme: str, labels: np.ndarray, folds: int) -> None:
    """Raise InputError if the `labels` (N,) are too few for so many `folds`."""
    sizes = np.bincount(labels)
    if scheme == "classwise" and len(sizes) < 2 * folds:
        fix = f"Set tune.folds={len(sizes) // 2}" if len(sizes) >= 4 else "Use tune=samplewise"
        raise InputError(
            f"{len(sizes)} seen classes are too few for {folds} class-wise folds of two classes or more. "
            f"{fix}, or add classes."
        )
    if scheme == "samplewise" and (sizes.min() < 2 or len(labels) < folds):
        raise InputError(
            f"{folds} sample-wise folds need {folds} rows, and two of every seen class; there are "
            f"{len(labels)}, and {sizes.min()} in the smallest class. Add rows, or use tune=classwise."
        )


class Validation(NamedTuple):
    """How one candidate did on held-out samples. All are in percent, and every class counts the same."""

    likelihood: float  # exp(−cross-entropy), at each fold's best temperature
    accuracy: float  # the mean of the folds'
    standard_error: float  # of the accuracy, from its spread over the classes
    chance: float

    @property
    def is_near_chance(self) -> bool:
        """Three standard errors, because the best of many candidates is a lucky one."""
        return self.accuracy < self.chance + 3 * self.standard_error


class Fold:
    """One training/validation split. Its checkpoint holds the scores so far and the latest warm start."""

    def __init__(self, seen: TrainingSet, held_out: np.ndarray, context: Context) -> None:
        labels = seen.rows.labels
        self.training = seen.subset(~held_out)
        if np.isin(labels[held_out], labels[~held_out]).any():
            # Sample-wise: all classes compete, even those too small to have a sample in this fold.
            self.classes = np.arange(seen.class_count)
            self.validation = TrainingSet(seen.rows.subset(held_out), seen.embeddings, seen.masks)
        else:
            self.classes = np.unique(labels[held_out])
            self.validation = seen.subset(held_out)
        saved = context.checkpoint.load() or {}
        self.known: list[Tensor] = list(saved.get("outcomes", ()))
        self.warm: WarmStart = part(saved, "warm")
        self.context = replace(context, report=silent)
        self.asked = 0

    def outcomes(self, method: Method, candidates: list[Hyperparameters]) -> np.ndarray:
        """For each candidate: the best inverse temperature, its cross-entropy, and each class's accuracy."""
        first, self.asked = self.asked, self.asked + len(candidates)
        if self.asked > len(self.known):
            for trial, hyper in enumerate(candidates, first):
                fit = method.fit(self.training, hyper, self.context.at(trial).starting_from(self.warm))
                self.warm = fit.warm
                self.known.append(self._outcome(fit.scorer))
            self.warm = dict(self.warm)  # No more than a checkpoint holds, so that resuming changes nothing.
            self.context.checkpoint.save(nested("warm", self.warm) | {"outcomes": torch.stack(self.known)})
        return torch.stack(self.known[first : self.asked]).cpu().numpy()

    def _outcome(self, scorer: Scorer) -> Tensor:
        count, scored = len(self.classes), self._scored(scorer)
        hits = torch.stack([class_hits(scores.argmax(1), labels, count) for scores, labels in scored])
        right, sizes = ranks.total(hits.sum(0)).double()
        accuracies = 100 * right / sizes  # NaN for a class with no samples
        return torch.cat([right.new_tensor(best_inverse_temperature(scored)), accuracies])

    def _scored(self, scorer: Scorer) -> list[tuple[Tensor, Tensor]]:
        """The held-out samples' scores and labels, in blocks."""
        rows, embeddings = self.validation.rows, self.validation.embeddings
        if isinstance(scorer, Mixing) and len(rows) * len(scorer.directions) <= MOST_PROJECTED:
            shares, offsets = scorer.mixes(embeddings)
            projected = _projected(self.validation, scorer.directions, scorer.centre)
            return [(offsets.addmm(projected, shares.T).to(rows.features), rows.owned_labels)]
        return list(scorer.score_rows(rows, embeddings))


@last_memoized
def _projected(held_out: TrainingSet, directions: Tensor, centre: Tensor) -> Tensor:
    """The centred held-out features on k `directions`, (n, k). Memoized: many candidates share it."""
    rows = held_out.rows
    origin, axes = centre.to(rows.features), directions.to(rows.features)
    blocks = [products.scores(features - origin, axes) for features, _ in rows.blocks(rows.width)]
    return torch.cat(blocks).to(directions)


class CrossValidation:
    """Scores a method's candidates on every fold, and remembers the outcomes.

    Parameters
    ----------
    seen : TrainingSet
        N samples.
    partitions : list of (N,) ndarray
        Each sample's fold, for each repeat. A sample of fold −1 is never held out.
    criterion : {"likelihood", "accuracy"}
        The field of `Validation` that `scores` gives.
    context : Context
        How each fold's fits run.
    """

    def __init__(
        self, seen: TrainingSet, partitions: Sequence[np.ndarray], criterion: str, context: Context
    ) -> None:
        self.criterion, self.class_count, self.report = criterion, seen.class_count, context.report
        self.folds = [
            Fold(seen, fold_of_row == fold, context.at(number).at(fold))
            for number, fold_of_row in enumerate(partitions)
            for fold in np.unique(fold_of_row[fold_of_row >= 0])
        ]
        self.best = 0.0
        self.fits_done, self.fits_expected = 0, 0
        self._latest: dict[frozenset[tuple[str, float]], list[np.ndarray]] = {}
        self._scored_by: dict[frozenset[tuple[str, float]], Method] = {}

    def expect(self, candidates: int) -> None:
        """Set the progress reports' total: so many `candidates` are still to be scored, on every fold."""
        self.fits_expected = self.fits_done + candidates * len(self.folds)
        self._report()

    def _report(self) -> None:
        best = {f"best {self.criterion}": self.best} if self.best else {}
        self.report(Progress("tune", self.fits_done, self.fits_expected, best))

    def scores(self, method: Method, candidates: list[Hyperparameters]) -> list[float]:
        """Each candidate's criterion: the higher, the better. What `method` has scored is not run again."""
        new = [hyper for hyper in candidates if self._scored_by.get(frozenset(hyper.items())) is not method]
        if new:
            self._run(method, new)
        scores = [getattr(self.validation_of(hyper), self.criterion) for hyper in candidates]
        self.best = max(self.best, *scores)
        return scores

    def _run(self, method: Method, candidates: list[Hyperparameters]) -> None:
        by_fold = []
        for fold in self.folds:
            by_fold.append(fold.outcomes(method, candidates))
            self.fits_done += len(candidates)
            self._report()
        for hyper, *outcomes in zip(candidates, *by_fold, strict=True):
            key = frozenset(hyper.items())
            self._latest[key], self._scored_by[key] = outcomes, method

    def validation_of(self, hyper: Hyperparameters) -> Validation:
        """The validation scores of `hyper`, from the last time that it was scored."""
        outcomes = self._latest[frozenset(hyper.items())]
        accuracies = np.full((len(self.folds), self.class_count), np.nan)
        for of_fold, fold, outcome in zip(accuracies, self.folds, outcomes, strict=True):
            of_fold[fold.classes] = outcome[2:]
        accuracies = accuracies[:, ~np.isnan(accuracies).all(0)]
        by_fold, by_class = np.nanmean(accuracies, axis=1), np.nanmean(accuracies, axis=0)
        cross_entropy = np.mean([outcome[1] for outcome in outcomes])
        return Validation(
            likelihood=100 * math.exp(-cross_entropy),
            accuracy=float(by_fold.mean()),
            standard_error=float(by_class.std(ddof=min(1, len(by_class) - 1))) / math.sqrt(len(by_class)),
            chance=float(np.mean([100 / len(fold.classes) for fold in self.folds])),
        )
