"""Plain CLIP's test figures, to stand beside those of a run that has a text classifier."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from synczsl.backbones.backbone import Backbone
from synczsl.backbones.choice import features_config
from synczsl.data.dataset import FeatureRows, Label
from synczsl.data.task import Task, TextSource
from synczsl.errors import InputError
from synczsl.evaluation.evaluate import evaluate
from synczsl.features.text_encoder import DEFAULT_TEMPLATES, TextEncoder
from synczsl.inputs.batches import Batch, as_items
from synczsl.inputs.labelled import training_batch
from synczsl.inputs.screening import screened
from synczsl.methods.clip_baselines import cosine_scorer
from synczsl.model.classifier import Model
from synczsl.model.new_classes import names_and_prose, split_texts
from synczsl.pipeline.plan import Plan
from synczsl.pipeline.sources import extracted_features, is_clip_config, with_settled_space
from synczsl.pipeline.trainer import Stopwatch, Trained, Trainer
from synczsl.runtime.configs import Settings
from synczsl.semantics.objects import as_task, described_labels, is_matrix, warn_if_off_by_one
from synczsl.training.method import Context

# MERGED:
# The steps of training for a Python caller, whose data are objects and not a config.

DEFAULT_BACKBONE = "googlenet"


@dataclass(frozen=True)
class PythonRun:
    trainer: Trainer
    kinds: Sequence[str]  # of the semantic sources
    features: str | Mapping[str, Any] | None  # the backbone, as the caller named it
    templates: Sequence[str] | None
    device: torch.device
    context: Context
    feature_device: torch.device
    standardize: bool = False

    @cached_property
    def named_config(self) -> Settings | None:
        return None if self.features is None else features_config(self.features)

    def train(self, X: Any, y: Any, descriptions: Any, method: str) -> tuple[Model, Trained]:
        config, text = self.named_config, None
        has_photos = bool(as_items(X)) or _is_empty(X)
        if "clip" in self.kinds:
            descriptions, text, text_config = self._with_text_vectors(descriptions, has_photos)
            config = config or text_config
        labels: list[Label] = []
        batch = None
        if not (text and _is_empty(X)):
            batch, labels = training_batch(X, y, described_labels(descriptions, len(self.kinds)))
        classes, task = as_task(labels, descriptions, self.kinds)
        task = replace(task, standardize=self.standardize)
        # A plan refuses a task before extraction. With CLIP it must first know the features' space.
        plan = None if text else Plan(self.trainer, task, self.device)

        features, backbone = self._features(batch, config, task)
        if is_matrix(descriptions, len(self.kinds)):
            warn_if_off_by_one(features, task, classes)
        task = with_settled_space(replace(task, text=text), backbone, features.shape[1])
        plan = plan or Plan(self.trainer, task, self.device)
        trained = plan.trainer.train(plan.training_set(features), self.context, Stopwatch())
        model = plan.model(trained, features, method)
        return replace(model, classes=classes, backbone=backbone.to_dict() if backbone else None), trained

    def _with_text_vectors(
        self, descriptions: Any, has_photos: bool
    ) -> tuple[Any, TextSource, Settings | None]:
        """`descriptions` with any names and prose encoded; their source; and their model's config."""
        given, texts = split_texts(descriptions, len(self.kinds))
        config = self.named_config if is_clip_config(self.named_config or {}) else None
        if texts and not (self.named_config or has_photos):
            raise InputError('To describe classes by name, say which model made X, as in features="clip".')
        config = config or (features_config("clip") if texts else None)
        if config is None:
            return descriptions, TextSource(), None
        templates = DEFAULT_TEMPLATES if self.templates is None else self.templates
        encoder = TextEncoder(Backbone.from_config(config), templates)
        if not texts:
            return descriptions, TextSource(encoder.to_dict()), config
        vectors = encoder.encode(*names_and_prose(texts), device=self.device, report=self.context.report)
        given.append(dict(zip(texts, vectors.values, strict=True)))
        text = TextSource(encoder.to_dict(), is_stored=False, logit_scale=vectors.logit_scale)
        return given if len(given) > 1 else given[0], text, config

    def _features(
        self, batch: Batch | None, config: Settings | None, task: Task
    ) -> tuple[FeatureRows, Backbone | None]:
        """A backbone that is named beside ready features is taken to have made them."""
        if batch and batch.photos is not None:
            config = config or features_config(DEFAULT_BACKBONE)
            extracted = extracted_features(batch.photos, config, self.feature_device, self.context.report)
            return extracted.rows, extracted.backbone
        backbone = Backbone.from_config(config) if config else None
        if batch and batch.features is not None:
            return screened(batch.features, task, "X", refuse=False), backbone
        return np.zeros((0, task.descriptions["clip"].values.shape[1]), dtype=np.float32), backbone


def _is_empty(X: Any) -> bool:
    return X is None or (isinstance(X, list | tuple | np.ndarray) and not len(X))


def cosine_results(model: Model, task: Task, features: FeatureRows) -> dict[str, float | None]:
    """The text classifier's `accuracy`; in the generalized setting, `base_accuracy` and `harmonic_mean`."""
    assert task.text is not None
    scorer = cosine_scorer(task.text.logit_scale, model.feature_width, model.seen.device)
    results = evaluate(replace(model, scorer=scorer, seen_offset=0.0), task, features).results
    return {name: results[name] for name in ("accuracy", "base_accuracy", "harmonic_mean") if name in results}
