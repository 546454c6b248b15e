"""Classes described in prose: each one's text from a table, with an account of what was read."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median

from synczsl.data.findings import Attempt, name_unused, say_once, warn_once
from synczsl.data.names import UNSPACED, count_known, find_names, listed, loose_key, name_key
from synczsl.errors import InputError
from synczsl.inputs.class_columns import outranks
from synczsl.io.cell_grid import Column, Expect, Grid, Row, is_unknown, is_value, text_of
from synczsl.io.headings import CLASS_HEADINGS, INDEX_HEADINGS, heads_bookkeeping
from synczsl.io.table_formats import is_table, read_grid
from synczsl.io.text import code_page_of_texts, decoded

LONGEST_HEADING = 40  # characters
_TEXT = re.compile(r"(\S+ )?(text|description|descriptor|article|prose|sentence|caption|prompt)s?( \d+)?")
_ONE_COLUMN = re.compile(r"(\S+ )?(texts?|descriptions?|article|prose|notes)")
_NOTES = re.compile(r"(\S+ )?(note|comment|remark)s?")
_PROVENANCE = re.compile(r"(\S+ )?(source|url|link|author|reference|citation|licen[cs]e|date)s?|.* by")
_LIST_ITEM = re.compile(r"(\.\d+)+$")


@dataclass
class ProseTable:
    """Each class's `texts`, and where they were found. In a legacy code page they are not decoded yet."""

    header: Sequence[str] = ()
    titles: Sequence[str] = ()  # the rows above the header
    name_column: int = 0
    read: Sequence[int] = ()  # the header's columns that hold the texts
    unused: Sequence[int] = ()
    unused_prose: Sequence[int] = ()  # those of the unused that might describe the classes
    may_be_attributes: bool = False  # Numbers or single words stand under headings that name no text.
    lacks_header: bool = False
    texts: dict[str, list[str]] = field(default_factory=dict)
    repeated: list[str] = field(default_factory=list)  # the classes with several rows
    fault: str = ""  # why it is no table of prose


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

    Parameters
    ----------
    path
        A table in any format, with a class and its texts on each row.
    known
        Classes from elsewhere. They tell the column of names, and settle a legacy code page.
    allows_blanks
        Whether a class may have no text.
    certain
        The known names that do not come from this file itself; by default, all.
    words
        A trained model's words, which settle the code page if no name does.
    one_column
        Whether the only column that is headed as a text or as notes is read alone.
    """
    table = _prose_table(read_grid(path, Expect.PROSE), allows_blanks, known, one_column)
    if table.fault:
        raise InputError(table.fault)
    texts = [text for parts in table.texts.values() for text in parts]
    page = code_page_of_texts(path, table.texts, known, texts, words)
    names = decoded(list(table.texts), page)
    paragraphs = ["\n\n".join(decoded(parts, page)) for parts in table.texts.values()]
    prose = dict(zip(names, paragraphs, strict=True))
    certain = known if certain is None else certain
    _tell_of(table, path, page)
    _warn_of_spellings(names, certain, path)
    if table.lacks_header and not count_known(names[:1], certain):
        _warn_of_a_header(prose, path)
    return prose


def prose_for(classes: Sequence[str], file: Path) -> list[str]:
    """Each class's text in `file`, or "" where it has none."""
    texts = read_prose(file, classes, allows_blanks=True)
    names = list(texts)
    places = find_names(classes, names, str(file))
    if unused := [name for place, name in enumerate(names) if place not in places.values()]:
        warn_once(f"{file} describes {listed(unused)}, which are no classes here.")
    prose = [texts[names[places[name]]] if name in places else "" for name in classes]
    say_once(f"{file} gives sentences to {sum(map(bool, prose))} of the {len(classes)} classes.")
    return prose


def holds_prose(path: Path) -> bool:
    """Whether `path` is a table of texts, and not of attributes or word vectors."""
    return prose_in(path) is not None


def prose_in(path: Path, known: Sequence[str] = ()) -> ProseTable | None:
    """The texts, if it `holds_prose`. A file that does not parse is left for another reader to refuse."""
    grid = Attempt(lambda: read_grid(path, Expect.PROSE)).value if is_table(path) else None
    table = _prose_table(grid, allows_blanks=True, known=known, one_column=False) if grid else None
    if table is None or table.fault or table.may_be_attributes or not any(table.texts.values()):
        return None
    return table


def _prose_table(grid: Grid, allows_blanks: bool, known: Sequence[str], one_column: bool) -> ProseTable:
    table, rows = _layout(grid, known)
    if table.fault:
        return table
    if one_column:
        table = _with_one_column(table)
    for row in rows:
        if fault := _add_row(table, row, grid, allows_blanks):
            return replace(table, fault=f"{grid.path}, {grid.unit} {row.number}: {fault}")
    if not table.texts:
        table.fault = f"{grid.path} describes no class. Expected a class name and its text on each row."
    return table


def _add_row(table: ProseTable, row: Row, grid: Grid, allows_blanks: bool) -> str:
    """Add the row's texts to its class's. Returns its fault, if it has one."""
    cells = [*map(text_of, row.cells), *[""] * len(table.header)]
    name = unicodedata.normalize("NFC", " ".join(cells[table.name_column].split()))
    if not name:
        return "the class has no name. Name it, or remove the row."
    parts = [[cells[at]] for at in table.read] or [cells[table.name_column + 1 :]]
    last_heading = max((at for at, heading in enumerate(table.header) if heading), default=-1)
    if last_heading in table.read:  # Typed by hand, a text's commas are not quoted.
        parts[-1] += cells[last_heading + 1 :]
    elif table.header and any(cells[len(table.header) :]):
        return "more cells than headings. Quote the text."
    if grid.has_records:
        parts = [[cell] for part in parts for cell in part]
    texts = [f"{grid.delimiter or ''} ".join(filter(None, part)) for part in parts if any(part)]
    if all(is_value(cell) for part in parts for cell in part if cell) and (texts or not allows_blanks):
        under = f" under {listed(table.header[at] for at in table.read)}" if table.read else ""
        return f"{listed([name])} has no text{under}. Expected a class name, then words."
    if name in table.texts:
        table.repeated.append(name)
    table.texts.setdefault(name, []).extend(unicodedata.normalize("NFC", text) for text in texts)
    return ""


def _with_one_column(table: ProseTable) -> ProseTable:
    columns = sorted({*table.read, *table.unused})
    headed = [at for at in columns if _ONE_COLUMN.fullmatch(name_key(table.header[at]))]
    if len(headed) != 1:
        return table
    return replace(table, read=headed, unused=[at for at in columns if at not in headed], unused_prose=())


def _layout(grid: Grid, known: Sequence[str]) -> tuple[ProseTable, Sequence[Row]]:
    """A table with no texts yet, and the rows under any title and header."""
    grid = replace(grid, rows=grid.filled_rows)
    top = [] if grid.has_records else grid.rows[:5]  # Of records, only the names of fields are headings.
    for place, row in enumerate(top):
        if _headed_columns(list(map(text_of, row.cells)), are_fields=False):
            grid = grid.with_header(place)
            break
    if grid.header and _headed_columns(grid.header, grid.has_records):
        return _under_headings(grid, known), grid.rows
    starts = (next(at for at, cell in enumerate(row.cells) if cell != "") for row in grid.rows)
    return ProseTable(lacks_header=not grid.has_records, name_column=min(starts, default=0)), grid.rows


def _keys(header: Sequence[str]) -> list[str]:
    return [name_key(_LIST_ITEM.sub("", heading)) for heading in header]


def _headed_columns(header: Sequence[str], are_fields: bool) -> list[int]:
    """The columns that may hold names or texts. There are none, if this row is no header."""
    keys = _keys(header)
    filled = [at for at, key in enumerate(keys) if key not in INDEX_HEADINGS]
    if len(filled) == 1 and filled != [0] and (are_fields or _TEXT.fullmatch(keys[-1])):
        filled = [0, *filled]  # The index names the classes.
    is_headed = any(key in CLASS_HEADINGS or _TEXT.fullmatch(key) or key == "notes" for key in keys)
    return filled if len(filled) > 1 and (is_headed or are_fields) else []


def _under_headings(body: Grid, known: Sequence[str]) -> ProseTable:
    header = body.header or ()
    keys, filled = _keys(header), _headed_columns(header, body.has_records)
    texts = ([cell for cell in column.cells if not is_unknown(cell)] for column in body.columns)
    columns = list(map(Column, keys, texts))
    headed = {at for at in filled if _TEXT.fullmatch(keys[at])}
    name = _name_column(columns, filled, known)

    others = [at for at in filled if at != name]
    meaningful = [at for at in others if columns[at].cells and not heads_bookkeeping(keys[at])]
    worded = [at for at in meaningful if columns[at].has_words]
    notes = [at for at in worded if _NOTES.fullmatch(keys[at])]
    describing = [at for at in worded if at not in notes and not _PROVENANCE.fullmatch(keys[at])]
    prose = [at for at in describing if at in headed or _is_prose(columns[at].cells)]
    read = [at for at in others if keys[at] == "text"]  # That heading is the user's choice.
    if read:
        unused_prose = [at for at in prose if at not in read]
    else:
        read = prose if headed.intersection(prose) else describing or notes
        if not read and len(others) == 1:
            read = others
        unused_prose = [at for at in notes if at not in read and _is_prose(columns[at].cells) and not prose]
    if not read:
        advice = "Head the one that describes the classes 'text'."
        return ProseTable(fault=f"{body.path} has no column of prose. {advice}")
    end = len(keys) if any(header[read[-1] + 1 :]) else read[-1]  # The last text runs on to the row's end.
    unused = [at for at in range(end) if at != name and at not in read and columns[at].cells]
    may_be_attributes = len(others) > 1 and not headed and (worded != meaningful or not prose)
    return ProseTable(header, body.titles, name, read, unused, unused_prose, may_be_attributes)


def _name_column(columns: Sequence[Column], filled: list[int], known: Sequence[str]) -> int:
    """The column with the most known classes; or else one headed as names are; or else the first."""

    def merit(at: int) -> tuple[int, ...]:
        column, known_count = columns[at], count_known(columns[at].cells, known)
        if column.heading not in CLASS_HEADINGS:
            return (known_count if column.has_words else 0,)
        return known_count, column.has_words, len(column.distinct), column.heading == "class"

    index = [0] if not columns[0].heading and columns[0].has_words else []  # as pandas writes one of names
    candidates = [at for at in (*index, *filled) if not _TEXT.fullmatch(columns[at].heading)]
    best = max(candidates or filled[:1], key=merit)
    headed = (at for at in candidates if columns[at].heading == "class")
    return next((at for at in headed if outranks(columns[at], columns[best], known, of_model=False)), best)


def _is_prose(cells: Sequence[str]) -> bool:
    """Whether the cells mostly have three words, or six characters of a script without spaces."""
    return median(len(cell.split()) + len("".join(UNSPACED.findall(cell))) / 3 for cell in cells) >= 3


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
        warn_once(f"{path}: {listed(alike)} is spelt like another row's class, but kept apart. {advice}")


def _warn_of_a_header(prose: dict[str, str], path: Path) -> None:
    (name, text), *others = prose.items()
    if others and 0 < len(text) <= min(LONGEST_HEADING, 0.75 * median(len(other) for _, other in others)):
        doubt = f"the first row, {listed([name, text])}, may be a header, but is read as a class."
        warn_once(f"{path}: {doubt} Start the table with the header 'class,text'.")
