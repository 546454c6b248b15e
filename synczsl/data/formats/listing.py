"""Lists of class names, wherever they are kept: labels, unseen classes, and the names that ids stand for."""

import logging
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from synczsl.data.formats.cells import Column, is_value
from synczsl.data.formats.code_pages import code_page, decoded
from synczsl.data.formats.containers import Container, is_container
from synczsl.data.formats.headings import heads_ids, heads_labels, heads_row_numbers
from synczsl.data.formats.list_text import read_columns
from synczsl.data.formats.parquet import is_parquet, read_parquet_lists
from synczsl.data.names import count_known, is_file_name, listed, name_key
from synczsl.errors import InputError

log = logging.getLogger(__name__)

TEST_NAMES = re.compile(r"test(ing)?(.(un)?seen)?|eval(uation)?|unseen", re.IGNORECASE)
SPLIT_NAMES = re.compile(rf"train(ing|val)?|val(id(ation)?)?|dev|seen|{TEST_NAMES.pattern}", re.IGNORECASE)
_SAMPLE = 2000  # cells that are enough to tell what a column holds


@dataclass(frozen=True)
class Listing:
    """In a legacy code page the texts are undecoded, until `settled`."""

    path: Path
    names: Sequence[str]
    keys: Sequence[str] = ()  # the file or the id that each name belongs to
    splits: Sequence[str] = ()  # each one's part of the data, such as `train` or `test`

    def settled(self, known: Sequence[str]) -> "Listing":
        page = code_page(self.path, self.names, known, self.keys)
        return replace(self, names=decoded(self.names, page), keys=decoded(self.keys, page))

    def at(self, places: Sequence[int]) -> "Listing":
        parts = (self.names, self.keys, self.splits)
        return Listing(self.path, *([part[place] for place in places] if part else () for part in parts))


def read_listing(path: Path, known: Sequence[str] = ()) -> Listing:
    """From lines of text, a table or a container. `known` names help to tell the column of classes."""
    if is_container(path):
        columns = Container(path).vectors()
        if not columns:
            raise InputError(f"{path} holds no vector of numbers or of text, with one class a row.")
    else:
        columns = read_parquet_lists(path) if is_parquet(path) else read_columns(path, known)
    if len(columns) == 1:
        return Listing(path, _normalised(columns[0]))
    listing = listing_in(columns, known, path, must_be_marked=len(columns) > 2)
    if listing is None:
        raise InputError(f"{path}: no column is known to hold the classes. Head the right one 'class'.")
    return listing


def read_name_list(path: Path, known: Sequence[str] = ()) -> list[str]:
    """The names alone, of which there must be some."""
    if names := read_listing(path, known).settled(known).names:
        return list(names)
    raise InputError(f"{path} names no class; write one name per line.")


class _Merit(NamedTuple):
    """What speaks for a column as the one of class names, the weightiest first."""

    is_headed: bool
    is_known: bool
    repeats: bool
    has_words: bool
    is_headed_name: bool


def listing_in(
    columns: Sequence[Column], known: Sequence[str], path: Path, must_be_marked: bool = True
) -> Listing | None:
    """`must_be_marked` takes only a column of `known` names, or one with a heading such as `label`."""
    splits = [column for column in columns if holds_splits(column, known)]
    others = [column for column in columns if column not in splits and not _holds_files(column)]
    best = _class_column(others, known, path, must_be_marked)
    if best is None:
        return None
    fitting = [each for each in columns if each is not best and len(each.cells) == len(best.cells)]
    keys, split = key_column(fitting), next((each for each in splits if each in fitting), None)
    listing = Listing(path, *(_normalised(each) if each else () for each in (best, keys, split)))
    if "" in listing.names:
        raise InputError(f"{path}: entry {listing.names.index('') + 1} has no class. Name it, or remove it.")
    log.info(
        "%s: the classes are those in the column %s.", path, listed([best.heading or best.cells[0] + ", …"])
    )
    return listing


def _class_column(
    columns: Sequence[Column], known: Sequence[str], path: Path, must_be_marked: bool
) -> Column | None:
    merits = [_merit(column, known) for column in columns]
    if not merits or (must_be_marked and not (max(merits).is_known or max(merits).is_headed)):
        return None
    *rivals, best = (column for column, merit in zip(columns, merits, strict=True) if merit == max(merits))
    if must_be_marked and any(rival.cells != best.cells for rival in rivals):
        headings = listed(column.heading for column in (*rivals, best))
        raise InputError(f"{path}: any of {headings} could be the labels. Keep one, or head it 'label'.")
    if not max(merits).is_known:  # Another column may give the same classes by name.
        for column, merit in zip(columns, merits, strict=True):
            is_plainer = merit.is_known or (merit.has_words and not max(merits).has_words and not known)
            if is_plainer and not heads_ids(column.heading) and group_alike(column.cells, best.cells):
                return column
    return best


def key_column(columns: Sequence[Column]) -> Column | None:
    """What tells the rows apart: file names, else ids, else row numbers; never counts or the like."""

    def merit(column: Column) -> tuple[bool, ...]:
        heading, has_words = column.heading, not all(map(is_value, column.cells[:_SAMPLE]))
        is_headed = heads_ids(heading) or heads_labels(heading)
        return _holds_files(column), is_headed, has_words, heads_row_numbers(heading)

    usable = [each for each in columns if _holds_files(each) or len(set(each.cells)) == len(each.cells)]
    best = max(usable, key=merit, default=None)
    return best if best and any(merit(best)) else None


def group_alike(left: Sequence[str], right: Sequence[str]) -> bool:
    """Whether two labellings of the same rows differ only in what they call the classes."""
    return len(left) == len(right) and len(set(zip(left, right, strict=True))) == len(set(left)) == len(
        set(right)
    )


def holds_splits(column: Column, known: Sequence[str]) -> bool:
    cells = set(column.cells[:_SAMPLE])
    return all(map(SPLIT_NAMES.fullmatch, cells)) and count_known(cells, known) < len(cells)


def _holds_files(column: Column) -> bool:
    return all(map(is_file_name, column.cells[:_SAMPLE]))


def _merit(column: Column, known: Sequence[str]) -> _Merit:
    heading, cells = name_key(column.heading), set(column.cells[:_SAMPLE])
    repeats = len(set(column.cells)) < len(column.cells)
    has_words = not all(map(is_value, cells))
    # Row numbers are not labels, even where classes are numbered.
    is_known = 2 * count_known(cells, known) > len(cells) and (repeats or has_words)
    is_headed = heads_labels(heading) and (heading != "name" or repeats or is_known or not known)
    return _Merit(is_headed, is_known, repeats, has_words, "name" in heading)


def _normalised(column: Column) -> list[str]:
    by_cell = {cell: unicodedata.normalize("NFC", " ".join(cell.split())) for cell in set(column.cells)}
    return [by_cell[cell] for cell in column.cells]
