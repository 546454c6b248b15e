"""A table of class descriptions: each row is a class name, then its attributes."""

import logging
import unicodedata
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Descriptions
from synczsl.data.formats.cells import counts_up, is_value, is_word, text_of
from synczsl.data.formats.numbers import read_numbers
from synczsl.data.formats.table import CLASS_HEADINGS, INDEX_HEADINGS, Table, read_table
from synczsl.data.names import listed, name_key
from synczsl.errors import InputError

log = logging.getLogger(__name__)

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


def read_attributes(path: Path | str) -> Descriptions:
    """The classes of a CSV, TSV or xlsx file, in float64. With no header, the columns are named 1, 2, ..."""
    table = _names_first(_without_row_numbers(read_table(path)))
    if len(table.columns) < 2:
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
    classes = _class_names(table)
    body = table.without(0)
    values = read_numbers(body)
    if _ends_in_summary(classes, values):
        raise InputError(
            f"{table.place(table.rows[-1], 0)}: {classes[-1]!r} sums up the other rows; remove it."
        )
    return Descriptions(classes, values, _column_names(body))


def _ends_in_summary(classes: list[str], values: np.ndarray) -> bool:
    if len(classes) < 3 or name_key(classes[-1]).rstrip(":") not in _SUMMARIES:
        return False
    return any(
        np.isclose(values[-1], summary(values[:-1], axis=0), rtol=0.01).any() for summary in (np.sum, np.mean)
    )


def _names_first(table: Table) -> Table:
    """A column headed `class` holds the names wherever it stands, unless names come first anyway."""
    named = [index for index, heading in enumerate(table.header or ()) if name_key(heading) in CLASS_HEADINGS]
    if not named or any(is_word(row.cells[0]) for row in table.rows):
        return table
    return table.select([named[0], *(index for index in range(len(table.columns)) if index != named[0])])


def _without_row_numbers(table: Table) -> Table:
    """Drop the column of row numbers that pandas, R and databases put beside the names."""
    if len(table.columns) < 3:
        return table
    first, second = map(name_key, table.header[:2]) if table.header else (None, None)
    names_come_second = all(is_value(row.cells[0]) and is_word(row.cells[1]) for row in table.rows)
    if names_come_second or (first in INDEX_HEADINGS and second in CLASS_HEADINGS):
        column = 0
    elif second and second in INDEX_HEADINGS:
        column = 1
    else:
        return table
    log.info("%s: column %d numbers the rows, and is left out.", table.path, table.columns[column] + 1)
    return table.without(column)


def _class_names(table: Table) -> list[str]:
    numbers: dict[str, int] = {}
    for row in table.rows:
        name = unicodedata.normalize("NFC", text_of(row.cells[0]))
        if not name:
            raise InputError(f"{table.place(row, 0)}: the class has no name. Name it, or remove the row.")
        if name in numbers:
            raise InputError(
                f"{table.place(row, 0)}: the class {listed([name])} is already in row {numbers[name]}. "
                "The first column must name each class once."
            )
        if all(cell == "" for cell in row.cells[1:]):
            raise InputError(
                f"{table.place(row, 0)}: {listed([name])} has no attributes. Fill the row in, or remove it."
            )
        numbers[name] = row.number
    if table.header is None and all(is_value(name) and not name.isdecimal() for name in numbers):
        raise InputError(f"{table.path}: the first column holds values; it must hold the class names.")
    return list(numbers)


def _column_names(table: Table) -> list[str]:
    if table.header is None:
        return [str(number) for number in range(1, len(table.columns) + 1)]
    places: dict[str, int] = {}
    for heading, column in zip(table.header, table.columns, strict=True):
        name = unicodedata.normalize("NFC", heading)
        if not name:
            raise InputError(f"{table.path}: column {column + 1} has no name in the header.")
        if name in places:
            raise InputError(
                f"{table.path}: columns {places[name] + 1} and {column + 1} are both named {listed([name])}."
            )
        places[name] = column
    return list(places)
