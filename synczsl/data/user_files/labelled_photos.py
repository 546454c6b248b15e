"""Photos with their labels: the names of their folders, or a table."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from synczsl.data.formats.listing import SPLIT_NAMES, TEST_NAMES, Listing, read_listing
from synczsl.data.names import count_known, listed
from synczsl.data.photos import find_photos
from synczsl.data.user_files.examples import Examples, places_among
from synczsl.errors import InputError

log = logging.getLogger(__name__)


def of_photos(
    folders: Sequence[Path], root: Path, label_file: Path | None, known: Sequence[str], hint: str = ""
) -> Examples:
    """The photos in `folders`, at [<split>/]<class>/… under `root`, or else as `label_file` labels them."""
    photos = [photo for folder in folders for photo in find_photos(folder)]
    if not photos:
        raise InputError(f"{root} holds no photos; put each class's photos in {root.name}/<class>/.")
    paths = [unicodedata.normalize("NFC", photo.relative_to(root).as_posix()) for photo in photos]
    by_folder = _by_folder(paths, root, known)
    if label_file and (table := _table(label_file, by_folder, known)):
        return _as_listed(photos, paths, table.settled([*known, *paths]), by_folder)

    splits = by_folder.splits or [""] * len(photos)
    kept = [row for row, name in enumerate(by_folder.names) if name or not TEST_NAMES.fullmatch(splits[row])]
    if loose := [photos[row].name for row in kept if not by_folder.names[row]]:
        raise InputError(
            f"{root}: no class for {listed(loose, 4)}; move each photo into a folder that is named after its "
            f"class, or give each file's name and class in labels.csv.{hint}"
        )
    if len(kept) < len(photos):
        log.warning("%s: %d test photos have no class, and are left out.", root, len(photos) - len(kept))
    return Examples(by_folder.at(kept), [photos[row] for row in kept])


def _by_folder(paths: Sequence[str], root: Path, known: Sequence[str]) -> Listing:
    """A photo in no class's folder has the name ""."""
    places = [[*path.split("/")[:-1], "", ""] for path in paths]
    tops = {place[0] for place in places}
    if all(map(SPLIT_NAMES.fullmatch, tops)) and count_known(tops, known) < len(tops):
        return Listing(root, [place[1] for place in places], splits=[place[0] for place in places])
    return Listing(root, [place[0] for place in places])


def _table(label_file: Path, by_folder: Listing, known: Sequence[str]) -> Listing | None:
    """Nothing, if it names no files, or has nothing to add to folders that are named after classes."""
    folders = set(by_folder.names)
    try:
        table = read_listing(label_file, known)
    except InputError:
        if "" in folders or (known and count_known(folders, known) < len(folders)):
            raise
        table = Listing(label_file, ())
    if table.keys and (table.splits or count_known(folders, [*known, *table.names]) < len(folders)):
        return table
    log.info("%s is passed over; the photos' classes are those of their folders.", label_file)
    return None


def _as_listed(photos: Sequence[Path], paths: Sequence[str], table: Listing, by_folder: Listing) -> Examples:
    places = places_among(table.keys, paths)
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
