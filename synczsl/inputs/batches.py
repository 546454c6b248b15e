"""What a model is asked to classify, as batches: arrays, feature files, photos, folders and PIL images."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple, overload

import numpy as np
import scipy
from PIL import Image

from synczsl.data.dataset import FeatureRows, Images, JoinedRows, block_widths
from synczsl.data.names import has_names, name_key
from synczsl.data.photos import BoxedPath, Photo, as_images, as_photos, find_photos
from synczsl.errors import InputError
from synczsl.inputs.arrays import as_joined_rows, as_model_input, as_named_rows
from synczsl.inputs.column_roles import key_column
from synczsl.inputs.discover import joined_files
from synczsl.inputs.feature_files import FEATURE_SUFFIXES, FeatureFiles, StoredRows, open_features
from synczsl.inputs.named_columns import NamedRows, fitted_to, names_of
from synczsl.inputs.row_keys import RowSubset
from synczsl.io.containers import file_of
from synczsl.io.guards import refuse_archive
from synczsl.io.headings import heads_ids, heads_labels
from synczsl.io.parquet import photo_shards, unpacked
from synczsl.io.text import decoded


class Columns(NamedTuple):
    """The features that a trained model takes. Inputs are matched by `names`, if there are any."""

    width: int
    names: Sequence[str]
    blocks: Sequence[int] = ()  # the width of each backbone's features, if there are several

    def files(self, path: Path) -> FeatureFiles:
        """Those that `path` names."""
        paths = joined_files(path)
        return FeatureFiles(paths, self.blocks if len(paths) > 1 else [self.width])

    def of(self, features: NamedRows | JoinedRows, where: Path | str) -> NamedRows:
        """The model's columns of `features`. Blocks must have its widths, unless names place each column."""
        if isinstance(features, JoinedRows):
            widths, names = block_widths(features), names_of(features)
            goes_by_name = has_names(self.names) and set(self.names) <= set(names)
            if self.blocks and widths != list(self.blocks) and not goes_by_name:
                given, taken = (" + ".join(map(str, each)) for each in (widths, self.blocks))
                raise InputError(f"{where} has {given} features, but the model takes {taken}, in that order.")
            features = NamedRows(features, names)
        return fitted_to(features, self.names, self.width, str(where))


class Batch(NamedTuple):
    """Inputs that follow each other: photos, which have features once extracted, or stored features."""

    names: Sequence[str]
    photos: Images | None = None
    features: FeatureRows | None = None

    def subset(self, rows: np.ndarray) -> "Batch":
        """The inputs at `rows`. Stored features stay on disk."""
        photos = None if self.photos is None else as_images(as_photos(self.photos, rows))
        features = None if self.features is None else RowSubset(self.features, rows)
        return Batch([self.names[row] for row in rows.tolist()], photos, features)


@dataclass(frozen=True)
class RowNames(Sequence[str]):
    """FILE:1, FILE:2, …, made only when they are asked for."""

    file: str
    numbers: range
    ids: Sequence[str] = ()  # what the file itself calls each row, if anything

    def __len__(self) -> int:
        return len(self.numbers)

    @overload
    def __getitem__(self, place: int) -> str: ...
    @overload
    def __getitem__(self, place: slice) -> "RowNames": ...
    def __getitem__(self, place: int | slice) -> "str | RowNames":
        if isinstance(place, slice):
            return RowNames(self.file, self.numbers[place], self.ids[place])
        return f"{self.file}:{self.numbers[place]}"


def as_batches(X: Any, columns: Columns | None = None) -> list[Batch]:
    """The inputs in X, in order. Photos that follow each other share a batch.

    Parameters
    ----------
    X
        (n, D) features or a single row; or one or several photos, folders, feature files or PIL images.
        A tuple of matrices, or `a.npy+b.npy`, stands for those features side by side.
    columns
        The features that the model takes. With none they are taken as they come, for training.
    """
    items = as_items(X)
    if not items:
        features = _in_memory(X, columns)
        return [Batch(RowNames("X", range(features.shape[0])), features=features)]
    batches = []
    numbered = enumerate(photo for item in items for photo in _expanded(item))
    for are_features, group in groupby(numbered, lambda pair: _holds_features(pair[1])):
        places, inputs = zip(*group, strict=True)
        if are_features:
            batches += [_stored(path, columns) for path in inputs]
        else:
            batches.append(Batch(list(map(_name, inputs, places)), as_images(inputs)))
    return batches


def _in_memory(X: Any, columns: Columns | None) -> FeatureRows:
    if isinstance(X, tuple) and len(X) > 1 and all(getattr(block, "ndim", 0) == 2 for block in X):
        blocks = as_joined_rows(X)
        return columns.of(blocks, "X") if columns else blocks
    return as_model_input(X, columns.names, columns.width) if columns else as_named_rows(X)


def as_items(X: Any) -> list[Photo]:
    """The paths and PIL images, if X is one or a sequence of them; else nothing."""
    kinds = str | os.PathLike | Image.Image
    items = [X] if isinstance(X, kinds) else X
    is_vector = getattr(items, "ndim", 0) == 1 and not scipy.sparse.issparse(X)
    if not ((is_vector or isinstance(items, list | tuple)) and all(isinstance(x, kinds) for x in items)):
        return []
    return [item if isinstance(item, BoxedPath | Image.Image) else Path(item) for item in items]


def count_of(batches: Sequence[Batch]) -> int:
    return sum(len(batch.names) for batch in batches)


def _expanded(item: Photo) -> Sequence[Photo]:
    """The photos in a folder or in Parquet files; or else the item itself, such as a folder of shards."""
    if not isinstance(item, Path):
        return [item]
    refuse_archive(item)
    photos = find_photos(item) if item.is_dir() else []
    if not photos and (shards := photo_shards(item)):
        return find_photos(unpacked(shards))
    if item.is_dir() and not photos and not any(item.glob("*.npy")):
        raise InputError(f"{item} holds no photos, and no .npy shards.")
    return photos or [item]


def _holds_features(item: Photo) -> bool:
    if not isinstance(item, Path):
        return False
    return item.is_dir() or file_of(item).suffix.lower() in FEATURE_SUFFIXES or len(joined_files(item)) > 1


def _stored(path: Path, columns: Columns | None) -> Batch:
    stored = columns.files(path).features() if columns else open_features(path)
    features = columns.of(stored, path) if columns else stored
    numbers = range(1, features.shape[0] + 1)
    return Batch(RowNames(_name(path, 0), numbers, _ids(stored)), features=features)


def _ids(features: StoredRows) -> Sequence[str]:
    """Each row's file name or id. Unlike a key, an id may repeat."""
    columns = [x for x in features.beside if not heads_labels(x.heading) or name_key(x.heading) == "name"]
    headed = [column for column in columns if heads_ids(column.heading)]
    best = key_column(headed) or next(iter(headed), None) or key_column(columns)
    return decoded(best.cells) if best else ()


def ids_of(names: Sequence[str]) -> Sequence[str]:
    return names.ids if isinstance(names, RowNames) else ()


def _name(item: Photo, place: int) -> str:
    """A file's name need not be valid text."""
    name = (getattr(item, "filename", "") or f"X:{place}") if isinstance(item, Image.Image) else item
    return str(name).encode(errors="backslashreplace").decode()
