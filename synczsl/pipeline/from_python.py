"""A Python caller's X, y and descriptions, as the task and the features that `steps.py` trains on."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from synczsl.data.dataset import Dataset, Descriptions, Label, blocks_of, is_prose
from synczsl.data.names import find_names, listed
from synczsl.data.task import Task
from synczsl.errors import InputError
from synczsl.inputs.arrays import as_labels
from synczsl.inputs.batches import Batch
from synczsl.inputs.labelled import training_batch
from synczsl.inputs.screening import screened
from synczsl.pipeline.loading import Features, load_features, named_backbones, with_text_vectors
from synczsl.pipeline.make_task import make_task
from synczsl.runtime.configs import Settings
from synczsl.runtime.progress import Report
from synczsl.semantics.objects import (
    as_sources,
    by_kind,
    from_file,
    is_matrix,
    matrix_hint,
    warn_if_off_by_one,
)
from synczsl.semantics.text_vectors import check_named

log = logging.getLogger(__name__)


class GivenData:
    """What `fit` was given, as a data set whose rows all train. A described class with no row is unseen.

    `settings` has the config's groups `features` and `semantic`.
    """

    def __init__(self, X: Any, y: Any, descriptions: Any, settings: Settings) -> None:
        self.settings, kinds = settings, settings["semantic"]["sources"]
        is_file = isinstance(descriptions, Path) or (
            isinstance(descriptions, str) and Path(descriptions).exists()
        )
        has_labels = y is not None and not isinstance(y, str | Path)
        labelled = list(dict.fromkeys(as_labels(y, "y"))) if has_labels else []
        if is_file:
            descriptions = from_file(Path(descriptions), kinds, list(map(str, labelled)))
        self.classes, sources = as_sources(descriptions, kinds, known=labelled)
        places = find_names(map(str, labelled), sources[0].classes, "y") if is_file else {}
        for label in labelled:  # A file's classes take the spelling that y gives them.
            if str(label) in places:
                self.classes[places[str(label)]] = label
        self.descriptions = by_kind(kinds, sources)
        self.goes_by_position = is_matrix(descriptions, sources)
        has_no_rows = X is None or (isinstance(X, list | tuple | np.ndarray) and not len(X))
        self.batch, labels = Batch([]), list[Label]()
        if not (has_no_rows and "clip" in kinds):
            self.batch, labels = training_batch(X, y, self.classes)
        if kinds[-1] == "clip" and is_prose(sources[-1]):
            if self.batch.features is not None and settings["features"]["name"] == "auto":
                raise InputError(
                    'To describe classes by name, say which model made X, as in features="clip".'
                )
            check_named(self.classes)
        self.dataset = self._dataset(labels, sources[0])

    def task(self, device: torch.device, report: Report) -> Task:
        descriptions, text = with_text_vectors(self.dataset, self.descriptions, self.settings, device, report)
        # Unseen classes have no rows here, so none is held out, and even one of them makes a task.
        task = make_task(self.dataset, descriptions, generalized=True, sort_by=self.classes)
        return replace(task, text=text, standardize=self.settings["semantic"]["standardize"])

    def labels_of(self, task: Task) -> list[Label]:
        """The task's classes as the caller labelled them."""
        assert task.listed_at is not None
        return [self.classes[place] for place in task.listed_at]

    def features(self, task: Task, device: torch.device, report: Report) -> Features:
        """A backbone that is named beside ready features is taken to have made them."""
        config = self.settings["features"]
        if self.batch.features is None:
            features = load_features(self.dataset, task, self.settings, device, report)
        else:
            backbones = [] if config["name"] == "auto" else named_backbones(config)
            if len(backbones) > len(blocks_of(self.batch.features)):
                raise InputError(
                    f"features names {len(backbones)} backbones, so X must be photos, or a tuple with a "
                    "matrix of each one's features."
                )
            features = Features("X", screened(self.batch.features, task, "X", refuse=False), backbones)
        if self.goes_by_position:
            warn_if_off_by_one(features.rows, task, self.labels_of(task))
        return features

    def _dataset(self, labels: Sequence[Label], first: Descriptions) -> Dataset:
        seen = set(labels)
        hint = matrix_hint(seen, first.values) if self.goes_by_position else ""
        if undescribed := seen.difference(self.classes):
            missing = listed(sorted(map(str, undescribed)))
            raise InputError(f"descriptions has nothing for the labels {missing}. {hint}".strip())
        place_of = {label: place for place, label in enumerate(self.classes)}
        unseen = [place for label, place in place_of.items() if label not in seen]
        taken = f"{len(unseen)} of the {len(self.classes)} described classes are taken as unseen."
        log.log(logging.WARNING if hint else logging.INFO, "%s", f"{hint} {taken}".strip())
        photos = self.batch.photos
        return Dataset(
            name="descriptions",
            classes=first.classes,
            labels=np.array([place_of[label] for label in labels], dtype=np.int64),
            unseen=np.array(unseen, dtype=np.int64),
            images=None if photos is None else lambda: photos,
        )
