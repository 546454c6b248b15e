"""The cells of a text table, whatever separates them."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from synczsl.errors import InputError
from synczsl.io.cell_grid import Row, is_value
from synczsl.io.guards import MB
from synczsl.io.text import read_text

_DELIMITERS = "\t;|, "  # The first wins a tie: a semicolon file is full of commas, but not the reverse.
# A row's last cell is a vector as Python or NumPy prints it, perhaps over several lines.
_BRACKETED = re.compile(r'[,;:\t]? ?"?\[(\s*[-+.0-9eE]+[,\s][-+.,0-9eE\s]+)\]"?(?=[ \t]*$)', re.MULTILINE)


def read_delimited(path: Path) -> tuple[str, list[Row]]:
    """The delimiter, and every row."""
    delimiter, text = declared_delimiter(read_text(path, legacy=True))
    if _BRACKETED.search(text[:MB]):
        delimiter, text = "\t", _BRACKETED.sub(_as_cells, text)
    delimiter = delimiter or max(_DELIMITERS, key=lambda each: _values_found(text[:MB], each))
    rows: list[Row] = []
    try:
        rows.extend(_split(text, delimiter))
    except csv.Error as error:
        line = rows[-1].number + 1 if rows else 1
        raise InputError(f"{path}, line {line}: a quotation mark is unpaired, or a cell is huge.") from error
    return delimiter, rows


def declared_delimiter(text: str) -> tuple[str | None, str]:
    """The delimiter that Excel's first line `sep=;` names, if any, and the text without that mark."""
    if text[:4].lower() == "sep=" and text[5:6] == "\n" and text[4] in _DELIMITERS:
        return text[4], text[5:]
    return None, text


def _as_cells(vector: re.Match[str]) -> str:
    """Its line ends follow it, so that later rows keep their line numbers."""
    numbers = vector[1].replace(",", " ").split()
    return "".join(f"\t{number}" for number in numbers) + "\n" * vector[1].count("\n")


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
