"""The SUN Attribute Database (Patterson and Hays, 2012). A class is described by its images' mean."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions, Images
from synczsl.data.photos import PhotoFiles
from synczsl.datasets import official
from synczsl.datasets.download import Archive, fetch
from synczsl.errors import InputError
from synczsl.runtime.validators import as_path

ROTATIONS = 10


def load_sun(root: Path | str, *, split: int, seed: int, url: str, images_url: str) -> Dataset:
    """One of the paper's ten rotating splits.

    Parameters
    ----------
    root : path
        The folder above `sun/`.
    split : 0 to 9
        Which of ten disjoint sets of classes is unseen.
    seed : int
        Draws the ten sets.
    url, images_url : str
        Where the attributes and the photos are. The photos are fetched only if they are needed.
    """
    part = int(official.choose_split(split, rotations=ROTATIONS))
    hold_out = partial(official.rotating_split, part=part, parts=ROTATIONS, seed=seed)
    return _load("sun", root, url, images_url, lambda classes: hold_out(len(classes)))


def load_sun10(root: Path | str, *, unseen: Sequence[str], url: str, images_url: str) -> Dataset:
    """As `load_sun`, with the classes named in `unseen` held out: the ten of Jayaraman and Grauman (2014)."""
    hold_out = partial(official.listed_split, unseen, where="dataset.unseen")
    return _load("sun10", root, url, images_url, hold_out)


def _load(
    name: str, root: Path | str, url: str, images_url: str, hold_out: Callable[[Sequence[str]], np.ndarray]
) -> Dataset:
    photo_archive = Archive("SUNAttributeDB_Images.tar.gz", images_url, key="dataset.images_url")
    folder = as_path(root, "data_root") / "sun"
    unpacked = folder / "SUNAttributeDB"
    image_list, attribute_list = unpacked / "images.mat", unpacked / "attributes.mat"
    vote_table = unpacked / "attributeLabels_continuous.mat"
    fetch(Archive("SUNAttributeDB.tar.gz", url), folder, [image_list, attribute_list, vote_table])

    files = official.read_mat_texts(image_list, "images")
    columns = official.read_mat_texts(attribute_list, "attributes")
    votes = official.read_mat_matrix(vote_table, "labels_cv")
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
        stored_features=official.stored_features(folder / "features.npy", len(files)),
        images=images,
    )


def _class_of(file: str, image_list: Path) -> str:
    """`i/inn/indoor/sun_x.jpg` is of the class `inn_indoor`, as xlsa17 spells it too."""
    folders = file.split("/")[1:-1]
    if not folders:
        raise InputError(f"{image_list}: {file!r} should look like a/abbey/sun_x.jpg.")
    return "_".join(folders)
