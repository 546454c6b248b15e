"""Feature files of every accepted format, as rows of float32."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from synczsl.data.columns import NamedRows
from synczsl.data.formats.containers import CONTAINER_SUFFIXES, Container, is_container
from synczsl.data.formats.feature_table import read_feature_table
from synczsl.data.formats.headings import heads_labels
from synczsl.data.formats.npy import NpyRows, finite_float32, matrix_shape
from synczsl.data.formats.shards import check_numbered, find_shards
from synczsl.data.names import listed, name_key
from synczsl.errors import InputError

log = logging.getLogger(__name__)

FEATURE_SUFFIXES = (*CONTAINER_SUFFIXES, ".csv", ".tsv", ".txt", ".xlsx", ".parquet")
_MATRIX_NAMES = ("features", "feature", "feats", "embeddings", "x")
_COLUMN_NAMES = ("feature names", "columns")


def open_features(path: Path | str, rows: int | None = None, width: int | None = None) -> NamedRows:
    """The (N, D) features in a file, or in a folder of .npy shards.

    `rows` is the N that the labels call for, which is checked. `width` is the D that a model takes. Either
    tells MATLAB's D x N from N x D.
    """
    path = Path(path)
    features = _opened(path, rows, width)
    if features.shape == (width, 1) and rows in (None, 1):  # one vector, written as a column
        names = features.beside[0].cells if features.beside else ()
        features = NamedRows(features[np.arange(features.shape[0])].T, names)
    if rows is not None and features.shape[0] != rows:
        hint = "Transpose it." if features.shape[1] == rows else "Each label needs one row."
        raise InputError(
            f"{path} has {features.shape[0]:,} rows of {features.shape[1]:,} features, "
            f"but there are {rows:,} labels. {hint}"
        )
    return features


def _opened(path: Path, rows: int | None, width: int | None) -> NamedRows:
    if path.is_dir():
        shards = find_shards(path)
        if rows is not None:
            check_numbered(shards)
        log.info("%s: the shards are joined in the order %s.", path, listed(shard.name for shard in shards))
        return NamedRows(NpyRows(shards))
    if not path.exists():
        raise InputError(f"{path} does not exist; expected a feature file, or a folder of .npy shards.")
    if path.suffix.lower() == ".npy":
        return NamedRows(NpyRows([path]))
    if is_container(path):
        return _read_container(path, rows, width)
    if path.suffix.lower() in FEATURE_SUFFIXES:
        table = read_feature_table(path, rows)
        return replace(table, rows=_checked(np.asarray(table.rows), path))
    raise InputError(f"{path}: features must be {', '.join(FEATURE_SUFFIXES)}, or a folder of .npy shards.")


def _checked(values: np.ndarray, path: Path) -> np.ndarray:
    return finite_float32(values.reshape(matrix_shape(values.shape, values.dtype, path)), path)


def _read_container(path: Path, rows: int | None, width: int | None) -> NamedRows:
    container = Container(path)
    values = container.matrix(_MATRIX_NAMES)
    lists = container.vectors() if len(container.entries) > 1 else []
    if path.suffix.lower() == ".mat":
        counts = (
            len(cells) for heading, cells in lists if heads_labels(heading) and len(cells) in values.shape
        )
        values = _rows_first(values, rows or next(counts, None), width, path)
    values = _checked(values, path)
    names = (cells for heading, cells in lists if name_key(heading) in _COLUMN_NAMES)
    columns = next((cells for cells in names if len(cells) == values.shape[1]), ())
    return NamedRows(values, columns, [each for each in lists if len(each.cells) == len(values)])


def _rows_first(values: np.ndarray, rows: int | None, width: int | None, path: Path) -> np.ndarray:
    """MATLAB's users keep images in rows or in columns."""
    if values.shape in ((rows, rows), (width, width)):
        raise InputError(
            f"{path}: the features are square, so the images could be rows or columns. "
            "Save them as .npy or .csv, with one row per image."
        )
    is_turned = values.shape[1:] == (rows,) if rows else values.shape[0] == width
    return values.T if is_turned else values
