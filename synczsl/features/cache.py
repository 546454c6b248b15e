"""The features that other entries of the cache hold for the same photos, under the same backbone."""

import hashlib
import json
import logging
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from synczsl.backbones.backbone import Backbone
from synczsl.data.photos import PhotoFiles
from synczsl.errors import InputError
from synczsl.io.npy import NpyRows
from synczsl.runtime import ranks
from synczsl.runtime.configs import cache_folder
from synczsl.runtime.files import atomic_path

log = logging.getLogger(__name__)


# MERGED:
# Features on disk, in chunks that any number of processes fill together.


VERSION = 1  # Raise it whenever the same images and backbone come to give other features.
FEWEST_CHUNK_ROWS = 512
MOST_CHUNKS = 512
FEWEST_CACHED = 32  # Calls on single photos would fill the cache with entries.


def feature_cache() -> Path:
    return cache_folder() / "features"


def cache_for(photo_count: int) -> Path | None:
    """The cache, for photos that a trained model is given: None if they are few, or it cannot be written."""
    if photo_count < FEWEST_CACHED:
        return None
    with suppress(OSError):
        feature_cache().mkdir(parents=True, exist_ok=True)
    return feature_cache() if os.access(feature_cache(), os.W_OK) else None


def chunk_rows(row_count: int) -> int:
    return max(FEWEST_CHUNK_ROWS, -(-row_count // MOST_CHUNKS))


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
        self.precision = precision
        step, self.prefix = chunk_rows(row_count), re.sub("[/:]", "-", backbone.name)
        self.folder = root / f"{self.prefix}-{key_of([fingerprint, row_count, step], backbone, precision)}"
        self.chunks = {
            self.folder / f"{number:04d}.npy": range(start, min(start + step, row_count))
            for number, start in enumerate(range(0, row_count, step))
        }

    def other_entries(self) -> list[Path]:
        """The folders of the other entries that may be of this backbone."""
        return sorted(path for path in self.folder.parent.glob(f"{self.prefix}-*") if path != self.folder)

    def stored_rows(self) -> int:
        return sum(len(rows) for path, rows in self.chunks.items() if path.exists())

    def fill(self, compute: Callable[[range], np.ndarray]) -> None:
        """Compute the missing chunks.

        Each process takes whichever chunks are free, its rank's share first, and then waits for the
        rest. It holds one lock at a time and uses no collective, so none can deadlock; and a dead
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
            lock.acquire(blocking=wait)
        except Timeout:
            return
        except OSError as error:
            raise InputError(f"{self.folder}: cannot write the feature cache: {error.strerror}.") from None
        try:
            if path.exists():
                return
            for abandoned in self.folder.glob(f".partial-*-{path.name}"):
                abandoned.unlink()
            features = compute(self.chunks[path])
            with atomic_path(path) as partial:
                np.save(partial, features)
        finally:
            lock.release()


INDEX_PREFIX = ".keys-"
MOST_ROUNDING = 1e-4  # of a feature vector's length


class CacheIndex:
    """Each entry has an index: a key for each of its photos. An entry that cannot be read is passed over."""

    def __init__(self, photos: PhotoFiles, keys: np.ndarray, backbone: Backbone, own: ChunkCache) -> None:
        self.photos, self.keys, self.own = photos, keys, own
        self.index_name = f"{INDEX_PREFIX}{key_of([], backbone, own.precision)}.npy"
        self._sources: dict[int, tuple[Path, int]] | None = None  # by row: a chunk, and the row there

    def write_index(self) -> None:
        path = self.own.folder / self.index_name
        if not path.exists():
            with suppress(OSError), atomic_path(path) as partial:  # The cache may be read-only.
                np.save(partial, self.keys)

    def check_unchanged(self, rows: Sequence[int]) -> None:
        """A photo that is rewritten during the extraction would leave its features under the old key."""
        is_changed = self.photos.keys(rows) != self.keys[rows]
        if is_changed.any():
            path = self.photos.paths[rows[is_changed.argmax()]]
            raise InputError(f"{path}: this photo changed during the extraction. Run the command again.")

    def known(self, rows: range) -> dict[int, np.ndarray]:
        """The features of those `rows` that an entry holds."""
        if self._sources is None:
            self._sources = self._find_sources()
        by_chunk: dict[Path, dict[int, int]] = {}
        for row in filter(self._sources.__contains__, rows):
            chunk, place = self._sources[row]
            by_chunk.setdefault(chunk, {})[row] = place
        found: dict[int, np.ndarray] = {}
        for chunk, places in by_chunk.items():
            with suppress(InputError, IndexError):
                found |= zip(places, NpyRows([chunk])[np.array(list(places.values()))], strict=True)
        return found

    def _find_sources(self) -> dict[int, tuple[Path, int]]:
        sources = {}
        for entry in self.own.other_entries():
            with suppress(OSError, ValueError, EOFError):
                theirs = np.load(entry / self.index_name, allow_pickle=False)
                chunks, step = set(entry.glob("*.npy")), chunk_rows(len(theirs))
                places = {key: place for place, key in enumerate(theirs.tolist())}
                for row, key in enumerate(self.keys.tolist()):  # Copies of one photo share a key.
                    place = places.get(key)
                    if place is not None and (chunk := entry / f"{place // step:04d}.npy") in chunks:
                        sources[row] = chunk, place % step
        return sources


def as_first_extracted(features: np.ndarray, rows: range, own: ChunkCache) -> np.ndarray:
    """The chunk of `features` at `rows`; or that of an entry with no index, if they differ only by rounding.

    Earlier releases' keys for photos cannot be trusted, so their photos are extracted again. But a run that
    one of them began resumes only on the very same numbers, and another batch size rounds otherwise.
    """
    name = next(path.name for path, each in own.chunks.items() if each == rows)
    most_error = MOST_ROUNDING * np.linalg.norm(features, axis=1)
    for entry in own.other_entries():
        if not any(entry.glob(f"{INDEX_PREFIX}*")):
            with suppress(OSError, ValueError, EOFError):
                earlier = np.load(entry / name, allow_pickle=False)
                is_alike = (earlier.shape, earlier.dtype) == (features.shape, features.dtype)
                if is_alike and (np.linalg.norm(earlier - features, axis=1) <= most_error).all():
                    return earlier
    return features
