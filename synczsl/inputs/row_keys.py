"""Rows' keys, which are paths or ids: pairing by them, what their folders say, and joining feature files."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path, PurePosixPath

import numpy as np

from synczsl.data.dataset import FeatureRows, JoinedRows
from synczsl.data.findings import warn_once
from synczsl.data.names import count_known, is_file_name, listed, name_key, spelling, unknown_names
from synczsl.errors import InputError
from synczsl.inputs.column_roles import Listing, are_splits, holds_splits, key_column
from synczsl.inputs.named_columns import NamedRows
from synczsl.io.cell_grid import Column, counts_up, is_word
from synczsl.io.headings import SPLIT_NAMES, folder_splits, heads_labels, heads_row_numbers, split_named_by


def places_among(names: Sequence[str], keys: Sequence[str]) -> list[int | None]:
    """Where each of the `names` stands among the `keys`, or None. Both are paths or ids.

    The closest spelling that fits one key alone wins: the whole path, ever less of it, and at last the stem.
    """
    places: list[int | None] = [None] * len(names)
    endings: list[Callable[[str], tuple[str, ...]]] = [partial(_parts, last=count) for count in (0, 3, 2, 1)]
    for shortened in [*endings, _stem]:
        if None not in places:
            break
        short_keys = list(map(shortened, keys))
        counts = Counter(short_keys)
        index = {key: place for place, key in enumerate(short_keys) if counts[key] == 1}
        for entry, name in enumerate(names):
            if places[entry] is None:
                places[entry] = index.get(shortened(name))
    return places


def matching_column(columns: Sequence[Column], *others: Column) -> Column | None:
    """The one of `columns` whose values are keys in `others`, if it matches far better than `key_column`."""
    usual = key_column(columns)
    rivals = [column for column in columns if column is not usual and _may_be_keys(column)]
    stems = {_stem(cell) for other in others if rivals and _may_be_keys(other) for cell in other.distinct}

    def matches(column: Column | None) -> int:
        return len(stems.intersection(map(_stem, column.sample))) if column else 0

    best = max(rivals, key=matches, default=None)
    is_matched = best and 2 * matches(best) > min(len(best.sample), len(stems))
    return best if is_matched and matches(best) > 2 * matches(usual) else None


def _may_be_keys(column: Column) -> bool:
    """Whether it tells most rows apart. The row numbers of two files match, whatever their rows are."""
    is_row_number = heads_row_numbers(column.heading) and counts_up(column.cells)
    return 2 * len(column.distinct) > len(column.cells) and not is_row_number


def _parts(path: str, last: int = 0) -> tuple[str, ...]:
    """All of them, or the `last` few."""
    return PurePosixPath(unicodedata.normalize("NFC", path).replace("\\", "/")).parts[-last:] or ("",)


def _stem(path: str) -> tuple[str, ...]:
    name = _parts(path)[-1]
    return (spelling(name.rpartition(".")[0] if is_file_name(name) else name).casefold(),)


def by_folders(paths: Sequence[str], where: Path, known: Sequence[str], usual: int = 0) -> Listing:
    """Each path's class, which is "" if it has no folder for one, and its split if the paths have any.

    Parameters
    ----------
    paths
        Of the samples, with `/` between their parts.
    where
        The folder or the file that they are in.
    known
        The classes that other files name. The level of folders that has most of them holds the classes.
    usual
        That level, if they do not tell: 0 is the first below any splits, and -1 the innermost.
    """
    parents = [path.rpartition("/")[0] for path in paths]
    trails = {parent: parent.split("/") for parent in parents}
    tops = {split_named_by(trail[0]) for trail in trails.values()}
    is_split = are_splits({trail[0] for trail in trails.values()}, known) or (tops > {"train"} and all(tops))
    below = [trail[int(is_split) :] or [""] for trail in trails.values()]
    levels = [*zip_longest(*below, fillvalue=""), [trail[-1] for trail in below]]
    level = levels[usual]
    if count_known(level, known) < len(set(level)):  # Numbered folders may match numbered classes by chance.
        level = max([level, *levels], key=lambda names: count_known(filter(is_word, set(names)), known))
    names = dict(zip(trails, level, strict=True))
    splits = dict(zip(trails, _innermost_splits(list(trails.values()), level, known, is_split), strict=True))
    listing = Listing(where, [names[x] for x in parents], splits=[splits[x] for x in parents])
    return listing if is_split or len(set(splits.values())) > 1 else replace(listing, splits=())


def _innermost_splits(
    trails: Sequence[Sequence[str]], names: Sequence[str], known: Sequence[str], is_split: bool
) -> list[str]:
    """Of each trail of folders. One that all share is no split, unless the top level `is_split`.

    Nor is the one among `names` that is its class, as `train` and `test tube` may be.
    """
    are_all_splits = all(map(split_named_by, names))
    no_classes = {x for x in unknown_names(names, known) if are_all_splits or SPLIT_NAMES.fullmatch(x)}
    classes = ["" if name in no_classes else name for name in names]
    splits = [split_named_by(trail[0]) if is_split else "" for trail in trails]
    for level in zip_longest(*trails, fillvalue=""):
        folders = ["" if folder == name else folder for folder, name in zip(level, classes, strict=True)]
        named = folder_splits(folders) if len(set(level)) > 1 else {}
        splits = [named.get(folder) or outer for folder, outer in zip(folders, splits, strict=True)]
    return splits


def with_folders(columns: Sequence[Column], path: Path, known: Sequence[str]) -> list[Column]:
    """`columns`, and the classes and the splits that a column of paths gives, where no other column does."""
    keys, more = key_column(columns), []
    if keys and keys.holds_files:
        folders = by_folders([cell.replace("\\", "/") for cell in keys.cells], path, known, usual=-1)
        are_classes = count_known(folders.names, known) or (not known and len(columns) == 1)
        has_classes = any(heads_labels(x.heading) or count_known(x.sample, known) for x in columns)
        if are_classes and not has_classes:
            more.append(Column("folder", folders.names))
        if len(set(folders.splits)) > 1 and not any(holds_splits(column, known) for column in columns):
            more.append(Column("split in the path", [split or "train" for split in folders.splits]))
    return [*columns, *more]


@dataclass(frozen=True)
class RowSubset:
    """The `rows` of `features`, in that order. They stay where they are, which may be on disk."""

    features: FeatureRows
    rows: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), self.features.shape[1]

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        return self.features[self.rows[rows]]


class PairedRows(JoinedRows):
    """Several files' features side by side, in the order of the first file that has keys.

    Parameters
    ----------
    blocks
        Each file's (N, D_k) features. They are paired by key where they have keys, and else in order.
    paths
        Their files.

    Attributes
    ----------
    beside
        What the files say of the N rows, such as keys and labels. Files that disagree on it are refused.
    """

    def __init__(self, blocks: Sequence[NamedRows], paths: Sequence[Path]) -> None:
        blocks = _in_one_order(blocks, paths)
        super().__init__(blocks)
        keys = next(filter(None, (key_column(block.beside) for block in blocks)), None)
        said: dict[str, tuple[Path, list[Column]]] = {}  # by topic: the first file to say it
        for block, path in zip(blocks, paths, strict=True):
            for topic, columns in _by_topic(block.beside).items():
                _check_agreement(*said.setdefault(topic, (path, columns)), path, columns)
        self.beside = [keys] if keys else []
        self.beside += [column for _, columns in said.values() for column in columns]


def _in_one_order(blocks: Sequence[NamedRows], paths: Sequence[Path]) -> list[NamedRows]:
    count = blocks[0].shape[0]
    for block, path in zip(blocks, paths, strict=True):
        if block.shape[0] != count:
            rule = "Files that are joined side by side each need one row for every sample."
            raise InputError(f"{paths[0]} has {count:,} rows, but {path} has {block.shape[0]:,}. {rule}")
    keys = [key_column(block.beside) for block in blocks]
    keyed = [(path, column) for path, column in zip(paths, keys, strict=True) if column]
    if not keyed:
        return list(blocks)
    first, first_keys = keyed[0]
    ordered = []
    for block, path, column in zip(blocks, paths, keys, strict=True):
        places = _places(first_keys.cells, column.cells, first, path) if column else None
        if places is None:
            warn_once(f"{path} does not name its rows as {first} does; they are paired in order.")
            ordered.append(block)
        else:
            beside = [replace(each, cells=[each.cells[at] for at in places]) for each in block.beside]
            ordered.append(replace(block, rows=RowSubset(block.rows, np.array(places)), beside=beside))
    return ordered


def _places(wanted: Sequence[str], keys: Sequence[str], first: Path, path: Path) -> list[int] | None:
    """Where each key of the `first` file is among those of `path`. Nothing, if one just numbers its rows."""
    if list(wanted) == list(keys):
        return list(range(len(keys)))
    places = places_among(wanted, keys)
    found = [place for place in places if place is not None]
    if len(set(found)) == len(keys):
        return found
    are_numbered = counts_up(wanted), counts_up(keys)
    if all(are_numbered) or (any(are_numbered) and not found):
        return None
    counts = Counter(found)
    unpaired = [key for key, place in zip(wanted, places, strict=True) if place is None or counts[place] > 1]
    advice = "Name the rows alike in both."
    raise InputError(f"{path} has no row of its own for {listed(unpaired, 4)} of {first}. {advice}")


def _by_topic(beside: Sequence[Column]) -> dict[str, list[Column]]:
    """All but the keys, by heading. Every heading of labels counts as one."""
    keys = key_column(beside)
    by_topic: dict[str, list[Column]] = {}
    for column in beside:
        if column is not keys:
            topic = "label" if heads_labels(column.heading) else name_key(column.heading)
            by_topic.setdefault(topic, []).append(column)
    return by_topic


def _check_agreement(first: Path, said: Sequence[Column], path: Path, columns: Sequence[Column]) -> None:
    """Labels and other groupings must agree. A row number, or a backbone's name on every row, need not."""
    groupings = [x for x in columns if heads_labels(x.heading) or (x.repeats and len(x.distinct) > 1)]
    expected = [list(map(name_key, column.cells)) for column in said]
    given = [list(map(name_key, column.cells)) for column in groupings]
    if not given or any(cells in expected for cells in given):
        return
    row = next(row for row, cell in enumerate(given[0]) if cell != expected[0][row])
    fault = f"{first} and {path} disagree in the column {listed([groupings[0].shown])}"
    values = f"{listed([said[0].cells[row]])} in one and {listed([groupings[0].cells[row]])} in the other"
    advice = "Give both the same samples in the same order, or each a column of ids."
    raise InputError(f"{fault}: entry {row + 1} is {values}. {advice}")
