"""A file of descriptions, read with the lists of names that lie beside it."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from synczsl.data.dataset import Descriptions
from synczsl.data.formats.cells import counts_up, is_word
from synczsl.data.formats.class_matrix import as_descriptions, read_matrix
from synczsl.data.formats.code_pages import CODE_PAGES, decoded
from synczsl.data.formats.containers import Container, is_container
from synczsl.data.formats.listing import Listing, read_listing
from synczsl.data.formats.variables import file_of
from synczsl.data.names import count_known, has_names
from synczsl.data.user_files.class_ids import as_numbers, by_name, in_order
from synczsl.data.user_files.files import FolderFiles
from synczsl.errors import InputError

log = logging.getLogger(__name__)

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
