"""A user's own data: class descriptions, the unseen classes, and photos or features with their labels."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.data.findings import say_once, warn_once
from synczsl.data.names import count_known, find_names, listed, match_one_to_one, spelling, unknown_names
from synczsl.data.photos import PhotoFiles
from synczsl.data.task import select_descriptions
from synczsl.datasets.xlsa17 import holds_xlsa17, load_xlsa17_folder
from synczsl.errors import InputError
from synczsl.inputs.attribute_tables import Matrix
from synczsl.inputs.class_files import as_numbers, by_name, in_order, row_names, told_apart, with_ids
from synczsl.inputs.class_matrix import as_descriptions
from synczsl.inputs.column_roles import Listing
from synczsl.inputs.join import Examples
from synczsl.inputs.read import FolderParts
from synczsl.io.cell_grid import is_word


def load_folder(
    path: Path | str | None,
    use_images: bool = False,
    described_in: str | None = None,
    names_suffice: bool = False,
    **files: object,
) -> Dataset:
    """The data set in a folder, as docs/file-formats.md describes it.

    Parameters
    ----------
    path
        The folder.
    use_images
        Whether to take the photos even where there are stored features.
    described_in
        `semantic.path`: another file of descriptions, which may name the classes.
    names_suffice
        Whether the folder needs no labelled sample, as with CLIP.
    **files
        Parts with unusual names, by the keys of `inputs.discover.USUAL_NAMES`. Also `label_column` and
        `split_column`, each the name of a column or of a variable, and `variable`, for `semantic.variable`.
        `feature_file` may be a list, whose files are joined side by side.

    Returns
    -------
    Dataset
        With (N,) labels, and (N, D) stored features or N photos.
    """
    return Folder(FolderParts(path, use_images, described_in, names_suffice, **files)).dataset


class Folder:
    """The `parts`, joined by their classes' names. Each property is a step, and `dataset` takes them all."""

    def __init__(self, parts: FolderParts) -> None:
        self.parts, self.files = parts, parts.files

    @property
    def matrix(self) -> Matrix | None:
        return self.parts.matrix.get()

    @property
    def examples(self) -> Examples:
        return self.parts.examples.get()

    @property
    def unseen_list(self) -> Listing | None:
        return self.parts.unseen_list.get()

    @cached_property
    def is_xlsa17(self) -> bool:
        return holds_xlsa17(self.files.folder) and not (self.files.given or self.files.find("unseen_file"))

    @property
    def _all_names(self) -> list[str]:
        return [*self.parts.described_names, *self.parts.used_names]

    @cached_property
    def class_list(self) -> Listing | None:
        """With the ids that the other files use for its names."""
        class_list = self.parts.class_list.get()
        if class_list is None:
            return None
        class_list = class_list.settled(self._all_names)
        if self.matrix and count_known(self.parts.labelled_names, self.matrix.rows):
            return class_list  # The labels are the table's names, and no places in a list.
        if self.matrix and as_numbers(self.matrix.rows):
            class_list = with_ids(class_list, self.matrix.rows, ())
        return with_ids(class_list, self.parts.labelled_names, self.parts.held_out_names)

    @cached_property
    def attributes(self) -> Descriptions | None:
        """Their values count only if `matrix` has no fault."""
        if self.matrix is None:
            return None
        classes = row_names(self.class_list, self.parts.used_names)
        described = as_descriptions(self.matrix, self.parts.used_names, classes, self.parts.column_list.get())
        return replace(described, classes=by_name(described.classes, self.class_list))

    def _joined(self, listing: Listing | None) -> list[str]:
        """Its names, decoded, and with ids replaced."""
        if listing is None:
            return []
        described = self.attributes.classes if self.attributes else ()
        known = [*self._all_names, *in_order(self.class_list), *described]
        return by_name(listing.settled(known).names, self.class_list)

    @cached_property
    def label_names(self) -> list[str]:
        return self._joined(self.examples.labels)

    @cached_property
    def unseen_names(self) -> list[str]:
        return self._joined(self.unseen_list)

    @cached_property
    def classes(self) -> Sequence[str]:
        """With no table to list them, they are those with rows, and the unseen."""
        if self.attributes:
            return self.attributes.classes
        pictured = list(dict.fromkeys(self.label_names))
        spellings: dict[str, str] = {}
        for name in pictured:
            first = spellings.setdefault(spelling(name), name)
            if first != name:
                source = self.examples.labels.path
                raise InputError(f"{source}: {listed([first, name])} are one class; spell it one way.")
        classes = pictured
        for names in self._lists_of_classes(has_rows=bool(pictured)):
            found = find_names(names, classes, str(self.files.folder))
            classes = [*classes, *{spelling(name): name for name in names if name not in found}.values()]
        if not classes:
            raise InputError(f"{self.files.folder} names no class. List them in classes.txt, one a line.")
        return sorted(classes)

    def _lists_of_classes(self, has_rows: bool) -> list[list[str]]:
        """The lists that add classes with no rows. If names suffice, a class need not be in every list."""
        if self.unseen_names and has_rows:
            return [self.unseen_names]
        described = by_name(self.parts.otherwise_described.get(), self.class_list)
        listed_names = list(in_order(self.class_list))
        if self.parts.names_suffice:
            return [listed_names, self.unseen_names, described]
        return [described or listed_names]

    def _places(self, names: Sequence[str], where: Path) -> np.ndarray:
        what = f"class of {self.matrix.path.name}" if self.matrix else "class"
        if as_numbers(names) and not count_known(names, self.classes):
            raise InputError(
                f"{where} holds numbers, and no file says which class each stands for. Write names such as "
                f"{listed(self.classes[:1])} in it, or number the names in classes.txt."
                + self.files.hint("dataset.class_file")
            )
        return match_one_to_one(names, self.classes, str(where), what)

    @cached_property
    def labels(self) -> np.ndarray:
        pictured = list(dict.fromkeys(self.label_names))
        index = dict(zip(pictured, self._places(pictured, self.examples.labels.path).tolist(), strict=True))
        return np.array([index[name] for name in self.label_names], dtype=np.int64)

    @cached_property
    def _is_test(self) -> np.ndarray:
        return np.array(self.examples.labels.is_test, dtype=bool)

    @cached_property
    def unseen(self) -> np.ndarray:
        """Those listed; or with no list, the described classes that have nothing to train on."""
        if self.parts.names_suffice and not self.label_names:
            return np.arange(len(self.classes))
        if self.unseen_list:
            if count_known(filter(is_word, self.unseen_list.keys), self.classes):
                raise InputError(f"{self.unseen_list.path} has several classes on a line. Give each its own.")
            return self._places(self.unseen_names, self.unseen_list.path)
        unseen = np.setdiff1d(range(len(self.classes)), self.labels[~self._is_test])
        if len(unseen):
            names = listed(self.classes[index] for index in unseen)
            say_once(f"No list names the unseen classes, so they are those with no training rows: {names}.")
        else:
            later = "Describe new ones later, with synczsl predict --classes."
            warn_once(f"No class is unseen. {later}{self.files.hint('dataset.unseen_file')}")
        return unseen

    @cached_property
    def dataset(self) -> Dataset:
        if self.is_xlsa17:
            return load_xlsa17_folder(self.files.folder)
        self.check_attributes()
        self.check_split()
        is_seen_test = self._is_test & ~np.isin(self.labels, self.unseen)
        if is_seen_test.any():
            count = is_seen_test.sum()
            say_once(f"{count} samples of seen classes are marked for testing, and do not train.")
        photos, kept = self.examples.photos, np.union1d(self.labels, self.unseen).astype(np.int64)
        classes = [self.classes[index] for index in kept]
        attributes = self.attributes and select_descriptions(self.attributes, classes, str(self.files.folder))
        dataset = Dataset(
            name=self.files.folder.resolve().name,
            classes=classes,
            labels=np.searchsorted(kept, self.labels),
            unseen=np.searchsorted(kept, self.unseen),
            attributes=attributes,
            word_vectors=self.files.vectors,
            prose=self.files.prose,
            stored_features=self.examples.features,
            images=partial(PhotoFiles, photos) if photos else None,
            train_rows=np.flatnonzero(~self._is_test) if is_seen_test.any() else None,
            test_seen_rows=np.flatnonzero(is_seen_test) if is_seen_test.any() else None,
            ids=self._ids(classes),
            passed_over=self.files.passed_over(),
        )
        self._warn_of_unmatched(classes)
        self._warn_of_class_splits()
        self.files.name_unused()
        return dataset

    def _warn_of_unmatched(self, used: Sequence[str]) -> None:
        """Name the classes that take no part, and the labels that a list lacks, as `unsorted` may be."""
        in_list = told_apart(self.class_list).names if self.class_list else ()
        for source, names in ((self.matrix, self.classes), (self.class_list, in_list)):
            if source and (idle := unknown_names(names, used)):
                advice = "To predict such a class, list it as unseen."
                warn_once(f"{source.path}: left out, for lack of samples: {listed(idle)}. {advice}")
        if self.class_list and (unlisted := unknown_names(self.label_names, [*in_list, *self.unseen_names])):
            advice = "List each that is a class, and remove the samples of any other."
            warn_once(f"{self.class_list.path} does not list the labels {listed(unlisted)}. {advice}")

    def _warn_of_class_splits(self) -> None:
        """The list of classes may mark the unseen ones, but only `unseen_file` holds them out."""
        if self.class_list is None:
            return
        marked = list(compress(self.class_list.names, self.class_list.is_test))
        unseen = [self.classes[index] for index in self.unseen]
        if marked and (unknown_names(marked, unseen) or unknown_names(unseen, marked)):
            path = self.class_list.path
            advice = f"To use those, set dataset.unseen_file={path.name}."
            warn_once(f"{path} marks other classes as unseen. {advice}")

    def _ids(self, classes: Sequence[str]) -> list[str]:
        class_list = self.class_list
        ids = dict(zip(class_list.names, class_list.keys, strict=False)) if class_list else {}
        return [ids[name] for name in classes] if ids.keys() >= set(classes) else []

    def check_attributes(self) -> None:
        if self.matrix and self.matrix.fault:
            raise InputError(self.matrix.fault)

    def check_split(self) -> None:
        pictured, unseen = set(self.labels.tolist()), set(self.unseen.tolist())
        source = self.examples.labels.path
        if not pictured:
            return
        if not (pictured - unseen or self.parts.names_suffice):
            where = self.unseen_list.path if self.unseen_list else source
            raise InputError(f"{where} holds out every class, which leaves none to train on.")
        if self.unseen_list is None:
            return
        if absent := [self.classes[index] for index in sorted(unseen - pictured)]:
            # With no table to hold it to, a misspelt name looks just like this, and leaves its class seen.
            is_expected = self.attributes is not None and unseen.isdisjoint(pictured)
            message = f"{source} has nothing for the unseen classes {listed(absent)}; they are not tested."
            say_once(message, warn=not is_expected)
