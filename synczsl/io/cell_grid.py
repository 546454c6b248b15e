"""The grid of cells that every table format parses to, with a profile of each column, and its numbers."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from itertools import zip_longest
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from synczsl.data.names import is_file_name, listed, name_key
from synczsl.errors import InputError
from synczsl.io.text import visible

Cell = str | float  # Text files do not store numbers as numbers. A blank cell is "".


SAMPLE_CELLS = 2000  # enough to tell what a column holds
YES_NO = {
    **dict.fromkeys(("yes", "y", "true", "ja", "wahr", "oui", "vrai", "sí", "verdadero"), 1.0),
    **dict.fromkeys(("no", "n", "false", "nein", "falsch", "non", "faux", "falso"), 0.0),
}
NOT_FINITE = frozenset({"nan", "inf", "+inf", "-inf", "infinity", "-infinity"})
_FLAGS = {**YES_NO, "0": 0.0, "1": 1.0, "0,0": 0.0, "1,0": 1.0}
_MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none", "-", "?"})
_UNKNOWN = _MISSING - {"none"} | {"nan", "<na>", "unknown"}  # `none` may be a category, or zero.


def _notation(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '’][0-9]{{3}})+)"
    return re.compile(rf"[+\-−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)? ?%?")


NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}  # by decimal mark
MOST_FAULTS = 5  # faulty cells in one message
_AMBIGUOUS = re.compile(r"[+\-−]?[1-9][0-9]{0,2}([.,])[0-9]{3} ?%?")  # about 1, or about 1000?
_OTHER = {".": ",", ",": "."}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(f"{_OTHER[mark]} '’%")}) for mark in _OTHER
}


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def is_value(cell: Cell) -> bool:
    """Whether `cell` is a number in some notation, or a yes or no."""
    if not isinstance(cell, str) or cell.casefold() in YES_NO:
        return True
    return not cell.endswith(",") and any(notation.fullmatch(cell) for notation in NOTATIONS.values())


def is_word(cell: Cell) -> bool:
    """Whether `cell` is neither a value nor a sign that one is missing."""
    return not is_value(cell) and text_of(cell).casefold() not in _MISSING | NOT_FINITE


def is_unknown(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _UNKNOWN


def counts_up(cells: Sequence[Cell]) -> bool:
    """Whether `cells` are 0, 1, 2, ... or 1, 2, 3, ..."""
    texts = [text_of(cell) for cell in cells]
    return any(texts == [str(start + step) for step in range(len(texts))] for start in (0, 1))


class Expect(Enum):
    """What a table's cells are expected to be. It settles a separator or a layout that the file does not."""

    NUMBERS = auto()
    NAMES = auto()
    PROSE = auto()
    VECTORS = auto()  # a whole one in a cell


class Row(NamedTuple):
    number: int  # the line, the sheet's row or the entry, from 1
    cells: Sequence[Cell]

    @property
    def text(self) -> str:
        return " ".join(text_of(cell) for cell in self.cells if cell != "")


@dataclass(frozen=True)
class Column:
    """Text for each row, from a grid or from a list in an array file. The properties are its profile."""

    heading: str  # "" if it has none
    cells: Sequence[str]

    @property
    def shown(self) -> str:
        """What a message calls it: its heading, or else its first cell."""
        return self.heading or "".join(self.cells[:1]) + ", …"

    @cached_property
    def distinct(self) -> list[str]:
        """Each different cell, in order."""
        return list(dict.fromkeys(self.cells))

    @cached_property
    def sample(self) -> set[str]:
        return set(self.cells[:SAMPLE_CELLS])

    @property
    def repeats(self) -> bool:
        return len(self.distinct) < len(self.cells)

    @cached_property
    def has_words(self) -> bool:
        return any(map(is_word, self.distinct))

    @cached_property
    def holds_values(self) -> bool:
        """Whether its `sample` has only numbers, or yes and no."""
        return all(map(is_value, self.sample))

    @cached_property
    def holds_files(self) -> bool:
        return all(map(is_file_name, self.sample))

    @cached_property
    def flags(self) -> list[bool] | None:
        """Each cell as true or false. Nothing, unless every one is 0 or 1, or no or yes."""
        if not all(name_key(cell) in _FLAGS for cell in self.distinct):
            return None
        by_cell = {cell: bool(_FLAGS[name_key(cell)]) for cell in self.distinct}
        return [by_cell[cell] for cell in self.cells]


@dataclass(frozen=True)
class Grid:
    """Rows of cells that know their places in a file.

    Attributes
    ----------
    rows
        As parsed they may be blank, or differ in length. `table_formats.read_table` evens them out.
    header
        The headings. A parser gives them only if its format names its fields; it never guesses.
    unit
        What a message calls a row: a "line" of text, a "row" of a sheet, or an "entry" of a format of
        records, which has no title and in which a header is no row.
    delimiter
        Of a text file.
    is_keyed
        Whether the first column was the keys of a mapping.
    positions
        Where each column is in the file, from 0, once some have been selected.
    titles
        The rows above the header, each as one text.
    """

    path: Path
    rows: Sequence[Row]
    header: Sequence[str] | None = None
    unit: str = "entry"
    delimiter: str | None = None
    is_keyed: bool = False
    positions: Sequence[int] = ()
    titles: Sequence[str] = ()

    @classmethod
    def of_frame(cls, frame: Any, name: str) -> "Grid":
        """A pandas `frame` without its index, as a CSV file called `name` would hold it."""
        cells = np.where(frame.isna(), "NA", frame.to_numpy(dtype=object))
        rows = numbered(list(map(cell_of, row)) for row in cells)
        return cls(Path(name), rows, [str(column) for column in frame.columns], "line", ",")

    @property
    def has_records(self) -> bool:
        return self.unit == "entry"

    @cached_property
    def width(self) -> int:
        return max((len(row.cells) for row in self.rows), default=0)

    @property
    def filled_rows(self) -> list[Row]:
        return [row for row in self.rows if any(cell != "" for cell in row.cells)]

    @cached_property
    def columns(self) -> list[Column]:
        """A short row has blanks at its end."""
        columns = zip_longest(self.header or (), *(row.cells for row in self.rows), fillvalue="")
        return [Column(text_of(heading), list(map(text_of, cells))) for heading, *cells in columns]

    def position(self, column: int) -> int:
        return self.positions[column] if self.positions else column

    def place(self, row: Row, column: int) -> str:
        """A cell's place, for a message."""
        heading = f" ({listed([self.header[column]])})" if self.header and self.header[column] else ""
        position = self.position(column)
        if self.has_records:
            return f"{self.path}, entry {row.number}" + (heading or f", value {position + 1}")
        if self.unit == "row":
            from openpyxl.utils import get_column_letter

            return f"{self.path}, cell {get_column_letter(position + 1)}{row.number}{heading}"
        return f"{self.path}, line {row.number}, column {position + 1}{heading}"

    def with_header(self, place: int = 0) -> "Grid":
        """The grid with the row at `place` as its header, and any rows above that as its `titles`."""
        header, titles = list(map(text_of, self.rows[place].cells)), [row.text for row in self.rows[:place]]
        return replace(self, header=header, titles=titles, rows=self.rows[place + 1 :])

    def select(self, columns: Sequence[int]) -> "Grid":
        header = self.header and [self.header[index] for index in columns]
        rows = [Row(row.number, [row.cells[index] for index in columns]) for row in self.rows]
        return replace(self, header=header, rows=rows, positions=list(map(self.position, columns)))

    def without(self, columns: Sequence[int]) -> "Grid":
        return self.select(sorted(set(range(self.width)).difference(columns)))


def numbered(rows: Iterable[Sequence[Cell]]) -> list[Row]:
    return [Row(number, cells) for number, cells in enumerate(rows, 1)]


def cell_of(value: object) -> Cell:
    """From a sheet or a data frame, which store numbers as numbers."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else " ".join(visible(str(value)).split())


class NumberTable(NamedTuple):
    """A table that is nearly all numbers, which are kept as one array and not as cells."""

    header: Sequence[str] | None  # of the `values`
    values: np.ndarray  # (N, D) float64
    others: list[Column]  # the columns that hold no numbers
    headings: Sequence[str]  # of both, in the file's order


def read_numbers(table: Grid) -> np.ndarray:
    """Every cell as a number that float32 can hold: (rows, columns) float64.

    The decimal mark is settled once, from the whole table, and never guessed.
    """
    mark = _decimal_mark(table)
    values = np.array([[_number(cell, mark) for cell in row.cells] for row in table.rows])
    faults = np.argwhere(~(np.abs(values) <= np.finfo(np.float32).max))
    if len(faults):
        named = [(table.rows[index], column) for index, column in faults[:MOST_FAULTS]]
        first, *others = (f"{table.place(row, at)}: {_fault(row.cells[at])}" for row, at in named)
        also = "".join(" Also" + other.removeprefix(f"{table.path},") for other in others)
        more = f" {len(faults):,} cells are at fault in all." if len(faults) > MOST_FAULTS else ""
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
                both = f"{table.place(row, column)}: {cell!r} and the earlier {proofs[_OTHER[mark]]!r}"
                raise InputError(f"{both} have different decimal marks. Use one mark throughout.")
            proofs.setdefault(mark, cell)
            grouped = grouped or _OTHER[mark] in cell
    # Where commas or spaces separate the cells, a point is a decimal point unless a cell shows otherwise.
    decimal = next(iter(proofs), "." if table.delimiter in (",", " ") else None)
    for mark, (place, cell) in doubts.items():
        if mark != decimal and not grouped:
            fault = f"{cell!r} is ambiguous, since {mark!r} may mark decimals or thousands."
            advice = f"Write {cell.replace(mark, '')} or {cell.rstrip(' %')}0, whichever is meant."
            raise InputError(f"{place}: {fault} {advice}")
    return decimal or "."
