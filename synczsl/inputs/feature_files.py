"""Feature files of every accepted format, as rows of float32."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path, PurePath

import numpy as np

from synczsl.data.findings import MOST_NAMED, Attempt, name_unused, say_once, warn_once
from synczsl.data.names import count_known, has_names, listed, name_key
from synczsl.errors import InputError
from synczsl.inputs.column_roles import SPLIT_ADVICE, Listing, key_column
from synczsl.inputs.discover import joined_files
from synczsl.inputs.feature_tables import features_of, read_number_table
from synczsl.inputs.lists import list_columns, read_listing
from synczsl.inputs.named_columns import NamedRows
from synczsl.inputs.row_keys import PairedRows
from synczsl.io.cell_grid import Column, NumberTable, is_word, text_of
from synczsl.io.containers import CONTAINER_SUFFIXES, Container, is_container, split_variable
from synczsl.io.headings import heads_labels, hints_at_splits
from synczsl.io.json_files import KEY_HEADING, is_json
from synczsl.io.npy import NpyRows, finite_float32, matrix_shape
from synczsl.io.table_formats import TABLE_SUFFIXES

StoredRows = NamedRows | PairedRows

FEATURE_SUFFIXES = (*CONTAINER_SUFFIXES, *TABLE_SUFFIXES)
_MATRIX_NAMES = ("features", "feature", "feats", "embeddings", "x")
_COLUMN_NAMES = ("feature names", "columns")
_CLASS_LISTS = ("classes", "class names", "classnames", "label names", "target names")
_KEY_LISTS = r"((image|img|photo|sample|file)_?)?(files|paths|ids|keys)|(file|image|img|photo)_?(names|list)"
_LABEL_WORDS = {"label", "labels", "y", "target", "targets"}
_FEATURE_WORDS = {"feature", "features", "feats", "x", "embeddings"}
_SPLIT_WORDS = re.compile(
    r"train|test|(?:un)?seen|(?<![a-z])(?:e?val|dev(?![a-z])|holdout|query|support|novel)"
)


def open_features(path: Path | str, rows: int | None = None) -> StoredRows:
    """The features in a file, or in a folder of .npy shards.

    Parameters
    ----------
    path
        A table, an array file or a folder. It may be FILE:VARIABLE, or several joined by `+`.
    rows
        The N that the labels call for, which is checked. It tells MATLAB's D x N from N x D.

    Returns
    -------
    NamedRows or PairedRows
        (N, D) float32, with what else the file says of each row. Those of .npy files stay on disk.
    """
    return FeatureFiles(joined_files(Path(path))).features(rows)


class FeatureFiles:
    """One file of features, or several side by side.

    `widths` are those that a model takes of each. `aside` are the headings of columns that are no features.
    """

    def __init__(self, paths: Sequence[Path], widths: Sequence[int] = (), aside: Sequence[str] = ()) -> None:
        expected = widths if len(widths) == len(paths) else [None] * len(paths)
        self.files = [FeatureFile(path, width, aside) for path, width in zip(paths, expected, strict=True)]
        self.path = Path("+".join(map(str, paths)))
        self.shards = paths[0] if paths[0].is_dir() else None  # Their names may give the labels.

    def features(self, rows: int | None = None) -> StoredRows:
        """`rows` is the N that the labels call for, which is checked."""
        features = self._paired(rows) if len(self.files) > 1 else self.files[0].features(rows)
        if rows is not None and features.shape[0] != rows:
            hint = "Transpose it." if features.shape[1] == rows else "Each label needs one row."
            shape = f"{features.shape[0]:,} rows of {features.shape[1]:,} features"
            raise InputError(f"{self.path} has {shape}, but there are {rows:,} labels. {hint}")
        return features

    def class_list(self) -> Listing | None:
        return next(filter(None, (file.class_list() for file in self.files)), None)

    def _paired(self, rows: int | None) -> PairedRows:
        paths = [file.path for file in self.files]
        _check_same_shards([path for path in paths if path.is_dir()])
        return PairedRows([file.features(rows) for file in self.files], paths)


class FeatureFile:
    """A file that is read once, though how its rows lie may be settled later. See `FeatureFiles`."""

    def __init__(self, path: Path, width: int | None = None, aside: Sequence[str] = ()) -> None:
        self.path, self.width, self.aside = path, width, aside
        self.file, self.variable = split_variable(path)
        self.key_lists: set[Path] = set()  # those that were found to name its rows

    def features(self, rows: int | None = None) -> NamedRows:
        """`rows` is the expected N, which may show how the file lies."""
        features = self._as_stored(rows)
        if not key_column(features.beside):
            features = replace(features, beside=[*features.beside, *self._listed_keys(features.shape[0])])
        if features.shape == (self.width, 1) and rows in (None, 1):  # one vector, written as a column
            names = features.beside[0].cells if features.beside else ()
            return NamedRows(features[np.arange(features.shape[0])].T, names)
        return features

    def class_list(self) -> Listing | None:
        """The class names that an array file holds beside its features and numbered labels."""
        if not is_container(self.file):
            return None
        for column in self._container.vectors(only=_CLASS_LISTS):
            if not column.repeats and all(map(is_word, column.cells)):
                say_once(f"{self.file}: the classes' names are those of {column.heading!r}.")
                return Listing(self.file, column.cells)
        return None

    def set_aside(self, ids: set[str]) -> None:
        """A table's column of numbers is no feature if it gives each row one of the labels' `ids`."""
        if self.file.suffix.lower() in TABLE_SUFFIXES:
            for heading, column in zip(self._table.header or (), self._table.values.T, strict=False):
                if all(text_of(float(x)) in ids for x in column) and len(set(column)) == len(column):
                    self.aside = [*self.aside, heading]

    def _listed_keys(self, count: int) -> list[Column]:
        """From a list with an entry for each row: X_files.txt, as `extract` writes it, or else ids.npy."""
        for start in (f"{re.escape(self.file.stem)}[-_.]", ""):
            for path in sorted(self.file.parent.glob("*.*")):
                if re.fullmatch(rf"{start}({_KEY_LISTS})\.\w+", path.name):
                    columns = Attempt(partial(list_columns, path, ())).value
                    if columns and len(columns[0].cells) == count:
                        say_once(f"{self.file}: its rows are those that {path.name} lists.")
                        self.key_lists.add(path)
                        return [replace(column, heading=column.heading or "id") for column in columns]
        return []

    def _as_stored(self, rows: int | None) -> NamedRows:
        file = self.file
        if file.is_dir():
            return _read_shards(file, follows_labels=rows is not None)
        if not file.exists():
            raise InputError(f"{file} does not exist; expected a feature file, or a folder of .npy shards.")
        if file.suffix.lower() == ".npy" and self.variable is None:
            return NamedRows(NpyRows([file], rows))
        if self.rows_by_name:
            values = _checked(self._container.stacked(self.rows_by_name), file, rows)
            name_unused(file, "variable", sorted(self._container.entries.keys() - set(self.rows_by_name)))
            return NamedRows(values, beside=[Column("id", self.rows_by_name)])
        if is_container(file):
            return self._of_container(rows)
        if file.suffix.lower() not in TABLE_SUFFIXES:
            suffixes = ", ".join(FEATURE_SUFFIXES)
            raise InputError(f"{file}: features must be {suffixes}, or a folder of .npy shards.")
        table = features_of(self._table, file, rows, self.aside)
        if is_json(file):
            table = _keys_as_given(table, rows, self.width, file)
        return replace(table, rows=_checked(np.asarray(table.rows), file, rows))

    @cached_property
    def rows_by_name(self) -> list[str]:
        """The names, if this is an array file with a vector under each sample's name."""
        may_have = is_container(self.file) and self.file.suffix.lower() != ".npy" and not self.variable
        return self._container.rows_by_name(_MATRIX_NAMES) if may_have else []

    @cached_property
    def _table(self) -> NumberTable:
        return read_number_table(self.file, self.aside)

    @cached_property
    def _container(self) -> Container:
        return Container(self.file)

    @cached_property
    def _arrays(self) -> tuple[str, np.ndarray, list[Column]]:
        """The name and the values of the features, and the lists beside them."""
        container = self._container
        name = container.main_array(self.variable, _MATRIX_NAMES, (), "Name one, as in")
        return name, container.read(name), container.vectors() if len(container.entries) > 1 else []

    def _of_container(self, rows: int | None) -> NamedRows:
        name, values, lists = self._arrays
        if self.file.suffix.lower() == ".mat":
            counts = (len(x.cells) for x in lists if heads_labels(x.heading) and len(x.cells) in values.shape)
            values = _rows_first(values, rows or next(counts, None), self.width, self.file)
        values = _checked(values, self.file, rows)
        names = (each.cells for each in lists if name_key(each.heading) in _COLUMN_NAMES)
        columns = next((cells for cells in names if len(cells) == values.shape[1]), ())
        beside = [each for each in lists if len(each.cells) == len(values) and each.heading != name]
        _name_other_variables(self._container, name, [each.heading for each in beside], bool(self.variable))
        return NamedRows(values, columns, beside)


def _checked(values: np.ndarray, path: Path, rows: int | None) -> np.ndarray:
    return finite_float32(values.reshape(matrix_shape(values.shape, values.dtype, path, rows)), path)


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
        advice = "Save them as .npy or .csv, with one row per image."
        raise InputError(f"{path}: the features are square, so the images could be rows or columns. {advice}")
    is_turned = values.shape[1:] == (rows,) if rows else values.shape[0] == width
    return values.T if is_turned else values


def _read_shards(folder: Path, follows_labels: bool) -> NamedRows:
    """A file with a single row gives that row its id."""
    shards = find_shards(folder)
    if follows_labels:
        check_order(shards)
    say_once(f"{folder}: the shards are joined in the order {listed(shard.name for shard in shards)}.")
    rows = NpyRows(shards)
    ids = [Column("id", [shard.stem for shard in shards])] if len(rows) == len(shards) else []
    return NamedRows(rows, beside=ids)


def _check_same_shards(folders: Sequence[Path]) -> None:
    """Shards that are named for classes or splits pair only with their like. Single rows pair by id."""
    layouts = {}
    for folder in folders:
        shards = find_shards(folder)
        counts = NpyRows(shards).counts
        if max(counts) > 1 and not are_numbered(shards):
            layouts[folder] = [(_subject(shard), count) for shard, count in zip(shards, counts, strict=True)]
    for one, other in pairwise(layouts):
        if layouts[one] != layouts[other]:
            raise InputError(f"{one} and {other} must have shards of the same names and numbers of rows.")


def find_shards(folder: Path) -> list[Path]:
    """In natural order: part2 comes before part10."""

    def natural(path: Path) -> tuple[list[int | str], str]:
        parts = re.split(r"(\d+)", path.stem)
        return [int(part) if part.isdecimal() else part for part in parts], path.name

    arrays = [path for path in folder.glob("[!.]*") if path.suffix.lower() == ".npy"]
    shards = [path for path in arrays if not _holds_labels(path)] or arrays
    if not shards:
        raise InputError(f"{folder} holds no .npy shards. For another format, name one file with all rows.")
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
    example = f"{shards[0].stem}_labels.txt"
    fix = f"Number them in that order, as part1.npy and part2.npy, or give each its own labels, as {example}."
    if len({tuple(_SPLIT_WORDS.findall(shard.stem.lower())) for shard in shards}) > 1:
        raise InputError(f"{folder}: the names {names} do not say in which order the labels list them. {fix}")
    warn_once(f"{folder}: the labels are taken to list {names} in that order. Is theirs another? {fix}")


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
            return listed_labels.at(np.repeat([places[stem] for stem in stems], counts).tolist())
        are_classes = count_known(stems, set(filter(is_word, known))) == len(stems)
        if is_named or (are_numbered(shards) and not are_classes):
            return None
    files = _label_files(folder)
    subjects = [_subject(shard) for shard in shards]
    if files.keys() >= set(subjects):
        sources = [files[subject] for subject in subjects]
        names: list[str] = []
        for shard, file, count in zip(shards, sources, counts, strict=True):
            labels = read_listing(file, known).settled(known).names
            if len(labels) != count:
                raise InputError(f"{shard} has {count:,} rows, but {file} has {len(labels):,} labels.")
            names += labels
        return Listing(folder, names, splits=np.repeat(subjects, counts).tolist(), sources=sources)
    if count_known(stems, known) == len(stems) and not all(stem.isdecimal() for stem in stems):
        return Listing(folder, np.repeat(stems, counts).tolist())
    return None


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
