"""The columns of an attribute table: numbers or categories, either with unknown cells."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from synczsl.data.formats.cells import YES_NO, Row, is_unknown, is_value, text_of
from synczsl.data.formats.headings import heads_ids
from synczsl.data.formats.json_text import is_json
from synczsl.data.formats.numbers import read_numbers
from synczsl.data.formats.table import Table
from synczsl.data.names import listed, loose_key, name_key
from synczsl.data.traits import category_columns
from synczsl.data.unused import name_unused
from synczsl.errors import InputError

MOST_WORDS = 6  # in a category's name
_SPLITS = frozenset({"seen", "unseen", "train", "val", "valid", "test", "trainval"})
_LIST_ITEM = re.compile(r".*\.\d+")


class Traits(NamedTuple):
    """As in `Descriptions`: NaN where unknown, and a category as its place in its column's list."""

    values: np.ndarray  # (classes, columns)
    columns: list[str]
    categories: dict[str, list[str]]


def read_traits(body: Table, columns: Sequence[str], expected: Sequence[str] = ()) -> Traits:
    """`body` has a row for each class, and the headings `columns`, if it has any.

    The `expected` columns of a trained model say which hold categories, since a few new rows cannot.
    """
    if not columns:  # A short row has lost a cell, and no heading says which.
        return Traits(read_numbers(body), [], {})
    cells = [body.column(index).cells for index in range(len(columns))]
    kinds = [_kind(name, own, expected) for name, own in zip(columns, cells, strict=True)]
    numeric = [index for index, kind in enumerate(kinds) if kind == "numbers"]
    values = np.full((len(body.rows), len(columns)), np.nan)
    values[:, numeric] = _numbers_or_unknown(body.select(numeric))

    categories = {}
    for index in (index for index, kind in enumerate(kinds) if kind == "categories"):
        if is_json(body.path) and _LIST_ITEM.fullmatch(columns[index]):
            raise InputError(
                f"{body.place(body.rows[0], index)}: a list of words is no attribute. "
                "Give each word a field of its own, with true or false."
            )
        places = {cell: place for place, cell in enumerate(dict.fromkeys(_known(cells[index])))}
        values[:, index] = [places.get(cell, np.nan) for cell in cells[index]]
        categories[columns[index]] = list(places)

    kept = [index for index, kind in enumerate(kinds) if kind in ("numbers", "categories")]
    _name_the_rest(body, columns, kinds, is_trained=bool(expected))
    for index in () if expected else kept:
        _check_blanks(body, index)
    if blank := [row for row, own in zip(body.rows, values, strict=True) if np.isnan(own).all()]:
        raise InputError(f"{body.place(blank[0], 0)}: no attribute of this class is known. Fill the row in.")
    return Traits(values[:, kept], [columns[index] for index in kept], categories)


def _known(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if not is_unknown(cell)]


def _kind(heading: str, cells: Sequence[str], expected: Sequence[str]) -> str:
    """Either "numbers", "categories", "splits" or "text"."""
    if category_columns(heading, expected):
        return "categories"
    known = _known(cells)
    words = [cell for cell in known if not is_value(cell)]
    if not words or name_key(heading) in map(name_key, expected):
        return "numbers"
    counts = Counter(map(loose_key, words))
    if counts.keys() <= _SPLITS and len(words) == len(known):
        return "splits"
    if 2 * len(words) > len(known) and (name_key(heading) == "description" or heads_ids(heading)):
        return "text"
    # One number among words is enough, since a typing error must not make categories of measurements.
    yes_or_no = [cell for cell in known if cell.casefold() in YES_NO]
    if len(words) + len(yes_or_no) < len(known) or 2 * sum(map(_is_like_a_number, words)) >= len(words):
        return "numbers"
    if len(yes_or_no) >= len(words) and min(counts.values()) == 1:  # `yse`, where `partly` would recur
        return "numbers"
    shared = sum(count for count in Counter(map(loose_key, known)).values() if count > 1)
    return "categories" if 2 * shared >= len(known) and not _is_long(words) else "text"


def _is_like_a_number(cell: str) -> bool:
    """Such as `12 mm`, `<5` or Excel's `#DIV/0!`, but not `4-legged`."""
    return bool(re.match(r"[\[<>~≈≤≥$€£+\-−.,\s]*\d++(?!-[^\W\d])|[+\-]?inf(inity)?$|#", cell, re.IGNORECASE))


def _is_long(words: Sequence[str]) -> bool:
    return bool(np.median([len(cell.split()) for cell in words]) > MOST_WORDS)


def _numbers_or_unknown(table: Table) -> np.ndarray:
    rows = [Row(number, [0.0 if is_unknown(x) else x for x in cells]) for number, cells in table.rows]
    unknown = np.array([list(map(is_unknown, row.cells)) for row in table.rows], dtype=bool)
    return np.where(unknown, np.nan, read_numbers(replace(table, rows=rows)))


def _name_the_rest(body: Table, columns: Sequence[str], kinds: Sequence[str], is_trained: bool) -> None:
    texts, splits = (
        [name for name, kind in zip(columns, kinds, strict=True) if kind == own] for own in ("text", "splits")
    )
    if len(texts) + len(splits) == len(columns):
        raise InputError(
            f"{body.path} has no column of numbers or of categories that classes share. "
            f"If {listed(columns)} is prose, add semantic=text semantic.path={body.path.name}."
        )
    for_texts = (
        "Words that few classes share are taken for names or free text, and not for categories. "
        "If they are the class names, head the column 'class'. If they are prose, name the file in "
        "semantic.path, with semantic=text or semantic=combined."
    )
    for_splits = "The classes to hold out are those in unseen.txt, or in dataset.unseen_file."
    name_unused(body.path, "column", texts, "" if is_trained else for_texts)
    name_unused(body.path, "column", splits, "" if is_trained else for_splits)


def _check_blanks(body: Table, index: int) -> None:
    """In a column of ticks a blank means no, and the mean would turn it into a tick."""
    blanks = [row for row in body.rows if row.cells[index] in ("", "-")]
    known = set(map(loose_key, _known(body.column(index).cells)))
    if blanks and len(known) == 1:
        cause = "is empty" if blanks[0].cells[index] == "" else f"is {text_of(blanks[0].cells[index])!r}"
        raise InputError(
            f"{body.place(blanks[0], index)}: the cell {cause}, and the column's only value is "
            f"{listed(known)}. Write 0 or no where a class lacks the attribute, and NA where that is unknown."
        )
