"""What one cell of a table says."""

import re
from collections.abc import Sequence
from typing import NamedTuple

Cell = str | float  # Only a workbook stores numbers as numbers. A blank cell is "".


class Row(NamedTuple):
    number: int  # the line or the sheet's row, from 1
    cells: Sequence[Cell]


class Column(NamedTuple):
    """Text for each row, such as its label or its file's name: a table's column, or a list in a container."""

    heading: str  # "" if it has none
    cells: Sequence[str]

    @property
    def shown(self) -> str:
        """What a message calls it: its heading, or else its first cell."""
        return self.heading or "".join(self.cells[:1]) + ", …"


YES_NO = {
    **dict.fromkeys(("yes", "y", "true", "ja", "wahr", "oui", "vrai", "sí", "verdadero"), 1.0),
    **dict.fromkeys(("no", "n", "false", "nein", "falsch", "non", "faux", "falso"), 0.0),
}
NOT_FINITE = frozenset({"nan", "inf", "+inf", "-inf", "infinity", "-infinity"})
_MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none", "-", "?"})
_UNKNOWN = _MISSING - {"none"} | {"nan", "<na>", "unknown"}  # `none` may be a category, or zero.


def _notation(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '’][0-9]{{3}})+)"
    return re.compile(rf"[+\-−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)? ?%?")


NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}  # by decimal mark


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
