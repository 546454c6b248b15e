"""Lists of class names, wherever they are kept: labels, unseen classes, and the names that ids stand for."""

import difflib
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from synczsl.data.findings import name_unused, say_once, warn_once
from synczsl.data.names import count_known, is_file_name, listed, name_key
from synczsl.errors import InputError
from synczsl.inputs.class_columns import count_classes, name_column, tells_apart
from synczsl.inputs.column_roles import NOTHING_CHOSEN, Chosen, Listing, Roles, class_names, key_column
from synczsl.io.cell_grid import Column, Expect, counts_up, is_value, is_word, text_of
from synczsl.io.containers import Container, is_container
from synczsl.io.headings import LABEL_HEADINGS, heads_bookkeeping, heads_labels, is_key
from synczsl.io.table_formats import TEXT, format_of, is_table, read_grid
from synczsl.io.text import read_lines

_HEADINGS = LABEL_HEADINGS | {"unseen", "unseen class", "unseen classes", "attribute", "attributes"}
_LIKELY_HEADING = re.compile(r".* names?|taxon|family|genus|breed|type")
_HEADS_CODES = re.compile(r"|.*(code|abbr|key|id\b|symbol|slug|folder|synset).*")
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_SEPARATOR = re.compile(r"[\t,;|]")
_KEYED = re.compile(r"(\S+?)[.):]? (.+)")
_SAMPLE = 200  # lines that are enough to tell a list from a table


def read_listing(path: Path, known: Sequence[str] = (), chosen: Chosen = NOTHING_CHOSEN) -> Listing:
    """A class for each entry of a list, with any keys and splits beside it.

    Parameters
    ----------
    path
        Lines of text, a table or an array file.
    known
        The classes that other files name, which help to tell the column of classes.
    chosen
        The columns that the user named.
    """
    return listing_of(list_columns(path, known, chosen), known, path, chosen)


def read_class_list(path: Path, known: Sequence[str] = (), may_skip: bool = True) -> Listing:
    """A list that names each class once, with any ids and splits.

    Parameters
    ----------
    path
        Lines of text, a table or an array file.
    known
        The classes that other files name. They show which columns hold the names and the ids.
    may_skip
        Whether a table's first row is a heading if it alone is not known. Otherwise that only warns.
    """
    columns = _under_heading(class_columns(path, known), known, path, may_skip)
    if len(columns) == 1:
        return listing_of(columns, (), path, NOTHING_CHOSEN)
    roles = Roles(columns, path, ())
    splits = roles.take_splits(None)
    names = roles.take([_names_among(roles.left or columns, known)])[0]
    alike = [column for column in roles.left if len(column.cells) == len(names.cells)]
    ids = [column for column in alike if not column.repeats and count_classes(column, known)]
    counters = [column for column in alike if counts_up(column.cells) and count_known(column.cells, known)]
    keys = next(iter(ids + counters), None) or key_column(alike)
    rivals = (x.shown for x in ids[1:] if not (x.has_words or ids[0].has_words or x.cells == ids[0].cells))
    name_unused(path, "column", rivals, "If the labels are its ids, remove the other column of ids.")
    is_unmatched = not any(count_known(column.cells, known) for column in columns)
    if is_unmatched and keys and not (keys.heading or keys.has_words or counts_up(keys.cells)):
        advice = "If they are part of the names, put each line in double quotes."
        warn_once(f"{path}: the numbers {listed(keys.cells, 3)} are taken for ids. {advice}")
    with_keys = f", and their ids in {listed([keys.shown])}" if keys else ""
    say_once(f"{path}: the classes are those in the column {listed([names.shown])}{with_keys}.")
    name_unused(path, "column", (column.shown for column in roles.left if column is not keys))
    return Listing(path, class_names(names.cells, str(path)), keys.cells if keys else (), splits)


def class_columns(path: Path, known: Sequence[str]) -> list[Column]:
    """A class list's columns. Two are one if the `known` names span both, as `737 Max` or `Pica pica` may."""
    columns = list_columns(path, (), no_headings=_HEADINGS.intersection(map(name_key, known)))
    most = max(count_classes(column, known) for column in columns)
    # New classes match nothing, but if a model's names all start with numbers, so do theirs.
    are_numbered = not most and len(known) > 0 and all(re.match(r"\d+ ", name) for name in known)
    for at, (left, right) in enumerate(pairwise(columns)):
        both = Column(left.heading, list(map(" ".join, zip(left.cells, right.cells, strict=False))))
        if count_classes(both, known) > most or (are_numbered and not left.heading):
            return [*columns[:at], both, *columns[at + 2 :]]
    return columns


def _under_heading(columns: list[Column], known: Sequence[str], path: Path, may_skip: bool) -> list[Column]:
    """An unusual heading shows only in that no other file has it."""
    cells = columns[name_column(columns, known)].cells
    if any(column.heading for column in columns) or count_known(cells[:1], known) or len(cells) < 2:
        return columns
    matched, is_likely = count_known(cells, known), _LIKELY_HEADING.fullmatch(name_key(cells[0]))
    if may_skip and matched and _is_heading(cells[0], cells[1:], set(map(name_key, known)), path):
        say_once(f"{path}: skipped the heading {listed(cells[:1])}.")
        return [Column(column.cells[0], column.cells[1:]) for column in columns]
    has_id = len(columns) > 1 and is_key(columns[0].cells[0])
    if is_likely or (matched and is_table(path) and not has_id) or matched == len(cells) - 1 > 2:
        advice = "Start the list with the heading 'class'."
        warn_once(f"{path}: {listed(cells[:1])} may be a heading, but is read as a class. {advice}")
    return columns


def _names_among(columns: Sequence[Column], known: Sequence[str]) -> Column:
    """The labels may give codes, which a column beside them spells out."""
    best = columns[name_column(columns, list(filter(is_word, known)))]
    others = [column for column in columns if column is not best and column.has_words]
    headed = [column for column in others if heads_labels(column.heading) and tells_apart(column)]
    if heads_labels(best.heading) or not others or best.repeats:
        return best
    is_pair = len(columns) == 2 and best is columns[0] and tells_apart(others[0])
    may_be_code = _HEADS_CODES.fullmatch(name_key(best.heading)) or "name" in name_key(others[0].heading)
    is_code = is_key(best.cells[0]) or (is_pair and may_be_code)
    return others[name_column(others, ())] if headed or is_code else best


def read_name_list(path: Path, known: Sequence[str] = (), may_skip: bool = True) -> list[str]:
    """The names alone, of which there must be some."""
    if names := read_class_list(path, known, may_skip).settled(known).names:
        return list(names)
    raise InputError(f"{path} names no class; write one name per line.")


def listing_of(
    columns: Sequence[Column], known: Sequence[str], path: Path, chosen: Chosen, needs_classes: bool = True
) -> Listing:
    """From a file's `list_columns`. Unless it `needs_classes`, a list of files may have blanks for names."""
    if len(columns) == 1 and not chosen.headings and (needs_classes or not columns[0].holds_files):
        return Listing(path, class_names(columns[0].cells, str(path)))
    roles = Roles(columns, path, known, chosen)
    if listing := roles.listing(must_be_marked=len(columns) > 2):
        return listing
    if not needs_classes and (keys := key_column(columns)):
        return roles.listing_of([""] * len(keys.cells))
    raise no_class_column(columns, path)


def no_class_column(columns: Sequence[Column], path: Path) -> InputError:
    advice = "Head the right one 'class', or name it with dataset.label_column."
    headings = listed(column.shown for column in columns)
    return InputError(f"{path}: no column is known to hold the classes. {advice} There are {headings}.")


def list_columns(
    path: Path, known: Sequence[str], chosen: Chosen = NOTHING_CHOSEN, no_headings: Iterable[str] = ()
) -> list[Column]:
    """The columns that hold anything, without `# ` comments, a title or a header. The others are named.

    The `known` classes are never taken for headings, and nor are `no_headings`.
    """
    keys = {name_key(name) for name in (*known, *no_headings)}
    if is_container(path):
        columns = _of_container(Container(path))
    elif format_of(path) is TEXT:
        columns = _of_text(path, known, keys, chosen.headings)
    else:
        columns = _of_table(path, keys, chosen.headings)
    filled = [column for column in columns if any(column.cells)] or columns[:1]
    empty = [column for column in columns if not any(column.cells) and column is not filled[0]]
    name_unused(path, "empty column", (column.heading for column in empty if column.heading))
    return filled


def _of_container(container: Container) -> list[Column]:
    columns = container.vectors()
    if not columns:
        raise InputError(f"{container.path} holds no vector of numbers or of text, with one class a row.")
    others = container.entries.keys() - {column.heading for column in columns}
    name_unused(container.path, "variable", sorted(others))
    return columns


def _of_table(path: Path, keys: set[str], headings: Sequence[str]) -> list[Column]:
    """`keys` are those of the known classes, and `headings` those that the user named."""
    grid = read_grid(path, Expect.NAMES)
    if grid.has_records:
        return grid.columns
    rows = [row for row in grid.filled_rows if not text_of(row.cells[0]).startswith("# ")]
    grid = replace(grid, rows=rows)
    if start := _first_row([list(map(text_of, row.cells)) for row in rows[:_SAMPLE]], keys, headings):
        grid = grid.with_header(start - 1)
        name_unused(path, "title", grid.titles)
    for number, cells in grid.rows:
        if grid.header and any(cells[len(grid.header) :]):
            raise InputError(f"{path}, line {number}: more cells than headings. Quote a name with a comma.")
    return [column for column in grid.columns if column.heading or any(column.cells)] or [Column("", [])]


def _first_row(rows: Sequence[Sequence[str]], keys: set[str], headings: Sequence[str]) -> int:
    """Under any title and header: a row with a usual heading, or with words above file names or ids."""
    for place, row in enumerate(rows[:5]):
        others = [cell for cell in row if name_key(cell) not in keys]
        is_usual = any(name_key(x) in _HEADINGS or heads_bookkeeping(x) for x in others)
        if is_usual or list(row) == ["", "0"] or count_known(row, headings):
            return place + 1
    keyed = [place for place, row in enumerate(rows[:5]) if any(map(is_key, row))]
    return keyed[0] if keyed and all(any(map(is_key, row)) for row in rows[keyed[0] : _SAMPLE]) else 0


def _of_text(path: Path, known: Sequence[str], keys: set[str], headings: Sequence[str]) -> list[Column]:
    """A text file is a table, or has a key and a name on each line, or has a name alone."""
    lines = _lines(path, keys)
    if lines and count_known(_cells(lines[0]), headings):
        if _SEPARATOR.search(lines[0]):
            return _of_table(path, keys, headings)
        return [Column(_unquoted(lines[0]), list(map(_unquoted, lines[1:])))]
    by_line = {line: _unquoted(line) for line in set(lines)}
    names = [by_line[line] for line in lines]
    if 2 * count_known(names[:_SAMPLE], known) <= len(set(names[:_SAMPLE])):
        if _has_columns(lines[:_SAMPLE], path):
            return _of_table(path, keys, headings)
        if keyed := _keyed(lines, known):
            return keyed
    if names and names.count(names[0]) == 1 and _is_heading(names[0], names[1:_SAMPLE], keys, path):
        say_once(f"{path}: skipped the heading {listed(names[:1])}.")
        return [Column(names[0], names[1:])]
    return [Column("", names)]


def _cells(line: str) -> list[str]:
    return [cell.strip('" ') for cell in _SEPARATOR.split(line)]


def _lines(path: Path, keys: set[str]) -> list[str]:
    """A spreadsheet that saves one column may put empty ones around it."""
    if path.is_file() and not path.stat().st_size:
        return []
    lines = read_lines(path, legacy=True)
    marks = {key for key in keys if len(key) == 1}  # A class may be named `,`.
    cleaned = {line: line if line in marks else line.strip(",;\t ") for line in set(lines)}
    skipped = {"", "sep=", *(x for x in cleaned.values() if x.startswith("# ") and name_key(x) not in keys)}
    return [cleaned[line] for line in lines if cleaned[line] not in skipped]


def _unquoted(line: str) -> str:
    quoted = _QUOTED.fullmatch(line)
    return quoted[1].replace('""', '"') if quoted else line


def _has_columns(lines: Sequence[str], path: Path) -> bool:
    """Names may hold commas, as in `puma, cougar`, so in a .txt file those alone make no table."""
    split = [line for line in lines if _SEPARATOR.search(line) and not _QUOTED.fullmatch(line)]
    if 2 * len(split) <= len(lines):
        return False
    first, last = _cells(split[0]), _cells(split[-1])
    has_header = any(name_key(cell) in _HEADINGS for cell in first)
    return is_table(path) or "\t" in split[-1] or has_header or any(map(is_key, last))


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
    are_paths = all(map(is_file_name, names))  # as in CUB's images.txt
    if not (keys and (are_classes or are_paths) and len(set(keys)) == len(keys)):
        return []
    return [Column("", keys), Column("" if are_paths else "class", names)]


def _is_heading(first: str, below: Sequence[str], keys: set[str], path: Path) -> bool:
    """A usual one; the 0 that pandas writes; or in a table, whatever alone is nothing like a class."""
    if first == "0" and is_table(path) and below and not any(map(is_value, below)):
        return True
    if name_key(first) in keys | _HEADINGS:
        return name_key(first) not in keys
    if heads_bookkeeping(first) and below and all(map(is_key, below)):  # `filename`, above files
        return name_key(first) not in keys
    stands_out = bool(below) and all(name_key(name) in keys for name in below)
    is_misspelt = difflib.get_close_matches(name_key(first)[:200], keys, cutoff=0.6)
    return is_table(path) and stands_out and not is_misspelt
