"""The steps around a trainer that the command line and the Python API share."""

import torch

from synczsl.data.dataset import FeatureRows
from synczsl.data.task import Task
from synczsl.model.classifier import Model
from synczsl.model.semantic import fit_space
from synczsl.pipeline.loading import load_rows
from synczsl.pipeline.memory import check_memory
from synczsl.pipeline.trainer import Trained, Trainer
from synczsl.training.training_set import TrainingSet


class Plan:
    """Making one refuses a task that `trainer` cannot train on, before any feature has been computed."""

    def __init__(self, trainer: Trainer, task: Task, device: torch.device) -> None:
        self.trainer, self.task, self.device = trainer, task, device
        self.labels = task.labels[task.train_rows]
        trainer.check(self.labels, len(task.descriptions))
        self.space, self.descriptions = fit_space(task.descriptions, task.seen_count, device)

    def training_set(self, features: FeatureRows) -> TrainingSet:
        """Only the task's training rows are read."""
        classes, folds = self.task.seen_count, self.trainer.tuner.fold_count
        check_memory(self.trainer.method, len(self.labels), features.shape[1], classes, folds, self.device)
        rows = load_rows(features, self.task.train_rows, self.labels, self.device)
        return TrainingSet(rows, self.space.embed(self.descriptions[:classes]), self.space.masks(self.device))

    def model(self, trained: Trained, feature_width: int, method: str) -> Model:
        return Model(
            trained.fit.scorer,
            self.space,
            self.task.classes,
            self.descriptions,
            seen=torch.arange(len(self.task.classes), device=self.device) < self.task.seen_count,
            feature_width=feature_width,
            hyperparameters=trained.selection.hyperparameters,
            seen_offset=trained.seen_offset,
            method=method,
        )
