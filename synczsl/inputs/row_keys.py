"""Pairing rows by their keys, which are paths or ids; and so joining several feature files side by side."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np

from synczsl.data.dataset import FeatureRows, JoinedRows
from synczsl.data.findings import say_once
from synczsl.data.names import is_file_name, listed, name_key, spelling
from synczsl.errors import InputError
from synczsl.inputs.column_roles import key_column
from synczsl.inputs.named_columns import NamedRows
from synczsl.io.cell_grid import Column, counts_up
from synczsl.io.headings import heads_labels


def places_among(names: Sequence[str], keys: Sequence[str]) -> list[int | None]:
    """Where each of the `names` stands among the `keys`, or None. Both are paths or ids.

    The closest spelling that fits one key alone wins: the whole path, ever less of it, and at last the stem.
    """
    places: list[int | None] = [None] * len(names)
    endings: list[Callable[[str], tuple[str, ...]]] = [partial(_ending, parts=parts) for parts in (3, 2, 1)]
    for shortened in [_parts, *endings, _stem]:
        if None not in places:
            break
        short_keys = list(map(shortened, keys))
        counts = Counter(short_keys)
        index = {key: place for place, key in enumerate(short_keys) if counts[key] == 1}
        for entry, name in enumerate(names):
            if places[entry] is None:
                places[entry] = index.get(shortened(name))
    return places


def _parts(path: str) -> tuple[str, ...]:
    return PurePosixPath(unicodedata.normalize("NFC", path).replace("\\", "/")).parts or ("",)


def _ending(path: str, parts: int) -> tuple[str, ...]:
    return _parts(path)[-parts:]


def _stem(path: str) -> tuple[str, ...]:
    name = _parts(path)[-1]
    return (spelling(name.rpartition(".")[0] if is_file_name(name) else name).casefold(),)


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
            raise InputError(
                f"{paths[0]} has {count:,} rows, but {path} has {block.shape[0]:,}. "
                "Files that are joined side by side each need one row for every sample."
            )
    keys = [key_column(block.beside) for block in blocks]
    keyed = [(path, column) for path, column in zip(paths, keys, strict=True) if column]
    if not keyed:
        return list(blocks)
    first, first_keys = keyed[0]
    ordered = []
    for block, path, column in zip(blocks, paths, keys, strict=True):
        places = _places(first_keys.cells, column.cells, first, path) if column else None
        if places is None:
            say_once(f"{path} does not name its rows as {first} does; they are paired in order.", warn=True)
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
    raise InputError(
        f"{path} has no row of its own for {listed(unpaired, 4)} of {first}. Name the rows alike in both."
    )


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
    raise InputError(
        f"{first} and {path} disagree in the column {listed([groupings[0].shown])}: entry {row + 1} is "
        f"{listed([said[0].cells[row]])} in one and {listed([groupings[0].cells[row]])} in the other. "
        "Give both the same samples in the same order, or each a column of ids."
    )
