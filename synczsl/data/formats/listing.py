"""Lists of class names, wherever they are kept: labels, unseen classes, and the names that ids stand for."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from synczsl.data.formats.cells import Column
from synczsl.data.formats.code_pages import code_page, decoded
from synczsl.data.formats.column_roles import (
    NOTHING_CHOSEN,
    Chosen,
    class_column,
    holds_files,
    key_column,
    name_unused_columns,
    named_column,
)
from synczsl.data.formats.containers import Container, is_container
from synczsl.data.formats.flags import one_hot_columns, one_hot_labels
from synczsl.data.formats.headings import heads_labels
from synczsl.data.formats.json_lists import read_json_columns
from synczsl.data.formats.json_text import is_json
from synczsl.data.formats.list_text import read_columns
from synczsl.data.formats.parquet import is_parquet, read_parquet_lists
from synczsl.data.formats.splits import holds_splits, split_columns, splits_of
from synczsl.data.names import count_known, listed
from synczsl.data.unused import name_unused, say_once
from synczsl.errors import InputError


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
