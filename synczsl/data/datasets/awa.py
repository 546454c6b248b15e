"""Animals with Attributes (Lampert, Nickisch and Harmeling, 2009). Its photos are not distributed."""

from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.data.formats.text import read_lines
from synczsl.data.names import match_names
from synczsl.data.published.files import as_path, read_matrix, read_names, stored_features
from synczsl.data.published.splits import listed_split
from synczsl.errors import InputError

CLASS_FILES = ("classes.txt", "predicates.txt", "predicate-matrix-continuous.txt", "testclasses.txt")


def load_awa(root: Path | str) -> Dataset:
    """The standard split of 40 seen and 10 unseen classes, on features that the user supplies."""
    folder = as_path(root, "data_root") / "awa"
    official, label_list = folder / "Animals_with_Attributes", folder / "labels.txt"
    for path in [*(official / name for name in CLASS_FILES), label_list]:
        if not path.exists():
            raise InputError(
                f"{path} is missing. AwA is not downloaded: put its Animals_with_Attributes folder, "
                f"features.npy and labels.txt (each row's class) in {folder}. "
                "Or use dataset=awa2, or dataset=xlsa17 dataset.name=AWA1, which download themselves."
            )
    attributes = read_animal_attributes(official)
    labels = match_names(read_lines(label_list), attributes.classes, str(label_list))
    return Dataset(
        name="awa",
        classes=attributes.classes,
        labels=labels,
        unseen=standard_split(official, attributes),
        attributes=attributes,
        word_vectors=animal_word_vectors(folder),
        stored_features=stored_features(folder / "features.npy", len(labels)),
    )


def read_animal_attributes(official: Path) -> Descriptions:
    classes, columns = read_names(official / "classes.txt"), read_names(official / "predicates.txt")
    values = read_matrix(official / "predicate-matrix-continuous.txt", len(classes), len(columns))
    return Descriptions(classes, np.where(values == -1, 0, values), columns)  # -1 means "missing"


def standard_split(official: Path, attributes: Descriptions) -> np.ndarray:
    path = official / "testclasses.txt"
    return listed_split(read_lines(path), attributes.classes, str(path))


def animal_word_vectors(folder: Path) -> Path | None:
    path = folder / "word_vectors.vec"
    return path if path.exists() else None
