"""Which columns of a table say whether each row is for training or for testing."""

import re
from collections.abc import Sequence
from pathlib import Path

from synczsl.data.formats.cells import Column
from synczsl.data.formats.flags import as_flags
from synczsl.data.formats.headings import flagged_split, heads_splits
from synczsl.data.names import count_known, listed
from synczsl.data.unused import name_unused, say_once
from synczsl.errors import InputError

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
