"""Tables of words, such as names and texts, whose separator no numbers give away."""

import csv
import io
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from synczsl.data.findings import name_unused
from synczsl.data.names import listed, name_key
from synczsl.errors import InputError
from synczsl.io.cell_grid import Cell, Column, Row, counts_up, is_value, is_word, text_of
from synczsl.io.delimited import declared_delimiter, read_delimited
from synczsl.io.guards import MB, check_size, reading
from synczsl.io.headings import CLASS_HEADINGS, INDEX_HEADINGS
from synczsl.io.json_files import JSON_SUFFIXES, is_json, read_json_table
from synczsl.io.text import read_text
from synczsl.io.xlsx import column_letters, read_sheet

log = logging.getLogger(__name__)


# MERGED:
# CSV, TSV, xlsx and JSON files as rows of cells that know their places.


MAX_TABLE_BYTES = 64 * MB
TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", *JSON_SUFFIXES)
_NOTE_HEADINGS = frozenset({"note", "notes", "comment", "comments", "remark", "remarks"})


@dataclass(frozen=True)
class Table:
    """Rows of equal length under an optional header. A workbook or a JSON file has no `delimiter`."""

    path: Path
    delimiter: str | None
    header: Sequence[str] | None
    rows: Sequence[Row]
    columns: Sequence[int]  # where each column is in the file, from 0
    is_keyed: bool = False  # whether the first column was the keys of a JSON object

    def place(self, row: Row, column: int) -> str:
        heading = f" ({listed([self.header[column]])})" if self.header and self.header[column] else ""
        if is_json(self.path):
            return f"{self.path}, entry {row.number}{heading or f', value {self.columns[column] + 1}'}"
        if self.delimiter is None:
            return f"{self.path}, cell {column_letters(self.columns[column])}{row.number}{heading}"
        return f"{self.path}, line {row.number}, column {self.columns[column] + 1}{heading}"

    def with_header(self) -> "Table":
        """The table with its first row as the header."""
        return replace(self, header=[text_of(cell) for cell in self.rows[0].cells], rows=self.rows[1:])

    def select(self, columns: Sequence[int]) -> "Table":
        return replace(
            self,
            header=self.header and [self.header[index] for index in columns],
            rows=[Row(row.number, [row.cells[index] for index in columns]) for row in self.rows],
            columns=[self.columns[index] for index in columns],
        )

    def column(self, index: int) -> Column:
        return Column(self.header[index] if self.header else "", [text_of(r.cells[index]) for r in self.rows])

    def without(self, column: int) -> "Table":
        return self.select([index for index in range(len(self.columns)) if index != column])


def read_table(path: Path | str) -> Table:
    """The table in `path`, without its title, blank rows, blank columns and columns of notes."""
    path = Path(path)
    if is_json(path):
        header, rows, is_keyed = read_json_table(path)
        if header or is_keyed:
            return _without_notes(Table(path, None, header, rows, range(len(rows[0].cells)), is_keyed))
        delimiter = None
    elif is_workbook(path):
        delimiter, rows = None, read_sheet(path, MAX_TABLE_BYTES)
    else:
        delimiter, rows = read_delimited(path)
    rows = [Row(row.number, cells) for row in rows if (cells := _trimmed(row.cells))]
    if not rows:
        raise InputError(f"{path} has no rows.")
    return _without_notes(_arranged(path, delimiter, rows))


def is_workbook(path: Path) -> bool:
    """By its content, not its name. A file that is too large for a table is refused."""
    with reading(path, "a CSV, TSV or xlsx table"), path.open("rb") as stream:
        check_size(path, path.stat().st_size, MAX_TABLE_BYTES, "keep only the rows and columns in use")
        start = stream.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old .xls workbook, or has a password; save it as .xlsx or CSV.")
    return start == b"PK\x03\x04"


def _trimmed(cells: Sequence[Cell]) -> Sequence[Cell]:
    end = len(cells)
    while end and cells[end - 1] == "":
        end -= 1
    return cells[:end]


def _arranged(path: Path, delimiter: str | None, rows: list[Row]) -> Table:
    """Tell the title from the header, and the header from the body."""
    lengths = Counter(len(row.cells) for row in rows if _filled(row) > 1) or Counter([len(rows[-1].cells)])
    width = max(lengths, key=lambda length: (lengths[length], length))
    first = next(index for index, row in enumerate(rows) if len(row.cells) >= width)
    has_header = _is_header(rows[first].cells, rows[first + 1].cells if first + 1 < len(rows) else [])
    if (
        not has_header
    ):  # A short row above may be data with cells missing, and is left for the caller to name.
        first = next(
            i for i, row in enumerate(rows) if i == first or _filled(row) > 1 or is_value(row.cells[-1])
        )
    titles, rows = rows[:first], rows[first:]
    if titles:
        log.info("%s: skipped the title %s.", path, listed(" ".join(map(text_of, t.cells)) for t in titles))
    if has_header:
        width = len(rows[0].cells)
        if len(rows) == 1:
            raise InputError(f"{path} has a header but no rows.")
    for row in rows:
        if len(row.cells) > width:
            raise InputError(
                f"{path}, {'line' if delimiter else 'row'} {row.number}: {len(row.cells)} cells, but "
                f"{'the header has' if has_header else 'most rows have'} {width}. "
                "Remove what is extra, and quote any name or number that holds the separator."
            )
    padded = [Row(row.number, [*row.cells, *[""] * (width - len(row.cells))]) for row in rows]
    columns = [column for column in range(width) if any(row.cells[column] != "" for row in padded)]
    table = Table(path, delimiter, None, padded, range(width)).select(columns)
    return table.with_header() if has_header else table


def _without_notes(table: Table) -> Table:
    for column, heading in reversed(list(enumerate(table.header or ()))):
        if (
            column
            and name_key(heading) in _NOTE_HEADINGS
            and not any(is_value(row.cells[column]) for row in table.rows)
        ):
            name_unused(table.path, "column", [heading])
            table = table.without(column)
    return table


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


def _is_header(cells: Sequence[Cell], below: Sequence[Cell]) -> bool:
    corner = next(index for index, cell in enumerate(cells) if cell != "")
    if name_key(text_of(cells[corner])) in CLASS_HEADINGS | INDEX_HEADINGS:
        return True
    if corner and any(map(is_word, below[:corner])) and counts_up(cells[corner:]):
        return True  # pandas numbers the columns, and leaves the corner blank.
    if not below:
        return len(cells) > 1 and all(map(is_word, cells[corner:]))
    # Words stand above values. `y` and `n` can be either, and so count as neither.
    words = sum(is_word(cell) and not is_word(under) for cell, under in zip(cells, below, strict=False))
    return words > sum(is_value(cell) and cell not in ("y", "Y", "n", "N") for cell in cells)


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
