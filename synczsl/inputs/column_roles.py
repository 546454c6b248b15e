"""Which column of a list holds the classes and which names the rows, and what the others might have meant."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from synczsl.data.findings import name_unused, say_once
from synczsl.data.names import count_known, find_names, is_file_name, listed, name_key
from synczsl.errors import InputError
from synczsl.io.cell_grid import YES_NO, Column, is_value, is_word
from synczsl.io.headings import (
    flagged_split,
    heads_ids,
    heads_labels,
    heads_row_numbers,
    heads_splits,
    hints_at_splits,
)

# MERGED:
# Columns of yes and no, and the one-hot labels that several of them make.

_FLAGS = {**YES_NO, "0": 0.0, "1": 1.0, "0,0": 0.0, "1,0": 1.0}


def as_flags(cells: Sequence[str]) -> list[bool] | None:
    """Nothing, unless every cell is 0 or 1, or no or yes."""
    by_cell = {}
    for cell in dict.fromkeys(cells):
        if (key := name_key(cell)) not in _FLAGS:
            return None
        by_cell[cell] = bool(_FLAGS[key])
    return [by_cell[cell] for cell in cells]


def one_hot_columns(columns: Sequence[Column], known: Sequence[str]) -> list[Column]:
    """The flags that are headed by `known` classes, with any others that give every row its class."""
    flags = [each for each in columns if each.heading and as_flags(each.cells) is not None]
    keys = {name_key(name) for name in known}
    described = [each for each in flags if name_key(each.heading) in keys]
    for candidates in (described, flags):
        if len(candidates) > 1 and all(len(own) == 1 for own in _flagged(candidates)):
            return candidates
    return described if count_known(filter(is_word, (each.heading for each in described)), known) > 1 else []


def one_hot_labels(columns: Sequence[Column], path: Path) -> list[str]:
    """The heading of the one flag that is set in each row."""
    flagged = _flagged(columns)
    for number, own in enumerate(flagged, 1):
        if len(own) != 1:
            marked = f"the classes {listed(own)}" if own else "no class"
            raise InputError(f"{path}: entry {number} is marked with {marked}. Each needs exactly one.")
    return [own[0] for own in flagged]


def _flagged(columns: Sequence[Column]) -> list[list[str]]:
    rows = zip(*(as_flags(each.cells) or () for each in columns), strict=False)
    return [[each.heading for each, is_set in zip(columns, row, strict=True) if is_set] for row in rows]


# MERGED:
# Which columns of a table say whether each row is for training or for testing.

TEST_NAMES = re.compile(r"test(ing)?(.(un)?seen)?|eval(uation)?|unseen", re.IGNORECASE)
SPLIT_NAMES = re.compile(rf"train(ing|val)?|val(id(ation)?)?|dev|seen|{TEST_NAMES.pattern}", re.IGNORECASE)
SPLIT_ADVICE = "To hold out test rows, name a column of 'train' and 'test' with dataset.split_column."
_SAMPLE = 2000  # cells that are enough to tell what a column holds


def holds_splits(column: Column, known: Sequence[str]) -> bool:
    """Whether it holds the names of splits, or flags under a heading such as `is_test`."""
    if _is_flag(column):
        return not count_known([column.heading], known)  # `train` may be a class, in one-hot labels.
    if heads_splits(column.heading) and not count_known(column.cells, known):
        return any(map(SPLIT_NAMES.fullmatch, set(column.cells)))
    cells = set(column.cells[:_SAMPLE])
    return all(map(SPLIT_NAMES.fullmatch, cells)) and count_known(cells, known) < len(cells)


def split_columns(columns: Sequence[Column], known: Sequence[str]) -> list[Column]:
    """One column of names; or else a flag for each split that has one."""
    found = [column for column in columns if holds_splits(column, known)]
    if names := [column for column in found if not _is_flag(column)]:
        return [max(names, key=lambda column: heads_splits(column.heading))]
    return list({flagged_split(column.heading): column for column in reversed(found)}.values())[::-1]


def splits_of(columns: Sequence[Column], path: Path) -> Sequence[str]:
    """Each row's split, from what `split_columns` found or from the one that the user named."""
    if not columns:
        return ()
    splits = _of_flags(columns, path) if _is_flag(columns[0]) else _of_names(columns[0], path)
    say_once(f"{path}: the splits are those in the column {listed(column.shown for column in columns)}.")
    return splits


def _is_flag(column: Column) -> bool:
    return bool(flagged_split(column.heading)) and as_flags(column.cells) is not None


def _of_names(column: Column, path: Path) -> Sequence[str]:
    values = list(dict.fromkeys(column.cells))
    others = [value for value in values if not SPLIT_NAMES.fullmatch(value)]
    if others == values:
        raise InputError(
            f"{path}: the column {listed([column.shown])} holds {listed(values, 4)}, which do not say "
            "which rows test. Write 'train' or 'test' in it, or head a column of 0 and 1 'is_test'."
        )
    advice = "Such rows train. To hold them out, write 'test'."
    name_unused(f"{path}, column {listed([column.shown])}", "value", others, advice)
    return column.cells


def _of_flags(columns: Sequence[Column], path: Path) -> list[str]:
    """A row with no flag is a test row where only the training rows are flagged."""
    flags = {flagged_split(column.heading): as_flags(column.cells) or () for column in columns}
    unflagged = "test" if "train" in flags and "test" not in flags else "train"
    splits = []
    for number, row in enumerate(zip(*flags.values(), strict=True), 1):
        own = [split for split, is_set in zip(flags, row, strict=True) if is_set]
        if "test" in own and len(own) > 1:
            raise InputError(
                f"{path}: entry {number} is flagged as {listed(own)}. Choose with dataset.split_column."
            )
        if not own and {"train", "test"} <= flags.keys():
            say_once(f"{path}: some rows are flagged for no split, and they train. {SPLIT_ADVICE}", warn=True)
        splits.append(own[0] if own else unflagged)
    return splits


LABEL_ADVICE = "If the classes are there, remove the column in use; or for labels, set dataset.label_column."


class Chosen(NamedTuple):
    """What the user named, which wins over any guess."""

    label_column: str | None = None
    split_column: str | None = None
    label_file: bool = False  # whether the file of labels was named, and not only found

    @property
    def headings(self) -> list[str]:
        return [heading for heading in (self.label_column, self.split_column) if heading]


NOTHING_CHOSEN = Chosen()


def find_column(columns: Sequence[Column], heading: str | None, path: Path) -> Column | None:
    places = find_names([heading], [column.heading for column in columns], str(path)) if heading else {}
    return columns[places[heading]] if heading and places else None


def named_column(columns: Sequence[Column], heading: str, key: str, path: Path) -> Column:
    if column := find_column(columns, heading, path):
        return column
    headings = [column.heading for column in columns if column.heading]
    others = f" It has {listed(headings)}." * bool(headings)
    raise InputError(f"{path} has no column {listed([heading])}, which dataset.{key} names.{others}")


class _Merit(NamedTuple):
    """What speaks for a column as the one of class names, the weightiest first."""

    is_headed: bool
    is_known: bool
    repeats: bool
    has_words: bool
    is_headed_name: bool


def class_column(
    columns: Sequence[Column], known: Sequence[str], path: Path, must_be_marked: bool = True
) -> Column | None:
    """`must_be_marked` takes only a column of `known` names, or one with a heading such as `label`."""
    columns = [each for each in columns if not (holds_splits(each, known) or holds_files(each))]
    merits = [_merit(column, known) for column in columns]
    if not merits or (must_be_marked and not (max(merits).is_known or max(merits).is_headed)):
        return None
    top = max(merits)
    *rivals, best = (column for column, merit in zip(columns, merits, strict=True) if merit == top)
    if must_be_marked and any(rival.cells != best.cells for rival in rivals):
        headings = listed(column.shown for column in (*rivals, best))
        raise InputError(
            f"{path}: any of {headings} could be the labels. Head one 'label', or name it with "
            "dataset.label_column."
        )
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
    groups, count = len(set(labels.cells)), len(set(classes.cells))
    is_nested = len(set(zip(labels.cells, classes.cells, strict=True))) == count
    return 1 < groups < count and (is_nested or (groups == 2 and not has_words))


def key_column(columns: Sequence[Column]) -> Column | None:
    """What tells the rows apart: file names, else ids, else row numbers; never counts or the like."""

    def merit(column: Column) -> tuple[bool, ...]:
        heading, has_words = column.heading, not all(map(is_value, column.cells[:_SAMPLE]))
        is_headed = heads_ids(heading) or heads_labels(heading)
        return holds_files(column), is_headed, has_words, heads_row_numbers(heading)

    usable = [each for each in columns if holds_files(each) or len(set(each.cells)) == len(each.cells)]
    best = max(usable, key=merit, default=None)
    return best if best and any(merit(best)) else None


def name_unused_columns(
    columns: Sequence[Column], labels: Sequence[str], known: Sequence[str], path: Path, chosen: Chosen
) -> None:
    """Those that hold other labels or other splits get a warning, unless the user has chosen."""
    by_advice: dict[str, list[str]] = {LABEL_ADVICE: [], SPLIT_ADVICE: [], "": []}
    for column in columns:
        if holds_splits(column, known) or hints_at_splits(column.heading):
            advice = "" if chosen.split_column else SPLIT_ADVICE
        else:
            advice = LABEL_ADVICE if not chosen.label_column and _is_rival(column, labels, known) else ""
        by_advice[advice].append(column.shown)
    for advice, names in by_advice.items():
        name_unused(path, "column", names, advice)


def _is_rival(column: Column, labels: Sequence[str], known: Sequence[str]) -> bool:
    merit = _merit(column._replace(cells=list(filter(None, column.cells))), [*known, *set(labels)])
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


def holds_files(column: Column) -> bool:
    return all(map(is_file_name, column.cells[:_SAMPLE]))


def _merit(column: Column, known: Sequence[str]) -> _Merit:
    heading, cells = name_key(column.heading), set(column.cells[:_SAMPLE])
    repeats = len(set(column.cells)) < len(column.cells)
    has_words = not all(map(is_value, cells))
    # Row numbers are not labels, even where classes are numbered.
    is_known = 2 * count_known(cells, known) > len(cells) and (repeats or has_words)
    is_headed = heads_labels(heading) and (heading != "name" or repeats or is_known or not known)
    return _Merit(is_headed, is_known, repeats, has_words, "name" in heading)
