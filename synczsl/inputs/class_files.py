"""A file of descriptions, read with the lists of names that lie beside it."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from synczsl.data.dataset import Descriptions
from synczsl.data.findings import muted
from synczsl.data.names import (
    count_known,
    find_names,
    has_names,
    name_key,
    spelling,
)
from synczsl.errors import InputError
from synczsl.inputs.class_matrix import as_descriptions, read_matrix
from synczsl.inputs.discover import FolderFiles
from synczsl.inputs.lists import Listing, read_listing
from synczsl.inputs.prose_tables import holds_prose, read_prose_table
from synczsl.io.cell_grid import counts_up, is_word
from synczsl.io.containers import Container, file_of, is_container
from synczsl.io.table_formats import TABLE_SUFFIXES
from synczsl.io.text import CODE_PAGES, decoded

log = logging.getLogger(__name__)


# MERGED:
# Classes that go by ids, and the list that says which name each id stands for.


def as_numbers(names: Sequence[str]) -> list[int]:
    """The different numbers that `names` are, sorted; or nothing, if any is no whole number."""
    spelt = {spelling(name) for name in set(names)}
    return sorted(map(int, spelt)) if all(name.isdecimal() for name in spelt) else []


def with_ids(class_list: Listing, labels: Sequence[str], others: Sequence[str]) -> Listing:
    """Numbered `labels` are places in a list that has no ids. They must show whether it counts from 0 or 1.

    `others` are the unseen classes, by name or by number. Every class but those has a label.
    """
    numbers, count = as_numbers(labels), len(class_list.names)
    if class_list.keys or not numbers or count_known(labels, class_list.names):
        return class_list
    numbers += as_numbers(others)
    unseen = {name_key(name) for name in others}
    starts = [start for start in (0, 1) if start <= min(numbers) and max(numbers) < start + count]

    def covers_every_class(start: int) -> bool:
        places = set(numbers)
        return all(at in places or name_key(x) in unseen for at, x in enumerate(class_list.names, start))

    starts = starts if len(starts) < 2 else list(filter(covers_every_class, starts))
    if len(starts) != 1:
        raise InputError(
            f"The labels run from {min(numbers)} to {max(numbers)}, which does not show how they count the "
            f"{count} names in {class_list.path}. Start each line there with its number."
        )
    return replace(class_list, keys=[str(starts[0] + place) for place in range(count)])


def by_name(names: Sequence[str], class_list: Listing | None) -> list[str]:
    """`names`, with each id replaced by the name that it stands for."""
    distinct = list(dict.fromkeys(names))
    if not (class_list and class_list.keys) or count_known(distinct, class_list.names) == len(distinct):
        return list(names)
    found = find_names(distinct, class_list.keys, str(class_list.path))
    counts = Counter(class_list.names)  # ImageNet has two cranes.
    pairs = zip(class_list.names, class_list.keys, strict=True)
    unique = [name if counts[name] == 1 else f"{name}, {key}" for name, key in pairs]
    return [unique[found[name]] if name in found else name for name in names]


def in_order(class_list: Listing | None) -> Sequence[str]:
    """The names as a matrix lists them: by their numbers, if those count them."""
    if class_list is None:
        return ()
    numbers = as_numbers(class_list.keys)
    if len(numbers) != len(class_list.names) or not counts_up(list(map(str, numbers))):
        return class_list.names
    numbers = [int(spelling(key)) for key in class_list.keys]
    return [name for _, name in sorted(zip(numbers, class_list.names, strict=True))]


_CLASS_LISTS = ("classes", "class names", "classnames", "label names", "target names")


def find_list(files: FolderFiles, key: str) -> Listing | None:
    """The list of classes or of attributes. One that no key names may be unrelated, so a fault only warns."""
    try:
        path = files.find(key)
        if path is None and (table := files.given.get("attribute_file")):  # as in AwA's own folder
            path = FolderFiles(table.parent).find(key)
            files.used |= {path: key} if path else {}
        listing = read_listing(path) if path else None
    except InputError as error:
        if key in files.given:
            raise
        log.warning("%s The file is passed over.", error)
        return None
    return listing if listing and listing.names else None


def list_inside(path: Path | None) -> Listing | None:
    """The class names that an array file holds beside its features and numbered labels."""
    if path is None or not is_container(file_of(path)):
        return None
    path = file_of(path)
    with suppress(InputError):
        for heading, cells in Container(path).vectors(only=_CLASS_LISTS):
            if len(set(cells)) == len(cells) and all(map(is_word, cells)):
                log.info("%s: the classes' names are those of %r.", path, heading)
                return Listing(path, cells)
    return None


def row_names(class_list: Listing | None, labels: Sequence[str]) -> Sequence[str]:
    """For a bare matrix: the listed classes; or the `labels`, if they are numbers that count all classes."""
    numbers = [str(number) for number in as_numbers(labels)]
    return in_order(class_list) or (numbers if counts_up(numbers) else ())


def column_names(files: FolderFiles) -> list[str]:
    return decoded(in_order(find_list(files, "column_file")), CODE_PAGES[0])


def read_descriptions(
    path: Path, known: Sequence[str] = (), columns: Sequence[str] = (), *, as_vectors: bool = False
) -> Descriptions:
    """`known` classes, and the `columns` that a model expects, show which way round the file is."""
    file = file_of(path)
    files = FolderFiles(file.parent)
    files.entries = [entry for entry in files.entries if entry.name != file.name]
    class_list = find_list(files, "class_file")
    matrix = read_matrix(path, class_list, columns, as_vectors=as_vectors)
    if matrix.fault:
        raise InputError(matrix.fault)
    in_rows, in_columns = count_known(matrix.rows, columns), count_known(matrix.columns, columns)
    if has_names(columns) and in_rows > max(in_columns, len(columns) // 2):
        matrix = matrix.turned()
    class_list = class_list and class_list.settled([*known, *matrix.rows])
    described = as_descriptions(matrix, known, row_names(class_list, known), column_names(files), columns)
    if count_known(described.classes, known):
        return described
    return replace(described, classes=by_name(described.classes, class_list))


def classes_in(path: Path) -> list[str]:
    """The classes that a table of texts or of vectors describes. A file of word vectors names none."""
    if holds_prose(path):
        return list(read_prose_table(path, allows_blanks=True).texts)
    if not holds_matrix(path):
        return []
    with muted():  # Whoever reads the values gives the account.
        try:
            return list(read_matrix(path).rows)
        except InputError:
            return list(read_matrix(path, as_vectors=True).rows)


def holds_matrix(path: Path) -> bool:
    """Whether its name says that `path` is a table or a container."""
    return is_container(file_of(path)) or path.suffix.lower() in TABLE_SUFFIXES
