"""The features that other entries of the cache hold for the same photos, under the same backbone."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from synczsl.data.formats.npy import NpyRows
from synczsl.data.photos import PhotoFiles
from synczsl.errors import InputError
from synczsl.features.backbone import Backbone
from synczsl.features.cache import ChunkCache, chunk_rows, key_of
from synczsl.runtime.files import atomic_path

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
