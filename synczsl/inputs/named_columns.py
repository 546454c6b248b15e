"""Features whose columns have names, and putting those in the order that a model takes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from synczsl.data.dataset import FeatureRows, blocks_of
from synczsl.data.findings import MOST_NAMED, say_once, warn_once
from synczsl.data.names import count_known, find_names, has_names, listed, name_key
from synczsl.errors import InputError
from synczsl.io.cell_grid import YES_NO, Column
from synczsl.io.headings import CLASS_HEADINGS, INDEX_HEADINGS

_NEVER_FEATURES = CLASS_HEADINGS | INDEX_HEADINGS | {"target"}


@dataclass(frozen=True)
class NamedRows:
    """Feature rows, with what else their file or data frame held."""

    rows: FeatureRows
    columns: Sequence[str] = ()  # the features' names, if they have any
    beside: Sequence[Column] = ()  # what is no feature, such as labels and file names
    kept: Sequence[int] | None = None  # the columns of `rows` that count, in order; by default all
    headings: Sequence[str] = ()  # of a table: those of `columns` and `beside`, in the file's order

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape if self.kept is None else (self.rows.shape[0], len(self.kept))

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        values = self.rows[rows]
        return values if self.kept is None else values.take(self.kept, axis=1)

    def select(self, places: Sequence[int]) -> "NamedRows":
        kept = places if self.kept is None else [self.kept[place] for place in places]
        return replace(self, columns=[self.columns[place] for place in places], kept=kept)


def names_of(features: FeatureRows) -> list[str]:
    """The columns' names, if each has one of its own."""
    blocks = [block for block in blocks_of(features) if isinstance(block, NamedRows)]
    columns = [name for block in blocks for name in block.columns]
    return columns if all(columns) and len(set(columns)) == len(columns) == features.shape[1] else []


def places_of(names: Sequence[str], given: Sequence[str], where: str) -> list[int] | None:
    """Where a model's features stand among the `given` columns. None means: take the columns as they come."""
    if not names or not given or list(given) == list(names) or len(set(given)) < len(given):
        return None
    found = find_names(names, given, where)
    both_named, same_width = has_names(names) and has_names(given), len(given) == len(names)
    extra = [given[at] for at in sorted(set(range(len(given))).difference(found.values()))]
    if len(set(found.values())) == len(names) and (both_named or all(has_names([x]) for x in extra)):
        if extra:
            say_once(f"{where}: the model does not use the columns {listed(extra, MOST_NAMED)}.")
        return [found[name] for name in names]
    if both_named and (found or not same_width):
        missing = [name for name in names if name not in found]
        raise InputError(f"{where} lacks the columns {listed(missing)}, which the model was trained with.")
    if both_named:
        both = f"{where} has the columns {listed(given, 3)}, and the model {listed(names, 3)}."
        warn_once(f"{both} No name is shared, so they are taken in order.")
    return None


def fitted_to(features: NamedRows, names: Sequence[str], width: int, where: str) -> NamedRows:
    """The `width` features that a model takes: by `names` where both sides have any, or else in order."""
    features = _as_older_models_took(features, names, width, where)
    if (places := places_of(names, features.columns, where)) is not None:
        features = features.select(places)
    if features.shape[1] != width:
        given = features.shape[1]
        raise InputError(f"{where} has rows of {given:,} features, but the model takes {width:,}.")
    return features


def _as_older_models_took(features: NamedRows, names: Sequence[str], width: int, where: str) -> NamedRows:
    """Earlier releases trained on columns of numbers, such as `fold`, that are now set aside.

    Their models show it by naming such a column or, if they keep no names, by being that much wider.
    """
    if not features.headings or (not names and features.shape[1] >= width):
        return features
    restored = {}
    for column in features.beside:
        heading = column.heading
        is_wanted = count_known([heading], names) if names else name_key(heading) not in _NEVER_FEATURES
        if is_wanted:
            with suppress(ValueError):  # Text was never a feature.
                restored[heading] = [_number(cell) for cell in column.cells]
    aside = {column.heading for column in features.beside}.difference(restored)
    headings = [heading for heading in features.headings if heading not in aside]
    adds_up = len(headings) == features.shape[1] + len(restored)
    if not (restored and adds_up and (names or len(headings) == width)):
        return features
    say_once(f"{where}: the model takes the columns {listed(restored)} as features too.", warn=not names)
    stored = iter(features[np.arange(features.shape[0])].T)
    values = np.column_stack([restored[name] if name in restored else next(stored) for name in headings])
    return NamedRows(values.astype(np.float32), headings, features.beside)


def _number(cell: str) -> float:
    value = YES_NO[cell.casefold()] if cell.casefold() in YES_NO else float(cell.replace(",", "."))
    if not abs(value) <= np.finfo(np.float32).max:
        raise ValueError(cell)
    return value
