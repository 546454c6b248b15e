"""A table of classes described in prose: each row is a class name, then its text."""

import csv
import io
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from synczsl.data.formats.cells import Row, is_value, text_of
from synczsl.data.formats.guards import check_size, reading
from synczsl.data.formats.table import CLASS_HEADINGS, INDEX_HEADINGS, MAX_TABLE_BYTES
from synczsl.data.formats.text import read_text
from synczsl.data.formats.xlsx import read_sheet
from synczsl.data.names import listed, name_key
from synczsl.errors import InputError

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
TEXT_HEADINGS = frozenset({"text", "texts", "description", "descriptions", "article", "prose", "notes"})
_DELIMITERS = "\t;|,"


def holds_prose(path: Path) -> bool:
    """Whether `path` is a table of texts, and not of word vectors."""
    if path.suffix.lower() in TABLE_SUFFIXES:
        with suppress(InputError):
            return bool(read_prose(path))
    return False


def read_prose(path: Path) -> dict[str, str]:
    """Each class's text, from a CSV, TSV or xlsx file."""
    delimiter, rows = _rows(path)
    rows, name_column, text_column = _body(rows, path)
    texts: dict[str, str] = {}
    for number, cells in rows:
        place = f"{path}, {'line' if delimiter else 'row'} {number}"
        name = unicodedata.normalize("NFC", " ".join("".join(map(text_of, cells[name_column])).split()))
        # Typed by hand, a text's own commas are not quoted.
        text = f"{delimiter or ''} ".join(filter(None, map(text_of, cells[text_column])))
        if not name:
            raise InputError(f"{place}: the class has no name. Name it, or remove the row.")
        if name in texts:
            raise InputError(f"{place}: the class {listed([name])} is described twice. Keep one text.")
        if all(is_value(text_of(cell)) or cell == "" for cell in cells[text_column]):
            raise InputError(f"{place}: {listed([name])} has no text. Expected a class name, then words.")
        texts[name] = text
    if not texts:
        raise InputError(f"{path} describes no class. Expected a class name and its text on each row.")
    return texts


def _rows(path: Path) -> tuple[str | None, list[Row]]:
    with reading(path, "a table of class names and texts"), path.open("rb") as stream:
        check_size(path, path.stat().st_size, MAX_TABLE_BYTES, "shorten the texts")
        is_workbook = stream.read(4) == b"PK\x03\x04"
    if is_workbook:
        return None, [row for row in read_sheet(path, MAX_TABLE_BYTES) if any(row.cells)]
    text = read_text(path)
    if text[:4].lower() == "sep=" and text[5:6] == "\n":  # Excel's own mark
        text = text[5:]
    csv.field_size_limit(max(csv.field_size_limit(), MAX_TABLE_BYTES))
    fitness = {each: _fitness(_split(text[:200_000], each)) for each in _DELIMITERS}
    # Names may hold commas, but a tab on every row is never part of a text.
    delimiter = "\t" if fitness["\t"][0] == 1 else max(fitness, key=fitness.__getitem__)
    rows = _split(text, delimiter)
    _check_quotes(text, delimiter, path)
    return delimiter, rows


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


def _heads_text(heading: str) -> bool:
    """Such as `text` or `short description`."""
    words = heading.split()
    return len(words) <= 2 and words[-1] in TEXT_HEADINGS


def _body(rows: list[Row], path: Path) -> tuple[list[Row], slice, slice]:
    """The rows under any title and header, the column of names, and the columns of the text."""
    for place, row in enumerate(rows[:5]):
        headings = [name_key(text_of(cell)) for cell in row.cells]
        filled = [column for column, heading in enumerate(headings) if heading not in INDEX_HEADINGS]
        names = [column for column in filled if headings[column] in CLASS_HEADINGS]
        texts = [column for column in filled if _heads_text(headings[column])]
        if len(filled) < 2 or not (names or texts):
            continue
        name = (names or [column for column in filled if column not in texts] or filled)[0]
        others = [column for column in texts or filled if column != name]
        if len(others) != 1:
            raise InputError(f"{path}: head the one column that describes the classes 'text'.")
        is_last = others[0] == filled[-1]
        for number, cells in () if is_last else rows[place + 1 :]:
            if any(cells[len(headings) :]):
                raise InputError(f"{path}, line {number}: more cells than headings. Quote the text.")
        return rows[place + 1 :], slice(name, name + 1), slice(others[0], None if is_last else others[0] + 1)
    first = min((next(k for k, cell in enumerate(row.cells) if cell != "") for row in rows), default=0)
    return rows, slice(first, first + 1), slice(first + 1, None)
