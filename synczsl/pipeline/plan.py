"""The steps around a trainer that the command line and the Python API share."""

from dataclasses import replace

import numpy as np
import torch

from synczsl.data.columns import names_of
from synczsl.data.dataset import FeatureRows
from synczsl.data.order import by_description
from synczsl.data.scales import warn_of_scales
from synczsl.data.task import Task
from synczsl.errors import InputError
from synczsl.model.classifier import Model
from synczsl.model.semantic import SemanticSpace, fit_space
from synczsl.pipeline.loading import load_rows
from synczsl.pipeline.memory import Size, check_memory
from synczsl.pipeline.trainer import Trained, Trainer
from synczsl.training.method import TextMethod
from synczsl.training.training_set import TrainingSet


class Plan:
    """Builds a task's training set and model. An untrainable task raises at once, before any features."""

    def __init__(self, trainer: Trainer, task: Task, device: torch.device) -> None:
        trainer = trainer.for_task(task)
        self.trainer, self.task, self.device = trainer, task, device
        first_source = next(iter(task.descriptions.values()))
        self.order = by_description(first_source.values[: task.seen_count])
        number_in_training = np.argsort(self.order)
        self.labels = number_in_training[task.labels[task.train_rows]]
        trainer.check(self.labels, len(task.descriptions))
        binary = trainer.method.needs_binary_descriptions
        warn_of_scales(task)
        self.space, self.descriptions = fit_space(
            task.descriptions, task.seen_count, device, binary=binary, standardize=task.standardize
        )
        if task.text:
            *others, last = self.space.sources
            self.space = SemanticSpace([*others, replace(last, encoder=task.text.encoder)])

    def training_set(self, features: FeatureRows) -> TrainingSet:
        """Check that there is enough memory, then load the training samples' features, and no others."""
        text_width = self.space.widths[-1]
        if isinstance(self.trainer.method, TextMethod) and text_width != features.shape[1]:
            raise InputError(
                f"This method needs class vectors in the features' own space, but they have {text_width:,} "
                f"dimensions, and the features {features.shape[1]:,}. Add semantic=clip."
            )
        classes = self.task.seen_count
        folds = self.trainer.tuner.fold_count(classes)
        size = Size(len(self.labels), features.shape[1], classes, len(self.task.classes))
        check_memory(self.trainer.method, size, folds, self.device)
        rows = load_rows(features, self.task.train_rows, self.labels, self.device)
        embeddings = self.space.embed(self.descriptions[self.order.tolist()])
        listed_at = self.order if self.task.listed_at is None else self.task.listed_at[self.order]
        listed_at = listed_at.argsort().argsort()  # among the seen classes
        return TrainingSet(rows, embeddings, self.space.masks(self.device), listed_at=listed_at)

    def model(self, trained: Trained, features: FeatureRows, method: str) -> Model:
        return Model(
            trained.fit.scorer,
            self.space,
            self.task.classes,
            self.descriptions,
            seen=torch.arange(len(self.task.classes), device=self.device) < self.task.seen_count,
            feature_width=features.shape[1],
            feature_names=names_of(features),
            hyperparameters=trained.selection.hyperparameters,
            seen_offset=trained.seen_offset,
            method=method if self.trainer.method.is_trained else "cosine",
            sorts_classes=True,
            inverse_temperature=trained.inverse_temperature,
            ood_detector=trained.ood_detector,
            prototype_space=trained.prototype_space,
            update_settings=trained.update_settings,
        )
