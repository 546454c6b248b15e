"""Feature files of every accepted format, as rows of float32."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from synczsl.data.columns import NamedRows
from synczsl.data.formats.cells import Column
from synczsl.data.formats.containers import CONTAINER_SUFFIXES, Container, is_container
from synczsl.data.formats.feature_table import read_feature_table
from synczsl.data.formats.headings import heads_labels, hints_at_splits
from synczsl.data.formats.json_table import KEY_HEADING
from synczsl.data.formats.json_text import JSON_SUFFIXES, is_json
from synczsl.data.formats.npy import NpyRows, finite_float32, matrix_shape
from synczsl.data.formats.shards import check_order, find_shards
from synczsl.data.formats.splits import SPLIT_ADVICE
from synczsl.data.formats.variables import split_variable
from synczsl.data.names import has_names, listed, name_key
from synczsl.data.unused import MOST_NAMED, name_unused, say_once
from synczsl.errors import InputError

FEATURE_SUFFIXES = (*CONTAINER_SUFFIXES, ".csv", ".tsv", ".txt", ".xlsx", ".parquet", *JSON_SUFFIXES)
_MATRIX_NAMES = ("features", "feature", "feats", "embeddings", "x")
_COLUMN_NAMES = ("feature names", "columns")


def open_features(
    path: Path | str, rows: int | None = None, width: int | None = None, aside: Sequence[str] = ()
) -> NamedRows:
    """The (N, D) features in a file, or in a folder of .npy shards. `path` may be FILE:VARIABLE.

    `rows` is the N that the labels call for, which is checked. `width` is the D that a model takes. Either
    tells MATLAB's D x N from N x D. `aside` names columns that are no features.
    """
    path = Path(path)
    features = _opened(path, rows, width, aside)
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


def _opened(path: Path, rows: int | None, width: int | None, aside: Sequence[str]) -> NamedRows:
    path, variable = split_variable(path)
    if path.is_dir():
        return _read_shards(path, follows_labels=rows is not None)
    if not path.exists():
        raise InputError(f"{path} does not exist; expected a feature file, or a folder of .npy shards.")
    if path.suffix.lower() == ".npy" and variable is None:
        return NamedRows(NpyRows([path]))
    if is_container(path):
        return _read_container(path, variable, rows, width)
    if path.suffix.lower() in FEATURE_SUFFIXES:
        table = read_feature_table(path, rows, aside)
        table = _keys_as_given(table, rows, width, path) if is_json(path) else table
        return replace(table, rows=_checked(np.asarray(table.rows), path))
    raise InputError(f"{path}: features must be {', '.join(FEATURE_SUFFIXES)}, or a folder of .npy shards.")


def _read_shards(folder: Path, follows_labels: bool) -> NamedRows:
    """A file with a single row gives that row its id."""
    shards = find_shards(folder)
    if follows_labels:
        check_order(shards)
    say_once(f"{folder}: the shards are joined in the order {listed(shard.name for shard in shards)}.")
    rows = NpyRows(shards)
    ids = [Column("id", [shard.stem for shard in shards])] if len(rows) == len(shards) else []
    return NamedRows(rows, beside=ids)


def _checked(values: np.ndarray, path: Path) -> np.ndarray:
    return finite_float32(values.reshape(matrix_shape(values.shape, values.dtype, path)), path)


def _read_container(path: Path, variable: str | None, rows: int | None, width: int | None) -> NamedRows:
    container = Container(path)
    name = container.named(variable) if variable else container.matrix_name(_MATRIX_NAMES)
    values = container.read(name)
    lists = container.vectors() if len(container.entries) > 1 else []
    if path.suffix.lower() == ".mat":
        counts = (
            len(cells) for heading, cells in lists if heads_labels(heading) and len(cells) in values.shape
        )
        values = _rows_first(values, rows or next(counts, None), width, path)
    values = _checked(values, path)
    names = (cells for heading, cells in lists if name_key(heading) in _COLUMN_NAMES)
    columns = next((cells for cells in names if len(cells) == values.shape[1]), ())
    beside = [each for each in lists if len(each.cells) == len(values) and each.heading != name]
    _name_other_variables(container, name, [each.heading for each in beside], is_named=bool(variable))
    return NamedRows(values, columns, beside)


def _name_other_variables(container: Container, name: str, beside: Sequence[str], is_named: bool) -> None:
    path, shape = container.path, set(container.entries[name].shape)
    others = {other: entry for other, entry in container.entries.items() if other != name}
    if others:
        say_once(f"{path}: the features are {name!r}, and not {listed(others, MOST_NAMED)}.")
    rivals = [other for other, entry in others.items() if not entry.is_vector and shape & set(entry.shape)]
    if not is_named:
        name_unused(path, "variable", rivals, f"To use other features, name them: {path.name}:VARIABLE.")
    splits = [other for other in others if hints_at_splits(other) and other not in (*beside, *rivals)]
    name_unused(path, "variable", splits, SPLIT_ADVICE)


def _keys_as_given(table: NamedRows, rows: int | None, width: int | None, path: Path) -> NamedRows:
    """In JSON's {key: numbers} the keys may name rows or columns. The expected shape tells which."""
    if len(table.beside) != 1 or has_names(table.columns) or table.beside[0].heading not in ("", KEY_HEADING):
        return table
    (height, length), keys = table.shape, table.beside[0].cells
    if not (length == rows if rows else height == width):
        return table
    if height == length:
        raise InputError(f"{path}: its keys could name rows or columns. Save it as a list of records.")
    return NamedRows(np.asarray(table.rows).T, keys)


def _rows_first(values: np.ndarray, rows: int | None, width: int | None, path: Path) -> np.ndarray:
    """MATLAB's users keep images in rows or in columns."""
    if values.shape in ((rows, rows), (width, width)):
        raise InputError(
            f"{path}: the features are square, so the images could be rows or columns. "
            "Save them as .npy or .csv, with one row per image."
        )
    is_turned = values.shape[1:] == (rows,) if rows else values.shape[0] == width
    return values.T if is_turned else values
