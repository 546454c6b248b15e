"""Pairing samples with their labels: by key where both sides have keys, and else by order or by folder."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

from synczsl.data.findings import Attempt, name_unused, say_once, warn_once
from synczsl.data.names import count_known, is_file_name, listed, name_key
from synczsl.data.photos import find_photos
from synczsl.errors import InputError
from synczsl.inputs.column_roles import NOTHING_CHOSEN, Chosen, Listing, Roles, group_alike, key_column
from synczsl.inputs.discover import split_folders
from synczsl.inputs.feature_files import FeatureFiles, StoredRows, labels_of_shards
from synczsl.inputs.lists import list_columns, listing_of, no_class_column
from synczsl.inputs.row_keys import by_folders, matching_column, places_among, with_folders
from synczsl.io.annotations import find_annotations
from synczsl.io.cell_grid import Column, counts_up
from synczsl.io.guards import near_top
from synczsl.io.headings import SPLIT_NAMES, TEST_NAMES, splits_of
from synczsl.io.json_files import is_json
from synczsl.io.parquet import photo_shards, unpacked
from synczsl.io.table_formats import TABLE_SUFFIXES

_STEMS = ("metadata", "_classes", "labels")  # of tables of photos: Hugging Face's, Roboflow's, and ours


@dataclass(frozen=True)
class Examples:
    """Each row's label, and the photos or the features that the labels fit. There may be neither."""

    labels: Listing
    photos: Sequence[Path] = ()
    features: Callable[[], StoredRows] | None = None


def of_features(
    stored: FeatureFiles, label_file: Path | None, known: Sequence[str], chosen: Chosen = NOTHING_CHOSEN
) -> Examples | None:
    """Stored features with their labels, which are inside their file or beside it.

    Parameters
    ----------
    stored
        The (N, D) features. Once there are labels, a fault in them is kept for whoever needs them.
    label_file
        If there is one, it comes before any labels inside.
    known
        The classes that other files name.
    chosen
        What the user named.

    Returns
    -------
    Examples or None
        N labels in the rows' order; or nothing, if the rows have none.
    """
    path = stored.path
    labels, left = _in_label_file(label_file, stored, known, chosen)
    is_named = chosen.label_file or bool(chosen.label_column)
    if stored.shards and (of_shards := labels_of_shards(stored.shards, known, labels, is_named)):
        if left.headings:
            raise InputError(f"No table labels the shards in {path}, so none has {left.headings[0]!r}.")
        return Examples(of_shards, features=cache(stored.features))
    if labels is None:
        return _labelled_inside(stored.features(), known, path, chosen)

    is_unordered = bool(Attempt(lambda: any(file.rows_by_name for file in stored.files)).value)
    by_key = is_unordered or not counts_up(labels.keys) or (labels.keys and _names_its_rows(stored))
    if by_key:  # The keys say how many of the labels have a row.
        labels = _in_order_of(stored.features(), labels, path, is_unordered)
    features = Attempt(partial(stored.features, len(labels.names)))
    if features.fault:
        return Examples(labels, features=features.get)
    if labels.keys and not by_key:
        labels = _in_order_of(features.get(), labels, path)
    beside = with_folders(features.get().beside, path, known)
    key = matching_column(beside, Column("id", labels.keys))
    roles = Roles(beside, path, known, chosen._replace(key=key))
    if left.split_column or not labels.splits:
        labels = replace(labels, splits=roles.take_splits(left.split_column) or labels.splits)
    if labels.keys:
        roles.take_keys()
    roles.take([column for column in roles.left if column.cells == labels.splits])
    roles.name_unused(labels.names)
    return Examples(labels, features=features.get)


def _names_its_rows(stored: FeatureFiles) -> bool:
    """Whether the features have keys that do more than count them."""
    keys = Attempt(lambda: key_column(stored.features().beside)).value
    return keys is not None and not counts_up(keys.cells)


def _in_label_file(
    path: Path | None, stored: FeatureFiles, known: Sequence[str], chosen: Chosen
) -> tuple[Listing | None, Chosen]:
    """Its labels, and the named columns that it lacks, which the feature file must then have."""
    if path is None:
        return None, chosen
    columns, may_be_inside = list_columns(path, known, chosen), not stored.path.is_dir()
    lacks_labels = chosen.label_column and not Roles(columns, path, known).find(chosen.label_column)
    if may_be_inside and lacks_labels and not chosen.label_file:
        return None, chosen
    is_list, columns = len(columns) == 1, with_folders(columns, path, known)
    unique = [column for column in columns if not (is_list or column.repeats or counts_up(column.cells))]
    ids = {cell for column in unique for cell in column.cells if cell.isdecimal()}
    for file in stored.files if ids else ():
        Attempt(partial(file.set_aside, ids))  # A fault is kept for whoever needs the features.
    has_choice = len(columns) > (1 if is_list or ids else 2)
    if has_choice and (features := Attempt(stored.features).value):
        chosen = chosen._replace(key=matching_column(columns, *features.beside))
        if is_list and not features.beside:  # Its paths are no keys, but each row's label.
            columns = columns[1:]
    if may_be_inside and not Roles(columns, path, known).find(chosen.split_column):
        labels = listing_of(columns, known, path, chosen._replace(split_column=None))
        return labels, Chosen(split_column=chosen.split_column)
    return listing_of(columns, known, path, chosen), NOTHING_CHOSEN


def _labelled_inside(rows: StoredRows, known: Sequence[str], path: Path, chosen: Chosen) -> Examples | None:
    """The only list that repeats itself needs no heading, as in a saved pair (X, y)."""
    roles = Roles(with_folders(rows.beside, path, known), path, known, chosen)
    labels = roles.listing()
    if labels is None and Roles(rows.beside, path, known).count_groupings() == 1:
        labels = roles.listing(must_be_marked=False)
    return Examples(labels, features=lambda: rows) if labels else None


def _in_order_of(features: StoredRows, labels: Listing, path: Path, is_unordered: bool = False) -> Listing:
    """Where both name their rows, by file or by id, the names pair them. `is_unordered` rows need that."""
    keys = matching_column(features.beside, Column("id", labels.keys)) or key_column(features.beside)
    places = places_among(keys.cells, labels.keys) if keys else []
    found = [place for place in places if place is not None]
    if keys and len(found) == len(places):
        unpaired = sorted(set(range(len(labels.keys))).difference(found))
        name_unused(labels.path, "label", (labels.keys[place] for place in unpaired))
        return labels.at(found)
    # Row numbers may count from 0 in one file and from 1 in the other, or stand beside file names.
    are_numbered = counts_up(keys.cells if keys else ()), counts_up(labels.keys)
    is_reordered = 2 * len(found) > len(places) and found != sorted(found)
    are_names = keys and not any(are_numbered) and (found or is_file_name(keys.cells[0]))
    if keys and (is_unordered or is_reordered or are_names):
        missing = [cell for cell, place in zip(keys.cells, places, strict=True) if place is None]
        fix = "Give each row's name beside its class."
        raise InputError(f"{labels.path} has no label for the rows {listed(missing, 4)} of {path}. {fix}")
    if not all(are_numbered):
        finding = f"{path} does not name its rows as {labels.path} does, so they are paired in order."
        warn_once(f"{finding} Name them alike, in a column or in {path.stem}_files.txt.")
    return labels


class PhotoLabels:
    """The photos in `folders`, with the classes and splits that their paths or tables give them.

    Parameters
    ----------
    folders
        Where the photos are, at any depth. If there are none, Parquet files may hold them.
    root
        Where their paths begin, which may then be [<split>/]<class>/….
    known
        The classes that other files name.
    chosen
        What the user named.
    """

    def __init__(
        self, folders: Sequence[Path], root: Path, known: Sequence[str], chosen: Chosen = NOTHING_CHOSEN
    ) -> None:
        self.photos = [photo for x in folders if x.suffix != ".parquet" for photo in find_photos(x)]
        self.shards = [] if self.photos else [shard for x in folders for shard in photo_shards(x)]
        if self.shards:
            root = unpacked(self.shards)
            self.photos = find_photos(root)
        self.root, self.known, self.chosen = root, known, chosen
        if not self.photos:
            raise InputError(f"{root} holds no photos; put each class's photos in {root.name}/<class>/.")
        self.paths = [unicodedata.normalize("NFC", x.relative_to(root).as_posix()) for x in self.photos]
        self.by_folder = by_folders(self.paths, root, known)
        self.is_grouped = self.by_folder.names != by_folders(self.paths, root, ()).names  # as by families
        self.is_test = self.by_folder.is_test

    def examples(self, label_file: Path | None = None, home: Path | None = None, hint: str = "") -> Examples:
        """Without a `label_file`, tables are looked for in the root, its splits, and the data's `home`.

        `hint` ends the message that some photos have no class.
        """
        label_file = None if label_file in self.shards else label_file
        tables = self._given_tables(label_file) if label_file else self._found_tables(home or self.root)
        tables = [table.settled([*self.known, *self.paths]) for table in tables]
        examples = self._as_listed(tables) if tables else self._as_in_folders(hint)
        return examples if any(examples.labels.is_test) else self._with_test_list(examples, home or self.root)

    def _with_test_list(self, examples: Examples, home: Path) -> Examples:
        """Photos are held out by a list of them, such as Food-101's meta/test.txt or Pascal VOC's."""
        labels = examples.labels
        sources = labels.sources or [labels.path]
        lists = near_top(home, ".txt", stem="test") + near_top(home, ".csv", stem="test")
        for file in (file for file in lists if not any(map(file.samefile, sources))):
            for column in Attempt(partial(list_columns, file, self.known)).value or ():
                places = places_among(column.cells, self.paths)
                tests = {self.photos[place] for place in places if place is not None}
                if len(tests) == len(places) and not counts_up(column.cells):
                    splits = ["test" if photo in tests else "train" for photo in examples.photos]
                    return replace(examples, labels=replace(labels, splits=splits, sources=[*sources, file]))
        return examples

    def _as_in_folders(self, hint: str) -> Examples:
        root, names, headings = self.root, self.by_folder.names, self.chosen.headings
        if headings:
            raise InputError(f"No table labels the photos in {root}, so there is no column {headings[0]!r}.")
        kept = [row for row, name in enumerate(names) if name or not self.is_test[row]]
        if loose := [self.photos[row].name for row in kept if not names[row]]:
            fault = f"{root}: no class for {listed(loose, 4)}"
            move = "move each photo into a folder that is named after its class"
            raise InputError(f"{fault}; {move}, or give each file's name and class in labels.csv.{hint}")
        if unlabelled := len(names) - len(kept):
            warn_once(f"{root}: {unlabelled} test photos have no class, and are left out.")
        if self.is_grouped:
            say_once(f"{root}: the classes are inner folders, as {names[0]!r} is in {self.paths[0]}.")
        return Examples(self.by_folder.at(kept), [self.photos[row] for row in kept])

    def _are_classes(self, folders: Sequence[str]) -> bool:
        """Folders inside groups give the classes only where no table does."""
        names = set(folders)
        are_known = not self.known or count_known(names, self.known) == len(names)
        return "" not in names and are_known and not self.is_grouped

    def _given_tables(self, label_file: Path) -> list[Listing]:
        """Nothing, if it names no files, or if the user did not name it and it adds nothing to folders."""
        is_named, folders = self.chosen.label_file or bool(self.chosen.headings), set(self.by_folder.names)
        tables = Attempt(lambda: self._read_tables(self._with_namesakes(label_file)))
        is_unrelated = tables.fault and not is_named and self._are_classes(self.by_folder.names)
        table = Listing(label_file, ()) if is_unrelated else tables.get()[0]
        has_other_classes = count_known(folders, [*self.known, *table.names]) < len(folders)
        if table.keys and (is_named or table.splits or has_other_classes or self.is_grouped):
            return tables.get()
        message = f"{label_file} is passed over; the photos' classes are those of their folders."
        found = [place for place in self._places(table.keys, label_file) if place is not None]
        differing = 0
        if found and len(found) == len(table.keys):  # Otherwise it may list other things than these photos.
            differing = _count_differing(table.names, self.by_folder.at(found).names)
        if differing:
            message += f" It disagrees with them for {differing:,} photos. To use it, set dataset.label_file."
        elif is_named:
            message += " To use it, give each photo's file name beside its class."
        say_once(message, warn=is_named or bool(differing))
        return []

    def _with_namesakes(self, table: Path) -> list[Path]:
        """A table in one split's folder stands for those of its name in the other splits too."""
        folders = split_folders(self.root)
        if not (table.exists() and any(map(table.parent.samefile, folders))):
            return [table]
        return [folder / table.name for folder in folders if (folder / table.name).is_file()]

    def _found_tables(self, home: Path) -> list[Listing]:
        """They count only where the folders leave a photo that could train without a class."""
        files, folders = usual_tables(self.root, home), self.by_folder.names
        training = [name for name, is_test in zip(folders, self.is_test, strict=True) if not is_test]
        splits = splits_of(files, self.root, home)
        has_test_table = any(map(TEST_NAMES.fullmatch, splits.values()))
        if self._are_classes(folders if has_test_table else training) and not self.chosen.headings:
            return []
        attempt = Attempt(lambda: [table for table in self._read_tables(files) if table.keys])
        if all(training) and not self.chosen.headings:  # The tables may be unrelated, and hold captions, say.
            classes = [*self.known, *training]
            if not any(count_known(table.names, classes) for table in attempt.value or ()):
                return []
        tables = attempt.get()
        if self.by_folder.splits or any(file.is_dir() for file in files):
            return tables
        return [replace(x, splits=x.splits or [splits[x.path]] * len(x.names)) for x in tables]

    def _read_tables(self, files: Sequence[Path]) -> list[Listing]:
        """A table may lack classes: it may only give splits, or list unlabelled test photos."""
        columns = {file: list_columns(file, self.known, self.chosen) for file in files}
        photos = Column("file", self.paths)
        chosen = {file: self.chosen._replace(key=matching_column(columns[file], photos)) for file in files}
        tables = [listing_of(columns[x], self.known, x, chosen[x], needs_classes=False) for x in files]
        has_classes = any(self.by_folder.names) or any(any(table.names) for table in tables)
        if files and not has_classes and (len(columns[files[0]]) > 1 or self.chosen.headings):
            raise no_class_column(columns[files[0]], files[0])
        return tables

    def _places(self, keys: Sequence[str], table: Path) -> list[int | None]:
        """Each key's place among the photos. Splits may reuse names, so the table's split comes first."""
        if not keys:
            return []
        folders, split = split_folders(self.root), splits_of([table], self.root)[table]
        inside = [folder.name for folder in folders if table.parent.samefile(folder)]
        splits = inside or [x.name for x in folders if x.name.lower() == split.lower()]
        places = places_among(keys, self.paths)
        if not splits:
            return places
        near = [place for place, path in enumerate(self.paths) if path.partition("/")[0] in splits]
        others = {folder.name for folder in folders}.difference(splits)
        for entry, at in enumerate(places_among(keys, [self.paths[place] for place in near])):
            if others.isdisjoint(re.split(r"[/\\]", keys[entry])[:-1]) and (inside or at is not None):
                places[entry] = None if at is None else near[at]
        return places

    def _entries(self, table: Listing) -> list[tuple[int, str, str]]:
        """The place, the class and the split of each photo that it lists."""
        places = self._places(table.keys, table.path)
        if missing := [key for key, place in zip(table.keys, places, strict=True) if place is None]:
            fault = f"lists {listed(missing, 20)}, but {self.root} has no such photo, or several."
            advice = "give each photo's path, or name one folder with dataset.image_folder."
            raise InputError(f"{table.path} {fault} If folders reuse names, {advice}")
        found = [place for place in places if place is not None]
        in_folders = self.by_folder.at(found)
        names = _class_names(table, in_folders.names, self.known)
        return list(zip(found, names, table.splits or in_folders.splits or [""] * len(found), strict=True))

    def _as_listed(self, tables: Sequence[Listing]) -> Examples:
        """In the photos' order, so that the tables' does not matter."""
        sources = [table.path for table in tables]
        where = " with ".join(map(str, sources))
        entries = [entry for table in tables for entry in self._entries(table)]
        counts = Counter(place for place, _, _ in entries)
        if repeated := [self.paths[place] for place, count in counts.items() if count > 1]:
            raise InputError(f"{where} lists {listed(repeated)} twice. A photo has one class.")
        labelled = {place: (name, split) for place, name, split in sorted(entries) if name}
        if unlisted := [path for place, path in enumerate(self.paths) if place not in labelled]:
            warn_once(f"{where} has no label for {listed(unlisted, 4)}; they are left out.")
        names, splits = [name for name, _ in labelled.values()], [split for _, split in labelled.values()]
        labels = Listing(sources[0], names, splits=splits if any(splits) else (), sources=sources)
        return Examples(labels, [self.photos[place] for place in labelled])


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
        warn_once(f"{table.path} disagrees with the folders for {differing:,} photos, and is used.")
    return table.names


def _count_differing(names: Sequence[str], folders: Sequence[str]) -> int:
    """None differ where the folders are named after something else than the table's classes."""
    if not count_known(names, folders):
        return 0
    return sum(name_key(folder) not in ("", name_key(x)) for x, folder in zip(names, folders, strict=True))


def usual_tables(root: Path, home: Path) -> list[Path]:
    """Those in each split's folder; or else one in `root` or `home`; or else `train.csv`, or annotations."""
    in_splits = [table for folder in split_folders(root) for table in _usual_in(folder)]
    of_splits = [path for path in _tables_in(home) if SPLIT_NAMES.fullmatch(path.stem)]
    if tables := in_splits or _usual_in(root) or _usual_in(home):
        return tables
    annotations = find_annotations(home)
    others = [path for path in of_splits if path.stem.lower() != "unseen"]
    is_coco = all(map(is_json, others)) and any(path in annotations for path in others)
    return annotations if annotations and (is_coco or not others) else of_splits


def _tables_in(folder: Path) -> list[Path]:
    return sorted(x for x in folder.iterdir() if x.suffix.lower() in TABLE_SUFFIXES and x.is_file())


def _usual_in(folder: Path) -> list[Path]:
    """At most one. Any other is later named as unused."""
    tables = _tables_in(folder)
    return [path for stem in _STEMS for path in tables if path.stem.lower() == stem][:1]
