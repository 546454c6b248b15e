"""Features in a table, one row per image. Headers, names and row numbers must never pass for features."""

import csv
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from synczsl.data.findings import MOST_NAMED, say_once
from synczsl.data.names import count_known, find_names, listed, name_key
from synczsl.errors import InputError
from synczsl.inputs.named_columns import NamedRows
from synczsl.io.cell_grid import Cell, Column, counts_up, is_value, is_word, text_of
from synczsl.io.guards import MB, check_memory, check_size, reading
from synczsl.io.headings import flagged_split, heads_bookkeeping
from synczsl.io.json_files import is_json
from synczsl.io.numbers import read_numbers
from synczsl.io.parquet import is_parquet, read_parquet
from synczsl.io.table_formats import MAX_TABLE_BYTES, Table, read_table
from synczsl.io.text import CODE_PAGES, decoded

MAX_PLAIN_BYTES = 2048 * MB
_SMALL_BYTES = MB
_MOST_TEXTS = 8  # columns of words
_WITH_A_UNIT = re.compile(r"[-+]?\d+([.,]\d+ ?| )[^\d.]+")

# The headings and the (N, D) values of the columns of numbers, the other columns, and all headings in order.
Parts = tuple[Sequence[str] | None, np.ndarray, list[Column], Sequence[str]]


def read_feature_table(path: Path, rows: int | None = None, aside: Sequence[str] = ()) -> NamedRows:
    """(N, D) float64. `rows`, the expected N, tells whether a first row such as 0, 1, 2 is a header.

    `aside` are the headings of columns that the user named as labels or splits.
    """
    header, values, beside, order = _read(path, aside)
    names = decoded(header or [], CODE_PAGES[0])
    if header is None and not beside and _starts_with_column_numbers(path, values, rows):
        say_once(f"{path}: the first row numbers the columns, and is left out.")
        names, values = [text_of(number) for number in values[0].tolist()], values[1:]
    headings = [name_key(heading) for heading in header or ()]
    kept = []
    for column in range(values.shape[1]):
        is_named = bool(headings and aside and count_known([headings[column]], aside))
        if not is_named and _is_feature(path, values, column, headings):
            kept.append(column)
        else:
            beside.append(Column(names[column], [text_of(value) for value in values[:, column].tolist()]))
    if beside:
        headed = listed((column.shown for column in beside), MOST_NAMED)
        say_once(f"{path}: the columns {headed} are not features.")
    if len(kept) < values.shape[1]:
        values, names = values[:, kept], [names[column] for column in kept]
    return NamedRows(values, names, beside, headings=order)


def _read(path: Path, aside: Sequence[str]) -> Parts:
    if is_parquet(path):
        return read_parquet(path)
    size = path.stat().st_size
    if size > _SMALL_BYTES and path.suffix.lower() != ".xlsx" and not is_json(path):
        try:
            return _read_plain(path)
        except InputError:
            if size > MAX_TABLE_BYTES:
                raise
    return _read_any(path, aside)


def _starts_with_column_numbers(path: Path, values: np.ndarray, rows: int | None) -> bool:
    first, below = values[0], values[1:1000]
    if min(values.shape) < 2 or np.any(first != np.round(first)):
        return False
    counts, stands_out = counts_up(sorted(first.tolist())), bool(np.any(below != np.round(below)))
    if np.any(np.diff(first) <= 0):  # a header only if it is 0, 1, 2, … in another order
        return counts and stands_out and len(first) > 2 and rows != len(values)
    if rows is not None:
        return len(values) == rows + 1
    if counts != stands_out or (counts and len(first) < 3):
        raise InputError(
            f"{path}: the first row could be a header or an image. "
            "Give the table a header of names, such as f1, f2, or save it as .npy."
        )
    return counts


def _is_pandas_header(cells: Sequence[Cell]) -> bool:
    """Column numbers, after a blank corner above the index or beside a column such as `label`."""
    numbers = [cell for cell in cells if cell != "" and not heads_bookkeeping(text_of(cell))]
    return 0 < len(numbers) < len(cells) and counts_up(numbers)


def _is_text(cell: Cell, column: int) -> bool:
    """`0.3 kg` is a feature that cannot be read, and must not be left out in silence."""
    return is_word(cell) and not (column and _WITH_A_UNIT.fullmatch(text_of(cell)))


def _read_any(path: Path, aside: Sequence[str]) -> Parts:
    table = read_table(path)
    if table.header is None and len(table.rows) > 1 and _is_pandas_header(table.rows[0].cells):
        table = table.with_header()
    columns, header = range(len(table.columns)), table.header or ()
    if vector := _vector_in(table):
        others = [table.column(at) for at in columns if at not in vector]
        return None, read_numbers(table.select(vector)), others, ()
    words = [at for at in columns if all(_is_text(row.cells[at], at) for row in table.rows)]
    labels = [at for at, heading in enumerate(header) if heads_bookkeeping(heading)]
    labels += [*find_names(aside, header, str(path)).values(), *[0] * table.is_keyed]
    # Where most cells are words, numbers were meant: the message should name the first.
    texts = sorted({*words, *labels}) if len(words) < len(columns) and len(words) <= _MOST_TEXTS else []
    numbers = table.select([at for at in columns if at not in texts])
    return numbers.header, read_numbers(numbers), [table.column(at) for at in texts], header


def _vector_in(table: Table) -> range:
    """The columns that a JSON record's list of numbers was spread over."""
    header = (table.header or ()) if is_json(table.path) else ()
    starts = [at for at, x in enumerate(header) if x.endswith(".0") and is_value(table.rows[0].cells[at])]
    if len(starts) > 1:
        raise InputError(f"{table.path} must have fields of numbers, or one field of vectors.")
    if not starts:
        return range(0)
    parts = [at for at, heading in enumerate(header) if heading.startswith(header[starts[0]][:-1])]
    if parts[-1] - parts[0] >= len(parts):
        raise InputError(f"{table.path}: its vectors are not all of one length.")
    return range(parts[0], parts[-1] + 1)


def _read_plain(path: Path) -> Parts:
    """NumPy's reader is faster and leaner, but takes just numbers and names under an optional header."""
    check_size(path, path.stat().st_size, MAX_PLAIN_BYTES, "save the features as .npy")
    check_memory(path, 3 * path.stat().st_size)
    kind = f"a table of plain numbers, as one over {MAX_TABLE_BYTES // MB} MB must be; save it as .npy"
    with reading(path, kind):
        delimiter, first, second = _first_rows(path)
        has_header = 2 * sum(map(is_word, first)) > len(first) or _is_pandas_header(first)
        if len(first) != len(second):
            raise InputError(f"{path}: the first row has {len(first)} cells, but the next has {len(second)}.")
        texts = [at for at, cell in enumerate(second) if _is_text(cell, at)]
        if len(texts) > min(_MOST_TEXTS, len(second) - 1):
            raise ValueError(f"it has the cell {second[texts[0]]!r}")
        options = {"delimiter": delimiter, "comments": None, "quotechar": '"', "encoding": "utf-8-sig"}
        load = partial(np.loadtxt, path, skiprows=int(has_header), ndmin=2, **options)
        values = load(converters=dict.fromkeys(texts, len))
        cells = load(dtype=str, usecols=texts).T.tolist() if texts else []
    values = np.delete(values, texts, axis=1) if texts else values
    sample = np.abs(values[:1000])
    if (
        delimiter in ("\t", ";")
        and np.any(sample != np.round(sample))
        and not np.any((sample > 0) & (sample < 1))
    ):
        raise InputError(f"{path}: its points may mark decimals or thousands; save the features as .npy.")
    beside = [Column(first[at] if has_header else "", own) for at, own in zip(texts, cells, strict=True)]
    header = [heading for at, heading in enumerate(first) if at not in texts]
    return header if has_header else None, values, beside, first if has_header else ()


def _first_rows(path: Path) -> tuple[str | None, list[str], list[str]]:
    """The delimiter, which is None for spaces, and the cells of the first two lines."""
    with path.open(encoding="utf-8-sig") as stream:
        lines = [stream.readline(16 * MB), stream.readline(16 * MB)]
    delimiter = next((mark for mark in "\t;," if mark in lines[0]), None)
    rows = csv.reader(lines, delimiter=delimiter) if delimiter else map(str.split, lines)
    first, second = ([cell.strip() for cell in row] for row in rows)
    return delimiter, first, second


def _is_feature(path: Path, values: np.ndarray, column: int, headings: Sequence[str]) -> bool:
    heading = headings[column] if headings else None
    if heading == "y":  # or else a coordinate
        return "x" in headings or bool(np.any(values[:, column] != np.round(values[:, column])))
    if (heading and heads_bookkeeping(heading)) or (heading == "" and column == 0):
        return False
    if heading and flagged_split(heading) and _is_lone_flag(values, column, heading):
        return False
    if column in (0, values.shape[1] - 1) and _looks_like_ids(values, column, named=heading is not None):
        raise InputError(
            f"{path}: the {'last' if column else 'first'} column looks like row numbers or labels. "
            "Remove it, or head it 'id' or 'label'. If it is a feature, save the table as .npy."
        )
    return True


def _is_lone_flag(values: np.ndarray, column: int, heading: str) -> bool:
    """Among counts of words, a column `train` of 0 and 1 is a feature like the others."""
    sample = values[:1000]
    among_counts = np.all(sample == np.round(sample)) and heading in ("train", "test", "training", "testing")
    return bool(np.isin(values[:, column], (0, 1)).all() and not among_counts)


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
