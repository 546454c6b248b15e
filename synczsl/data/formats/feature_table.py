"""Features in a table, one row per image. Headers, names and row numbers must never pass for features."""

import csv
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from synczsl.data.formats.cells import Cell, counts_up, is_word
from synczsl.data.formats.guards import MB, check_memory, check_size, reading
from synczsl.data.formats.numbers import read_numbers
from synczsl.data.formats.table import CLASS_HEADINGS, INDEX_HEADINGS, MAX_TABLE_BYTES, read_table
from synczsl.data.names import listed, name_key
from synczsl.errors import InputError

log = logging.getLogger(__name__)

MAX_PLAIN_BYTES = 2048 * MB
_SMALL_BYTES = MB
_LABEL_HEADINGS = CLASS_HEADINGS | {"target"}


def read_feature_table(path: Path, rows: int | None = None) -> np.ndarray:
    """(N, D) float64. `rows`, the expected N, tells whether a first row such as 0, 1, 2 is a header."""
    header, values = _read(path)
    if header is None and _starts_with_column_numbers(path, values, rows):
        log.info("%s: the first row numbers the columns, and is left out.", path)
        values = values[1:]
    kept = [
        column
        for column in range(values.shape[1])
        if _is_feature(path, values, column, name_key(header[column]) if header else None)
    ]
    return values if len(kept) == values.shape[1] else values[:, kept]


def _read(path: Path) -> tuple[Sequence[str] | None, np.ndarray]:
    size = path.stat().st_size
    if size > _SMALL_BYTES and path.suffix.lower() != ".xlsx":
        try:
            return _read_plain(path)
        except InputError:
            if size > MAX_TABLE_BYTES:
                raise
    return _read_any(path)


def _starts_with_column_numbers(path: Path, values: np.ndarray, rows: int | None) -> bool:
    first, below = values[0], values[1:1000]
    if min(values.shape) < 2 or np.any(first != np.round(first)) or np.any(np.diff(first) <= 0):
        return False
    if rows is not None:
        return len(values) == rows + 1
    counts, stands_out = counts_up(first.tolist()), bool(np.any(below != np.round(below)))
    if counts != stands_out or (counts and len(first) < 3):
        raise InputError(
            f"{path}: the first row could be a header or an image. "
            "Give the table a header of names, such as f1, f2, or save it as .npy."
        )
    return counts


def _is_pandas_header(cells: Sequence[Cell]) -> bool:
    """A blank corner above the index, then column numbers."""
    return len(cells) > 1 and cells[0] == "" and counts_up(cells[1:])


def _read_any(path: Path) -> tuple[Sequence[str] | None, np.ndarray]:
    table = read_table(path)
    if table.header is None and len(table.rows) > 1 and _is_pandas_header(table.rows[0].cells):
        table = table.with_header()
    if len(table.columns) > 1 and all(is_word(row.cells[0]) for row in table.rows):
        log.info("%s: the first column holds names, and is left out. Rows are taken in order.", path)
        table = table.without(0)
    return table.header, read_numbers(table)


def _read_plain(path: Path) -> tuple[Sequence[str] | None, np.ndarray]:
    """NumPy's reader is faster and leaner, but takes only plain numbers under an optional header."""
    check_size(path, path.stat().st_size, MAX_PLAIN_BYTES, "save the features as .npy")
    check_memory(path, 3 * path.stat().st_size)
    kind = f"a table of plain numbers, as one over {MAX_TABLE_BYTES // MB} MB must be; save it as .npy"
    with reading(path, kind), path.open(encoding="utf-8-sig") as stream:
        line = stream.readline(16 * MB)
        delimiter = next((mark for mark in "\t;," if mark in line), None)
        first = (
            [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]
            if delimiter
            else line.split()
        )
        has_header = 2 * sum(map(is_word, first)) > len(first) or _is_pandas_header(first)
        stream.seek(0)
        values = np.loadtxt(stream, delimiter=delimiter, skiprows=int(has_header), ndmin=2, comments=None)
    if has_header and len(first) != values.shape[1]:
        raise InputError(f"{path}: the header has {len(first)} cells, but the rows have {values.shape[1]}.")
    sample = np.abs(values[:1000])
    if (
        delimiter in ("\t", ";")
        and np.any(sample != np.round(sample))
        and not np.any((sample > 0) & (sample < 1))
    ):
        raise InputError(f"{path}: its points may mark decimals or thousands; save the features as .npy.")
    return first if has_header else None, values


def _is_feature(path: Path, values: np.ndarray, column: int, heading: str | None) -> bool:
    if heading in _LABEL_HEADINGS:
        raise InputError(
            f"{path}: the column {listed([heading])} is no feature. Remove it; labels go in labels.txt."
        )
    if heading in INDEX_HEADINGS and (heading or column == 0):
        log.info("%s: column %d numbers the rows, and is left out.", path, column + 1)
        return False
    if column in (0, values.shape[1] - 1) and _looks_like_ids(values, column, named=heading is not None):
        raise InputError(
            f"{path}: the {'last' if column else 'first'} column looks like row numbers or labels. "
            "Remove it, or head it 'id'. If it is a feature, save the table as .npy."
        )
    return True


def _looks_like_ids(values: np.ndarray, column: int, named: bool) -> bool:
    """Whether a column counts the rows or, with no name to go by, is the only one of whole numbers."""
    own = values[:, column]
    if len(own) < 3 or np.any(own != np.round(own)) or np.all(own == own[0]):
        return False
    if own[0] in (0, 1) and np.all(np.diff(own) == 1):
        return True
    sample = values[:1000]
    whole = np.all(sample == np.round(sample), axis=0) & np.any(sample != 0, axis=0)
    return not named and not whole[1:-1].any() and not whole.all()
