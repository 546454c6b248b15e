"""The SUN Attribute Database (Patterson and Hays, 2012). A class is described by its images' mean."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions, Images
from synczsl.data.photos import PhotoFiles
from synczsl.datasets.download import Archive, fetch
from synczsl.datasets.official import (
    choose_split,
    finite_matrix,
    listed_split,
    rotating_split,
    stored_features,
    text_list,
)
from synczsl.errors import InputError
from synczsl.io.matlab import read_mat
from synczsl.runtime.validators import as_path

ROTATIONS = 10


def load_sun(root: Path | str, *, split: int, seed: int, url: str, images_url: str) -> Dataset:
    """One of the paper's ten rotating splits."""
    part = int(choose_split(split, rotations=ROTATIONS))
    return _load(
        "sun", root, url, images_url, lambda names: rotating_split(len(names), part, ROTATIONS, seed)
    )


def load_sun10(root: Path | str, *, unseen: Sequence[str], url: str, images_url: str) -> Dataset:
    """The same files, with the ten unseen classes of Jayaraman and Grauman (2014)."""
    return _load("sun10", root, url, images_url, lambda names: listed_split(unseen, names, "dataset.unseen"))


def _load(
    name: str, root: Path | str, url: str, images_url: str, hold_out: Callable[[Sequence[str]], np.ndarray]
) -> Dataset:
    photo_archive = Archive("SUNAttributeDB_Images.tar.gz", images_url, key="dataset.images_url")
    folder = as_path(root, "data_root") / "sun"
    image_list, attribute_list, vote_table = (
        folder / "SUNAttributeDB" / f"{stem}.mat"
        for stem in ("images", "attributes", "attributeLabels_continuous")
    )
    fetch(Archive("SUNAttributeDB.tar.gz", url), folder, [image_list, attribute_list, vote_table])

    files, columns = _read_list(image_list, "images"), _read_list(attribute_list, "attributes")
    votes = finite_matrix(read_mat(vote_table, ["labels_cv"])["labels_cv"], f"{vote_table}: labels_cv")
    if votes.shape != (len(files), len(columns)):
        raise InputError(
            f"{vote_table}: labels_cv is {votes.shape[0]:,} x {votes.shape[1]}, "
            f"but there are {len(files):,} images and {len(columns)} attributes."
        )
    names, labels = np.unique([_class_of(file, image_list) for file in files], return_inverse=True)
    classes = names.tolist()
    means = np.stack([votes[labels == label].mean(axis=0) for label in range(len(classes))])

    def images() -> Images:
        fetch(photo_archive, folder, [folder / "images"])
        return PhotoFiles([folder / "images" / file for file in files])

    return Dataset(
        name=name,
        classes=classes,
        labels=labels.astype(np.int64),
        unseen=hold_out(classes),
        attributes=Descriptions(classes, means, columns),
        stored_features=stored_features(folder / "features.npy", len(files)),
        images=images,
    )


def _read_list(path: Path, variable: str) -> list[str]:
    return text_list(read_mat(path, [variable])[variable], f"{path}: {variable}")


def _class_of(file: str, image_list: Path) -> str:
    """`i/inn/indoor/sun_x.jpg` is of the class `inn_indoor`, as xlsa17 spells it too."""
    folders = file.split("/")[1:-1]
    if not folders:
        raise InputError(f"{image_list}: {file!r} should look like a/abbey/sun_x.jpg.")
    return "_".join(folders)
