"""CSV, TSV and xlsx files as rows of cells that know their places."""

import csv
import io
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from synczsl.data.formats.cells import Cell, is_value, is_word, text_of
from synczsl.data.formats.guards import MB, check_size, reading
from synczsl.data.formats.text import read_text
from synczsl.data.formats.xlsx import column_letters, read_sheet
from synczsl.data.names import listed, name_key
from synczsl.errors import InputError

log = logging.getLogger(__name__)

MAX_TABLE_BYTES = 64 * MB
CLASS_HEADINGS = frozenset(
    {"class", "classes", "class name", "classname", "name", "label", "labels", "category", "species"}
)
INDEX_HEADINGS = frozenset({"", "#", "id", "index", "idx", "unnamed: 0", "class id", "image id"})
_DELIMITERS = "\t;|, "  # The first wins a tie: a semicolon file is full of commas, but not the reverse.


@dataclass(frozen=True)
class Row:
    number: int  # the line or the sheet's row, from 1
    cells: Sequence[Cell]


@dataclass(frozen=True)
class Table:
    """Rows of equal length under an optional header. A workbook has no `delimiter`."""

    path: Path
    delimiter: str | None
    header: Sequence[str] | None
    rows: Sequence[Row]
    columns: Sequence[int]  # where each column is in the file, from 0

    def place(self, row: Row, column: int) -> str:
        heading = f" ({listed([self.header[column]])})" if self.header and self.header[column] else ""
        if self.delimiter is None:
            return f"{self.path}, cell {column_letters(self.columns[column])}{row.number}{heading}"
        return f"{self.path}, line {row.number}, column {self.columns[column] + 1}{heading}"

    def with_header(self) -> "Table":
        """The table with its first row as the header."""
        return replace(self, header=[text_of(cell) for cell in self.rows[0].cells], rows=self.rows[1:])

    def without(self, column: int) -> "Table":
        kept = [index for index in range(len(self.columns)) if index != column]
        return replace(
            self,
            header=self.header and [self.header[index] for index in kept],
            rows=[Row(row.number, [row.cells[index] for index in kept]) for row in self.rows],
            columns=[self.columns[index] for index in kept],
        )


def read_table(path: Path | str) -> Table:
    """The table in `path`, without its title, blank rows and blank columns."""
    path = Path(path)
    with reading(path, "a CSV, TSV or xlsx table"), path.open("rb") as stream:
        check_size(path, path.stat().st_size, MAX_TABLE_BYTES, "keep only the rows and columns in use")
        start = stream.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old .xls workbook, or has a password; save it as .xlsx or CSV.")
    if start == b"PK\x03\x04":
        delimiter, rows = None, [Row(*row) for row in read_sheet(path, MAX_TABLE_BYTES)]
    else:
        delimiter, rows = _read_delimited(path)
    rows = [Row(row.number, cells) for row in rows if (cells := _trimmed(row.cells))]
    if not rows:
        raise InputError(f"{path} has no rows.")
    return _arranged(path, delimiter, rows)


def _read_delimited(path: Path) -> tuple[str, list[Row]]:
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
        if cells and cells[-1].endswith("\n") and delimiter in cells[-1]:  # A quote swallowed the rest.
            raise csv.Error
        yield Row(reader.line_num, [" ".join(cell.split()) for cell in cells])


def _values_found(text: str, delimiter: str) -> tuple[int, bool]:
    """How many numbers `delimiter` sets free in the first rows, and whether it splits them at all."""
    rows: list[Row] = []
    with suppress(csv.Error):  # If this is the right delimiter, the full reading names the line.
        rows.extend(islice((row for row in _split(text, delimiter) if any(row.cells)), 50))
    split = [row.cells for row in rows if len(row.cells) > 1]
    return sum(is_value(cell) for cells in split for cell in cells), 2 * len(split) > len(rows)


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
    padded = [[*row.cells, *[""] * (width - len(row.cells))] for row in rows]
    columns = [column for column in range(width) if any(cells[column] != "" for cells in padded)]
    rows = [Row(row.number, [cells[c] for c in columns]) for row, cells in zip(rows, padded, strict=True)]
    table = Table(path, delimiter, None, rows, columns)
    return table.with_header() if has_header else table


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


def counts_up(cells: Sequence[Cell]) -> bool:
    """Whether `cells` are 0, 1, 2, ... or 1, 2, 3, ..."""
    texts = [text_of(cell) for cell in cells]
    return any(texts == [str(start + step) for step in range(len(texts))] for start in (0, 1))
