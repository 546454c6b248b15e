"""The features and proposed splits of Xian, Lampert, Schiele and Akata (2017), and any data in their form."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.data.findings import say_once
from synczsl.data.names import listed, match_names
from synczsl.datasets.download import Archive, fetch
from synczsl.datasets.official import from_one_based, read_mat_matrix, read_mat_texts, stored_features
from synczsl.errors import InputError
from synczsl.inputs.class_matrix import vector_variables
from synczsl.io.containers import file_of
from synczsl.io.matlab import mat_shapes, mat_variables, read_mat
from synczsl.io.text import read_lines
from synczsl.runtime.validators import as_path

PUBLISHED = ("CUB", "SUN", "AWA1", "AWA2", "APY")
FEATURES, SPLITS = "res101.mat", "att_splits.mat"
PARTS = ("trainval_loc", "test_seen_loc", "test_unseen_loc")


def load_xlsa17(
    root: Path | str,
    *,
    name: str,
    feature_file: str,
    label_file: str | None,
    url: str,
    splits_file: str = SPLITS,
    path: str | None = None,
) -> Dataset:
    """The folder `path`, or else `name` under the root. Only the published ones are ever downloaded.

    Parameters
    ----------
    root : path
        The folder above `xlsa17/`.
    name : str
        One of `PUBLISHED`, or a folder of the user's in `root/xlsa17/data/`.
    feature_file, splits_file : str
        The features, with their `labels`; and the attributes and splits. A bare name lies in the folder.
    label_file : str or None
        Each row's class by name, in place of `labels`.
    url : str
        Where xlsa17.zip is.
    path : str or None
        A folder anywhere, in place of `name`.
    """
    home, name = as_path(root, "data_root") / "xlsa17", str(name)
    is_published = path is None and name.upper() in PUBLISHED
    if path is None:
        folder = home / "data" / (name.upper() if is_published else name)
    else:
        folder = as_path(path, "dataset.path")
    if not (is_published or folder.is_dir()):
        raise InputError(
            f"{folder} is no folder. dataset.name must be one of {', '.join(PUBLISHED)}, which are "
            "downloaded, or a folder of your own there; dataset.path names one anywhere."
        )
    needed = []
    for key, file, usual in (("feature_file", feature_file, FEATURES), ("splits_file", splits_file, SPLITS)):
        located = _locate(file, folder, f"dataset.{key}")
        if is_published and file == usual:
            needed.append(located)
        elif not file_of(located).exists():
            others = listed(sorted(other.name for other in folder.glob("*.mat"))) or "no .mat file"
            raise InputError(f"dataset.{key}={file}: {located} does not exist. The folder has {others}.")
    if needed:
        fetch(Archive("xlsa17.zip", url, inner="xlsa17"), home, needed)
    return load_xlsa17_folder(folder, feature_file, label_file, splits_file)


def holds_xlsa17(folder: Path) -> bool:
    return (folder / SPLITS).is_file() and (folder / FEATURES).is_file()


def load_xlsa17_folder(
    folder: Path, feature_file: str = FEATURES, label_file: str | None = None, splits_file: str = SPLITS
) -> Dataset:
    """Labels come from `feature_file`'s `labels`, or by name from `label_file`."""
    name = folder.absolute().name
    splits = _locate(splits_file, folder, "dataset.splits_file")
    features = _locate(feature_file, folder, "dataset.feature_file")
    attributes = _read_attributes(splits, name)
    if label_file is None:
        source = file_of(features)
        labels = _read_numbered_labels(source, attributes.classes, name)
    else:
        source = _locate(label_file, folder, "dataset.label_file")
        labels = match_names(map(_class_of, read_lines(source)), attributes.classes, str(source))
    rows = _read_rows(splits, len(labels), source, whole=name in PUBLISHED)
    return Dataset(
        name=f"xlsa17-{name}",
        classes=attributes.classes,
        labels=labels,
        unseen=_unseen_classes(labels, rows, attributes.classes, f"{source} does not fit {splits}"),
        attributes=attributes,
        word_vectors=splits if vector_variables(_described_by(splits, len(attributes.classes))) else None,
        stored_features=stored_features(features, len(labels)),
        train_rows=rows["trainval_loc"],
        test_rows=rows["test_unseen_loc"],
        test_seen_rows=rows["test_seen_loc"] if len(rows["test_seen_loc"]) else None,
    )


def _locate(file: str, folder: Path, key: str) -> Path:
    """A bare name lies in the data set's folder; anything with a slash is a path."""
    path = as_path(file, key)
    return folder / path if path.name == str(file) else path


def _read_attributes(splits: Path, name: str) -> Descriptions:
    """`att` is `original_att` with unit columns. Binary attributes need the original's scale."""
    present = [key for key in ("original_att", "att") if key in mat_shapes(splits)]
    matrices = {key: read_mat_matrix(splits, key).T for key in present or ["att"]}
    variable = next(iter(matrices))
    if len(matrices) == 2 and not _point_alike(*matrices.values()):
        variable = "att"  # Someone has put other descriptions there.
    values = matrices[variable]
    if "allclasses_names" in mat_variables(splits):
        classes = read_mat_texts(splits, "allclasses_names")
    else:
        classes = [str(number + 1) for number in range(len(values))]
    if len(values) != len(classes) == values.shape[1]:  # saved with a row for each class
        values = values.T
    if len(values) != len(set(classes)) or len(values) != len(classes):
        needed = f"one column for each of {len(classes)} distinct names"
        raise InputError(f"{splits}: {variable} must have {needed}.")
    if name.startswith("AWA") and values.shape[1] == 85:
        values = values.clip(0)  # AwA marks a missing value with -1.
    if others := [key for key in _described_by(splits, len(classes)) if key not in matrices]:
        advice = f"semantic.variable can name {listed(others, 30)}."
        say_once(f"{splits}: by default {variable!r} is read. {advice}")
    return Descriptions(classes, values, _attribute_names(splits, values.shape[1]), file=splits)


def _attribute_names(splits: Path, count: int) -> list[str]:
    """The first list of `count` distinct texts whose variable is named for attributes; or else numbers."""
    for key, (_, is_text) in mat_variables(splits).items():
        if is_text and ("att" in key.lower() or "predicate" in key.lower()):
            values = read_mat(splits, [key])[key]
            names = [text.strip() for text in values.ravel().tolist()] if values.dtype.kind == "U" else []
            if len(set(names)) == len(names) == count:
                return names
    return [f"attribute {number + 1}" for number in range(count)]


def _described_by(splits: Path, class_count: int) -> list[str]:
    """The matrices that have a row or a column for each class."""
    return [key for key, shape in mat_shapes(splits).items() if class_count in shape and min(shape) > 1]


def _point_alike(left: np.ndarray, right: np.ndarray) -> bool:
    """Whether each row of one is nearly a multiple of the other's."""
    if left.shape != right.shape:
        return False
    lengths = np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=1)
    return bool(np.all((left * right).sum(axis=1) >= 0.99 * lengths))


def _counts_from_zero(numbers: np.ndarray, count: int) -> bool:
    """MATLAB counts from 1. Files that Python wrote may count from 0, and show it by a 0 and no `count`."""
    if numbers.dtype.kind not in "iuf" or not numbers.size:
        return False
    return numbers.min() == 0 and numbers.max() < count


def _read_numbered_labels(features: Path, classes: Sequence[str], name: str) -> np.ndarray:
    by_name = "Set dataset.label_file to a file with each row's class name."
    if features.suffix.lower() != ".mat" or "labels" not in mat_variables(features):
        raise InputError(f"{features} holds no 'labels'. {by_name}")
    numbers = read_mat(features, ["labels"])["labels"]
    if numbers.dtype.kind == "U":
        return match_names(read_mat_texts(features, "labels"), classes, str(features))
    if _counts_from_zero(numbers, len(classes)):
        numbers = numbers.astype(np.float64) + 1
    labels = from_one_based(numbers, len(classes), f"{features}: labels")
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


def _read_rows(splits: Path, count: int, source: Path, whole: bool) -> dict[str, np.ndarray]:
    """`whole`: every row is in a part, as in the published splits."""
    present = mat_shapes(splits)
    # In older releases `train_loc` and `val_loc` hold test rows, so they are only a last resort.
    training = ["trainval_loc"]
    if "trainval_loc" not in present and "train_loc" in present:
        training = [part for part in ("train_loc", "val_loc") if part in present]
    tests = ["test_unseen_loc", "test_seen_loc"] if "test_seen_loc" in present else ["test_unseen_loc"]
    stored = read_mat(splits, training + tests)
    content = {"test_seen_loc": np.empty(0)} | stored
    content["trainval_loc"] = np.concatenate([stored[part].ravel() for part in training])
    numbers = np.concatenate([content[part].ravel() for part in PARTS])
    if len(numbers) > count or (whole and len(numbers) < count):
        raise InputError(f"{source} has {count:,} labels, but {splits} splits {len(numbers):,} rows.")
    if _counts_from_zero(numbers, count):
        content = {part: content[part].astype(np.float64) + 1 for part in PARTS}
    rows = {"test_seen_loc": np.empty(0, dtype=np.int64)}
    for part in PARTS:
        if content[part].size or part != "test_seen_loc":
            rows[part] = from_one_based(content[part], count, f"{splits}: {part}")
    uses = np.bincount(np.concatenate(list(rows.values())))
    if uses.max() > 1:
        raise InputError(f"{splits}: row {uses.argmax() + 1} appears twice among {', '.join(PARTS)}.")
    return rows


def _unseen_classes(
    labels: np.ndarray, rows: Mapping[str, np.ndarray], classes: Sequence[str], misfit: str
) -> np.ndarray:
    train, test_seen, unseen = (np.unique(labels[rows[part]]) for part in PARTS)
    mixed = np.intersect1d(unseen, np.union1d(train, test_seen))
    absent = np.setdiff1d(np.arange(len(classes)), np.union1d(train, unseen))
    faults = {
        "have rows both in and out of test_unseen_loc": mixed,
        "have no rows in trainval_loc or test_unseen_loc": absent,
    }
    for fault, culprits in faults.items():
        if len(culprits):
            names = listed((classes[index] for index in culprits), 3)
            raise InputError(f"{misfit}: {names} {fault}. The rows must be in the published order.")
    return unseen
