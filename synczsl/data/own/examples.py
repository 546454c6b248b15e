"""Labelled rows: photos in class folders or in a table, or features with labels inside or beside them."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath

from synczsl.data.columns import NamedRows
from synczsl.data.formats.features import open_features
from synczsl.data.formats.listing import SPLIT_NAMES, Listing, listing_in, read_listing
from synczsl.data.formats.shards import labels_of_shards
from synczsl.data.names import count_known, is_file_name, listed, spelling
from synczsl.data.own.files import FolderFiles
from synczsl.data.photos import find_photos
from synczsl.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Examples:
    """Each row's label, and the photos or the features that the labels fit. There may be neither."""

    labels: Listing
    photos: Sequence[Path] = ()
    features: Callable[[], NamedRows] | None = None


def find_examples(files: FolderFiles, known: Sequence[str], use_images: bool) -> Examples:
    """Features and photos may differ, so only one is offered: the features, unless `use_images`."""
    label_file, images = files.find("label_file"), _image_folders(files)
    feature_file = None if use_images else files.find("feature_file")
    if feature_file:
        examples = of_features(feature_file, label_file, known)
        if examples is None:
            raise InputError(
                f"{feature_file} needs labels.txt beside it, with each row's class name on a line, or a "
                f"column or array named 'label' inside it.{files.hint('dataset.label_file')}"
                + " To use the photos instead, name a backbone, such as features=googlenet."
                * bool(images)
            )
        if images:
            log.warning("The rows are those of %s. To use the photos, name a backbone.", feature_file)
        return examples

    table = _table_of_photos(label_file, known) if label_file else None
    if images or table:
        roots = images or [files.folder]
        return of_photos(
            roots,
            files.folder if len(roots) > 1 else roots[0],
            table,
            known,
            files.hint("dataset.label_file"),
        )
    if label_file and not use_images:
        return Examples(read_listing(label_file, known))
    need = "a backbone needs photos in" if use_images else "it needs features.npy with labels.txt, or"
    hint = files.hint("dataset.feature_file") + " A folder of photos can be named by dataset.image_folder."
    raise InputError(f"{files.folder} has no images folder; {need} images/<class>/.{hint}")


def of_features(
    path: Path, label_file: Path | None, known: Sequence[str], width: int | None = None
) -> Examples | None:
    """Nothing, if the rows have no labels. `width` is that of a model which they are for."""
    if path.is_dir() and (labels := labels_of_shards(path, known)):
        return Examples(labels, features=partial(open_features, path))
    if label_file is None:
        features = open_features(path, width=width)
        labels = listing_in(features.beside, known, path)
        return Examples(labels, features=lambda: features) if labels else None
    labels = read_listing(label_file, known)
    if labels.keys and not path.is_dir():
        labels = _in_order_of(open_features(path, width=width), labels, path)

    def checked_features() -> NamedRows:
        features = open_features(path, len(labels.names), width)
        _warn_of_other_labels(features, labels, path)
        return features

    return Examples(labels, features=checked_features)


def _in_order_of(features: NamedRows, labels: Listing, path: Path) -> Listing:
    """Where both name their rows, by file or by id, the names pair them."""
    for _, cells in features.beside:
        if len(set(cells)) == len(cells):
            places = _places(cells, labels.keys)
            if None not in places:
                return labels.at([place for place in places if place is not None])
            if is_file_name(cells[0]) and is_file_name(labels.keys[0]):
                missing = [cell for cell, place in zip(cells, places, strict=True) if place is None]
                raise InputError(f"{labels.path} has no label for the rows {listed(missing, 4)} of {path}.")
    return labels


def _warn_of_other_labels(features: NamedRows, labels: Listing, path: Path) -> None:
    try:
        inner = listing_in(features.beside, labels.names[:10_000], path)
    except InputError:  # Several columns could be labels, and none is needed.
        return
    pairs = set(zip(inner.names, labels.names, strict=True)) if inner else set()
    if inner and len(pairs) > min(len(set(inner.names)), len(set(labels.names))):
        log.warning(
            "%s has labels of its own, which disagree with %s. The latter are used.", path, labels.path
        )


def _image_folders(files: FolderFiles) -> list[Path]:
    if images := files.find("image_folder"):
        return [images]
    splits = [entry for entry in files.entries if entry.is_dir() and SPLIT_NAMES.fullmatch(entry.name)]
    files.used |= dict.fromkeys(splits, "image_folder")
    return splits


def _table_of_photos(label_file: Path, known: Sequence[str]) -> Listing | None:
    labels = read_listing(label_file, known)
    return labels if labels.keys else None


def of_photos(
    folders: Sequence[Path], root: Path, table: Listing | None, known: Sequence[str], hint: str = ""
) -> Examples:
    """The photos in `folders`, at [<split>/]<class>/… under `root`, or else as `table` labels them."""
    photos = [photo for folder in folders for photo in find_photos(folder)]
    if not photos:
        raise InputError(f"{root} holds no photos; put each class's photos in {root.name}/<class>/.")
    paths = [unicodedata.normalize("NFC", photo.relative_to(root).as_posix()) for photo in photos]
    places = [path.split("/")[:-1] for path in paths]
    tops = {place[0] if place else "" for place in places}
    splits = []
    if all(map(SPLIT_NAMES.fullmatch, tops)) and count_known(tops, known) < len(tops):
        splits, places = [place[0] for place in places], [place[1:] for place in places]
    elif SPLIT_NAMES.fullmatch(root.name) and len(folders) == 1:
        splits = [root.name] * len(photos)
    names = [place[0] if place else "" for place in places]
    by_folder = Listing(root, names, splits=splits)

    if table and count_known(names, [*known, *table.names]) < len(set(names)):
        return _as_listed(photos, paths, table.settled([*known, *paths]), by_folder)
    if table:
        log.info(
            "%s is passed over, since the photos are in folders that are named after classes.", table.path
        )
    if loose := [photo.name for photo, name in zip(photos, names, strict=True) if not name]:
        raise InputError(
            f"{root}: no class for {listed(loose, 4)}; move each photo into {root.name}/<class>/, "
            f"or give each file's name and class in labels.csv.{hint}"
        )
    return Examples(by_folder, photos)


def _as_listed(photos: Sequence[Path], paths: Sequence[str], table: Listing, by_folder: Listing) -> Examples:
    places = _places(table.keys, paths)
    if missing := [key for key, place in zip(table.keys, places, strict=True) if place is None]:
        raise InputError(
            f"{table.path} lists {listed(missing, 20)}, but {by_folder.path} has no such photo, or several."
        )
    found = [place for place in places if place is not None]
    if repeated := [paths[place] for place, count in Counter(found).items() if count > 1]:
        raise InputError(f"{table.path} lists {listed(repeated)} twice. A photo has one class.")
    if unlisted := [paths[place] for place in sorted(set(range(len(paths))).difference(found))]:
        log.warning("%s has no label for %s; they are left out.", table.path, listed(unlisted, 4))
    # In the photos' own order, so that the table's does not matter.
    table, found = table.at(sorted(range(len(found)), key=found.__getitem__)), sorted(found)
    splits = table.splits or by_folder.at(found).splits
    return Examples(Listing(table.path, table.names, splits=splits), [photos[place] for place in found])


def _places(names: Sequence[str], files: Sequence[str]) -> list[int | None]:
    """Where each name stands in `files`: by its path, by ever less of it, and at last with no suffix."""

    def ending(path: str, depth: int) -> str:
        parts = PurePosixPath(unicodedata.normalize("NFC", path).replace("\\", "/")).parts or ("",)
        if depth:
            return "/".join(parts[-depth:])
        return spelling(parts[-1].rpartition(".")[0] if is_file_name(parts[-1]) else parts[-1]).casefold()

    places: list[int | None] = [None] * len(names)
    for depth in (100, 3, 2, 1, 0):
        if None not in places:
            break
        endings = [ending(file, depth) for file in files]
        counts = Counter(endings)
        index = {own: place for place, own in enumerate(endings) if counts[own] == 1}
        places = [
            index.get(ending(x, depth)) if at is None else at for x, at in zip(names, places, strict=True)
        ]
    return places
