"""Which column of a list holds the classes and which names the rows, and what the others might have meant."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from synczsl.data.formats.cells import Column, is_value
from synczsl.data.formats.headings import heads_ids, heads_labels, heads_row_numbers, hints_at_splits
from synczsl.data.formats.splits import SPLIT_ADVICE, holds_splits
from synczsl.data.names import count_known, find_names, is_file_name, listed, name_key
from synczsl.data.unused import name_unused
from synczsl.errors import InputError

LABEL_ADVICE = "If the classes are there, remove the column in use; or for labels, set dataset.label_column."
_SAMPLE = 2000  # cells that are enough to tell what a column holds


class Chosen(NamedTuple):
    """What the user named, which wins over any guess."""

    label_column: str | None = None
    split_column: str | None = None
    label_file: bool = False  # whether the file of labels was named, and not only found

    @property
    def headings(self) -> list[str]:
        return [heading for heading in (self.label_column, self.split_column) if heading]


NOTHING_CHOSEN = Chosen()


def find_column(columns: Sequence[Column], heading: str | None, path: Path) -> Column | None:
    places = find_names([heading], [column.heading for column in columns], str(path)) if heading else {}
    return columns[places[heading]] if heading and places else None


def named_column(columns: Sequence[Column], heading: str, key: str, path: Path) -> Column:
    if column := find_column(columns, heading, path):
        return column
    headings = [column.heading for column in columns if column.heading]
    others = f" It has {listed(headings)}." * bool(headings)
    raise InputError(f"{path} has no column {listed([heading])}, which dataset.{key} names.{others}")


class _Merit(NamedTuple):
    """What speaks for a column as the one of class names, the weightiest first."""

    is_headed: bool
    is_known: bool
    repeats: bool
    has_words: bool
    is_headed_name: bool


def class_column(
    columns: Sequence[Column], known: Sequence[str], path: Path, must_be_marked: bool = True
) -> Column | None:
    """`must_be_marked` takes only a column of `known` names, or one with a heading such as `label`."""
    columns = [each for each in columns if not (holds_splits(each, known) or holds_files(each))]
    merits = [_merit(column, known) for column in columns]
    if not merits or (must_be_marked and not (max(merits).is_known or max(merits).is_headed)):
        return None
    top = max(merits)
    *rivals, best = (column for column, merit in zip(columns, merits, strict=True) if merit == top)
    if must_be_marked and any(rival.cells != best.cells for rival in rivals):
        headings = listed(column.shown for column in (*rivals, best))
        raise InputError(
            f"{path}: any of {headings} could be the labels. Head one 'label', or name it with "
            "dataset.label_column."
        )
    for column, merit in zip(columns, merits, strict=True):
        if heads_ids(column.heading) or len(column.cells) != len(best.cells):
            continue
        is_plainer = merit.is_known or (merit.has_words and not top.has_words and not known)
        if is_plainer and not top.is_known and group_alike(column.cells, best.cells):
            return column  # the same classes, by name
        alone_has_names = merit.is_known and merit.has_words and not (top.is_known and top.has_words)
        if alone_has_names and _is_coarser(best, column, top.has_words):
            return column
    return best


def _is_coarser(labels: Column, classes: Column, has_words: bool) -> bool:
    """Whether `labels` only sort the `classes` into groups, as 0 and 1 do for normal and attack."""
    groups, count = len(set(labels.cells)), len(set(classes.cells))
    is_nested = len(set(zip(labels.cells, classes.cells, strict=True))) == count
    return 1 < groups < count and (is_nested or (groups == 2 and not has_words))


def key_column(columns: Sequence[Column]) -> Column | None:
    """What tells the rows apart: file names, else ids, else row numbers; never counts or the like."""

    def merit(column: Column) -> tuple[bool, ...]:
        heading, has_words = column.heading, not all(map(is_value, column.cells[:_SAMPLE]))
        is_headed = heads_ids(heading) or heads_labels(heading)
        return holds_files(column), is_headed, has_words, heads_row_numbers(heading)

    usable = [each for each in columns if holds_files(each) or len(set(each.cells)) == len(each.cells)]
    best = max(usable, key=merit, default=None)
    return best if best and any(merit(best)) else None


def name_unused_columns(
    columns: Sequence[Column], labels: Sequence[str], known: Sequence[str], path: Path, chosen: Chosen
) -> None:
    """Those that hold other labels or other splits get a warning, unless the user has chosen."""
    by_advice: dict[str, list[str]] = {LABEL_ADVICE: [], SPLIT_ADVICE: [], "": []}
    for column in columns:
        if holds_splits(column, known) or hints_at_splits(column.heading):
            advice = "" if chosen.split_column else SPLIT_ADVICE
        else:
            advice = LABEL_ADVICE if not chosen.label_column and _is_rival(column, labels, known) else ""
        by_advice[advice].append(column.shown)
    for advice, names in by_advice.items():
        name_unused(path, "column", names, advice)


def _is_rival(column: Column, labels: Sequence[str], known: Sequence[str]) -> bool:
    merit = _merit(column._replace(cells=list(filter(None, column.cells))), [*known, *set(labels)])
    is_marked = merit.is_headed or (merit.is_known and merit.has_words)
    if not is_marked or len(column.cells) != len(labels):
        return False
    if merit.has_words and count_known(column.cells, labels):
        return list(map(name_key, column.cells)) != list(map(name_key, labels))
    return not group_alike(column.cells, labels)


def group_alike(left: Sequence[str], right: Sequence[str]) -> bool:
    """Whether two labellings of the same rows differ only in what they call the classes."""
    if len(left) != len(right):
        return False
    return len(set(zip(left, right, strict=True))) == len(set(left)) == len(set(right))


def holds_files(column: Column) -> bool:
    return all(map(is_file_name, column.cells[:_SAMPLE]))


def _merit(column: Column, known: Sequence[str]) -> _Merit:
    heading, cells = name_key(column.heading), set(column.cells[:_SAMPLE])
    repeats = len(set(column.cells)) < len(column.cells)
    has_words = not all(map(is_value, cells))
    # Row numbers are not labels, even where classes are numbered.
    is_known = 2 * count_known(cells, known) > len(cells) and (repeats or has_words)
    is_headed = heads_labels(heading) and (heading != "name" or repeats or is_known or not known)
    return _Merit(is_headed, is_known, repeats, has_words, "name" in heading)
