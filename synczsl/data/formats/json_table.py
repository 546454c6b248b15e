"""The table that a JSON or JSON Lines file holds, in any of the usual arrangements."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from synczsl.data.formats.cells import Cell, Row, counts_up
from synczsl.data.formats.headings import heads_bookkeeping
from synczsl.data.formats.json_text import read_json
from synczsl.data.formats.text import visible
from synczsl.data.unused import name_unused
from synczsl.errors import InputError

KEY_HEADING = "name"  # of the column that the keys of {name: {column: value}} become
MAX_CELLS = 2**25


class JsonTable(NamedTuple):
    """Rows of equal length, numbered by entry. Only the names of fields make a `header`."""

    header: Sequence[str] | None
    rows: list[Row]
    is_keyed: bool = False  # whether the first column was the keys of an object


def read_json_table(path: Path) -> JsonTable:
    return json_table(read_json(path), path)


def json_table(content: Any, path: Path) -> JsonTable:
    """From records, columns, {name: value or values}, {name: record}, a list, or a list of rows.

    A list or an object within a record is spread over columns, such as `embedding.0` and `size.width`.
    """
    if not (isinstance(content, list | dict) and content):
        raise InputError(f"{path} has no rows; expected a list or an object with entries.")
    if isinstance(content, list):
        return _of_list(content, path)
    values = list(content.values())
    if {"columns", "data"} <= content.keys() <= {"columns", "data", "index"}:
        return _of_pandas_split(content, path)
    if inner := _wrapped(content):
        name_unused(path, "key", (key for key in content if key != inner))
        return _of_list(content[inner], path)
    if _are_columns(content):
        return _of_columns(content, path)
    if all(isinstance(value, dict) for value in values):
        header, rows, _ = _of_list(values, path)
        named = [Row(row.number, [_cell(key), *row.cells]) for key, row in zip(content, rows, strict=True)]
        return JsonTable(["" if KEY_HEADING in (header or ()) else KEY_HEADING, *(header or ())], named, True)
    return _of_list([[key, value] for key, value in content.items()], path)._replace(is_keyed=True)


def _wrapped(content: dict[str, Any]) -> str | None:
    """The key of the only list in {"version": 1, "data": […]} or {"classes": […]}."""
    lists = [key for key, value in content.items() if isinstance(value, list)]
    if len(lists) != 1 or not content[lists[0]]:
        return None
    is_table = isinstance(content[lists[0]][0], dict | list)
    return lists[0] if is_table or (len(content) == 1 and heads_bookkeeping(lists[0])) else None


def _are_columns(content: dict[str, Any]) -> bool:
    """Whether the keys head columns, and do not name rows. pandas writes {column: {row number: value}}."""
    values = list(content.values())
    is_headed = any(map(heads_bookkeeping, content))
    if all(isinstance(value, dict) for value in values):
        are_rows_numbered = counts_up(list(values[0])) and not any(map(str.isdecimal, content))
        return is_headed or (are_rows_numbered and all(isinstance(x, str) for x in values[0].values()))
    return is_headed and all(isinstance(value, list) for value in values)


def _of_columns(content: dict[str, Any], path: Path) -> JsonTable:
    (first, cells), *_ = content.items()
    if isinstance(cells, dict):
        keys = list(dict.fromkeys(key for column in content.values() for key in column))
        index = {} if counts_up(keys) else {"": keys}
        return _of_columns(index | {name: list(map(own.get, keys)) for name, own in content.items()}, path)
    for name, own in content.items():
        if len(own) != len(cells):
            raise InputError(f"{path}: {first!r} has {len(cells):,} entries, but {name!r} has {len(own):,}.")
    rows = zip(*content.values(), strict=True)
    return json_table([dict(zip(content, row, strict=True)) for row in rows], path)


def _of_pandas_split(content: dict[str, Any], path: Path) -> JsonTable:
    names, rows = content["columns"], content["data"]
    are_lists = all(isinstance(part, list) for part in content.values())
    if not (
        are_lists and all(isinstance(row, list) and len(row) == len(set(map(str, names))) for row in rows)
    ):
        raise InputError(f"{path}: each row of 'data' needs one value for each of the different 'columns'.")
    index = {"": content["index"]} if "index" in content else {}
    return _of_columns(index | {str(name): [row[at] for row in rows] for at, name in enumerate(names)}, path)


def _of_list(entries: list[Any], path: Path) -> JsonTable:
    are_records = isinstance(entries[0], dict)
    for number, entry in enumerate(entries, 1):
        if isinstance(entry, dict) != are_records or (not are_records and _holds_object(entry)):
            raise InputError(f"{path}, entry {number}: make every entry an object of fields, or none.")
    if not are_records:
        rows = [[cell for _, cell in _fields("", entry)] for entry in entries]
        width = _checked_width(max(map(len, rows)), len(rows), path)
        return JsonTable(None, [Row(at, row + [""] * (width - len(row))) for at, row in enumerate(rows, 1)])
    records = [_record(entry, f"{path}, entry {at}") for at, entry in enumerate(entries, 1)]
    header = list(dict.fromkeys(name for record in records for name in record))
    _checked_width(len(header), len(records), path)
    return JsonTable(header, [Row(at, [own.get(x, "") for x in header]) for at, own in enumerate(records, 1)])


def _holds_object(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and any(map(_holds_object, value)))


def _checked_width(width: int, height: int, path: Path) -> int:
    if not 0 < width * height <= MAX_CELLS:
        raise InputError(f"{path} makes a table of {width * height:,} cells; it may have 1 to {MAX_CELLS:,}.")
    return width


def _record(entry: dict[str, Any], place: str) -> dict[str, Cell]:
    fields = [field for name, value in entry.items() for field in _fields(str(_cell(name)), value)]
    if len(record := dict(fields)) < len(fields):
        raise InputError(f"{place}: two fields have the same name, but for spaces or nesting. Rename one.")
    return record


def _fields(name: str, value: Any) -> Iterator[tuple[str, Cell]]:
    if isinstance(value, list | dict):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _fields(f"{name}.{key}", inner)
    else:
        yield name, _cell(value)


def _cell(value: Any) -> Cell:
    """Whole numbers stay text, so that long ids keep their digits. NaN marks a missing value."""
    if isinstance(value, float):
        return value if math.isfinite(value) else "" if math.isnan(value) else str(value)
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else " ".join(visible(str(value)).split())
