"""From the seen classes' rows to a trained scorer: tune, fit, and calibrate."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from synczsl.errors import InputError
from synczsl.model.class_space import ClassSpace
from synczsl.model.familiarity import Familiarity
from synczsl.model.lessons import Recipes
from synczsl.model.scorer import Scorer
from synczsl.runtime.checkpoint import as_plain, as_tensor
from synczsl.training.class_space import fit_familiarity
from synczsl.training.grid import Hyperparameters, one_of
from synczsl.training.method import Context, Fit, Method, Teachable
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.calibration import tune_seen_offset
from synczsl.tuning.confidence import on_held_out_classes, sharpness_on_training_rows
from synczsl.tuning.tuner import Selection, Tuner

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
    sharpness: float | None = None
    familiarity: Familiarity | None = None
    class_space: ClassSpace | None = None
    recipes: Recipes = field(default_factory=Recipes)


@dataclass(frozen=True)
class Trainer:
    method: Method
    tuner: Tuner = field(default_factory=Tuner)
    generalized: bool = False
    calibrate: bool = True  # whether to fit probabilities, familiarity, and what teaching and adapting need

    def check(self, labels: np.ndarray, sources: int) -> None:
        """Refuse what cannot work for training rows with these `labels`, before any feature is computed."""
        one_of("generalized", self.generalized, (False, True))
        one_of("calibrate", self.calibrate, (False, True))
        classes = int(labels.max()) + 1
        if classes < 2 + self.generalized:
            raise InputError(f"Training needs {2 + self.generalized} seen classes or more, not {classes}.")
        self.tuner.check(self.method.stages(classes, sources), labels)
        if self.generalized and len(labels) == classes:
            raise InputError("generalized=true needs spare rows, but every seen class has only one.")

    @torch.no_grad()
    def train(self, seen: TrainingSet, context: Context, seconds: Stopwatch) -> Trained:
        """`context.warm` is for the final fit."""
        in_folds = replace(context, tolerance=self.tuner.tolerance, warm={}, is_fold=True)
        stages = self.method.stages(seen.class_count, len(seen.masks))
        with seconds.stage("tune"):
            for_folds = seen.in_own_span() if self.method.ignores_rotation else seen
            selection = self.tuner.select(stages, for_folds, in_folds.at("tune"))
        hyper, folds = selection.hyperparameters, selection.classwise_folds
        sharpness, recipes = None, Recipes()
        if self.calibrate:
            with seconds.stage("calibrate"):
                sharpness, recipes = on_held_out_classes(
                    self.method, for_folds, hyper, folds, in_folds.at("rehearse")
                )
        selection, folds = replace(selection, classwise_folds=None), None  # They hold copies of the rows.

        with seconds.stage("train"):
            fit = self._fit(seen, hyper, context.at("train"))
        for warning in fit.warnings:
            log.warning("%s", warning)

        trained = Trained(fit, selection, None, sharpness, recipes=recipes)
        with seconds.stage("calibrate"):
            if self.generalized:
                offset = tune_seen_offset(self.method, for_folds, hyper, in_folds.at("calibrate"))
                trained = replace(trained, seen_offset=offset)
            return self._with_confidence(trained, seen) if self.calibrate else trained

    def _with_confidence(self, trained: Trained, seen: TrainingSet) -> Trained:
        scorer, hyper = trained.fit.scorer, trained.selection.hyperparameters
        space = self.method.class_space(seen, hyper, scorer) if isinstance(self.method, Teachable) else None
        return replace(
            trained,
            sharpness=trained.sharpness or sharpness_on_training_rows(scorer, seen),
            familiarity=fit_familiarity(seen),
            class_space=space,
        )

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
