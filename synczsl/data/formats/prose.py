"""Classes described in prose: each one's text from a table, with an account of what was read."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median

from synczsl.data.formats.code_pages import code_page_of_texts, decoded
from synczsl.data.formats.prose_table import ProseTable, read_prose_table
from synczsl.data.formats.table import TABLE_SUFFIXES
from synczsl.data.names import count_known, find_names, listed, loose_key
from synczsl.data.unused import name_unused, say_once
from synczsl.errors import InputError

log = logging.getLogger(__name__)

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
