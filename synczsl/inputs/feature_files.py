"""Feature files of every accepted format, as rows of float32."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import TypeVar

import numpy as np

from synczsl.data.findings import MOST_NAMED, name_unused, say_once
from synczsl.data.names import count_known, has_names, listed, name_key
from synczsl.errors import InputError
from synczsl.inputs.column_roles import SPLIT_ADVICE
from synczsl.inputs.feature_tables import read_feature_table
from synczsl.inputs.lists import Listing, read_listing
from synczsl.inputs.named_columns import NamedRows
from synczsl.io.cell_grid import Column, is_word
from synczsl.io.containers import CONTAINER_SUFFIXES, Container, is_container, split_variable
from synczsl.io.headings import heads_labels, hints_at_splits
from synczsl.io.json_files import JSON_SUFFIXES, KEY_HEADING, is_json
from synczsl.io.npy import NpyRows, finite_float32, matrix_shape

# MERGED:
# A folder of .npy shards: their order, and the labels that their names lead to.

T = TypeVar("T")

_LABEL_WORDS = {"label", "labels", "y", "target", "targets"}
_FEATURE_WORDS = {"feature", "features", "feats", "x", "embeddings"}
_SPLIT_WORDS = re.compile(
    r"train|test|(?:un)?seen|(?<![a-z])(?:e?val|dev(?![a-z])|holdout|query|support|novel)"
)


def find_shards(folder: Path) -> list[Path]:
    """In natural order: part2 comes before part10."""

    def natural(path: Path) -> tuple[list[int | str], str]:
        parts = re.split(r"(\d+)", path.stem)
        return [int(part) if part.isdecimal() else part for part in parts], path.name

    arrays = [path for path in folder.glob("[!.]*") if path.suffix.lower() == ".npy"]
    shards = [path for path in arrays if not _holds_labels(path)] or arrays
    if not shards:
        raise InputError(f"{folder} holds no .npy shards.")
    return sorted(shards, key=natural)


def are_numbered(shards: Sequence[Path]) -> bool:
    """Whether their names differ only in numbers, or each starts with a number of its own."""
    leading = {int(found[0]) for shard in shards if (found := re.match(r"\d+", shard.stem))}
    return len(leading) == len(shards) or len({re.sub(r"\d+", "0", shard.stem) for shard in shards}) == 1


def check_order(shards: Sequence[Path]) -> None:
    """One list of labels follows the shards in name order, which would put `test` before `train`."""
    if are_numbered(shards):
        return
    folder, names = shards[0].parent, listed((shard.name for shard in shards), 4)
    fix = (
        "Number them in that order, as part1.npy and part2.npy, or give each its own labels, as "
        f"{shards[0].stem}_labels.txt."
    )
    if len({tuple(_SPLIT_WORDS.findall(shard.stem.lower())) for shard in shards}) > 1:
        raise InputError(f"{folder}: the names {names} do not say in which order the labels list them. {fix}")
    say_once(
        f"{folder}: the labels are taken to list {names} in that order. Is theirs another? {fix}", warn=True
    )


def labels_of_shards(
    folder: Path, known: Sequence[str], listed_labels: Listing | None, is_named: bool = False
) -> Listing | None:
    """From a list that names each shard, a file of labels for each, or shards named after `known` classes.

    Nothing, if one list of labels has to follow the shards' order, as it does if the user named it.
    """
    shards = find_shards(folder)
    counts, stems = NpyRows(shards).counts, [shard.stem for shard in shards]
    if listed_labels:
        places = {PurePath(key).stem: place for place, key in enumerate(listed_labels.keys)}
        # Numbers, one for each row, are the rows' own ids and not the shards'.
        are_rows = all(map(str.isdecimal, places)) and (len(places) >= sum(counts))
        if places.keys() >= set(stems) and len(places) == len(listed_labels.keys) and not are_rows:
            name_unused(listed_labels.path, "label", sorted(places.keys() - set(stems)))
            return listed_labels.at(_repeated([places[stem] for stem in stems], counts))
        if is_named or (
            are_numbered(shards) and count_known(stems, set(filter(is_word, known))) < len(stems)
        ):
            return None
    files = _label_files(folder)
    own = [files.get(_subject(shard)) for shard in shards]
    names: list[str] = []
    if all(own):
        for shard, file, count in zip(shards, filter(None, own), counts, strict=True):
            labels = read_listing(file, known).settled(known).names
            if len(labels) != count:
                raise InputError(f"{shard} has {count:,} rows, but {file} has {len(labels):,} labels.")
            names += labels
        splits = _repeated([_subject(shard) for shard in shards], counts)
        return Listing(folder, names, splits=splits, sources=[*filter(None, own)])
    if count_known(stems, known) == len(stems) and not all(stem.isdecimal() for stem in stems):
        return Listing(folder, _repeated(stems, counts))
    return None


def _repeated(values: Sequence[T], counts: Sequence[int]) -> list[T]:
    """Each shard's value, for each of its rows."""
    return [value for value, count in zip(values, counts, strict=True) for _ in range(count)]


def _label_files(folder: Path) -> dict[str, Path]:
    """By subject: beside the shards, in a folder `labels`, or beside that."""
    beside = [path for path in folder.glob("[!.]*") if path.suffix == ".txt" or _holds_labels(path)]
    above = [path for path in folder.parent.glob("[!.]*") if _holds_labels(path) and _subject(path)]
    files = [*sorted(above), *sorted(folder.parent.glob("labels/[!.]*")), *sorted(beside)]
    return {_subject(path): path for path in files if path.is_file()}


def _holds_labels(path: Path) -> bool:
    words = set(_words(path))
    return bool(words & _LABEL_WORDS) and not words & _FEATURE_WORDS


def _words(path: Path) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", path.stem.lower())


def _subject(path: Path) -> str:
    """What `X_train.npy` and `train_labels.txt` have in common."""
    return " ".join(word for word in _words(path) if word not in _LABEL_WORDS | _FEATURE_WORDS)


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
