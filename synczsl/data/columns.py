"""Features whose columns have names, and putting those in the order that a model takes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from synczsl.data.dataset import FeatureRows
from synczsl.data.formats.cells import Column
from synczsl.data.names import find_names, has_names, listed
from synczsl.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class NamedRows:
    """Feature rows, with what else their file or data frame held."""

    rows: FeatureRows
    columns: Sequence[str] = ()  # the features' names, if they have any
    beside: Sequence[Column] = ()  # what is no feature, such as labels and file names
    kept: Sequence[int] | None = None  # the columns of `rows` that count, in order; by default all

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
    columns = list(features.columns) if isinstance(features, NamedRows) else []
    return columns if all(columns) and len(set(columns)) == len(columns) else []


def places_of(names: Sequence[str], given: Sequence[str], where: str) -> list[int] | None:
    """Where a model's features stand among the `given` columns. None means: take the columns as they come."""
    if not names or not given or list(given) == list(names) or len(set(given)) < len(given):
        return None
    found = find_names(names, given, where)
    both_named, same_width = has_names(names) and has_names(given), len(given) == len(names)
    if len(set(found.values())) == len(names) and (both_named or same_width):
        if extra := sorted(set(range(len(given))).difference(found.values())):
            log.info("%s: the model does not use the columns %s.", where, listed(given[at] for at in extra))
        return [found[name] for name in names]
    if both_named and (found or not same_width):
        missing = [name for name in names if name not in found]
        raise InputError(f"{where} lacks the columns {listed(missing)}, which the model was trained with.")
    if both_named:
        log.warning(
            "%s has the columns %s, and the model %s. No name is shared, so they are taken in order.",
            *(where, listed(given, 3), listed(names, 3)),
        )
    return None


def fitted_to(features: NamedRows, names: Sequence[str], width: int, where: str) -> NamedRows:
    """The `width` features that a model takes: by `names` where both sides have any, or else in order."""
    if (places := places_of(names, features.columns, where)) is not None:
        features = features.select(places)
    if features.shape[1] != width:
        raise InputError(
            f"{where} has rows of {features.shape[1]:,} features, but the model takes {width:,}."
        )
    return features
