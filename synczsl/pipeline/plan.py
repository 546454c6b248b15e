"""From a task to the training set that a trainer takes, and from what it gives to a model."""

import logging
import math
from typing import NamedTuple

import numpy as np
import torch

from synczsl.data.dataset import FeatureRows, block_widths
from synczsl.data.task import Task, by_description
from synczsl.errors import InputError
from synczsl.evaluation.evaluate import evaluation_bytes
from synczsl.inputs.named_columns import names_of
from synczsl.model.classifier import Model, unit_rows
from synczsl.pipeline.trainer import Trained, Trainer
from synczsl.runtime import ranks
from synczsl.runtime.devices import bytes_available
from synczsl.semantics.attributes import warn_of_scales
from synczsl.semantics.space import fit_space
from synczsl.solvers.objective import MOST_KEPT_SCORES
from synczsl.solvers.rows import COPY_BELOW_BYTES, ROUNDED_SIZES, Rows, block_rows, stream
from synczsl.training.method import Method, TextMethod
from synczsl.training.training_set import TrainingSet

log = logging.getLogger(__name__)


def load_rows(features: FeatureRows, rows: np.ndarray, labels: np.ndarray, device: torch.device) -> Rows:
    """This rank's share of `rows`, at unit length. `labels` are those of `rows`."""
    owned = ranks.share(np.arange(len(rows)))
    loaded, done = torch.empty(len(owned), features.shape[1], dtype=torch.float32, device=device), 0
    for _, block in stream(features, rows[owned], block_rows(features.shape[1], device), device):
        loaded[done : done + len(block)] = unit_rows(block, block_widths(features))
        done += len(block)
    return Rows(loaded, labels, owned)


GB = 1e9


class Size(NamedTuple):
    rows: int
    width: int
    seen_classes: int
    classes: int


def training_bytes(method: Method, size: Size, folds: int) -> float:
    """On each rank: the features, the method's own needs, and for each fold its copies, starts and memos."""
    rows, width, classes = math.ceil(size.rows / ranks.count()), size.width, size.seen_classes
    features = 4 * rows * width
    rounded = features // 2 if size.rows * width in ROUNDED_SIZES else 0
    each_fold = min(features, 2 * COPY_BELOW_BYTES) + rounded + 200 * classes**2
    held_out_scores = 4 * rows * classes // 2 if folds else 0  # at most, with two sample-wise folds
    kept_scores = 16 * rows * classes if size.rows * classes <= MOST_KEPT_SCORES else 0
    solver = 4 * 40 * classes * width + rounded + kept_scores
    method_needs = 4 * method.working_numbers(rows, width, classes, folds)
    return features + method_needs + folds * each_fold + held_out_scores + solver


def check_memory(method: Method, size: Size, folds: int, device: torch.device) -> None:
    """Evaluation begins once training has let go of its rows, so the larger of the two counts."""
    needed = max(training_bytes(method, size, folds), evaluation_bytes(size.classes, size.width, device))
    available = min(ranks.gather(bytes_available(device)))
    data = f"{size.rows:,} rows × {size.width:,} features of {size.seen_classes:,} classes"
    need = f"Training on {data} needs about {max(needed / GB, 0.1):.1f} GB"
    if needed > available:
        raise InputError(
            f"{need} on {device}, and {available / GB:.1f} GB are free. "
            "Use fewer rows or narrower features, or spread the rows over more machines with torchrun."
        )
    if method.is_trained:
        log.info("%s on %s.", need, device)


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
        warn_of_scales(task)
        binary = trainer.method.needs_binary_descriptions
        self.space, self.descriptions = fit_space(task, device, binary=binary)

    def training_set(self, features: FeatureRows) -> TrainingSet:
        """Check that there is enough memory, then load the training samples' features, and no others."""
        text_width = self.space.embedded_widths[-1]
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
        return TrainingSet(
            rows,
            embeddings,
            self.space.masks(self.device),
            listed_at=listed_at,
            blocks=block_widths(features),
            unseen_embeddings=self.space.embed(self.descriptions[classes:]),
        )

    def model(self, trained: Trained, features: FeatureRows, method: str) -> Model:
        widths = block_widths(features)
        return Model(
            **trained.model_fields(),
            space=self.space,
            classes=self.task.classes,
            descriptions=self.descriptions,
            seen=torch.arange(len(self.task.classes), device=self.device) < self.task.seen_count,
            feature_width=features.shape[1],
            feature_names=names_of(features),
            method=method if self.trainer.method.is_trained else "cosine",
            sorts_classes=True,
            seen_order=self.order.tolist(),
            blocks=widths if len(widths) > 1 else (),
        )
