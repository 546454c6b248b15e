"""Photos with their labels: the names of their folders, or tables."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path

from synczsl.data.formats.column_roles import NOTHING_CHOSEN, Chosen, group_alike
from synczsl.data.formats.listing import Listing, read_listing
from synczsl.data.formats.splits import SPLIT_NAMES, TEST_NAMES
from synczsl.data.names import count_known, listed, name_key
from synczsl.data.photos import find_photos
from synczsl.data.unused import say_once
from synczsl.data.user_files.examples import Examples
from synczsl.data.user_files.label_tables import photos_of, split_named_by, usual_tables, with_siblings
from synczsl.errors import InputError

log = logging.getLogger(__name__)


def of_photos(
    folders: Sequence[Path],
    root: Path,
    label_file: Path | None,
    known: Sequence[str],
    chosen: Chosen = NOTHING_CHOSEN,
    home: Path | None = None,
    hint: str = "",
) -> Examples:
    """The photos in `folders`, at [<split>/]<class>/… under `root`, or else as tables label them.

    Without a `label_file`, tables are looked for in `root`, in its splits, and in the data's folder, `home`.
    """
    photos = [photo for folder in folders for photo in find_photos(folder)]
    if not photos:
        raise InputError(f"{root} holds no photos; put each class's photos in {root.name}/<class>/.")
    paths = [unicodedata.normalize("NFC", photo.relative_to(root).as_posix()) for photo in photos]
    by_folder = replace(_by_folder(paths, root, known), keys=paths)
    if label_file:
        tables = _given_tables(label_file, by_folder, known, chosen)
    else:
        tables = _found_tables(usual_tables(root, home or root), by_folder, known, chosen)
    if tables:
        return _as_listed(photos, [table.settled([*known, *paths]) for table in tables], by_folder, known)
    if chosen.headings:
        raise InputError(
            f"No table labels the photos in {root}, so there is no column {chosen.headings[0]!r}."
        )

    splits = by_folder.splits or [""] * len(photos)
    kept = [row for row, name in enumerate(by_folder.names) if name or not TEST_NAMES.fullmatch(splits[row])]
    if loose := [photos[row].name for row in kept if not by_folder.names[row]]:
        raise InputError(
            f"{root}: no class for {listed(loose, 4)}; move each photo into a folder that is named after its "
            f"class, or give each file's name and class in labels.csv.{hint}"
        )
    if len(kept) < len(photos):
        log.warning("%s: %d test photos have no class, and are left out.", root, len(photos) - len(kept))
    return Examples(replace(by_folder.at(kept), keys=()), [photos[row] for row in kept])


def _by_folder(paths: Sequence[str], root: Path, known: Sequence[str]) -> Listing:
    """A photo in no class's folder has the name ""."""
    places = [[*path.split("/")[:-1], "", ""] for path in paths]
    tops = {place[0] for place in places}
    if all(map(SPLIT_NAMES.fullmatch, tops)) and count_known(tops, known) < len(tops):
        return Listing(root, [place[1] for place in places], splits=[place[0] for place in places])
    return Listing(root, [place[0] for place in places])


def _folders_suffice(by_folder: Listing, known: Sequence[str]) -> bool:
    folders = set(by_folder.names)
    return "" not in folders and not (known and count_known(folders, known) < len(folders))


def _given_tables(
    label_file: Path, by_folder: Listing, known: Sequence[str], chosen: Chosen
) -> list[Listing]:
    """Nothing, if it names no files; or if the user did not name it, and it adds nothing to the folders."""
    is_named, folders = chosen.label_file or bool(chosen.headings), set(by_folder.names)
    try:
        files = with_siblings(label_file, by_folder.path) if label_file.exists() else [label_file]
        tables = _read_tables(files, by_folder, known, chosen)
    except InputError:
        if is_named or not _folders_suffice(by_folder, known):
            raise
        tables = [Listing(label_file, ())]
    table = tables[0]
    if table.keys and (
        is_named or table.splits or count_known(folders, [*known, *table.names]) < len(folders)
    ):
        return tables
    message = f"{label_file} is passed over; the photos' classes are those of their folders."
    differing = 0
    with suppress(InputError):  # It may list other things than these photos.
        found = photos_of(table.keys, label_file, by_folder.keys, by_folder.path)
        differing = _count_differing(table.names, by_folder.at(found).names) if found else 0
    if differing:
        message += f" It disagrees with them for {differing:,} photos. To use it, set dataset.label_file."
    elif is_named:
        message += " To use it, give each photo's file name beside its class."
    say_once(message, warn=is_named or bool(differing))
    return []


def _found_tables(
    files: list[Path], by_folder: Listing, known: Sequence[str], chosen: Chosen
) -> list[Listing]:
    """They count only where the folders leave a photo that could train without a class."""
    splits = by_folder.splits or [""] * len(by_folder.names)
    training = by_folder.at([row for row, split in enumerate(splits) if not TEST_NAMES.fullmatch(split)])
    has_test_table = any(TEST_NAMES.fullmatch(split_named_by(file) or file.parent.name) for file in files)
    if _folders_suffice(by_folder if has_test_table else training, known) and not chosen.headings:
        return []
    may_be_unrelated = all(training.names) and not chosen.headings  # They may hold captions, say.
    with suppress(InputError) if may_be_unrelated else nullcontext():
        tables = [table for table in _read_tables(files, by_folder, known, chosen) if table.keys]
        if not may_be_unrelated or any(
            count_known(table.names, [*known, *training.names]) for table in tables
        ):
            return tables if by_folder.splits else list(map(_with_split_of_its_name, tables))
    return []


def _with_split_of_its_name(table: Listing) -> Listing:
    return replace(table, splits=table.splits or [split_named_by(table.path)] * len(table.names))


def _read_tables(
    files: list[Path], by_folder: Listing, known: Sequence[str], chosen: Chosen
) -> list[Listing]:
    """A table may lack classes: it may only give splits, or list unlabelled test photos."""
    tables = [read_listing(file, known, chosen, needs_classes=False) for file in files]
    if tables and not any(any(table.names) for table in tables) and not any(by_folder.names):
        read_listing(files[0], known, chosen)  # which says what it lacks
    return tables


def _as_listed(
    photos: Sequence[Path], tables: Sequence[Listing], by_folder: Listing, known: Sequence[str]
) -> Examples:
    paths, where = by_folder.keys, " with ".join(str(table.path) for table in tables)
    entries: list[tuple[int, str, str]] = []  # a photo's place, class and split
    for table in tables:
        found = photos_of(table.keys, table.path, paths, by_folder.path)
        in_folders, blank = by_folder.at(found), [""] * len(found)
        names, splits = _class_names(table, in_folders.names, known), table.splits or in_folders.splits
        entries += zip(found, names, splits or blank, strict=True)
    if repeated := [paths[at] for at, count in Counter(entry[0] for entry in entries).items() if count > 1]:
        raise InputError(f"{where} lists {listed(repeated)} twice. A photo has one class.")
    # In the photos' own order, so that the tables' does not matter.
    entries = sorted(entry for entry in entries if entry[1])
    if unlisted := sorted(set(range(len(paths))).difference(entry[0] for entry in entries)):
        shown = listed((paths[place] for place in unlisted), 4)
        say_once(f"{where} has no label for {shown}; they are left out.", warn=True)
    names, splits = [entry[1] for entry in entries], [entry[2] for entry in entries]
    labels = Listing(
        tables[0].path, names, splits=splits if any(splits) else (), sources=[x.path for x in tables]
    )
    return Examples(labels, [photos[entry[0]] for entry in entries])


def _class_names(table: Listing, folders: Sequence[str], known: Sequence[str]) -> Sequence[str]:
    """The table's; but the folders', if it has none, or only calls the same classes by undescribed names."""
    if not any(table.names):
        if any(folders):
            advice = "If a column holds others, name it with dataset.label_column."
            say_once(f"{table.path} gives no classes, so the folders do. {advice}", warn=not table.splits)
        return folders
    are_described = count_known(folders, known) == len(set(folders)) > count_known(table.names, known)
    if are_described and len(set(folders)) > 1 and group_alike(table.names, folders):
        say_once(f"{table.path} has other names for the same classes; those of the folders are used.")
        return folders
    if differing := _count_differing(table.names, folders):
        say_once(f"{table.path} disagrees with the folders for {differing:,} photos, and is used.", warn=True)
    return table.names


def _count_differing(names: Sequence[str], folders: Sequence[str]) -> int:
    """None differ where the folders are named after something else than the table's classes."""
    if not count_known(names, folders):
        return 0
    return sum(name_key(folder) not in ("", name_key(x)) for x, folder in zip(names, folders, strict=True))
