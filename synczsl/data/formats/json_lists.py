"""The columns of a list in JSON, which may hold a list for each split, as CoOp's split files do."""

from pathlib import Path
from typing import Any

from synczsl.data.formats.cells import Column, text_of
from synczsl.data.formats.headings import heads_bookkeeping
from synczsl.data.formats.json_table import json_table
from synczsl.data.formats.json_text import read_json
from synczsl.data.formats.list_text import is_key
from synczsl.data.formats.splits import SPLIT_NAMES
from synczsl.data.names import is_file_name
from synczsl.data.unused import name_unused
from synczsl.errors import InputError


def read_json_columns(path: Path) -> list[Column]:
    content = read_json(path)
    if content in ([], {}):
        return [Column("", [])]
    parts = content.items() if isinstance(content, dict) else ()
    lists = {key: value for key, value in parts if isinstance(value, list | dict)}
    if not (any(lists.values()) and all(map(SPLIT_NAMES.fullmatch, lists))):
        return _columns(content, path)
    name_unused(path, "key", (key for key in content if key not in lists))
    return _joined({split: _columns(own, path) for split, own in lists.items() if own}, path)


def _columns(content: Any, path: Path) -> list[Column]:
    header, rows, is_keyed = json_table(content, path)
    first = list(map(text_of, rows[0].cells))
    if not (header or is_keyed) and len(rows) > 1 and _is_header(first):
        header, rows = first, rows[1:]
    columns = [list(map(text_of, cells)) for cells in zip(*(row.cells for row in rows), strict=True)]
    if header is None and _are_coops(columns):
        header = ["file", "class id", "class name"]
    return list(map(Column, header or [""] * len(columns), columns))


def _is_header(cells: list[str]) -> bool:
    return len(cells) > 1 and any(map(heads_bookkeeping, cells)) and not any(map(is_key, cells))


def _are_coops(columns: list[list[str]]) -> bool:
    """[path, number, class name]"""
    return len(columns) == 3 and all(map(is_file_name, columns[0])) and all(map(str.isdecimal, columns[1]))


def _joined(by_split: dict[str, list[Column]], path: Path) -> list[Column]:
    """End to end, with a column that names each row's split."""
    ordered = {split: sorted(own, key=lambda column: column.heading) for split, own in by_split.items()}
    if len({tuple(column.heading for column in own) for own in ordered.values()}) > 1:
        raise InputError(f"{path}: the entries of {', '.join(by_split)} must all have the same fields.")
    columns = [
        Column(parts[0].heading, [cell for part in parts for cell in part.cells])
        for parts in zip(*ordered.values(), strict=True)
    ]
    return [*columns, Column("split", [split for split, own in by_split.items() for _ in own[0].cells])]
