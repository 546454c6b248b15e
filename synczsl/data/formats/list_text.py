"""The columns of a list in text or in a workbook: a name on each line, with or without others beside it."""

import difflib
import re
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path

from synczsl.data.formats.cells import Column, is_value, text_of
from synczsl.data.formats.headings import LABEL_HEADINGS, heads_bookkeeping
from synczsl.data.formats.records import read_records
from synczsl.data.formats.table import TABLE_SUFFIXES
from synczsl.data.formats.text import read_lines
from synczsl.data.names import count_known, is_file_name, listed, name_key
from synczsl.data.unused import name_unused, say_once
from synczsl.errors import InputError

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
