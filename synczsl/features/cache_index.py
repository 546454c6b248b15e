"""The features that other entries of the cache hold for the same photos, under the same backbone."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from synczsl.data.formats.npy import NpyRows
from synczsl.data.formats.shards import find_shards
from synczsl.data.photos import PhotoFiles
from synczsl.errors import InputError
from synczsl.features.backbone import Backbone
from synczsl.features.cache import ChunkCache, chunk_rows, key_of
from synczsl.runtime.files import atomic_path


class CacheIndex:
    """Each entry has an index: a key for each of its photos. An entry that cannot be read is passed over."""

    def __init__(self, root: Path, photos: PhotoFiles, backbone: Backbone, own: ChunkCache) -> None:
        self.root, self.photos, self.backbone, self.own = root, photos, backbone, own
        self.index_name = f".photos-{key_of([], backbone, own.precision)}.npy"
        self._sources: dict[int, tuple[Path, int]] | None = None  # by row: a chunk, and the row there

    def write_index(self, folder: Path, photos: PhotoFiles) -> None:
        if not (folder / self.index_name).exists():
            with (
                suppress(OSError),
                atomic_path(folder / self.index_name) as partial,
            ):  # The cache may be read-only.
                np.save(partial, photos.keys())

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
        entries = [path for path in self.root.glob(f"{self.own.prefix}-*") if path != self.own.folder]
        keys, sources = self.photos.keys() if entries else np.empty(0), {}
        for entry in entries:
            with suppress(InputError, OSError, ValueError, EOFError):
                if not any(entry.glob(".photos-*")):
                    self._adopt(entry)
                theirs = np.load(entry / self.index_name, allow_pickle=False)
                chunks, step = set(entry.glob("*.npy")), chunk_rows(len(theirs))
                _, rows, places = np.intersect1d(keys, theirs, return_indices=True)
                for row, place in zip(rows.tolist(), places.tolist(), strict=True):
                    if (chunk := entry / f"{place // step:04d}.npy") in chunks:
                        sources[row] = chunk, place % step
        return sources

    def _adopt(self, entry: Path) -> None:
        """Index an entry that has no index, if its name proves it to be of these photos less the newest."""
        count = len(NpyRows(find_shards(entry)))
        if count < len(self.photos):
            older = self.photos.oldest(count)
            theirs = ChunkCache(self.root, older.fingerprint(), self.backbone, count, self.own.precision)
            if theirs.folder == entry:
                self.write_index(entry, older)
