"""A user's own data: class descriptions, unseen.txt, and photos or features with their labels."""

import logging
import unicodedata
from collections.abc import Sequence
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, FeatureRows
from synczsl.data.formats.attributes import read_attributes
from synczsl.data.formats.features import FEATURE_SUFFIXES, open_features
from synczsl.data.formats.name_list import read_name_list
from synczsl.data.formats.prose import TABLE_SUFFIXES
from synczsl.data.names import find_names, listed, match_one_to_one, spelling
from synczsl.data.photos import PhotoFiles, find_photos
from synczsl.errors import InputError

log = logging.getLogger(__name__)

ATTRIBUTES = ("attributes.csv", "attributes.tsv", "attributes.txt", "attributes.xlsx")
PROSE = tuple(f"descriptions{suffix}" for suffix in TABLE_SUFFIXES)
FEATURES = ("features", *(f"features{suffix}" for suffix in FEATURE_SUFFIXES))
WORD_VECTORS = ("word_vectors.*", "*.vec", "*.vec.gz", "*.bin", "*.bin.gz", "glove*.txt", "glove*.txt.gz")


def load_folder(path: Path | str | None, use_images: bool = False) -> Dataset:
    """The data set in `path`. Its rows are the lines of labels.txt, or else the photos under images/.

    `use_images` takes the photos even so. The two may differ, so only the source of the labels is offered.
    """
    if path is None or path == "" or isinstance(path, list | dict | bool):
        raise InputError("dataset=folder needs one folder: add dataset.path=FOLDER.")
    folder = Path(str(path)).expanduser()
    table = _attribute_table(folder)
    attributes = read_attributes(table) if table else None
    known = attributes.classes if attributes else ()
    source, names, photos, features = _rows(folder, known, use_images)

    unseen_file = _one(folder, "unseen.txt")
    if unseen_file is None:
        raise InputError(f"{folder} has no unseen.txt; list the classes to hold out in it, one per line.")
    pictured = list(dict.fromkeys(names))
    unseen_names = read_name_list(unseen_file, known or pictured)
    classes = known or _undescribed_classes(pictured, unseen_names, source)
    what = f"class of {table.name}" if table else "class"
    index = dict(zip(pictured, match_one_to_one(pictured, classes, str(source), what).tolist(), strict=True))
    unseen = match_one_to_one(unseen_names, classes, str(unseen_file), what)
    _check_split(classes, set(index.values()), set(unseen.tolist()), source, unseen_file)

    return Dataset(
        name=folder.resolve().name,
        classes=classes,
        labels=np.array([index[name] for name in names], dtype=np.int64),
        unseen=unseen,
        attributes=attributes,
        word_vectors=_optional(folder, *WORD_VECTORS),
        prose=_optional(folder, *PROSE),
        stored_features=partial(_open_stored, features, len(names)) if features else None,
        images=partial(PhotoFiles, photos) if photos else None,
    )


def read_examples(folder: Path, known: Sequence[str]) -> tuple[list[str], list[Path], Path | None]:
    """Each example's class, and the photos or the feature file. Photos need no images/ folder."""
    if not _find(folder, "images", "labels.txt", *FEATURES):
        return *_photos_by_class(folder), None
    _, names, photos, features = _rows(folder, known, use_images=not _find(folder, *FEATURES))
    return names, photos, features


def _find(folder: Path, *patterns: str) -> list[Path]:
    """The visible entries that match, in any case."""
    try:
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    except OSError as error:
        raise InputError(f"{folder}: cannot open this folder: {error.strerror}.") from error
    return [entry for entry in entries if any(fnmatch(entry.name.lower(), pattern) for pattern in patterns)]


def _one(folder: Path, *patterns: str) -> Path | None:
    found = _find(folder, *patterns)
    if len(found) > 1:
        raise InputError(
            f"{folder} holds {listed(path.name for path in found)}; keep only one of them there."
        )
    return found[0] if found else None


def _attribute_table(folder: Path) -> Path | None:
    table = _one(folder, *ATTRIBUTES)
    if table is None and (others := _find(folder, "attributes.*")):
        raise InputError(f"{others[0]} cannot be used; save it as one of {', '.join(ATTRIBUTES)}.")
    return table


def _optional(folder: Path, *patterns: str) -> Path | None:
    """Descriptions that a run may not need, so that having several is no error."""
    found = _find(folder, *patterns)
    if len(found) > 1:
        log.warning(
            "%s holds %s; choose one with semantic.path.", folder, listed(path.name for path in found)
        )
    return found[0] if len(found) == 1 else None


def _rows(
    folder: Path, known: Sequence[str], use_images: bool
) -> tuple[Path, list[str], list[Path], Path | None]:
    """Where the labels come from, each row's class name, and the photos or the feature file that they fit."""
    images, labels = _one(folder, "images"), _one(folder, "labels.txt")
    features = None if use_images else _one(folder, *FEATURES)
    if features and not labels:
        raise InputError(
            f"{features} needs labels.txt beside it, with each row's class name on a line."
            + (" To use the photos instead, name a backbone, such as features=googlenet." if images else "")
        )
    if labels and not use_images:
        names = read_name_list(labels, known)
        _check_not_positions(names, known, labels)
        if images:
            log.warning(
                "The rows are those of %s. To use %s, name a backbone with features=.", labels, images
            )
        return labels, names, [], features
    if images is None:
        need = "a backbone needs photos in" if use_images else "it needs features.npy with labels.txt, or"
        raise InputError(f"{folder} has no images folder; {need} images/<class>/.")
    return images, *_photos_by_class(images), None


def _photos_by_class(images: Path) -> tuple[list[str], list[Path]]:
    photos = find_photos(images)
    if not photos:
        raise InputError(f"{images} holds no photos; put each class's photos in {images.name}/<class>/.")
    if loose := [photo.name for photo in photos if photo.parent == images]:
        raise InputError(
            f"{images}: no class for {listed(loose, 4)}; move each photo into {images.name}/<class>/."
        )
    names = [unicodedata.normalize("NFC", photo.relative_to(images).parts[0]) for photo in photos]
    return names, photos


def _check_not_positions(names: Sequence[str], known: Sequence[str], labels: Path) -> None:
    if (
        known
        and all(spelling(name).isdecimal() for name in set(names))
        and not find_names(names, known, str(labels))
    ):
        raise InputError(
            f"{labels} holds numbers, but classes are joined by name, never by position. "
            f"Write names such as {listed(known[:1])} in it."
        )


def _undescribed_classes(pictured: Sequence[str], unseen: Sequence[str], source: Path) -> list[str]:
    """With no table to list the classes, they are those with rows, and those that only unseen.txt names."""
    spellings: dict[str, str] = {}
    for name in pictured:
        if (first := spellings.setdefault(spelling(name), name)) != name:
            raise InputError(f"{source}: {listed([first, name])} are one class; spell it one way.")
    found = find_names(unseen, pictured, "unseen.txt")
    return sorted({*pictured, *{spelling(name): name for name in unseen if name not in found}.values()})


def _check_split(
    classes: Sequence[str], pictured: set[int], unseen: set[int], source: Path, unseen_file: Path
) -> None:
    if idle := [name for index, name in enumerate(classes) if index not in pictured and index not in unseen]:
        raise InputError(
            f"{source} has nothing for the described classes {listed(idle)}. "
            f"Add their images, list them in {unseen_file.name}, or remove their descriptions."
        )
    if not pictured - unseen:
        raise InputError(f"{unseen_file} lists every class, which leaves none to train on.")
    if absent := [classes[index] for index in sorted(unseen - pictured)]:
        # A misspelt name looks just like this, and would leave the real class among the seen.
        log.warning("%s has nothing for the unseen classes %s; they are not tested.", source, listed(absent))


def _open_stored(path: Path, rows: int) -> FeatureRows:
    features = open_features(path, rows)
    log.info("Using the features in %s as they are.", path)
    return features
