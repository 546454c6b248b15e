"""A table or a data frame of attributes: a class on each row, then numbers or categories, some unknown."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from synczsl.data.dataset import category_columns
from synczsl.data.findings import Attempt, name_unused
from synczsl.data.names import count_known, is_file_name, listed, loose_key, name_key, spelling
from synczsl.errors import InputError
from synczsl.io.cell_grid import (
    YES_NO,
    Cell,
    Grid,
    Row,
    counts_up,
    grid_of_frame,
    is_unknown,
    is_value,
    is_word,
    read_numbers,
    text_of,
)
from synczsl.io.headings import CLASS_HEADINGS, INDEX_HEADINGS, heads_bookkeeping, heads_ids
from synczsl.io.table_formats import read_table

PER_IMAGE = "Attributes are needed per class, not per image; the mean over a class's images serves."
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
MOST_WORDS = 6  # in a category's name
_SPLITS = frozenset({"seen", "unseen", "train", "val", "valid", "test", "trainval"})
_ADVICE = {  # for the kinds of columns that are left out
    "text": "Words that few classes share are taken for names or free text, and not for categories. "
    "If they are the class names, head the column 'class'. If they are prose, name the file in "
    "semantic.path, with semantic=text or semantic=combined.",
    "splits": "The classes to hold out are those in unseen.txt, or in dataset.unseen_file.",
}
_LIST_ITEM = re.compile(r".*\.\d+")

Categories = Mapping[str, Sequence[str]]  # as in `Descriptions`


@dataclass(frozen=True)
class Matrix:
    """Descriptions as a file holds them: perhaps without names, and perhaps with the classes in columns."""

    path: Path
    values: np.ndarray  # float64: NaN where unknown, and a category as its place in its column's list
    rows: Sequence[str] = ()
    columns: Sequence[str] = ()
    fault: str = ""  # why the values are of no use. The names may still be, to check other files by.
    categories: Categories = field(default_factory=dict)

    def turned(self) -> "Matrix":
        if self.categories:
            raise InputError(f"{self.path} has categories, so it needs a row for each class, not a column.")
        return replace(self, values=self.values.T, rows=self.columns, columns=self.rows)


def read_attribute_table(
    path: Path, listed_classes: Sequence[str] = (), expected: Sequence[str] = ()
) -> Matrix:
    """The table's values, with whatever names it gives them.

    Parameters
    ----------
    path
        A table in any format.
    listed_classes
        The names and ids of any class list beside it, which show whether a first column of numbers is ids.
    expected
        The columns of a trained model.

    Returns
    -------
    Matrix
        Of (rows, columns) values. A faulty cell gives it a `fault`, and leaves its names of use.
    """
    table = _names_first(_without_row_numbers(_with_header_over_words(read_table(path), expected)))
    if table.header is None and len(table.rows) > 1 and _is_numbered_from_zero(table.rows[0].cells):
        bare = replace(table, rows=table.rows[1:])  # under the header that pandas gives a bare matrix
        table = bare if _lacks_names(bare, listed_classes) else table
    if _lacks_names(table, listed_classes):
        return Matrix(path, read_numbers(table), (), _column_names(table))
    if table.width == 2 and counts_up(table.columns[0].cells) and all(map(is_word, table.columns[1].cells)):
        raise InputError(
            f"{path} lists names, and has no values. Name the matrix with dataset.attribute_file, and this "
            "file with dataset.column_file."
        )
    if table.width < 2:
        raise InputError(
            f"{path} has one column; expected a class name and then its attributes, "
            "separated by commas, semicolons or tabs."
        )
    first = table.rows[0]
    if table.header is None and len(first.cells) > 4 and counts_up(first.cells[1:]):
        raise InputError(
            f"{table.place(first, 0)}: this row could be a class, or a header that numbers the columns. "
            "Start the table with a header whose first cell is 'class'."
        )
    classes, body = _class_names(table), _without_ids(table.without([0]))
    columns = _column_names(body)
    traits = Attempt(lambda: _read_traits(body, columns, expected))
    if traits.fault:
        return Matrix(path, np.zeros((len(classes), body.width)), classes, columns, str(traits.fault))
    if _ends_in_summary(classes, traits.get().values):
        raise InputError(
            f"{table.place(table.rows[-1], 0)}: {classes[-1]!r} sums up the other rows; remove it."
        )
    return replace(traits.get(), rows=classes)


def _with_header_over_words(table: Grid, expected: Sequence[str]) -> Grid:
    """Above categories alone, a header is a row of words that never come again in their columns."""
    if table.header or table.has_records or len(table.rows) < 2 or table.width < 2:
        return table
    columns = table.columns[1:]
    if not all(is_word(column.cells[0]) and column.cells[0] not in column.cells[1:] for column in columns):
        return table
    stems = [name.partition("=")[0] for name in expected]
    are_expected = count_known((column.cells[0] for column in columns), stems)
    return table.with_header() if are_expected or any(column.repeats for column in columns) else table


def _is_numbered_from_zero(cells: Sequence[Cell]) -> bool:
    return len(cells) > 2 and text_of(cells[0]) == "0" and counts_up(cells)


def _without_ids(body: Grid) -> Grid:
    """A column such as `class_id`, with another whole number for each class, describes nothing."""
    if len(body.rows) < 3:
        return body
    headed = [(at, column) for at, column in enumerate(body.columns) if heads_bookkeeping(column.heading)]
    ids = [at for at, column in headed if not column.repeats and all(map(str.isdecimal, column.cells))]
    return body.without_unused(ids if len(ids) < body.width else ids[1:])


def _lacks_names(table: Grid, listed_classes: Sequence[str]) -> bool:
    """Whether the first column holds values like the others. Whole numbers that never repeat name classes."""
    heading, cells = table.columns[0].heading, table.columns[0].cells
    is_headed = table.header and name_key(heading) in CLASS_HEADINGS | INDEX_HEADINGS
    if is_headed or not all(map(is_value, cells)):
        return False
    numbers = {spelling(cell) for cell in cells}
    if len(numbers) < len(cells) or not all(number.isdecimal() for number in numbers):
        # A heading over numbers such as 1.1 and 1.2, which never repeat, may well head class names.
        return bool(listed_classes) or table.header is None or len(numbers) < len(cells)
    are_places = counts_up(sorted(numbers, key=int))
    return bool(listed_classes) and not are_places and not count_known(numbers, listed_classes)


def _ends_in_summary(classes: list[str], values: np.ndarray) -> bool:
    if len(classes) < 3 or name_key(classes[-1]).rstrip(":") not in _SUMMARIES:
        return False
    return any(
        np.isclose(values[-1], summary(values[:-1], axis=0), rtol=0.01).any() for summary in (np.sum, np.mean)
    )


def _names_first(table: Grid) -> Grid:
    """A column headed `species` or the like holds the names wherever it stands, unless names come first.

    The heading `class` wins over those too, where it tells as many rows apart.
    """
    keys = [name_key(heading) for heading in table.header or ()]
    named = [index for index, key in enumerate(keys) if key in CLASS_HEADINGS]
    if not named:
        return table
    worded = [index for index in (0, *named) if table.columns[index].has_words]
    candidates = worded if 0 in worded else named[:1]
    best = max(candidates, key=lambda index: (len(table.columns[index].distinct), keys[index] == "class"))
    return table.select([best, *(index for index in range(table.width) if index != best)])


def _without_row_numbers(table: Grid) -> Grid:
    """Drop the column of row numbers that pandas, R and databases put beside the names."""
    if table.width < 3:
        return table
    first, second = map(name_key, table.header[:2]) if table.header else (None, None)
    names_come_second = all(is_value(row.cells[0]) and is_word(row.cells[1]) for row in table.rows)
    if table.header and len(table.columns[1].distinct) < len(table.columns[0].distinct):
        names_come_second = False  # Those words are categories.
    if names_come_second or (first in INDEX_HEADINGS and second in CLASS_HEADINGS):
        return table.without_unused([0])
    if second and second in INDEX_HEADINGS:
        return table.without_unused([1])
    return table


def _class_names(table: Grid) -> list[str]:
    numbers: dict[str, int] = {}
    for row in table.rows:
        name = unicodedata.normalize("NFC", text_of(row.cells[0]))
        if not name:
            raise InputError(f"{table.place(row, 0)}: the class has no name. Name it, or remove the row.")
        if name in numbers:
            raise InputError(
                f"{table.place(row, 0)}: the class {listed([name])} is already in row {numbers[name]}. "
                f"The first column must name each class once. {PER_IMAGE}"
            )
        if all(cell == "" for cell in row.cells[1:]):
            raise InputError(
                f"{table.place(row, 0)}: {listed([name])} has no attributes. Fill the row in, or remove it."
            )
        numbers[name] = row.number
    if all(map(is_file_name, numbers)):
        raise InputError(f"{table.path}: the first column names files. {PER_IMAGE}")
    return list(numbers)


def _column_names(table: Grid) -> list[str]:
    if table.header is None:
        return []
    places: dict[str, int] = {}
    for heading, column in zip(table.header, map(table.position, range(table.width)), strict=True):
        name = unicodedata.normalize("NFC", heading)
        if not name:
            raise InputError(f"{table.path}: column {column + 1} has no name in the header.")
        if name in places:
            raise InputError(
                f"{table.path}: columns {places[name] + 1} and {column + 1} are both named {listed([name])}."
            )
        places[name] = column
    return list(places)


def _read_traits(body: Grid, columns: Sequence[str], expected: Sequence[str]) -> Matrix:
    """`body` has a row for each class, and the headings `columns`, if it has any.

    The `expected` columns of a trained model say which hold categories, since a few new rows cannot.
    """
    if not columns:  # A short row has lost a cell, and no heading says which.
        return Matrix(body.path, read_numbers(body))
    by_kind: dict[str, list[int]] = {"numbers": [], "categories": [], "text": [], "splits": []}
    for index, name in enumerate(columns):
        by_kind[_kind(name, body.columns[index].cells, expected)].append(index)
    values = np.full((len(body.rows), len(columns)), np.nan)
    values[:, by_kind["numbers"]] = _numbers_or_unknown(body.select(by_kind["numbers"]))

    categories = {}
    for index in by_kind["categories"]:
        if body.has_records and _LIST_ITEM.fullmatch(columns[index]):
            raise InputError(
                f"{body.place(body.rows[0], index)}: a list of words is no attribute. "
                "Give each word a field of its own, with true or false."
            )
        places = {cell: place for place, cell in enumerate(_known(body.columns[index].distinct))}
        values[:, index] = [places.get(cell, np.nan) for cell in body.columns[index].cells]
        categories[columns[index]] = list(places)

    kept = sorted(by_kind["numbers"] + by_kind["categories"])
    if not kept:
        raise InputError(
            f"{body.path} has no column of numbers or of categories that classes share. "
            f"If {listed(columns)} is prose, add semantic=text semantic.path={body.path.name}."
        )
    for kind, advice in _ADVICE.items():
        name_unused(body.path, "column", (columns[at] for at in by_kind[kind]), "" if expected else advice)
    if not expected:
        for index in kept:
            _check_blanks(body, index)
    is_blank = np.isnan(values).all(axis=1)
    if is_blank.any():
        place = body.place(body.rows[is_blank.argmax()], 0)
        raise InputError(f"{place}: no attribute of this class is known. Fill the row in.")
    return Matrix(body.path, values[:, kept], (), [columns[index] for index in kept], categories=categories)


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


def _numbers_or_unknown(table: Grid) -> np.ndarray:
    rows = [Row(number, [0.0 if is_unknown(x) else x for x in cells]) for number, cells in table.rows]
    unknown = np.array([list(map(is_unknown, row.cells)) for row in table.rows], dtype=bool)
    return np.where(unknown, np.nan, read_numbers(replace(table, rows=rows)))


def _check_blanks(body: Grid, index: int) -> None:
    """In a column of ticks a blank means no, and the mean would turn it into a tick."""
    blanks = [row for row in body.rows if row.cells[index] in ("", "-")]
    known = set(map(loose_key, _known(body.columns[index].distinct)))
    if blanks and len(known) == 1:
        cause = "is empty" if blanks[0].cells[index] == "" else f"is {text_of(blanks[0].cells[index])!r}"
        raise InputError(
            f"{body.place(blanks[0], index)}: the cell {cause}, and the column's only value is "
            f"{listed(known)}. Write 0 or no where a class lacks the attribute, and NA where that is unknown."
        )


def holds_traits(frame: Any, expected: Sequence[str]) -> bool:
    """Whether a pandas `frame` has more than plain numbers, or categories of the `expected` columns."""
    if not (hasattr(frame, "isna") and hasattr(frame, "columns") and frame.size):
        return False
    has_categories = any(category_columns(str(column), expected) for column in frame.columns)
    is_numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    return has_categories or not is_numeric or bool(frame.isna().any(axis=None))


def frame_traits(frame: Any, expected: Sequence[str]) -> tuple[np.ndarray, list[str], Categories]:
    """The values, columns and categories of a pandas `frame`, read as the same table in a CSV file is."""
    grid = grid_of_frame(frame, "descriptions")
    matrix = _read_traits(grid, grid.header or (), expected)
    return matrix.values, list(matrix.columns), matrix.categories
