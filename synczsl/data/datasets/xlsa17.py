"""The features and proposed splits of Xian, Lampert, Schiele and Akata (2017), row for row."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.data.formats.matlab import mat_shapes, read_mat
from synczsl.data.formats.text import read_lines
from synczsl.data.names import listed, match_names
from synczsl.data.published.download import Archive, fetch
from synczsl.data.published.files import as_path, finite_matrix, from_one_based, stored_features, text_list
from synczsl.errors import InputError

NAMES = ("CUB", "SUN", "AWA1", "AWA2", "APY")
PUBLISHED_FEATURES = "res101.mat"
# `train_loc` and `val_loc` are never read: in older releases they hold the rows of `test_seen_loc`.
PARTS = ("trainval_loc", "test_seen_loc", "test_unseen_loc")


def load_xlsa17(
    root: Path | str, *, name: str, feature_file: str, label_file: str | None, url: str
) -> Dataset:
    """Labels come from `feature_file`'s `labels`, or by name from `label_file`."""
    if str(name).upper() not in NAMES:
        raise InputError(f"dataset.name={name} must be one of {', '.join(NAMES)}.")
    name = name.upper()
    home = as_path(root, "data_root") / "xlsa17"
    folder = home / "data" / name
    splits, features = folder / "att_splits.mat", _locate(feature_file, folder, "dataset.feature_file")
    needed = [splits, features] if feature_file == PUBLISHED_FEATURES else [splits]
    if features not in needed and not features.exists():
        raise InputError(f"dataset.feature_file={feature_file}: {features} does not exist.")
    fetch(Archive("xlsa17.zip", url, inner="xlsa17"), home, needed)

    attributes = _read_attributes(splits, name)
    if label_file is None:
        source = features
        labels = _read_numbered_labels(features, attributes.classes, name)
    else:
        source = _locate(label_file, folder, "dataset.label_file")
        labels = match_names(map(_class_of, read_lines(source)), attributes.classes, str(source))
    rows = _read_rows(splits, len(labels), source)
    return Dataset(
        name=f"xlsa17-{name}",
        classes=attributes.classes,
        labels=labels,
        unseen=_unseen_classes(labels, rows, attributes.classes, f"{source} does not fit {splits}"),
        attributes=attributes,
        stored_features=stored_features(features, len(labels)),
        train_rows=rows["trainval_loc"],
        test_seen_rows=rows["test_seen_loc"],
    )


def _locate(file: str, folder: Path, key: str) -> Path:
    """A bare name lies beside `att_splits.mat`; anything with a slash is a path."""
    path = as_path(file, key)
    return folder / path if path.name == str(file) else path


def _read_attributes(splits: Path, name: str) -> Descriptions:
    """`att` is `original_att` with unit columns. Binary attributes need the original's scale."""
    shapes = mat_shapes(splits)
    variable = "original_att" if "original_att" in shapes else "att"
    if shapes.get("att", shapes.get(variable)) != shapes.get(variable):
        variable = "att"  # Someone has put other descriptions there.
    content = read_mat(splits, ["allclasses_names", variable])
    classes = text_list(content["allclasses_names"], f"{splits}: allclasses_names")
    values = finite_matrix(content[variable], f"{splits}: {variable}").T
    if len(values) != len(set(classes)) or len(values) != len(classes):
        raise InputError(
            f"{splits}: {variable} must have one column for each of {len(classes)} distinct names."
        )
    if name.startswith("AWA") and values.shape[1] == 85:
        values = values.clip(0)  # AwA marks a missing value with -1.
    return Descriptions(classes, values, [f"attribute {number + 1}" for number in range(values.shape[1])])


def _read_numbered_labels(features: Path, classes: Sequence[str], name: str) -> np.ndarray:
    by_name = "Set dataset.label_file to a file with each row's class name."
    if features.suffix.lower() != ".mat" or "labels" not in mat_shapes(features):
        raise InputError(f"{features} holds no 'labels'. {by_name}")
    labels = from_one_based(read_mat(features, ["labels"])["labels"], len(classes), f"{features}: labels")
    # CUB's rows follow the official order of classes and `allclasses_names` does not: true labels jump about.
    if name == "CUB" and list(classes) != sorted(classes) and (np.diff(labels) >= 0).all():
        raise InputError(f"{features}: labels are CUB's official numbers, not those of xlsa17. {by_name}")
    return labels


def _class_of(line: str) -> str:
    """A class name, or the folder of an image's path, which may follow a number as in CUB's images.txt."""
    if "/" not in line:
        return line
    number, *rest = line.split(maxsplit=1)
    return (rest[0] if rest and number.isdecimal() else line).split("/")[-2]


def _read_rows(splits: Path, count: int, source: Path) -> dict[str, np.ndarray]:
    content = read_mat(splits, PARTS)
    total = sum(content[part].size for part in PARTS)
    if total != count:
        raise InputError(f"{source} has {count:,} labels, but {splits} splits {total:,} rows.")
    rows = {part: from_one_based(content[part], count, f"{splits}: {part}") for part in PARTS}
    uses = np.bincount(np.concatenate(list(rows.values())))
    if uses.max() > 1:
        raise InputError(f"{splits}: row {uses.argmax() + 1} appears twice among {', '.join(PARTS)}.")
    return rows


def _unseen_classes(
    labels: np.ndarray, rows: Mapping[str, np.ndarray], classes: Sequence[str], misfit: str
) -> np.ndarray:
    train, test_seen, unseen = (np.unique(labels[rows[part]]) for part in PARTS)
    faults = {
        "have rows both in and out of test_unseen_loc": np.intersect1d(unseen, np.union1d(train, test_seen)),
        "have no rows in trainval_loc or test_unseen_loc": np.setdiff1d(
            np.arange(len(classes)), np.union1d(train, unseen)
        ),
    }
    for fault, culprits in faults.items():
        if len(culprits):
            names = listed((classes[index] for index in culprits), 3)
            raise InputError(f"{misfit}: {names} {fault}. The rows must be in the published order.")
    return unseen
