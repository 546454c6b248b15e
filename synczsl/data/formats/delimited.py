"""The cells of a text table, whatever separates them."""

import csv
import io
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from synczsl.data.formats.cells import Row, is_value
from synczsl.data.formats.guards import MB
from synczsl.data.formats.text import read_text
from synczsl.errors import InputError

_DELIMITERS = "\t;|, "  # The first wins a tie: a semicolon file is full of commas, but not the reverse.


def read_delimited(path: Path) -> tuple[str, list[Row]]:
    """The delimiter, and every row."""
    text = read_text(path)
    if text[:4].lower() == "sep=" and text[5:6] == "\n" and text[4] in _DELIMITERS:  # Excel's own mark
        delimiter, text = text[4], text[5:]
    else:
        delimiter = max(_DELIMITERS, key=lambda delimiter: _values_found(text[:MB], delimiter))
    rows: list[Row] = []
    try:
        rows.extend(_split(text, delimiter))
    except csv.Error as error:
        line = rows[-1].number + 1 if rows else 1
        raise InputError(f"{path}, line {line}: a quotation mark is unpaired, or a cell is huge.") from error
    return delimiter, rows


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines = (line.strip(" \n") + "\n" for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any("\n" in cell and _spans_rows(cell, delimiter) for cell in cells):
            raise csv.Error
        yield Row(reader.line_num, [" ".join(cell.split()) for cell in cells])


def _spans_rows(cell: str, delimiter: str) -> bool:
    """Whether a stray quotation mark has swallowed the end of a row: a line of the cell ends in a value."""
    return any(
        delimiter in line and is_value(line.split(delimiter)[-1].strip()) for line in cell.split("\n")[:-1]
    )


def _values_found(text: str, delimiter: str) -> tuple[int, bool]:
    """How many values `delimiter` sets free in the first rows, and whether it splits most of them."""
    rows: list[Row] = []
    with suppress(csv.Error):  # If this is the right delimiter, the full reading names the line.
        rows.extend(islice((row for row in _split(text.replace('"', ""), delimiter) if any(row.cells)), 50))
    split = [row.cells for row in rows if len(row.cells) > 1]
    return sum(is_value(cell) for cells in split for cell in cells), 2 * len(split) > len(rows)
