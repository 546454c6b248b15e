"""Animals with Attributes (Lampert, Nickisch and Harmeling, 2009), whose photos are not distributed, and
AwA2 (Xian, Lampert, Schiele and Akata, 2018), which has the same classes with new photos.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions, FeatureRows, Images
from synczsl.data.names import match_names
from synczsl.data.photos import PhotoFiles, find_photos
from synczsl.datasets import official
from synczsl.datasets.download import Archive, fetch
from synczsl.errors import InputError
from synczsl.inputs.feature_files import open_features
from synczsl.io.guards import reading
from synczsl.io.npy import finite_float32
from synczsl.io.text import read_lines
from synczsl.runtime.files import atomic_path
from synczsl.runtime.validators import as_path

log = logging.getLogger(__name__)


CLASS_FILES = ("classes.txt", "predicates.txt", "predicate-matrix-continuous.txt", "testclasses.txt")

# Labels, and the features and images of those same rows.
Rows = tuple[np.ndarray, Callable[[], FeatureRows] | None, Callable[[], Images] | None]


def load_awa(root: Path | str) -> Dataset:
    """The standard split of 40 seen and 10 unseen classes, on features that the user puts in `root/awa/`."""
    folder = as_path(root, "data_root") / "awa"
    unpacked, label_list = folder / "Animals_with_Attributes", folder / "labels.txt"
    for path in [*(unpacked / name for name in CLASS_FILES), label_list]:
        if not path.exists():
            raise InputError(
                f"{path} is missing. AwA is not downloaded: put its Animals_with_Attributes folder, "
                f"features.npy and labels.txt (each row's class) in {folder}. "
                "Or use dataset=awa2, or dataset=xlsa17 dataset.name=AWA1, which download themselves."
            )
    attributes = _read_attributes(unpacked)
    rows = _supplied_rows(folder, attributes.classes)
    return _dataset(folder, attributes, _standard_split(unpacked, attributes), rows)


def _dataset(folder: Path, attributes: Descriptions, unseen: np.ndarray, rows: Rows) -> Dataset:
    labels, features, images = rows
    return Dataset(
        name=folder.name,
        classes=attributes.classes,
        labels=labels,
        unseen=unseen,
        attributes=attributes,
        word_vectors=official.first_existing(folder / "word_vectors.vec"),
        stored_features=features,
        images=images,
    )


def _read_attributes(unpacked: Path) -> Descriptions:
    classes = official.read_names(unpacked / "classes.txt")
    columns = official.read_names(unpacked / "predicates.txt")
    values = official.read_matrix(unpacked / "predicate-matrix-continuous.txt", len(classes), len(columns))
    return Descriptions(classes, np.where(values == -1, 0, values), columns)  # -1 means "missing"


def _standard_split(unpacked: Path, attributes: Descriptions) -> np.ndarray:
    path = unpacked / "testclasses.txt"
    return official.listed_split(read_lines(path), attributes.classes, str(path))


def load_awa2(
    root: Path | str, *, split: str, proposed_unseen: Sequence[str], url: str, features_url: str
) -> Dataset:
    """Rows come from `features.npy`, else the published features if present, else photos, else a download.

    Parameters
    ----------
    root : path
        The folder above `awa2/`.
    split : {"standard", "proposed"}
        AwA's split, or that of Xian et al.
    proposed_unseen : sequence of str
        The proposed split's unseen classes.
    url, features_url : str
        Where the class files and the published ResNet-101 features are.
    """
    chosen = official.choose_split(split, ["standard", "proposed"])
    archive = Archive("AwA2-features.zip", features_url, key="dataset.features_url")
    folder = as_path(root, "data_root") / "awa2"
    unpacked = folder / "Animals_with_Attributes2"
    fetch(Archive("AwA2-base.zip", url), folder, [unpacked / name for name in CLASS_FILES])
    attributes = _read_attributes(unpacked)
    classes = attributes.classes
    if chosen == "standard":
        unseen = _standard_split(unpacked, attributes)
    else:
        unseen = official.listed_split(proposed_unseen, classes, "dataset.proposed_unseen")

    photos, published = unpacked / "JPEGImages", unpacked / "Features" / "ResNet101"
    if (folder / "features.npy").exists():
        rows = _supplied_rows(folder, classes)
    elif photos.exists() and not (published.exists() or (folder / archive.name).exists()):
        rows = _photo_rows(photos, classes)
    else:
        fetch(archive, folder, [published / "AwA2-features.txt", published / "AwA2-labels.txt"])
        rows = _published_rows(published, photos, classes)
    return replace(_dataset(folder, attributes, unseen, rows), backbone="resnet101")


def _supplied_rows(folder: Path, classes: Sequence[str]) -> Rows:
    path = folder / "labels.txt"
    if not path.exists():
        raise InputError(f"{path} is missing: it must name the class of each row of features.npy.")
    labels = match_names(read_lines(path), classes, str(path))
    return labels, official.stored_features(folder / "features.npy", len(labels)), None


def _photo_rows(photos: Path, classes: Sequence[str]) -> Rows:
    paths = find_photos(photos)
    if not paths:
        raise InputError(f"{photos} holds no images. Unpack AwA2-data.zip again, or remove the folder.")
    labels = match_names([path.relative_to(photos).parts[0] for path in paths], classes, str(photos))
    return labels, None, partial(PhotoFiles, paths)


def _published_rows(published: Path, photos: Path, classes: Sequence[str]) -> Rows:
    label_list, file_list = published / "AwA2-labels.txt", published / "AwA2-filenames.txt"
    labels = official.from_one_based(np.array(read_lines(label_list)), len(classes), str(label_list))

    def images() -> Images:
        files = read_lines(file_list)
        if len(files) != len(labels):
            counts = f"{len(files):,} images, but there are {len(labels):,} labels"
            raise InputError(f"{file_list} lists {counts}.")
        return PhotoFiles([photos / classes[label] / file for label, file in zip(labels, files, strict=True)])

    features = partial(_parse_once, published / "AwA2-features.txt", len(labels))
    return labels, features, images if photos.exists() else None


def _parse_once(text: Path, rows: int) -> FeatureRows:
    """The text's matrix, by way of a .npy beside it whose name changes whenever the text does."""
    log.info("Using the published features in %s as they are", text)
    status = text.stat()
    parsed = text.with_name(f"{text.stem}-{status.st_size:x}-{status.st_mtime_ns:x}.npy")
    if parsed.exists():
        return open_features(parsed, rows)
    with reading(text, "a table of numbers"):
        values = finite_float32(np.loadtxt(text, dtype=np.float32, comments=None, ndmin=2), text)
    if len(values) != rows:
        raise InputError(f"{text} has {len(values):,} rows, but there are {rows:,} labels.")
    try:
        with atomic_path(parsed) as path:
            np.save(path, values)
    except OSError as error:
        log.warning("%s cannot be written (%s), so each run parses the text again", parsed, error.strerror)
    return values
