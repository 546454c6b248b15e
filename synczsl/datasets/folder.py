"""A user's own data: class descriptions, the unseen classes, and photos or features with their labels."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.data.names import count_known, find_names, listed, match_one_to_one, name_key, spelling
from synczsl.data.photos import PhotoFiles
from synczsl.datasets.xlsa17 import holds_xlsa17, load_xlsa17_folder
from synczsl.errors import InputError
from synczsl.inputs.class_files import as_numbers, by_name, column_names, in_order, row_names, with_ids
from synczsl.inputs.class_matrix import as_descriptions
from synczsl.inputs.column_roles import TEST_NAMES
from synczsl.inputs.lists import Listing
from synczsl.inputs.read import FolderParts
from synczsl.io.cell_grid import is_word

log = logging.getLogger(__name__)


def load_folder(
    path: Path | str | None,
    use_images: bool = False,
    described_in: str | None = None,
    names_suffice: bool = False,
    **files: object,
) -> Dataset:
    """The data set in `path`. `files` name its parts, by the keys of `USUAL_NAMES`.

    They may also hold `label_column` and `split_column`, each the name of a column or of a variable.
    `use_images` takes the photos even where there are stored features. `described_in` is `semantic.path`.
    If `names_suffice`, as with CLIP, the folder needs no labelled sample.
    """
    return Folder(path, use_images, described_in, names_suffice, **files).dataset


class Folder(FolderParts):
    """The parts, joined by their names. Each property is one step, so that `synczsl check` can try all."""

    @cached_property
    def is_xlsa17(self) -> bool:
        return holds_xlsa17(self.files.folder) and not (self.files.given or self.files.find("unseen_file"))

    @cached_property
    def class_list(self) -> Listing | None:
        """With the ids that the other files use for its names."""
        if self.plain_class_list is None:
            return None
        elsewhere = [*self.described_names, *self.labelled_names, *self.held_out_names]
        class_list = self.plain_class_list.settled(elsewhere)
        if self.matrix and count_known(self.labelled_names, self.matrix.rows):
            return class_list  # The labels are the table's names, and no places in a list.
        if self.matrix and as_numbers(self.matrix.rows):
            class_list = with_ids(class_list, self.matrix.rows, ())
        return with_ids(class_list, self.labelled_names, self.held_out_names)

    @cached_property
    def attributes(self) -> Descriptions | None:
        """Their values count only if `matrix` has no fault."""
        if self.matrix is None:
            return None
        elsewhere = [*self.labelled_names, *self.held_out_names]
        classes = row_names(self.class_list, elsewhere)
        described = as_descriptions(self.matrix, elsewhere, classes, column_names(self.files))
        return replace(described, classes=by_name(described.classes, self.class_list))

    def _joined(self, listing: Listing | None) -> list[str]:
        """Its names, decoded, and with ids replaced."""
        if listing is None:
            return []
        known = [*self.described_names, *self.labelled_names, *self.held_out_names]
        known += [*in_order(self.class_list), *(self.attributes.classes if self.attributes else ())]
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
            if (first := spellings.setdefault(spelling(name), name)) != name:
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
        described = by_name(self.otherwise_described, self.class_list)
        listed_names = list(in_order(self.class_list))
        if self.names_suffice:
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
        splits = self.examples.labels.splits or [""] * len(self.labels)
        return np.array([bool(TEST_NAMES.fullmatch(split)) for split in splits], dtype=bool)

    @cached_property
    def unseen(self) -> np.ndarray:
        """Those listed; or with no list, the described classes that have nothing to train on."""
        if self.names_suffice and not self.label_names:
            return np.arange(len(self.classes))
        if self.unseen_list:
            if count_known(filter(is_word, self.unseen_list.keys), self.classes):
                raise InputError(f"{self.unseen_list.path} has several classes on a line. Give each its own.")
            return self._places(self.unseen_names, self.unseen_list.path)
        unseen = np.setdiff1d(range(len(self.classes)), self.labels[~self._is_test])
        if len(unseen):
            names = listed(self.classes[index] for index in unseen)
            log.info("No list names the unseen classes, so they are those with no training rows: %s.", names)
        else:
            later = "Describe new ones later, with synczsl predict --classes."
            log.warning("No class is unseen. %s%s", later, self.files.hint("dataset.unseen_file"))
        return unseen

    @cached_property
    def dataset(self) -> Dataset:
        if self.is_xlsa17:
            return load_xlsa17_folder(self.files.folder)
        if self.matrix and self.matrix.fault:
            raise InputError(self.matrix.fault)
        self.check_split()
        is_seen_test = self._is_test & ~np.isin(self.labels, self.unseen)
        if is_seen_test.any():
            log.info(
                "%d samples of seen classes are marked for testing, and do not train.", is_seen_test.sum()
            )
        photos = self.examples.photos
        dataset = Dataset(
            name=self.files.folder.resolve().name,
            classes=self.classes,
            labels=self.labels,
            unseen=self.unseen,
            attributes=self.attributes,
            word_vectors=self.files.vectors,
            prose=self.files.prose,
            stored_features=self.examples.features,
            images=partial(PhotoFiles, photos) if photos else None,
            train_rows=np.flatnonzero(~self._is_test) if is_seen_test.any() else None,
            test_seen_rows=np.flatnonzero(is_seen_test) if is_seen_test.any() else None,
            ids=self._ids(),
            passed_over=self.files.passed_over(),
        )
        self._warn_of_class_splits()
        self.files.name_unused()
        return dataset

    def _warn_of_class_splits(self) -> None:
        """The list of classes may mark the unseen ones, but only `unseen_file` holds them out."""
        if self.class_list is None:
            return
        marks = zip(self.class_list.names, self.class_list.splits, strict=False)
        marked = {name_key(name) for name, split in marks if TEST_NAMES.fullmatch(split)}
        if marked and marked != {name_key(self.classes[index]) for index in self.unseen}:
            path = self.class_list.path
            log.warning(
                "%s marks other classes as unseen. To use those, set dataset.unseen_file=%s.", path, path.name
            )

    def _ids(self) -> list[str]:
        class_list = self.class_list
        ids = dict(zip(class_list.names, class_list.keys, strict=False)) if class_list else {}
        return [ids[name] for name in self.classes] if ids.keys() >= set(self.classes) else []

    def check_split(self) -> None:
        pictured, unseen = set(self.labels.tolist()), set(self.unseen.tolist())
        source = self.examples.labels.path
        if not pictured:
            return
        if not (pictured - unseen or self.names_suffice):
            where = self.unseen_list.path if self.unseen_list else source
            raise InputError(f"{where} holds out every class, which leaves none to train on.")
        if self.unseen_list is None:
            return
        accounted_for = pictured | unseen
        if idle := [name for index, name in enumerate(self.classes) if index not in accounted_for]:
            raise InputError(
                f"{source} has nothing for the described classes {listed(idle)}. "
                f"Add their images, list them in {self.unseen_list.path.name}, or remove their descriptions."
            )
        if absent := [self.classes[index] for index in sorted(unseen - pictured)]:
            # With no table to hold it to, a misspelt name looks just like this, and leaves its class seen.
            level = logging.INFO if self.attributes and unseen.isdisjoint(pictured) else logging.WARNING
            log.log(
                level,
                "%s has nothing for the unseen classes %s; they are not tested.",
                source,
                listed(absent),
            )
