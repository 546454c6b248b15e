"""Features on disk, in chunks that any number of processes fill together."""

import hashlib
import json
import logging
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from synczsl.errors import InputError
from synczsl.features.backbone import Backbone
from synczsl.runtime import ranks
from synczsl.runtime.configs import cache_folder
from synczsl.runtime.files import atomic_path

log = logging.getLogger(__name__)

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
