"""A folder's labelled rows: its stored features, or else its photos."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path, PurePosixPath

from synczsl.data.findings import name_unused, say_once
from synczsl.data.names import count_known, is_file_name, listed, name_key, spelling
from synczsl.data.photos import find_photos
from synczsl.errors import InputError
from synczsl.inputs.column_roles import (
    NOTHING_CHOSEN,
    SPLIT_NAMES,
    TEST_NAMES,
    Chosen,
    class_column,
    find_column,
    group_alike,
    holds_splits,
    key_column,
    name_unused_columns,
    one_hot_columns,
)
from synczsl.inputs.discover import FolderFiles
from synczsl.inputs.feature_files import labels_of_shards, open_features
from synczsl.inputs.lists import Listing, list_columns, listing_in, listing_of, read_listing, splits_in
from synczsl.inputs.named_columns import NamedRows
from synczsl.io.cell_grid import counts_up
from synczsl.io.table_formats import TABLE_SUFFIXES

log = logging.getLogger(__name__)


# MERGED:
# Labelled rows, and how two files that both name their rows are paired.


@dataclass(frozen=True)
class Examples:
    """Each row's label, and the photos or the features that the labels fit. There may be neither."""

    labels: Listing
    photos: Sequence[Path] = ()
    features: Callable[[], NamedRows] | None = None


def places_among(names: Sequence[str], files: Sequence[str]) -> list[int | None]:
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


# MERGED:
# Tables that label photos: where each split keeps its own, and which photo each entry means.

SUFFIXES = (*TABLE_SUFFIXES, ".txt", ".parquet")
_STEMS = ("metadata", "_classes", "labels")  # Hugging Face's, Roboflow's, and ours


def usual_tables(root: Path, home: Path) -> list[Path]:
    """Those in each split's folder; or else one in `root` or `home`; or else `train.csv` and its like."""
    in_splits = [table for folder in _split_folders(root) for table in _usual_in(folder)]
    of_splits = [path for path in _tables_in(home) if SPLIT_NAMES.fullmatch(path.stem)]
    return in_splits or _usual_in(root) or _usual_in(home) or of_splits


def with_siblings(table: Path, root: Path) -> list[Path]:
    """A table in one split's folder stands for those of its name in the other splits too."""
    folders = _split_folders(root)
    if not any(map(table.parent.samefile, folders)):
        return [table]
    return [folder / table.name for folder in folders if (folder / table.name).is_file()]


def split_named_by(table: Path) -> str:
    """`train`, for train.csv and train_labels.csv."""
    words = [word for word in re.findall(r"[^\W\d_]+", table.stem) if SPLIT_NAMES.fullmatch(word)]
    return words[0] if len(words) == 1 else ""


def photos_of(keys: Sequence[str], table: Path, paths: Sequence[str], root: Path) -> list[int]:
    """Each key's place among the photos' `paths`. Splits may reuse names, so the table's own comes first."""
    folders = _split_folders(root)
    inside = [folder.name for folder in folders if table.parent.samefile(folder)]
    own = inside or [
        folder.name for folder in folders if folder.name.lower() == split_named_by(table).lower()
    ]
    near = [place for place, path in enumerate(paths) if path.partition("/")[0] in own]
    others = {folder.name for folder in folders}.difference(own)

    places = places_among(keys, paths)
    for entry, at in enumerate(places_among(keys, [paths[place] for place in near]) if own else ()):
        if others.isdisjoint(re.split(r"[/\\]", keys[entry])[:-1]) and (inside or at is not None):
            places[entry] = None if at is None else near[at]
    if missing := [key for key, place in zip(keys, places, strict=True) if place is None]:
        raise InputError(
            f"{table} lists {listed(missing, 20)}, but {root} has no such photo, or several. "
            "If folders reuse names, give each photo's path, or name one folder with dataset.image_folder."
        )
    return [place for place in places if place is not None]


def _split_folders(root: Path) -> list[Path]:
    return sorted(path for path in root.iterdir() if path.is_dir() and SPLIT_NAMES.fullmatch(path.name))


def _tables_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and path.is_file())


def _usual_in(folder: Path) -> list[Path]:
    """At most one. Any other is later named as unused."""
    tables = _tables_in(folder)
    return [path for stem in _STEMS for path in tables if path.stem.lower() == stem][:1]


# MERGED:
# Features with their labels, which are inside their file or beside it.


def of_features(
    path: Path,
    label_file: Path | None,
    known: Sequence[str],
    width: int | None = None,
    chosen: Chosen = NOTHING_CHOSEN,
) -> Examples | None:
    """Nothing, if the rows have no labels. `width` is that of a model which they are for."""
    opened = cache(partial(open_features, path, width=width, aside=chosen.headings))
    labels, left = _in_label_file(label_file, known, chosen, may_be_inside=not path.is_dir())
    is_named = chosen.label_file or bool(chosen.label_column)
    if path.is_dir() and (of_shards := labels_of_shards(path, known, labels, is_named)):
        if left.headings:
            raise InputError(f"No table labels the shards in {path}, so none has {left.headings[0]!r}.")
        return Examples(of_shards, features=opened)
    if labels is None:
        return _labelled_inside(opened(), known, path, chosen)

    if labels.keys and not counts_up(labels.keys):
        labels = _in_order_of(opened(), labels, path)
    features = partial(opened, len(labels.names))
    try:
        beside = features().beside
    except InputError:  # Whoever needs the features will meet the fault.
        return Examples(labels, features=features)
    if labels.keys and counts_up(labels.keys):
        labels = _in_order_of(features(), labels, path)
    if left.split_column or not labels.splits:
        splits, beside = splits_in(beside, known, path, left)
        labels = replace(labels, splits=splits or labels.splits)
    keys = key_column(beside) if labels.keys else None
    others = [each for each in beside if each is not keys and each.cells != labels.splits]
    name_unused_columns(others, labels.names, known, path, chosen)
    return Examples(labels, features=features)


def _in_label_file(
    path: Path | None, known: Sequence[str], chosen: Chosen, may_be_inside: bool
) -> tuple[Listing | None, Chosen]:
    """Its labels, and the named columns that it lacks, which the feature file must then have."""
    if path is None:
        return None, chosen
    columns = list_columns(path, known, chosen)
    lacks_labels = chosen.label_column and not find_column(columns, chosen.label_column, path)
    if may_be_inside and lacks_labels and not chosen.label_file:
        return None, chosen
    if may_be_inside and not find_column(columns, chosen.split_column, path):
        labels = listing_of(columns, known, path, chosen._replace(split_column=None))
        return labels, Chosen(split_column=chosen.split_column)
    return listing_of(columns, known, path, chosen), NOTHING_CHOSEN


def _labelled_inside(
    features: NamedRows, known: Sequence[str], path: Path, chosen: Chosen
) -> Examples | None:
    """The only list that repeats itself needs no heading, as in a saved pair (X, y)."""
    labels = listing_in(features.beside, known, path, chosen)
    repeating = [
        x for x in features.beside if len(set(x.cells)) < len(x.cells) and not holds_splits(x, known)
    ]
    if labels is None and len(repeating) == 1:
        labels = listing_in(features.beside, known, path, chosen, must_be_marked=False)
    return Examples(labels, features=lambda: features) if labels else None


def _in_order_of(features: NamedRows, labels: Listing, path: Path) -> Listing:
    """Where both name their rows, by file or by id, the names pair them."""
    keys = key_column(features.beside)
    places = places_among(keys.cells, labels.keys) if keys else []
    found = [place for place in places if place is not None]
    if keys and len(found) == len(places):
        unpaired = sorted(set(range(len(labels.keys))).difference(found))
        name_unused(labels.path, "label", (labels.keys[place] for place in unpaired))
        return labels.at(found)
    # Row numbers may count from 0 in one file and from 1 in the other, or stand beside file names.
    are_names = keys is not None and not (counts_up(keys.cells) or counts_up(labels.keys))
    if keys and are_names and (found or is_file_name(keys.cells[0])):
        missing = [cell for cell, place in zip(keys.cells, places, strict=True) if place is None]
        raise InputError(f"{labels.path} has no label for the rows {listed(missing, 4)} of {path}.")
    if not counts_up(labels.keys):
        say_once(
            f"{path} does not name its rows as {labels.path} does, so they are paired in order.", warn=True
        )
    return labels


# MERGED:
# Photos with their labels: the names of their folders, or tables.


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


def find_examples(
    files: FolderFiles, known: Sequence[str], use_images: bool, chosen: Chosen = NOTHING_CHOSEN
) -> Examples:
    """Features and photos may differ, so only one is offered: the features, unless `use_images`."""
    examples = _found(files, known, use_images, chosen._replace(label_file="label_file" in files.given))
    if label_file := files.find("label_file"):  # It is used only if the labels came from it.
        del files.used[label_file]
        files.remarked |= {label_file} if examples.photos else set()
    for source in examples.labels.sources or [examples.labels.path]:
        if source.is_file():
            files.used.setdefault(source, "label_file")
    return examples


def _found(files: FolderFiles, known: Sequence[str], use_images: bool, chosen: Chosen) -> Examples:
    label_file, (root, folders) = files.find("label_file"), _photo_folders(files, known)
    feature_file = None if use_images else files.find("feature_file")
    if feature_file and (examples := of_features(feature_file, label_file, known, chosen=chosen)):
        if folders:
            log.warning("The rows are those of %s. To use the photos, name a backbone.", feature_file)
        return examples
    hint = files.hint("dataset.label_file")
    if feature_file:
        fault = f"{feature_file} needs labels.txt beside it, or a column or array named 'label' inside it."
        fault += " Name any other column with dataset.label_column."
        if not folders or "feature_file" in files.given:
            raise InputError(fault + hint)
        log.warning("%s The photos are used instead.", fault)
    if folders:
        return of_photos(folders, root, label_file, known, chosen, files.folder, hint)

    labels = read_listing(label_file, known, chosen) if label_file else None
    has_photos = use_images or any(is_file_name(x.name) and x.suffix != ".npy" for x in files.entries)
    if labels and labels.keys and (has_photos or is_file_name(labels.keys[0])):
        return of_photos([root], root, label_file, known, chosen)
    if not labels and usual_tables(root, root) and find_photos(root):
        return of_photos([root], root, None, known, chosen, hint=hint)
    if labels and not use_images:
        return Examples(labels)
    need = "a backbone needs photos in" if use_images else "it needs features.npy with labels.txt, or"
    hint = files.hint("dataset.image_folder, dataset.label_file or dataset.feature_file")
    raise InputError(
        f"{files.folder} has no images folder; {need} images/<class>/. "
        f"With semantic=clip, the names in classes.txt are enough.{hint}"
    )


def has_no_labels(files: FolderFiles) -> bool:
    """Whether the folder has no labels, no features, and no photo in a folder that could name its class."""
    if files.find("label_file") or files.find("feature_file"):
        return False
    root = files.find("image_folder") or files.folder
    runs = [entry for entry in files.entries if (entry / ".hydra").exists() or entry.name == "outputs"]
    photos = [photo for photo in find_photos(root) if not any(map(photo.is_relative_to, runs))]
    if any(photo.parent != root for photo in photos) or (photos and _has_label_table(root, files.folder)):
        return False
    if photos:
        log.info("%s: %d photos have no class; synczsl predict can classify them.", root, len(photos))
    return True


def _has_label_table(root: Path, home: Path) -> bool:
    """A table of captions is none."""
    with suppress(InputError):
        tables = (list_columns(table, (), NOTHING_CHOSEN) for table in usual_tables(root, home))
        return any(class_column(columns, (), home) or one_hot_columns(columns, ()) for columns in tables)
    return False


def _photo_folders(files: FolderFiles, known: Sequence[str]) -> tuple[Path, list[Path]]:
    """Where the photos' paths begin, and the folders that hold them: images/, or splits, or classes."""
    if images := files.find("image_folder"):
        return images, [images]
    folders = [entry for entry in files.entries if entry.is_dir()]
    splits = [folder for folder in folders if SPLIT_NAMES.fullmatch(folder.name)]
    classes = [folder for folder in folders if count_known([folder.name], known)]
    chosen = classes if len(classes) > max(len(splits), 1) else splits
    files.used |= dict.fromkeys(chosen, "image_folder")
    others = [folder for folder in folders if chosen and folder.name in files.passed_over()]
    if pictured := [each.name for each in others if any(is_file_name(x.name) for x in each.rglob("*"))]:
        log.warning(
            "%s: the photos in %s are left out; it is no split and no class.", files.folder, listed(pictured)
        )
    return files.folder, chosen
