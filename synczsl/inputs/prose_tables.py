"""Classes described in prose: each one's text from a table, with an account of what was read."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from typing import Any

from synczsl.data.findings import name_unused, say_once
from synczsl.data.names import UNSPACED, count_known, find_names, listed, loose_key, name_key
from synczsl.errors import InputError
from synczsl.io.cell_grid import Row, is_unknown, is_value, is_word, text_of
from synczsl.io.headings import CLASS_HEADINGS, INDEX_HEADINGS, heads_bookkeeping
from synczsl.io.json_files import is_json, read_json
from synczsl.io.table_formats import TABLE_SUFFIXES, read_records
from synczsl.io.text import code_page_of_texts, decoded, visible

log = logging.getLogger(__name__)


# MERGED:
# Which cells of a table are class names, and which are their prose.

_TEXT = re.compile(r"(\S+ )?(text|description|descriptor|article|prose|sentence|caption|prompt)s?( \d+)?")
_ONE_COLUMN = re.compile(r"(\S+ )?(texts?|descriptions?|article|prose|notes)")
_NOTES = re.compile(r"(\S+ )?(note|comment|remark)s?")
_PROVENANCE = re.compile(r"(\S+ )?(source|url|link|author|reference|citation|licen[cs]e|date)s?|.* by")
_LIST_ITEM = re.compile(r"(\.\d+)+$")


@dataclass
class ProseTable:
    """Each class's texts. In a legacy code page they are not decoded yet."""

    texts: dict[str, list[str]] = field(default_factory=dict)
    header: Sequence[str] = ()
    read: Sequence[int] = ()  # the header's columns that hold the texts
    unused: Sequence[int] = ()
    unused_prose: Sequence[int] = ()  # those of the unused that might describe the classes
    titles: Sequence[str] = ()  # the rows above the header
    repeated: list[str] = field(default_factory=list)  # the classes with several rows
    lacks_header: bool = False
    may_be_attributes: bool = False  # Numbers or single words stand under headings that name no text.


def read_prose_table(
    path: Path, allows_blanks: bool = False, known: Sequence[str] = (), one_column: bool = False
) -> ProseTable:
    """`known` classes help to tell the column of names.

    With `one_column`, the only column that is headed as a text or as notes is read alone.
    """
    delimiter, rows = _rows(path)
    table, name_column, rows = _layout(rows, path, known)
    if one_column:
        table = _with_one_column(table)
    last_heading = max((at for at, heading in enumerate(table.header) if heading), default=-1)
    unit = "entry" if is_json(path) else "line" if delimiter else "row"
    for number, cells in rows:
        place, cells = f"{path}, {unit} {number}", [*map(text_of, cells), *[""] * len(table.header)]
        name = unicodedata.normalize("NFC", " ".join(cells[name_column].split()))
        if not name:
            raise InputError(f"{place}: the class has no name. Name it, or remove the row.")
        if table.header and last_heading not in table.read and any(cells[len(table.header) :]):
            raise InputError(f"{place}: more cells than headings. Quote the text.")
        parts = [[cells[at]] for at in table.read] or [cells[name_column + 1 :]]
        if last_heading in table.read:  # Typed by hand, a text's own commas are not quoted.
            parts[-1] += cells[last_heading + 1 :]
        if is_json(path):
            parts = [[cell] for part in parts for cell in part]
        texts = [f"{delimiter or ''} ".join(filter(None, part)) for part in parts if any(part)]
        if all(is_value(cell) for part in parts for cell in part if cell) and (texts or not allows_blanks):
            under = f" under {listed(table.header[at] for at in table.read)}" * bool(table.read)
            raise InputError(
                f"{place}: {listed([name])} has no text{under}. Expected a class name, then words."
            )
        table.repeated += [name] * (name in table.texts)
        table.texts.setdefault(name, []).extend(unicodedata.normalize("NFC", text) for text in texts)
    if not table.texts:
        raise InputError(f"{path} describes no class. Expected a class name and its text on each row.")
    return table


def _with_one_column(table: ProseTable) -> ProseTable:
    columns = sorted({*table.read, *table.unused})
    headed = [at for at in columns if _ONE_COLUMN.fullmatch(name_key(table.header[at]))]
    if len(headed) != 1:
        return table
    return replace(table, read=headed, unused=[at for at in columns if at not in headed], unused_prose=())


def _rows(path: Path) -> tuple[str | None, list[Row]]:
    """{class: texts} is taken first, since a class may have a name like a heading's, such as `file`."""
    content = read_json(path) if is_json(path) else None
    if isinstance(content, dict) and all(map(_are_texts, content.values())) and not _are_columns(content):
        lists = ([own] if isinstance(own, str) else own or [] for own in content.values())
        rows = (
            [visible(cell).replace("\xa0", " ").strip() for cell in (name, *own)]
            for name, own in zip(content, lists, strict=True)
        )
        return None, [Row(0, ["class", "text"]), *(Row(at, cells) for at, cells in enumerate(rows, 1))]
    return read_records(path)


def _are_texts(value: Any) -> bool:
    return isinstance(value, str | None) or (
        isinstance(value, list) and all(isinstance(x, str) for x in value)
    )


def _are_columns(content: dict[str, Any]) -> bool:
    keys = list(map(name_key, content))
    are_lists = all(isinstance(value, list) for value in content.values())
    return are_lists and bool(keys) and (keys[0] in CLASS_HEADINGS or "class" in keys[:2])


def _layout(rows: list[Row], path: Path, known: Sequence[str]) -> tuple[ProseTable, int, list[Row]]:
    """A table with no texts yet, its column of names, and the rows under any title and header."""
    for place, row in enumerate(rows[: 1 if is_json(path) else 5]):
        header = [text_of(cell) for cell in row.cells]
        keys = [name_key(_LIST_ITEM.sub("", heading)) for heading in header]
        filled = [at for at, key in enumerate(keys) if key not in INDEX_HEADINGS]
        is_headed = any(key in CLASS_HEADINGS or _TEXT.fullmatch(key) or key == "notes" for key in keys)
        if is_json(path) and row.number != 0:  # Only the names of fields are headings.
            break
        if (
            len(filled) == 1
            and len(keys) > 1
            and filled != [0]
            and (is_json(path) or _TEXT.fullmatch(keys[-1]))
        ):
            filled = [0, *filled]  # The index names the classes.
        if len(filled) > 1 and (is_headed or is_json(path)):
            body = rows[place + 1 :]
            table, name_column = _under_headings(header, keys, filled, body, path, known)
            table.titles = [" ".join(map(text_of, title.cells)).strip() for title in rows[:place]]
            return table, name_column, body
    first = min((next(at for at, cell in enumerate(row.cells) if cell != "") for row in rows), default=0)
    return ProseTable(lacks_header=not is_json(path)), first, [row for row in rows if row.number]


def _under_headings(
    header: list[str], keys: list[str], filled: list[int], body: list[Row], path: Path, known: Sequence[str]
) -> tuple[ProseTable, int]:
    cells = [[text_of(row.cells[at]) for row in body if at < len(row.cells)] for at in range(len(keys))]
    cells = [[cell for cell in own if not is_unknown(cell)] for own in cells]
    has_words = [any(map(is_word, own)) for own in cells]
    headed = [at for at in filled if _TEXT.fullmatch(keys[at])]
    name = _name_column(keys, filled, cells, known)

    others = [at for at in filled if at != name]
    worded = [at for at in others if has_words[at] and not heads_bookkeeping(keys[at])]
    describing = [at for at in worded if not (_NOTES.fullmatch(keys[at]) or _PROVENANCE.fullmatch(keys[at]))]
    prose = [at for at in describing if at in headed or _is_prose(cells[at])]
    if read := [at for at in others if keys[at] == "text"]:  # That heading is the user's own choice.
        unused_prose = [at for at in prose if at not in read]
    else:
        notes = [at for at in worded if _NOTES.fullmatch(keys[at])]
        read = (
            prose if set(headed) & set(prose) else describing or notes or (others if not others[1:] else [])
        )
        unused_prose = [at for at in notes if at not in read and _is_prose(cells[at]) and not prose]
    if not read:
        raise InputError(f"{path} has no column of prose. Head the one that describes the classes 'text'.")
    end = len(keys) if any(header[read[-1] + 1 :]) else read[-1]  # The last text runs on to the row's end.
    unused = [at for at in range(end) if at != name and at not in read and cells[at]]
    has_numbers = any(cells[at] and not has_words[at] and not heads_bookkeeping(keys[at]) for at in others)
    may_be_attributes = len(others) > 1 and not headed and (has_numbers or not prose)
    return ProseTable({}, header, read, unused, unused_prose, may_be_attributes=may_be_attributes), name


def _name_column(keys: list[str], filled: list[int], cells: list[list[str]], known: Sequence[str]) -> int:
    """The column with the most known classes; or else one headed as names are; or else the first."""

    def merit(at: int) -> tuple[int, ...]:
        has_words = any(map(is_word, cells[at]))
        is_headed = keys[at] in CLASS_HEADINGS
        found = count_known(cells[at], known) if has_words or is_headed else 0
        return found, is_headed, is_headed and has_words, is_headed * len(set(cells[at])), keys[at] == "class"

    index = [0] if not keys[0] and any(map(is_word, cells[0])) else []  # as pandas writes an index of names
    return max([at for at in (*index, *filled) if not _TEXT.fullmatch(keys[at])] or filled[:1], key=merit)


def _is_prose(cells: Sequence[str]) -> bool:
    """Whether the cells mostly have three words, or six characters of a script without spaces."""
    return median(len(cell.split()) + len("".join(UNSPACED.findall(cell))) / 3 for cell in cells) >= 3


LONGEST_HEADING = 40  # characters


def holds_prose(path: Path) -> bool:
    """Whether `path` is a table of texts, and not of attributes or word vectors."""
    if path.suffix.lower() in TABLE_SUFFIXES:
        with suppress(InputError):
            table = read_prose_table(path, allows_blanks=True)
            return any(table.texts.values()) and not table.may_be_attributes
    return False


def read_prose(
    path: Path,
    known: Sequence[str] = (),
    allows_blanks: bool = False,
    *,
    certain: Sequence[str] | None = None,
    words: Sequence[str] = (),
    one_column: bool = False,
) -> dict[str, str]:
    """Each class's text. Its several cells or rows become paragraphs.

    `known` names, or a model's `words`, settle a legacy code page. `certain` are the known names that do
    not come from this file itself; by default, all. `one_column` is as in `read_prose_table`.
    """
    table = read_prose_table(path, allows_blanks, known, one_column)
    texts = [text for own in table.texts.values() for text in own]
    page = code_page_of_texts(path, table.texts, known, texts, words)
    names = decoded(list(table.texts), page)
    prose = {
        name: "\n\n".join(decoded(own, page)) for name, own in zip(names, table.texts.values(), strict=True)
    }
    _tell_of(table, path, page)
    _warn_of_spellings(names, known if certain is None else certain, path)
    if table.lacks_header and not count_known(names[:1], known if certain is None else certain):
        _warn_of_a_header(prose, path)
    return prose


def _tell_of(table: ProseTable, path: Path, page: str) -> None:
    header = [heading or f"column {at + 1}" for at, heading in enumerate(decoded(table.header, page))]
    if table.unused or len(table.read) > 1:
        say_once(f"{path}: the prose is read from {listed((header[at] for at in table.read), 30)}.")
    name_unused(path, "title", decoded(table.titles, page))
    name_unused(path, "column", (header[at] for at in table.unused if at not in table.unused_prose))
    advice = "To read it as prose, head it 'text'. Several columns may have that heading."
    name_unused(path, "column", (header[at] for at in table.unused_prose), advice)
    if repeated := list(dict.fromkeys(decoded(table.repeated, page))):
        say_once(f"{path} has several rows for {listed(repeated, 4)}; each class's texts are joined.")


def _warn_of_spellings(names: Sequence[str], certain: Sequence[str], path: Path) -> None:
    """Rows are joined by their exact names, since `A` and `a` can be two classes."""
    counts, exact = Counter(map(loose_key, names)), set(certain)
    if alike := [name for name in names if counts[loose_key(name)] > 1 and name not in exact]:
        advice = "If it is the same class, spell it one way."
        say_once(
            f"{path}: {listed(alike)} is spelt like another row's class, but kept apart. {advice}", warn=True
        )


def _warn_of_a_header(prose: dict[str, str], path: Path) -> None:
    (name, text), *others = prose.items()
    if others and 0 < len(text) <= min(LONGEST_HEADING, 0.75 * median(len(own) for _, own in others)):
        say_once(
            f"{path}: the first row, {listed([name, text])}, may be a header, but is read as a class. "
            "Start the table with the header 'class,text'.",
            warn=True,
        )


def prose_for(classes: Sequence[str], file: Path) -> list[str]:
    """Each class's text in `file`, or "" where it has none."""
    texts = read_prose(file, classes, allows_blanks=True)
    names = list(texts)
    places = find_names(classes, names, str(file))
    if unused := [name for place, name in enumerate(names) if place not in places.values()]:
        log.warning("%s describes %s, which are no classes here.", file, listed(unused))
    prose = [texts[names[places[name]]] if name in places else "" for name in classes]
    log.info("%s gives sentences to %d of the %d classes.", file, sum(map(bool, prose)), len(classes))
    return prose
