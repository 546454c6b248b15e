"""The role of each column of a list: the classes, the splits, the rows' keys, or none.

A column gets a role by its profile, by how its values match the `known` classes, and by its heading.
"""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from synczsl.data.findings import name_unused, say_once, warn_once
from synczsl.data.names import count_known, find_names, listed, name_key
from synczsl.errors import InputError
from synczsl.io.cell_grid import Column, counts_up, is_word
from synczsl.io.headings import (
    SPLIT_NAMES,
    TEST_NAMES,
    flagged_split,
    heads_ids,
    heads_labels,
    heads_row_numbers,
    heads_splits,
    hints_at_splits,
)
from synczsl.io.text import code_page, decoded

SPLIT_ADVICE = "To hold out test rows, name a column of 'train' and 'test' with dataset.split_column."
LABEL_ADVICE = "If the classes are there, remove the column in use; or for labels, set dataset.label_column."


@dataclass(frozen=True)
class Listing:
    """A class for each entry of a list. In a legacy code page the texts are undecoded, until `settled`."""

    path: Path
    names: Sequence[str]
    keys: Sequence[str] = ()  # the file or the id that each name belongs to
    splits: Sequence[str] = ()  # each one's part of the data, such as `train` or `test`
    sources: Sequence[Path] = ()  # the files that it was joined from, if it is not `path` alone

    @property
    def is_test(self) -> list[bool]:
        return [bool(TEST_NAMES.fullmatch(split)) for split in self.splits or [""] * len(self.names)]

    def settled(self, known: Sequence[str]) -> "Listing":
        page = code_page(self.path, self.names, known, self.keys)
        return replace(self, names=decoded(self.names, page), keys=decoded(self.keys, page))

    def at(self, places: Sequence[int]) -> "Listing":
        parts = (self.names, self.keys, self.splits)
        names, keys, splits = ([part[place] for place in places] if part else () for part in parts)
        return replace(self, names=names, keys=keys, splits=splits)


class Chosen(NamedTuple):
    """What the user named, which wins over any guess."""

    label_column: str | None = None
    split_column: str | None = None
    label_file: bool = False  # whether the file of labels was named, and not only found
    key: Column | None = None  # what the join found to name the samples, if it is not the usual column

    @property
    def headings(self) -> list[str]:
        return [heading for heading in (self.label_column, self.split_column) if heading]


NOTHING_CHOSEN = Chosen()


class Roles:
    """Gives out the roles among a file's `columns`, and says what it gave.

    Parameters
    ----------
    columns
        Of a table, or the lists in an array file. Those that have no role yet are `left`.
    path
        Their file.
    known
        The classes that other files name.
    chosen
        The headings that the user named.
    """

    def __init__(
        self, columns: Sequence[Column], path: Path, known: Sequence[str], chosen: Chosen = NOTHING_CHOSEN
    ) -> None:
        self.left, self.path, self.known, self.chosen = list(columns), path, known, chosen

    def listing(self, must_be_marked: bool = True) -> Listing | None:
        """Nothing, if no column holds classes. Else every column is named, with its role or as unused."""
        used = self.take(self._label_columns(must_be_marked))
        if not used:
            return None
        is_one_hot = len(used) > 1
        cells = _one_hot_labels(used, self.path) if is_one_hot else used[0].cells
        names = class_names(cells, f"{self.path}, column {listed([used[0].shown])}")
        source = "marked in the columns" if is_one_hot else "in the column"
        say_once(f"{self.path}: the classes are those {source} {listed(each.shown for each in used)}.")
        return self.listing_of(names)

    def listing_of(self, names: Sequence[str]) -> Listing:
        """`names`, with the keys and the splits that the columns give them."""
        unfit = self.take([column for column in self.left if len(column.cells) != len(names)])
        splits = self.take_splits(self.chosen.split_column)
        keys = self.take_keys()
        if keys:
            say_once(f"{self.path}: the column {listed([keys.shown])} names the entries.")
        self.left += unfit
        self.name_unused(names)
        return Listing(self.path, names, _normalised(keys.cells) if keys else (), _normalised(splits))

    def find(self, heading: str | None) -> Column | None:
        places = find_names([heading], [x.heading for x in self.left], str(self.path)) if heading else {}
        return self.left[places[heading]] if heading and places else None

    def count_groupings(self) -> int:
        """How many columns repeat themselves as labels do, and are no splits."""
        return sum(column.repeats and not holds_splits(column, self.known) for column in self.left)

    def take(self, columns: list[Column]) -> list[Column]:
        self.left = [column for column in self.left if not any(column is taken for taken in columns)]
        return columns

    def take_keys(self) -> Column | None:
        keys = self.chosen.key or key_column(self.left)
        return self.take([keys])[0] if keys else None

    def take_splits(self, heading: str | None) -> Sequence[str]:
        """Each row's split, from the column with this `heading`, or else from any that says it."""
        used = self.take([self._named(heading, "split_column")] if heading else self._split_columns())
        if not used:
            return ()
        splits = _of_flags(used, self.path) if _flags_a_split(used[0]) else _of_names(used[0], self.path)
        say_once(f"{self.path}: the splits are those in the column {listed(each.shown for each in used)}.")
        return splits

    def name_unused(self, labels: Sequence[str]) -> None:
        """Columns that hold other labels or other splits get a warning, unless the user has chosen."""
        by_advice: dict[str, list[str]] = {LABEL_ADVICE: [], SPLIT_ADVICE: [], "": []}
        for column in self.left:
            advice = ""
            says_train = "train" in column.sample and not count_known(["train"], labels)
            if says_train or holds_splits(column, self.known) or hints_at_splits(column.heading):
                advice = "" if self.chosen.split_column else SPLIT_ADVICE
            elif not self.chosen.label_column and _is_rival(column, labels, self.known):
                advice = LABEL_ADVICE
            by_advice[advice].append(column.shown)
        for advice, names in by_advice.items():
            name_unused(self.path, "column", names, advice)

    def _named(self, heading: str, key: str) -> Column:
        if column := self.find(heading):
            return column
        headings = [column.heading for column in self.left if column.heading]
        others = f" It has {listed(headings)}." if headings else ""
        raise InputError(f"{self.path} has no column {listed([heading])}, which dataset.{key} names.{others}")

    def _label_columns(self, must_be_marked: bool) -> list[Column]:
        """One column of classes, or several of one-hot labels, or none."""
        if self.chosen.label_column:
            named = self._named(self.chosen.label_column, "label_column")
            spelt = self.find(f"{named.heading} name")  # as Hugging Face's numbers are
            if spelt and not named.has_words and group_alike(named.cells, spelt.cells):
                return [spelt if _merit(spelt, self.known).is_known else named]
            return [named]
        known = self.known
        columns = [each for each in self.left if each.heading != self.chosen.split_column]
        is_headed = any(heads_labels(x.heading) and not count_known([x.heading], known) for x in columns)
        one_hot = one_hot_columns([each for each in columns if not holds_splits(each, known)], known)
        if not is_headed and count_known((each.heading for each in one_hot), known) > 1:
            return one_hot
        best = class_column(columns, known, self.path, must_be_marked)
        return [best] if best else one_hot

    def _split_columns(self) -> list[Column]:
        """One column of names; or else the first flag of each split that has one."""
        found = [column for column in self.left if holds_splits(column, self.known)]
        if names := [column for column in found if not _flags_a_split(column)]:
            return [max(names, key=lambda column: heads_splits(column.heading))]
        flags: dict[str, Column] = {}
        for column in found:
            flags.setdefault(flagged_split(column.heading), column)
        return list(flags.values())


def class_names(cells: Sequence[str], where: str) -> list[str]:
    names = _normalised(cells)
    if "" in names:
        raise InputError(f"{where}: entry {names.index('') + 1} has no class. Name it, or remove it.")
    return names


def _normalised(cells: Sequence[str]) -> list[str]:
    by_cell = {cell: unicodedata.normalize("NFC", " ".join(cell.split())) for cell in set(cells)}
    return [by_cell[cell] for cell in cells]


class _Merit(NamedTuple):
    """What speaks for a column as the one of class names, the weightiest first."""

    is_headed: bool
    is_known: bool
    repeats: bool
    has_words: bool
    is_headed_name: bool


def _merit(column: Column, known: Sequence[str]) -> _Merit:
    heading, has_words = name_key(column.heading), not column.holds_values
    # Row numbers are not labels, even where classes are numbered.
    is_known = 2 * count_known(column.sample, known) > len(column.sample) and (column.repeats or has_words)
    is_headed = heads_labels(heading) and (heading != "name" or column.repeats or is_known or not known)
    return _Merit(is_headed, is_known, column.repeats, has_words, "name" in heading)


def class_column(
    columns: Sequence[Column], known: Sequence[str], path: Path, must_be_marked: bool = True
) -> Column | None:
    """`must_be_marked` takes only a column of `known` names, or one with a heading such as `label`."""
    columns = [each for each in columns if not (holds_splits(each, known) or each.holds_files)]
    merits = [_merit(column, known) for column in columns]
    if not merits or (must_be_marked and not (max(merits).is_known or max(merits).is_headed)):
        return None
    top = max(merits)
    *rivals, best = (column for column, merit in zip(columns, merits, strict=True) if merit == top)
    if must_be_marked and any(rival.cells != best.cells for rival in rivals):
        headings = listed(column.shown for column in (*rivals, best))
        advice = "Head one 'label', or name it with dataset.label_column."
        raise InputError(f"{path}: any of {headings} could be the labels. {advice}")
    for column, merit in zip(columns, merits, strict=True):
        if heads_ids(column.heading) or len(column.cells) != len(best.cells):
            continue
        is_plainer = merit.is_known or (merit.has_words and not top.has_words and not known)
        if is_plainer and not top.is_known and group_alike(column.cells, best.cells):
            return column  # the same classes, by name
        alone_has_names = merit.is_known and merit.has_words and not (top.is_known and top.has_words)
        if alone_has_names and _is_coarser(best, column, top.has_words):
            return column
    return best


def _is_coarser(labels: Column, classes: Column, has_words: bool) -> bool:
    """Whether `labels` only sort the `classes` into groups, as 0 and 1 do for normal and attack."""
    groups, count = len(labels.distinct), len(classes.distinct)
    is_nested = len(set(zip(labels.cells, classes.cells, strict=True))) == count
    return 1 < groups < count and (is_nested or (groups == 2 and not has_words))


def _is_rival(column: Column, labels: Sequence[str], known: Sequence[str]) -> bool:
    merit = _merit(replace(column, cells=list(filter(None, column.cells))), [*known, *set(labels)])
    is_marked = merit.is_headed or (merit.is_known and merit.has_words)
    if not is_marked or len(column.cells) != len(labels):
        return False
    if merit.has_words and count_known(column.cells, labels):
        return list(map(name_key, column.cells)) != list(map(name_key, labels))
    return not group_alike(column.cells, labels)


def group_alike(left: Sequence[str], right: Sequence[str]) -> bool:
    """Whether two labellings of the same rows differ only in what they call the classes."""
    if len(left) != len(right):
        return False
    return len(set(zip(left, right, strict=True))) == len(set(left)) == len(set(right))


def key_column(columns: Sequence[Column]) -> Column | None:
    """What tells the rows apart: file names, else ids, else row numbers; never counts or the like."""

    def merit(column: Column) -> tuple[bool, ...]:
        is_headed = heads_ids(column.heading) or heads_labels(column.heading)
        is_specific = heads_ids(column.heading) and not counts_up(column.cells)  # beside an `id` that counts
        is_index = heads_row_numbers(column.heading) or name_key(column.heading) == "row"
        return column.holds_files, is_headed, not column.holds_values, is_specific, is_index

    usable = [each for each in columns if (each.holds_files or not each.repeats) and any(merit(each))]
    return max(usable, key=merit, default=None)


def one_hot_columns(columns: Sequence[Column], known: Sequence[str]) -> list[Column]:
    """The flags that are headed by `known` classes, with any others that give every row its class."""
    flags = [each for each in columns if each.heading and each.flags is not None]
    keys = {name_key(name) for name in known}
    described = [each for each in flags if name_key(each.heading) in keys]
    for candidates in (described, flags):
        if len(candidates) > 1 and all(len(headings) == 1 for headings in _flagged(candidates)):
            return candidates
    return described if count_known(filter(is_word, (each.heading for each in described)), known) > 1 else []


def _one_hot_labels(columns: Sequence[Column], path: Path) -> list[str]:
    flagged = _flagged(columns)
    for number, headings in enumerate(flagged, 1):
        if len(headings) != 1:
            marked = f"the classes {listed(headings)}" if headings else "no class"
            raise InputError(f"{path}: entry {number} is marked with {marked}. Each needs exactly one.")
    return [headings[0] for headings in flagged]


def _flagged(columns: Sequence[Column]) -> list[list[str]]:
    """For each row, the headings of the flags that are set."""
    rows = zip(*(each.flags or () for each in columns), strict=False)
    return [[each.heading for each, is_set in zip(columns, row, strict=True) if is_set] for row in rows]


def holds_splits(column: Column, known: Sequence[str]) -> bool:
    """Whether it holds the names of splits, or flags under a heading such as `is_test`."""
    if _flags_a_split(column):
        return not count_known([column.heading], known)  # `train` may be a class, in one-hot labels.
    if heads_splits(column.heading) and not count_known(column.distinct, known):
        return any(map(SPLIT_NAMES.fullmatch, column.distinct))
    return are_splits(column.sample, known)


def are_splits(names: set[str], known: Sequence[str]) -> bool:
    """Whether all `names` are those of splits, unless all are classes too, as `train` may be."""
    return all(map(SPLIT_NAMES.fullmatch, names)) and count_known(names, known) < len(names)


def _flags_a_split(column: Column) -> bool:
    return bool(flagged_split(column.heading)) and column.flags is not None


def _of_names(column: Column, path: Path) -> Sequence[str]:
    values = column.distinct
    others = [value for value in values if not SPLIT_NAMES.fullmatch(value)]
    if others == values:
        fault = f"the column {listed([column.shown])} holds {listed(values, 4)}"
        advice = "Write 'train' or 'test' in it, or head a column of 0 and 1 'is_test'."
        raise InputError(f"{path}: {fault}, which do not say which rows test. {advice}")
    advice = "Such rows train. To hold them out, write 'test'."
    name_unused(f"{path}, column {listed([column.shown])}", "value", others, advice)
    return column.cells


def _of_flags(columns: Sequence[Column], path: Path) -> list[str]:
    """A row with no flag is a test row where only the training rows are flagged."""
    flagged = {flagged_split(column.heading) for column in columns}
    unflagged = "test" if "train" in flagged and "test" not in flagged else "train"
    renamed = [replace(column, heading=flagged_split(column.heading)) for column in columns]
    splits = []
    for number, marks in enumerate(_flagged(renamed), 1):
        if "test" in marks and len(marks) > 1:
            advice = "Choose with dataset.split_column."
            raise InputError(f"{path}: entry {number} is flagged as {listed(marks)}. {advice}")
        if not marks and {"train", "test"} <= flagged:
            warn_once(f"{path}: some rows are flagged for no split, and they train. {SPLIT_ADVICE}")
        splits.append(marks[0] if marks else unflagged)
    return splits
