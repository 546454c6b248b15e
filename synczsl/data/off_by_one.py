"""Noticing labels that count from 1, beside a matrix of descriptions that counts from 0."""

import logging
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import pdist

from synczsl.data.arrays import OFF_BY_ONE, Label
from synczsl.data.dataset import FeatureRows
from synczsl.data.task import Task

log = logging.getLogger(__name__)

FEWEST_CLASSES, MOST_CLASSES, MOST_ROWS_PER_CLASS = 4, 200, 20


def warn_if_off_by_one(features: FeatureRows, task: Task, classes: Sequence[Label]) -> None:
    """Warn if no label is 0, unless the features bear the labels out: class 0 may just be unseen.

    `classes` are the task's labels.
    """
    seen = [label for label in classes[: task.seen_count] if isinstance(label, int)]
    if seen and min(seen) > 0 and not _fit_as_given(features, task, classes, seen[:MOST_CLASSES]):
        unseen = f"{len(classes) - len(seen)} of the {len(classes)} described classes are taken as unseen."
        log.warning("%s %s", OFF_BY_ONE, unseen)


def _fit_as_given(features: FeatureRows, task: Task, classes: Sequence[Label], seen: Sequence[int]) -> bool:
    """Whether the distances between mean features follow the descriptions of y clearly better than y - 1."""
    if len(seen) < FEWEST_CLASSES:
        return False
    rows = [np.flatnonzero(task.labels == place)[:MOST_ROWS_PER_CLASS] for place in range(len(seen))]
    distances = pdist(np.stack([features[own].mean(0) for own in rows]), "cosine")
    values = next(iter(task.descriptions.values())).values
    place_of = {label: place for place, label in enumerate(classes)}

    def correlation(shift: int) -> float:
        described = values[[place_of[label - shift] for label in seen]]
        with np.errstate(invalid="ignore"):
            return np.corrcoef(distances, pdist(described, "cosine"))[0, 1]

    two_standard_errors = 2 / len(distances) ** 0.5
    return correlation(0) > max(correlation(1), 0) + two_standard_errors
