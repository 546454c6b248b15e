"""Caltech-UCSD Birds-200-2011 (Wah, Branson, Welinder, Perona and Belongie, 2011)."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions, Images
from synczsl.data.photos import PhotoFiles
from synczsl.datasets import official
from synczsl.datasets.download import Archive, fetch
from synczsl.errors import InputError
from synczsl.runtime.validators import as_path, one_of

ROTATIONS = 4


def load_cub(
    root: Path | str,
    *,
    split: str | int,
    proposed_unseen: Sequence[str],
    seed: int,
    crop: bool,
    url: str,
    checksum: str | None,
) -> Dataset:
    """Every image, in the order of `images.txt`. The per-image `train_test_split.txt` plays no part.

    Parameters
    ----------
    root : path
        The folder above `cub/`.
    split : "proposed", or 0 to 3
        Xian et al.'s split, or one of four disjoint sets of unseen classes.
    proposed_unseen : sequence of str
        The proposed split's unseen classes.
    seed : int
        Draws the four sets.
    crop : bool
        Cut each photo to the bird's bounding box.
    url, checksum : str
        Where the archive is, and its digest, such as `md5:…`; None checks nothing.
    """
    split = official.choose_split(split, ["proposed"], ROTATIONS)
    one_of("dataset.crop", crop, (False, True))
    archive = Archive("CUB_200_2011.tgz", url, checksum)
    folder = as_path(root, "data_root") / "cub"
    unpacked = folder / "CUB_200_2011"
    class_list, image_list = unpacked / "classes.txt", unpacked / "images.txt"
    label_list = unpacked / "image_class_labels.txt"
    matrix = unpacked / "attributes" / "class_attribute_labels_continuous.txt"
    fetch(archive, folder, [class_list, image_list, label_list, matrix, _attribute_list(unpacked)])

    classes, columns = official.read_names(class_list), official.read_names(_attribute_list(unpacked))
    files = official.read_numbered(image_list)

    def images() -> Images:
        box_list = unpacked / "bounding_boxes.txt"
        fetch(archive, folder, [unpacked / "images", box_list] if crop else [unpacked / "images"])
        paths = [unpacked / "images" / file for file in files.values()]
        return PhotoFiles(paths, _read_boxes(box_list, files) if crop else None)

    if isinstance(split, int):
        unseen = official.rotating_split(len(classes), split, ROTATIONS, seed)
    else:
        unseen = official.listed_split(proposed_unseen, classes, "dataset.proposed_unseen")
    values = official.read_matrix(matrix, len(classes), len(columns))
    return Dataset(
        name="cub",
        classes=classes,
        labels=_read_labels(label_list, files, len(classes)),
        unseen=unseen,
        attributes=Descriptions(classes, values, columns),
        stored_features=official.stored_features(folder / "features.npy", len(files)),
        images=images,
        prose=official.first_existing(folder / "articles.csv"),
    )


def _attribute_list(unpacked: Path) -> Path:
    """The archive puts `attributes.txt` beside its folder; many copies have moved it inside."""
    places = [place / "attributes.txt" for place in (unpacked.parent, unpacked, unpacked / "attributes")]
    return official.first_existing(*places) or places[0]


def _read_by_image(path: Path, images: Iterable[int]) -> dict[int, str]:
    entries = official.read_numbered(path)
    try:
        return {image: entries[image] for image in images}
    except KeyError as error:
        raise InputError(f"{path} has no line for image {error}, which images.txt lists.") from error


def _read_labels(path: Path, images: Iterable[int], classes: int) -> np.ndarray:
    labels = _read_by_image(path, images)
    for image, label in labels.items():
        if not (label.isdecimal() and 1 <= int(label) <= classes):
            raise InputError(f"{path}, image {image}: {label!r} is not a class from 1 to {classes}.")
    return np.array([int(label) - 1 for label in labels.values()], dtype=np.int64)


def _read_boxes(path: Path, images: Iterable[int]) -> np.ndarray:
    boxes = _read_by_image(path, images)
    rows = [official.parse_numbers(box, 4, f"{path}, image {image}") for image, box in boxes.items()]
    return np.stack(rows)
