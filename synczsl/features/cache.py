"""Features on disk, in chunks that any number of processes fill together.

An entry is one set of photos under one backbone. Its index lets other entries reuse single photos' features.
"""

import hashlib
import json
import logging
import math
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from synczsl.backbones.backbone import Backbone
from synczsl.compat.old_backbones import as_first_extracted
from synczsl.data.dataset import Images
from synczsl.data.photos import PhotoFiles, fingerprint_of
from synczsl.errors import InputError
from synczsl.io.npy import NpyRows
from synczsl.runtime import ranks
from synczsl.runtime.configs import cache_folder
from synczsl.runtime.files import atomic_path

log = logging.getLogger(__name__)

VERSION = 1  # Raise it whenever the same images and backbone come to give other features.
FEWEST_CHUNK_ROWS = 512
MOST_CHUNKS = 512
FEWEST_CACHED = 32  # Calls on single photos would fill the cache with entries.
INDEX_PREFIX = ".keys-"


def feature_cache() -> Path:
    """The folder that holds all entries."""
    return cache_folder() / "features"


def cache_for(photo_count: int) -> Path | None:
    """The cache, for photos that a trained model is given: None if they are few, or it cannot be written."""
    if photo_count < FEWEST_CACHED:
        return None
    with suppress(OSError):
        feature_cache().mkdir(parents=True, exist_ok=True)
    return feature_cache() if os.access(feature_cache(), os.W_OK) else None


def chunk_rows(row_count: int) -> int:
    return max(FEWEST_CHUNK_ROWS, math.ceil(row_count / MOST_CHUNKS))


def key_of(facts: list[Any], backbone: Backbone, precision: str) -> str:
    """`precision` is what the backbone's own comes to on the device.

    The backbone's digest stands for its weights, so that their file may move.
    """
    described = backbone.to_dict() | {"weights": None}
    described.pop("portable_digest", None)
    if "precision" in described:
        described["precision"] = precision
    recipe = [VERSION, *facts, described]
    return hashlib.sha256(json.dumps(recipe, sort_keys=True).encode()).hexdigest()[:24]


class ChunkCache:
    """The folder of `.npy` chunks for one set of images under one backbone."""

    def __init__(
        self, root: Path, fingerprint: str, backbone: Backbone, row_count: int, precision: str
    ) -> None:
        step, self.prefix = chunk_rows(row_count), re.sub("[/:]", "-", backbone.name)
        self.folder = root / f"{self.prefix}-{key_of([fingerprint, row_count, step], backbone, precision)}"
        chunks = (range(start, min(start + step, row_count)) for start in range(0, row_count, step))
        self.chunks = {self.folder / f"{number:04d}.npy": rows for number, rows in enumerate(chunks)}

    def other_entries(self) -> list[Path]:
        """The folders of the other entries that may be of this backbone."""
        return sorted(path for path in self.folder.parent.glob(f"{self.prefix}-*") if path != self.folder)

    def unindexed_chunks(self, rows: range) -> list[Path]:
        """The files that would hold `rows` in earlier releases' entries, which have no index."""
        name = self._path_of(rows).name
        return [other / name for other in self.other_entries() if not any(other.glob(f"{INDEX_PREFIX}*"))]

    def has(self, rows: range) -> bool:
        return self._path_of(rows).exists()

    def offer(self, rows: range, features: np.ndarray) -> None:
        """Store the chunk of `rows`, unless another process has it in hand."""
        self._fill_chunk(self._path_of(rows), lambda _: features, wait=False)

    def _path_of(self, rows: range) -> Path:
        return next(path for path, chunk in self.chunks.items() if chunk == rows)

    def stored_rows(self) -> int:
        return sum(len(rows) for path, rows in self.chunks.items() if path.exists())

    def fill(self, compute: Callable[[range], np.ndarray]) -> None:
        """Compute the missing chunks.

        Each process takes whichever chunks are free, its rank's share first, and then waits for the
        rest. It waits for no lock while it holds one, and uses no collective, so none can deadlock; a dead
        process's lock lapses, so that its chunk falls to the others.
        """
        paths = list(self.chunks)
        paths = paths[ranks.index() :: ranks.count()] + paths
        for wait in (False, True):
            for path in paths:
                if not path.exists():
                    self._fill_chunk(path, compute, wait)

    def _fill_chunk(self, path: Path, compute: Callable[[range], np.ndarray], wait: bool) -> None:
        lock = FileLock(self.folder / ".locks" / path.stem)
        if wait:
            log.info("Waiting for another process to write %s", path)
        try:
            (self.folder / ".locks").mkdir(parents=True, exist_ok=True)
            held = lock.acquire(blocking=wait)
        except Timeout:
            return
        except OSError as error:
            raise InputError(f"{self.folder}: cannot write the feature cache: {error.strerror}.") from None
        with held:
            if path.exists():
                return
            for abandoned in self.folder.glob(f".partial-*-{path.name}"):
                abandoned.unlink()
            features = compute(self.chunks[path])
            with atomic_path(path) as partial:
                np.save(partial, features)


class Entry:
    """One set of images under one backbone: its chunks, and for photo files an index with a key for each."""

    def __init__(self, root: Path, images: Images, backbone: Backbone, precision: str) -> None:
        self.backbone = backbone
        # A subclass's pictures may depend on more than their files.
        self.photos = images if type(images) is PhotoFiles else None
        self.keys = self.photos.keys() if self.photos else np.zeros(0)
        fingerprint = fingerprint_of(self.keys) if self.photos else images.fingerprint()
        self.chunks = ChunkCache(root, fingerprint, backbone, len(images), precision)
        self.index_name = f"{INDEX_PREFIX}{key_of([], backbone, precision)}.npy"
        index = self.chunks.folder / self.index_name
        if self.photos and not index.exists():
            with suppress(OSError), atomic_path(index) as partial:  # The cache may be read-only.
                np.save(partial, self.keys)

    def check_unchanged(self, rows: Sequence[int]) -> None:
        """A photo that is rewritten during the extraction would leave its features under the old key."""
        if self.photos is None:
            return
        is_changed = self.photos.keys(rows) != self.keys[rows]
        if is_changed.any():
            path = self.photos.paths[rows[is_changed.argmax()]]
            raise InputError(f"{path}: this photo changed during the extraction. Run the command again.")

    def known(self, rows: range) -> dict[int, np.ndarray]:
        """The features of those `rows` that an entry holds."""
        by_chunk: dict[Path, dict[int, int]] = {}
        for row in rows:
            if row in self._sources:
                chunk, place = self._sources[row]
                by_chunk.setdefault(chunk, {})[row] = place
        found: dict[int, np.ndarray] = {}
        for chunk, places in by_chunk.items():
            with suppress(InputError, IndexError):
                found |= zip(places, NpyRows([chunk])[np.array(list(places.values()))], strict=True)
        return found

    def stacked(self, rows: range, found: dict[int, np.ndarray]) -> np.ndarray:
        """The chunk of `rows`, from each one's features."""
        features = np.stack([found[row] for row in rows])
        if self.backbone.precision == "float32":
            return as_first_extracted(features, self.chunks.unindexed_chunks(rows))
        return features

    @cached_property
    def _sources(self) -> dict[int, tuple[Path, int]]:
        """By row: another entry's chunk, and the row there. One that cannot be read is passed over."""
        sources = {}
        for other in self.chunks.other_entries() if self.photos else ():
            with suppress(OSError, ValueError, EOFError):
                theirs = np.load(other / self.index_name, allow_pickle=False)
                chunks, step = set(other.glob("*.npy")), chunk_rows(len(theirs))
                places = {key: place for place, key in enumerate(theirs.tolist())}
                for row, key in enumerate(self.keys.tolist()):  # Copies of one photo share a key.
                    if key in places:
                        number, place = divmod(places[key], step)
                        chunk = other / f"{number:04d}.npy"
                        if chunk in chunks:
                            sources[row] = chunk, place
        return sources
