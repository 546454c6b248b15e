"""From the seen classes' rows to a trained scorer: tune, fit, and calibrate."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from synczsl.errors import InputError
from synczsl.model.scorer import Scorer
from synczsl.runtime.checkpoint import as_plain, as_tensor
from synczsl.training.grid import Hyperparameters, number, one_of, whole_number
from synczsl.training.method import Context, Fit, Method
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.calibration import tune_seen_offset
from synczsl.tuning.cross_validation import CrossValidation
from synczsl.tuning.folds import SCHEMES, assign_folds, check_folds
from synczsl.tuning.search import Selection, select, starting_values

log = logging.getLogger(__name__)


class Stopwatch(dict[str, float]):
    """Seconds by stage."""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self[name] = self.get(name, 0) + time.perf_counter() - start


@dataclass(frozen=True)
class Trained:
    fit: Fit
    selection: Selection
    seen_offset: float | None


@dataclass(frozen=True)
class Tuner:
    scheme: str = "classwise"
    folds: int = 5  # 0 skips cross-validation, where every hyper-parameter is given
    tolerance: float = 1e-2  # a gap that is enough to rank hyper-parameters
    repeats: int = 2  # partitions into folds; all but the first only settle a close race

    def __post_init__(self) -> None:
        one_of("tune.scheme", self.scheme, SCHEMES)
        number("tune.tolerance", self.tolerance, (1e-12, 0.5))
        if self.folds != 0:
            whole_number("tune.folds", self.folds, 2)
        whole_number("tune.repeats", self.repeats, 1)

    @property
    def fold_count(self) -> int:
        return self.folds * self.repeats

    def partitions(self, labels: np.ndarray, seed: int) -> list[np.ndarray]:
        """Each row's fold, for each repeat. Runs with neighbouring seeds share none of them."""
        seeds = [seed, *np.random.SeedSequence(seed).generate_state(self.repeats - 1).tolist()]
        return [assign_folds(self.scheme, labels, self.folds, own) for own in seeds]


@dataclass(frozen=True)
class Trainer:
    method: Method
    tuner: Tuner = field(default_factory=Tuner)
    generalized: bool = False

    def check(self, labels: np.ndarray, sources: int) -> None:
        """Refuse what cannot work for training rows with these `labels`, before any feature is computed."""
        one_of("generalized", self.generalized, (False, True))
        classes = int(labels.max()) + 1
        if classes < 2 + self.generalized:
            raise InputError(f"Training needs {2 + self.generalized} seen classes or more, not {classes}.")
        axes = [axis for stage in self.method.stages(classes, sources) for axis in stage.axes]
        if self.tuner.folds:
            check_folds(self.tuner.scheme, labels, self.tuner.folds)
        elif unfixed := list(dict.fromkeys(axis.key for axis in axes if len(axis.values) > 1)):
            raise InputError(f"With tune.folds=0 nothing is searched; give a number to {', '.join(unfixed)}.")
        if self.generalized and len(labels) == classes:
            raise InputError("generalized=true needs spare rows, but every seen class has only one.")

    @torch.no_grad()
    def train(self, seen: TrainingSet, context: Context, seconds: Stopwatch) -> Trained:
        rough = replace(context, tolerance=self.tuner.tolerance)
        with seconds.stage("tune"):
            selection = self._tune(seen, rough.at("tune"))
        with seconds.stage("train"):
            fit = self._fit(seen, selection.hyperparameters, context.at("train"))
        if not self.generalized:
            return Trained(fit, selection, None)
        with seconds.stage("calibrate"):
            offset = tune_seen_offset(self.method, seen, selection.hyperparameters, rough.at("calibrate"))
        return Trained(fit, selection, offset)

    def _tune(self, seen: TrainingSet, context: Context) -> Selection:
        stages = self.method.stages(seen.class_count, len(seen.masks))
        if not self.tuner.folds:
            return Selection(starting_values(stages), None)
        first, *others = (
            CrossValidation(seen, folds, context.at(number))
            for number, folds in enumerate(self.tuner.partitions(seen.rows.labels, context.seed))
        )
        return select(stages, first, others)

    def _fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        """The final fit, unless a checkpoint holds it."""
        finished = context.checkpoint / "finished"
        if state := finished.load():
            facts = as_plain(state["facts"])
            return Fit(Scorer.restored(facts.pop("kind"), state), **facts)
        fit = self.method.fit(seen, hyper, replace(context, saves_each_round=True))
        figures = {name: float(value) for name, value in fit.figures.items()}
        facts = {"figures": figures, "gap_covers": fit.gap_covers, "warnings": list(fit.warnings)}
        finished.save(fit.scorer.stored() | {"facts": as_tensor({"kind": fit.scorer.kind, **facts})})
        return Fit(fit.scorer, **facts)  # with no warm start, which may hold on to the rows
