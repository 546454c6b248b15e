"""Noticing labels that count from 1, beside a matrix of descriptions that counts from 0."""

import logging
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import pdist

from synczsl.data.arrays import COUNTS_FROM_ONE, Label
from synczsl.data.dataset import FeatureRows
from synczsl.data.task import Task

log = logging.getLogger(__name__)

FEWEST_CLASSES, MOST_CLASSES, MOST_ROWS_PER_CLASS = 5, 200, 20
CLEAR_LEAD = 0.1  # in correlation


def warn_if_off_by_one(features: FeatureRows, task: Task, classes: Sequence[Label]) -> None:
    """Warn if no label is 0, and y - 1 better explains how the classes' mean features resemble each other.

    A missing 0 alone says nothing, since class 0 may be unseen. `classes` are the task's labels.
    """
    seen = [label for label in classes[: min(task.seen_count, MOST_CLASSES)] if isinstance(label, int)]
    if len(seen) < FEWEST_CLASSES or min(seen) == 0:
        return
    rows = [np.flatnonzero(task.labels == place)[:MOST_ROWS_PER_CLASS] for place in range(len(seen))]
    distances = pdist(np.stack([features[own].mean(0) for own in rows]), "cosine")
    values = next(iter(task.descriptions.values())).values
    place_of = {label: place for place, label in enumerate(classes)}

    def agreement(shift: int) -> float:
        described = values[[place_of[label - shift] for label in seen]]
        with np.errstate(invalid="ignore"):
            return np.corrcoef(distances, pdist(described, "cosine"))[0, 1]

    if agreement(1) > max(agreement(0), 0) + CLEAR_LEAD:
        log.warning("No label is 0, and each class is more like the row before its own. %s", COUNTS_FROM_ONE)
