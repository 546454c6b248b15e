"""A trained model as a command's options open it: its candidates, and features for its inputs."""

import logging
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import synczsl.methods  # noqa: F401  (defines the scorers that a model file may hold)
from synczsl.data.columns import NamedRows, fitted_to
from synczsl.data.dataset import FeatureRows
from synczsl.data.formats.features import FEATURE_SUFFIXES, open_features
from synczsl.data.photos import ForgivingPhotos, PhotoFiles, find_photos
from synczsl.errors import InputError
from synczsl.features.photos_for_model import StoredBackbone
from synczsl.model.classifier import Candidates
from synczsl.model.file import load_model
from synczsl.model.new_classes import read_new_classes
from synczsl.reporting.predictions import RowNames
from synczsl.reporting.progress_bars import ProgressBars
from synczsl.runtime.devices import choose_device

log = logging.getLogger(__name__)


class Batch(NamedTuple):
    """Inputs that follow each other: some photos, or the rows of one feature file."""

    names: Sequence[str]
    photos: list[Path]
    stored: FeatureRows | None


class OpenedModel:
    def __init__(self, options: Namespace) -> None:
        self.options, self.device = options, choose_device(options.device)
        self.model = load_model(options.run, self.device)
        self.backbone = StoredBackbone(self.model.backbone, options.backbone, options.weights)

    def new_classes(self) -> tuple[Candidates, list[int | None]]:
        options = self.options
        return read_new_classes(self.model, options.classes, options.word_vectors, options.descriptions)

    def candidates(self) -> Candidates:
        """The model's own classes; or those of --classes, which --among adds the model's own to."""
        model, options = self.model, self.options
        places = model.candidates(None if options.among is None else options.among == "all")
        candidates = model.own(places)
        if options.classes:
            new, new_places = self.new_classes()
            kept = [place for place in places if options.among and place not in new_places]
            own = model.own(kept)
            descriptions = torch.cat([new.descriptions, own.descriptions])
            candidates = model.described(new.labels + own.labels, descriptions, [*new_places, *kept])
        if not candidates.labels:
            raise InputError(f"{options.run} has no unseen classes; describe some with --classes FILE.")
        if len(candidates.labels) == 1:
            log.warning(
                "%r is the only class to choose from; --among all adds the others.", *candidates.labels
            )
        return candidates

    def batches(self, inputs: Sequence[Path]) -> Iterator[Batch]:
        """In the order of `inputs`. A feature file's rows are named file:1, file:2, …"""
        for are_features, group in groupby(list(_files(inputs)), _holds_features):
            paths = list(group)
            if not are_features:
                yield Batch([_name(path) for path in paths], paths, None)
            for path in paths if are_features else ():
                features = self.stored_features(path)
                yield Batch(RowNames(_name(path), range(1, features.shape[0] + 1)), [], features)

    def features(self, batch: Batch) -> FeatureRows:
        return batch.stored if batch.stored is not None else self._extracted(PhotoFiles(batch.photos))

    def readable(self, batch: Batch) -> tuple[Batch, list[str]]:
        """The batch with its features, less any photos that cannot be read; and what is wrong with those."""
        if batch.stored is not None:
            return batch, []
        photos = ForgivingPhotos(batch.photos)
        features = self._extracted(photos)
        good = [row for row in range(len(photos)) if row not in photos.faults]
        kept = Batch([batch.names[row] for row in good], [batch.photos[row] for row in good], features[good])
        return kept, [fault for _, fault in sorted(photos.faults.items())]

    def _extracted(self, photos: PhotoFiles) -> np.ndarray:
        with closing(ProgressBars()) as bars:
            return self.backbone.features(photos, self.device, bars.report)

    def stored_features(self, path: Path) -> FeatureRows:
        return self.fitted(open_features(path, width=self.model.feature_width), path)

    def fitted(self, features: NamedRows, path: Path) -> FeatureRows:
        return fitted_to(features, self.model.feature_names, self.model.feature_width, str(path))


def _files(inputs: Sequence[Path]) -> Iterator[Path]:
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        photos = find_photos(path) if path.is_dir() else []
        if path.is_dir() and not photos and not any(path.glob("*.npy")):
            raise InputError(f"{path} holds no photos, and no .npy shards.")
        yield from photos or [path]


def _holds_features(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in FEATURE_SUFFIXES


def _name(path: Path) -> str:
    """A file's name need not be valid text."""
    return str(path).encode(errors="backslashreplace").decode()
