"""Features on disk, in chunks that any number of processes fill together."""

import hashlib
import json
import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from synczsl.errors import InputError
from synczsl.features.backbone import Backbone
from synczsl.runtime import ranks
from synczsl.runtime.files import atomic_path

log = logging.getLogger(__name__)

VERSION = 1  # Raise it whenever the same images and backbone come to give other features.
FEWEST_CHUNK_ROWS = 512
MOST_CHUNKS = 512


class ChunkCache:
    """The folder of `.npy` chunks for one set of images under one backbone."""

    def __init__(self, root: Path, fingerprint: str, backbone: Backbone, row_count: int) -> None:
        step = max(FEWEST_CHUNK_ROWS, -(-row_count // MOST_CHUNKS))
        # The digest stands for the weights, so that their file may move.
        recipe = [VERSION, fingerprint, row_count, step, backbone.to_dict() | {"weights": None}]
        key = hashlib.sha256(json.dumps(recipe, sort_keys=True).encode()).hexdigest()
        self.folder = root / f"{backbone.name.replace('/', '-')}-{key[:24]}"
        self.chunks = {
            self.folder / f"{number:04d}.npy": range(start, min(start + step, row_count))
            for number, start in enumerate(range(0, row_count, step))
        }

    def stored_rows(self) -> int:
        return sum(len(rows) for path, rows in self.chunks.items() if path.exists())

    def fill(self, compute: Callable[[range], np.ndarray]) -> int:
        """Compute the missing chunks, and return how many rows this process did.

        Each process takes whichever chunks are free, its rank's share first, and then waits for the
        rest. It holds one lock at a time and uses no collective, so none can deadlock; and a dead
        process's lock lapses, so that its chunk falls to the others.
        """
        paths = list(self.chunks)
        paths = paths[ranks.index() :: ranks.count()] + paths
        computed = 0
        for wait in (False, True):
            for path in paths:
                if not path.exists():
                    computed += self._fill_chunk(path, compute, wait)
        return computed

    def _fill_chunk(self, path: Path, compute: Callable[[range], np.ndarray], wait: bool) -> int:
        lock = FileLock(self.folder / ".locks" / path.stem)
        if wait:
            log.info("Waiting for another process to write %s", path)
        try:
            (self.folder / ".locks").mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=wait)
        except Timeout:
            return 0
        except OSError as error:
            raise InputError(f"{self.folder}: cannot write the feature cache: {error.strerror}.") from None
        try:
            if path.exists():
                return 0
            for abandoned in self.folder.glob(f".partial-*-{path.name}"):
                abandoned.unlink()
            features = compute(self.chunks[path])
            with atomic_path(path) as partial:
                np.save(partial, features)
            return len(features)
        finally:
            lock.release()
