"""A table or a data frame of attributes: a class on each row, then numbers or categories, some unknown."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from synczsl.data.dataset import category_columns
from synczsl.data.findings import Attempt, name_unused, say_once
from synczsl.data.names import count_known, in_words, is_file_name, listed, loose_key, name_key, spelling
from synczsl.errors import InputError
from synczsl.inputs.class_columns import count_classes, name_column, outranks, possible_names, widened
from synczsl.io.cell_grid import YES_NO, Grid, counts_up, is_unknown, is_value, is_word, read_numbers, text_of
from synczsl.io.headings import CLASS_HEADINGS, INDEX_HEADINGS, heads_bookkeeping, heads_ids
from synczsl.io.table_formats import read_table

PER_IMAGE = "Attributes are needed per class, not per image; the mean over a class's images serves."
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
MOST_WORDS = 6  # in a category's name
_SPLITS = frozenset({"seen", "unseen", "train", "val", "valid", "test", "trainval"})
_ADVICE = {  # for the kinds of columns that are left out
    "text": "Words that few classes share are taken for names or free text, and not for categories. "
    "If they are prose, name the file in semantic.path, with semantic=text or semantic=combined.",
    "splits": "The classes to hold out are those in unseen.txt, or in dataset.unseen_file.",
}
_NINES = re.compile(r"-?9{3,}(\.0)?")  # a code for unknown
_NAMING = re.compile("species|name|taxon", re.IGNORECASE)
_LIST_ITEM = re.compile(r".*\.\d+")

Categories = Mapping[str, Sequence[str]]  # as in `Descriptions`


@dataclass(frozen=True)
class Matrix:
    """Descriptions as a file holds them: perhaps without names, and perhaps with the classes in columns."""

    path: Path
    values: np.ndarray  # float64: NaN where unknown, and a category as its place in its column's list
    rows: Sequence[str] = ()
    columns: Sequence[str] = ()
    fault: str = ""  # why the values are of no use. The names may still be, to check other files by.
    categories: Categories = field(default_factory=dict)

    def turned(self) -> "Matrix":
        if self.categories:
            raise InputError(f"{self.path} has categories, so it needs a row for each class, not a column.")
        return replace(self, values=self.values.T, rows=self.columns, columns=self.rows)


def read_attribute_table(
    path: Path, listed_classes: Sequence[str] = (), expected: Sequence[str] = (), known: Sequence[str] = ()
) -> Matrix:
    """The table's values, with whatever names it gives them.

    Parameters
    ----------
    path
        A table in any format.
    listed_classes
        The names and ids of any class list beside it, which show whether a first column of numbers is ids.
    expected
        The columns of a trained model.
    known
        The classes that the labels or a model name, which show the column of names.

    Returns
    -------
    Matrix
        Of (rows, columns) values. A faulty cell gives it a `fault`, and leaves its names of use.
    """
    table = _with_header_over_words(read_table(path), expected)
    if table.width == 2 and counts_up(table.columns[0].cells) and all(map(is_word, table.columns[1].cells)):
        advice = "Name the matrix with dataset.attribute_file, and this file with dataset.column_file."
        raise InputError(f"{path} lists names, and has no values. {advice}")
    if names := name_column(table.columns, [*known, *listed_classes], expected):
        say_once(f"{path}: the classes are those in the column {listed([table.columns[names].shown])}.")
        table = table.select([names, *(at for at in range(table.width) if at != names)])
    top = table.rows[0].cells if table.header is None and len(table.rows) > 1 else ()
    if len(top) > 2 and text_of(top[0]) == "0" and counts_up(top):
        bare = replace(table, rows=table.rows[1:])  # under the header that pandas gives a bare matrix
        table = bare if _lacks_names(bare, listed_classes) else table
    if _lacks_names(table, listed_classes) and not (table.header and count_classes(table.columns[0], known)):
        return Matrix(path, read_numbers(table), (), _column_names(table))
    if table.width < 2:
        form = "a class name and then its attributes, separated by commas, semicolons or tabs"
        raise InputError(f"{path} has one column; expected {form}.")
    first = table.rows[0]
    if table.header is None and len(first.cells) > 4 and counts_up(first.cells[1:]):
        fault = f"{table.place(first, 0)}: this row could be a class, or a header that numbers the columns."
        raise InputError(f"{fault} Start the table with a header whose first cell is 'class'.")
    table = widened(table)
    classes, body = _class_names(table), _without_keys(table, expected)
    columns = _column_names(body)
    traits = Attempt(lambda: _read_traits(body, columns, expected))
    if traits.fault:
        return Matrix(path, np.zeros((len(classes), body.width)), classes, columns, str(traits.fault))
    if _ends_in_summary(classes, traits.get().values):
        place = table.place(table.rows[-1], 0)
        raise InputError(f"{place}: {classes[-1]!r} sums up the other rows; remove it.")
    return replace(traits.get(), rows=classes)


def names_in_table(path: Path) -> list[str]:
    """All that may name its classes: cells, or the headings of a table that has a column for each class."""
    table = _with_header_over_words(read_table(path), ())
    first = [] if _lacks_names(table, ()) or table.columns[0].repeats else table.columns[0].distinct
    headings = [x.heading for x in table.columns[1:] if not (x.has_words or heads_bookkeeping(x.heading))]
    return [*possible_names(table.columns), *first, *filter(None, headings)]


def _with_header_over_words(table: Grid, expected: Sequence[str]) -> Grid:
    """Above categories alone, a header is a row of words that never come again in their columns."""
    if table.header or table.has_records or len(table.rows) < 2 or table.width < 2:
        return table
    columns = table.columns[1:]
    if not all(is_word(column.cells[0]) and column.cells[0] not in column.cells[1:] for column in columns):
        return table
    stems = [name.partition("=")[0] for name in expected]
    are_expected = count_known((column.cells[0] for column in columns), stems)
    return table.with_header() if are_expected or any(column.repeats for column in columns) else table


def _without_keys(table: Grid, expected: Sequence[str]) -> Grid:
    """The columns after the names, without ids such as `class_id`, and the row numbers that stood by them."""
    first, second = sorted(range(table.width), key=table.position)[:2]
    ids: list[int] = []
    for at, column in enumerate(table.columns[1:], 1):
        heading, leads = name_key(column.heading), (first, second) == (at, 0)
        is_headed = heads_bookkeeping(in_words(column.heading)) or (at == first and not heading)
        is_index = is_headed and at in (first, second) and heading in INDEX_HEADINGS
        is_index = is_index or (is_headed and leads and not column.has_words)  # such as `split`, in 0 and 1
        are_ids = not column.repeats and all(spelling(cell).isdecimal() for cell in column.cells)
        is_needed = count_known([heading], expected) or len(ids) == table.width - 2
        if not is_needed and (is_index or (are_ids and (is_headed or leads))):
            ids.append(at)
            advice = "" if is_headed else "It is taken for ids. If it is an attribute, move it last."
            name_unused(table.path, "column", [column.shown], advice)
    return table.without([0, *ids])


def _lacks_names(table: Grid, listed_classes: Sequence[str]) -> bool:
    """Whether the first column holds values like the others. Whole numbers that never repeat name classes."""
    heading, cells = table.columns[0].heading, table.columns[0].cells
    is_headed = table.header and name_key(heading) in CLASS_HEADINGS | INDEX_HEADINGS
    if is_headed or not all(map(is_value, cells)):
        return False
    numbers = {spelling(cell) for cell in cells}
    if len(numbers) < len(cells) or not all(number.isdecimal() for number in numbers):
        # A heading over numbers such as 1.1 and 1.2, which never repeat, may well head class names.
        return bool(listed_classes) or table.header is None or len(numbers) < len(cells)
    are_places = counts_up(sorted(numbers, key=int))
    return bool(listed_classes) and not are_places and not count_known(numbers, listed_classes)


def _ends_in_summary(classes: list[str], values: np.ndarray) -> bool:
    if len(classes) < 3 or name_key(classes[-1]).rstrip(":") not in _SUMMARIES:
        return False
    summaries = [values[:-1].sum(axis=0), values[:-1].mean(axis=0)]
    return bool(np.isclose(values[-1], summaries, rtol=0.01).any())


def _class_names(table: Grid) -> list[str]:
    numbers: dict[str, int] = {}
    for row in table.rows:
        name = unicodedata.normalize("NFC", text_of(row.cells[0]))
        if not name:
            raise InputError(f"{table.place(row, 0)}: the class has no name. Name it, or remove the row.")
        if name in numbers:
            fault = f"{table.place(row, 0)}: the class {listed([name])} is already in row {numbers[name]}."
            advice = "Keep one row for each class, or for each class and attribute with one 'value'."
            raise InputError(f"{fault} {advice} {PER_IMAGE}")
        numbers[name] = row.number
    if all(map(is_file_name, numbers)):
        raise InputError(f"{table.path}: the first column names files. {PER_IMAGE}")
    return list(numbers)


def _column_names(table: Grid) -> list[str]:
    if table.header is None:
        return []
    places: dict[str, int] = {}
    for heading, column in zip(table.header, map(table.position, range(table.width)), strict=True):
        name = unicodedata.normalize("NFC", heading)
        if not name:
            raise InputError(f"{table.path}: column {column + 1} has no name in the header.")
        if name in places:
            both = f"columns {places[name] + 1} and {column + 1}"
            raise InputError(f"{table.path}: {both} are both named {listed([name])}.")
        places[name] = column
    return list(places)


def _read_traits(body: Grid, columns: Sequence[str], expected: Sequence[str]) -> Matrix:
    """`body` has a row for each class, and the headings `columns`, if it has any.

    The `expected` columns of a trained model say which hold categories, since a few new rows cannot.
    """
    if not columns:  # A short row has lost a cell, and no heading says which.
        return Matrix(body.path, read_numbers(body))
    by_kind: dict[str, list[int]] = {"numbers": [], "categories": [], "text": [], "splits": []}
    for index, name in enumerate(columns):
        by_kind[_kind(name, body.columns[index].cells, expected)].append(index)
    values = np.full((len(body.rows), len(columns)), np.nan)
    values[:, by_kind["numbers"]] = _numbers_or_unknown(body.select(by_kind["numbers"]))

    categories = {}
    for index in by_kind["categories"]:
        if body.has_records and _LIST_ITEM.fullmatch(columns[index]):
            fault = f"{body.place(body.rows[0], index)}: a list of words is no attribute."
            raise InputError(f"{fault} Give each word a field of its own, with true or false.")
        places = {cell: place for place, cell in enumerate(_known(body.columns[index].distinct))}
        values[:, index] = [places.get(cell, np.nan) for cell in body.columns[index].cells]
        categories[columns[index]] = list(places)

    kept = sorted(by_kind["numbers"] + by_kind["categories"])
    if not kept:
        fix = f"If {listed(columns)} is prose, add semantic=text semantic.path={body.path.name}."
        raise InputError(f"{body.path} has no column of numbers or of categories that classes share. {fix}")
    naming = (columns[at] for at in by_kind["text"] if expected and _NAMING.search(columns[at]))
    name_unused(body.path, "column", naming, "If it names the classes, remove the column that does now.")
    for kind, advice in _ADVICE.items():
        name_unused(body.path, "column", (columns[at] for at in by_kind[kind]), "" if expected else advice)
    if not expected:
        for index in kept:
            _check_blanks(body, index)
    return Matrix(body.path, values[:, kept], (), [columns[index] for index in kept], categories=categories)


def _known(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if not (is_unknown(cell) or _NINES.fullmatch(cell))]


def _kind(heading: str, cells: Sequence[str], expected: Sequence[str]) -> str:
    """Either "numbers", "categories", "splits" or "text"."""
    if category_columns(heading, expected):
        return "categories"
    known = _known(cells)
    words = [cell for cell in known if not is_value(cell)]
    if not words or name_key(heading) in map(name_key, expected):
        return "numbers"
    counts = Counter(map(loose_key, words))
    if counts.keys() <= _SPLITS and len(words) == len(known):
        return "splits"
    if 2 * len(words) > len(known) and (name_key(heading) == "description" or heads_ids(heading)):
        return "text"
    # One number among words is enough, since a typing error must not make categories of measurements.
    yes_or_no = [cell for cell in known if cell.casefold() in YES_NO]
    if len(words) + len(yes_or_no) < len(known) or 2 * sum(map(_is_like_a_number, words)) >= len(words):
        return "numbers"
    if len(yes_or_no) >= len(words) and min(counts.values()) == 1:  # `yse`, where `partly` would recur
        return "numbers"
    shared = sum(count for count in Counter(map(loose_key, known)).values() if count > 1)
    return "categories" if 2 * shared >= len(known) and not _is_long(words) else "text"


def _is_like_a_number(cell: str) -> bool:
    """Such as `12 mm`, `<5` or Excel's `#DIV/0!`, but not `4-legged`."""
    return bool(re.match(r"[\[<>~≈≤≥$€£+\-−.,\s]*\d++(?!-[^\W\d])|[+\-]?inf(inity)?$|#", cell, re.IGNORECASE))


def _is_long(words: Sequence[str]) -> bool:
    return bool(np.median([len(cell.split()) for cell in words]) > MOST_WORDS)


def _numbers_or_unknown(table: Grid) -> np.ndarray:
    rows = [row._replace(cells=[0.0 if is_unknown(x) else x for x in row.cells]) for row in table.rows]
    unknown = np.array([list(map(is_unknown, row.cells)) for row in table.rows], dtype=bool)
    return np.where(unknown, np.nan, read_numbers(replace(table, rows=rows)))


def _check_blanks(body: Grid, index: int) -> None:
    """In a column of ticks a blank means no, and the mean would turn it into a tick."""
    blanks = [row for row in body.rows if row.cells[index] in ("", "-")]
    known = set(map(loose_key, _known(body.columns[index].distinct)))
    if blanks and len(known) == 1:
        cause = "is empty" if blanks[0].cells[index] == "" else f"is {text_of(blanks[0].cells[index])!r}"
        advice = "Write 0 or no where a class lacks the attribute, and NA where that is unknown."
        fault = f"the cell {cause}, and the column's only value is {listed(known)}."
        raise InputError(f"{body.place(blanks[0], index)}: {fault} {advice}")


def indexed_by_class(frame: Any, known: Sequence[str], expected: Sequence[str]) -> Any:
    """A pandas `frame` with its classes as its index, if a column holds them. Anything else is kept."""
    if not (known and hasattr(frame, "set_index") and frame.select_dtypes(exclude="floating").size):
        return frame
    labelling = frame.select_dtypes(exclude="floating")
    columns = Grid.of_frame(labelling, "descriptions").columns
    at = name_column(columns, known, expected)
    index = replace(columns[at], cells=list(map(str, frame.index)))
    if outranks(index, columns[at], known, bool(expected)):
        return frame
    matches = count_classes(columns[at], known) >= max(count_known(index.cells, known), 1)
    # New classes match nothing, but a model's classes show that they are not the rows' numbers.
    is_new = frame.index.dtype.kind in "iu" and columns[at].has_words and not any(map(str.isdecimal, known))
    is_new = is_new and not category_columns(columns[at].heading, expected)
    return frame.set_index(labelling.columns[at]) if frame.shape[1] > 1 and (matches or is_new) else frame


def holds_traits(frame: Any, expected: Sequence[str]) -> bool:
    """Whether a pandas `frame` has more than plain numbers, or categories of the `expected` columns."""
    if not (hasattr(frame, "isna") and hasattr(frame, "columns") and frame.size):
        return False
    has_roles = any(category_columns(x, expected) or heads_bookkeeping(x) for x in map(str, frame.columns))
    is_numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    return has_roles or not is_numeric or bool(frame.isna().any(axis=None))


def frame_traits(frame: Any, expected: Sequence[str]) -> Matrix:
    """A pandas `frame` that is indexed by class, read as the same table in a CSV file is."""
    table = widened(Grid.of_frame(frame.reset_index(allow_duplicates=True), "descriptions"))
    body = _without_keys(table, expected)
    return replace(_read_traits(body, body.header or (), expected), rows=table.columns[0].cells)
