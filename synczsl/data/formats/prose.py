"""A table of classes described in prose: each row is a class name, then its text."""

import logging
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from synczsl.data.formats.cells import Row, is_value, text_of
from synczsl.data.formats.code_pages import code_page, decoded
from synczsl.data.formats.headings import CLASS_HEADINGS, INDEX_HEADINGS
from synczsl.data.formats.records import read_records
from synczsl.data.formats.table import TABLE_SUFFIXES
from synczsl.data.names import find_names, listed, name_key
from synczsl.errors import InputError

log = logging.getLogger(__name__)

TEXT_HEADINGS = frozenset({"text", "texts", "description", "descriptions", "article", "prose", "notes"})


def holds_prose(path: Path) -> bool:
    """Whether `path` is a table of texts, and not of word vectors."""
    if path.suffix.lower() in TABLE_SUFFIXES:
        with suppress(InputError):
            return any(undecoded_prose(path, allows_blanks=True).values())
    return False


def read_prose(path: Path, known: Sequence[str] = (), allows_blanks: bool = False) -> dict[str, str]:
    """Each class's text, from a CSV, TSV or xlsx file. `known` names settle a legacy code page."""
    texts = undecoded_prose(path, allows_blanks)
    page = code_page(path, texts, known, texts.values())
    return dict(zip(decoded(list(texts), page), decoded(list(texts.values()), page), strict=True))


def undecoded_prose(path: Path, allows_blanks: bool = False) -> dict[str, str]:
    delimiter, rows = read_records(path)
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
        has_no_words = all(is_value(text_of(cell)) or cell == "" for cell in cells[text_column])
        if has_no_words and (text or not allows_blanks):
            raise InputError(f"{place}: {listed([name])} has no text. Expected a class name, then words.")
        texts[name] = text
    if not texts:
        raise InputError(f"{path} describes no class. Expected a class name and its text on each row.")
    return texts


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
