"""From the seen classes' samples to a trained scorer: tune, fit, and calibrate."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from synczsl.data.task import Task, TextSource
from synczsl.errors import InputError
from synczsl.methods.clip_baselines import Cosine
from synczsl.methods.fusion import Fusion
from synczsl.model.ood import OODDetector
from synczsl.model.prototypes import PrototypeSpace, UpdateSettings
from synczsl.model.scorer import Scorer
from synczsl.runtime.checkpoint import as_plain, as_tensor
from synczsl.runtime.validators import number, one_of
from synczsl.training.grid import Hyperparameters
from synczsl.training.method import Context, Fit, Method, PrototypeMethod, TextMethod
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.calibration import (
    FOLDS,
    PostHoc,
    class_folds_like,
    fit_ood_detector,
    inverse_temperature_on_training_set,
    on_held_out_classes,
    tune_calibrated_stacking,
)
from synczsl.tuning.tuner import Selection, Tuner, compare_with_cosine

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
    inverse_temperature: float | None = None
    ood_detector: OODDetector | None = None
    prototype_space: PrototypeSpace | None = None
    update_settings: UpdateSettings = field(default_factory=UpdateSettings)
    cosine_score: float | None = None  # the nearest class vector's accuracy on the same folds, if it applies

    def model_fields(self) -> dict[str, Any]:
        """What a `Model` keeps of it, by field."""
        names = ("seen_offset", "inverse_temperature", "ood_detector", "prototype_space", "update_settings")
        fields = {name: getattr(self, name) for name in names}
        return fields | {"scorer": self.fit.scorer, "hyperparameters": self.selection.hyperparameters}


@dataclass(frozen=True)
class Trainer:
    method: Method
    tuner: Tuner = field(default_factory=Tuner)
    generalized: bool = False
    calibrate: bool = True  # whether to fit the temperature, OOD detection and the updates' settings
    seen_offset: float | None = None  # in place of the tuned one
    stacking_folds: int = FOLDS  # class folds of calibrated stacking

    def for_task(self, task: Task) -> "Trainer":
        """This trainer, with its method on the text classifier wherever the task has one."""
        text, method = task.text, self.method
        if isinstance(method, TextMethod) and text and not text.same_space:
            raise InputError(
                "This method needs text vectors in the features' own space. "
                "Use features=clip, or another image-text model."
            )
        if isinstance(method, Fusion) and (task.seen_count > 1 or not (text and text.same_space)):
            logit_scale = text.logit_scale if text and text.same_space else None
            fusion = replace(method, kinds=list(task.descriptions), logit_scale=logit_scale)
            return replace(self, method=fusion)
        if not (isinstance(method, TextMethod) or (text and text.same_space)):
            return self
        if task.seen_count < 2 and method.is_trained:
            is_meant = isinstance(method, Fusion) and not task.seen_count  # as by `fit`, on names alone
            message = "Fewer than two classes have training images, so the model is the plain text model."
            log.log(logging.INFO if is_meant else logging.WARNING, message)
            method = Cosine()
        holds_out = self.tuner.holds_classes_out(task.seen_count) and task.seen_count > 1
        on_text = method.on_text_classifier((text or TextSource()).logit_scale, holds_out)
        if on_text is None:
            log.warning(
                "This method only compares classes by their text vectors, and may score far under the plain "
                "text model. The methods fusion, exemplar and sync_plus build on its own classifier."
            )
        elif not holds_out and isinstance(on_text, PrototypeMethod) and on_text != self.method:
            log.info("No seen classes are held out, so unseen classes keep their text classifiers.")
        # Only a text classifier can spare as many seen classes as that; other methods keep four fifths.
        folds = class_folds_like(task.seen_count, len(task.classes) - task.seen_count) if on_text else FOLDS
        return replace(self, method=on_text or method, stacking_folds=folds)

    @property
    def _tunes_offset(self) -> bool:
        """Whether calibrated stacking runs. A fusion fits its offset with its weights."""
        has_offset = self.seen_offset is not None or isinstance(self.method, Fusion)
        return self.generalized and self.method.is_trained and not has_offset

    def check(self, labels: np.ndarray, sources: int) -> None:
        """Raise InputError if training on these `labels` (N,) cannot work. It needs no features."""
        one_of("generalized", self.generalized, (False, True))
        one_of("calibrate", self.calibrate, (False, True))
        if self.seen_offset is not None:
            number("seen_offset", self.seen_offset, (-1e9, 1e9))
            if not self.generalized:
                raise InputError("seen_offset counts only where seen classes compete. Add generalized=true.")
        classes = int(labels.max(initial=-1)) + 1
        fewest = 3 if self._tunes_offset else 2
        if classes < fewest and self.method.is_trained:
            raise InputError(f"Training needs {fewest} seen classes or more, not {classes}.")
        self.tuner.check(self.method.stages(classes, sources), labels)
        if self._tunes_offset and len(labels) == classes:
            raise InputError("generalized=true needs spare rows, but every seen class has only one.")

    @torch.no_grad()
    def train(self, seen: TrainingSet, context: Context, seconds: Stopwatch) -> Trained:
        """Tune, fit and calibrate on `seen`. Only the final fit starts from `context.warm`."""
        if seen.class_count < 2:  # Only a method that is not trained comes this far.
            fit = self.method.fit(seen, {}, context)
            detector = OODDetector.flagging_nothing(seen.rows.width, seen.rows.device)
            seen_offset = self.seen_offset or (0.0 if seen.class_count else None)
            return Trained(fit, Selection({}), seen_offset, 1.0, detector)
        in_folds = replace(context, tolerance=self.tuner.tolerance, warm={}, is_fold=True)
        method, stages = self.method, self.method.stages(seen.class_count, len(seen.masks))
        with seconds.stage("tune"):
            for_folds = seen.in_own_span() if method.ignores_rotation else seen
            if isinstance(method, Fusion):
                selection, offset = method.select(seen, self.tuner, in_folds.at("tune"), self.seen_offset)
            else:
                selection, offset = self.tuner.select(stages, for_folds, in_folds.at("tune")), 0.0
            cosine = compare_with_cosine(method, self.tuner, selection, seen, context.seed)
        hyper, folds = selection.hyperparameters, selection.classwise_folds
        post_hoc = PostHoc()
        if self.calibrate:
            with seconds.stage("calibrate"):
                post_hoc = on_held_out_classes(method, for_folds, hyper, folds, in_folds.at("post hoc"))
        selection, folds = replace(selection, classwise_folds=None), None  # They hold copies of the data.

        if self._tunes_offset:
            with seconds.stage("calibrate"):
                hyper, offset = tune_calibrated_stacking(
                    method, for_folds, hyper, in_folds.at("calibrate"), self.stacking_folds
                )
            selection = replace(selection, hyperparameters=hyper)

        with seconds.stage("train"):
            fit = self._fit(seen, hyper, context.at("train"))
        for warning in fit.warnings:
            log.warning("%s", warning)

        offset = offset if self.seen_offset is None else float(self.seen_offset)
        trained = Trained(fit, selection, offset if self.generalized else None, cosine_score=cosine)
        if not self.calibrate:
            return trained
        with seconds.stage("calibrate"):
            found = 1.0 if fit.scorer.is_fusion else post_hoc.inverse_temperature_for(fit.scorer, seen)
            trained = replace(trained, inverse_temperature=found, update_settings=post_hoc.update_settings)
            return self._with_post_hoc_fits(trained, seen)

    @torch.no_grad()
    def refit(self, trained: Trained, seen: TrainingSet, context: Context) -> Trained:
        """Fit again on `seen`, keeping the hyper-parameters, offset, temperature and updates' settings."""
        fit = self._fit(seen, trained.selection.hyperparameters, context)
        for warning in fit.warnings:
            log.warning("In the refit: %s", warning)
        trained = replace(trained, fit=fit)
        return self._with_post_hoc_fits(trained, seen) if self.calibrate else trained

    def _with_post_hoc_fits(self, trained: Trained, seen: TrainingSet) -> Trained:
        scorer, hyper = trained.fit.scorer, trained.selection.hyperparameters
        if isinstance(self.method, PrototypeMethod):
            trained = replace(trained, prototype_space=self.method.prototype_space(seen, hyper, scorer))
        if not trained.inverse_temperature:
            is_calibrated = isinstance(self.method, TextMethod)  # by the text classifier's own scale
            last_resort = 1.0 if is_calibrated else inverse_temperature_on_training_set(scorer, seen)
            trained = replace(trained, inverse_temperature=last_resort)
        return replace(trained, ood_detector=fit_ood_detector(seen))

    def _fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        """The final fit, unless a checkpoint holds it."""
        finished = context.checkpoint / "finished"
        if state := finished.load():
            facts = as_plain(state["facts"])
            return Fit(Scorer.restored(facts.pop("kind"), state), **facts)
        fit = self.method.fit(seen, hyper, replace(context, saves_each_round=True))
        metrics = {name: float(value) for name, value in fit.metrics.items()}
        facts = {"figures": metrics, "gap_covers": fit.gap_covers, "warnings": list(fit.warnings)}
        finished.save(fit.scorer.stored() | {"facts": as_tensor({"kind": fit.scorer.kind, **facts})})
        return Fit(fit.scorer, **facts)  # with no warm start, which may keep the features in memory
