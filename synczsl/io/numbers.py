"""A table's cells as numbers. The decimal mark is settled once, from the whole table, and never guessed."""

import re
from collections.abc import Iterator

import numpy as np

from synczsl.data.names import listed
from synczsl.errors import InputError
from synczsl.io.cell_grid import NOT_FINITE, NOTATIONS, YES_NO, Cell, Grid, Row, is_value

MOST_NAMED = 5  # faulty cells in one message
_AMBIGUOUS = re.compile(r"[+\-−]?[1-9][0-9]{0,2}([.,])[0-9]{3} ?%?")  # about 1, or about 1000?
_OTHER = {".": ",", ",": "."}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(f"{_OTHER[mark]} '’%")}) for mark in _OTHER
}


def read_numbers(table: Grid) -> np.ndarray:
    """Every cell as a number that float32 can hold: (rows, columns) float64."""
    mark = _decimal_mark(table)
    values = np.array([[_number(cell, mark) for cell in row.cells] for row in table.rows])
    faults = np.argwhere(~(np.abs(values) <= np.finfo(np.float32).max))
    if len(faults):
        named = [(table.rows[index], column) for index, column in faults[:MOST_NAMED]]
        first, *others = (f"{table.place(row, at)}: {_fault(row.cells[at])}" for row, at in named)
        also = "".join(" Also" + other.removeprefix(f"{table.path},") for other in others)
        more = f" {len(faults):,} cells are at fault in all." if len(faults) > MOST_NAMED else ""
        raise InputError(first + also + more)
    return values


def _number(cell: Cell, mark: str) -> float:
    if not isinstance(cell, str):
        return cell
    if cell.endswith(",") or not NOTATIONS[mark].fullmatch(cell):
        return YES_NO.get(cell.casefold(), np.nan)
    value = float(cell.translate(_TO_PYTHON[mark]))
    return value / 100 if cell.endswith("%") else value


def _fault(cell: Cell) -> str:
    if cell == "":
        return "the cell is empty. Write a number in it, such as 0."
    if str(cell).casefold() in NOT_FINITE:
        return f"{cell} is not a finite number."
    if "[" in str(cell) or "]" in str(cell):
        return f"{listed([str(cell)])} has a bracket. Give each number a cell of its own."
    if is_value(cell):
        return f"{cell} is too large for float32."
    return f"{listed([str(cell)])} is not a number, nor yes or no."


def _marked_cells(table: Grid) -> Iterator[tuple[Row, int, str]]:
    for row in table.rows:
        for column, cell in enumerate(row.cells):
            if isinstance(cell, str) and ("." in cell or "," in cell) and not cell.endswith(","):
                yield row, column, cell


def _decimal_mark(table: Grid) -> str:
    proofs: dict[str, str] = {}  # the first cell that only this mark can explain
    doubts: dict[str, tuple[str, str]] = {}  # the place and text of the first cell like 1.234, by its mark
    grouped = False
    for row, column, cell in _marked_cells(table):
        if match := _AMBIGUOUS.fullmatch(cell):
            if match[1] not in doubts:
                doubts[match[1]] = table.place(row, column), cell
        elif mark := next((mark for mark in NOTATIONS if NOTATIONS[mark].fullmatch(cell)), None):
            if _OTHER[mark] in proofs:
                raise InputError(
                    f"{table.place(row, column)}: {cell!r} and the earlier {proofs[_OTHER[mark]]!r} "
                    "have different decimal marks. Use one mark throughout."
                )
            proofs.setdefault(mark, cell)
            grouped = grouped or _OTHER[mark] in cell
    # Where commas or spaces separate the cells, a point is a decimal point unless a cell shows otherwise.
    decimal = next(iter(proofs), "." if table.delimiter in (",", " ") else None)
    for mark, (place, cell) in doubts.items():
        if mark != decimal and not grouped:
            raise InputError(
                f"{place}: {cell!r} is ambiguous, since {mark!r} may mark decimals or thousands. "
                f"Write {cell.replace(mark, '')} or {cell.rstrip(' %')}0, whichever is meant."
            )
    return decimal or "."
