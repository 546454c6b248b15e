"""Images to feature vectors: in batches, ahead of the network, and only once."""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from synczsl.backbones.backbone import Backbone, check_value
from synczsl.data import photos
from synczsl.data.dataset import FeatureRows, Images, joined
from synczsl.data.photos import BadPhoto, PhotoFiles
from synczsl.errors import InputError
from synczsl.features.cache import Entry
from synczsl.features.encoder import Encoder, frame
from synczsl.features.inference import FastEncoder, precision_on
from synczsl.inputs.feature_files import find_shards
from synczsl.io.npy import NpyRows
from synczsl.runtime.progress import Progress, Report, silent

log = logging.getLogger(__name__)


def extract(
    images: Images,
    backbone: Backbone | Sequence[Backbone],
    device: torch.device,
    cache: Path | None,
    *,
    trusted_target: str | None = None,
    batch_size: int | None = None,
    workers: int = 4,
    report: Report = silent,
) -> FeatureRows:
    """The features of `images` under `backbone`.

    Parameters
    ----------
    images : Images
        N pictures, such as `PhotoFiles`.
    backbone : Backbone, or a list of them
        Each gives a block of the features, and is cached alone. A picture is decoded once for all.
    device : torch.device
        Where the network runs.
    cache : Path or None
        The folder that keeps features between runs.
    trusted_target : str, optional
        A backbone with a target is built only if this repeats it.
    batch_size : int, optional
        By default, the fastest for the network and the device.
    workers : int, default 4
        Threads that decode images while the network runs. With 0, this thread does.
    report : callable, optional
        Is given the `Progress`.

    Returns
    -------
    FeatureRows of shape (N, D), float32
        Streamed from `cache`; or without one, an array.
    """
    backbones = [backbone] if isinstance(backbone, Backbone) else list(backbone)
    if batch_size is not None:
        check_value("batch_size", batch_size)
    check_value("workers", workers)
    if len(images) == 0:
        raise InputError("There are no images to extract features from.")
    extraction = _Extraction(images, backbones, device, trusted_target, batch_size, workers, report)
    try:
        if cache is None:
            return joined(extraction.compute(range(len(backbones)), range(len(images)), done=0))
        return joined(_cached(extraction, cache))
    except BadPhoto as error:  # Name them all, so that the next attempt is the last.
        faults = photos.photo_faults(images.paths) if isinstance(images, PhotoFiles) else []
        raise InputError(photos.all_faults(faults or [str(error)])) from None


def _cached(extraction: "_Extraction", cache: Path) -> list[FeatureRows]:
    """Each block's features, from its entry of the cache, once that is full."""
    images, count = extraction.images, len(extraction.images)
    backbones, device = extraction.backbones, extraction.device
    entries = [Entry(cache, images, backbone, precision_on(device, backbone)) for backbone in backbones]
    computed = [0] * len(entries)

    def features_of(block: int, rows: range) -> np.ndarray:
        """One chunk of `block`. Later blocks that lack the same pictures share their decoding."""
        found = {block: entries[block].known(rows)}
        for later in range(block + 1, len(entries)):
            if entries[later].chunks.has(rows):
                continue
            known = entries[later].known(rows)
            if known.keys() == found[block].keys():
                found[later] = known
        if new := [row for row in rows if row not in found[block]]:
            done = entries[block].chunks.stored_rows() + len(found[block])
            for each, features in zip(found, extraction.compute(list(found), new, done), strict=True):
                found[each] |= zip(new, features, strict=True)
                computed[each] += len(new)
            entries[block].check_unchanged(new)
        for later in list(found)[1:]:
            entries[later].chunks.offer(rows, entries[later].stacked(rows, found[later]))
        return entries[block].stacked(rows, found[block])

    for block, entry in enumerate(entries):
        entry.chunks.fill(partial(features_of, block))
    if any(computed):
        extraction.report(Progress("extract", count, count))  # Others may have done the rest.
    for entry, new in zip(entries, computed, strict=True):
        if new:
            cached = f"; {count - new} came from the cache" if new < count else ""
            log.info("Features: extracted %d images into %s%s", new, entry.chunks.folder, cached)
        else:
            log.info("Features: all %d images came from the cache %s", count, entry.chunks.folder)
    return [_read_back(entry.chunks.folder, count) for entry in entries]


def _read_back(folder: Path, row_count: int) -> FeatureRows:
    try:
        features = NpyRows(find_shards(folder))
        if features.shape[0] != row_count:
            raise InputError(f"{folder}: holds {features.shape[0]} rows for {row_count} images.")
    except InputError as error:
        raise InputError(f"{error} The cache is damaged: delete {folder} to extract again.") from None
    return features


@dataclass
class _Extraction:
    images: Images
    backbones: Sequence[Backbone]
    device: torch.device
    trusted_target: str | None
    batch_size: int | None
    workers: int
    report: Report
    encoders: dict[int, FastEncoder] = field(default_factory=dict)

    def encoder(self, block: int) -> FastEncoder:
        """Built on first use, so that a full cache needs neither the network nor its weights."""
        if block not in self.encoders:
            network = Encoder(self.backbones[block], self.trusted_target, self.report)
            self.encoders[block] = FastEncoder(network, self.device, len(self.images))
        return self.encoders[block]

    def compute(self, blocks: Sequence[int], rows: Sequence[int], done: int) -> list[np.ndarray]:
        """The features (len(rows), D) of each of `blocks`. `done` pictures came before."""
        encoders = [self.encoder(block) for block in blocks]
        backbones = [self.backbones[block] for block in blocks]
        size = self.batch_size or min(encoder.batch_size for encoder in encoders)
        batches = [rows[start : start + size] for start in range(0, len(rows), size)]
        parts: list[list[np.ndarray]] = [[] for _ in blocks]
        for batch, frames in zip(batches, self._load(batches, backbones), strict=True):
            for backbone, encoder, pixels, part in zip(backbones, encoders, frames, parts, strict=True):
                # Channels stay last in memory, which halves the time of convolutions on a CPU.
                part.append(encoder(pixels.to(self.device).permute(0, 3, 1, 2) / 255))
                self._check_finite(part[-1], batch, backbone)
            done += len(batch)
            self.report(Progress("extract", done, len(self.images)))
        return [np.concatenate(part) for part in parts]

    def _check_finite(self, features: np.ndarray, rows: Sequence[int], backbone: Backbone) -> None:
        finite = np.isfinite(features).all(axis=1)
        if not finite.all():
            row = rows[finite.argmin()]
            image = self.images.paths[row] if hasattr(self.images, "paths") else f"Image {row + 1}"
            raise InputError(
                f"{image}: the backbone {backbone.label} gave features that are not finite. "
                "Check its weights, features.mean and features.std."
            )

    def _load(self, batches: list[Sequence[int]], backbones: Sequence[Backbone]) -> Iterator[list[Tensor]]:
        """Each backbone's (B, crop, crop, 3) uint8 pixels. A batch is decoded while the one before it runs.

        Threads, not processes: Pillow releases the GIL, and threads also work inside a sweep's
        workers, need no shared memory, and hand on an error as it was raised.
        """
        images = self.images
        if all(backbone.precision != "float32" for backbone in backbones):
            images = photos.at_reduced_size(images, max(backbone.resize for backbone in backbones))

        def read(row: int) -> list[np.ndarray]:
            picture = images.open(row)
            return [frame(picture, backbone) for backbone in backbones]

        with ThreadPoolExecutor(max(self.workers, 1)) as pool:
            start = pool.map if self.workers else map
            ahead = start(read, batches[0])
            for following in [*batches[1:], range(0)]:
                current, ahead = ahead, start(read, following)
                yield [torch.from_numpy(np.stack(frames)) for frames in zip(*current, strict=True)]
