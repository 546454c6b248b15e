"""Images to feature vectors: in batches, ahead of the network, and only once."""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from synczsl.backbones.backbone import Backbone
from synczsl.compat.old_backbones import as_first_extracted
from synczsl.data import photos
from synczsl.data.dataset import FeatureRows, Images
from synczsl.data.photos import BadPhoto, PhotoFiles
from synczsl.errors import InputError
from synczsl.features.cache import CacheIndex, ChunkCache
from synczsl.features.encoder import Encoder, frame
from synczsl.features.inference import FastEncoder, precision_on
from synczsl.inputs.feature_files import find_shards
from synczsl.io.npy import NpyRows
from synczsl.runtime.progress import Progress, Report, silent

log = logging.getLogger(__name__)

CPU_BATCH_SIZES = {"float32": 4, "bfloat16": 8}  # A CPU is fastest on what fits in its cache.


def extract(
    images: Images,
    backbone: Backbone,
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
    backbone : Backbone
    device : torch.device
        Where the network runs.
    cache : Path or None
        The folder that keeps features between runs.
    trusted_target : str, optional
        A backbone with a target is built only if this repeats it.
    batch_size : int, optional
        By default 4 or 8 on a CPU, and 64 elsewhere.
    workers : int, default 4
        Threads that decode images while the network runs. With 0, this thread does.
    report : callable, optional
        Is given the `Progress`.

    Returns
    -------
    FeatureRows of shape (N, D), float32
        Streamed from `cache`; or without one, an array.
    """
    if batch_size is None:
        batch_size = CPU_BATCH_SIZES[precision_on(device, backbone)] if device.type == "cpu" else 64
    for key, value, least in (("batch_size", batch_size, 1), ("workers", workers, 0)):
        if type(value) is not int or value < least:
            raise InputError(f"features.{key} must be a whole number of at least {least}, not {value!r}.")
    if len(images) == 0:
        raise InputError("There are no images to extract features from.")
    extraction = _Extraction(images, backbone, device, trusted_target, batch_size, workers, report)
    try:
        return extraction.compute(range(len(images)), done=0) if cache is None else _cached(extraction, cache)
    except BadPhoto as error:  # Name them all, so that the next attempt is the last.
        faults = photos.photo_faults(images.paths) if isinstance(images, PhotoFiles) else []
        raise InputError(photos.all_faults(faults or [str(error)])) from None


def _cached(extraction: "_Extraction", cache: Path) -> FeatureRows:
    images, backbone = extraction.images, extraction.backbone
    precision = precision_on(extraction.device, backbone)
    index = None
    if type(images) is PhotoFiles:  # A subclass's pictures may depend on more than their files.
        keys = images.keys()
        chunks = ChunkCache(cache, photos.fingerprint_of(keys), backbone, len(images), precision)
        index = CacheIndex(images, keys, backbone, chunks)
        index.write_index()
    else:
        chunks = ChunkCache(cache, images.fingerprint(), backbone, len(images), precision)
    computed = 0

    def features_of(rows: range) -> np.ndarray:
        nonlocal computed
        found = index.known(rows) if index else {}
        new = [row for row in rows if row not in found]
        if new:
            found |= zip(new, extraction.compute(new, done=chunks.stored_rows() + len(found)), strict=True)
            if index:
                index.check_unchanged(new)
        computed += len(new)
        features = np.stack([found[row] for row in rows])
        if backbone.precision == "float32":
            return as_first_extracted(features, chunks.unindexed_chunks(rows))
        return features

    chunks.fill(features_of)
    if computed:
        extraction.report(Progress("extract", len(images), len(images)))  # Others may have done the rest.
        cached = f"; {len(images) - computed} came from the cache" if computed < len(images) else ""
        log.info("Features: extracted %d images into %s%s", computed, chunks.folder, cached)
    else:
        log.info("Features: all %d images came from the cache %s", len(images), chunks.folder)
    return _read_back(chunks.folder, len(images))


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
    backbone: Backbone
    device: torch.device
    trusted_target: str | None
    batch_size: int
    workers: int
    report: Report

    @cached_property
    def encoder(self) -> FastEncoder:
        """Built on first use, so that a full cache needs neither the network nor its weights."""
        return FastEncoder(Encoder(self.backbone, self.trusted_target, self.report), self.device)

    def compute(self, rows: Sequence[int], done: int) -> np.ndarray:
        encoder = self.encoder
        batches = [rows[start : start + self.batch_size] for start in range(0, len(rows), self.batch_size)]
        parts = []
        for batch, pixels in zip(batches, self._load(batches), strict=True):
            # Channels stay last in memory, which halves the time of convolutions on a CPU.
            pixels = pixels.to(self.device).permute(0, 3, 1, 2) / 255
            features = encoder(pixels)
            finite = np.isfinite(features).all(axis=1)
            if not finite.all():
                row = batch[finite.argmin()]
                image = self.images.paths[row] if hasattr(self.images, "paths") else f"Image {row + 1}"
                raise InputError(
                    f"{image}: the backbone {self.backbone.label} gave features that are not finite. "
                    "Check its weights, features.mean and features.std."
                )
            parts.append(features)
            done += len(batch)
            self.report(Progress("extract", done, len(self.images)))
        return np.concatenate(parts)

    def _load(self, batches: list[Sequence[int]]) -> Iterator[Tensor]:
        """(B, crop, crop, 3) uint8 batches, each decoded while the one before it is in the network.

        Threads, not processes: Pillow releases the GIL, and threads also work inside a sweep's
        workers, need no shared memory, and hand on an error as it was raised.
        """
        images = self.images
        if self.backbone.precision != "float32":
            images = photos.at_reduced_size(images, self.backbone.resize)

        def read(row: int) -> np.ndarray:
            return frame(images.open(row), self.backbone)

        with ThreadPoolExecutor(max(self.workers, 1)) as pool:
            start = pool.map if self.workers else map
            ahead = start(read, batches[0])
            for following in [*batches[1:], range(0)]:
                current, ahead = ahead, start(read, following)
                yield torch.from_numpy(np.stack(list(current)))
