"""Labelled examples for a trained model: a folder, a feature file, or X with y."""

import difflib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from synczsl.data.dataset import Label
from synczsl.data.findings import warn_once
from synczsl.data.names import count_known, find_names, is_file_name, listed, match_one_to_one, name_key
from synczsl.data.photos import PhotoFiles
from synczsl.errors import InputError
from synczsl.inputs.arrays import labels_for
from synczsl.inputs.batches import Batch, Columns, RowNames, as_batches, count_of
from synczsl.inputs.class_files import by_name, find_list, with_ids
from synczsl.inputs.column_roles import Chosen, Roles
from synczsl.inputs.discover import FolderFiles, joined_files
from synczsl.inputs.feature_files import FEATURE_SUFFIXES, FeatureFiles
from synczsl.inputs.join import Examples, PhotoLabels, of_features
from synczsl.inputs.read import FolderSamples
from synczsl.io.cell_grid import Column
from synczsl.io.containers import file_of
from synczsl.io.headings import SPLIT_NAMES, TEST_NAMES, flagged_split, heads_splits
from synczsl.io.parquet import photo_shards


class Labelled(NamedTuple):
    batches: list[Batch]
    labels: list[Label]
    splits: Sequence[str] = ()  # each example's part of the data, such as `train`, if its file says

    @property
    def is_test(self) -> np.ndarray:
        return np.array([bool(TEST_NAMES.fullmatch(split)) for split in self.splits], dtype=bool)


def as_labelled(X: Any, y: Any, classes: Sequence[Label], columns: Columns | None = None) -> Labelled:
    """Inputs with a label each.

    Parameters
    ----------
    X
        As for `as_batches`; or the path of a labelled folder or feature file.
    y
        (n,) labels. If X is one path, y may be a file of labels, or None where X holds them.
    classes
        A label from a file is replaced by the one of these that it names, however it is spelt.
    columns
        The features that the model takes, if it is trained.
    """
    is_photo = isinstance(X, str | Path) and is_file_name(str(X)) and not str(X).endswith(".npy")
    if isinstance(X, str | Path) and isinstance(y, str | Path | None) and not (is_photo and y):
        return _read(Path(X), None if y is None else Path(y), classes, columns)
    if y is None:
        raise InputError("y is missing. Give the labels, or as X a folder with a folder for each class.")
    batches, known = as_batches(X, columns), list(map(str, classes))
    return Labelled(batches, labels_for(count_of(batches), y), _splits_in(X, batches, known, columns))


def _splits_in(X: Any, batches: list[Batch], known: list[str], taken: Columns | None) -> Sequence[str]:
    """Where the labels come apart from X: those that one folder, feature file or data frame marks.

    A frame's column is a feature if the model has `taken` it, or if it may count a word such as `train`.
    """
    batch, *others = batches
    if isinstance(X, str | Path) and Path(X).is_dir() and batch.photos:
        return PhotoLabels([Path(X)], Path(X), known).by_folder.splits
    columns = list(getattr(batch.features, "beside", ()))
    for name in map(str, getattr(X, "columns", ())):
        is_feature = SPLIT_NAMES.fullmatch(name) or (taken and name in taken.names)
        if (heads_splits(name) or flagged_split(name)) and not is_feature:
            columns.append(Column(name, list(map(str, X[name]))))
    return () if others else Roles(columns, Path("X"), known).take_splits(None)


def training_batch(X: Any, y: Any, classes: Sequence[Label]) -> tuple[Batch, list[Label]]:
    """As `as_labelled`, for training: one batch, from no folder that holds samples out."""
    (batch, *others), labels, splits = as_labelled(X, y, classes)
    if others:
        raise InputError("To train, X must be photos alone, or one matrix or file of features.")
    is_folder = isinstance(X, str | Path) and Path(X).is_dir()
    if any(map(TEST_NAMES.fullmatch, splits)) or (is_folder and FolderFiles(Path(X)).find("unseen_file")):
        fix = f"Split it with synczsl.load_dataset({str(X)!r})." if is_folder else "Remove their rows."
        raise InputError(f"{X if is_folder else 'X'} has test samples, which must not train. {fix}")
    return batch, labels


def _read(path: Path, label_file: Path | None, classes: Sequence[Label], columns: Columns | None) -> Labelled:
    files = list(map(file_of, joined_files(path)))
    if absent := [file for file in files if not file.exists()]:
        raise InputError(f"{absent[0]} does not exist.")
    known, examples = list(map(str, classes)), None
    chosen = Chosen(label_file=label_file is not None)
    if path.is_dir() and not label_file:
        examples = _in_folder(path, known)
    elif (path.is_dir() and not any(path.glob("*.npy"))) or photo_shards(path):
        examples = PhotoLabels([path], path, known, chosen).examples(label_file)
    elif files[0].is_dir() or files[0].suffix.lower() in FEATURE_SUFFIXES:
        stored = columns.files(path) if columns else FeatureFiles(joined_files(path))
        examples = of_features(stored, label_file, known, chosen)
    if examples is None or not (examples.photos or examples.features) or not examples.labels.names:
        photos = "Put each photo in a folder named after its class, and name the folder above those"
        table = "give a feature file with a column 'label', or with --labels FILE"
        raise InputError(f"{path} has no class. {photos}; or {table}.")
    names = _without_ids(examples.labels.settled(known).names, known, files[0])
    if examples.features:
        features = columns.of(examples.features(), path) if columns else examples.features()
        batch = Batch(RowNames(str(path), range(1, len(names) + 1)), features=features)
    else:
        batch = Batch(list(map(str, examples.photos)), PhotoFiles(examples.photos))
    return Labelled([batch], _as_classes(names, classes, str(path)), examples.labels.splits)


def _in_folder(folder: Path, known: Sequence[str]) -> Examples:
    """Photos need no images/ folder."""
    files = FolderFiles(folder)
    if any(map(files.find, ("image_folder", "label_file", "feature_file"))):
        examples = FolderSamples(files, use_images=not files.find("feature_file")).examples(known)
    else:
        examples = PhotoLabels([folder], folder, known).examples()
        files.used |= dict.fromkeys(examples.labels.sources, "label_file")
    files.name_unused(only_labels=True)
    return examples


def _without_ids(labels: Sequence[str], known: Sequence[str], source: Path) -> list[str]:
    """Labels that the model does not know may be ids, with a list of names beside them."""
    if count_known(labels, known):
        return list(labels)
    class_list = find_list(FolderFiles(source if source.is_dir() else source.parent), "class_file")
    return by_name(labels, class_list and with_ids(class_list.settled(known), labels, ()))


def _as_classes(names: Sequence[str], classes: Sequence[Label], where: str) -> list[Label]:
    known = list(map(str, classes))
    places = find_names(names, known, where)
    new = [name for name in dict.fromkeys(names) if name not in places]
    match_one_to_one(new, new, where)
    by_key = {name_key(name): name for name in known}
    for name in new:
        for close in difflib.get_close_matches(name_key(name), by_key, n=1, cutoff=0.85):
            hint = f"Did you mean {listed([by_key[close]])}?"
            warn_once(f"{listed([name])} is taken for a new class. {hint}")
    return [classes[places[name]] if name in places else name for name in names]
