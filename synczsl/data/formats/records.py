"""Tables of words, such as names and texts, whose separator no numbers give away."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

from synczsl.data.formats.cells import Row, text_of
from synczsl.data.formats.delimited import declared_delimiter
from synczsl.data.formats.json_table import read_json_table
from synczsl.data.formats.json_text import is_json
from synczsl.data.formats.table import MAX_TABLE_BYTES, is_workbook
from synczsl.data.formats.text import read_text
from synczsl.data.formats.xlsx import read_sheet
from synczsl.errors import InputError

_DELIMITERS = "\t;|,"


def read_records(path: Path) -> tuple[str | None, list[Row]]:
    """The delimiter, which a workbook or JSON lacks, and the rows that are not blank.

    The names of JSON's fields come first, as row 0.
    """
    if is_json(path):
        header, rows, _ = read_json_table(path)
        return None, [row for row in [Row(0, header or []), *rows] if any(c != "" for c in row.cells)]
    if is_workbook(path):
        return None, [row for row in read_sheet(path, MAX_TABLE_BYTES) if any(c != "" for c in row.cells)]
    delimiter, text = declared_delimiter(read_text(path, legacy=True))
    csv.field_size_limit(max(csv.field_size_limit(), MAX_TABLE_BYTES))
    if delimiter is None:
        fitness = {each: _fitness(_split(text[:200_000], each)) for each in _DELIMITERS}
        # Names may hold commas, but a tab on every row is never part of a text.
        delimiter = "\t" if fitness["\t"][0] == 1 else max(fitness, key=fitness.__getitem__)
    _check_quotes(text, delimiter, path)
    return delimiter, _split(text, delimiter)


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if any(row.cells)]


def _fitness(rows: Sequence[Row]) -> tuple[float, int]:
    """The right delimiter splits every row, and before any other does."""
    split = [row for row in rows if sum(map(bool, row.cells)) > 1]
    return round(len(split) / max(len(rows), 1), 1), -sum(len(text_of(row.cells[0])) for row in rows)


def _check_quotes(text: str, delimiter: str, path: Path) -> None:
    """A stray quotation mark would join the next rows to a class's text."""
    lines = (line.rstrip(" \n") + "\n" for line in io.StringIO(text))
    reader, row_start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True), 1
    try:
        for _ in reader:
            row_start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {row_start}: a quotation mark is unpaired. Quote a whole text, and double the "
            "marks within it."
        ) from error
