"""Lists of class names, wherever they are kept: labels, unseen classes, and the names that ids stand for."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

from synczsl.data.findings import name_unused, say_once
from synczsl.data.names import count_known, is_file_name, listed, name_key
from synczsl.errors import InputError
from synczsl.inputs.column_roles import (
    NOTHING_CHOSEN,
    SPLIT_NAMES,
    Chosen,
    class_column,
    holds_files,
    holds_splits,
    key_column,
    name_unused_columns,
    named_column,
    one_hot_columns,
    one_hot_labels,
    split_columns,
    splits_of,
)
from synczsl.io.cell_grid import Column, is_value, text_of
from synczsl.io.containers import Container, is_container
from synczsl.io.headings import LABEL_HEADINGS, heads_bookkeeping, heads_labels
from synczsl.io.json_files import is_json, json_table, read_json
from synczsl.io.parquet import is_parquet, read_parquet_lists
from synczsl.io.table_formats import TABLE_SUFFIXES, read_records
from synczsl.io.text import code_page, decoded, read_lines

# MERGED:
# The columns of a list in text or in a workbook: a name on each line, with or without others beside it.

_HEADINGS = LABEL_HEADINGS | {"unseen", "unseen class", "unseen classes", "attribute", "attributes"}
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_ID = re.compile(r"[A-Za-z]{0,2}\d+")
_SEPARATOR = re.compile(r"[\t,;|]")
_KEYED = re.compile(r"(\S+?)[.):]? (.+)")
_SAMPLE = 200  # lines that are enough to tell a list from a table


def read_columns(path: Path, known: Sequence[str], headings: Sequence[str] = ()) -> list[Column]:
    """Without blank lines, `# ` comments or a heading, unless that is a `known` class.

    `headings` are those of columns that the user named.
    """
    keys = {name_key(name) for name in known}
    if path.suffix.lower() == ".xlsx":
        return _table(path, keys, headings)
    lines = _lines(path, keys)
    if lines and count_known((cell.strip('" ') for cell in _SEPARATOR.split(lines[0])), headings):
        if _SEPARATOR.search(lines[0]):
            return _table(path, keys, headings)
        return [Column(_unquoted(lines[0]), list(map(_unquoted, lines[1:])))]
    sample = [_unquoted(line) for line in lines[:_SAMPLE]]
    if 2 * count_known(sample, known) <= len(set(sample)):
        if _is_table(lines[:_SAMPLE], path):
            return _table(path, keys, headings)
        if keyed := _keyed(lines, known):
            return keyed
    by_line = {line: _unquoted(line) for line in set(lines)}
    names = [by_line[line] for line in lines]
    if names and names.count(names[0]) == 1 and _is_heading(names[0], names[1:_SAMPLE], keys, path):
        say_once(f"{path}: skipped the heading {listed([names.pop(0)])}.")
    return [Column("", names)]


def _is_heading(first: str, below: Sequence[str], keys: set[str], path: Path) -> bool:
    """A usual one; the 0 that pandas writes; or in a table, whatever alone is nothing like a class."""
    if first == "0" and path.suffix.lower() in TABLE_SUFFIXES and below and not any(map(is_value, below)):
        return True
    if name_key(first) in keys | _HEADINGS:
        return name_key(first) not in keys
    stands_out = bool(below) and all(name_key(name) in keys for name in below)
    is_misspelt = difflib.get_close_matches(name_key(first), keys, cutoff=0.6)
    return path.suffix.lower() in TABLE_SUFFIXES and stands_out and not is_misspelt


def _lines(path: Path, keys: set[str]) -> list[str]:
    """A spreadsheet that saves one column may put empty ones around it."""
    if path.is_file() and not path.stat().st_size:
        return []
    lines = read_lines(path, legacy=True)
    cleaned = {
        line: line.strip(",;\t ") if len(line) > 1 or line not in keys else line for line in set(lines)
    }
    skipped = {"", "sep=", *(x for x in cleaned.values() if x.startswith("# ") and name_key(x) not in keys)}
    return [cleaned[line] for line in lines if cleaned[line] not in skipped]


def _unquoted(line: str) -> str:
    quoted = _QUOTED.fullmatch(line)
    return quoted[1].replace('""', '"') if quoted else line


def is_key(cell: str) -> bool:
    return bool(_ID.fullmatch(cell)) or is_file_name(cell)


def _is_table(lines: Sequence[str], path: Path) -> bool:
    """Names may hold commas, as in `puma, cougar`, so in a .txt file those alone make no table."""
    split = [line for line in lines if _SEPARATOR.search(line) and not _QUOTED.fullmatch(line)]
    if 2 * len(split) <= len(lines):
        return False
    first, last = ([cell.strip('" ') for cell in _SEPARATOR.split(line)] for line in (split[0], split[-1]))
    has_header = any(name_key(cell) in _HEADINGS for cell in first)
    return path.suffix.lower() in TABLE_SUFFIXES or "\t" in split[-1] or has_header or any(map(is_key, last))


def _keyed(lines: Sequence[str], known: Sequence[str]) -> list[Column]:
    """Lines such as `1 grizzly bear` or `a.jpg zebra`, each under a key of its own."""
    keys, names = [], []
    for line in lines:
        match = _KEYED.fullmatch(line)
        if not (match and is_key(match[1])):
            return []
        keys.append(match[1])
        names.append(match[2].strip())
    are_classes = not known or count_known(names, known) or all(name.isdecimal() for name in names)
    if not (keys and are_classes and len(set(keys)) == len(keys)):
        return []
    return [Column("", keys), Column("class", names)]


def _table(path: Path, keys: set[str], headings: Sequence[str]) -> list[Column]:
    _, records = read_records(path)
    records = [row for row in records if not text_of(row.cells[0]).startswith("# ")]
    rows = [[text_of(cell) for cell in row.cells] for row in records]
    start = _first_row(rows, keys, headings)
    header = rows[start - 1] if start else []
    name_unused(path, "title", (" ".join(filter(None, row)) for row in rows[: max(start - 1, 0)]))
    for number, cells in records[start:] if start else ():
        if any(cells[len(header) :]):
            raise InputError(f"{path}, line {number}: more cells than headings. Quote a name with a comma.")
    columns = zip_longest(header, *rows[start:], fillvalue="")
    return [Column(heading, cells) for heading, *cells in columns if heading or any(cells)] or [
        Column("", [])
    ]


def _first_row(rows: Sequence[Sequence[str]], keys: set[str], headings: Sequence[str]) -> int:
    """Under any title and header: a row with a usual heading, or with words above file names or ids."""
    for place, row in enumerate(rows[:5]):
        others = [cell for cell in row if name_key(cell) not in keys]
        is_usual = any(name_key(x) in _HEADINGS or heads_bookkeeping(x) for x in others)
        if is_usual or list(row) == ["", "0"] or count_known(row, headings):
            return place + 1
    keyed = [place for place, row in enumerate(rows[:5]) if any(map(is_key, row))]
    return keyed[0] if keyed and all(any(map(is_key, row)) for row in rows[keyed[0] : _SAMPLE]) else 0


# MERGED:
# The columns of a list in JSON, which may hold a list for each split, as CoOp's split files do.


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


@dataclass(frozen=True)
class Listing:
    """In a legacy code page the texts are undecoded, until `settled`."""

    path: Path
    names: Sequence[str]
    keys: Sequence[str] = ()  # the file or the id that each name belongs to
    splits: Sequence[str] = ()  # each one's part of the data, such as `train` or `test`
    sources: Sequence[Path] = ()  # the files that it was joined from, if it is not `path` alone

    def settled(self, known: Sequence[str]) -> "Listing":
        page = code_page(self.path, self.names, known, self.keys)
        return replace(self, names=decoded(self.names, page), keys=decoded(self.keys, page))

    def at(self, places: Sequence[int]) -> "Listing":
        parts = (self.names, self.keys, self.splits)
        names, keys, splits = ([part[place] for place in places] if part else () for part in parts)
        return replace(self, names=names, keys=keys, splits=splits)


def read_listing(
    path: Path, known: Sequence[str] = (), chosen: Chosen = NOTHING_CHOSEN, needs_classes: bool = True
) -> Listing:
    """From lines of text, a table or a container. `known` names help to tell the column of classes.

    Unless it `needs_classes`, a list of files may have none, and then its names are blank.
    """
    return listing_of(list_columns(path, known, chosen), known, path, chosen, needs_classes)


def list_columns(path: Path, known: Sequence[str], chosen: Chosen) -> list[Column]:
    """Those that hold anything. The others are named."""
    if is_container(path):
        container = Container(path)
        if not (columns := container.vectors()):
            raise InputError(f"{path} holds no vector of numbers or of text, with one class a row.")
        name_unused(path, "variable", sorted(container.entries.keys() - {each.heading for each in columns}))
    elif is_parquet(path):
        columns = read_parquet_lists(path)
    else:
        columns = read_json_columns(path) if is_json(path) else read_columns(path, known, chosen.headings)
    filled = [column for column in columns if any(column.cells)] or columns[:1]
    name_unused(
        path, "empty column", (each.heading for each in columns if each.heading and each not in filled)
    )
    return filled


def listing_of(
    columns: Sequence[Column], known: Sequence[str], path: Path, chosen: Chosen, needs_classes: bool = True
) -> Listing:
    """As `read_listing`, from the file's `list_columns`."""
    if len(columns) == 1 and not chosen.headings and (needs_classes or not holds_files(columns[0])):
        names = _normalised(columns[0].cells)
        _check_filled(names, str(path))
        return Listing(path, names)
    if listing := listing_in(columns, known, path, chosen, must_be_marked=len(columns) > 2):
        return listing
    if not needs_classes and (keys := key_column(columns)):
        return _with_others([""] * len(keys.cells), columns, known, path, chosen)
    raise InputError(
        f"{path}: no column is known to hold the classes. Head the right one 'class', or name it with "
        f"dataset.label_column. There are {listed(column.shown for column in columns)}."
    )


def read_name_list(path: Path, known: Sequence[str] = ()) -> list[str]:
    """The names alone, of which there must be some."""
    if names := read_listing(path, known).settled(known).names:
        return list(names)
    raise InputError(f"{path} names no class; write one name per line.")


def listing_in(
    columns: Sequence[Column],
    known: Sequence[str],
    path: Path,
    chosen: Chosen = NOTHING_CHOSEN,
    must_be_marked: bool = True,
) -> Listing | None:
    """Nothing, if no column holds classes. Otherwise every column is named, with its part or as unused."""
    used = _label_columns(columns, known, path, chosen, must_be_marked)
    if not used:
        return None
    names = _normalised(one_hot_labels(used, path) if used[1:] else used[0].cells)
    _check_filled(names, f"{path}, column {listed([used[0].shown])}")
    source = "marked in the columns" if used[1:] else "in the column"
    say_once(f"{path}: the classes are those {source} {listed(each.shown for each in used)}.")
    return _with_others(names, _without(columns, used), known, path, chosen)


def splits_in(
    columns: Sequence[Column], known: Sequence[str], path: Path, chosen: Chosen
) -> tuple[Sequence[str], list[Column]]:
    """Each row's split, if any column says it, and the other columns."""
    if chosen.split_column:
        used = [named_column(columns, chosen.split_column, "split_column", path)]
    else:
        used = split_columns(columns, known)
    return splits_of(used, path), _without(columns, used)


def _label_columns(
    columns: Sequence[Column], known: Sequence[str], path: Path, chosen: Chosen, must_be_marked: bool
) -> list[Column]:
    """One column of classes, or several of one-hot labels, or none."""
    if chosen.label_column:
        return [named_column(columns, chosen.label_column, "label_column", path)]
    columns = [each for each in columns if each.heading != chosen.split_column]
    is_headed = any(heads_labels(each.heading) and not count_known([each.heading], known) for each in columns)
    one_hot = one_hot_columns([each for each in columns if not holds_splits(each, known)], known)
    if not is_headed and count_known((each.heading for each in one_hot), known) > 1:
        return one_hot
    best = class_column(columns, known, path, must_be_marked)
    return [best] if best else one_hot


def _with_others(
    names: Sequence[str], columns: Sequence[Column], known: Sequence[str], path: Path, chosen: Chosen
) -> Listing:
    """`names`, with the keys and the splits that the other `columns` give them."""
    fitting = [each for each in columns if len(each.cells) == len(names)]
    splits, others = splits_in(fitting, known, path, chosen)
    if keys := key_column(others):
        say_once(f"{path}: the column {listed([keys.shown])} names the entries.")
    unused = [*_without(others, [keys] if keys else []), *_without(columns, fitting)]
    name_unused_columns(unused, names, known, path, chosen)
    return Listing(path, names, _normalised(keys.cells) if keys else (), _normalised(splits))


def _without(columns: Sequence[Column], used: Sequence[Column]) -> list[Column]:
    return [column for column in columns if not any(column is each for each in used)]


def _check_filled(names: Sequence[str], where: str) -> None:
    if "" in names:
        raise InputError(f"{where}: entry {names.index('') + 1} has no class. Name it, or remove it.")


def _normalised(cells: Sequence[str]) -> list[str]:
    by_cell = {cell: unicodedata.normalize("NFC", " ".join(cell.split())) for cell in set(cells)}
    return [by_cell[cell] for cell in cells]
