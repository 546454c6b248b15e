"""Measuring what few-shot and transductive updates gain. The model that is saved has neither."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from synczsl.data.dataset import FeatureRows
from synczsl.data.task import Task
from synczsl.evaluation.accuracy import class_hits, per_class_accuracy
from synczsl.model.classifier import Candidates, Model
from synczsl.model.few_shot import few_shot_update
from synczsl.model.transductive import adapt, check_batch
from synczsl.runtime.validators import one_of, whole_number

log = logging.getLogger(__name__)

DRAWS = 5  # of the support set


@dataclass(frozen=True)
class UpdateEvaluation:
    shots: int | None = None
    transductive: bool | str = False

    def __post_init__(self) -> None:
        if self.shots is not None:
            whole_number("shots", self.shots, 1)
        one_of("transductive", self.transductive, (False, True, "even"))

    @torch.no_grad()
    def measure(self, model: Model, task: Task, features: FeatureRows, seed: int) -> dict[str, Any]:
        """The results to add. All are among the unseen classes."""
        if self == UpdateEvaluation() or not len(task.test_rows) or len(task.classes) - task.seen_count < 2:
            return {}
        if model.prototype_space is None:
            log.warning("This model cannot be taught or adapted, so neither is measured.")
            return {}
        unseen = model.own(range(task.seen_count, len(task.classes)))
        check_batch(len(task.test_rows), model, len(unseen.labels))
        rows = torch.as_tensor(features[task.test_rows], dtype=torch.float32, device=model.seen.device)
        labels = task.labels[task.test_rows] - task.seen_count
        results: dict[str, Any] = {}
        if self.shots:
            results |= _few_shot(model, task.seen_count, rows, labels, self.shots, seed)
        if self.transductive:
            adapted = adapt(model, unseen, rows, even=self.transductive == "even")
            results["transductive_accuracy"] = _accuracy(model, adapted, rows, labels)
        return results


def _few_shot(
    model: Model, seen_count: int, rows: Tensor, labels: np.ndarray, shots: int, seed: int
) -> dict[str, Any]:
    by_class = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    if small := sum(len(own) <= shots for own in by_class):
        log.warning("%d unseen classes have at most %d rows; all but one of those are taught.", small, shots)
    random, unseen = np.random.default_rng(seed), range(seen_count, len(model.classes))
    before, after = [], []
    for _ in range(DRAWS):
        support = np.concatenate([random.permutation(own)[:-1][:shots] for own in by_class])
        queries = np.setdiff1d(range(len(labels)), support)
        names = [model.classes[seen_count + label] for label in labels[support]]
        updated = few_shot_update(model, rows[support.tolist()], names) if names else model
        before.append(_accuracy(model, model.own(unseen), rows[queries.tolist()], labels[queries]))
        after.append(_accuracy(updated, updated.own(unseen), rows[queries.tolist()], labels[queries]))
    details = {"shots": shots, "draws": DRAWS, "untaught_accuracy": float(np.mean(before))}
    return {"few_shot_accuracy": float(np.mean(after)), "few_shot": details}


def _accuracy(model: Model, candidates: Candidates, rows: Tensor, labels: np.ndarray) -> float:
    predictions = model.classifier_for(candidates)(rows).argmax(1)
    hits = class_hits(predictions, torch.as_tensor(labels, device=rows.device), len(candidates.labels))
    return float(per_class_accuracy(hits))
