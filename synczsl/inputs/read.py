"""The parts of a user's folder, each read once and by itself, with names as its file spells them."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

from synczsl.data.findings import Attempt, say_once, warn_once
from synczsl.data.names import count_known, is_file_name, listed, name_key
from synczsl.data.photos import find_photos
from synczsl.errors import InputError
from synczsl.inputs.attribute_tables import Matrix, names_in_table
from synczsl.inputs.class_columns import possible_names
from synczsl.inputs.class_files import classes_in, column_names, find_list, in_order, list_path
from synczsl.inputs.class_matrix import default_matrix, read_matrix
from synczsl.inputs.column_roles import NOTHING_CHOSEN, Chosen, Listing, class_column, one_hot_columns
from synczsl.inputs.discover import USUAL_NAMES, FolderFiles, split_folders
from synczsl.inputs.feature_files import FeatureFiles
from synczsl.inputs.join import Examples, PhotoLabels, of_features, usual_tables
from synczsl.inputs.lists import class_columns, list_columns, read_listing
from synczsl.io.containers import Container, file_of, is_container, split_variable, with_variable
from synczsl.io.guards import refuse_archive
from synczsl.io.headings import split_named_by
from synczsl.io.parquet import photo_shards

T = TypeVar("T")


def _part(read: Callable[[Any], T]) -> "cached_property[Attempt[T]]":
    """A property that reads a part when it is first needed, and keeps its `Attempt`."""
    return cached_property(lambda self: Attempt(partial(read, self)))


class FolderParts:
    """A folder's parts, each as an `Attempt`. The arguments are those of `datasets.folder.load_folder`.

    One part may help to read another, as the described names tell the column of labels. It then gives
    what `value` it has, so that its fault is reported once, and keeps no other part from being read.

    The labels are read first, knowing only all that the classes' files may call a class. Those files are
    then read knowing the labels, which show their column of names.
    """

    def __init__(
        self,
        path: Path | str | None,
        use_images: bool = False,
        described_in: str | None = None,
        names_suffice: bool = False,
        label_column: object = None,
        split_column: object = None,
        variable: object = None,
        **files: object,
    ) -> None:
        if path is None or path == "" or isinstance(path, list | dict | bool):
            raise InputError("dataset=folder needs one folder: add dataset.path=FOLDER.")
        if unknown := files.keys() - USUAL_NAMES.keys():
            raise InputError(f"dataset.{min(unknown)} is not a setting; there are {', '.join(USUAL_NAMES)}.")
        self.files = FolderFiles(Path(str(path)).expanduser(), files)
        self.names_suffice = names_suffice
        self.described_in = None if described_in is None else self._located(Path(str(described_in)))
        self.chosen = Chosen(_heading(label_column, "label_column"), _heading(split_column, "split_column"))
        self.variable = variable  # `semantic.variable`
        self.samples = FolderSamples(self.files, use_images, self.chosen)

    def _located(self, path: Path) -> Path:
        """As `train` finds `semantic.path`: in the working folder, or else in the data's."""
        path, inside = path.expanduser(), self.files.folder / path
        is_inside = file_of(inside).exists() and not file_of(path).exists()
        path = inside if is_inside else path
        self.files.used[file_of(path)] = "described_in"
        return path

    @_part
    def matrix(self) -> Matrix | None:
        """The attributes."""
        path = self.files.find("attribute_file")
        if path is None:
            return None
        if not is_container(file_of(path)):
            return read_matrix(path, self.class_list.get(), known=self.used_names)
        named = self.described_in or path
        if is_container(path) and file_of(named).resolve() == path.resolve():
            named = with_variable(named, self.variable)
            if split_variable(named)[1]:  # The semantic keys choose among this file's matrices.
                return default_matrix(Container(path)) or read_matrix(named)
        return read_matrix(path)

    @_part
    def class_list(self) -> Listing | None:
        """In a file of its own, or else in the feature file, whose faults are for `examples` to report."""
        known = [*self.used_names, *self._names_in_descriptions]
        beside, inside = find_list(self.files, "class_file", known), Attempt(self.samples.class_list).value
        if beside and inside and list(map(name_key, in_order(beside))) != list(map(name_key, inside.names)):
            advice = "The first is used; remove it if the labels count the second."
            warn_once(f"{beside.path} and {inside.path} list the classes differently. {advice}")
        return beside or inside

    @_part
    def column_list(self) -> list[str]:
        return column_names(self.files)

    @_part
    def otherwise_described(self) -> Sequence[str]:
        """The classes in a table of texts or of class vectors."""
        return self._other_classes(self.used_names)

    def _other_classes(self, known: Sequence[str] | None) -> Sequence[str]:
        path = self.described_in or (None if self.variable else self.files.prose) or self.files.vectors
        return classes_in(with_variable(path, self.variable), known) if path else []

    @_part
    def examples(self) -> Examples:
        if self.names_suffice and self.samples.has_no_labels:
            return Examples(Listing(self.files.folder, []))
        examples = self.samples.examples(self.described_names)
        if not examples.labels.names:
            raise InputError(f"{examples.labels.path} names no class; write one name per line.")
        return examples

    @_part
    def unseen_list(self) -> Listing | None:
        """A list of all classes, each marked as seen or unseen, holds out only the latter."""
        path = self.files.find("unseen_file")
        known = [*self._listed_names(self.labelled_names), *self._names_in_descriptions]
        listing = read_listing(path, known or self.labelled_names) if path else None
        if listing is None or not listing.names:
            return None
        if listing.path.suffix == ".csv" and listing.names[0] == "0" and not listing.keys:
            raise InputError(f"{path}: its first line, 0, could be a class or a heading. Head it 'class'.")
        marked = [place for place, is_test in enumerate(listing.is_test) if is_test]
        if len(marked) in (0, len(listing.names)):
            return listing
        if count_known(self.labelled_names, [*listing.names, *listing.keys]) == len(self.labelled_names):
            return listing.at(marked)
        warn_once(f"{listing.path}: all its classes are held out, whatever their split.")
        return listing

    @cached_property
    def described_names(self) -> list[str]:
        """All that a label may be."""
        return [*self._listed_names(()), *self._names_in_descriptions]

    def _listed_names(self, known: Sequence[str]) -> list[str]:
        path = Attempt(lambda: list_path(self.files, "class_file")).value
        if path and (columns := Attempt(lambda: class_columns(path, known)).value):
            return [*possible_names(columns), *columns[0].distinct]
        inside = Attempt(self.samples.class_list).value
        return [*inside.names, *inside.keys] if inside else []

    @cached_property
    def _names_in_descriptions(self) -> Sequence[str]:
        path = Attempt(lambda: self.files.find("attribute_file")).value
        if path and is_container(file_of(path)):
            return [*self.matrix.value.rows, *self.matrix.value.columns] if self.matrix.value else []
        return Attempt(lambda: names_in_table(path) if path else self._other_classes(None)).value or []

    @cached_property
    def labelled_names(self) -> list[str]:
        return list(dict.fromkeys(self.examples.value.labels.names)) if self.examples.value else []

    @property
    def held_out_names(self) -> Sequence[str]:
        return self.unseen_list.value.names if self.unseen_list.value else []

    @property
    def used_names(self) -> list[str]:
        return [*self.labelled_names, *self.held_out_names]


def _heading(value: object, key: str) -> str | None:
    if value is not None and (value == "" or not isinstance(value, str | int)):
        raise InputError(f"dataset.{key} must be the name of one column, not {value!r}.")
    return None if value is None else str(value)


class FolderSamples:
    """A folder's labelled rows. Features and photos may differ, so only one is offered.

    That is the stored features, unless the caller wants to `use_images`.
    """

    def __init__(self, files: FolderFiles, use_images: bool, chosen: Chosen = NOTHING_CHOSEN) -> None:
        self.files, self.use_images = files, use_images
        self.chosen = chosen._replace(label_file="label_file" in files.given)

    @cached_property
    def stored(self) -> FeatureFiles | None:
        paths = [] if self.use_images else self.files.find_features()
        return FeatureFiles(paths, aside=self.chosen.headings) if paths else None

    def class_list(self) -> Listing | None:
        return self.stored.class_list() if self.stored else None

    def examples(self, known: Sequence[str]) -> Examples:
        """`known` are the classes that other files name."""
        files, label_file = self.files, self.files.find("label_file")
        examples = self._joined(label_file, known)
        for file in self.stored.files if self.stored else ():
            files.used |= dict.fromkeys(file.key_lists, "feature_file")
        if label_file:  # It is used only if the labels came from it.
            del files.used[label_file]
            if examples.photos:
                files.remarked.add(label_file)
        for source in examples.labels.sources or [examples.labels.path]:
            if source.exists() and source != files.folder:
                files.used.setdefault(source, "label_file")
        return examples

    def _joined(self, label_file: Path | None, known: Sequence[str]) -> Examples:
        files, chosen = self.files, self.chosen
        root, folders = self._photo_folders(known)
        stored = self.stored
        if stored and (examples := of_features(stored, label_file, known, chosen)):
            if folders:
                warn_once(f"The rows are those of {stored.path}. To use the photos, name a backbone.")
            return examples
        hint = files.hint("dataset.label_file")
        if stored:
            fault = f"{stored.path} needs labels.txt beside it, or a column or array named 'label' inside it."
            fault += " Name any other column with dataset.label_column."
            if not folders or "feature_file" in files.given:
                raise InputError(fault + hint)
            warn_once(f"{fault} The photos are used instead.")
        if folders:
            photos = PhotoLabels(folders, root, known, chosen)
            files.remarked.update(photos.shards)
            return photos.examples(label_file, files.folder, hint)

        labels = read_listing(label_file, known, chosen) if label_file else None
        has_photos = self.use_images or any(photo.parent == root for photo in self._loose_photos)
        lists_photos = labels and labels.keys and (has_photos or is_file_name(labels.keys[0]))
        if lists_photos or (not labels and self._loose_photos and usual_tables(root, root)):
            return PhotoLabels([root], root, known, chosen).examples(label_file, hint=hint)
        if labels and not self.use_images:
            return Examples(labels)
        for entry in files.entries:
            refuse_archive(entry, f" of its own in {files.folder / 'images'}, and any other archive likewise")
        either = "it needs features.npy with labels.txt, or"
        need = "a backbone needs photos in" if self.use_images else either
        hint = files.hint("dataset.image_folder, dataset.label_file or dataset.feature_file")
        advice = "With semantic=clip, the names in classes.txt are enough."
        raise InputError(f"{files.folder} has no images folder; {need} images/<class>/. {advice}{hint}")

    def _photo_folders(self, known: Sequence[str]) -> tuple[Path, list[Path]]:
        """Where the photos' paths begin, and what holds them: images/, splits, classes or Parquet files."""
        files = self.files
        if images := files.find("image_folder"):
            return images, [images]
        folders = [entry for entry in files.entries if entry.is_dir()]
        listed_splits = [x for x in folders if split_named_by(x.name) and x.with_suffix(".json").is_file()]
        splits = sorted({*split_folders(files.folder), *listed_splits})  # iNaturalist has train_mini.
        classes = [folder for folder in folders if count_known([folder.name], known)]
        chosen = classes if len(classes) > max(len(splits), 1) else splits
        if not (chosen or self.stored or self._loose_photos):
            chosen = photo_shards(files.folder)
        files.used |= dict.fromkeys(chosen, "image_folder")
        others = [folder for folder in folders if chosen and folder.name in files.passed_over()]
        if pictured := [each.name for each in others if any(is_file_name(x.name) for x in each.rglob("*"))]:
            left_out = f"{files.folder}: the photos in {listed(pictured)} are left out"
            warn_once(f"{left_out}; it is no split and no class.")
        return files.folder, chosen

    @cached_property
    def _loose_photos(self) -> list[Path]:
        """Those that are files, without the figures of runs."""
        root = self.files.find("image_folder") or self.files.folder
        runs = [x for x in self.files.entries if (x / ".hydra").exists() or x.name == "outputs"]
        photos = find_photos(root) if root.is_dir() else []
        return [photo for photo in photos if not any(map(photo.is_relative_to, runs))]

    @cached_property
    def has_no_labels(self) -> bool:
        """Whether there are no labels, no features, and no photo in a folder that could name its class."""
        files = self.files
        if files.find("label_file") or files.find("feature_file"):
            return False
        root = files.find("image_folder") or files.folder
        photos = self._loose_photos
        if not photos:
            return not Attempt(partial(photo_shards, root)).value
        if any(photo.parent != root for photo in photos):
            return False
        if Attempt(lambda: self._has_label_table(root)).value:  # A table with a fault may be unrelated.
            return False
        say_once(f"{root}: {len(photos)} photos have no class; synczsl predict can classify them.")
        return True

    def _has_label_table(self, root: Path) -> bool:
        """A table of captions is none."""
        tables = (list_columns(table, ()) for table in usual_tables(root, self.files.folder))
        return any(class_column(columns, (), root) or one_hot_columns(columns, ()) for columns in tables)
