"""JSON and JSON Lines: reading a file strictly, and finding the table in it.

`read_json` gives a file's value. It refuses repeated keys, broken characters and deep nesting.
`parse` makes a grid of that value. It may be records, columns, rows, a mapping by name or one of pandas'
layouts; or, where such are expected, texts by class, or entries by split. The records may also be those
of `annotations`.
"""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from synczsl.data.findings import name_unused
from synczsl.data.names import is_file_name, listed, name_key
from synczsl.errors import InputError
from synczsl.io.annotations import COCO_LISTS, coco_records, voc_records
from synczsl.io.cell_grid import Cell, Expect, Grid, cell_of, counts_up, numbered, text_of
from synczsl.io.guards import MAX_TABLE_BYTES, check_size, reading
from synczsl.io.headings import CLASS_HEADINGS, SPLIT_NAMES, heads_bookkeeping, is_key
from synczsl.io.text import read_text, visible

JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
KEY_HEADING = "name"  # of the column that the keys of {name: {column: value}} become
MAX_CELLS = 2**25
MAX_DEPTH = 16
_SPACE = re.compile(r"\s*")
_SURROGATE = re.compile("[\ud800-\udfff]")


def is_json(path: Path) -> bool:
    return path.suffix.lower() in JSON_SUFFIXES


def parse(path: Path, expect: Expect) -> Grid:
    content: Any = voc_records(path) if path.is_dir() else read_json(path)
    if isinstance(content, dict) and all(isinstance(content.get(name), list) for name in COCO_LISTS):
        content = coco_records(content, path)
    if expect is Expect.PROSE and _are_texts_by_name(content):
        return _of_texts(content, path)
    if expect is Expect.NAMES:
        return _of_splits(content, path) if _are_splits(content) else _of_names(content, path)
    return _grid(content, path)


def read_json(path: Path) -> Any:
    """The file's value. JSON Lines, under any of the suffixes, gives the list of its lines' values."""
    with reading(path, "a JSON file"):
        check_size(path, path.stat().st_size, MAX_TABLE_BYTES, "keep only what is in use")
    text = read_text(path, by_line=False)
    try:
        values = list(_values(text, path))
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        raise InputError(f"{path}, line {error.lineno}, column {error.colno}: not JSON. {cause}.") from error
    except RecursionError:
        raise _too_deep(path) from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} holds a number that is too long to read.") from error
    if not values:
        raise InputError(f"{path} is empty; expected a JSON file.")
    _check_content(values, path)
    is_one_line = path.suffix.lower() != ".json" and not isinstance(values[0], list)
    return values if len(values) > 1 or is_one_line else values[0]


def _values(text: str, path: Path) -> Iterator[Any]:
    decoder, end = json.JSONDecoder(object_pairs_hook=partial(_without_repeats, path)), 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        if end and "\n" not in space[0]:
            raise json.JSONDecodeError("Extra data", text, space.end())
        value, end = decoder.raw_decode(text, space.end())
        yield value


def _without_repeats(path: Path, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Python would keep the last of two equal keys, in silence."""
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        repeated = [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]
        raise InputError(f"{path}: the key {listed(repeated)} stands twice in one object. Keep one.")
    return mapping


def _check_content(values: list[Any], path: Path) -> None:
    for _ in range(MAX_DEPTH + 1):
        inner: list[Any] = []
        for value in values:
            if isinstance(value, dict):
                inner += [*value, *value.values()]
            elif isinstance(value, list):
                inner += value
            elif isinstance(value, str) and _SURROGATE.search(value):
                raise InputError(f"{path}: {listed([value])} holds half of a character. Save it as UTF-8.")
        values = inner
    if values:
        raise _too_deep(path)


def _too_deep(path: Path) -> InputError:
    return InputError(f"{path} is nested more than {MAX_DEPTH} levels deep; expected a table or a list.")


def _grid(content: Any, path: Path) -> Grid:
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
        records = _of_list(values, path)
        header = records.header or ()
        rows = numbered([_cell(key), *row.cells] for key, row in zip(content, records.rows, strict=True))
        return Grid(path, rows, ["" if KEY_HEADING in header else KEY_HEADING, *header], is_keyed=True)
    return replace(_of_list([[key, value] for key, value in content.items()], path), is_keyed=True)


def _are_texts_by_name(content: Any) -> bool:
    """{name: text or texts} is taken first for prose, since a name may be like a heading, as `file` is."""
    if not isinstance(content, dict):
        return False
    lists = [value for value in content.values() if not isinstance(value, str | None)]
    if not all(isinstance(value, list) and all(isinstance(text, str) for text in value) for value in lists):
        return False
    keys = list(map(name_key, content))
    is_headed = bool(keys) and (keys[0] in CLASS_HEADINGS or "class" in keys[:2])
    return not (is_headed and len(lists) == len(content))


def _of_texts(content: dict[str, Any], path: Path) -> Grid:
    rows = []
    for name, value in content.items():
        texts = [value] if isinstance(value, str) else value or []
        rows.append([visible(cell).replace("\xa0", " ").strip() for cell in (name, *texts)])
    return Grid(path, numbered(rows), ["class", "text"], is_keyed=True)


def _of_names(content: Any, path: Path) -> Grid:
    """Among names, a list of rows may start with a header, or be CoOp's [path, number, class name]."""
    if content in ([], {}):
        return Grid(path, [], [""])
    grid = _grid(content, path)
    if grid.header:
        return grid
    first = list(map(text_of, grid.rows[0].cells))
    is_header = len(first) > 1 and any(map(heads_bookkeeping, first)) and not any(map(is_key, first))
    if is_header and len(grid.rows) > 1 and not grid.is_keyed:
        return grid.with_header()
    if grid.width == 3:
        files, numbers, _ = grid.columns
        if all(map(is_file_name, files.cells)) and all(map(str.isdecimal, numbers.cells)):
            return replace(grid, header=["file", "class id", "class name"])
    return grid


def _are_splits(content: Any) -> bool:
    if not isinstance(content, dict):
        return False
    lists = {key: value for key, value in content.items() if isinstance(value, list | dict)}
    return any(lists.values()) and all(map(SPLIT_NAMES.fullmatch, lists))


def _of_splits(content: dict[str, Any], path: Path) -> Grid:
    """{split: entries}, end to end, with a column that names each row's split."""
    name_unused(path, "key", (key for key, value in content.items() if not isinstance(value, list | dict)))
    splits = [key for key, value in content.items() if isinstance(value, list | dict) and value]
    headers, rows = set(), []
    for split in splits:
        columns = sorted(_of_names(content[split], path).columns, key=lambda column: column.heading)
        headers.add(tuple(column.heading for column in columns))
        rows += [[*cells, split] for cells in zip(*(column.cells for column in columns), strict=True)]
    if len(headers) > 1:
        raise InputError(f"{path}: the entries of {', '.join(splits)} must all have the same fields.")
    return Grid(path, numbered(rows), [*headers.pop(), "split"])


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


def _of_columns(content: dict[str, Any], path: Path) -> Grid:
    (first, cells), *_ = content.items()
    if isinstance(cells, dict):
        keys = list(dict.fromkeys(key for column in content.values() for key in column))
        index = {} if counts_up(keys) else {"": keys}
        columns = {name: list(map(column.get, keys)) for name, column in content.items()}
        return _of_columns(index | columns, path)
    for name, rest in content.items():
        if len(rest) != len(cells):
            raise InputError(f"{path}: {first!r} has {len(cells):,} entries, but {name!r} has {len(rest):,}.")
    rows = zip(*content.values(), strict=True)
    return _grid([dict(zip(content, row, strict=True)) for row in rows], path)


def _of_pandas_split(content: dict[str, Any], path: Path) -> Grid:
    names, rows = content["columns"], content["data"]
    are_lists = all(isinstance(part, list) for part in content.values())
    width = len(set(map(str, names))) if are_lists else 0
    if not (are_lists and all(isinstance(row, list) and len(row) == width for row in rows)):
        raise InputError(f"{path}: each row of 'data' needs one value for each of the different 'columns'.")
    index = {"": content["index"]} if "index" in content else {}
    return _of_columns(index | {str(name): [row[at] for row in rows] for at, name in enumerate(names)}, path)


def _of_list(entries: list[Any], path: Path) -> Grid:
    are_records = isinstance(entries[0], dict)
    for number, entry in enumerate(entries, 1):
        if isinstance(entry, dict) != are_records or (not are_records and _holds_object(entry)):
            raise InputError(f"{path}, entry {number}: make every entry an object of fields, or none.")
    if not are_records:
        rows = [[cell for _, cell in _fields("", entry)] for entry in entries]
        width = _checked_width(max(map(len, rows)), len(rows), path)
        return Grid(path, numbered(row + [""] * (width - len(row)) for row in rows))
    records = [_record(entry, f"{path}, entry {at}") for at, entry in enumerate(entries, 1)]
    header = list(dict.fromkeys(name for record in records for name in record))
    _checked_width(len(header), len(records), path)
    return Grid(path, numbered([record.get(name, "") for name in header] for record in records), header)


def _holds_object(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and any(map(_holds_object, value)))


def _checked_width(width: int, height: int, path: Path) -> int:
    if not 0 < width * height <= MAX_CELLS:
        raise InputError(f"{path} makes a table of {width * height:,} cells; it may have 1 to {MAX_CELLS:,}.")
    return width


def _record(entry: dict[str, Any], place: str) -> dict[str, Cell]:
    fields = [field for name, value in entry.items() for field in _fields(str(_cell(name)), value)]
    record = dict(fields)
    if len(record) < len(fields):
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
    if isinstance(value, float) and not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    return str(value).lower() if isinstance(value, int) else cell_of(value)
