"""A file of classes: its descriptions, read with the lists of names and ids beside it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from synczsl.data.dataset import Descriptions
from synczsl.data.findings import Attempt, warn_once
from synczsl.data.names import count_known, find_names, has_names, listed, name_key, spelling
from synczsl.errors import InputError
from synczsl.inputs.attribute_tables import names_in_table
from synczsl.inputs.class_matrix import as_descriptions, names_in, read_matrix
from synczsl.inputs.column_roles import Listing
from synczsl.inputs.discover import FolderFiles
from synczsl.inputs.lists import read_class_list
from synczsl.inputs.prose_tables import prose_in
from synczsl.io.cell_grid import counts_up
from synczsl.io.containers import Container, file_of, is_container, split_variable
from synczsl.io.guards import MAX_TABLE_BYTES, TooLargeError, reading
from synczsl.io.table_formats import TEXT, format_of, is_table
from synczsl.io.text import decoded
from synczsl.io.word2vec import holds_word_vectors

_BARE_NUMBERS = re.compile(rb"[-+.,;0-9eE\s]+")


def _is_bare_matrix(path: Path) -> bool:
    """Whether a small text file has only numbers, and several on a line."""
    with reading(path, "a text file"), path.open("rb") as stream:
        start = stream.read(2**16)
    has_columns = re.search(rb"\d[,; \t]+[-+.\d]", start) is not None
    return has_columns and path.stat().st_size <= MAX_TABLE_BYTES and bool(_BARE_NUMBERS.fullmatch(start))


def holds_matrix(path: Path) -> bool:
    """Whether its name says that `path` is a table or an array file."""
    return is_container(file_of(path)) or is_table(path)


def holds_words(path: Path) -> bool:
    """Whether a file of vectors has them for words, and not for classes. A .tsv file may be GloVe's text."""
    if holds_matrix(path):
        return is_table(path) and format_of(path) is TEXT and holds_word_vectors(path)
    is_text = format_of(path) is TEXT and path.is_file() and path.stat().st_size > 0
    return not (is_text and _is_bare_matrix(path)) or holds_word_vectors(path)


def classes_in(path: Path, known: Sequence[str] | None = None) -> Sequence[str]:
    """The classes that a table of texts or of vectors describes. A file of word vectors names none.

    Until some are `known`, that is all that may name them.
    """
    file, variable = split_variable(path)
    if is_container(file):
        return names_in(Container(file), variable)
    if table := prose_in(path, known or ()):
        return list(table.texts)
    if not is_table(path):
        return []
    return names_in_table(path) if known is None else read_matrix(path, known=known).rows


def read_descriptions(
    path: Path, known: Sequence[str] = (), columns: Sequence[str] = (), *, as_vectors: bool = False
) -> Descriptions:
    """The attributes or class vectors in a file, named by any lists beside it.

    Parameters
    ----------
    path
        A table or an array file. It may be FILE:VARIABLE.
    known, columns
        Classes from elsewhere, and the columns that a model expects. They show which way round the file is.
    as_vectors
        Whether vectors of words or texts are wanted, and not attributes, of a file that has both.

    Returns
    -------
    Descriptions
        With (classes, columns) values, in the file's order.
    """
    file = file_of(path)
    files = FolderFiles(file.parent)
    files.entries = [entry for entry in files.entries if entry.name != file.name]
    class_list = find_list(files, "class_file", known)
    matrix = read_matrix(path, class_list, columns, known, as_vectors=as_vectors)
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

    if starts[1:] and name_key(class_list.names[0]) == "background":  # as detectors' lists begin
        starts = [0]
    starts = starts if len(starts) < 2 else list(filter(covers_every_class, starts))
    if len(starts) != 1:
        span = f"The labels run from {min(numbers)} to {max(numbers)}"
        doubt = f"does not show how they count the {count} names in {class_list.path}"
        raise InputError(f"{span}, which {doubt}. Start each line there with its number.")
    return replace(class_list, keys=[str(starts[0] + place) for place in range(count)])


def by_name(names: Sequence[str], class_list: Listing | None) -> list[str]:
    """`names`, with each id replaced by the name that it stands for."""
    distinct = list(dict.fromkeys(names))
    if not (class_list and class_list.keys) or count_known(distinct, class_list.names) == len(distinct):
        return list(names)
    found = find_names(distinct, class_list.keys, str(class_list.path))
    unique = told_apart(class_list).names
    return [unique[found[name]] if name in found else name for name in names]


def told_apart(class_list: Listing) -> Listing:
    """With its id after each name that it has twice, as ImageNet has two cranes."""
    counts, names = Counter(class_list.names), list(class_list.names)
    for name in [name for name, count in counts.items() if count > 1][:3]:
        entries = " and ".join([str(number) for number, each in enumerate(names, 1) if each == name][:5])
        warn_once(f"{class_list.path}: entries {entries} are {listed([name])}. Name each class once.")
    pairs = zip(names, class_list.keys, strict=False)
    return replace(class_list, names=[x if counts[x] == 1 else f"{x}, {key}" for x, key in pairs] or names)


def in_order(class_list: Listing | None) -> Sequence[str]:
    """The names as a matrix lists them: by their numbers, if those count them."""
    if class_list is None:
        return ()
    numbers = as_numbers(class_list.keys)
    if len(numbers) != len(class_list.names) or not counts_up(list(map(str, numbers))):
        return class_list.names
    numbers = [int(spelling(key)) for key in class_list.keys]
    return [name for _, name in sorted(zip(numbers, class_list.names, strict=True))]


def find_list(files: FolderFiles, key: str, known: Sequence[str] = ()) -> Listing | None:
    """The list of classes or of attributes. One that no key names may be unrelated, so a fault only warns."""
    attempt = Attempt(lambda: read_class_list(path, known) if (path := list_path(files, key)) else None)
    if attempt.fault and key not in files.given and not isinstance(attempt.fault, TooLargeError):
        warn_once(f"{attempt.fault} The file is passed over.")
        return None
    listing = attempt.get()
    return listing if listing and listing.names else None


def list_path(files: FolderFiles, key: str) -> Path | None:
    path = files.find(key)
    if path is None and "attribute_file" in files.given:  # as in AwA's own folder
        path = FolderFiles(files.given["attribute_file"].parent).find(key)
    if path:
        files.used[path] = key
    return path


def column_names(files: FolderFiles) -> list[str]:
    return decoded(in_order(find_list(files, "column_file")))


def row_names(class_list: Listing | None, labels: Sequence[str]) -> Sequence[str]:
    """For a bare matrix: the listed classes; or the `labels`, if they are numbers that count all classes."""
    numbers = [str(number) for number in as_numbers(labels)]
    return in_order(class_list and told_apart(class_list)) or (numbers if counts_up(numbers) else ())
