"""Columns of yes and no, and the one-hot labels that several of them make."""

from collections.abc import Sequence
from pathlib import Path

from synczsl.data.formats.cells import YES_NO, Column, is_word
from synczsl.data.names import count_known, listed, name_key
from synczsl.errors import InputError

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
