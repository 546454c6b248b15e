"""The registry of table formats, and telling a table's title and header from its body."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from synczsl.data.findings import name_unused, once
from synczsl.data.names import name_key
from synczsl.errors import InputError
from synczsl.io import delimited, json_files, parquet, xlsx
from synczsl.io.cell_grid import Cell, Expect, Grid, NumberTable, Row, counts_up, is_value, is_word, text_of
from synczsl.io.guards import MB, near_top
from synczsl.io.headings import CLASS_HEADINGS, INDEX_HEADINGS


class TableFormat(NamedTuple):
    """`parse` is all that a format needs. `parse_numbers` is a fast path, and may decline a file."""

    suffixes: tuple[str, ...]
    parse: Callable[[Path, Expect], Grid]
    parse_numbers: Callable[[Path], NumberTable | None] = lambda path: None


TEXT = TableFormat((".csv", ".tsv", ".txt"), delimited.parse, delimited.parse_numbers)
WORKBOOK = TableFormat((".xlsx",), xlsx.parse)
RECORDS = TableFormat(json_files.JSON_SUFFIXES, json_files.parse)
FORMATS = (TEXT, WORKBOOK, TableFormat((".parquet",), parquet.parse, parquet.parse_numbers), RECORDS)
TABLE_SUFFIXES = tuple(suffix for table_format in FORMATS for suffix in table_format.suffixes)
MAX_KEPT_BYTES = 4 * MB  # A grid takes many times its file's size.
_NOTE_HEADINGS = frozenset({"note", "notes", "comment", "comments", "remark", "remarks"})


def format_of(path: Path) -> TableFormat:
    """By its suffix. A file with any other suffix is text, and a folder of XML is Pascal VOC's records."""
    if path.is_dir() and near_top(path, ".xml"):
        return RECORDS
    return next((each for each in FORMATS if path.suffix.lower() in each.suffixes), TEXT)


def is_table(path: Path) -> bool:
    """Whether its name says so. A .txt file may be a table, but as well a list or word vectors."""
    return path.suffix.lower() in TABLE_SUFFIXES and path.suffix.lower() != ".txt"


def read_grid(path: Path, expect: Expect) -> Grid:
    """Every row of a table in any format, as it stands in the file.

    Several readers may ask for one table, so a run keeps the grid of any that is not large.

    Parameters
    ----------
    path
        The file. Text and workbooks are told apart by their content, since either is misnamed at times.
    expect
        What the cells should be, which helps to tell the separator.
    """
    table_format = format_of(path)
    if table_format in (TEXT, WORKBOOK):
        table_format = WORKBOOK if xlsx.is_workbook(path) else TEXT
    if path.is_file() and path.stat().st_size <= MAX_KEPT_BYTES:
        return once((path, expect), lambda: table_format.parse(path, expect))
    return table_format.parse(path, expect)


def read_table(path: Path) -> Grid:
    """A table of numbers, in rows of equal length under any header.

    Its title, blank rows, blank columns and columns of notes are left out.
    """
    grid = read_grid(path, Expect.NUMBERS)
    if not (grid.header or grid.is_keyed):
        grid = _arranged(grid)
    notes = [at for at, heading in enumerate(grid.header or ()) if at and name_key(heading) in _NOTE_HEADINGS]
    notes = [at for at in notes if not any(map(is_value, grid.columns[at].cells))]
    name_unused(path, "column", (grid.columns[at].heading for at in notes))
    return grid.without(notes) if notes else grid


def _trimmed(cells: Sequence[Cell]) -> Sequence[Cell]:
    end = len(cells)
    while end and cells[end - 1] == "":
        end -= 1
    return cells[:end]


def _arranged(grid: Grid) -> Grid:
    """Tell the title from the header, and the header from the body."""
    path = grid.path
    rows = [Row(row.number, _trimmed(row.cells)) for row in grid.filled_rows]
    if not rows:
        raise InputError(f"{path} has no rows.")
    lengths = Counter(len(row.cells) for row in rows if _filled(row) > 1) or Counter([len(rows[-1].cells)])
    width = max(lengths, key=lambda length: (lengths[length], length))
    first = next(index for index, row in enumerate(rows) if len(row.cells) >= width)
    has_header = _is_header(rows[first].cells, rows[first + 1].cells if first + 1 < len(rows) else [])
    if not has_header:
        # A short row above may be data with cells missing, and is left for the caller to name.
        may_be_data = (at for at, row in enumerate(rows) if _filled(row) > 1 or is_value(row.cells[-1]))
        first = min(first, next(may_be_data, first))
    name_unused(path, "title", (row.text for row in rows[:first]))
    rows = rows[first:]
    if has_header:
        width = len(rows[0].cells)
        if len(rows) == 1:
            raise InputError(f"{path} has a header but no rows.")
    for row in rows:
        if len(row.cells) > width:
            usual = "the header has" if has_header else "most rows have"
            fault = f"{'line' if grid.delimiter else 'row'} {row.number}: {len(row.cells)} cells"
            advice = "Remove what is extra, and quote any name or number that holds the separator."
            raise InputError(f"{path}, {fault}, but {usual} {width}. {advice}")
    padded = [Row(row.number, [*row.cells, *[""] * (width - len(row.cells))]) for row in rows]
    columns = [column for column in range(width) if any(row.cells[column] != "" for row in padded)]
    table = replace(grid, rows=padded).select(columns)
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
