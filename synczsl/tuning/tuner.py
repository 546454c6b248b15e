"""Hyper-parameter tuning: its settings (`Tuner`) and its result (`Selection`).

`compare_with_cosine` then checks the result against the nearest class vector, on the same folds.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import functional

from synczsl.errors import InputError
from synczsl.evaluation.metrics import class_hits, per_class_accuracy
from synczsl.runtime.validators import number, one_of, whole_number
from synczsl.solvers import products
from synczsl.training.grid import Hyperparameters
from synczsl.training.method import Context, Method, Stage, TextMethod
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.cross_validation import (
    CRITERIA,
    SCHEMES,
    CrossValidation,
    Validation,
    check_folds,
    spare_samplewise,
)
from synczsl.tuning.search import Trial, search, starting_values

log = logging.getLogger(__name__)


FEW_CLASSES = 50  # Under this, which classes happen to share a fold sways the choice.


@dataclass(frozen=True)
class Selection:
    """The hyper-parameters that were chosen, and the search that chose them."""

    hyperparameters: Hyperparameters
    validation: Validation | None = None  # of these, unless tuning was skipped
    trials: Sequence[Trial] = ()
    classwise_folds: CrossValidation | None = field(default=None, compare=False, repr=False)
    among_seen: bool = False  # whether `validation` is of folds that share their classes
    expected: dict[str, Any] = field(default_factory=dict)  # a fusion's estimates of its accuracy

    @property
    def score(self) -> float | None:
        """The cross-validation accuracy, whatever the criterion was."""
        return self.validation.accuracy if self.validation else None


@dataclass(frozen=True)
class Tuner:
    """How hyper-parameters are cross-validated.

    Attributes
    ----------
    scheme : {"classwise", "samplewise"}
        Whether a fold holds out whole classes, or some samples of each.
    folds : int
        0 skips cross-validation, where every hyper-parameter is given.
    tolerance : float
        A duality gap that is enough to rank hyper-parameters.
    repeats : int or None
        Partitions into folds; by default two for few classes, and else one.
    criterion : {"likelihood", "accuracy"}
        What the search maximises on held-out samples.
    """

    scheme: str = "classwise"
    folds: int = 5
    tolerance: float = 1e-2
    repeats: int | None = None
    criterion: str = "likelihood"

    def __post_init__(self) -> None:
        one_of("tune.scheme", self.scheme, list(SCHEMES))
        one_of("tune.criterion", self.criterion, CRITERIA)
        number("tune.tolerance", self.tolerance, (1e-12, 0.5))
        if self.folds != 0:
            whole_number("tune.folds", self.folds, 2)
        if self.repeats is not None:
            whole_number("tune.repeats", self.repeats, 1)

    def partition_count(self, classes: int) -> int:
        return self.repeats or (2 if classes < FEW_CLASSES else 1)

    def fold_count(self, classes: int) -> int:
        return self.folds * self.partition_count(classes)

    def holds_classes_out(self, classes: int) -> bool:
        """Whether so many seen classes can be split into this tuner's class-wise folds."""
        return self.scheme == "classwise" and classes >= 2 * self.folds

    def check(self, stages: Sequence[Stage], labels: np.ndarray) -> None:
        """Raise InputError if `stages` cannot be tuned on samples with these `labels`."""
        if self.folds:
            if not all(stage.among_seen for stage in stages):
                check_folds(self.scheme, labels, self.folds)
            return
        unfixed = {axis.key: axis for stage in stages for axis in stage.axes if len(axis.values) > 1}
        if unfixed:
            raise InputError(f"With tune.folds=0 nothing is searched; give a number to {', '.join(unfixed)}.")

    def partitions(self, labels: np.ndarray, seed: int) -> list[np.ndarray]:
        """Each sample's fold, for each repeat. Runs with neighbouring seeds share none of them."""
        check_folds(self.scheme, labels, self.folds)
        further = self.partition_count(int(labels.max()) + 1) - 1
        seeds = [seed, *np.random.SeedSequence(seed).generate_state(further).tolist()]
        return [SCHEMES[self.scheme](labels, self.folds, repeat_seed) for repeat_seed in seeds]

    def select(self, stages: Sequence[Stage], seen: TrainingSet, context: Context) -> Selection:
        """Search the stages that concern new classes, and then those that concern the seen ones.

        Parameters
        ----------
        stages : list of Stage
            From `Method.stages`.
        seen : TrainingSet
            What is split into folds.
        context : Context
            The seed of the folds, and how their fits run.

        Returns
        -------
        Selection
            A value for every axis, and the trials.
        """
        selection = Selection(starting_values(stages))
        general = [stage for stage in stages if not stage.among_seen]
        among_seen = [stage for stage in stages if stage.among_seen]
        if self.folds and general:
            selection = self._select(general, selection.hyperparameters, seen, context)
        if self.folds and among_seen:
            selection = self._select_among_seen(among_seen, selection, seen, context.at("among seen"))
        return selection

    def _select_among_seen(
        self, stages: Sequence[Stage], before: Selection, seen: TrainingSet, context: Context
    ) -> Selection:
        partition = spare_samplewise(seen.rows.labels, self.folds, context.seed)
        if partition.max() < 0:  # No class can spare a sample.
            return before
        folds = CrossValidation(seen, [partition], self.criterion, context)
        best, trials = self._search(stages, folds, before.hyperparameters)
        first = before.trials[-1].stage + 1 if before.trials else 0
        trials = [trial._replace(stage=first + trial.stage, among_seen=True) for trial in trials]
        if before.validation:
            return replace(before, hyperparameters=best, trials=[*before.trials, *trials])
        return Selection(best, folds.validation_of(best), trials, among_seen=True)

    def _select(
        self, stages: Sequence[Stage], start: Hyperparameters, seen: TrainingSet, context: Context
    ) -> Selection:
        partitions = self.partitions(seen.rows.labels, context.seed)
        folds = CrossValidation(seen, partitions, self.criterion, context)
        best, trials = self._search(stages, folds, start)
        validation = folds.validation_of(best)
        if validation.is_near_chance:
            log.warning(
                "Cross-validation scores %.1f ± %.1f %%, which is near chance, %.1f %%. The descriptions may "
                "not explain how the classes' mean features differ, or the seen classes may be too few.",
                validation.accuracy,
                validation.standard_error,
                validation.chance,
            )
        is_classwise = self.scheme == "classwise"
        return Selection(best, validation, trials, folds if is_classwise else None, not is_classwise)

    def _search(
        self, stages: Sequence[Stage], folds: CrossValidation, given: Hyperparameters
    ) -> tuple[Hyperparameters, list[Trial]]:
        """The best hyper-parameters, and every trial with its accuracy."""
        accuracies: list[float] = []

        def score(method: Method, candidates: list[Hyperparameters]) -> list[float]:
            scores = folds.scores(method, candidates)
            # Read now, since a later stage may score the same values with another method.
            accuracies.extend(folds.validation_of(hyper).accuracy for hyper in candidates)
            return scores

        best, trials = search(stages, score, self.criterion == "likelihood", folds.expect, given)
        pairs = zip(trials, accuracies, strict=True)
        return best, [trial._replace(accuracy=accuracy) for trial, accuracy in pairs]


def compare_with_cosine(
    method: Method, tuner: Tuner, selection: Selection, seen: TrainingSet, seed: int
) -> float | None:
    """The cross-validation accuracy of the cosine to a source as wide as the features, if there is one.

    It warns where class vectors classify though they were given as plain descriptions, and the reverse.
    """
    masks = [mask > 0 for mask in seen.masks if int(mask.sum()) == seen.rows.width]
    if not masks or selection.validation is None or selection.expected:  # A fusion has its own comparison.
        return None
    vectors, labels = functional.normalize(seen.embeddings[:, masks[-1]]), seen.rows.labels
    folds = [np.ones(len(labels), dtype=bool)]  # Among the seen classes, a cosine needs no fold.
    if not selection.among_seen:
        partitions = tuner.partitions(labels, seed)
        folds = [fold_of_row == fold for fold_of_row in partitions for fold in range(tuner.folds)]
    score = float(np.mean([_accuracy(seen, vectors, held_out) for held_out in folds]))

    validation = selection.validation
    is_near_chance = score < validation.chance + 3 * validation.standard_error
    is_clearly_worse = score < validation.accuracy - validation.standard_error
    if isinstance(method, TextMethod) and is_near_chance and is_clearly_worse:
        log.warning(
            "The text vectors alone score %.1f %% on seen classes, where chance is %.1f %%. Check that they "
            "and the features come from one model, and that the classes are in the same order.",
            score,
            validation.chance,
        )
    if not isinstance(method, TextMethod) and score > validation.accuracy and not is_near_chance:
        log.warning(
            "The nearest class vector scores %.1f %% on seen classes, and this model %.1f %%. "
            "The vectors lie in the features' own space: use semantic=clip method=exemplar.",
            score,
            validation.accuracy,
        )
    return score


def _accuracy(seen: TrainingSet, vectors: Tensor, held_out: np.ndarray) -> float:
    """Per class, of the samples `held_out` (N,) among their own classes."""
    classes = np.unique(seen.rows.labels[held_out])
    rows = seen.rows.subset(held_out, np.searchsorted(classes, seen.rows.labels))
    weights, count = vectors[classes.tolist()].to(rows.features), len(classes)
    hits = rows.total(lambda x, y: class_hits(products.scores(x, weights).argmax(1), y, count), count)
    return float(per_class_accuracy(hits))
