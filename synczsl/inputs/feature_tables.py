"""Features in a table, one row per image. Headers, names and row numbers must never pass for features."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from synczsl.data.findings import MOST_NAMED, name_unused, say_once, warn_once
from synczsl.data.names import count_known, find_names, listed, name_key
from synczsl.errors import InputError
from synczsl.inputs.named_columns import NamedRows
from synczsl.io.cell_grid import Column, Expect, Grid, NumberTable, counts_up, is_value, read_numbers, text_of
from synczsl.io.delimited import MOST_TEXTS, has_vector_cells, is_text
from synczsl.io.headings import flagged_split, heads_bookkeeping, heads_boxes, is_pandas_header
from synczsl.io.table_formats import TEXT, WORKBOOK, format_of, read_grid, read_table
from synczsl.io.text import decoded

_MOST_HEAD_ROWS = 6  # a title, a header and the first row
_WRAPPING = re.compile(r"np\.float\d+|tensor|array|,\s*(dtype|device|grad_fn)=.*|[][(){}]")


def read_number_table(path: Path, aside: Sequence[str]) -> NumberTable:
    """By its format's fast path, or else cell by cell. `aside` are the headings of labels or splits."""
    may_hold_vectors = format_of(path) is WORKBOOK or (format_of(path) is TEXT and has_vector_cells(path))
    if may_hold_vectors and (table := _of_vector_cells(read_grid(path, Expect.VECTORS))):
        return table
    return format_of(path).parse_numbers(path) or _numbers_of(read_table(path), aside)


def _of_vector_cells(table: Grid) -> NumberTable | None:
    """From the column of lists such as `[0.1, 0.2]`, if they hold more numbers than the rest of the row."""
    table = replace(table, rows=table.filled_rows)
    lengths = [[len(_items(text_of(cell))) for cell in row.cells] for row in table.rows[:_MOST_HEAD_ROWS]]
    first = next((at for at, counts in enumerate(lengths) if 2 * max(counts) > sum(counts) > 1), None)
    if first is None:
        return None
    place = lengths[first].index(width := max(lengths[first]))
    table = table.with_header(first - 1) if first else table
    name_unused(table.path, "title", table.titles)
    values = np.empty((len(table.rows), width))
    for row, cell, vector in zip(table.rows, table.columns[place].cells, values, strict=True):
        try:
            vector[:] = np.array(_items(cell), dtype=float).reshape(width)
        except ValueError:
            fault = f"{listed([cell])} is not a list of {width} numbers, as the first is. Write each in full."
            raise InputError(f"{table.place(row, place)}: {fault}") from None
    return NumberTable(None, values, [x for x in table.columns if x is not table.columns[place]], ())


def _items(cell: str) -> list[str]:
    """Of a list of numbers as Python, NumPy, PyTorch or SQL prints it. Text has none."""
    if is_value(cell):
        return [cell]
    text = " ".join(_WRAPPING.sub(" ", cell).split())
    separator = next((mark for mark in (";", ", ", ",") if mark in text), " ")  # one, so `0,5 1,5` is refused
    items = text.split(separator)
    return items if all(map(is_value, items[:2])) else []


def _numbers_of(table: Grid, aside: Sequence[str]) -> NumberTable:
    if table.header is None and len(table.rows) > 1 and is_pandas_header(table.rows[0].cells):
        table = table.with_header()
    vector = _vector_in(table)
    numeric = vector or sorted(set(range(table.width)) - _text_columns(table, aside))
    numbers = table.select(numeric)
    others = table.select(sorted(set(range(table.width)).difference(numeric))).columns
    if vector:
        return NumberTable(None, read_numbers(numbers), others, ())
    return NumberTable(numbers.header, read_numbers(numbers), others, table.header or ())


def _text_columns(table: Grid, aside: Sequence[str]) -> set[int]:
    header = table.header or ()
    words = {at for at in range(table.width) if all(is_text(row.cells[at], at) for row in table.rows)}
    labels = {at for at, heading in enumerate(header) if heads_bookkeeping(heading)}
    labels.update(find_names(aside, header, str(table.path)).values())
    if table.is_keyed:
        labels.add(0)
    # Where most cells are words, numbers were meant: the message should name the first.
    return words | labels if len(words) < table.width and len(words) <= MOST_TEXTS else set()


def features_of(table: NumberTable, path: Path, rows: int | None, aside: Sequence[str]) -> NamedRows:
    """(N, D) float64. `rows`, the expected N, tells whether a first row such as 0, 1, 2 is a header."""
    values, beside = table.values, list(table.others)
    names = decoded(table.header or [])
    if table.header is None and not beside and _starts_with_column_numbers(path, values, rows):
        say_once(f"{path}: the first row numbers the columns, and is left out.")
        names, values = [text_of(number) for number in values[0].tolist()], values[1:]
    headings = [name_key(heading) for heading in table.header or ()]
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
    for row in np.flatnonzero(np.isin(values, (-999, -9999)).any(axis=1))[:1]:
        warn_once(f"{path}: entry {row + 1} has -999 or -9999. If that means unknown, remove such rows.")
    return NamedRows(values, names, beside, headings=table.headings)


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
        advice = "Give the table a header of names, such as f1, f2, or save it as .npy."
        raise InputError(f"{path}: the first row could be a header or an image. {advice}")
    return counts


def _vector_in(table: Grid) -> range:
    """The columns that a JSON record's list of numbers was spread over."""
    header = (table.header or ()) if table.has_records else ()
    starts = [at for at, x in enumerate(header) if x.endswith(".0") and is_value(table.rows[0].cells[at])]
    starts = [at for at in starts if not heads_boxes(header[at])]
    if len(starts) > 1:
        raise InputError(f"{table.path} must have fields of numbers, or one field of vectors.")
    if not starts:
        return range(0)
    parts = [at for at, heading in enumerate(header) if heading.startswith(header[starts[0]][:-1])]
    if parts[-1] - parts[0] >= len(parts):
        raise InputError(f"{table.path}: its vectors are not all of one length.")
    return range(parts[0], parts[-1] + 1)


def _is_feature(path: Path, values: np.ndarray, column: int, headings: Sequence[str]) -> bool:
    heading = headings[column] if headings else None
    if heading == "y":  # or else a coordinate
        return "x" in headings or bool(np.any(values[:, column] != np.round(values[:, column])))
    if (heading and heads_bookkeeping(heading)) or (heading == "" and column == 0):
        return False
    if heading and flagged_split(heading) and _is_lone_flag(values, column, heading):
        return False
    if column in (0, values.shape[1] - 1) and _looks_like_ids(values, column, named=heading is not None):
        fault = f"the {'last' if column else 'first'} column looks like row numbers or labels."
        advice = "Remove it, or head it 'id' or 'label'. If it is a feature, save the table as .npy."
        raise InputError(f"{path}: {fault} {advice}")
    return True


def _is_lone_flag(values: np.ndarray, column: int, heading: str) -> bool:
    """Among counts of words, a column `train` of 0 and 1 is a feature like the others."""
    sample = values[:1000]
    among_counts = np.all(sample == np.round(sample)) and heading in ("train", "test", "training", "testing")
    return bool(np.isin(values[:, column], (0, 1)).all() and not among_counts)


def _looks_like_ids(values: np.ndarray, column: int, named: bool) -> bool:
    """Whether a column counts the rows or, with no name to go by, is the only one of whole numbers."""
    cells = values[:, column]
    if len(cells) < 3 or np.any(cells != np.round(cells)) or np.all(cells == cells[0]):
        return False
    if cells[0] in (0, 1) and np.all(np.diff(cells) == 1):
        return True
    sample = values[:1000]
    whole = np.all(sample == np.round(sample), axis=0) & np.any(sample != 0, axis=0)
    return not named and not whole[1:-1].any() and not whole.all()
