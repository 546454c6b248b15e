"""The files of a user's folder, each read by itself, with names as that file spells them."""

from contextlib import suppress
from functools import cached_property
from pathlib import Path

from synczsl.data.findings import muted, say_once
from synczsl.data.names import count_known
from synczsl.errors import InputError
from synczsl.inputs.attribute_tables import Matrix
from synczsl.inputs.class_files import classes_in, find_list, list_inside
from synczsl.inputs.class_matrix import read_matrix
from synczsl.inputs.column_roles import TEST_NAMES, Chosen
from synczsl.inputs.discover import USUAL_NAMES, FolderFiles
from synczsl.inputs.join import Examples, find_examples, has_no_labels
from synczsl.inputs.lists import Listing, read_listing
from synczsl.io.containers import file_of, is_container, split_variable, with_variable


class FolderParts:
    """Each part is read when it is first needed. A fault in one keeps no other from being read."""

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
        self.use_images, self.names_suffice = use_images, names_suffice
        self.described_in = None if described_in is None else self._located(Path(str(described_in)))
        self.chosen = Chosen(_heading(label_column, "label_column"), _heading(split_column, "split_column"))
        self.variable = variable  # `semantic.variable`

    def _located(self, path: Path) -> Path:
        """As `train` finds `semantic.path`: in the working folder, or else in the data's."""
        path, inside = path.expanduser(), self.files.folder / path
        is_inside = file_of(inside).exists() and not file_of(path).exists()
        path = inside if is_inside else path
        self.files.used[file_of(path)] = "described_in"
        return path

    @cached_property
    def matrix(self) -> Matrix | None:
        path = self.files.find("attribute_file")
        if path is None:
            return None
        named = self.described_in or path
        if is_container(path) and file_of(named).resolve() == path.resolve():
            named = with_variable(named, self.variable)
            if split_variable(named)[1]:  # The semantic keys choose among this file's matrices.
                with muted(), suppress(InputError):
                    return read_matrix(path, self.plain_class_list)
                path = named
        return read_matrix(path, self.plain_class_list)

    @cached_property
    def plain_class_list(self) -> Listing | None:
        class_list = find_list(self.files, "class_file")
        with suppress(InputError):  # Several feature files are for `examples` to refuse.
            return class_list or (None if self.use_images else list_inside(self.files.find("feature_file")))
        return None

    @cached_property
    def described_names(self) -> list[str]:
        """All that a label may be. A fault in the descriptions is not the labels' to report."""
        names: list[str] = []
        if class_list := self.plain_class_list:
            names += [*class_list.names, *class_list.keys]
        with suppress(InputError):
            names += [*self.matrix.rows, *self.matrix.columns] if self.matrix else self.otherwise_described
        return names

    @cached_property
    def otherwise_described(self) -> list[str]:
        """The classes in a table of texts or of class vectors."""
        path = self.described_in or (None if self.variable else self.files.prose) or self.files.vectors
        return classes_in(with_variable(path, self.variable)) if path else []

    @cached_property
    def examples(self) -> Examples:
        if self.names_suffice and has_no_labels(self.files):
            return Examples(Listing(self.files.folder, []))
        examples = find_examples(self.files, self.described_names, self.use_images, self.chosen)
        if not examples.labels.names:
            raise InputError(f"{examples.labels.path} names no class; write one name per line.")
        return examples

    @cached_property
    def labelled_names(self) -> list[str]:
        with suppress(InputError):
            return list(dict.fromkeys(self.examples.labels.names))
        return []

    @cached_property
    def unseen_list(self) -> Listing | None:
        path = self.files.find("unseen_file")
        listing = read_listing(path, self.described_names or self.labelled_names) if path else None
        if listing is None or not listing.names:
            return None
        if listing.path.suffix == ".csv" and listing.names[0] == "0" and not listing.keys:
            raise InputError(f"{path}: its first line, 0, could be a class or a heading. Head it 'class'.")
        return self._without_seen(listing)

    def _without_seen(self, listing: Listing) -> Listing:
        """A list of all classes, each marked as seen or unseen, holds out only the latter."""
        marked = [place for place, split in enumerate(listing.splits) if TEST_NAMES.fullmatch(split)]
        if len(marked) in (0, len(listing.names)):
            return listing
        labelled = self.labelled_names
        if count_known(labelled, [*listing.names, *listing.keys]) == len(labelled):
            return listing.at(marked)
        say_once(f"{listing.path}: all its classes are held out, whatever their split.", warn=True)
        return listing

    @cached_property
    def held_out_names(self) -> list[str]:
        with suppress(InputError):
            return list(self.unseen_list.names) if self.unseen_list else []
        return []


def _heading(value: object, key: str) -> str | None:
    if value is not None and (value == "" or not isinstance(value, str | int)):
        raise InputError(f"dataset.{key} must be the name of one column, not {value!r}.")
    return None if value is None else str(value)
