"""Caltech-UCSD Birds-200-2011 (Wah, Branson, Welinder, Perona and Belongie, 2011)."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions, Images
from synczsl.data.photos import PhotoFiles
from synczsl.datasets.download import Archive, fetch
from synczsl.datasets.official import (
    choose_split,
    listed_split,
    parse_numbers,
    read_matrix,
    read_names,
    read_numbered,
    rotating_split,
    stored_features,
)
from synczsl.errors import InputError
from synczsl.runtime.validators import as_path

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
    """Every image, in the order of `images.txt`. The per-image `train_test_split.txt` plays no part."""
    split = choose_split(split, ["proposed"], ROTATIONS)
    if not isinstance(crop, bool):
        raise InputError(f"dataset.crop={crop} must be true or false.")
    archive = Archive("CUB_200_2011.tgz", url, checksum)
    folder = as_path(root, "data_root") / "cub"
    official = folder / "CUB_200_2011"
    class_list, image_list = official / "classes.txt", official / "images.txt"
    label_list = official / "image_class_labels.txt"
    matrix = official / "attributes" / "class_attribute_labels_continuous.txt"
    fetch(archive, folder, [class_list, image_list, label_list, matrix, _attribute_list(official)])

    classes, columns = read_names(class_list), read_names(_attribute_list(official))
    files = read_numbered(image_list)

    def images() -> Images:
        box_list = official / "bounding_boxes.txt"
        fetch(archive, folder, [official / "images", box_list] if crop else [official / "images"])
        paths = [official / "images" / file for file in files.values()]
        return PhotoFiles(paths, _read_boxes(box_list, files) if crop else None)

    if isinstance(split, int):
        unseen = rotating_split(len(classes), split, ROTATIONS, seed)
    else:
        unseen = listed_split(proposed_unseen, classes, "dataset.proposed_unseen")
    return Dataset(
        name="cub",
        classes=classes,
        labels=_read_labels(label_list, files, len(classes)),
        unseen=unseen,
        attributes=Descriptions(classes, read_matrix(matrix, len(classes), len(columns)), columns),
        stored_features=stored_features(folder / "features.npy", len(files)),
        images=images,
        prose=folder / "articles.csv" if (folder / "articles.csv").exists() else None,
    )


def _attribute_list(official: Path) -> Path:
    """The archive puts `attributes.txt` beside its folder; many copies have moved it inside."""
    places = [place / "attributes.txt" for place in (official.parent, official, official / "attributes")]
    return next((path for path in places if path.exists()), places[0])


def _read_by_image(path: Path, images: Iterable[int]) -> dict[int, str]:
    entries = read_numbered(path)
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
    return np.stack([parse_numbers(box, 4, f"{path}, image {image}") for image, box in boxes.items()])
