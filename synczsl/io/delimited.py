"""The cells of a text table, whatever separates them."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from synczsl.errors import InputError
from synczsl.io.cell_grid import Cell, Column, Expect, Grid, NumberTable, Row, is_value, is_word, text_of
from synczsl.io.guards import MAX_TABLE_BYTES, MB, check_lines, check_memory, check_size, reading
from synczsl.io.headings import is_pandas_header
from synczsl.io.text import encoding_of, read_text

MAX_PLAIN_BYTES = 2048 * MB
MOST_TEXTS = 8  # columns of words in a table of numbers
_SMALL_BYTES = MB
_WITH_A_UNIT = re.compile(r"[-+]?\d+([.,]\d+ ?| )[^\d.]+")
_DELIMITERS = "\t;|, "  # The first wins a tie: a semicolon file is full of commas, but not the reverse.
# A row's last cell is a vector as Python or NumPy prints it, perhaps over several lines.
_BRACKETED = re.compile(r'[,;:\t]? ?"?\[(\s*[-+.0-9eE]+[,\s][-+.,0-9eE\s]+)\]"?(?=[ \t]*$)', re.MULTILINE)
_UNQUOTED_LIST = re.compile(r'(?<=[,;\t|]) ?(\[[^]["]*\])(?=[,;\t|]|$)', re.MULTILINE)
# Two or more numbers in brackets, unlike `IMG (1).jpg`; or numbers with spaces between them in one cell.
_IN_BRACKETS = r"[\[{(][-\s]*\d[-+.\deE]*[,;\s][-+.,;\deE\s]*|(?:np\.float\d+|tensor|array)\("
_LIST = re.compile(_IN_BRACKETS + r'|[,;\t"]-?\d[-+.\de]*(?: -?\d[-+.\de]*){2,}')


def parse(path: Path, expect: Expect) -> Grid:
    text, delimiter = read_text(path, legacy=True), None
    if text[:4].lower() == "sep=" and text[5:6] == "\n" and text[4] in _DELIMITERS:  # Excel's first line
        delimiter, text = text[4], text[5:]
    if expect is Expect.VECTORS:
        text = _UNQUOTED_LIST.sub(r'"\1"', text)
    parse_rows = _rows_of_numbers if expect is Expect.NUMBERS else _rows_of_words
    delimiter, rows = parse_rows(text, delimiter, path)
    return Grid(path, rows, unit="line", delimiter=delimiter)


def has_vector_cells(path: Path) -> bool:
    """Whether lists of numbers make up much of the file's start, which a bounding box would not."""
    with reading(path, "a text file"), path.open("rb") as stream:
        start = stream.read(2**16)
    text = start.decode(encoding_of(start), "replace")
    return 10 * sum(map(len, _LIST.findall(text))) > len(text)


def _split(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    """Each row's last line, and its cells."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    for cells in reader:
        yield reader.line_num, cells


def _all_rows(rows: Iterator[Row], path: Path, fault: str) -> list[Row]:
    read: list[Row] = []
    try:
        read.extend(rows)
    except csv.Error as error:
        line = read[-1].number + 1 if read else 1
        raise InputError(f"{path}, line {line}: {fault}") from error
    return read


def _rows_of_numbers(text: str, delimiter: str | None, path: Path) -> tuple[str, list[Row]]:
    """The right delimiter sets the most numbers free."""
    if _BRACKETED.search(text[:MB]):
        delimiter, text = "\t", _BRACKETED.sub(_as_cells, text)
    delimiter = delimiter or max(_DELIMITERS, key=partial(_values_found, text[:MB]))
    fault = "a quotation mark is unpaired, or a cell is huge."
    return delimiter, _all_rows(_split_numbers(text, delimiter), path, fault)


def _as_cells(vector: re.Match[str]) -> str:
    """Its line ends follow it, so that later rows keep their line numbers."""
    numbers = vector[1].replace(",", " ").split()
    return "".join(f"\t{number}" for number in numbers) + "\n" * vector[1].count("\n")


def _split_numbers(text: str, delimiter: str) -> Iterator[Row]:
    lines = (line.strip(" \n") + "\n" for line in io.StringIO(text))
    for number, cells in _split(lines, delimiter):
        if any("\n" in cell and _spans_rows(cell, delimiter) for cell in cells):
            raise csv.Error
        yield Row(number, [" ".join(cell.split()) for cell in cells])


def _spans_rows(cell: str, delimiter: str) -> bool:
    """Whether a stray quotation mark has swallowed the end of a row: a line of the cell ends in a value."""
    lines = cell.split("\n")[:-1]
    return any(delimiter in line and is_value(line.split(delimiter)[-1].strip()) for line in lines)


def _values_found(text: str, delimiter: str) -> tuple[int, bool]:
    """How many values `delimiter` sets free in the first rows, and whether it splits most of them."""
    filled = (row for row in _split_numbers(text.replace('"', ""), delimiter) if any(row.cells))
    rows: list[Row] = []
    with suppress(csv.Error):  # If this is the right delimiter, the full reading names the line.
        rows.extend(islice(filled, 50))
    split = [row.cells for row in rows if len(row.cells) > 1]
    return sum(is_value(cell) for cells in split for cell in cells), 2 * len(split) > len(rows)


def _rows_of_words(text: str, delimiter: str | None, path: Path) -> tuple[str, list[Row]]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_TABLE_BYTES))
    if delimiter is None:
        fitness = {mark: _fitness(_split_words(text[:200_000], mark)) for mark in _DELIMITERS.rstrip(" ")}
        # Names may hold commas, but a tab on every row is never part of a text.
        delimiter = "\t" if fitness["\t"][0] == 1 else max(fitness, key=fitness.__getitem__)
    # A stray quotation mark would join the next rows to a text. Spaces after a closing one are harmless.
    lines = (line.rstrip(" \n") + "\n" for line in io.StringIO(text))
    fault = "a quotation mark is unpaired. Quote a whole text, and double the marks within it."
    _all_rows((Row(number, ()) for number, _ in _split(lines, delimiter, strict=True)), path, fault)
    return delimiter, _split_words(text, delimiter)


def _split_words(text: str, delimiter: str) -> list[Row]:
    rows = _split(io.StringIO(text), delimiter)
    stripped = (Row(number, [cell.strip() for cell in cells]) for number, cells in rows)
    return [row for row in stripped if any(row.cells)]


def _fitness(rows: list[Row]) -> tuple[float, int]:
    """The right delimiter splits every row, and before any other does."""
    split = [row for row in rows if sum(map(bool, row.cells)) > 1]
    return round(len(split) / max(len(rows), 1), 1), -sum(len(text_of(row.cells[0])) for row in rows)


def is_text(cell: Cell, column: int) -> bool:
    """`0.3 kg` is a number that cannot be read, and must not pass for a name, but in the first column."""
    return is_word(cell) and not (column > 0 and _WITH_A_UNIT.fullmatch(text_of(cell)))


def parse_numbers(path: Path) -> NumberTable | None:
    """By NumPy's reader, which is faster and leaner, but takes just numbers and names under any header.

    Nothing, if the file is small, or is not that plain and can be parsed cell by cell.
    """
    size = path.stat().st_size
    if size <= _SMALL_BYTES:
        return None
    if size <= MAX_TABLE_BYTES:
        with suppress(ValueError, IndexError, OSError, csv.Error):  # Only reading shows that it is plain.
            return _plain_numbers(path)
        return None
    check_size(path, size, MAX_PLAIN_BYTES, "save the features as .npy")
    check_memory(path, 3 * size)
    kind = f"a table of plain numbers, as one over {MAX_TABLE_BYTES // MB} MB must be; save it as .npy"
    with reading(path, kind):
        return _plain_numbers(path)


def _plain_numbers(path: Path) -> NumberTable:
    check_lines(path)
    delimiter, first, second = _first_rows(path)
    has_header = 2 * sum(map(is_word, first)) > len(first) or is_pandas_header(first)
    if len(first) != len(second):
        raise InputError(f"{path}: the first row has {len(first)} cells, but the next has {len(second)}.")
    texts = [at for at, cell in enumerate(second) if is_text(cell, at)]
    if len(texts) > min(MOST_TEXTS, len(second) - 1):
        raise ValueError(f"it has the cell {second[texts[0]]!r}")
    options = {"delimiter": delimiter, "comments": None, "quotechar": '"', "encoding": "utf-8-sig"}
    load = partial(np.loadtxt, path, skiprows=int(has_header), ndmin=2, **options)
    values = load(converters=dict.fromkeys(texts, len))
    others = []
    if texts:
        values = np.delete(values, texts, axis=1)
        for at, cells in zip(texts, load(dtype=str, usecols=texts).T.tolist(), strict=True):
            others.append(Column(first[at] if has_header else "", cells))
    sample = np.abs(values[:1000])
    may_be_thousands = np.any(sample != np.round(sample)) and not np.any((sample > 0) & (sample < 1))
    if delimiter in ("\t", ";") and may_be_thousands:
        raise InputError(f"{path}: its points may mark decimals or thousands; save the features as .npy.")
    if not has_header:
        return NumberTable(None, values, others, ())
    header = [heading for at, heading in enumerate(first) if at not in texts]
    return NumberTable(header, values, others, first)


def _first_rows(path: Path) -> tuple[str | None, list[str], list[str]]:
    """The delimiter, which is None for spaces, and the cells of the first two lines."""
    with path.open(encoding="utf-8-sig") as stream:
        lines = [stream.readline(), stream.readline()]
    delimiter = next((mark for mark in "\t;," if mark in lines[0]), None)
    rows = csv.reader(lines, delimiter=delimiter) if delimiter else map(str.split, lines)
    first, second = ([cell.strip() for cell in row] for row in rows)
    return delimiter, first, second
